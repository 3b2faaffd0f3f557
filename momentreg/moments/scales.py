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


def natural_units(moments: Moments, theta: Array) -> Array:
    """For each coordinate, a change that moves the moments by about their own size."""
    units = reciprocal(np.abs(effects(moments, theta)).mean(axis=0))
    return np.where(np.isfinite(units) & (units > 0), units, np.maximum(np.abs(theta), 1.0))
