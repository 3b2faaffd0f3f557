"""The default bandwidth h of a quantile regression, which smooths ``1{u > 0}`` to ``Phi(u / h)``.

For n residuals u and k parameters, the rule is ``h = s (k / n)^(1/3)``. The rate is that of the
bandwidth with the least mean squared error. That bandwidth cannot itself be used: it divides by the
slope of the residuals' density, which is zero at a symmetric median.

The scale s is measured near the quantile tau, because the overall spread of skewed residuals says
little about it. With Q the residuals' weighted quantile function, and probabilities a < tau < b::

    s = (Q(b) - Q(a)) / (Phi^-1(b) - Phi^-1(a))

For normal residuals, that is their standard deviation.
"""

from __future__ import annotations

import numpy as np
import scipy

from momentreg.errors import DataError
from momentreg.numerics.arrays import Array

# A scale below this share of the mean absolute residual is only rounding.
_ROUNDING = 1e-11


def default_bandwidth(u: Array, weight: Array, tau: float, k: int) -> float:
    """The rule's bandwidth, for the residuals u and their sampling weights."""
    order = np.argsort(u)
    # Each sorted residual stands at the middle of its own share of the weight.
    probabilities = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    ends = _probability_range(tau, k, effective_rows=weight.sum() ** 2 / (weight @ weight))
    low, high = np.interp(ends, probabilities, u[order])
    scale = (high - low) / np.diff(scipy.special.ndtri(ends))[0]

    least_scale = _ROUNDING * np.abs(u).mean()
    if not scale > least_scale:
        n_tied = np.count_nonzero(np.abs(u - low) <= 10 * least_scale)
        raise DataError(
            f"At the quantile {tau:g}, {n_tied:,} of the {len(u):,} residuals share one value, so "
            "they give no scale for the bandwidth. Give bandwidth=, in the units of the response."
        )
    return float(scale * (k / len(u)) ** (1 / 3))


def _probability_range(tau: float, k: int, effective_rows: float) -> Array:
    """The probabilities a and b between which the residuals' scale is measured.

    They lie half of the nearer tail's probability to each side of tau. But a quantile fit passes
    through k rows, whose residuals shrink with the bandwidth and say nothing of the scale. So the
    range reaches further towards the other tail until it holds 2k + 6 rows.
    """
    tail = min(tau, 1 - tau)
    # Both ends are measured from the nearer tail.
    outer = tail / 2
    width = max(tail, (2 * k + 6) / effective_rows)
    inner = min(outer + width, 1 - outer)
    if tau <= 0.5:
        return np.array([outer, inner])
    return np.array([1 - inner, 1 - outer])
