"""The zeros that a model can fit perfectly, for which no finite estimate exists."""

from __future__ import annotations

import numpy as np

from momentreg.data.groups import compact
from momentreg.errors import warn
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, scaled, times
from momentreg.numerics.linalg import independent_columns, triangle, triangular_inverse
from momentreg.numerics.runtime.progress import tick

_HEAVY, _ROUNDS = 1e6, 1000


def separated(positive: Array, columns: Array, factors: tuple[Array, ...]) -> Array:
    """The rows where some combination of the columns and effects is positive, if it is zero on the
    ``positive`` outcomes and nowhere negative (Correia, Guimaraes and Zylkin's rectifier)."""
    out = np.zeros(len(positive), dtype=bool)
    while not positive[~out].all():
        own = tuple(compact(codes[~out]) for codes in factors)
        found = _rectified(positive[~out], columns[~out], own)
        if not found.any():
            break
        out[~out] = found
    return out


def _rectified(positive: Array, columns: Array, factors: tuple[Array, ...]) -> Array:
    weight, zero = np.where(positive, _HEAVY, 1.0), ~positive
    absorber = Absorber(factors, weight) if factors else None
    root, within = np.sqrt(weight), np.array(columns, order="F")
    if absorber is not None:
        absorber.remove(within)
    # The heavy rows may leave a thousandth of a column; less is rounding.
    floor = 1e-10 * np.linalg.norm(scaled(columns, root), axis=0)
    basis = scaled(within, root)
    if columns.shape[1]:
        kept, _, upper = independent_columns(triangle(basis), floor)
        basis = times(basis[:, kept], triangular_inverse(upper))
    target = 1.0 * zero
    for _ in range(_ROUNDS):
        tick("separation")
        fitted = basis @ ((root * target) @ basis) / root
        if absorber is not None:
            fitted += absorber.fitted(target[:, None])[:, 0]
        # With separation the largest cannot fall below one.
        if fitted[zero].max() < 0.5:
            return np.zeros(len(zero), dtype=bool)
        if np.abs(fitted - target).max() < 1e-7:
            return zero & (fitted > 1e-3)
        target = np.maximum(fitted, 0.0) * zero
    warn(
        f"The search for separated zeros did not settle in {_ROUNDS:,} rounds, so none is dropped. "
        "If some coefficient is huge, drop that regressor and the zeros that it predicts."
    )
    return np.zeros(len(zero), dtype=bool)
