"""The saved-result file."""

import json
import os
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.iolib.summary2 import summary_col

import momentreg as mr
from tests.samples import FURTHER, IV, MODELS, iv_data
from tests.support import COVARIANCES, KINDS, attempt

pytestmark = pytest.mark.filterwarnings("ignore::momentreg.MomentRegWarning")
DATA = iv_data(160).assign(block=lambda d: d.id // 2)
STORED = Path(__file__).parents[1] / "release" / "saved"


@pytest.fixture
def again(tmp_path):
    def reloaded(result):
        result.save(tmp_path / "fit.json")
        return mr.load(tmp_path / "fit.json")

    return reloaded


@pytest.mark.parametrize("kind", KINDS | FURTHER)
def test_every_model_prints_and_compares_as_before(kind, again):
    result = (KINDS | FURTHER)[kind](DATA).fit()
    loaded = again(result)
    assert str(loaded) == str(result) and again(loaded)._repr_html_() == result._repr_html_()
    assert loaded.summary(0.1, digits=7).as_latex() == result.summary(0.1, digits=7).as_latex()
    assert str(mr.compare([loaded], stars=True)) == str(mr.compare([result], stars=True))
    assert_array_equal(loaded.to_frame(), result.to_frame())
    assert (loaded.cautions, loaded.method, loaded.nobs) == (
        result.cautions,
        result.method,
        result.nobs,
    )
    assert summary_col([loaded]).tables[0].iloc[0, 0] == f"{result.params.iloc[0]:.4f}"


@pytest.mark.parametrize("method", ["liml", "gmm"])
@pytest.mark.parametrize("name", [name for name in COVARIANCES if "CR2" not in name])
def test_tests_keep_their_laws(name, method, again):
    model = mr.Model(
        IV, DATA.assign(unit=DATA.index % 2, at=DATA.index // 2), entity="unit", time="at"
    )
    result = attempt(lambda: model.fit(method, **COVARIANCES[name]))
    if result is None:
        assert (name, method) == ("Bekker", "gmm")
        return
    loaded = again(result)
    for test in (lambda r: r.wald_test("x = 0.5, e * x = 0.4"), lambda r: r.delta("x / e")):
        found, expected = test(loaded), test(result)
        assert found.df_denom == expected.df_denom
        assert_allclose(
            [found.statistic, found.pvalue], [expected.statistic, expected.pvalue], rtol=1e-9
        )


def test_cr2_tests_one_parameter_and_refuses_what_needs_the_data(again):
    result = mr.Model(IV, DATA).fit("2sls", cov_type="CR2", cluster="id")
    loaded = again(result)
    for test in (lambda r: r.wald_test("e = 1"), lambda r: r.delta("exp(x)")):
        assert test(loaded).pvalue == pytest.approx(test(result).pvalue, rel=1e-9)
    for test in (lambda: loaded.t_test("x = e"), lambda: loaded.wald_test("x = 0, e = 1")):
        with pytest.raises(mr.NotApplicableError, match="own degrees of freedom"):
            test()


def test_what_had_no_test_still_has_none(again):
    few = again(mr.Model(IV + " + w", DATA).fit("2sls", cluster="g"))
    assert (
        np.isnan(few.wald_test("x = 0, e = 0, w = 0").pvalue)
        and "Few clusters" in few.t_test("x").note
    )
    tied = again(mr.Model(IV, DATA, constraints="x + e = 1.5").fit())
    assert np.isnan(tied.t_test("x + e = 1").pvalue) and np.isnan(
        tied.wald_test("x = 0, e = 1").pvalue
    )
    lone = again(mr.Model("y ~ 0 + C(k)", DATA.assign(k=DATA.index == 0)).fit("ols"))
    assert (
        np.isnan(lone.bse.iloc[1])
        and np.isnan(lone.t_test([1, 1]).se)
        and lone.t_test([1, 0]).se > 0
    )
    failed = again(MODELS["nonlinear"](DATA).fit("cue", maxiter=1, on_failure="warn"))
    assert not failed.converged and "did not converge" in str(failed)
    with pytest.raises(mr.ConvergenceError):
        failed.t_test("x")


def test_members_that_need_the_data_say_so(again):
    loaded = again(mr.Model(IV, DATA).fit())
    for name in ("resid", "predict", "bootstrap", "first_stage", "weak_iv_test", "fixed_effects"):
        with pytest.raises(mr.NotApplicableError, match=f"{name} needs the data"):
            getattr(loaded, name)
    assert loaded.j_test().pvalue == mr.Model(IV, DATA).fit().j_test().pvalue
    assert not hasattr(loaded, "rsquared_within") and not hasattr(loaded, "nonsense")
    assert str(pickle.loads(pickle.dumps(loaded))) == str(loaded)


def test_the_file_is_strict_json_that_does_not_grow_with_the_rows(tmp_path):
    sizes = []
    for n in (400, 8000):
        data = iv_data(n).assign(firm=lambda d: "secret" + d.id.astype(str))
        mr.Model(IV, data, absorb="firm").fit(cluster="firm").save(path := tmp_path / "a.json")
        json.loads(text := path.read_text(), parse_constant=pytest.fail)
        sizes.append(len(text))
        assert "secret" not in text
    assert sizes[1] < 1.2 * sizes[0] < 5000


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = mr.Model(IV, DATA).fit(), tmp_path / "fit.json"
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*fit\.json"):
        result.save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(mr.OptionError, match=r"\.json"):
        result.save(tmp_path / "fit.tex")


def test_truncated_foreign_damaged_and_newer_files(tmp_path):
    path = tmp_path / "fit.json"
    mr.Model(IV, DATA).fit().save(path)
    whole = path.read_bytes()
    document = json.loads(whole)
    cases = [(whole[:cut], "truncated") for cut in (0, 9, 500, len(whole) - 3)]
    cases += [(own, "not a result") for own in (b"[1]", b'{"a": 1}', b"a,b\n", pickle.dumps(DATA))]
    changes = [({"version": 2}, "newer.*Upgrade"), ({"version": "1"}, "'version'")]
    changes += [({name: {}}, f"'{name}'") for name in list(document)[2:]]
    changes += [
        ({"params": [1.0]}, "'params'"),
        ({"covariance": np.tri(3).tolist()}, "'covariance'"),
    ]
    cases += [(json.dumps(document | change).encode(), words) for change, words in changes]
    for content, words in cases:
        path.write_bytes(content)
        with pytest.raises(mr.DataError, match=words):
            mr.load(path)
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_bytes(whole.decode().replace("\n", "\r\n").encode(encoding))
        assert list(mr.load(path).params) == document["params"]


@pytest.mark.parametrize("path", sorted(STORED.rglob("*.json")), ids=lambda path: path.stem)
def test_the_files_of_every_version_open_whole(path):
    """These files are never written again."""
    loaded, document = mr.load(path), json.loads(path.read_text("utf-8"))
    pd.testing.assert_series_equal(
        loaded.params, pd.Series(document["params"], document["names"], name="params")
    )
    assert_array_equal(loaded.cov_params(), np.array(document["covariance"], dtype=float))
    assert loaded.cautions == document["cautions"] and loaded.nobs == document["nobs"]
    assert f"{loaded.summary()}\n" == path.with_suffix(".txt").read_text("utf-8")
    last = loaded.params.index[-1]
    assert loaded.wald_test({last: 0}).pvalue == pytest.approx(loaded.pvalues[last])


def test_there_is_a_file_of_version_one():
    assert list(STORED.glob("v1-*.json"))


@pytest.mark.parametrize(
    "build",
    [
        lambda: mr.Model(["y ~ x", "y2 ~ x"], DATA),
        lambda: mr.Model.poisson("abs(y) ~ x", DATA, absorb="g"),
        lambda: mr.Model.quantile("y ~ x", DATA, quantile=[0.3, 0.6]),
    ],
    ids=["system", "Poisson", "quantiles"],
)
@pytest.mark.parametrize("name", ["rsquared", "rsquared_adj", "rsquared_within"])
def test_a_missing_rsquared_is_said_of_the_file_and_not_of_the_fit(build, name, again):
    with pytest.raises(mr.NotApplicableError, match=f"file holds no {name}.*Fit the model again"):
        getattr(again(build().fit()), name)


def test_a_missing_within_rsquared_is_put_down_to_the_lack_of_effects(again):
    with pytest.raises(mr.NotApplicableError, match="no absorbed fixed effects"):
        _ = again(mr.Model(IV, DATA).fit()).rsquared_within
