"""Warn of a moment function that takes lags of data whose rows are out of order."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from momentreg.data.frames import Frame
from momentreg.data.time.order import RowOrder
from momentreg.errors import MomentRegError
from momentreg.models.functions.callbacks import UserFunction, rows_of
from momentreg.numerics.arrays import Array


def warn_if_order_misleads(function: UserFunction, points: Iterable[Array]) -> None:
    """Warn if the data are not oldest first, and that changes the moments at one of the points."""
    data = function.data
    try:
        frame = Frame(data.to_frame() if isinstance(data, pd.Series) else data)
        order = RowOrder(frame, None, np.zeros(len(frame), dtype=int), None)
    except (MomentRegError, ValueError):
        return  # Data that are no table have no dates.
    by_date = order.sorting()
    if by_date is None:
        return
    for theta in points:
        # The user's function can raise anything on rows or values that it was not written for.
        is_misled = False
        with contextlib.suppress(Exception):
            is_misled = _depends_on_order(function, theta, by_date)
        if is_misled:
            order.warn_of_function()
            return


def _depends_on_order(function: UserFunction, theta: Array, by_date: Array) -> bool:
    """Whether sorting the data changes the moments, because their rows read other rows."""

    def moments(rows: Array) -> Array:
        fitted = None if function.fitted is None else function.fitted[rows]
        moved = replace(function, data=rows_of(function.data, rows), fitted=fitted)
        values = np.array(moved.raw(function.moments, theta), dtype=float)
        return values.reshape(len(values), -1)

    rows = np.arange(len(by_date))
    given = moments(rows)
    if _agree(np.sort(given, axis=0), np.sort(moments(by_date), axis=0)):
        return False
    if len(given) != len(rows):
        return True
    # Sorting also upsets a function that pairs the data with arrays of its own. If a few rows
    # change places, only those rows of such a function change.
    is_moved = rows % 7 == 1
    rows[is_moved] = np.roll(rows[is_moved], 1)
    return not _agree(given[~is_moved], moments(rows)[~is_moved])


def _agree(first: Array, second: Array) -> bool:
    """Whether two matrices are equal, apart from rounding on the scale of each column."""
    if first.shape != second.shape:
        return False
    sizes = np.abs(np.where(np.isfinite(first), first, 0.0)).max(axis=0)
    units = np.where(sizes > 0, sizes, 1.0)
    return np.allclose(first / units, second / units, rtol=0, atol=1e-8, equal_nan=True)
