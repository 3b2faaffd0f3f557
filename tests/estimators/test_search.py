"""Convergence, bounds and several starts."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from tests.samples import ABC, GENERAL, IV, Z, curved_moments, dataset, fit, iv_data

DATA = iv_data(300, invalid=0.1)
CURVE = "pos ~ exp(a + b * x + c * e)"


@pytest.mark.parametrize("method", ["gmm", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize("start", [[3, 0, 0], [-3, 1, -1], [0, 2, 1.5]])
def test_far_starts_reach_the_same_optimum(method, start):
    model = mr.Model(CURVE, DATA, params=ABC, instruments=Z)
    assert_allclose(model.fit(method, start=start).params, model.fit(method).params, rtol=1e-7)


def test_the_search_steps_back_from_undefined_residuals():
    result = mr.Model("~ log(a) - log(wt)", DATA, params={"a": 500}).fit()
    assert result.params["a"] == pytest.approx(np.exp(np.log(DATA.wt).mean()))


def test_a_parameter_without_effect_at_the_start():
    result = mr.Model("pos ~ a * exp(b * x + c * e)", DATA, params=ABC, instruments=Z).fit()
    expected = mr.Model(CURVE, DATA, params=ABC, instruments=Z).fit()
    assert_allclose([np.log(result.params["a"]), *result.params[1:]], expected.params, rtol=1e-7)


@pytest.mark.parametrize("method", ["onestep", "gmm", "cue", "el"])
def test_a_plateau_is_not_an_optimum(method):
    model = mr.Model("~ wt + exp(-a)", DATA, params={"a": 0}, instruments="x")
    with pytest.raises(mr.ConvergenceError):
        model.fit(method)


def test_a_start_on_a_maximum_moves_off_it():
    model = mr.Model("~ a^2 - wt", DATA, params={"a": 0}, instruments="x")
    assert abs(model.fit("onestep").params["a"]) == pytest.approx(1.1, abs=0.05)


@pytest.mark.parametrize("method", ["gmm", "iterated", "cue", "el", "etel", "m3s"])
def test_failure_is_an_error_or_a_flagged_result(method):
    model = mr.Model(CURVE, DATA, params={"a": 3, "b": 1, "c": 1}, instruments=Z)
    with pytest.raises(mr.ConvergenceError, match="multistart") as caught:
        model.fit(method, maxiter=1)
    assert list(pickle.loads(pickle.dumps(caught.value)).params.index) == ["a", "b", "c"]
    with pytest.warns(mr.MomentRegWarning, match="did not converge"):
        result = model.fit(method, maxiter=1, on_failure="warn")
    assert not result.converged and "did not converge" in str(result.summary())
    with pytest.raises(mr.ConvergenceError):
        result.j_test()


@pytest.mark.parametrize("method", ["2sls", *GENERAL[:-3]])
@pytest.mark.parametrize("kind", ["linear", "nonlinear", "function"])
def test_bounds(method, kind):
    def build(limits):
        if kind == "linear":
            return mr.Model(IV, DATA, bounds={"e": limits})
        if kind == "nonlinear":
            return mr.Model(CURVE, DATA, params=ABC, instruments=Z, bounds={"c": limits})
        return mr.Model.from_function(curved_moments, DATA, ABC, bounds={"c": limits})

    method = "gmm" if (kind, method) == ("function", "2sls") else method
    free = fit(build((None, None)), method)
    assert_allclose(fit(build((-5, 5)), method).params, free.params, rtol=1e-7)
    limit = free.params.iloc[-1] - free.bse.iloc[-1]
    bound = fit(build((None, limit)), method)
    assert bound.params.iloc[-1] == pytest.approx(limit, rel=1e-12)
    assert f"{free.params.index[-1]} is on its bound" in str(bound.summary())
    if kind == "linear" and method not in ("gmm", "iterated"):
        fixed = mr.Model("I(y - m) ~ x", DATA.assign(m=limit * DATA.e), instruments=Z)
        assert_allclose(bound.params[:-1], fit(fixed, method).params, rtol=1e-7)


@pytest.mark.parametrize("method", ["onestep", "gmm", "cue", "el", "etel"])
def test_multistart_keeps_the_best_and_lists_the_rest(method):
    data = DATA.assign(y=1.5**2 * DATA.x + 0.15 * DATA.z1 + DATA.w)
    model = mr.Model("y ~ a^2 * x + 0.1 * a * z1", data, params={"a": -2}, instruments="x + z1")
    assert model.fit(method).params["a"] < 0
    result = model.fit(method, multistart=20)
    assert result.params["a"] == pytest.approx(1.5, abs=0.05)
    assert result.optima.criterion.is_monotonic_increasing and result.optima.a.min() < 0
    assert "Other local optima" in str(result.summary())


@pytest.mark.parametrize("method", ["el", "et", "etel"])
def test_a_start_outside_the_hull_finds_its_way_in(method):
    data = {"a": np.linspace(0, 1, 40), "b": np.append(6 + 3 * np.cos(np.arange(39)), 0)}
    model = mr.Model(["~ a - mu", "~ b - mu"], data, params={"mu": 0})
    result = model.fit(method)
    assert result.lr_test(model.fit("gmm").params).statistic == np.inf
    assert_allclose([result.implied_probs @ data[name] for name in "ab"], result.params["mu"])


@pytest.mark.parametrize("method", ["gmm", "el"])
def test_a_minimum_that_is_no_root_is_not_a_solution(method):
    with pytest.raises(mr.ConvergenceError, match="no root"):
        mr.Model("~ a^2 + wt", DATA, params={"a": 1}).fit(method)


def griliches():
    formula = "lw ~ school + expr + tenure + rns + smsa + C(year) + [iq ~ med + kww + age + mrt]"
    return mr.Model(formula, dataset("Griliches", "Ecdat"))


def test_a_failed_search_from_gmm_goes_on_from_start():
    with pytest.raises(mr.ConvergenceError, match=r"likely cause.*J = 74\.2"):
        griliches().fit("el")
    found = griliches().fit("el", multistart=100).params
    assert_allclose(griliches().fit("el", start=found).params, found, rtol=1e-5)


def test_one_parameter_far_from_gmm_is_noted():
    assert "from the GMM estimate" in " ".join(str(griliches().fit("cue")).split())


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm", "iterated", "cue", "el", "etel", "m3s"])
@pytest.mark.parametrize("instruments", ["z1", "z1 + z2"])
def test_a_perfect_fit_says_so(method, instruments):
    """Whether a weight matrix of rounding errors can be inverted is up to the processor."""
    model = mr.Model(f"y ~ x + [e ~ {instruments}]", DATA.eval("y = 1 + 2 * x - e"))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = model.fit(method)
        except mr.MomentRegError as error:
            assert "perfectly" in str(error) or "fit the response exactly" in str(error)
            return
    assert "perfectly" in str(caught[0].message) and result.bse.isna().all()
    assert_allclose(result.params, [1, 2, -1])


@pytest.mark.parametrize("method", ["gmm", "el"])
def test_an_exactly_identified_function_takes_few_calls(method):
    """Inverse probability weighting, from zeros."""
    d, calls = dataset("lalonde", "MatchIt"), []
    x = np.c_[np.ones(len(d)), d[["age", "educ", "married", "nodegree"]], d[["re74", "re75"]] / 1e3]
    a, y = d.treat.to_numpy(), d.re78.to_numpy()

    def moments(theta, _):
        calls.append(1)
        p = 1 / (1 + np.exp(-x @ theta[2:]))
        treated, control = a * (y - theta[0] - theta[1]) / p, (1 - a) * (y - theta[0]) / (1 - p)
        return np.c_[treated, control, x * (a - p)[:, None]]

    start = dict.fromkeys(["control", "effect", *"abcdefg"], 0.0)
    result = mr.Model.from_function(moments, d[["treat"]], start).fit(method)
    assert result.params["effect"] == pytest.approx(3068.650, abs=1e-2) and len(calls) < 1500


def test_a_root_at_infinity_is_no_solution():
    data = DATA.assign(d=DATA.x > 1, b=(DATA.x > 1) | (DATA.z1 > 0))
    with pytest.raises(mr.MomentRegError):
        mr.Model("b ~ logistic(index(d + z2))", data, instruments="d + z2").fit()


def test_the_kink_of_abs_is_noted_where_curvature_matters():
    system = ["~ x - mu", "~ abs(x - mu) - s", "~ (x - mu)^2 - 1.5708 * s^2"]
    result = mr.Model(system, DATA, params={"mu": 0, "s": 1}).fit(misspecified=True)
    assert result.params["s"] == pytest.approx(0.8, abs=0.06) and "kink" in str(result)
    with pytest.raises(mr.NotApplicableError, match="abs"):
        result.bias()
