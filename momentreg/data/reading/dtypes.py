"""Deciding what a pandas column is: numbers, a factor, or something that must be refused.

pandas has dozens of types, and the rest of the package knows two. Numbers are a float64 array with
NaN for a missing value. A factor is a ``pd.Categorical``, whose code is -1 for a missing value.
The ``name`` that the functions take is the column's, for messages.

``clean`` decides between the two. ``factor`` only converts values to a factor, while ``labels``
also tidies and checks its levels, as a user's own column needs. The module ``disguises`` finds
numbers and dates that are stored as text, such as "12.5", and would wrongly become dummies.
"""

from __future__ import annotations

import decimal
import numbers
import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from momentreg.checks import plural
from momentreg.data.reading import disguises
from momentreg.data.reading.levels import tidied
from momentreg.errors import DataError
from momentreg.formula.habits import pandas_lag_hint
from momentreg.numerics.arrays import Array

#: A clean column: float64 numbers, or a factor.
Values: TypeAlias = Array | pd.Categorical

# The names that columns of groups usually have.
_GROUP_NAME = re.compile(
    r"(id|code|fips)$|^(firm|state|county|country|region|city|school|industry|group|year)$", re.I
)


# Levels count as equally frequent if none exceeds this multiple of the mean frequency, plus this
# many standard deviations of a Poisson count with that mean.
_EVEN_MULTIPLE = 1.3
_EVEN_DEVIATIONS = 3


def clean(series: pd.Series, name: str, *, as_factor: bool = False, examine: bool = True) -> Values:
    """A column as float64 numbers if it holds numbers or booleans, and otherwise as a factor.

    ``as_factor`` makes it a factor in any case. ``examine`` refuses or warns of text that looks
    like numbers or dates. That needs all the levels, so it is off for one Dask partition.
    """
    is_categorical = isinstance(series.dtype, pd.CategoricalDtype)
    # These types never hold plain numbers, so only examining them could change the outcome.
    is_declared_labels = is_categorical or isinstance(series.dtype, pd.StringDtype)
    if as_factor or (is_declared_labels and not examine):
        return labels(series, name)
    if is_categorical:
        disguises.warn_if_numbers(series.array, name)
        return labels(series, name)
    if series.dtype == np.float64:
        return series.to_numpy()
    if types.is_complex_dtype(series.dtype):
        raise DataError(f"Column {name!r} holds complex numbers. Use its real part or modulus.")
    if types.is_numeric_dtype(series.dtype) or types.is_bool_dtype(series.dtype):
        return series.to_numpy(dtype=float, na_value=np.nan)

    # What is left is text, dates or Python objects, so the values themselves must decide.
    series = without_stata_missing(series)
    distinct = _distinct_values(series, name)
    if all(isinstance(value, numbers.Real | decimal.Decimal | np.bool_) for value in distinct):
        return series.astype(object).where(series.notna(), np.nan).to_numpy(dtype=float)
    if not examine:
        return labels(series, name)
    disguises.refuse_numbers_or_dates(distinct, name)
    values = labels(series, name)
    disguises.warn_if_numbers(values, name)
    return values


def without_stata_missing(series: pd.Series) -> pd.Series:
    """The column with NaN for the objects that ``read_stata(convert_missing=True)`` puts in it."""
    if series.dtype != object or types.infer_dtype(series) not in ("mixed", "mixed-integer"):
        return series
    return series.mask([type(value).__name__ == "StataMissingValue" for value in series])


def labels(series: pd.Series, name: str) -> pd.Categorical:
    """A user's column as a factor, with blanks as missing and warnings about doubtful levels."""
    return tidied(factor(without_stata_missing(series), name), name)


def factor(series: pd.Series, name: str) -> pd.Categorical:
    """Any values as a factor, unchecked. The levels are in their declared order, or else sorted."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.copy()
    if series.dtype.kind == "f":  # Floats of any width, nullable or not, become float64.
        series = pd.Series(series.to_numpy(dtype=float, na_value=np.nan))
    try:
        codes, levels = pd.factorize(series, sort=True)
    except TypeError:
        _distinct_values(series, name)  # Called only for its error, if the cells are unhashable.
        # Otherwise the values are of mixed types, which can be sorted only as text.
        codes, levels = pd.factorize(series.astype(str).where(series.notna()), sort=True)
    if not isinstance(levels.dtype, np.dtype):
        # The levels have a type of pandas' own, such as Int64. Infer it anew from their values.
        levels = pd.Index(levels.tolist())
    return pd.Categorical.from_codes(codes, levels, validate=False)


def _distinct_values(series: pd.Series, name: str) -> list[object]:
    """The distinct values that are not missing. Refuses a column whose cells cannot be hashed."""
    try:
        return list(series.dropna().unique())
    except (TypeError, NotImplementedError):
        raise DataError(
            f"Column {name!r} holds lists or the like. Give each row one value."
        ) from None


def is_missing(values: Values) -> Array:
    """A mask of the rows in which a clean column has no value."""
    return np.isnan(values) if isinstance(values, np.ndarray) else values.codes < 0


def require_finite(values: Array, label: str) -> None:
    """Raise an error that names ``label`` if any of the numbers is infinite or NaN."""
    if not np.isfinite(values).all():
        refuse_infinite(int((~np.isfinite(values)).sum()), label)


def refuse_infinite(n_rows: int, label: str) -> None:
    """Raise the error that ``label`` is not finite in ``n_rows`` rows, unless that is zero."""
    if n_rows:
        raise DataError(
            f"{label} is infinite or undefined in {n_rows:,} {plural('row', n_rows)}, as from "
            "log(0) or a division by zero. Remove those rows or change the transform."
            + pandas_lag_hint(label)
        )


def looks_like_identifier(series: pd.Series, name: str) -> bool:
    """Whether a column seems to name groups, such as firms, and not to measure something.

    A column that is not numeric always counts as one of groups. A numeric one must hold whole
    numbers, more than two distinct ones, which occur at least twice on average. It must also be
    named like a group, or have about equally frequent values, unlike a count such as of children.
    """
    frequencies = series.value_counts()
    if series.dtype.kind not in "biuf":
        return True
    is_named_like_group = bool(_GROUP_NAME.search(name))
    if not len(series):
        # A Dask frame's schema has no rows, so only the name can tell.
        return is_named_like_group
    if len(frequencies) <= 2 or frequencies.mean() < 2:
        return False
    if (frequencies.index.to_numpy(dtype=float) % 1).any():
        return False
    mean_frequency = frequencies.mean()
    most_if_even = _EVEN_MULTIPLE * mean_frequency + _EVEN_DEVIATIONS * mean_frequency**0.5
    return is_named_like_group or bool(frequencies.max() <= most_if_even)
