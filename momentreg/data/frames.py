"""Accept a user's data as a pandas frame that later changes to theirs cannot reach."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import DataError


def is_polars(data: Any) -> bool:
    return type(data).__module__.split(".")[0] == "polars"


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas, polars or dict input as a pandas frame."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 a shallow copy is copied when either side is written to.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if is_polars(data):
        if not hasattr(data, "get_columns"):
            raise DataError("data must be a polars DataFrame. Call .collect() on a LazyFrame.")
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(dict(data))
        except (ValueError, TypeError) as error:
            shapes = {name: np.shape(values) for name, values in data.items()}
            raise DataError(
                f"The arrays in data must be one-dimensional and of one length; got {shapes}."
            ) from error
    raise DataError(
        f"data must be a pandas or polars DataFrame or a dict of arrays, not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    """Convert one column without pyarrow."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    if column.dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    return column.to_numpy()


def aligned(values: Any, index: pd.Index, role: str) -> pd.Series:
    """A vector on the frame's rows: a Series by index label, anything else by position."""
    if isinstance(values, pd.Series):
        if values.index.equals(index):
            return values.reset_index(drop=True)
        if not values.index.is_unique:
            raise DataError(
                f"The {role} Series has repeated index labels in another order than the data, so "
                "its rows cannot be matched. Put it in the frame and give the column's name."
            )
        absent = ~index.isin(values.index)
        if absent.any():
            raise DataError(
                f"The {role} Series lacks {absent.sum():,} of the data's index labels, such as "
                f"{index[absent][0]!r}. To match by position, pass its .to_numpy()."
            )
        return values.reindex(index).reset_index(drop=True)
    values = _from_polars(values) if is_polars(values) else values
    if np.ndim(values) != 1 or len(values) != len(index):
        raise DataError(
            f"{role} must be a column name or have one value for each of the {len(index):,} rows "
            f"of the data, dropped rows included; its shape is {np.shape(values)}."
        )
    return pd.Series(values, copy=True)
