"""The user's data, whatever library they came from, as pandas columns that are fetched by name.

Only the columns that a model uses are converted. Data in memory are copied, so that the user can
change them afterwards without changing the model.

Many arguments, such as ``weights=``, take either a column's name or a vector. Such an argument is
called a *source* here, and its *role* is the word for it in messages, such as "weights".
"""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import suggestion
from momentreg.data.reading import foreign
from momentreg.errors import DataError
from momentreg.formula.habits import stata_operator_hint
from momentreg.formula.tokens import UnknownNameError


class Frame:
    """The user's data, whose columns are converted to pandas on first use.

    The data may be *lazy*: a query, such as a polars LazyFrame, that must be run to give columns.

    Attributes
    ----------
    read : dict of str to Series
        The columns that have been used so far.
    names : sequence
        The names of all columns that can be read.
    """

    # Set by ``detached``: the copy that still has all the data, while something keeps it alive.
    _full_copy: weakref.ref[Frame] | None = None

    def __init__(self, data: Any) -> None:
        self.read: dict[str, pd.Series] = {}
        self._expected: list[str] = []
        # A pandas frame, or what ``foreign.wrap`` returns. None once the data have been let go.
        self._data: Any = _as_pandas(data)
        self._index: pd.Index | None = None
        if self._data is None:
            self._data = foreign.wrap(data)
        else:
            self._index = self._data.index
        self.names: Any = self._data.columns

    def __getstate__(self) -> dict[str, Any]:
        """What a pickle or a copy holds: no weak reference, and of lazy data only what was read."""
        state = vars(self) | {"_full_copy": None}
        if foreign.is_lazy(self._data):
            # A query may hold a connection, which cannot be pickled.
            state |= {"_data": None, "names": list(self.read)}
        return state

    def detached(self) -> Frame:
        """Hand the data over to a copy, which is returned, and keep only the columns read so far.

        A fit refers to this frame, and so does not keep unused columns alive or pickle them.
        """
        full = copy.copy(self)
        # Copying goes through ``__getstate__``, which leaves out a query.
        full._data = self._data
        full.names = self.names
        full.read = dict(self.read)
        self._index = self.index
        self._data = None
        self.names = list(self.read)
        self._full_copy = weakref.ref(full)
        return full

    @property
    def _data_at_hand(self) -> Any:
        """The user's data, also after ``detached``; None if nothing holds them any longer."""
        holder = self if self._full_copy is None else self._full_copy()
        return None if holder is None else holder._data

    @property
    def is_pandas(self) -> bool:
        """Whether the data are pandas', for advice that names its methods. True if unknown."""
        data = self._data_at_hand
        return data is None or isinstance(data, pd.DataFrame)

    @property
    def index(self) -> pd.Index:
        """The row labels. Other libraries have none, so a column is fetched to count the rows."""
        if self._index is None:
            self._fetch(self._expected or list(self.names)[:1])
        return self._index

    def __len__(self) -> int:
        return len(self.index)

    def has(self, name: Any) -> bool:
        """Whether a column or a level of the index has this name."""
        index_names = () if self._index is None else self._index.names
        return name in self.names or (name is not None and name in index_names)

    def expect(self, names: Iterable[Any]) -> None:
        """Announce columns that will be read, so that lazy data are run once for all of them.

        Anything that is not the name of a column is ignored.
        """
        if not isinstance(self._data, pd.DataFrame):
            self._expected += [
                name for name in names if isinstance(name, str) and name in self.names
            ]

    def series(self, source: Any, role: str = "column") -> pd.Series:
        """The values of a source, one for each row.

        A name may be that of a column, of an index level, or of a part of a date, as in
        ``day.dt.month``. A vector is matched to the rows.
        """
        if not isinstance(source, str):
            return _matched_to_rows(source, self.index, role)
        if source in self.names:
            if source not in self.read:
                also = self._expected if foreign.is_lazy(self._data) else []
                self._fetch([source, *also])
            return self.read[source]
        if self.has(source):
            return pd.Series(self.index.get_level_values(source))
        date_column, _, part = source.rpartition(".dt.")
        if self.has(date_column) and hasattr(getattr(self.series(date_column), "dt", None), part):
            return pd.Series(getattr(self.series(date_column).dt, part))
        advice = self._advice_on_unknown(source, role)
        if role != "column":
            raise DataError(f"Unknown {role} column {source!r}. {advice}")
        raise UnknownNameError(f"Unknown column {source!r}. {advice}", source)

    def _fetch(self, names: list[str]) -> None:
        """Convert these columns, and add them to ``read``."""
        unread = [name for name in dict.fromkeys(names) if name not in self.read]
        if isinstance(self._data, pd.DataFrame):
            for name in unread:
                column = self._data[name]
                if column.ndim > 1:
                    raise DataError(f"The data have several columns named {name!r}. Rename one.")
                self.read[name] = foreign.computable(column)
            return
        self.read |= foreign.read_columns(self._data, unread, self.read)
        any_column = next(iter(self.read.values()), ())
        self._index = pd.RangeIndex(len(any_column))

    def _advice_on_unknown(self, name: str, role: str) -> str:
        """What to do about a name that is no column: read the file again, or spell it otherwise."""
        if self._data is None:
            return (
                "After pickling, a model keeps only the columns that it had used. Build the "
                "model again from the data."
            )
        headers = [str(header) for header in self.names]
        if name in headers:
            return "That column's label is not a string. Use data.rename(columns=str)."
        for separator in ";\t,|":
            unsplit = [header for header in headers if separator in header]
            if any(name in map(str.strip, header.split(separator)) for header in unsplit):
                return (
                    "The header was not split into columns. Read the file again with "
                    f"sep={separator!r}."
                )
        # pandas gives this name to a column whose header is empty.
        n_unnamed = sum(header.startswith("Unnamed: ") for header in headers)
        if 2 * n_unnamed >= max(len(headers), 2):
            return (
                "Many columns are named 'Unnamed', so the header may not be in the file's first "
                "row. Read the file again with skiprows=."
            )
        if role != "column":
            return suggestion(name, headers)
        # A name such as L.x is Stata's way to write lag(x).
        if advice := stata_operator_hint(name, self.has):
            return advice
        return (
            f"{suggestion(name, headers)} (If it is a parameter, list it in params=. If it is a "
            "constant, pass it in context=.)"
        )

    def dates_and_columns_named(
        self, is_wanted: Callable[[Any], bool]
    ) -> Iterator[tuple[Any, pd.Series]]:
        """The name and values of each column that holds dates, or whose name ``is_wanted``.

        They are not marked as read. Lazy data are not run again for this, so only their columns
        in use are looked at.
        """
        data = self._data_at_hand
        if data is None or foreign.is_lazy(data):
            data = pd.DataFrame(self.read)
        if isinstance(data, pd.DataFrame):
            for position, (name, dtype) in enumerate(data.dtypes.items()):
                if is_wanted(name) or dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype):
                    yield name, foreign.computable(data.iloc[:, position])
            return
        names = [*filter(is_wanted, data.columns), *foreign.date_columns(data)]
        yield from foreign.read_columns(data, names, {}).items()

    def incomplete(self) -> Any:
        """A mask of the rows that lack a value in any column of the data, used or not."""
        if isinstance(self._data, pd.DataFrame):
            return self._data.isna().any(axis=1).to_numpy()
        columns = foreign.read_columns(self._data, list(self.names), {})
        return pd.DataFrame(columns, index=self.index).isna().any(axis=1).to_numpy()


def _as_pandas(data: Any) -> pd.DataFrame | None:
    """A copy of a pandas frame, or a frame made from a dict of arrays; None for other data."""
    if isinstance(data, pd.DataFrame):
        # From pandas 3 a shallow copy is copied when either side is written to.
        return data.copy(deep=int(pd.__version__.split(".")[0]) < 3)
    if not isinstance(data, Mapping):
        return None
    try:
        return pd.DataFrame({name: foreign.as_vector(values) for name, values in data.items()})
    except (ValueError, TypeError) as error:
        shapes = {name: np.shape(values) for name, values in data.items()}
        raise DataError(
            f"The arrays in data must be one-dimensional and of one length; got {shapes}."
        ) from error


def source_name(source: Any, role: str) -> str:
    """What messages call a source: the column's name, or the role if it is a vector."""
    return source if isinstance(source, str) else role


def name_or_copy(values: Any) -> Any:
    """A copy of a vector, which the user cannot change. A column's name, or None, stays as is."""
    if values is None or isinstance(values, str):
        return values
    values = foreign.as_vector(values)
    return values.copy() if isinstance(values, pd.Series | np.ndarray) else copy.deepcopy(values)


def _matched_to_rows(values: Any, index: pd.Index, role: str) -> pd.Series:
    """A vector in the order of ``index``: a Series by its labels, and anything else by position."""
    if isinstance(values, pd.Series):
        return foreign.computable(_matched_by_label(values, index, role).reset_index(drop=True))
    values = foreign.as_vector(values)
    if np.ndim(values) != 1 or len(values) != len(index):
        raise DataError(
            f"{role} must be a column name or have one value for each of the {len(index):,} rows "
            f"of the data, dropped rows included; its shape is {np.shape(values)}."
        )
    return pd.Series(values, copy=True)


def _matched_by_label(values: pd.Series, index: pd.Index, role: str) -> pd.Series:
    """A Series in the order of ``index``. It must have every label, and match them one way only."""
    level_names = values.index.names
    if len(set(level_names)) > 1 and set(level_names) == set(index.names):
        values = values.reorder_levels(list(index.names))
    if values.index.equals(index):
        return values
    if not values.index.is_unique:
        raise DataError(
            f"The {role} Series has repeated index labels in another order than the data, so "
            "its rows cannot be matched. Put it in the frame and give the column's name."
        )
    if values.index.nlevels == index.nlevels:
        absent = ~index.isin(values.index)
    else:
        absent = np.ones(len(index), dtype=bool)
    if absent.any():
        raise DataError(
            f"The {role} Series lacks {absent.sum():,} of the data's index labels, such as "
            f"{index[absent][0]!r}. To match by position, pass its .to_numpy()."
        )
    return values.reindex(index)


def labelled_rows(
    values: Mapping[str, Any], index: pd.Index, name: str
) -> pd.Series | pd.DataFrame:
    """Each equation's vector, for the user: a Series called ``name``, or a frame if several."""
    if len(values) == 1:
        (vector,) = values.values()
        return pd.Series(vector, index, name=name)
    return pd.DataFrame(values, index)
