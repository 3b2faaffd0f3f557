"""The order of the rows in time, where the model has no ``time=``."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.disguises import is_date_text
from momentreg.data.frames import Frame
from momentreg.data.time.calendar import row_order
from momentreg.errors import warn
from momentreg.numerics.arrays import Array

_TIME_NAME = re.compile(
    r"date|time|datetime|timestamp|f?year|yr|quarter|qtr|month|week|day|period|wave|visit|t", re.I
)
# Text such as 2001-03-31, 2001M03 or 2001Q1, whose alphabetical order is its order in time.
_SORTABLE_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([ T][\d:.]+)?)?|-?[Qq]\d|[Mm]\d\d)")
_DATE_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


@dataclass(frozen=True)
class _Clock:
    """An index level or a column that may say when each row was observed.

    ``kind`` is "dates", "numbers" or "text". ``ranks`` numbers the distinct values in increasing
    order, with -1 for a missing one. ``level`` is the position in the index, or None for a column.
    """

    name: Any
    level: int | None
    kind: str
    ranks: Array
    entity: Array

    @property
    def label(self) -> str:
        return "the index" if self.name is None else repr(self.name)

    @cached_property
    def _known(self) -> Array:
        """The rows that have an entity and a value, grouped by entity and otherwise in order."""
        rows = np.flatnonzero((self.entity >= 0) & (self.ranks >= 0))
        return rows[np.argsort(self.entity[rows], kind="stable")]

    @cached_property
    def _steps(self) -> Array:
        same_entity = np.diff(self.entity[self._known]) == 0
        return np.diff(self.ranks[self._known])[same_entity]

    @property
    def rises(self) -> bool:
        """Whether some row is later than the one above it in its entity."""
        return bool((self._steps > 0).any())

    @property
    def falls(self) -> bool:
        """Whether some row is earlier than the one above it in its entity."""
        return bool((self._steps < 0).any())

    @cached_property
    def orders_rows(self) -> bool:
        """Whether every row has a value, and no two rows of an entity have the same."""
        if len(self._known) < np.count_nonzero(self.entity >= 0):
            return False
        cells = self.entity.astype(np.int64) * len(self.ranks) + self.ranks
        return len(np.unique(cells[self._known])) == len(self._known)


class RowOrder:
    """The order in time of some ``rows`` of a frame, or of all if that is None.

    Dates in the index decide it, if they tell each entity's rows apart. Otherwise the rows count as
    they stand, and other signs of time only lead to a warning: months 11, 12, 1 are in order, and
    a column of dates may hold birthdays. ``entity`` has a code for each of the rows.
    """

    def __init__(self, frame: Frame, rows: Array | None, entity: Array, entity_name: Any) -> None:
        self.frame, self.rows = frame, rows
        self.entity, self.entity_name = entity, entity_name

    def periods(self) -> Array:
        """Each row's position in time within its entity, counted from zero."""
        if self._followed is None:
            return row_order(self.entity)
        by_date = np.argsort(self._followed.ranks, kind="stable")
        periods = np.empty(len(by_date))
        periods[by_date] = row_order(self.entity[by_date])
        return periods

    def warn_if_unsorted(self, what: str, reversible: bool = False) -> None:
        """Warn if the rows do not stand oldest first.

        ``what`` names in the plural what depends on the order. It is ``reversible`` if newest
        first gives the same result.
        """
        clock = self._followed or self._contradicting()
        if clock is None or (reversible and not clock.rises):
            return
        if self._followed is not None:
            problem = f"{what} follow those dates, and not the order of the rows."
        else:
            problem = f"{what} follow the order of the rows, so they may pair the wrong periods."
        warn(f"The rows are not in the order of {clock.label}. {problem} {self._cure(clock)}")

    def sorting(self) -> Array | None:
        """The positions that put the rows oldest first; None if nothing shows them out of order."""
        clock = self._followed or self._contradicting()
        return None if clock is None else np.argsort(clock.ranks, kind="stable")

    def warn_of_function(self) -> None:
        """Warn that a moment function reads neighbouring rows, where there is a ``sorting``."""
        clock = self._followed or self._contradicting()
        assert clock is not None
        cure = f"Sort the data{self._spellings(clock)[1]}."
        if clock.kind == "text":
            cure = self._cure(clock)
        elif not clock.orders_rows:
            cure += " If they are a panel, also take lags within each entity."
        warn(
            f"The rows are not in the order of {clock.label}. The moment function gets them as "
            "they stand and reads neighbouring rows, as shift() does, so it may pair the wrong "
            f"periods. {cure}"
        )

    def _spellings(self, clock: _Clock) -> tuple[str, str]:
        """What to type as ``time=``, and the words that say how to sort by the clock."""
        time = repr(clock.name)
        sort = f"data.sort_values({clock.name!r})"
        if clock.level is not None and self.frame.index.nlevels == 1:
            sort = "data.sort_index()"
            time = "data.index" if clock.name is None else time
        elif clock.level is not None and clock.name is None:
            sort = f"data.sort_index(level={clock.level})"
            time = f"data.index.get_level_values({clock.level})"
        return time, f" with `{sort}`" if self.frame.is_pandas else ""

    def _cure(self, clock: _Clock) -> str:
        time, sort = self._spellings(clock)
        if clock.kind == "text":
            return "These dates are text. Convert them, as with pd.to_datetime, and sort the data."
        if self.entity_name is None and not clock.orders_rows:
            return (
                f"If the data are a panel, give the model entity= and time={time}. If they are one "
                f"series, sort them{sort}."
            )
        if not clock.orders_rows:
            return f"Sort the data{sort}, or give the model each row's own date as time=."
        return f"Sort the data{sort}, or for a formula give the model `time={time}`."

    @cached_property
    def _index_dates(self) -> list[_Clock]:
        """The levels of the index that hold dates, and vary within some entity."""
        index = self.frame.index
        levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
        dated = [j for j, labels in enumerate(levels) if _holds_dates(labels)]
        clocks = (self._clock(index.get_level_values(j), index.names[j], j) for j in dated)
        return [clock for clock in clocks if clock and (clock.rises or clock.falls)]

    @cached_property
    def _followed(self) -> _Clock | None:
        """The dates in the index by which the rows are put in order, if they are out of it."""
        if not all(clock.falls for clock in self._index_dates):
            return None
        return next((clock for clock in self._index_dates if clock.orders_rows), None)

    def _contradicting(self) -> _Clock | None:
        """A sign of time by which the rows are out of order, unless another says they are in it."""
        clocks = self._index_dates or [clock for clock in self._other_clocks() if clock]
        if any(clock.rises and not clock.falls for clock in clocks):
            return None
        for clock in clocks:
            # Values that come round again, as weekdays do, say nothing about the order.
            if clock.falls and (self._index_dates or clock.orders_rows or not clock.rises):
                return clock
        return None

    def _other_clocks(self) -> Iterator[_Clock | None]:
        index = self.frame.index
        is_panel = index.nlevels == 2 and self.entity_name in index.names
        for level, name in enumerate(index.names):
            labels = index.get_level_values(level)
            if _is_time_name(name) or (is_panel and name is not None) or _is_dated_text(labels):
                yield self._clock(labels, name, level)
        for name, column in self.frame.dates_and_columns_named(_is_time_name):
            yield self._clock(pd.Index(column), name, None)

    def _clock(self, values: pd.Index, name: Any, level: int | None) -> _Clock | None:
        """The values as a clock; None if they are no dates, whole numbers or dates as text."""
        values = values if self.rows is None else values[self.rows]
        if isinstance(values, pd.CategoricalIndex):
            values = pd.Index(np.asarray(values))
        try:
            ranks, distinct = pd.factorize(values, sort=True)
        except TypeError:
            return None
        if _holds_dates(distinct):
            kind = "dates"
        elif distinct.dtype.kind in "iuf" and len(distinct) > 2 and not (distinct % 1).any():
            kind = "numbers"
        elif _is_dated_text(distinct):
            return self._text_clock(_Clock(name, level, "text", ranks, self.entity), distinct)
        else:
            return None
        return _Clock(name, level, kind, ranks, self.entity)

    def _text_clock(self, alphabetical: _Clock, labels: pd.Index) -> _Clock:
        """The clock of dates in text. If 01/02 can be read two ways, one in order is preferred."""
        if _SORTABLE_DATE.fullmatch(labels[0]):
            return alphabetical
        for day_first in (False, True):
            dates = pd.to_datetime(
                labels, format="mixed", dayfirst=day_first, errors="coerce", utc=True
            )
            ranks = np.append(pd.factorize(dates, sort=True)[0], -1)[alphabetical.ranks]
            clock = replace(alphabetical, ranks=ranks)
            if not clock.falls:
                break
        return clock


def _is_time_name(name: Any) -> bool:
    return isinstance(name, str) and bool(_TIME_NAME.fullmatch(name))


def _holds_dates(labels: pd.Index) -> bool:
    labels = labels.categories if isinstance(labels, pd.CategoricalIndex) else labels
    return labels.dtype.kind in "OMm" and labels.inferred_type in _DATE_TYPES


def _is_dated_text(labels: pd.Index) -> bool:
    """Judged by the first few labels."""
    first = labels[:5].tolist()
    if not first or not all(isinstance(label, str) for label in first):
        return False
    return all(is_date_text(label) or _SORTABLE_DATE.fullmatch(label) for label in first)
