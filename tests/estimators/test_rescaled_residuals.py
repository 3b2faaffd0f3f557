"""Conditional models in which a parameter changes the scale of the residual, or gives it a pole."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.optimize import curve_fit

import momentreg as mr
from tests.fitting.test_influence import mass_derivative
from tests.samples import iv_data

TRUTH = {"p": 0.5, "a": 1, "b": 1}


def box_cox(seed, n=300, noise=0.25, unit=1.0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, n)
    y = (1 + 0.5 * (1 + x + noise * rng.normal(size=n))) ** 2
    data = pd.DataFrame({"x": x, "y": unit * y, "village": np.arange(n) // 3})
    return mr.Model("~ (y^p - 1) / p - a - b * x", data, params=TRUTH, given="x")


def weak_instrument(seed, strength, n=300):
    z, w, v, u = np.random.default_rng(seed).normal(size=(4, n))
    return pd.DataFrame({"z": z, "w": w, "x": strength * z + v, "y": 0.9 * v + 0.44 * u})


def is_scale_free(result):
    return "scale-free" in str(result.summary())


@pytest.mark.parametrize("method", ["smd", "optimal"])
def test_the_power_of_a_box_cox_model_is_not_biased(method):
    fits = [box_cox(seed).fit(method, multistart=1) for seed in range(40)]
    errors = np.array([(fit.params["p"] - 0.5) / fit.bse["p"] for fit in fits])
    assert all(map(is_scale_free, fits))
    assert np.mean([bool(fit.cautions) for fit in fits]) < 0.25
    assert abs(np.median(errors)) < 0.5
    assert np.mean(np.abs(errors) > 1.96) <= 0.15


def test_the_ratio_test_of_a_true_power_keeps_its_size():
    tests = [box_cox(seed).fit(multistart=1).lr_test({"p": 0.5}) for seed in range(30)]
    assert np.mean([test.pvalue < 0.05 for test in tests]) < 0.2


@pytest.mark.parametrize("unit", [1e-3, 1e-2, 1e4, 1e6])
def test_the_power_does_not_depend_on_the_units_of_the_response(unit):
    """The starting values suit only the original units."""
    original, rescaled = box_cox(0).fit(), box_cox(0, unit=unit).fit(start={"p": 1})
    assert_allclose(rescaled.to_frame().loc["p"], original.to_frame().loc["p"], rtol=1e-4)
    assert rescaled.cautions == original.cautions


def test_a_search_that_shrinks_the_residual_to_nothing_is_repeated():
    """In these units a large power makes the transformed response almost constant."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 400)
    y = (1.5 + 0.5 * x + 0.15 * rng.normal(size=400)) ** 2

    def power(unit):
        start = {"p": 1, "a": 1, "b": 1}
        data = {"x": x, "y": unit * y}
        return mr.Model("~ (y^p - 1) / p - a - b * x", data, params=start, given="x").fit().params.p

    assert power(1e-3) == pytest.approx(power(1), abs=0.01)


@pytest.mark.parametrize("method", ["smd", "dl"])
def test_a_poor_start_does_not_make_an_exogenous_model_scale_free(method):
    """Berger's design, which has a second minimum near the start with far larger residuals."""
    for seed in range(20):
        z, error = np.random.default_rng(seed).normal([[1], [0]], size=(2, 100))
        data = {"z": z, "y": 1.25**2 * z + 1.25 * z**2 + error}
        model = mr.Model("y ~ theta^2 * z + theta * z^2", data, params={"theta": -3}, given="z")
        result = model.fit(method, multistart=8)
        assert not is_scale_free(result)
        assert result.params["theta"] == pytest.approx(1.25, abs=0.2)


def test_the_published_criterion_is_available_with_a_caution():
    model = box_cox(0)
    published, chosen = model.fit(scale_free=False), model.fit()
    assert published.params["p"] > chosen.params["p"] + chosen.bse["p"]
    assert any("scale_free=True" in caution for caution in published.cautions)
    assert_allclose(model.fit(scale_free=True).params, chosen.params, rtol=1e-6)
    assert not chosen.cautions


@pytest.mark.parametrize("method", ["smd", "dl"])
def test_a_factor_on_the_residual_changes_nothing(method):
    """The factor exp(b) leaves the restriction as it was, and so must leave the estimate."""
    data = weak_instrument(1, 0.6)
    plain, scaled = (
        mr.Model(formula, data, params={"a": 0, "b": 0}, given="z").fit(method, scale_free=True)
        for formula in ("~ y - a - b * x", "~ exp(5 * b) * (y - a - b * x)")
    )
    assert_allclose(scaled.to_frame(), plain.to_frame(), rtol=1e-5)


def test_a_linear_model_solves_an_eigenvalue_problem():
    """The least ratio u'Wu / u'u over u = [y, X] c is a generalised eigenvalue."""
    data = weak_instrument(2, 0.4)
    kernel = np.exp(-0.5 * np.subtract.outer(*[data.z.to_numpy()] * 2) ** 2) - np.eye(len(data))
    columns = np.column_stack([data.y, np.ones(len(data)), data.x])
    vector = linalg.eigh(columns.T @ kernel @ columns, columns.T @ columns)[1][:, 0]
    result = mr.Model("y ~ x", data, given="z").fit(scale_free=True, standardize=False)
    assert_allclose(result.params, -vector[1:] / vector[0], rtol=1e-6)


def test_a_linear_model_keeps_its_closed_form_and_has_a_caution():
    weak, strong = (
        mr.Model("y ~ x + w", weak_instrument(0, strength), given="z + w").fit()
        for strength in (0.25, 2)
    )
    assert not is_scale_free(weak)
    assert any("scale_free=True" in caution for caution in weak.cautions)
    assert not strong.cautions


def test_weak_identification_has_a_caution_whose_advice_runs():
    model = mr.Model("y ~ x + w", weak_instrument(0, 0.1), given="z + w")
    assert any(".weak_iv_test({" in caution for caution in model.fit(scale_free=True).cautions)
    assert 0.05 < model.fit("el").weak_iv_test({"x": 0}).pvalue <= 1


SYSTEM = {"one": "~ y - a - b * e", "two": "~ y2 / exp(b) - c - d * x"}
MODELS = {
    "nonlinear": lambda d: mr.Model(
        "~ exp(y / 5 - a - b * e) - 1", d, params={"a": 0.2, "b": 0.2}, given="z1", weights="wt"
    ),
    "system": lambda d: mr.Model(
        SYSTEM, d, params={"a": 1, "b": 1, "c": 0, "d": 0}, given="x + z1"
    ),
    "absorbed": lambda d: mr.Model("y ~ e", d, given="z1", absorb="g"),
    "generated": lambda d: mr.Model("y ~ e + expect(m, w, df=3)", d, given="z1 + w"),
}


@pytest.mark.parametrize("method", ["smd", "dl"])
@pytest.mark.parametrize("kind", MODELS)
def test_robust_rows_equal_a_finite_difference(kind, method):
    data = iv_data(150, seed=1).assign(y=lambda d: d.y + d.m)
    result = MODELS[kind](data).fit(method, scale_free=True, misspecified=True, multistart=1)
    numerical = len(data) * mass_derivative(result, data.index == 3)
    size = result.influence.abs().max()
    assert_allclose(result.influence.loc[3] / size, numerical / size, atol=1e-5)


def test_clusters_bootstraps_and_the_specification_test_follow_the_form():
    result = box_cox(3).fit(cluster="village", multistart=1)
    assert is_scale_free(result)
    assert result.bootstrap(30, seed=0).bse["p"] == pytest.approx(result.bse["p"], rel=0.6)
    assert result.spec_test(seed=0, reps=99).pvalue > 0.05


@pytest.mark.parametrize("method", ["smd", "optimal", "sel"])
def test_a_pole_at_a_dose_does_not_beat_the_curve(method):
    def curve(dose, low, rise, half):
        return low + rise * dose / (half + dose)

    dose = np.tile([0.0, 1, 3, 10, 30, 100], 30)
    y = curve(dose, 2, 10, 8) + np.random.default_rng(0).normal(size=len(dose))
    start = {"low": 2, "rise": 10, "half": 8}
    formula = "y ~ low + rise * dose / (half + dose)"
    result = mr.Model(formula, {"dose": dose, "y": y}, params=start, given="dose").fit(method)
    least_squares = curve_fit(curve, dose, y, list(start.values()))[0]
    assert (abs(result.params - least_squares) < 2.5 * result.bse).all()
    assert result.params["half"] > 0
