"""Dependence between rows, against its dense matrix; and the automatic bandwidths."""

import numpy as np
import pytest
from linearmodels.iv.covariance import kernel_optimal_bandwidth
from numpy.testing import assert_allclose

import momentreg as mr
from momentreg.moments.variance.bandwidth import automatic_bandwidth
from momentreg.moments.variance.dependence import Clustered
from momentreg.moments.variance.serial import KERNELS, Serial, Timeline
from tests.samples import iv_data

RNG = np.random.default_rng(0)
ROWS, CODES = RNG.normal(size=(200, 3)), RNG.integers(0, 6, (3, 200))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("bandwidth", [1, 3.5, 80])
def test_serial(kernel, bandwidth):
    period = RNG.integers(0, 300, 200)
    dense = KERNELS[kernel](np.abs(period[:, None] - period) / bandwidth) * (
        CODES[0][:, None] == CODES[0]
    )
    assert_allclose(
        Serial(Timeline(period, CODES[0]), kernel, bandwidth).apply(ROWS), dense @ ROWS, atol=1e-11
    )


def test_three_way_clusters():
    dense = (CODES[:, :, None] == CODES[:, None, :]).any(axis=0)
    assert_allclose(Clustered(list(CODES)).outer(ROWS, np.ones(200)), ROWS.T @ dense @ ROWS)


@pytest.mark.parametrize(
    ("kernel", "constant"),
    [("bartlett", 1.1447), ("parzen", 2.6614), ("quadratic-spectral", 1.3221)],
)
def test_andrews_rule_for_an_autoregression(kernel, constant):
    series = np.convolve(
        np.random.default_rng(1).normal(size=100_000), 0.6 ** np.arange(60), "same"
    )
    alpha, rate = (
        (4 * 0.36 / (0.4 * 1.6) ** 2, 1 / 3) if kernel == "bartlett" else (4 * 0.36 / 0.4**4, 1 / 5)
    )
    found = automatic_bandwidth(series[:, None], Timeline(np.arange(100_000)), kernel, "andrews")
    assert found == pytest.approx(constant * (alpha * 100_000) ** rate, rel=0.02)


def test_newey_west_rule():
    series = np.convolve(np.random.default_rng(1).normal(size=100), [1, 0.8, 0.5], "same")
    found = automatic_bandwidth(series[:, None], Timeline(np.arange(100)), "bartlett", "newey-west")
    # linearmodels rounds the last lag up, and Newey and West round it down.
    assert found == kernel_optimal_bandwidth(series - series.mean(), "bartlett")


def test_an_indefinite_two_way_covariance_is_repaired_with_a_warning():
    with pytest.warns(mr.MomentRegWarning, match="not positive semi-definite"):
        result = mr.Model("y ~ x + e + w + m + z1", iv_data()).fit(cluster=["g", "t"])
    assert np.linalg.eigvalsh(result.cov_params()).min() > -1e-15
