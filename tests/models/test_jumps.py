"""Moments that jump get the slope of their mean, and smooth ones keep their derivatives."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import norm

import momentreg as mr

N = 2000
Y, X = np.random.default_rng(5).normal(size=(2, N))
FRAME = pd.DataFrame({"y": Y, "x": X})
START = {"mean": 0.3, "share": 0.5}
# For normal data: the errors of the share below the sample mean, and of the median.
SHARE_ERROR = np.sqrt((1 / 4 - 1 / (2 * np.pi)) / N)
MEDIAN_ERROR = np.sqrt(np.pi / 2 / N)


def share_below_mean(theta, y):
    return np.c_[y - theta[0], (y <= theta[0]) - theta[1]]


def fit_with_jumps(model, *method, **options):
    with pytest.warns(mr.MomentRegWarning, match=r"jump.*approximate"):
        return model.fit(*method, **options)


@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 5e4)])
def test_the_share_below_the_mean_allows_for_the_mean(unit, level):
    y = level + unit * Y
    result = fit_with_jumps(mr.Model.from_function(share_below_mean, y, START | {"mean": 0}))
    assert result.params["share"] == pytest.approx((y <= y.mean()).mean())
    assert result.bse["mean"] == pytest.approx(y.std() / np.sqrt(N), rel=1e-6, abs=0)
    assert result.bse["share"] == pytest.approx(SHARE_ERROR, rel=0.05)


def test_a_jacobian_of_zero_does_not_hide_the_jump():
    model = mr.Model.from_function(share_below_mean, Y, START, jacobian=lambda t, y: -np.eye(2))
    with pytest.warns(mr.MomentRegWarning, match=r"jacobian function.*is not used"):
        assert model.fit().bse["share"] == pytest.approx(SHARE_ERROR, rel=0.05)


@pytest.mark.parametrize("start", [0, 3])
def test_a_median(start):
    model = mr.Model.from_function(lambda t, y: np.sign(y - t[0]), Y, {"median": start})
    result = fit_with_jumps(model)
    assert result.params["median"] == pytest.approx(np.median(Y), abs=0.1 * MEDIAN_ERROR)
    assert result.bse["median"] == pytest.approx(MEDIAN_ERROR, rel=0.15)


def test_a_trimmed_mean_counts_the_rows_that_enter_and_leave():
    def moments(theta, y):
        return np.where(np.abs(y - theta[0]) < 2, y - theta[0], 0)

    # The slope and the variance of this moment are both P(|y| < 2) - 4 phi(2).
    slope = 2 * norm.cdf(2) - 1 - 4 * norm.pdf(2)
    result = fit_with_jumps(mr.Model.from_function(moments, Y, {"centre": 0.1}))
    assert result.bse["centre"] == pytest.approx(1 / np.sqrt(slope * N), rel=0.08)


@pytest.mark.parametrize("coarse", [np.float32, lambda values: np.round(values, 3)])
def test_rounded_moments(coarse):
    result = fit_with_jumps(mr.Model.from_function(lambda t, y: coarse(y - t[0]), Y, {"mean": 1}))
    assert result.params["mean"] == pytest.approx(Y.mean(), abs=3e-4)
    assert result.bse["mean"] == pytest.approx(Y.std() / np.sqrt(N), rel=1e-3)


def test_a_jump_in_the_fitted_values_of_a_first_step():
    model = mr.Model.from_function(
        lambda t, d, fitted: (d.y <= fitted) - t[0], FRAME, {"share": 0.5}, first_step="y ~ x"
    )
    assert fit_with_jumps(model).bse["share"] == pytest.approx(SHARE_ERROR, rel=0.05)


@pytest.mark.parametrize("options", [{"method": "el"}, {"misspecified": True}])
def test_a_fit_that_needs_derivatives_says_that_they_miss_the_jump(options):
    with pytest.warns(mr.MomentRegWarning, match=r"jumps in g2.*errors are wrong"):
        mr.Model.from_function(share_below_mean, Y, START).fit(**options)


def test_a_method_that_cannot_find_a_median_names_the_jump():
    with pytest.raises(mr.NotApplicableError, match=r"jumps in g1.*fit\('gmm'\)"):
        mr.Model.from_function(lambda t, y: np.sign(y - t[0]), Y, {"median": 0}).fit("el")


def test_ties_are_named_and_smoothing_cures_them():
    def smoothed(theta, y):
        return np.c_[y - theta[0], expit(theta[0] - y) - theta[1]]

    ages = np.round(20 * Y)
    with pytest.warns(mr.MomentRegWarning, match="In g2, many rows jump at once"):
        mr.Model.from_function(share_below_mean, ages, START).fit()
    result = mr.Model.from_function(smoothed, ages, START).fit()
    assert result.bse["share"] == pytest.approx(SHARE_ERROR, rel=0.15)


def test_a_kink_is_no_jump():
    result = mr.Model.from_function(lambda t, y: np.clip(y - t[0], -1, 1), Y, {"centre": 0}).fit()
    errors = Y - result.params["centre"]
    expected = np.linalg.norm(np.clip(errors, -1, 1)) / (np.abs(errors) < 1).sum()
    assert result.bse["centre"] == pytest.approx(expected)


def test_a_jump_in_an_instrument_averages_out():
    model = mr.Model(
        "y ~ m",
        FRAME.assign(y=Y + np.abs(X - 0.3)),
        params={"kink": 0},
        define={"m": "abs(x - kink)"},
        instruments="gradient(m)",
    )
    assert model.fit().bse["kink"] == pytest.approx(1 / np.sqrt(N), rel=0.05)


def test_a_formula_that_makes_a_sign_of_abs_is_warned_of():
    model = mr.Model(["~ y - m", "~ abs(y - m) / (y - m) - s"], FRAME, params={"m": 0.1, "s": 0})
    with pytest.warns(mr.MomentRegWarning, match=r"jumps.*from_function"):
        model.fit()


def test_a_model_of_data_moments_that_jumps_in_part_is_warned_of():
    def model(theta):
        return np.c_[np.full(N, theta[0]), theta[1] + theta[0] + (theta[0] > X)]

    with pytest.warns(mr.MomentRegWarning, match="step='auto'"):
        mr.Model.from_moments(model, FRAME, {"a": 0.1, "b": 0}).fit()
