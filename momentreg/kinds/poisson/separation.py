"""Find the zero outcomes that an exponential mean can fit perfectly, with no finite estimate.

A *certificate* is a combination of the regressors and fixed effects that is zero wherever the
outcome is positive, and nowhere negative. The rows on which it is positive are *separated*.
Subtracting ever more of it from the log of the mean takes their means to zero, and changes no
other. So the Poisson likelihood has no maximum until they are dropped.

The search is the rectifier of Correia, Guimarães and Zylkin. It starts from a target that is one on
the zero outcomes and zero elsewhere, and repeats two steps:

1. Regress the target on the regressors and effects. A heavy weight on the positive outcomes forces
   the fit to be nearly zero there.
2. Take as the new target the fit's positive part on the zero outcomes, and zero elsewhere.

A target that is fitted exactly is a certificate. If there is none, the fit shrinks towards zero.
"""

from __future__ import annotations

import numpy as np

from momentreg.data.groups import compact
from momentreg.errors import warn
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, scale_rows, times
from momentreg.numerics.linalg import gram_root, independent_columns, triangular_inverse
from momentreg.numerics.runtime.progress import tick

# The weight of a positive outcome, where a zero has a weight of one.
_HEAVY_WEIGHT = 1e6
_MOST_ROUNDS = 1000
# With separation, the largest fitted value cannot fall below one. Below this there is none.
_NO_SEPARATION = 0.5
# A fit that is this close to its target in every row is a certificate.
_EXACT_FIT = 1e-7
# A certificate separates the rows on which it exceeds this.
_CLEARLY_POSITIVE = 1e-3
# A column is redundant if the effects and earlier columns leave less than this share of its
# weighted length. The heavy rows may leave only a thousandth of a column that is not.
_REDUNDANT = 1e-10


def separated_rows(positive: Array, columns: Array, factors: tuple[Array, ...]) -> Array:
    """A mask of all separated rows.

    ``positive`` marks the n rows whose outcome is positive. ``columns`` has the n x k regressors,
    and ``factors`` the integer codes of each absorbed factor.
    """
    separated = np.zeros(len(positive), dtype=bool)
    # One certificate may not show them all, so search again among the rows that remain.
    while not positive[~separated].all():
        remaining = ~separated
        remaining_factors = tuple(compact(codes[remaining]) for codes in factors)
        newly_separated = _rectify(positive[remaining], columns[remaining], remaining_factors)
        if not newly_separated.any():
            break
        separated[remaining] = newly_separated
    return separated


def _rectify(positive: Array, columns: Array, factors: tuple[Array, ...]) -> Array:
    """Search for one certificate, and return a mask of the rows that it separates, if any."""
    is_zero = ~positive
    no_rows = np.zeros(len(positive), dtype=bool)
    weight = np.where(positive, _HEAVY_WEIGHT, 1.0)
    root_weight = np.sqrt(weight)
    # The absorber does the regression on the effects, and the basis that on what they leave of
    # the columns. The two fits add up.
    absorber = Absorber(factors, weight) if factors else None
    basis = _orthonormal_basis(columns, root_weight, absorber)

    target = is_zero.astype(float)
    for _ in range(_MOST_ROUNDS):
        tick("separation")
        fitted = basis @ ((root_weight * target) @ basis) / root_weight
        if absorber is not None:
            fitted += absorber.fitted(target[:, None])[:, 0]
        if fitted[is_zero].max() < _NO_SEPARATION:
            return no_rows
        if np.abs(fitted - target).max() < _EXACT_FIT:
            return is_zero & (fitted > _CLEARLY_POSITIVE)
        target = np.maximum(fitted, 0.0) * is_zero
    warn(
        "The search for separated zeros, which the regressors predict perfectly, did not settle in "
        f"{_MOST_ROUNDS:,} rounds, so none is dropped. If some coefficient is huge, drop that "
        "regressor and the zeros that it predicts."
    )
    return no_rows


def _orthonormal_basis(columns: Array, root_weight: Array, absorber: Absorber | None) -> Array:
    """An orthonormal basis of the columns, less any effects and times the root of the weights."""
    within = np.array(columns, order="F")
    if absorber is not None:
        absorber.remove(within)
    least_lengths = _REDUNDANT * np.linalg.norm(scale_rows(columns, root_weight), axis=0)
    weighted = scale_rows(within, root_weight)
    if not columns.shape[1]:
        return weighted
    # This is Q of the factorisation QR, for the columns that are kept.
    kept, _, upper = independent_columns(gram_root(weighted), least_lengths)
    return times(weighted[:, kept], triangular_inverse(upper))
