"""Changes that carry no information change no estimate and no test, for any method or model."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import ABC, CONDITIONAL, GENERAL, MODELS, Z, arrays, curved_moments, fit, iv_data
from tests.support import METHODS, attempt

N = 160
GIVEN = "x + z1"
# Each spline here has no interior knot, so that repeated rows leave its span alone.
KINDS = {
    **MODELS,
    "function with first step": lambda d: mr.Model.from_function(
        lambda theta, data, fitted: curved_moments(theta, {**data, "x": data["x"] + fitted}),
        {name: d[name].to_numpy() for name in ("pos", "x", "e", "z1", "z2", "z3", "m", "w")},
        ABC,
        first_step="m ~ bs(w, df=3)",
    ),
    "smooth": lambda d: mr.Model("y ~ x + s(w, df=3) + [e ~ z1 + z2 + z3]", d, weights="wt"),
    "expect": lambda d: mr.Model("y ~ x + expect(m, w, df=3) + [e ~ z1 + z2 + z3]", d),
    "system without instruments": lambda d: mr.Model(["y ~ x + z1", "y2 ~ x + z2"], d),
    "conditional": lambda d: mr.Model("y ~ x + e", d, given=GIVEN, weights="wt"),
    "conditional system": lambda d: mr.Model(["y ~ e", "y2 ~ e"], d, given="z1"),
    "nonlinear conditional": lambda d: mr.Model("pos ~ exp(index(e))", d, given="z1"),
}


def held(method, kind):
    """Options that fix what would otherwise depend on the number of rows."""
    if method in ("optimal", "sel"):
        return {"bandwidth": 1.0}
    options = {"alpha": 0} if method == "fuller" else {}
    return options | {"df": 3} if "conditional" in kind and method not in CONDITIONAL else options


def outcomes(result, null):
    """Every statistic that exists for a fit. `null` is in standard errors from the estimate."""
    name = result.params.index[-1]
    values = {name: result.params[name] + null * result.bse[name]}
    members = {
        "t": lambda: result.tvalues.abs(),
        "wald": lambda: result.wald_test(values).pvalue,
        "j": lambda: result.j_test().pvalue,
        "c": lambda: result.j_test() and result.c_test(result.model.moment_names[-1]).pvalue,
        "lr": lambda: result.lr_test(values).pvalue,
        "score": lambda: result.score_test(values).pvalue,
        "ar": lambda: result.weak_iv_test(values).pvalue,
        "k": lambda: result.weak_iv_test(values, "k").pvalue,
        "clr": lambda: result.weak_iv_test(values, "clr").pvalue,
        "first stage": lambda: result.first_stage.table,
        "endogeneity": lambda: result.endogeneity_test().pvalue,
        "bias": lambda: (result.bias() / result.bse).abs(),
        "spec": lambda: result.spec_test(seed=0, reps=99).pvalue,
    }
    found = {key: attempt(member) for key, member in members.items()}
    return {key: np.asarray(value) for key, value in found.items() if value is not None}


def assert_same(first, second, label):
    assert first.keys() == second.keys(), label
    for key in first:
        assert_allclose(first[key], second[key], rtol=2e-5, atol=1e-7, err_msg=f"{label}: {key}")


@pytest.mark.parametrize("method", METHODS)
def test_copies_clustered_on_their_original(method):
    once, compared = iv_data(N, seed=2, invalid=0.1), 0
    twice = pd.concat([once, once.assign(id=once.id + N)], ignore_index=True)
    for kind, build in KINDS.items():
        origin = np.arange(N) // 4 if "qif" in kind else np.arange(N)
        options = held(method, kind)
        first, second = (
            attempt(partial(fit, build(data), method, cluster=groups, **options))
            for data, groups in ((once, origin), (twice, np.tile(origin, 2)))
        )
        assert (first is None) == (second is None), kind
        if first is not None:
            assert_allclose(first.params, second.params, rtol=1e-6, atol=1e-8, err_msg=kind)
            assert_same(outcomes(first, 0.7), outcomes(second, 0.7), kind)
            compared += 1
    assert compared


# A moment function's first step is unweighted, and `dl` orders each conditioning variable. Both
# are part of the estimator's definition, so those columns keep their units, or their sign.
FACTORS = {"x": -300.0, "e": -0.01, "z1": -5.0, "z2": 1e4, "z3": -1e-3, "w": -7.0, "wt": 3.0}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{}, {"cov_type": "HAC"}], ids=["robust", "HAC"])
def test_signs_and_units(method, options):
    data, compared = iv_data(N, seed=3, invalid=0.1), 0
    for kind, build in KINDS.items():
        if kind in ("nonlinear system", "qif expect") or (options and "function" in kind):
            continue  # The first has constants in its formula; the others are left out for time.
        factors = {name: abs(f) if method == "dl" else f for name, f in FACTORS.items()}
        factors = {"e": factors["e"], "w": -7.0} if "function" in kind else factors
        other = data.assign(**{name: data[name] * factor for name, factor in factors.items()})
        first, second = (
            attempt(partial(fit, build(d), method, **held(method, kind), **options))
            for d in (data, other)
        )
        assert (first is None) == (second is None), kind
        if first is not None:
            flipped = np.sign(first.params.iloc[-1] * second.params.iloc[-1])
            assert_same(outcomes(first, 0.7), outcomes(second, 0.7 * flipped), kind)
            compared += 1
    assert compared


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("options", [{}, {"cluster": "id"}, {"misspecified": True}], ids=str)
@pytest.mark.parametrize("kinked", [False, True], ids=["smooth", "abs"])
def test_a_formula_is_its_moment_function(method, options, kinked):
    data = iv_data(240, seed=4, invalid=0.1)
    if kinked:
        start = {"mu": 0.0, "s": 1.0}
        formula = mr.Model(["~ x - mu", "~ abs(x - mu) - s"], data, params=start)
        function = mr.Model.from_function(
            lambda theta, d: np.column_stack([d.x - theta[0], (d.x - theta[0]).abs() - theta[1]]),
            data,
            start,
        )
    else:
        formula = mr.Model("pos ~ exp(a + b * x + c * e)", data, params=ABC, instruments=Z)
        function = mr.Model.from_function(curved_moments, arrays(data), ABC)
    if method in ("onestep", "gmm", "3s", "m3s0", "m3s"):
        options = options | {"weight_matrix": "identity"}
    first, second = (fit(model, method, **options) for model in (formula, function))
    assert_allclose(first.to_frame(), second.to_frame(), rtol=2e-5, atol=1e-8)
    if kinked:
        assert first.params["s"] == pytest.approx((data.x - data.x.mean()).abs().mean())
    elif "misspecified" not in options:
        ours, theirs = outcomes(first, 0.7), outcomes(second, 0.7)
        # GMM's score takes its weights from a restricted first step, whose default differs.
        shared = [key for key in ours if key != "score"]
        assert_same({k: ours[k] for k in shared}, {k: theirs[k] for k in shared}, method)
