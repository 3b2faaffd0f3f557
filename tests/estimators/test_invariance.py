"""Properties that every estimator must have."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.results.base import fit_of
from tests.samples import (
    ABC,
    GENERAL,
    IV,
    LIKELIHOOD,
    MODELS,
    UNCONDITIONAL,
    Z,
    dataset,
    fit,
    iv_data,
    iv_moments,
)

seeded = settings(max_examples=4, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)


def assert_same(first, second, rtol=1e-7):
    assert_allclose(first.params, second.params, rtol=rtol, atol=1e-9)
    assert_allclose(first.bse, second.bse, rtol=rtol)


@pytest.mark.parametrize("method", UNCONDITIONAL)
@seeded
@given(seed=seeds)
def test_recombined_instruments_and_shuffled_rows(method, seed):
    data, rng = iv_data(seed=seed), np.random.default_rng(seed)
    other = data.copy()
    mixed = data[["x", "z1", "z2", "z3"]].to_numpy() @ rng.normal(size=(4, 3)) + rng.normal(size=3)
    other[["z1", "z2", "z3"]] = mixed * [1e-8, 1.0, 1e8]
    first, second = (
        fit(mr.Model(IV, data), method),
        fit(mr.Model(IV, other.sample(frac=1, random_state=seed)), method),
    )
    assert_same(first, second)
    assert first.j_test().statistic == pytest.approx(second.j_test().statistic, rel=1e-6)


@pytest.mark.parametrize("method", UNCONDITIONAL)
@pytest.mark.parametrize("kind", ["linear", "absorbed"])
@seeded
@given(seed=seeds)
def test_integer_mass_is_repeated_rows(method, kind, seed):
    data = iv_data(seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(data))
    inner = fit_of(fit(MODELS[kind](data), method))
    with np.errstate(all="ignore"):
        estimate = inner.estimator.fit(inner.problem.reweighted(counts.astype(float)))
    repeated = fit(MODELS[kind](data.loc[data.index.repeat(counts)]), method)
    assert_allclose(inner.basis @ estimate.theta, repeated.params, rtol=1e-8)


@pytest.mark.parametrize("method", [m for m in UNCONDITIONAL if m != "fuller"])
@seeded
@given(seed=seeds)
def test_all_methods_agree_when_exactly_identified(method, seed):
    data = iv_data(seed=seed)
    x, z = (np.column_stack([np.ones(len(data)), data.x, data[last]]) for last in ("e", "z1"))
    bread = np.linalg.inv(z.T @ x)
    beta = bread @ z.T @ data.y
    rows = (z.T * (data.y - x @ beta).to_numpy()).T @ bread.T
    result = fit(
        mr.Model("y ~ x + [e ~ z1]", data), method, **({"kappa": 1} if method == "kclass" else {})
    )
    assert_allclose(result.params, beta, rtol=1e-9)
    assert_allclose(result.cov_params(), rows.T @ rows, rtol=1e-8)


@pytest.mark.parametrize("method", [*LIKELIHOOD, "3s"])
@seeded
@given(seed=seeds)
def test_implied_probabilities_sum_to_one_and_zero_the_moments(method, seed):
    data = iv_data(seed=seed, invalid=0.2)
    result = fit(mr.Model(IV, data), method)
    probabilities = result.implied_probs
    assert probabilities.sum() == pytest.approx(1)
    assert_allclose(probabilities @ iv_moments(result.params.to_numpy(), data), 0, atol=1e-9)


def test_multipliers_are_in_the_users_moments():
    data = iv_data(invalid=0.2)
    result = mr.Model("y ~ x + e", data, instruments="z3 + z1 + x + z2").fit("el")
    assert list(result.multipliers.index) == ["Intercept", "z3", "z1", "x", "z2"]
    lam = result.multipliers[["Intercept", "x", "z1", "z2", "z3"]].to_numpy()
    ratios = 1 / (1 - iv_moments(result.params.to_numpy(), data) @ lam)
    assert_allclose(result.implied_probs * len(data), ratios, rtol=1e-8)


@pytest.mark.parametrize("method", UNCONDITIONAL)
@pytest.mark.parametrize("misspecified", [False, True])
def test_three_ways_to_write_a_linear_model(method, misspecified):
    data = iv_data(invalid=0.2)
    linear = fit(mr.Model(IV, data), method, misspecified=misspecified)
    nonlinear = mr.Model("y ~ a + b * x + c * e", data, params=ABC, instruments=Z)
    assert_same(linear, fit(nonlinear, method, misspecified=misspecified))
    if method in GENERAL:
        # A function's first step is the identity, so all three are given that one.
        first = {} if method in LIKELIHOOD else {"weight_matrix": "identity"}
        function = fit(
            mr.Model.from_function(iv_moments, data, ABC), method, misspecified=misspecified
        )
        assert_same(
            fit(mr.Model(IV, data), method, misspecified=misspecified, **first), function, 1e-6
        )


def test_longley_matches_the_certified_values():
    # NIST Statistical Reference Datasets, linear least squares, Longley.
    certified = pd.Series(
        {
            "Intercept": -3482258.63459582,
            "GNPDEFL": 15.0618722713733,
            "GNP": -0.358191792925910e-01,
            "UNEMP": -2.02022980381683,
            "ARMED": -1.03322686717359,
            "POP": -0.511041056535807e-01,
            "YEAR": 1829.15146461355,
        }
    )
    model = mr.Model(
        "TOTEMP ~ " + " + ".join(certified.index[1:]), dataset("longley", "statsmodels")
    )
    for method in ("2sls", "gmm", "el", "liml"):
        assert_allclose(model.fit(method).params, certified, rtol=1e-11)
    assert model.fit("2sls", cov_type="unadjusted", small=True).bse["YEAR"] == pytest.approx(
        455.478499142212, rel=1e-10
    )


@pytest.mark.parametrize("method", ["2sls", "gmm", "cue", "el", "etel", "m3s", "liml"])
def test_blocked_sums_equal_whole_sums(method, monkeypatch):
    model = mr.Model(IV, iv_data(9000, invalid=0.03))
    blocked = model.fit(method, misspecified=True)
    monkeypatch.setattr(
        "momentreg.moments.instrumented.Instrumented.blocks", lambda self: [slice(None)]
    )
    assert_same(blocked, model.fit(method, misspecified=True), 1e-9)
