"""Choose the bandwidth of a HAC covariance from the data.

A HAC covariance weights each lag by ``kernel(lag / b)``. For T periods, the bandwidth b with the
least mean squared error is ``c (alpha T)^(1 / (2q + 1))`` (Andrews 1991). The constant c and the
order q belong to the kernel. ``alpha`` measures the persistence of the series: it is the square of
``sum_l |l|^q gamma_l / sum_l gamma_l``, for the autocovariances gamma_l. The two rules differ in
how they estimate it.

Each column is standardised on its own, so that no column's scale or sign matters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.moments.variance.serial import Timeline
from momentreg.numerics.arrays import Array, group_sums, reciprocal


class _KernelConstants(NamedTuple):
    """A kernel's q and c, and the power of T at which Newey and West's preliminary lags grow."""

    order: int
    constant: float
    lag_growth: float


_CONSTANTS = {
    "bartlett": _KernelConstants(order=1, constant=1.1447, lag_growth=2 / 9),
    "parzen": _KernelConstants(order=2, constant=2.6614, lag_growth=4 / 25),
    "quadratic-spectral": _KernelConstants(order=2, constant=1.3221, lag_growth=2 / 25),
}
# Andrews's alpha grows without limit as an autocorrelation nears one, so that is capped here.
_HIGHEST_RHO = 0.97
# Lags are divided by the bandwidth, so it must be positive.
_LEAST_BANDWIDTH = 1e-3


def automatic_bandwidth(rows: Array, timeline: Timeline, kernel: str, rule: str) -> float:
    """The bandwidth b for the columns of ``rows``, by the rule "andrews" or "newey-west".

    ``timeline`` gives each row's period and series. Rows that share both are summed first.
    """
    order, constant, lag_growth = _CONSTANTS[kernel]
    n_periods = len(np.unique(timeline.period))
    n_lags = max(1, int(4 * (n_periods / 100) ** lag_growth))
    # All series lie end to end on one line, with enough zeros between them that no lag joins two.
    positions = timeline.positions(n_lags)
    rows = (rows - rows.mean(axis=0)) * reciprocal(rows.std(axis=0))
    series = group_sums(rows, positions, int(positions.max()) + 1)
    if rule == "andrews":
        alpha = _andrews_alpha(series, np.bincount(positions) > 0, order)
    else:
        alpha = _newey_west_alpha(series, n_lags, order)

    bandwidth = float(constant * (alpha * n_periods) ** (1 / (2 * order + 1)))
    bandwidth = min(bandwidth, n_periods - 1.0)
    if rule == "newey-west" and kernel != "quadratic-spectral":
        return np.floor(bandwidth) + 1.0  # Their rule gives the last lag used, which is b - 1.
    return max(bandwidth, _LEAST_BANDWIDTH)


def _andrews_alpha(series: Array, has_data: Array, order: int) -> float:
    """Alpha from an AR(1) fitted to each column (Andrews 1991).

    It is the mean of the columns' own values, weighted by their squared long-run variances.
    ``has_data`` marks the periods that are not empty.
    """
    is_pair = has_data[1:] & has_data[:-1]
    current, previous = series[1:][is_pair], series[:-1][is_pair]
    rho = (current * previous).sum(axis=0) * reciprocal((previous**2).sum(axis=0))
    rho = np.clip(rho, -_HIGHEST_RHO, _HIGHEST_RHO)
    squared_long_run = ((current - rho * previous) ** 2).sum(axis=0) ** 2 / (1 - rho) ** 4
    if not squared_long_run.any():
        return 0.0
    root_alpha = 2 * rho / (1 - rho**2) if order == 1 else 2 * rho / (1 - rho) ** 2
    return squared_long_run @ root_alpha**2 / squared_long_run.sum()


def _newey_west_alpha(series: Array, n_lags: int, order: int) -> float:
    """Alpha from the first ``n_lags`` sample autocovariances (Newey and West 1994).

    They add up the columns first, so that opposite signs could cancel the persistence. Here the
    numerator and the denominator are instead squared for each column, and then added up.
    """
    lags = np.arange(1, n_lags + 1)
    autocovariances = np.array([(series[lag:] * series[:-lag]).sum(axis=0) for lag in lags])
    long_run = (series**2).sum(axis=0) + 2 * autocovariances.sum(axis=0)
    if not long_run.any():
        return 0.0
    lag_weighted = 2 * lags**order @ autocovariances
    return lag_weighted @ lag_weighted / (long_run @ long_run)
