"""Comparisons and logic on columns, with R's rules for missing values."""

from __future__ import annotations

import numbers
import operator
import re
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.levels import positions
from momentreg.data.time.spans import coarsened, holds_times
from momentreg.errors import warn

# From here on, floating point cannot tell all whole numbers apart.
LONG_INTEGER = 2**53
_EQUALITIES = ("eq", "ne")


def compared(relation: str, left: Any, right: Any) -> Any:
    """A comparison in which labels stand for their values. ``relation`` is "eq", "lt" and so on."""
    is_ordering = relation not in _EQUALITIES
    for side, other in ((left, right), (right, left)):
        _refuse_dates_with_numbers(side, other)
        _warn_if_rounded(side, other, is_ordering)
    if spans := coarsened(left, right):
        left, right = spans
    elif spans := coarsened(right, left):
        right, left = spans
    sides = _comparable(left, right, is_ordering), _comparable(right, left, is_ordering)
    return getattr(operator, relation)(*sides)


def between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    """pandas' ``between``, from the two comparisons that it stands for."""
    if inclusive not in ("both", "left", "right", "neither"):
        raise ValueError("inclusive must be 'both', 'left', 'right' or 'neither'")
    above = compared("ge" if inclusive in ("both", "left") else "gt", x, left)
    below = compared("le" if inclusive in ("both", "right") else "lt", x, right)
    return above & below


class Summarised:
    """A column whose mean, median and quantiles keep the last digits of long integers."""

    def __init__(self, column: Any) -> None:
        self.column = column

    def __getattr__(self, method: str) -> Any:
        column = self.column
        is_exact = isinstance(column, pd.Series) and column.dtype == object
        if not is_exact or pd.api.types.infer_dtype(column) not in ("integer", "integer-na"):
            return getattr(column, method)

        def summary(*args: Any, **options: Any) -> Any:
            least = column.min()
            excess = getattr((column - least).astype(float), method)(*args, **options)
            return least + (excess if np.ndim(excess) else Fraction(excess))

        return summary


def _refuse_dates_with_numbers(column: Any, other: Any) -> None:
    is_number = isinstance(other, numbers.Real) or (
        isinstance(other, pd.Series) and other.dtype.kind in "biuf"
    )
    if is_number and holds_times(column):
        example = "'10 days'" if column.dtype.kind == "m" else "'1979' or '1979-07-01'"
        raise TypeError(
            "dates, periods and durations cannot be compared with numbers. Write the value in "
            f"quotes, as in {example}"
        )


def _comparable(side: Any, other: Any, is_ordering: bool) -> Any:
    """One side of a comparison, in a type that pandas can compare with the other."""
    if not _is_factor(side):
        return _as_level(side, other)
    levels = side.cat.categories
    if not is_ordering:
        # pandas compares two factors only if they have the same levels.
        return exact_values(side) if _is_factor(other) else side
    has_own_order = side.cat.ordered and not levels.is_monotonic_increasing
    if holds_numbers(levels) and not has_own_order:
        return exact_values(side) if has_long_integers(levels) else as_numbers(side)
    if side.cat.ordered:
        return side
    if _sort_as_dates([*levels, *(other.cat.categories if _is_factor(other) else [other])]):
        return exact_values(side)
    raise TypeError(
        f"labels such as {levels[0]!r} have no order. Convert the column with pd.to_numeric or "
        "pd.to_datetime, or give it an order with pd.Categorical(column, levels, ordered=True)"
    )


def _as_level(constant: Any, column: Any) -> Any:
    """The level of a factor that a constant spells, as "7" spells 7; otherwise the constant."""
    if not _is_factor(column) or not isinstance(constant, str | int | float):
        return constant
    levels = column.cat.categories
    if constant in levels:
        return constant
    (place,) = positions([constant], levels)
    return constant if place < 0 else levels[place]


def _sort_as_dates(labels: list[Any]) -> bool:
    """Whether all are text of one form that starts with the year, as 1979Q3 and 2001-03 do."""
    if not all(isinstance(label, str) and re.match(r"\d{4}", label) for label in labels):
        return False
    return len({re.sub(r"\d", "0", label) for label in labels}) == 1


def _warn_if_rounded(column: Any, constant: Any, is_ordering: bool) -> None:
    is_long = isinstance(constant, int | np.integer) and abs(int(constant)) > LONG_INTEGER
    if not (is_long and isinstance(column, pd.Series) and column.dtype.kind == "f"):
        return
    # Rounding can change an order only between numbers that it makes equal.
    if not is_ordering or (column == float(constant)).any():
        warn(
            f"{constant} is compared with floating-point numbers, which cannot tell such long "
            "identifiers apart. Read the column as Int64."
        )


def _is_factor(x: Any) -> bool:
    return isinstance(x, pd.Series) and isinstance(x.dtype, pd.CategoricalDtype)


def holds_numbers(levels: pd.Index) -> bool:
    return levels.inferred_type in ("integer", "floating", "mixed-integer-float", "boolean")


def has_long_integers(levels: pd.Index) -> bool:
    if levels.inferred_type != "integer" or not len(levels):
        return False
    return max(int(levels.max()), -int(levels.min())) >= LONG_INTEGER


def exact_values(factor: pd.Series) -> pd.Series:
    """A factor's values as Python objects, with NaN where one is missing. No digit is lost."""
    levels = np.append(factor.cat.categories.astype(object).to_numpy(), np.nan)
    return pd.Series(levels[factor.cat.codes], factor.index, dtype=object)


def as_numbers(x: Any) -> Any:
    """A factor whose levels are numbers, as those numbers; anything else as it is."""
    if not (_is_factor(x) and holds_numbers(x.cat.categories)):
        return x
    levels = np.append(x.cat.categories.to_numpy(dtype=float), np.nan)
    return pd.Series(levels[x.cat.codes], x.index)


def narrowed(x: Any) -> Any:
    """The result of exact arithmetic on Python's integers, in one of NumPy's types again."""
    return x.infer_objects() if isinstance(x, pd.Series) and x.dtype == object else x


def known(answer: Any, *operands: Any) -> Any:
    """A comparison's answer, which is NaN where an operand is missing."""
    absent = np.zeros(np.shape(answer), dtype=bool)
    for operand in operands:
        absent = absent | np.asarray(pd.isna(operand))
    return _blanked(answer, absent)


def both(a: Any, b: Any) -> Any:
    """False and missing is false."""
    answer = _not_false(a) & _not_false(b)
    return _blanked(answer, answer & (pd.isna(a) | pd.isna(b)))


def either(a: Any, b: Any) -> Any:
    """True or missing is true."""
    return negation(both(negation(a), negation(b)))


def negation(a: Any) -> Any:
    return known(np.logical_not(_not_false(a)), a)


def among(x: Any, members: Any) -> Any:
    x, members = pd.Series(x), members if pd.api.types.is_list_like(members) else [members]
    if holds_times(x) and not holds_times(members):
        return _among_times(x, members)
    if _is_factor(x):
        members = [_as_level(member, x) for member in members]
    return x.isin(members)


def _among_times(column: pd.Series, members: Any) -> pd.Series:
    """Unlike ``==``, pandas' ``isin`` does not read text as dates."""
    points = []
    texts_by_length: dict[str, list[str]] = {}
    for member in members:
        if not pd.isna(member):
            _refuse_dates_with_numbers(column, member)
        if spans := coarsened(column.iloc[:0], member):
            texts_by_length.setdefault(spans[1].freqstr, []).append(member)
        else:
            points.append(member)
    found = column.isin(pd.array(points, dtype=column.dtype))
    for length, texts in texts_by_length.items():
        if spans := coarsened(column, texts[0]):
            found |= spans[0].isin([pd.Period(text, length) for text in texts])
    return found


def choice(test: Any, yes: Any, no: Any) -> Any:
    # As objects, numbers beside text stay numbers, and NaN stays missing.
    branches = [np.asarray(branch) for branch in (yes, no)]
    if any(branch.dtype.kind in "OUT" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    chosen = pd.Series(np.where(_not_false(test), *branches))
    return _blanked(chosen, np.broadcast_to(pd.isna(test), chosen.shape))


def _not_false(x: Any) -> Any:
    if np.asarray(x).dtype.kind not in "biuf":
        raise TypeError("logic needs numbers or booleans; compare a label, as in g == 'a'")
    return x != 0


def _blanked(values: Any, absent: Any) -> Any:
    if not np.any(absent):
        return values
    values = pd.Series(values)
    return (1.0 * values if values.dtype == bool else values).mask(np.asarray(absent))
