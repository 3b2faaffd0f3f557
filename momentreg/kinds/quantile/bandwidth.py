"""The default bandwidth of a smoothed quantile."""

from __future__ import annotations

import numpy as np
import scipy

from momentreg.errors import DataError
from momentreg.numerics.arrays import Array


def window(level: float, k: int, rows: float) -> Array:
    """The two probabilities between which the residuals' scale is measured.

    They lie half of the nearer tail's probability to each side of the level. But a quantile fit
    passes through k rows, whose residuals shrink with the bandwidth and say nothing of the scale.
    So the window reaches further towards the other tail until it holds 2k + 6 rows.
    """
    tail = min(level, 1 - level)
    outer = tail / 2
    inner = min(outer + max(tail, (2 * k + 6) / rows), 1 - outer)
    return np.array([outer, inner] if level <= 0.5 else [1 - inner, 1 - outer])


def rule(u: Array, weight: Array, level: float, k: int) -> float:
    """``s (k / n)^(1/3)``, for the scale s of the residuals u about this quantile.

    That scale is their weighted range over the ``window``, divided by a standard normal's.
    """
    order = np.argsort(u)
    places = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    ends = window(level, k, weight.sum() ** 2 / (weight @ weight))
    low, high = np.interp(ends, places, u[order])
    scale = (high - low) / np.diff(scipy.special.ndtri(ends))[0]
    least = 1e-11 * np.abs(u).mean()
    if not scale > least:
        tied = np.count_nonzero(np.abs(u - low) <= 10 * least)
        raise DataError(
            f"At the quantile {level:g}, {tied:,} of the {len(u):,} residuals share one value, so "
            "they give no scale for the bandwidth. Give bandwidth=, in the units of the response."
        )
    return float(scale * (k / len(u)) ** (1 / 3))
