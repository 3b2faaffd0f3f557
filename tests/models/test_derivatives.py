"""Every contraction of every model equals a finite difference."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.formula.syntax import MATH
from tests.samples import ABC, FURTHER, MODELS, Z, iv_data, iv_moments

DATA = iv_data(120)


def check(model, seed, spread=0.02):
    rng, source = np.random.default_rng(seed), model._prepared.built().source
    moments, step = source.moments, 1e-6
    theta = source.start + spread * rng.uniform(-1, 1, moments.k)
    weight, direction = rng.random(moments.n), rng.normal(size=moments.q)
    local = moments.at(theta)
    pairs = [
        (moments.at(theta + step * unit), moments.at(theta - step * unit))
        for unit in np.eye(moments.k)
    ]
    slopes = np.array([up.rows() - down.rows() for up, down in pairs]) / (2 * step)
    bends = np.array(
        [direction @ (up.jacobian(weight) - down.jacobian(weight)) for up, down in pairs]
    ) / (2 * step)
    size = np.abs(slopes).max() * moments.n
    assert_allclose(local.pull(direction), (slopes @ direction).T, atol=1e-8 * size)
    assert_allclose(local.jacobian(weight), (weight @ slopes).T, atol=1e-7 * size)
    assert_allclose(
        local.curvature(weight, direction), bends, atol=1e-5 * max(size, np.abs(bends).max())
    )


@pytest.mark.parametrize("kind", list(MODELS))
@settings(max_examples=3, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 999))
def test_models(kind, seed):
    check(MODELS[kind](DATA), seed)


@pytest.mark.parametrize("kind", FURTHER)
def test_further_kinds(kind):
    check(FURTHER[kind](DATA), 0)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("corr", ["exchangeable", "ar1-boundary"])
def test_qif(family, corr):
    check(mr.Model.qif("I(wt / 2) ~ x", DATA[3:], entity="id", family=family, corr=corr), 0)


@pytest.mark.parametrize("function", list(MATH))
@settings(max_examples=2, deadline=None, derandomize=True, database=None)
@given(seed=st.integers(0, 999))
def test_functions(function, seed):
    formula = f"y ~ {function}(0.5 + 0.1 * index(w) + 0.05 * a * b * wt) * (t / 3)^b + a / b"
    check(mr.Model(formula, DATA, params={"a": 1, "b": 1}, instruments=Z + " + w + wt + t"), seed)


@pytest.mark.parametrize("mean", [False, True])
@pytest.mark.parametrize("method", ["gmm", "etel"])
def test_a_supplied_jacobian_changes_nothing(mean, method):
    def jacobian(theta, data):
        full = np.stack(
            [iv_moments(theta + unit, data) - iv_moments(theta, data) for unit in np.eye(3)], axis=2
        )
        return full.mean(axis=0) if mean else full

    first, second = (
        mr.Model.from_function(iv_moments, DATA, ABC, jacobian=j).fit(method, misspecified=True)
        for j in (jacobian, None)
    )
    assert_allclose(first.to_frame(), second.to_frame(), rtol=1e-6)


def test_numerical_derivatives_at_the_edge_of_the_domain():
    def moments(theta, data):
        return np.column_stack([data.x - theta[0] + 0 * np.sqrt(theta[0] - 1), data.z1 - theta[0]])

    result = mr.Model.from_function(moments, DATA, {"a": 2}, bounds={"a": (1, None)}).fit()
    expected = mr.Model(
        ["~ x - a", "~ z1 - a"], DATA, params={"a": 2}, bounds={"a": (1, None)}
    ).fit()
    assert_allclose(result.to_frame(), expected.to_frame(), rtol=1e-6)
