"""Every column becomes float64 or a factor, or is refused."""

from __future__ import annotations

import decimal
import numbers
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from momentreg.errors import DataError
from momentreg.numerics.arrays import Array

Values: TypeAlias = Array | pd.Categorical

_NUMBER = re.compile(
    r"[\s(]*[-+\u2212<>]?\s*[$€£¥]?\s*[-+\u2212]?[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?\s*[%$€£¥]?[-\s)]*"
)
_DATE = re.compile(r"\s*(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4})([ T][\d:.+Z]+)?\s*")
_MISSING_MARK = re.compile(
    r"\s*(\.[a-z]?|\.\.+|-+|\?|#?n/?a|nan|null|none|missing|#[a-z/0]+[!?])?\s*", re.I
)
_GROUP_NAME = re.compile(
    r"(id|code|fips)$|^(firm|state|county|country|region|city|school|industry|group|year)$", re.I
)


def clean(series: pd.Series, name: str, as_factor: bool = False) -> Values:
    """Numbers as float64 with NaN for missing; text and categories as a Categorical."""
    if isinstance(series.dtype, pd.CategoricalDtype) or as_factor:
        return factor(series, name)
    if series.dtype == np.float64:
        return series.to_numpy()
    if types.is_complex_dtype(series.dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)
    levels = _levels(series, name)
    if all(isinstance(level, numbers.Real | decimal.Decimal | np.bool_) for level in levels):
        return series.astype(object).where(series.notna(), np.nan).to_numpy(dtype=float)
    _refuse_misread(levels, name)
    return factor(series, name)


def factor(series: pd.Series, name: str) -> pd.Categorical:
    """The values as labels, in sorted or declared order. Empty text is missing, as in Stata."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if series.dtype.kind == "f":
        series = pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:
        _levels(series, name)
        codes, levels = pd.factorize(series.astype(str).where(series.notna()), sort=True)
    if not isinstance(levels.dtype, np.dtype):
        levels = pd.Index(levels.tolist())
    out = pd.Categorical.from_codes(codes, levels, validate=False)
    return out.remove_categories([""]) if levels.dtype.kind == "O" and "" in list(levels) else out


def missing(values: Values) -> Array:
    return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0


def looks_like_identifier(series: pd.Series, name: str) -> bool:
    """Labels; or whole numbers that are named like groups or repeat evenly, unlike a count."""
    counts = series.value_counts()
    if series.dtype.kind not in "biuf":
        return True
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


def _refuse_misread(levels: list[object], name: str) -> None:
    """Text that is really numbers or dates must never turn into dummies unasked."""
    real = [v for v in levels[:2000] if not (isinstance(v, str) and _MISSING_MARK.fullmatch(v))]
    dates = [v for v in real if not isinstance(v, str | numbers.Number) or _DATE.fullmatch(str(v))]
    if dates and 2 * len(dates) >= len(real):
        raise DataError(
            f"Column {name!r} holds dates or other values that are not numbers, such as "
            f"{dates[0]!r}. Convert it to a number (years, days), or write C({name}) for dummies."
        )
    numeric = [v for v in real if isinstance(v, numbers.Number) or _NUMBER.fullmatch(str(v))]
    if numeric and 2 * len(numeric) >= len(real):
        text = [value for value in levels if isinstance(value, str)]
        odd = [v for v in text if not re.fullmatch(r"-?\d+(\.\d+)?", v)] or text or levels
        raise DataError(
            f"Column {name!r} holds numbers read as text, such as {odd[0]!r}. Convert it with "
            "pd.to_numeric, or read the file again with decimal=, thousands= or na_values=. "
            f"If these are labels, write C({name})."
        )
