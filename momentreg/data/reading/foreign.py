"""Columns of polars, PyArrow, DuckDB and the like, converted to pandas.

The narwhals library gives all of them one interface. It is imported on first use, so that pandas
users do not wait for it. Data are *lazy* if they are a query that must be run to give columns.
Dask frames are only recognised here, as their rows are never brought into memory.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import DataError, NeedsAllRowsError


def is_dask(data: Any) -> bool:
    """Whether the data are a Dask frame, judged without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def refuse_dask(data: Any) -> None:
    """Refuse a Dask frame, for a kind of model that needs its data in memory."""
    if is_dask(data):
        raise NeedsAllRowsError(
            "This kind of model",
            "Write its moments as a formula for Model, such as 'y ~ exp(index(x))', or use data "
            "in memory, from .compute().",
        )


def wrap(data: Any) -> Any:
    """Another library's frame, ready for ``read_columns``: a narwhals frame, or a query if lazy."""
    import narwhals.stable.v2 as nw

    type_name = f"{type(data).__module__.split('.')[0]}.{type(data).__name__}"
    refuse_dask(data)
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "data must be a pandas, polars or Dask DataFrame, a polars LazyFrame, a PyArrow "
            f"table, a DuckDB relation or a dict of arrays, not {type_name}."
        )
    if isinstance(frame, nw.LazyFrame):
        return _Query(frame)
    # The user can change a polars frame in place.
    return frame.clone() if frame.implementation.is_polars() else frame


class _Query:
    """A lazy narwhals ``frame``, with its ``schema`` and the names of its ``columns``."""

    def __init__(self, frame: Any) -> None:
        self.frame = frame
        self.schema = frame.collect_schema()
        self.columns = self.schema.names()


def is_lazy(wrapped: Any) -> bool:
    """Whether what ``wrap`` returned is a query."""
    return isinstance(wrapped, _Query)


def read_columns(
    wrapped: Any, names: list[str], earlier: dict[str, pd.Series]
) -> dict[str, pd.Series]:
    """Some columns of wrapped data, in the row order of the columns that were read ``earlier``."""
    if not is_lazy(wrapped):
        return {name: pd.Series(_converted(wrapped.get_column(name))) for name in names}
    # A query promises no order, so the earlier columns are read again to match the rows.
    fresh = _run(wrapped, [*earlier, *names])
    if not earlier:
        return fresh
    old_hashes = _row_hashes(earlier, list(earlier))
    new_hashes = _row_hashes(fresh, list(earlier))
    if not np.array_equal(np.sort(old_hashes), np.sort(new_hashes)):
        raise DataError(
            "The lazy data gave other rows when the query was run again to read "
            f"{', '.join(names)}, so the columns cannot be matched. Collect them into a DataFrame "
            "first."
        )
    # The row with the j-th smallest hash in the old run is that with the j-th smallest in the new.
    old_ranks = np.argsort(np.argsort(old_hashes, kind="stable"))
    matching_rows = np.argsort(new_hashes, kind="stable")[old_ranks]
    return {name: fresh[name].iloc[matching_rows].reset_index(drop=True) for name in names}


def _run(query: _Query, names: list[str]) -> dict[str, pd.Series]:
    """Run a query for some of its columns."""
    import narwhals.stable.v2 as nw

    # polars reads a name between ^ and $ as a pattern, so the columns are taken by position.
    positions = [query.columns.index(name) for name in names]
    columns = read_columns(query.frame.select(nw.nth(positions)).collect(), names, earlier={})
    for name in names:
        # DuckDB's enums lose their order on the way through Arrow.
        if query.schema[name] == nw.Enum:
            levels = list(query.schema[name].categories)
            labels = columns[name].astype(object)
            columns[name] = pd.Series(pd.Categorical(labels, levels, ordered=True))
    return columns


def _row_hashes(columns: dict[str, pd.Series], names: list[str]) -> Any:
    """For each row, a hash of its values in the named columns."""
    frame = pd.DataFrame({name: columns[name] for name in names})
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def date_columns(wrapped: Any) -> list[str]:
    """The names of the columns of wrapped data that hold dates."""
    import narwhals.stable.v2 as nw

    return [name for name, dtype in wrapped.schema.items() if dtype in (nw.Date, nw.Datetime)]


def as_vector(values: Any) -> Any:
    """Another library's series as a NumPy or pandas array; anything else as it is."""
    if isinstance(values, np.ndarray | pd.Series | pd.Index | list | tuple | range):
        return values
    import narwhals.stable.v2 as nw

    series = nw.from_native(values, allow_series=True, pass_through=True)
    return _converted(series) if isinstance(series, nw.Series) else values


def all_columns(values: Any) -> list[Any] | None:
    """The columns of another library's frame as arrays; None if ``values`` is no such frame."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(values, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    return [_converted(column) for column in frame.iter_columns()]


def _converted(column: Any) -> Any:
    """A narwhals series as an array that keeps its order of levels, time zone and digits.

    The libraries' own conversions to pandas are not used, because that of polars needs pyarrow.
    """
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    # In polars only an Enum has an order that the user declared.
    if nw.is_ordered_categorical(column) and (
        dtype == nw.Enum or not column.implementation.is_polars()
    ):
        levels = column.cat.get_categories().to_list()
        return pd.Categorical(column.to_list(), categories=levels, ordered=True)
    if dtype == nw.Datetime and dtype.time_zone is not None:
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(dtype.time_zone).array
    is_numpy_integer = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if is_numpy_integer and column.null_count():
        # As floats, long identifiers would merge.
        return pd.array(column.to_list(), dtype="UInt64" if dtype == nw.UInt64 else "Int64")
    if is_numpy_integer or dtype.is_float() or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return np.array(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object).array


def computable(column: pd.Series) -> pd.Series:
    """A pandas column, converted if it has an Arrow type that pandas cannot compute with."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow

    arrow_type = str(column.dtype.pyarrow_dtype)
    if "_view" not in arrow_type and not arrow_type.startswith("dictionary"):
        return column
    return pd.Series(as_vector(pyarrow.chunked_array(pyarrow.array(column.array))), column.index)
