"""Whose criterion a test uses, and its size where that meets many instruments or fixed effects."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import momentreg as mr
from tests.samples import IV, MODELS, MROZ, dataset, fit, iv_data


def design(seed, n, instruments, strength, shared=None, **model):
    """The coefficient of x is 1. With `shared` groups, half of each variance is theirs."""
    rng = np.random.default_rng(seed)
    raw = rng.normal(size=(n, instruments + 3))
    if shared is not None:
        raw = (raw + rng.normal(size=(n, instruments + 3))[shared]) / 2**0.5
    data = pd.DataFrame(raw[:, 3:]).add_prefix("z")
    names, x = " + ".join(data.columns), strength * raw[:, 3:].sum(axis=1) + raw[:, 0]
    data = data.assign(x=x, w=raw[:, 2], y=x + 0.6 * raw[:, 0] + 0.8 * raw[:, 1])
    return mr.Model(f"y ~ w + [x ~ {names}]", data.assign(pair=data.index // 2), **model), data


def sizes(tests):
    return (pd.DataFrame(tests).map(lambda test: test.pvalue) < 0.05).mean()


@pytest.mark.parametrize("tested", ["x", "w"])
def test_limls_ratio_is_that_of_its_likelihood(tested):
    model, data = design(0, 300, 20, 0.1)
    result = model.fit("liml", cov_type="unadjusted")

    def log_kappa(columns, instruments):
        w, z = np.column_stack([*columns, np.ones(300)]), np.c_[instruments, np.ones(300)]
        rest = w - z @ np.linalg.lstsq(z, w, rcond=None)[0]
        return -np.log(linalg.eigvalsh(rest.T @ rest, w.T @ w)[-1])

    z, other = data.filter(regex="^[zw]"), data["w" if tested == "x" else "x"]
    whole = log_kappa([data.y, data.x, data.w], z)
    wanted = 300 * (log_kappa([data.y - 0.1 * data[tested], other], z) - whole)
    assert result.lr_test({tested: 0.1}).statistic == pytest.approx(wanted)
    without = log_kappa([data.y, data.x, data.w], z.drop(columns="z3"))
    assert result.c_test("z3").statistic == pytest.approx(300 * (whole - without))
    at_estimate = {tested: result.params[tested]}
    for test in (result.lr_test(at_estimate), result.score_test(at_estimate)):
        assert test.statistic == pytest.approx(0, abs=1e-8) and not test.note
    ((low, high),) = result.conf_set(tested).intervals
    assert_allclose([result.lr_test({tested: end}).pvalue for end in (low, high)], 0.05, rtol=1e-6)


@pytest.mark.parametrize("cov_type", ["unadjusted", "robust"])
def test_size_after_liml_with_many_instruments(cov_type):
    """GMM's criterion rejects in most of these samples."""
    tests = []
    for seed in range(150):
        result = design(seed, 300, 40, 0.07)[0].fit("liml", cov_type=cov_type)
        ratios = [result.lr_test(null) for null in ({"x": 1}, {"w": 0})]
        tests.append([*ratios, result.score_test({"x": 1})])
    assert (sizes(tests) < 0.11).all()


def test_a_control_after_robust_liml_gets_one_interval():
    """Kleibergen's K would add a piece of the wrong sign, ten standard errors away."""
    result = mr.Model(MROZ, dataset("mroz")).fit("liml")
    (interval,) = result.conf_set("exper").intervals
    assert_allclose(interval, result.conf_int().loc["exper"], atol=0.3 * result.bse["exper"])


def test_cues_score_is_zero_at_its_estimate():
    for options in ({"cov_type": "unadjusted"}, {}, {"cluster": "id"}):
        result = mr.Model(IV, iv_data(invalid=0.2)).fit("cue", **options)
        assert result.score_test({"e": result.params["e"]}).statistic < 1e-8


@pytest.mark.parametrize(
    ("kind", "method", "options", "ratio", "score"),
    [
        ("linear", "gmm", {}, None, None),
        ("linear", "el", {}, None, None),
        ("linear", "2sls", {"cov_type": "unadjusted"}, None, None),
        ("linear", "2sls", {}, "GMM", "GMM"),
        ("linear", "kclass", {}, "GMM", "GMM"),
        ("linear", "m3s", {}, "GMM", "GMM"),
        ("linear", "etel", {}, None, "ET,"),
        ("linear", "el", {"cov_type": "HAC"}, "GMM", "GMM"),
        ("linear", "cue", {"cov_type": "HAC"}, None, "GMM"),
        ("linear", "fuller", {"cov_type": "unadjusted"}, "LIML", "LIML"),
        ("linear", "liml", {}, "stands in", "CUE"),
        ("expect", "gmm", {}, "GMM", "GMM"),
        ("expect", "liml", {}, "GMM", "GMM"),
    ],
)
def test_a_borrowed_criterion_is_named(kind, method, options, ratio, score):
    result = fit(MODELS[kind](iv_data()), method, **options)
    notes = [result.lr_test({"e": 1}), result.conf_set("e"), result.score_test({"e": 1})]
    for found, lender in zip(notes, (ratio, ratio, score)):
        note = found.note.split("Caution")[0]
        assert note == "" if lender is None else lender in note


@pytest.mark.parametrize("method", ["gmm", "el", "liml"])
def test_small_corrects_every_test_for_absorbed_pairs(method):
    """With two rows in a level, the first difference has the same moments and no effects."""
    model, data = design(0, 400, 3, 0.5, absorb="pair")
    differences = data.diff()[1::2]
    options = {"cov_type": "unadjusted"} if method == "liml" else {}
    absorbed = model.fit(method, small=True, **options)
    plain = mr.Model("y ~ 0 + w + [x ~ z0 + z1 + z2]", differences).fit(method, **options)
    for test in (
        lambda r: r.j_test(),
        lambda r: r.c_test("z0"),
        lambda r: r.lr_test({"x": 1.1}),
        lambda r: r.score_test({"x": 1.1}),
    ):
        assert test(absorbed).statistic == pytest.approx(test(plain).statistic * 400 / 399)
    ((low, _),) = absorbed.conf_set("x").intervals
    assert absorbed.lr_test({"x": low}).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("kind", ["ar", "k", "clr"])
def test_small_keeps_the_score_form(kind):
    groups = np.arange(500) // 25
    model = design(0, 500, 5, 0.5, groups)[0]
    plain, small = (model.fit("2sls", cluster=groups, small=flag) for flag in (False, True))
    first, second = (result.weak_iv_test({"x": 1.1}, kind) for result in (plain, small))
    assert second.pvalue == pytest.approx(first.pvalue, rel=0.01)
    assert small.weak_iv_test({"x": 1.1}, kind, form="wald").pvalue != pytest.approx(first.pvalue)
    end = small.conf_set("x", kind, alpha=0.01, form="wald").intervals[-1][0]
    assert small.weak_iv_test({"x": end}, kind, form="wald").pvalue == pytest.approx(0.01)


def test_the_wald_form_is_refused_where_it_does_not_exist():
    with pytest.raises(mr.NotApplicableError, match="center=True"):
        MODELS["nonlinear"](iv_data()).fit().weak_iv_test({"e": 0}, form="wald")
