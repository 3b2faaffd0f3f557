"""Degrees of freedom, automatic bandwidths, and covariances that are only rounding."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import momentreg as mr
from tests.samples import IV, iv_data

PANEL = iv_data(480).assign(i=np.arange(480) // 6, year=np.arange(480) % 6)
PANEL = PANEL.assign(treat=PANEL.i % 2, post=1 * (PANEL.year > 2), first=PANEL.index == 0)
TIMED = {"entity": "i", "time": "year"}


def kraay(lags):
    return {"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": lags}}


@pytest.mark.parametrize("absorb", [None, "year", "i + year"])
def test_driscoll_kraay_without_lags_is_clustering_by_period(absorb):
    model = mr.Model(IV, PANEL, absorb=absorb, **TIMED)
    ours, clustered = (model.fit("2sls", small=True, **o) for o in (kraay(0), {"cluster": "year"}))
    assert_allclose(ours.to_frame(), clustered.to_frame())
    assert_allclose(ours.first_stage.table, clustered.first_stage.table)
    assert model.fit("2sls", small=True, **kraay(2)).t_test("e = 1").df_denom == 5


def test_few_periods_limit_joint_tests_and_weights():
    model = mr.Model(IV + " + w + m + pos + wt", PANEL, **TIMED)
    with pytest.warns(mr.MomentRegWarning, match="6 periods"):
        assert np.isnan(model.fit("2sls", **kraay(1)).wald_test(np.eye(7)[1:]).pvalue)
    with pytest.raises(mr.IdentificationError, match="6 periods and 9 moments"):
        model.fit(**kraay(1))


@pytest.mark.parametrize("rule", ["newey-west", "andrews"])
def test_the_bandwidth_sees_persistence_whatever_the_signs(rule):
    rng = np.random.default_rng(1)
    s, u = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, 400)))
    z, x = s + 0.1 * rng.normal(size=400), s + 0.3 * rng.normal(size=400)
    models = [
        mr.Model("y ~ 0 + [x ~ z + s]", {"y": x + u, "x": x, "z": c * z, "s": s}) for c in (1, -9)
    ]
    a, b = (m.fit("2sls", cov_type="HAC", cov_kwds={"bandwidth": rule}).bse["x"] for m in models)
    assert a == pytest.approx(b) and a > 1.5 * models[0].fit("2sls").bse["x"]


@pytest.mark.parametrize("method", ["2sls", "gmm", "el", "liml"])
@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ treat * post", {"cluster": "treat"}, "2 clusters"),
        ("y ~ C(year) * treat", kraay(2), "6 periods"),
        ("y ~ C(year) * treat", {"cluster": ["year", "treat"]}, "2 clusters"),
    ],
)
@pytest.mark.filterwarnings("ignore:The multi-way")
def test_scores_that_cancel(method, formula, options, reason):
    with pytest.warns(mr.MomentRegWarning, match=f"No standard error.*{reason}"):
        result = mr.Model(formula, PANEL, **TIMED).fit(method, **options)
    assert result.to_frame().drop(columns="estimate").isna().all(axis=None)
    assert reason in " ".join(str(result).split()) and "(n/a)" in str(mr.compare([result]))
    for test in (result.t_test, result.wald_test):
        with pytest.warns(mr.MomentRegWarning, match=reason):
            assert np.isnan(test("treat + Intercept = 0").pvalue)
    with pytest.raises(mr.NotApplicableError):
        result.bootstrap(9)


def test_only_the_degenerate_parameters_lose_their_errors():
    data = PANEL.assign(x=PANEL.x - PANEL.groupby("year").x.transform("mean"))
    with pytest.warns(mr.MomentRegWarning, match="No standard error"):
        result = mr.Model("y ~ x + C(year)", data).fit(cluster="year")
    absorbed = mr.Model("y ~ x", data, absorb="year").fit(cluster="year")
    assert_allclose(result.bse.dropna(), absorbed.bse)
    assert result.wald_test("x = 1").pvalue == pytest.approx(absorbed.wald_test("x = 1").pvalue)
    draws, wanted = (r.bootstrap(19, seed=0) for r in (result, absorbed))
    assert_allclose(draws.bse.dropna(), wanted.bse)
    assert list(draws.pvalues.dropna().index) == ["x"]


def test_a_cell_with_one_row_has_no_robust_error():
    with pytest.warns(mr.MomentRegWarning, match=r"for C\(first\)\[True\].*one row"):
        result = mr.Model("y ~ 0 + C(first)", PANEL).fit()
    assert list(result.bse.isna()) == [False, True]


def test_a_first_stage_whose_scores_cancel():
    model = mr.Model("y ~ treat + post + [e ~ treat:post]", PANEL)
    with pytest.warns(mr.MomentRegWarning):
        result = model.fit(cluster="treat")
        assert result.first_stage.table[["f", "effective_f"]].isna().all(axis=None)
        assert np.isnan(result.endogeneity_test().pvalue)


@pytest.mark.parametrize("nothing", ["~0", PANEL[[]], np.empty((len(PANEL), 0))])
@pytest.mark.parametrize("cov_type", ["cluster", "CR2"])
def test_clusters_without_a_column_are_refused(nothing, cov_type):
    with pytest.raises(mr.OptionError, match="names no column"):
        mr.Model("y ~ x", PANEL).fit("ols", cov_type=cov_type, cluster=nothing)
