"""The robust influence rows are the derivative of the estimate in an observation's mass."""

import copy

import numpy as np
import pytest
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.estimators.likelihood.three_step import ThreeStep
from momentreg.results.base import fit_of
from tests.samples import (
    CLASSICAL,
    FURTHER,
    GENERAL,
    GMM,
    IV,
    K_CLASS,
    MODELS,
    UNCONDITIONAL,
    fit,
    iv_data,
)

DATA = iv_data(240, seed=1, invalid=0.35)
ONE_LINEAR = ("linear", "weighted", "smooth", "absorbed", "expect")


def methods_of(kind):
    if kind in ONE_LINEAR:
        return UNCONDITIONAL
    return GENERAL if "function" in kind or "qif" in kind else ["2sls", "3sls", *GENERAL]


def mass_derivative(result, rows):
    """Central difference in the mass of some data rows, with first steps refitted."""
    inner, step = fit_of(result), 1e-3
    estimator = copy.copy(inner.estimator)
    if isinstance(estimator, ThreeStep):
        estimator.fixed_share = inner.estimate.state.probabilities.kept_share
    ends = []
    for sign in (1, -1):
        with np.errstate(all="ignore"):
            estimate = estimator.fit(inner.problem.reweighted(1 + sign * step * rows))
        assert estimate.failure is None
        ends.append(inner.basis @ estimate.theta)
    return (ends[0] - ends[1]) / (2 * step)


def check(result, labels=None):
    influence = result.influence
    size = np.abs(influence).max().to_numpy()
    for position in (0, len(influence) // 2):
        label = influence.index[position]
        rows = (DATA.index if labels is None else DATA[labels].to_numpy()) == label
        numerical = mass_derivative(result, rows) * len(influence)
        assert_allclose(influence.loc[label] / size, numerical / size, rtol=0, atol=1e-5)
    if result.method != "fuller":  # Its kappa depends on the total mass as well.
        assert_allclose(influence.sum() / size, 0, atol=1e-3)


@pytest.mark.parametrize(("kind", "method"), [(k, m) for k in MODELS for m in methods_of(k)])
def test_rows_equal_a_finite_difference(kind, method):
    result = fit(MODELS[kind](DATA), method, misspecified=True)
    check(result, "id" if "qif" in kind else None)
    rows = result.influence
    assert_allclose(rows.T @ rows / len(rows) ** 2, result.cov_params(), rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize("kind", FURTHER)
@pytest.mark.parametrize("method", ["onestep", "sequential", "gmm", "cue", "el", "etel", "m3s"])
def test_further_kinds(kind, method):
    model = FURTHER[kind](DATA)
    refused = kind == "absorbed Poisson" and method != "onestep"
    if refused or (method == "sequential" and kind not in ("multi-step", "Poisson")):
        with pytest.raises(mr.NotApplicableError):
            model.fit(method, misspecified=True)
    else:
        check(model.fit(method, misspecified=True))


@pytest.mark.parametrize(("method", "weights"), [("onestep", "hj"), ("sequential", "hj-cov")])
@pytest.mark.parametrize("instruments", [None, "wt"])
def test_weights_from_payoffs(method, weights, instruments):
    price = "~ r * (1 - b * (x - mu)) - 1"
    formula = {"price": price} if method == "onestep" else {"mean": "~ x - mu", "price": price}
    model = mr.Model(
        formula,
        DATA,
        each={"r": {name: f"1 + 0.1 * {name}" for name in ("y", "y2", "e", "m")}},
        params={"b": 0, "mu": 0} if method == "sequential" else {"b": 0.1, "mu": 0.1},
        instruments=instruments and {"price": instruments},
    )
    check(model.fit(method, weight_matrix=weights, misspecified=True))


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "absorbed", "smooth", "expect"])
@pytest.mark.parametrize("method", ["gmm", "iterated", "cue", "el", "etel", "m3s"])
def test_with_clusters(kind, method):
    result = fit(MODELS[kind](DATA), method, misspecified=True, cluster="group")
    check(result, None if method in GMM else "group")


@pytest.mark.parametrize("kind", ["linear", "nonlinear", "absorbed", "expect"])
@pytest.mark.parametrize("method", ["gmm", "iterated", "cue"])
@pytest.mark.parametrize(
    "options",
    [
        {"center": True},
        {"center": True, "cluster": "group"},
        {"cluster": ["id", "group"]},
        {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}},
    ],
    ids=["centred", "centred clusters", "two-way", "HAC"],
)
def test_with_other_weight_matrices(kind, method, options):
    check(fit(MODELS[kind](DATA), method, misspecified=True, **options))


@pytest.mark.parametrize("kind", ["linear", "nonlinear system", "absorbed"])
@pytest.mark.parametrize("method", ["gmm", "iterated", "cue"])
def test_homoskedastic_weights_as_the_bootstrap_uses_them(kind, method):
    result = fit(MODELS[kind](DATA), method, cov_type="unadjusted")
    rows = fit_of(result).influence(misspecified=True)
    assert_allclose(
        rows[7], mass_derivative(result, DATA.index == 7), atol=1e-5 * np.abs(rows).max()
    )


@pytest.mark.parametrize("method", ["el", "etel"])
def test_smoothed_likelihood(method):
    check(mr.Model(IV, DATA).fit(method, smooth=1, misspecified=True))


@pytest.mark.parametrize("method", ["smd", "dl"])
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + e",
        "pos ~ exp(index(x + e))",
        ["y ~ x + e", "y2 ~ e"],
        "y ~ e + s(x, df=4)",
        "y ~ e + expect(m, x, df=3)",
    ],
)
def test_conditional_methods(method, formula):
    check(mr.Model(formula, DATA, given="x + z1 + z3", weights="wt").fit(method, misspecified=True))


@pytest.mark.parametrize("method", [m for m in UNCONDITIONAL if m not in ("kclass", "fuller")])
def test_exact_identification_makes_both_covariances_equal(method):
    model = mr.Model("y ~ x + [e ~ z1]", DATA)
    robust = fit(model, method, misspecified=True)
    assert_allclose(robust.cov_params(), fit(model, method).cov_params(), rtol=1e-8)


@pytest.mark.parametrize("method", UNCONDITIONAL)
def test_the_option_changes_no_estimate(method):
    model = mr.Model(IV, DATA)
    plain, robust = fit(model, method), fit(model, method, misspecified=True)
    assert_allclose(plain.params, robust.params, rtol=1e-13)
    assert not np.allclose(plain.bse, robust.bse, rtol=1e-4)
    assert_allclose(plain.influence.T @ plain.influence / len(DATA) ** 2, plain.cov_params())


@pytest.mark.parametrize("method", [m for m in CLASSICAL if m not in K_CLASS] + ["gmm", "el"])
def test_ordinary_errors_include_a_generated_regressor(method):
    """Exactly identified, so the ordinary rows are the exact derivative too."""
    check(fit(mr.Model("y ~ x + expect(m, w, df=4) + [e ~ z1]", DATA, weights="wt"), method))
