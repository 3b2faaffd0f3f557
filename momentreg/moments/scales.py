"""How strongly each parameter moves the moments, in the moments' own units."""

from __future__ import annotations

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, reciprocal


def effects(moments: Moments, theta: Array) -> Array:
    """Each row's derivative of an arbitrary blend of the standardised moments."""
    local = moments.at(theta)
    blend = np.cos(1.0 + np.arange(moments.q))
    return local.pull(blend * reciprocal(np.abs(local.rows()).mean(axis=0)))


def step_variances(total: Array, squares: Array, terms: Array, size: float) -> Array:
    """The variance of each moment's total, as a yardstick for the steps of a search.

    That is the moment's sum of ``squares``, unless it has no data. Such a moment is the same in
    all ``size`` rows and vanishes once it holds, so that every step would look infinitely long.
    It is given the variance of a moment whose rows are as noisy as its ``terms`` are large. One
    without any terms sets no limit.
    """
    constant = squares - total**2 / size <= 1e-12 * squares
    without_data = constant | (squares <= (1e-12 * terms) ** 2 / size)
    variances = np.where(without_data, np.maximum(squares, terms**2 / size), squares)
    return np.where(variances > 0, variances, np.inf)


def natural_units(moments: Moments, theta: Array) -> Array:
    """For each coordinate, a change that moves the moments by about their own size."""
    units = reciprocal(np.abs(effects(moments, theta)).mean(axis=0))
    return np.where(np.isfinite(units) & (units > 0), units, np.maximum(np.abs(theta), 1.0))
