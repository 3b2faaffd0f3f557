"""Check that the offset of an exponential mean is a logarithm, and not the exposure itself.

An offset is added to the logarithm of the mean. A common slip is to write ``offset(t)`` for
``offset(log(t))``. The means then differ by far larger ratios than the outcomes do, which is what
this check looks for. The *range* of a column is its largest value less its smallest.

A ``LinearView`` is the formula as a linear equation on its sample. Its ``partialling`` holds the
codes of any absorbed factors.
"""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array

# The offset's range is implausible if it exceeds that of the log outcome by this. exp(20) is 5e8.
_IMPLAUSIBLE_EXCESS = 20.0
# A range above this is refused, since exp(700) nearly overflows.
_OVERFLOWING_RANGE = 700.0


def check_offset(view: LinearView, x: Array) -> str:
    """Raise an error if the offset makes the means overflow. Otherwise return a warning, or "".

    The warning is for an offset that spreads the means far more widely than the outcomes. Only the
    part of the offset that the n x k regressors ``x`` and the absorbed effects cannot undo counts.
    """
    offset_terms = view.spec.offsets
    if not offset_terms:
        return ""
    offset = view.offset(view.table)
    y = view.response()
    positive = y > 0
    plausible_range = np.ptp(np.log(y[positive])) + _IMPLAUSIBLE_EXCESS
    # Most offsets pass as they stand, which saves the regression.
    if np.ptp(offset) < plausible_range:
        return ""
    unexplained_range = np.ptp(_unexplained(offset, x, view, positive))
    if unexplained_range < plausible_range:
        return ""

    widest = max(offset_terms, key=lambda term: np.ptp(view.numbers(term, view.table)))
    message = (
        f"The offset {listing(term.label for term in offset_terms)} runs from "
        f"{offset.min():g} to {offset.max():g}. It is added to the logarithm of the mean, so it "
        f"makes the means differ far more than {view.label} does. If it is an exposure, write "
        f"offset(log({widest.label}))."
    )
    if unexplained_range > _OVERFLOWING_RANGE:
        raise DataError(message)
    return message


def _unexplained(offset: Array, x: Array, view: LinearView, chosen: Array) -> Array:
    """The residuals of the offset on x and the absorbed effects, on the rows that a mask chose."""
    columns = np.asfortranarray(np.column_stack([x, offset])[chosen])
    if view.partialling is not None:
        factors = tuple(codes[chosen] for codes in view.partialling.factors)
        # This subtracts the effects from every column, in place and without weights.
        Absorber(factors, np.ones(len(columns))).remove(columns)
    x_within = columns[:, :-1]
    offset_within = columns[:, -1]
    slopes = np.linalg.lstsq(x_within, offset_within, rcond=None)[0]
    return offset_within - x_within @ slopes
