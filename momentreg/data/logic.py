"""Comparisons and logic on columns, with R's rules for missing values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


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
    return pd.Series(x).isin(members if np.ndim(members) else [members])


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
