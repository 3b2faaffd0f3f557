"""Columns of polars, PyArrow, DuckDB and the like as pandas columns, through narwhals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import DataError, NeedsAllRowsError


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "columns")


def refuse_dask(data: Any) -> None:
    if is_dask(data):
        raise NeedsAllRowsError(
            "This kind of model",
            "Write its moments as a formula for Model, such as 'y ~ exp(index(x))', or use data "
            "in memory, from .compute().",
        )


def wrap(data: Any) -> Any:
    """A narwhals frame, eager or lazy."""
    import narwhals.stable.v2 as nw

    kind = f"{type(data).__module__.split('.')[0]}.{type(data).__name__}"
    refuse_dask(data)
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise DataError(
            "data must be a pandas, polars or Dask DataFrame, a polars LazyFrame, a PyArrow "
            f"table, a DuckDB relation or a dict of arrays, not {kind}."
        )
    if isinstance(frame, nw.LazyFrame):
        return _Query(frame)
    return frame.clone() if frame.implementation.is_polars() else frame


class _Query:
    """A lazy frame whose column names are looked up once."""

    def __init__(self, frame: Any) -> None:
        self.frame, self.schema = frame, frame.collect_schema()
        self.columns = self.schema.names()


def is_lazy(source: Any) -> bool:
    return isinstance(source, _Query)


def columns(source: Any, names: list[str], known: dict[str, pd.Series]) -> dict[str, pd.Series]:
    """Some columns, in the row order of those that are already ``known``."""
    if not is_lazy(source):
        return {name: pd.Series(_converted(source.get_column(name))) for name in names}
    import narwhals.stable.v2 as nw

    every = [*known, *names]
    # polars reads a name between ^ and $ as a pattern, so the columns are taken by position.
    places = [source.columns.index(name) for name in every]
    found = columns(source.frame.select(nw.nth(places)).collect(), every, {})
    for name in every:
        # DuckDB's enums lose their order on the way through Arrow.
        if source.schema[name] == nw.Enum:
            levels = list(source.schema[name].categories)
            found[name] = pd.Series(pd.Categorical(found[name].astype(object), levels, True))
    if not known:
        return found
    # A query promises no order, so the rows are matched by what was read before.
    before, now = (
        pd.util.hash_pandas_object(pd.DataFrame({n: run[n] for n in known}), index=False).to_numpy()
        for run in (known, found)
    )
    if not np.array_equal(np.sort(before), np.sort(now)):
        raise DataError(
            f"The lazy data gave other rows when they were run again for {', '.join(names)}. "
            "Collect them into a DataFrame first."
        )
    rows = np.argsort(now, kind="stable")[np.argsort(np.argsort(before, kind="stable"))]
    return {name: found[name].iloc[rows].reset_index(drop=True) for name in names}


def date_columns(source: Any) -> list[str]:
    """The names of the columns that hold dates."""
    import narwhals.stable.v2 as nw

    return [name for name, dtype in source.schema.items() if dtype in (nw.Date, nw.Datetime)]


def vector(values: Any) -> Any:
    """Another library's series as an array, with its meaning kept; anything else as it is."""
    if isinstance(values, np.ndarray | pd.Series | pd.Index | list | tuple | range):
        return values
    import narwhals.stable.v2 as nw

    series = nw.from_native(values, allow_series=True, pass_through=True)
    return _converted(series) if isinstance(series, nw.Series) else values


def split(values: Any) -> list[pd.Series] | None:
    """The columns of another library's frame, to be matched by position; None if it is none."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(values, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        return None
    return [_converted(column) for column in frame.iter_columns()]


def _converted(column: Any) -> Any:
    """Without pyarrow, which polars needs for its own conversion."""
    import narwhals.stable.v2 as nw

    dtype = column.dtype
    if nw.is_ordered_categorical(column) and (
        dtype == nw.Enum or not column.implementation.is_polars()
    ):
        levels = column.cat.get_categories().to_list()
        return pd.Categorical(column.to_list(), categories=levels, ordered=True)
    if dtype == nw.Datetime and dtype.time_zone is not None:
        universal = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(universal, tz="UTC").tz_convert(dtype.time_zone).array
    narrow = dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128)
    if narrow and column.null_count():
        # As floats, long identifiers would merge.
        return pd.array(column.to_list(), dtype="UInt64" if dtype == nw.UInt64 else "Int64")
    if narrow or dtype.is_float() or dtype in (nw.Datetime, nw.Date, nw.Duration):
        return np.array(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object).array


def readable(column: pd.Series) -> pd.Series:
    """A pandas column of an Arrow type that pandas cannot compute with, in a type that it can."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    import pyarrow

    kind = str(column.dtype.pyarrow_dtype)
    if "_view" not in kind and not kind.startswith("dictionary"):
        return column
    return pd.Series(vector(pyarrow.chunked_array(pyarrow.array(column.array))), column.index)
