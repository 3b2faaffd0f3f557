"""The check that an offset is a logarithm, and not the exposure itself."""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array

# Spans of the offset beyond that of the log outcome. exp(20) is 5e8, and exp(700) nearly overflows.
_IMPLAUSIBLE = 20.0
_OVERFLOWS = 700.0


def offset_doubt(view: LinearView, x: Array) -> str:
    """A warning if the offset spreads the means far more widely than the outcomes; else nothing.

    Only the part of the offset that the regressors ``x`` and the absorbed effects cannot undo
    counts. An offset so wide that the means overflow is refused.
    """
    if not view.spec.offsets:
        return ""
    offset, y = view.offset(view.table), view.response()
    positive = y > 0
    outcome_span = np.ptp(np.log(y[positive]))
    if np.ptp(offset) < outcome_span + _IMPLAUSIBLE:
        return ""
    columns = np.asfortranarray(np.column_stack([x, offset])[positive])
    if view.partialling is not None:
        factors = tuple(codes[positive] for codes in view.partialling.factors)
        Absorber(factors, np.ones(len(columns))).remove(columns)
    slopes = np.linalg.lstsq(columns[:, :-1], columns[:, -1], rcond=None)[0]
    span = np.ptp(columns[:, -1] - columns[:, :-1] @ slopes)
    if span < outcome_span + _IMPLAUSIBLE:
        return ""
    widest = max(view.spec.offsets, key=lambda item: np.ptp(view.numbers(item, view.table)))
    message = (
        f"The offset {listing(item.label for item in view.spec.offsets)} runs from "
        f"{offset.min():g} to {offset.max():g}. It is added to the logarithm of the mean, so it "
        f"makes the means differ far more than {view.label} does. If it is an exposure, write "
        f"offset(log({widest.label}))."
    )
    if span > _OVERFLOWS:
        raise DataError(message)
    return message
