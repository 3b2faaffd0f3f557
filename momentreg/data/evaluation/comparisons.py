"""Comparisons in a formula, such as ``year >= 1980``, with the meaning that the user intends.

pandas refuses some natural comparisons of factors and dates, and quietly answers others with false.
These functions take the place of its operators. Each side is a Series or a constant. A comparison
that makes no sense raises ``TypeError``, which the caller reports with the expression's label.

On quarterly data, text such as '1979' names a whole year. ``coarsened(column, text)`` finds such a
case. It returns the ``column`` with each quarter replaced by its year, and the text as that
``period``; in any other case it returns None.
"""

from __future__ import annotations

import numbers
import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.evaluation.factor_values import (
    as_numbers,
    exact_values,
    has_long_integers,
    holds_numbers,
    is_factor,
)
from momentreg.data.reading.levels import LONG_INTEGER, level_positions
from momentreg.data.time.coarsening import coarsened, holds_times
from momentreg.errors import warn


class UnorderedLabelsError(TypeError):
    """Labels that have no order were compared by size. The message says how to give them one."""


def compared(relation: str, left: Any, right: Any) -> Any:
    """``left`` compared with ``right``. The ``relation`` is "eq", "ne", "lt", "le", "gt" or "ge".

    A factor stands for its values, and text such as '1979' for all the periods in it.
    """
    is_ordering = relation not in ("eq", "ne")
    for side, other in ((left, right), (right, left)):
        _refuse_dates_with_numbers(side, other)
        _warn_if_rounded(side, other, is_ordering)
    if coarse := coarsened(left, right):
        left, right = coarse.column, coarse.period
    elif coarse := coarsened(right, left):
        left, right = coarse.period, coarse.column
    compare = getattr(operator, relation)
    return compare(_comparable(left, right, is_ordering), _comparable(right, left, is_ordering))


def between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    """pandas' ``x.between(left, right)``, made of the two comparisons that it stands for."""
    if inclusive not in ("both", "left", "right", "neither"):
        raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
    above = compared("ge" if inclusive in ("both", "left") else "gt", x, left)
    below = compared("le" if inclusive in ("both", "right") else "lt", x, right)
    return above & below


def among(values: Any, members: Any) -> Any:
    """Whether each value is one of the ``members``, as in ``x in [1, 2]`` or ``x.isin(...)``."""
    column = pd.Series(values)
    if not pd.api.types.is_list_like(members):
        members = [members]
    if holds_times(column) and not holds_times(members):
        return _among_times(column, members)
    if is_factor(column):
        members = [_as_level(member, column) for member in members]
    return column.isin(members)


def _among_times(column: pd.Series, members: Any) -> pd.Series:
    """Whether each date, period or duration is one of the members, which may be text.

    Unlike ``==``, pandas' ``isin`` does not read text as dates. Text that names a longer time than
    the column's periods, such as a year, matches every period in it.
    """
    single_times = []
    # The members that name a longer time, by its length, so the column is converted once for each.
    texts_by_frequency: dict[str, list[str]] = {}
    for member in members:
        if not pd.isna(member):
            _refuse_dates_with_numbers(column, member)
        # Only the column's type matters here, so none of its rows are converted.
        if coarse := coarsened(column.iloc[:0], member):
            texts_by_frequency.setdefault(coarse.period.freqstr, []).append(member)
        else:
            single_times.append(member)
    is_member = column.isin(pd.array(single_times, dtype=column.dtype))
    for frequency, texts in texts_by_frequency.items():
        if coarse := coarsened(column, texts[0]):
            is_member |= coarse.column.isin([pd.Period(text, frequency) for text in texts])
    return is_member


def _comparable(side: Any, other: Any, is_ordering: bool) -> Any:
    """One side of a comparison, in a type that pandas can compare with the ``other``.

    ``is_ordering`` is true of ``<``, ``<=``, ``>`` and ``>=``. A factor can be ordered by its
    numbers, by the order that the user declared, or as dates in text. Any other raises TypeError.
    """
    if not is_factor(side):
        return _as_level(side, other)
    if not is_ordering:
        # pandas compares two factors only if they have the same levels.
        return exact_values(side) if is_factor(other) else side
    levels = side.cat.categories
    has_unusual_order = side.cat.ordered and not levels.is_monotonic_increasing
    if holds_numbers(levels) and not has_unusual_order:
        # As numbers, they can also be compared with a value that is no level.
        return exact_values(side) if has_long_integers(levels) else as_numbers(side)
    if side.cat.ordered:
        return side
    other_labels = other.cat.categories if is_factor(other) else [other]
    if _are_sortable_dates([*levels, *other_labels]):
        return exact_values(side)
    raise UnorderedLabelsError(
        f"labels such as {levels[0]!r} have no order. Convert the column with pd.to_numeric or "
        "pd.to_datetime, or give it an order with pd.Categorical(column, levels, ordered=True)"
    )


def _as_level(constant: Any, column: Any) -> Any:
    """The level of a factor that a constant spells, as "7" spells 7; otherwise the constant."""
    if not is_factor(column) or not isinstance(constant, str | int | float):
        return constant
    levels = column.cat.categories
    if constant in levels:
        return constant
    (position,) = level_positions([constant], levels)
    return constant if position < 0 else levels[position]


def _are_sortable_dates(labels: list[Any]) -> bool:
    """Whether all labels are text of one form that starts with the year, as 1979Q3 does.

    Their alphabetical order is then their order in time.
    """
    if not all(isinstance(label, str) and re.match(r"\d{4}", label) for label in labels):
        return False
    forms = {re.sub(r"\d", "0", label) for label in labels}
    return len(forms) == 1


def _refuse_dates_with_numbers(column: Any, other: Any) -> None:
    """Raise TypeError if ``column`` holds times, and ``other`` is a number or a numeric column."""
    is_numeric_column = isinstance(other, pd.Series) and other.dtype.kind in "biuf"
    if (isinstance(other, numbers.Real) or is_numeric_column) and holds_times(column):
        holds_durations = column.dtype.kind == "m"
        example = "'10 days'" if holds_durations else "'1979' or '1979-07-01'"
        raise TypeError(
            "dates, periods and durations cannot be compared with numbers. Write the value in "
            f"quotes, as in {example}"
        )


def _warn_if_rounded(column: Any, constant: Any, is_ordering: bool) -> None:
    """Warn if a column of floats is compared with an integer that floats cannot hold exactly."""
    is_long = isinstance(constant, int | np.integer) and abs(int(constant)) > LONG_INTEGER
    if not (is_long and isinstance(column, pd.Series) and column.dtype.kind == "f"):
        return
    # Rounding can change an order only between numbers that it makes equal.
    if not is_ordering or (column == float(constant)).any():
        warn(
            f"{constant} is compared with floating-point numbers, which cannot tell such long "
            "identifiers apart. Read the column as Int64."
        )
