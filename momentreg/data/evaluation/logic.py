"""And, or, not and ``ifelse`` on columns, with R's rules for missing values.

NumPy makes ``NaN > 0`` false, which would put a row with a missing value in the wrong group without
a word. Here a truth value is one, zero or NaN for unknown, and an answer is unknown only if the
missing value could change it. The operands are columns or single values.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def unless_missing(answer: Any, *operands: Any) -> Any:
    """The ``answer`` of a comparison, made NaN wherever one of its operands is missing."""
    absent = np.zeros(np.shape(answer), dtype=bool)
    for operand in operands:
        absent = absent | np.asarray(pd.isna(operand))
    return _with_nan(answer, absent)


def both(a: Any, b: Any) -> Any:
    """``a and b``. It is false if either is false, even if the other is missing."""
    may_be_true = _not_false(a) & _not_false(b)
    return _with_nan(may_be_true, may_be_true & (pd.isna(a) | pd.isna(b)))


def either(a: Any, b: Any) -> Any:
    """``a or b``. It is true if either is true, even if the other is missing."""
    return negation(both(negation(a), negation(b)))


def negation(a: Any) -> Any:
    """``not a``, which is missing where ``a`` is."""
    return unless_missing(np.logical_not(_not_false(a)), a)


def choice(test: Any, yes: Any, no: Any) -> Any:
    """R's ``ifelse``: ``yes`` where the test is true, ``no`` where it is false, and else NaN."""
    branches = [np.asarray(yes), np.asarray(no)]
    if any(branch.dtype.kind in "OUT" for branch in branches):
        # One branch is text. As objects, numbers beside it stay numbers, and NaN stays missing.
        branches = [branch.astype(object) for branch in branches]
    chosen = pd.Series(np.where(_not_false(test), *branches))
    return _with_nan(chosen, np.broadcast_to(pd.isna(test), chosen.shape))


def _not_false(truth: Any) -> Any:
    """A mask of the values that are true or missing."""
    if np.asarray(truth).dtype.kind not in "biuf":
        raise TypeError(
            "logical operations need numbers or booleans, not labels. Write a comparison, as in "
            "g == 'a'."
        )
    return truth != 0


def _with_nan(values: Any, absent: Any) -> Any:
    """The values with NaN where ``absent`` is true. Booleans become floats if they must hold it."""
    if not np.any(absent):
        return values
    values = pd.Series(values)
    if values.dtype == bool:
        values = 1.0 * values
    return values.mask(np.asarray(absent))
