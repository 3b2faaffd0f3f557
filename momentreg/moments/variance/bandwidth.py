"""Automatic HAC bandwidths. Each column is standardised alone, so no unit or sign matters."""

from __future__ import annotations

import numpy as np

from momentreg.moments.variance.serial import Timeline
from momentreg.numerics.arrays import Array, group_sums, reciprocal

# By kernel: its order at zero, the optimal constant, and Newey and West's pilot rate.
_CONSTANTS = {
    "bartlett": (1, 1.1447, 2 / 9),
    "parzen": (2, 2.6614, 4 / 25),
    "quadratic-spectral": (2, 1.3221, 2 / 25),
}


def automatic_bandwidth(rows: Array, timeline: Timeline, kernel: str, rule: str) -> float:
    """The b in ``kernel(lag / b)``, by Andrews (1991) or Newey and West (1994)."""
    order, constant, rate = _CONSTANTS[kernel]
    periods = len(np.unique(timeline.period))
    pilot = max(1, int(4 * (periods / 100) ** rate))
    cells = timeline.positions(pilot)
    rows = (rows - rows.mean(axis=0)) * reciprocal(rows.std(axis=0))
    line = group_sums(rows, cells, int(cells.max()) + 1)
    if rule == "andrews":
        filled = np.bincount(cells) > 0
        pairs = filled[1:] & filled[:-1]
        now, before = line[1:][pairs], line[:-1][pairs]
        rho = (now * before).sum(axis=0) * reciprocal((before**2).sum(axis=0))
        rho = np.clip(rho, -0.97, 0.97)
        level = ((now - rho * before) ** 2).sum(axis=0) ** 2 / (1 - rho) ** 4
        slope = 2 * rho / (1 - rho**2) if order == 1 else 2 * rho / (1 - rho) ** 2
        ratio = level @ slope**2 / level.sum() if level.any() else 0.0
    else:
        # Newey and West add the columns first, so that a sign could cancel their persistence.
        lags = np.arange(1, pilot + 1)
        covariances = np.array([(line[lag:] * line[:-lag]).sum(axis=0) for lag in lags])
        level = (line**2).sum(axis=0) + 2 * covariances.sum(axis=0)
        slope = 2 * lags**order @ covariances
        ratio = slope @ slope / (level @ level) if level.any() else 0.0
    width = min(float(constant * (ratio * periods) ** (1 / (2 * order + 1))), periods - 1.0)
    if rule == "newey-west" and kernel != "quadratic-spectral":
        return np.floor(width) + 1.0  # Their rule gives the last lag used.
    return max(width, 1e-3)
