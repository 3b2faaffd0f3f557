"""Fits under a null where a parameter passes through infinity, and searches that fail."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import momentreg as mr
from momentreg.estimators import efficient, under_null
from momentreg.numerics.newton import DRIFTS, NOT_FINITE
from tests.samples import iv_data

INSTRUMENTS = "old + z1 + z2 + z3"
RULES = {
    "Taylor rule": ("r ~ (1 - rho) * (a + beta * pi) + rho * old", {"rho": 0.9}),
    "partial adjustment": ("r ~ old + (a + beta * pi - old) / tau", {"tau": 10}),
}


def rates(persistence=0.9, seed=3):
    rng = np.random.default_rng(seed)
    instruments = rng.normal(size=(120, 3))
    old, shock, noise = rng.normal(size=(3, 120))
    inflation = 0.3 * instruments.sum(axis=1) + noise + 0.5 * shock
    rate = persistence * old + 0.1 * (1 + 1.5 * inflation) + 0.7 * shock
    data = pd.DataFrame(instruments, columns=["z1", "z2", "z3"])
    return data.assign(old=old, pi=inflation, r=rate)


DATA = rates()


def rule(name="Taylor rule", data=DATA, **options):
    formula, speed = RULES[name]
    return mr.Model(
        formula, data, params={"a": 1, "beta": 1.5, **speed}, instruments=INSTRUMENTS, **options
    )


def s_and_k(beta, lags=0):
    """S and K by their definitions, in the linear model r - old = c + s (beta pi - old) + u."""
    ones = np.ones(len(DATA))
    instruments = np.column_stack([ones, DATA[["old", "z1", "z2", "z3"]]])
    free = np.column_stack([ones, (beta * DATA.pi - DATA.old) / np.hypot(1, beta)])
    change = (DATA.r - DATA.old).to_numpy()
    distance = np.abs(np.subtract.outer(DATA.index.to_numpy(), DATA.index.to_numpy()))
    kernel = np.maximum(1 - distance / (lags + 1), 0)

    def rows_at(coefficients):
        return instruments * (change - free @ coefficients)[:, None]

    def criterion(coefficients):
        rows = rows_at(coefficients)
        return rows.sum(axis=0) @ np.linalg.solve(rows.T @ kernel @ rows, rows.sum(axis=0))

    two_stage = np.linalg.lstsq(instruments @ np.linalg.pinv(instruments) @ free, change, None)[0]
    best = optimize.minimize(criterion, two_stage, jac="3-point", tol=1e-9)
    rows = rows_at(best.x)
    variance = rows.T @ kernel @ rows
    weighted = np.linalg.solve(variance, rows.sum(axis=0))
    net = np.column_stack(
        [
            (instruments * column[:, None]).T @ (1 - kernel @ rows @ weighted)
            for column in (ones, DATA.old.to_numpy(), DATA.pi.to_numpy())
        ]
    )
    score = weighted @ net
    return best.fun, score @ np.linalg.solve(net.T @ np.linalg.solve(variance, net), score)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(("beta", "lags"), [(0, 0), (-0.3, 0), (-100, 3)])
def test_s_and_k_are_those_of_the_linear_model(name, beta, lags):
    result = rule(name).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    statistics = [result.weak_iv_test({"beta": beta}, kind).statistic for kind in ("ar", "k")]
    assert_allclose(statistics, s_and_k(beta, lags), rtol=1e-4)


@pytest.mark.parametrize("method", ["gmm", "cue", "el"])
@pytest.mark.parametrize("test", ["lr_test", "score_test"])
def test_ratio_and_score_tests_are_those_of_the_linear_model(method, test):
    data = DATA.assign(change=DATA.r - DATA.old, gap=-0.3 * DATA.pi - DATA.old)
    start = {"c": 0, "s": 0, "rest": 0}
    linear = mr.Model(
        "change ~ c + s * gap + rest * pi", data, params=start, instruments=INSTRUMENTS
    )
    expected = getattr(linear.fit(method), test)({"rest": 0}).statistic
    found = getattr(rule().fit(method), test)({"beta": -0.3}).statistic
    assert found == pytest.approx(expected, rel=1e-5)


def test_a_slow_stretch_of_the_valley_does_not_pass_for_the_minimum():
    """In this sample, the steps become negligible at a = -20,000, on the wrong side of rho = 1."""
    data = rates(seed=6)
    linear = mr.Model("I(r - old) ~ [I(pi + old) + pi ~ old + z1 + z2 + z3]", data).fit()
    expected = linear.score_test({"pi": 0}).statistic
    found = rule(data=data).fit().score_test({"beta": -1}).statistic
    assert found == pytest.approx(expected, rel=1e-6)


def test_the_k_set_holds_the_values_that_k_does_not_reject():
    region = rule().fit().conf_set("beta", "k")
    values = [-1e3, -10, -1, -0.3, 0, 0.3, 1, 3, 10, 1e3]
    assert [beta in region for beta in values] == [s_and_k(beta)[1] < 3.8415 for beta in values]
    assert "did not converge" not in region.note


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("method", ["gmm", "el"])
def test_a_fit_reaches_an_estimate_on_the_other_side_of_infinity(name, method):
    data = rates(persistence=1.2)
    linear = mr.Model("r ~ old + [pi ~ z1 + z2 + z3]", data).fit(method).params
    long_run = linear["pi"] / (1 - linear["old"])
    assert rule(name, data).fit(method).params["beta"] == pytest.approx(long_run, rel=1e-6)


def test_a_wald_point_outside_the_domain_is_not_a_rejection():
    """The null moves the Wald point of v below zero, although its restricted estimate is above."""
    data = iv_data().assign(near=lambda d: d.x + 0.1 * d.z1)
    options = {"instruments": "x + z1 + z2", "params": {"a": 1, "b": 0.5, "v": 1}}
    curved = mr.Model("y ~ a + b * x + log(v) * near", data, **options).fit()
    linear = mr.Model("y ~ a + b * x + v * near", data, **options).fit()
    null = {"b": linear.params["b"] + 1.5 * linear.bse["b"]}
    assert curved.lr_test(null).statistic == pytest.approx(linear.lr_test(null).statistic)


@pytest.fixture
def failing(monkeypatch):
    """A linear fit whose searches under the null fail between two numbers of standard errors."""
    result = mr.Model("y ~ x + [e ~ z1 + z2]", iv_data()).fit()

    def at(errors):
        return result.params["e"] + errors * result.bse["e"]

    def between(low, high, value=50.0, failure=DRIFTS):
        def broken(solved, fixed, search):
            null = under_null.under_null(solved, fixed, search)
            if not at(low) < next(iter(fixed.values())) < at(high):
                return null
            return replace(null, search=replace(null.search, value=value, failure=failure))

        monkeypatch.setattr(efficient, "under_null", broken)
        return result, at

    return between


@pytest.mark.parametrize(("value", "failure"), [(50.0, DRIFTS), (np.inf, NOT_FINITE)])
def test_a_failed_search_gives_no_p_value(failing, value, failure):
    result, at = failing(1, np.inf, value, failure)
    with pytest.raises(mr.ConvergenceError, match="fit under the null"):
        result.lr_test({"e": at(1.5)})


@pytest.mark.parametrize("kind", ["lr", "score"])
@pytest.mark.parametrize("first_failure", [1, 5])
def test_values_whose_search_fails_stay_in_the_set(failing, kind, first_failure):
    result, at = failing(first_failure, np.inf)
    region = result.conf_set("e", kind)
    assert at(first_failure + 0.1) in region
    assert region.intervals[-1][1] == np.inf
    assert "so they are in the set" in region.note


def test_distant_failures_beyond_a_rejection_are_reported_as_untested(failing):
    result, at = failing(300, np.inf)
    region = result.conf_set("e")
    assert_allclose(region.intervals, [(at(-1.96), at(1.96))], rtol=1e-2)
    assert "untested" in region.note


def test_a_set_leaves_out_the_rejected_values_before_a_failure(failing):
    result, at = failing(4.5, np.inf)
    region = result.conf_set("e")
    assert region.intervals[-1][0] == pytest.approx(at(4.5), abs=0.01 * result.bse["e"])


@pytest.mark.parametrize("method", ["gmm", "cue", "el"])
@pytest.mark.parametrize("test", ["lr_test", "score_test", "weak_iv_test"])
def test_a_null_that_removes_parameters_names_them_and_a_test_that_works(method, test):
    result = rule().fit(method)
    with pytest.raises(mr.MomentRegError, match="a, beta drop out") as refusal:
        getattr(result, test)({"rho": 1})
    joint = eval(re.search("`(.*)`", str(refusal.value))[1], {"result": result})
    instruments = np.column_stack([np.ones(len(DATA)), DATA[["old", "z1", "z2", "z3"]]])
    rows = instruments * (DATA.r - DATA.old).to_numpy()[:, None]
    total = rows.sum(axis=0)
    assert joint.statistic == pytest.approx(total @ np.linalg.solve(rows.T @ rows, total))
    assert joint.df == 5


def test_a_search_towards_a_degenerate_bound_names_bounds_that_work():
    """Without bounds, the optimum under this null has rho above one."""
    null = {"beta": -3}
    with pytest.raises(mr.ConvergenceError, match="bound rho = 1, where a drops out") as refusal:
        rule(bounds={"rho": (0, 1)}).fit().lr_test(null)
    inside = eval(re.search(r"the bounds (\(.*\))", str(refusal.value))[1])
    bounded = rule(bounds={"rho": inside}).fit().lr_test(null)
    assert bounded.statistic > rule().fit().lr_test(null).statistic


def test_a_search_that_runs_out_of_iterations_advises_more():
    with pytest.warns(mr.MomentRegWarning):
        result = rule().fit(maxiter=1, on_failure="warn", start={"a": 50, "beta": -9, "rho": 0.1})
    with pytest.raises(mr.ConvergenceError, match="larger maxiter="):
        result.lr_test({"beta": 1})


def test_a_conditional_fit_does_not_reject_because_parameters_drop_out():
    formula, start = "r ~ (1 - rho) * (a + beta * pi) + rho * old", {"a": 1, "beta": 1, "rho": 0.9}
    model = mr.Model(formula, DATA, params=start, given="old + z1 + z2")
    with pytest.raises(mr.MomentRegError, match="a, beta drop out") as refusal:
        model.fit("smd").lr_test({"rho": 1})
    joint = eval(re.search("`(.*)`", str(refusal.value))[1], {"model": model})
    assert np.isfinite(joint.statistic)
