"""A user's data as pandas columns, read one by one, that later changes to theirs cannot reach."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import suggestion
from momentreg.data import foreign
from momentreg.errors import DataError
from momentreg.formula.habits import unknown_column
from momentreg.formula.tokens import UnknownNameError


class Frame:
    """``read`` holds the columns used so far. The rest stay in ``source``, unconverted."""

    # After ``detached``, the copy that has the other columns, for as long as its model lives.
    _with_source: weakref.ref[Frame] | None = None

    def __init__(self, data: Any) -> None:
        self.read: dict[str, pd.Series] = {}
        self.wanted: list[str] = []
        self.source: Any = _as_pandas(data)
        self._index: pd.Index | None = None
        if self.source is None:
            self.source = foreign.wrap(data)
        else:
            self._index = self.source.index
        self.names: Any = self.source.columns

    def __getstate__(self) -> dict[str, Any]:
        # A query may hold a connection, which cannot be pickled.
        lazy = self.source is not None and foreign.is_lazy(self.source)
        state = vars(self) | {"_with_source": None}
        return state | ({"source": None, "names": list(self.read)} if lazy else {})

    def detached(self) -> Frame:
        """A copy that can read more, while this one keeps only what it has read."""
        out = copy.copy(self)
        out.source, out.names, out.read = self.source, self.names, dict(self.read)
        self._index, self.source, self.names = self.index, None, list(self.read)
        self._with_source = weakref.ref(out)
        return out

    @property
    def _any_source(self) -> Any:
        """The user's data, also after ``detached``; None if they are no longer at hand."""
        holder = self if self._with_source is None else self._with_source()
        return None if holder is None else holder.source

    @property
    def is_pandas(self) -> bool:
        source = self._any_source
        return source is None or isinstance(source, pd.DataFrame)

    def dates_and_columns_named(
        self, is_wanted: Callable[[Any], bool]
    ) -> Iterator[tuple[Any, pd.Series]]:
        """The columns of dates and those with a wanted name, without marking them as read.

        A lazy source is not run again for this, so only its columns in use are looked at.
        """
        source = self._any_source
        if source is None or foreign.is_lazy(source):
            source = pd.DataFrame(self.read)
        if isinstance(source, pd.DataFrame):
            for position, (name, dtype) in enumerate(source.dtypes.items()):
                if is_wanted(name) or dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
                    yield name, foreign.readable(source.iloc[:, position])
            return
        names = [*filter(is_wanted, source.columns), *foreign.date_columns(source)]
        yield from foreign.columns(source, names, {}).items()

    def expect(self, names: Iterable[Any]) -> None:
        """Announce columns, so that a lazy source is run once for all of them."""
        if not isinstance(self.source, pd.DataFrame):
            self.wanted += [name for name in names if isinstance(name, str) and name in self.names]

    @property
    def index(self) -> pd.Index:
        if self._index is None:
            self._fetch(self.wanted or list(self.names)[:1])
        return self._index

    def __len__(self) -> int:
        return len(self.index)

    def has(self, name: Any) -> bool:
        levels = () if self._index is None else self._index.names
        return name in self.names or (name is not None and name in levels)

    def _fetch(self, names: list[str]) -> None:
        fresh = [name for name in dict.fromkeys(names) if name not in self.read]
        if isinstance(self.source, pd.DataFrame):
            for name in fresh:
                column = self.source[name]
                if column.ndim > 1:
                    raise DataError(f"The data have several columns named {name!r}. Rename one.")
                self.read[name] = foreign.readable(column)
            return
        self.read |= foreign.columns(self.source, fresh, self.read)
        self._index = pd.RangeIndex(len(next(iter(self.read.values()), ())))

    def series(self, source: Any, role: str = "column") -> pd.Series:
        """A column or index level by name, or a vector matched to the rows."""
        if not isinstance(source, str):
            return aligned(source, self.index, role)
        if source in self.names:
            if source not in self.read:
                self._fetch([source, *(self.wanted if foreign.is_lazy(self.source) else ())])
            return self.read[source]
        if self.has(source):
            return pd.Series(self.index.get_level_values(source))
        owner, _, attribute = source.rpartition(".dt.")
        if self.has(owner) and hasattr(getattr(self.series(owner), "dt", None), attribute):
            return pd.Series(getattr(self.series(owner).dt, attribute))
        cure = self._cure(source, role)
        if role != "column":
            raise DataError(f"Unknown {role} column {source!r}. {cure}")
        raise UnknownNameError(f"Unknown column {source!r}. {cure}", source)

    def _cure(self, name: str, role: str) -> str:
        if self.source is None:
            return "After pickling, only the columns in use are left. Build the model again."
        names = [str(known) for known in self.names]
        for separator in ";\t,|":
            if any(separator in n and name in map(str.strip, n.split(separator)) for n in names):
                return f"The header was not split. Read the file again with sep={separator!r}."
        if 2 * sum(n.startswith("Unnamed: ") for n in names) >= max(len(names), 2):
            return "The header was not in the first row. Read the file again with skiprows=."
        if role != "column":
            return suggestion(name, names)
        return unknown_column(name, self.has) or (
            f"{suggestion(name, names)} (A parameter goes in params=, a constant in context=.)"
        )

    def incomplete(self) -> Any:
        """The rows that lack a value in any column."""
        if isinstance(self.source, pd.DataFrame):
            return self.source.isna().any(axis=1).to_numpy()
        whole = foreign.columns(self.source, list(self.names), {})
        return pd.DataFrame(whole, index=self.index).isna().any(axis=1).to_numpy()


def _as_pandas(data: Any) -> pd.DataFrame | None:
    if isinstance(data, pd.DataFrame):
        return _snapshot(data)
    if not isinstance(data, Mapping):
        return None
    try:
        return pd.DataFrame({name: foreign.vector(values) for name, values in data.items()})
    except (ValueError, TypeError) as error:
        shapes = {name: np.shape(values) for name, values in data.items()}
        raise DataError(
            f"The arrays in data must be one-dimensional and of one length; got {shapes}."
        ) from error


def _snapshot(data: Any) -> Any:
    # From pandas 3 a shallow copy is copied when either side is written to.
    return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)


def own_copy(values: Any) -> Any:
    """A column's name as it is, or a copy of a vector."""
    if values is None or isinstance(values, str):
        return values
    values = foreign.vector(values)
    return values.copy() if isinstance(values, pd.Series | np.ndarray) else copy.deepcopy(values)


def aligned(values: Any, index: pd.Index, role: str) -> pd.Series:
    """A vector on the frame's rows: a Series by index label, anything else by position."""
    if isinstance(values, pd.Series):
        names = values.index.names
        if len(set(names)) > 1 and set(names) == set(index.names):
            values = values.reorder_levels(list(index.names))
        if values.index.equals(index):
            return foreign.readable(values.reset_index(drop=True))
        if not values.index.is_unique:
            raise DataError(
                f"The {role} Series has repeated index labels in another order than the data, so "
                "its rows cannot be matched. Put it in the frame and give the column's name."
            )
        alike = values.index.nlevels == index.nlevels
        absent = ~index.isin(values.index) if alike else np.ones(len(index), dtype=bool)
        if absent.any():
            raise DataError(
                f"The {role} Series lacks {absent.sum():,} of the data's index labels, such as "
                f"{index[absent][0]!r}. To match by position, pass its .to_numpy()."
            )
        return foreign.readable(values.reindex(index).reset_index(drop=True))
    values = foreign.vector(values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise DataError(
            f"{role} must be a column name or have one value for each of the {len(index):,} rows "
            f"of the data, dropped rows included; its shape is {np.shape(values)}."
        )
    return pd.Series(values, copy=True)


def labelled_rows(
    values: Mapping[str, Any], index: pd.Index, name: str
) -> pd.Series | pd.DataFrame:
    """A Series for one equation, and a column for each of several."""
    if len(values) == 1:
        return pd.Series(*values.values(), index, name=name)
    return pd.DataFrame(values, index)
