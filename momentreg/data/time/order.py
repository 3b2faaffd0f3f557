"""The order of the rows in time, where the model has no ``time=``.

Lags and methods for serial correlation then take the rows to stand oldest first, and would be wrong
without a word if they did not. So the data are searched for a ``Clock``: a column or index level
that may say when each row was observed. A clock *rises* if some row is later than the one above it
in its entity, and *falls* if some row is earlier. It *orders the rows* if it tells all of each
entity's rows apart.

Dates in the index that order the rows are followed. Any other clock only leads to a warning, since
it may mislead: months 11, 12, 1 are in order, and a column of dates may hold birthdays.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.reading.frames import Frame
from momentreg.data.time.clocks import (
    Clock,
    holds_dates,
    holds_dates_as_text,
    is_time_name,
    read_clock,
)
from momentreg.errors import warn
from momentreg.numerics.arrays import Array


class RowOrder:
    """The order in time of some rows of the user's data.

    Attributes
    ----------
    frame : Frame
        The user's data.
    rows : int array or None
        The positions of the rows in the frame, or None for all.
    entity : int array
        The code of the entity of each of those rows; all zero for one time series.
    entity_name : str or None
        The name of the entity's column, or None for one time series.
    """

    def __init__(self, frame: Frame, rows: Array | None, entity: Array, entity_name: Any) -> None:
        self.frame = frame
        self.rows = rows
        self.entity = entity
        self.entity_name = entity_name

    def periods(self) -> Array:
        """Each row's position in time within its entity, counted from zero."""
        if self._followed_clock is None:
            return _positions_within(self.entity)
        by_date = np.argsort(self._followed_clock.ranks, kind="stable")
        periods = np.empty(len(by_date))
        periods[by_date] = _positions_within(self.entity[by_date])
        return periods

    def sorting(self) -> Array | None:
        """The positions that put the rows oldest first; None if nothing shows them out of order."""
        clock = self._clock_showing_disorder()
        return None if clock is None else np.argsort(clock.ranks, kind="stable")

    def warn_if_unsorted(self, what: str, reversible: bool = False) -> None:
        """Warn if the rows do not stand oldest first.

        ``what`` names in the plural what depends on the order. It is ``reversible`` if newest
        first gives the same result.
        """
        clock = self._clock_showing_disorder()
        if clock is None or (reversible and not clock.rises):
            return
        if self._followed_clock is not None:
            problem = f"{what} follow those dates, and not the order of the rows."
        else:
            problem = f"{what} follow the order of the rows, so they may pair the wrong periods."
        warn(f"The rows are not in the order of {clock.label}. {problem} {self._advice(clock)}")

    def warn_of_moment_function(self) -> None:
        """Warn that a moment function reads neighbouring rows. Call only if ``sorting`` exists."""
        clock = self._clock_showing_disorder()
        assert clock is not None
        if clock.holds == "text":
            advice = self._advice(clock)
        else:
            advice = f"Sort the data{self._how_to_sort(clock)}."
            if not clock.orders_rows:
                advice += " If they are a panel, also take lags within each entity."
        warn(
            f"The rows are not in the order of {clock.label}. The moment function gets them as "
            "they stand and reads neighbouring rows, as shift() does, so it may pair the wrong "
            f"periods. {advice}"
        )

    def _advice(self, clock: Clock) -> str:
        """What to do about rows that a clock shows to be out of order."""
        if clock.holds == "text":
            return "These dates are text. Convert them, as with pd.to_datetime, and sort the data."
        time = self._time_argument(clock)
        how = self._how_to_sort(clock)
        if clock.orders_rows:
            return f"Sort the data{how}, or for a formula give the model `time={time}`."
        if self.entity_name is None:
            return (
                f"If the data are a panel, give the model entity= and time={time}. If they are one "
                f"series, sort them{how}."
            )
        return f"Sort the data{how}, or give the model each row's own date as time=."

    def _time_argument(self, clock: Clock) -> str:
        """What to type after ``time=`` to pass the clock."""
        if clock.level is None or clock.name is not None:
            return repr(clock.name)
        if self.frame.index.nlevels == 1:
            return "data.index"
        return f"data.index.get_level_values({clock.level})"

    def _how_to_sort(self, clock: Clock) -> str:
        """Words such as " with `data.sort_index()`"; none if the data are not pandas'."""
        if not self.frame.is_pandas:
            return ""
        if clock.level is not None and self.frame.index.nlevels == 1:
            code = "data.sort_index()"
        elif clock.level is not None and clock.name is None:
            code = f"data.sort_index(level={clock.level})"
        else:
            code = f"data.sort_values({clock.name!r})"
        return f" with `{code}`"

    @cached_property
    def _index_clocks(self) -> list[Clock]:
        """The levels of the index that hold dates, and vary within some entity."""
        index = self.frame.index
        levels = index.levels if isinstance(index, pd.MultiIndex) else [index]
        clocks = []
        for level, labels in enumerate(levels):
            if holds_dates(labels):
                clock = self._read(index.get_level_values(level), index.names[level], level)
                if clock is not None and (clock.rises or clock.falls):
                    clocks.append(clock)
        return clocks

    @cached_property
    def _followed_clock(self) -> Clock | None:
        """The dates in the index by which the rows are reordered; None if they count as they stand.

        They count as they stand if any dates in the index agree with that.
        """
        if not all(clock.falls for clock in self._index_clocks):
            return None
        return next((clock for clock in self._index_clocks if clock.orders_rows), None)

    def _clock_showing_disorder(self) -> Clock | None:
        """A clock by which the rows are out of order, unless another says that they are in it."""
        if self._followed_clock is not None:
            return self._followed_clock
        clocks = self._index_clocks
        if not clocks:
            clocks = [clock for clock in self._other_clocks() if clock is not None]
        if any(clock.rises and not clock.falls for clock in clocks):
            return None
        for clock in clocks:
            # Values that come round again, as weekdays do, say nothing about the order. So a clock
            # counts only if it is dates in the index, tells the rows apart, or never rises.
            if clock.falls and (self._index_clocks or clock.orders_rows or not clock.rises):
                return clock
        return None

    def _other_clocks(self) -> Iterator[Clock | None]:
        """The index levels and columns whose name or values suggest time, each read as a clock."""
        index = self.frame.index
        is_panel_index = index.nlevels == 2 and self.entity_name in index.names
        for level, name in enumerate(index.names):
            labels = index.get_level_values(level)
            is_named_in_panel = is_panel_index and name is not None
            if is_time_name(name) or is_named_in_panel or holds_dates_as_text(labels):
                yield self._read(labels, name, level)
        for name, column in self.frame.dates_and_columns_named(is_time_name):
            yield self._read(pd.Index(column), name, level=None)

    def _read(self, values: pd.Index, name: Any, level: int | None) -> Clock | None:
        """Values over the whole frame as a clock of the chosen rows; None if they are no times."""
        chosen = values if self.rows is None else values[self.rows]
        return read_clock(chosen, name, level, self.entity)


def _positions_within(entity: Array) -> Array:
    """Each row's position among the rows of its entity, as a float."""
    if not entity.any():
        return np.arange(len(entity), dtype=float)
    return pd.Series(entity).groupby(entity).cumcount().to_numpy(dtype=float)
