"""The values behind a factor's codes, for code that computes with them.

A column of years may be stored as a factor, and ``year - 1980`` should still work. A column of
identifiers may hold *long integers*, which floating point would round. Those are read as a factor
too, and computed with as Python's exact integers, in a Series of type ``object``.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.reading.levels import LONG_INTEGER


def is_factor(operand: Any) -> bool:
    """Whether an operand is a categorical Series."""
    return isinstance(operand, pd.Series) and isinstance(operand.dtype, pd.CategoricalDtype)


def holds_numbers(levels: pd.Index) -> bool:
    """Whether all levels are numbers, or all are booleans."""
    return levels.inferred_type in ("integer", "floating", "mixed-integer-float", "boolean")


def has_long_integers(levels: pd.Index) -> bool:
    """Whether the levels are integers, and some are too long for floating point."""
    if levels.inferred_type != "integer" or not len(levels):
        return False
    return max(int(levels.max()), -int(levels.min())) >= LONG_INTEGER


def exact_values(factor: pd.Series) -> pd.Series:
    """A factor's values as Python objects, with NaN where one is missing. No digit is lost."""
    # A missing value has the code -1, which picks the NaN at the end.
    levels = np.append(factor.cat.categories.astype(object).to_numpy(), np.nan)
    return pd.Series(levels[factor.cat.codes], factor.index, dtype=object)


def as_numbers(operand: Any) -> Any:
    """A factor whose levels are numbers, as those numbers in floats; anything else as it is."""
    if not (is_factor(operand) and holds_numbers(operand.cat.categories)):
        return operand
    levels = np.append(operand.cat.categories.to_numpy(dtype=float), np.nan)
    return pd.Series(levels[operand.cat.codes], operand.index)


def narrowed(result: Any) -> Any:
    """The result of exact arithmetic on Python's integers, in one of NumPy's types again."""
    if isinstance(result, pd.Series) and result.dtype == object:
        return result.infer_objects()
    return result


class ExactSummaries:
    """Stands in for a column, so that its mean, median or quantile keeps the digits of integers.

    pandas computes those in floating point. So for exact integers the smallest is subtracted
    first, which leaves shorter numbers, and is added back exactly.
    """

    def __init__(self, column: Any) -> None:
        self.column = column

    def __getattr__(self, method: str) -> Any:
        column = self.column
        holds_objects = isinstance(column, pd.Series) and column.dtype == object
        if not holds_objects or pd.api.types.infer_dtype(column) not in ("integer", "integer-na"):
            return getattr(column, method)

        def summary(*args: Any, **options: Any) -> Any:
            least = column.min()
            excess = getattr((column - least).astype(float), method)(*args, **options)
            return least + (excess if np.ndim(excess) else Fraction(excess))

        return summary
