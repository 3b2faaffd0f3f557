"""Quantile fits with many dummies and in the tails, against their equations and their limit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import momentreg as mr
from tests.dense import dummies

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99]


def panel(firms, years, seed=0):
    rng = np.random.default_rng(seed)
    firm = np.arange(firms * years) // years
    x, z, z2, u, v = rng.normal(size=(5, len(firm)))
    effect = rng.normal(size=firms)[firm]
    e = z + z2 / 2 + u / 2 + v / 2
    columns = {"x": x, "z": z, "z2": z2, "e": e, "y": effect + x + u, "y2": effect + e + u}
    return pd.DataFrame(columns).assign(firm=firm, w=rng.uniform(0.2, 3, len(firm)))


def smoothed(residuals, level, bandwidth):
    return stats.norm.cdf(residuals / bandwidth) - (1 - level)


def exact_slope(data, level):
    """That of ordinary weighted quantile regression, from the dual linear programme."""
    x, weight = np.column_stack([data.x, dummies(data.firm)]), data.w.to_numpy()
    bounds = np.column_stack([np.zeros(len(x)), weight])
    dual = optimize.linprog(-data.y, A_eq=x.T, b_eq=(1 - level) * weight @ x, bounds=bounds)
    return -dual.eqlin.marginals[0]


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize("bandwidth", [None, 0.2])
@pytest.mark.parametrize(("formula", "instrument"), [("y ~ x", "x"), ("y2 ~ [e ~ z]", "z")])
def test_with_firm_dummies_the_equations_are_solved(formula, instrument, bandwidth, level):
    data = panel(20, 5)
    model = mr.Model.quantile(f"{formula} + C(firm)", data, level, bandwidth=bandwidth, weights="w")
    result = model.fit()
    scores = data.w * smoothed(result.resid, level, result.bandwidth)
    assert_allclose(scores @ np.column_stack([data[instrument], dummies(data.firm)]), 0, atol=1e-5)
    assert result.bandwidth > 0.1


@pytest.mark.parametrize("level", LEVELS)
def test_a_narrow_bandwidth_gives_the_linear_programmes_slope(level):
    data = panel(20, 5)
    result = mr.Model.quantile("y ~ x + C(firm)", data, level, bandwidth=1e-4, weights="w").fit()
    assert result.params["x"] == pytest.approx(exact_slope(data, level), abs=2e-3)


@pytest.mark.parametrize("level", [0.01, 0.99])
def test_a_far_tail_of_a_small_sample_is_fitted_with_a_caution(level):
    data = panel(1, 100, seed=1).assign(w=1.0)
    result = mr.Model.quantile("y ~ x", data, level).fit()
    assert result.params["x"] == pytest.approx(exact_slope(data, level), abs=0.3)
    assert any(f"quantile {level}" in caution for caution in result.cautions)


def test_few_rows_beyond_the_quantile_for_its_dummies_get_a_caution():
    model = mr.Model.quantile("y ~ x + C(firm)", panel(10, 40), 0.95)
    assert "only about 20 observations lie beyond" in " ".join(model.fit().cautions)


@pytest.mark.parametrize("level", [0.02, 0.9])
def test_with_spare_instruments_and_dummies_no_nearby_point_is_better(level):
    data = panel(10, 20)
    result = mr.Model.quantile("y2 ~ C(firm) + [e ~ z + z2]", data, level).fit()
    x = np.column_stack([data.e, dummies(data.firm)])
    basis = np.linalg.qr(np.column_stack([data.z, data.z2, dummies(data.firm)]))[0]

    def moments(move):
        return smoothed(result.resid.to_numpy() - x @ move, level, result.bandwidth) @ basis

    assert_allclose(optimize.least_squares(moments, np.zeros(11)).x, 0, atol=1e-4)


@pytest.mark.parametrize("firm", [0, 3], ids=["reference", "other"])
@pytest.mark.parametrize("gap", [4.0, 50.0, 1e4])
def test_a_median_in_a_wide_gap_leaves_the_slope_alone(gap, firm):
    """That firm's rows all have scores of one half, and its regressor is constant."""
    data = panel(12, 6)
    is_split = data.firm == firm
    data.loc[is_split, "x"] = 0.0
    data.loc[is_split, "y"] = gap * np.array([-0.7, -0.6, -0.5, 0.5, 0.6, 0.7])
    result, without = (
        mr.Model.quantile("y ~ x + C(firm)", rows, bandwidth=0.35).fit()
        for rows in (data, data[~is_split])
    )
    assert_allclose(result.to_frame().loc["x"][:2], without.to_frame().loc["x"][:2], rtol=1e-4)
    if gap > 10:
        assert result.bse["C(firm)[T.3]"] > 1e3
        assert "A range of values fits equally well" in " ".join(str(result.summary()).split())


def test_several_quantiles_with_dummies_are_each_as_if_alone():
    data, formula = panel(15, 4), "y ~ x + C(firm)"
    joint = mr.Model.quantile(formula, data, [0.05, 0.5], bandwidth=0.1).fit()
    for level, label in ((0.05, "q5:x"), (0.5, "q50:x")):
        alone = mr.Model.quantile(formula, data, level, bandwidth=0.1).fit()
        assert_allclose(joint.to_frame().loc[label][:2], alone.to_frame().loc["x"][:2], rtol=1e-6)


def test_real_ties_are_counted_and_a_bandwidth_cures_them():
    data = panel(1, 200).assign(y=np.maximum(np.arange(200.0) - 119, 0))
    with pytest.raises(mr.DataError, match="120 of the 200 residuals share one value"):
        mr.Model.quantile("y ~ 1", data, 0.2)
    with pytest.warns(mr.MomentRegWarning, match="mass point"):
        mr.Model.quantile("y ~ 1", data, 0.2, bandwidth=1).fit()


def test_a_failure_without_instruments_does_not_blame_one():
    """The median is negative, and an exponential cannot be."""
    data = panel(1, 100).assign(y=lambda d: d.x - 5)
    with pytest.raises(mr.ConvergenceError, match="No solution was found") as caught:
        mr.Model.quantile("y ~ exp(a)", data, params={"a": 0}, instruments="1", bandwidth=1).fit()
    assert "instrument" not in str(caught.value)
