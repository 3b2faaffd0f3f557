"""The form in which a column is handed to the code of an expression.

A clean column is floats or a factor, and that can lose what the code needs: ``day > '2001-03-01'``
needs dates, and ``id == 9007199254740993`` needs more digits than a float has. Reading the column
as a factor keeps both in its levels, and this module recovers them from there.

An expression's code names each of its *references* by an *alias*. A reference is a column
(``Variable``), a lag, lead or difference (``Shift``), a first step or a constant. An expression's
``bare`` is its reference if it is nothing more than that, and otherwise None. The ``Frame`` has the
user's columns as they came.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.evaluation.factor_values import has_long_integers, holds_numbers
from momentreg.data.evaluation.running import needs_exact
from momentreg.data.reading.dtypes import Values
from momentreg.data.reading.frames import Frame
from momentreg.data.reading.levels import LONG_INTEGER
from momentreg.data.time.coarsening import holds_times
from momentreg.formula.expressions import Expression, Reference, Shift, Variable


def references_to_read(expression: Expression, frame: Frame) -> Iterator[tuple[str, Reference]]:
    """Each alias of an expression, with the reference to read for it.

    That is the expression's own reference, except that dates which it compares are read as a
    factor. They would otherwise be refused, for not being numbers.
    """
    for alias, reference in expression.references:
        if expression.bare is None and needs_exact(expression, alias):
            as_factor = _read_as_factor(reference)
            if as_factor is not None and _is_dated(_user_column(as_factor, frame)):
                reference = as_factor
        yield alias, reference


def as_times(values: Values) -> pd.Series | None:
    """A factor of dates, periods or durations as a Series of those; None for any other column."""
    if not isinstance(values, pd.Categorical):
        return None
    levels = values.categories
    if levels.inferred_type in ("datetime64", "datetime", "date"):
        return pd.Series(pd.to_datetime(np.asarray(values)))
    # Periods that the user put in another order stay a factor, which keeps that order.
    if isinstance(levels, pd.PeriodIndex | pd.TimedeltaIndex) and levels.is_monotonic_increasing:
        return pd.Series(levels.array.take(values.codes, allow_fill=True))
    return None


def as_series(values: Values, *, is_filled: bool) -> pd.Series:
    """A copy of a clean column for code to work on. ``is_filled`` says that it replaces NaNs."""
    # A categorical would refuse the new label that fills it.
    needs_objects = is_filled and isinstance(values, pd.Categorical)
    return pd.Series(values, dtype=object if needs_objects else None, copy=True)


def has_order_or_numbers(values: Values) -> bool:
    """Whether a column is a factor whose levels matter to a comparison, unlike plain text."""
    if not isinstance(values, pd.Categorical):
        return False
    return bool(values.ordered) or holds_numbers(values.categories)


def long_integers(
    reference: Variable | Shift, frame: Frame, read: Callable[[Variable | Shift], Any]
) -> pd.Categorical | None:
    """A column, lag or lead as a factor, if floats would round its integers; otherwise None.

    ``read`` gives a reference's clean values on all rows of the frame.
    """
    values = read(reference)
    if not isinstance(values, pd.Categorical):
        as_factor = _read_as_factor(reference)
        if as_factor is None:
            return None
        column = _user_column(as_factor, frame)
        # A column that came as floats has no more digits to give.
        if column is None or column.dtype.kind == "f":
            return None
        if not (np.abs(values) >= LONG_INTEGER).any():
            return None
        values = read(as_factor)
    return values if has_long_integers(values.categories) else None


def _read_as_factor(reference: Reference) -> Variable | Shift | None:
    """The reference that reads the same column, lag or lead as a factor; None for any other."""
    if isinstance(reference, Variable):
        return Variable(reference.name, as_factor=True)
    if not isinstance(reference, Shift):
        return None
    column = reference.inner.bare
    if reference.operation == "diff" or not isinstance(column, Variable):
        return None
    return replace(reference, inner=Expression.column(column.name, as_factor=True), as_factor=True)


def _user_column(reference: Variable | Shift, frame: Frame) -> pd.Series | None:
    """The user's column behind a variable or its lag; None for a constant such as ``pi``."""
    if isinstance(reference, Variable):
        name = reference.name
    else:
        (name,) = reference.inner.names()
    return frame.series(name) if frame.has(name) else None


def _is_dated(column: pd.Series | None) -> bool:
    """Whether a user's column holds dates, periods or durations, also as Python objects."""
    if column is not None and column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("datetime", "date", "period", "timedelta")
    return holds_times(column)
