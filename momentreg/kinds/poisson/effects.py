"""Solve for the absorbed effects of an exponential mean, given the rest of its logarithm.

The mean is ``mu = exp(eta + effects)``, where eta is known. For the outcome y and row weights w,
the effects are those that make ``sum w (y - mu)`` zero in each level of each factor. These are the
first-order conditions of the Poisson likelihood. The effects themselves are never stored, only mu.

``factors`` has an array for each factor, with the integer code of each row's level. An ``Absorber``
regresses columns on the dummies of those factors, by weighted least squares.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.runtime.progress import tick

_MOST_NEWTON_STEPS = 100
# Changes in log(mu). A Newton step below the first leaves an error of about its square, and ends
# the search. No step may exceed the second.
_SETTLED = 1e-8
_LONGEST_STEP = 2.0
# eta is lowered until none of it exceeds this, so that exp() is finite. The effects undo the shift.
_LARGEST_EXPONENT = 300
# Where the outcome is zero, a mean below this counts as zero too.
_VANISHED = 1e-14


class SolvedMeans(NamedTuple):
    """The means ``mu`` with their effects, and the regression on the factors with weights w mu.

    With several factors, those weights are from before the last, negligible step.
    """

    mu: Array
    absorber: Absorber


def match_level_totals(mu: Array, y: Array, weight: Array, factors: tuple[Array, ...]) -> None:
    """For each factor in turn, scale mu in place so that ``sum w mu = sum w y`` in every level.

    This solves one factor exactly. With several, each disturbs the totals of those before it.
    """
    weighted_y = weight * y
    for codes in factors:
        ratios = np.bincount(codes, weighted_y) * reciprocal(np.bincount(codes, weight * mu))
        mu *= ratios[codes]


def solve_effects(
    y: Array, eta: Array, weight: Array, factors: tuple[Array, ...]
) -> SolvedMeans | None:
    """Find the means by Newton's method; None if they overflow, underflow or do not settle.

    A step adds to log(mu) the fit of ``(y - mu) / mu`` on the factors, with weights w mu. A row
    without weight, and a level without a positive outcome, get a mean of zero.
    """
    shift = max(eta.max() - _LARGEST_EXPONENT, 0)
    mu = np.where(weight > 0, np.exp(eta - shift), 0.0)
    match_level_totals(mu, y, weight, factors)
    for _ in range(_MOST_NEWTON_STEPS):
        tick("absorbed effects")
        has_underflowed = ((mu == 0) & (weight * y > 0)).any()
        if has_underflowed or not np.isfinite(mu).all():
            return None
        absorber = Absorber(factors, weight * mu)
        if len(factors) == 1:
            return SolvedMeans(mu, absorber)

        relative_residual = (y - mu) * reciprocal(mu)
        step = absorber.fitted(relative_residual[:, None])[:, 0]
        # Under the weights of a bootstrap draw, the effects may fit some zeros perfectly. Their
        # means then fall for ever, so they must not keep the search from ending.
        matters = ((y > 0) & (mu > 0)) | (mu > _VANISHED)
        longest = np.abs(step[matters]).max()
        step = step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        mu = mu * np.exp(np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
        if longest < _SETTLED:
            return SolvedMeans(mu, absorber)
    return None
