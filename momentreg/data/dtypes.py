"""Every column becomes float64 or a factor, or is refused."""

from __future__ import annotations

import decimal
import numbers
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from momentreg.data import disguises
from momentreg.data.levels import tidied
from momentreg.errors import DataError
from momentreg.numerics.arrays import Array

Values: TypeAlias = Array | pd.Categorical

_GROUP_NAME = re.compile(
    r"(id|code|fips)$|^(firm|state|county|country|region|city|school|industry|group|year)$", re.I
)


def clean(series: pd.Series, name: str, as_factor: bool = False, examine: bool = True) -> Values:
    """Numbers as float64 with NaN for missing; text and categories as a Categorical.

    ``examine`` looks for numbers and dates among the labels, which needs all of the levels.
    """
    if as_factor or (
        not examine and isinstance(series.dtype, pd.CategoricalDtype | pd.StringDtype)
    ):
        return labels(series, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        disguises.warn_if_numbers(series.array, name)
        return labels(series, name)
    if series.dtype == np.float64:
        return series.to_numpy()
    if types.is_complex_dtype(series.dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    series = without_stata_missing(series)
    levels = _levels(series, name)
    if all(isinstance(level, numbers.Real | decimal.Decimal | np.bool_) for level in levels):
        return series.astype(object).where(series.notna(), np.nan).to_numpy(dtype=float)
    if not examine:
        return labels(series, name)
    disguises.refuse_misread(levels, name)
    values = labels(series, name)
    disguises.warn_if_numbers(values, name)
    return values


def without_stata_missing(series: pd.Series) -> pd.Series:
    """``read_stata(convert_missing=True)`` gives objects in place of NaN."""
    if series.dtype != object or types.infer_dtype(series) not in ("mixed", "mixed-integer"):
        return series
    return series.mask([type(value).__name__ == "StataMissingValue" for value in series])


def labels(series: pd.Series, name: str) -> pd.Categorical:
    """A column of the user's as a factor, with its levels checked."""
    return tidied(factor(without_stata_missing(series), name), name)


def factor(series: pd.Series, name: str) -> pd.Categorical:
    """The values as labels, in sorted or declared order."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.copy()
    if series.dtype.kind == "f":
        series = pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:
        _levels(series, name)
        codes, levels = pd.factorize(series.astype(str).where(series.notna()), sort=True)
    if not isinstance(levels.dtype, np.dtype):
        levels = pd.Index(levels.tolist())
    return pd.Categorical.from_codes(codes, levels, validate=False)


def missing(values: Values) -> Array:
    return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0


def looks_like_identifier(series: pd.Series, name: str) -> bool:
    """Labels; or whole numbers that are named like groups or repeat evenly, unlike a count."""
    counts = series.value_counts()
    if series.dtype.kind not in "biuf":
        return True
    if not len(series):
        return bool(_GROUP_NAME.search(name))
    if len(counts) <= 2 or counts.mean() < 2 or (counts.index.to_numpy(dtype=float) % 1).any():
        return False
    return bool(
        _GROUP_NAME.search(name) or counts.max() <= 1.3 * counts.mean() + 3 * counts.mean() ** 0.5
    )


def _levels(series: pd.Series, name: str) -> list[object]:
    try:
        return list(series.dropna().unique())
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or the like. Give each row one value."
        ) from None
