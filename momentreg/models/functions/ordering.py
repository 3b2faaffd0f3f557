"""Warn of a moment function that takes lags of data whose rows are out of order.

A user's function takes a lag by position, as ``shift()`` does. If the data have dates and are not
sorted by them, that silently gives wrong moments. The function's code cannot be read, so the check
calls it on rearranged rows, in two experiments:

1. Sort the rows by date. If the same moments come back, in any order, the order does no harm.
2. Let a few rows change places. If the moments of the *other* rows change, the function takes lags.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from momentreg.data.reading.frames import Frame
from momentreg.data.time.order import RowOrder
from momentreg.errors import MomentRegError
from momentreg.models.functions.callbacks import UserFunction
from momentreg.numerics.arrays import Array

# The second experiment moves one row in this many.
_SPACING = 7
# Moments agree if they differ by no more than this share of their column's largest value.
_TOLERANCE = 1e-8


def warn_if_order_misleads(function: UserFunction, points: Iterable[Array]) -> None:
    """Warn if the data are not oldest first, and that changes the moments at one of ``points``.

    Each point is a vector of parameters.
    """
    data = function.data
    try:
        frame = Frame(data.to_frame() if isinstance(data, pd.Series) else data)
        # ``RowOrder`` finds the frame's dates. All rows are taken as one series.
        order = RowOrder(frame, rows=None, entity=np.zeros(len(frame), dtype=int), entity_name=None)
    except (MomentRegError, ValueError):
        return  # Data that are no table have no dates.
    by_date = order.sorting()
    if by_date is None:
        return  # Nothing shows the rows to be out of order.
    for theta in points:
        try:
            is_misled = _depends_on_order(function, theta, by_date)
        except Exception:
            # The user's function can raise anything on rows or values that it was not written for.
            continue
        if is_misled:
            order.warn_of_moment_function()
            return


def _depends_on_order(function: UserFunction, theta: Array, by_date: Array) -> bool:
    """Whether sorting the data changes the moments, because their rows read other rows.

    ``by_date`` has the positions of the rows, oldest first.
    """

    def moments_of(positions: Array) -> Array:
        values = function.moments_of_rows(positions, theta)
        return values.reshape(len(values), -1)

    positions = np.arange(len(by_date))
    as_given = moments_of(positions)
    # If each row reads only itself, sorting the data gives the same values in another order.
    if _agree(np.sort(as_given, axis=0), np.sort(moments_of(by_date), axis=0)):
        return False
    if len(as_given) != len(positions):
        return True  # Its rows are not the data's, so the second experiment cannot be run.
    # A lag is not the only possible cause. The function may use an array from outside the data,
    # which was not sorted with them. So move a few rows: with such an array only the moments of
    # those rows change, whereas with a lag those of their neighbours change too.
    is_moved = positions % _SPACING == 1
    positions[is_moved] = np.roll(positions[is_moved], 1)
    return not _agree(as_given[~is_moved], moments_of(positions)[~is_moved])


def _agree(first: Array, second: Array) -> bool:
    """Whether two matrices are equal, apart from rounding on the scale of each column."""
    if first.shape != second.shape:
        return False
    largest = np.abs(np.where(np.isfinite(first), first, 0.0)).max(axis=0)
    scale = np.where(largest > 0, largest, 1.0)
    return np.allclose(first / scale, second / scale, rtol=0, atol=_TOLERANCE, equal_nan=True)
