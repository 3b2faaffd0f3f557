"""A model's ``entity=`` and ``time=``, and the checks that its lags make sense with them.

Either argument may be a column's name, a vector or None. Without ``entity`` the rows are one time
series. Without ``time`` each entity's rows are one period apart, in the order that ``RowOrder``
finds. The result is a ``Calendar``, which has each row's entity and period, and looks up lags.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.data.reading import dtypes
from momentreg.data.reading.frames import Frame, name_or_copy, source_name
from momentreg.data.time.calendar import Calendar
from momentreg.data.time.order import RowOrder
from momentreg.data.time.periods import Periods, read_periods
from momentreg.errors import DataError, warn
from momentreg.numerics.arrays import Array


class Timeline:
    """The place in time of every row of a ``frame``, which holds the user's data.

    ``fitted`` is given for new data to predict on. It is the timeline of the data of the fit.
    """

    def __init__(self, frame: Frame, entity: Any, time: Any, fitted: Timeline | None) -> None:
        self.frame = frame
        self.entity = name_or_copy(entity)
        self.time = name_or_copy(time)
        self.fitted = fitted
        frame.expect([entity, time])
        self._calendar: Calendar | None = None
        # The lags, leads and differences that have been taken, as in "lag(x)".
        self._shift_labels: list[str] = []

    def calendar(self) -> Calendar:
        """The entity and period of each row, read on first use. No two rows may share both."""
        if self._calendar is not None:
            return self._calendar
        entity_codes = np.zeros(len(self.frame), dtype=int)
        if self.entity is not None:
            entities = self.frame.series(self.entity, "entity")
            entity_codes = dtypes.labels(entities, source_name(self.entity, "entity")).codes
        name = source_name(self.time, "time")
        if self.time is None:
            periods = Periods(self._order_of(None, entity_codes).periods())
        else:
            periods = self._read_periods(name, entity_codes)
        calendar = Calendar(entity_codes, periods.period, name, periods.doubt)
        self._refuse_repeats(calendar)
        self._calendar = calendar
        return calendar

    def _read_periods(self, name: str, entity_codes: Array) -> Periods:
        """The time column as periods.

        A few new dates say little about the length of a period. So new data are read together
        with the dates of the fit, which count as those of other entities.
        """
        times = self.frame.series(self.time, "time")
        if self.fitted is None:
            return read_periods(times, name, entity_codes)
        fitted_times = self.fitted.frame.series(self.time, "time")
        if isinstance(fitted_times.dtype, pd.CategoricalDtype):
            return read_periods(times, name, entity_codes)
        # Even the code -1, of a missing entity, must end up above those of the new data.
        offset = int(entity_codes.max(initial=0)) + 2
        fitted_codes = self.fitted.calendar().entity.astype(int) + offset
        both = read_periods(
            pd.concat([times, fitted_times]), name, np.concatenate([entity_codes, fitted_codes])
        )
        return Periods(both.period[: len(times)], both.doubt)

    def _refuse_repeats(self, calendar: Calendar) -> None:
        """Raise an error, with an example, if two rows have the same entity and period."""
        row = calendar.repeated_row()
        if row is None:
            return
        shared = [
            f"{source_name(source, role)} = {self.frame.series(source, role).iloc[row]}"
            for source, role in ((self.entity, "entity"), (self.time, "time"))
            if source is not None
        ]
        if self.entity is None:
            advice = "A time series has one row for each period. For a panel, give entity= too."
        else:
            advice = "A panel has one row for each entity and period. Keep one of them."
        raise DataError(f"Several rows have {' and '.join(shared)}. {advice}")

    def row_order(self, rows: Array | None, n_rows: int) -> RowOrder:
        """The order in time, without ``time``, of the rows at some positions; of all for None."""
        if self.entity is None:
            return self._order_of(rows, np.zeros(n_rows, dtype=int))
        entity_codes = self.calendar().entity
        return self._order_of(rows, entity_codes if rows is None else entity_codes[rows])

    def _order_of(self, rows: Array | None, entity_codes: Array) -> RowOrder:
        """The order in time of the rows at some positions, or of all, given their entities."""
        entity_name = None if self.entity is None else source_name(self.entity, "entity")
        return RowOrder(self.frame, rows, entity_codes, entity_name)

    @property
    def has_shifts(self) -> bool:
        """Whether a lag, lead or difference has been taken, so that the rows are periods."""
        return bool(self._shift_labels)

    def rows_before(self, periods: int, label: str) -> Array:
        """For each row, the position of its entity's row that many periods earlier, or -1.

        ``label`` names the lag. Its first use checks that the data's time suits such a lag.
        """
        if label not in self._shift_labels:
            if self.fitted is None:
                self.calendar().check_lag(label, abs(periods))
            if periods:
                if self.time is None and not self._shift_labels:
                    order = self.row_order(rows=None, n_rows=len(self.frame))
                    order.warn_if_unsorted("Lags, leads and differences")
                self._shift_labels.append(label)
        return self.calendar().before(periods)

    def advice_on_lost_lag(self, gaps: Mapping[str, Array]) -> str:
        """Advice on the first lag, lead or difference that is missing in every row; or empty.

        ``gaps`` has, by each variable's label, a mask of the rows that lack it.
        """
        for label in self._shift_labels:
            if label in gaps and gaps[label].all():
                advice = f"{label} is missing in every row. Check that there are enough periods"
                if self.time is None:
                    return f"{advice}."
                time = source_name(self.time, "time")
                return f"{advice}, and that {time} numbers consecutive periods one apart."
        return ""

    def warn_if_lags_cross(self, groupings: Mapping[str, Array], *, check_index: bool) -> None:
        """Warn if lags were taken down the rows of what looks like a panel, across its entities.

        ``groupings`` has by name the codes of groups that may be entities, such as the clusters.
        With ``check_index``, the first level of the index may be too.
        """
        if not self._shift_labels or self.entity is not None or self.time is not None:
            return
        if check_index:
            groupings = {**groupings, **self._entities_in_index()}
        for name, codes in groupings.items():
            n_crossings = int(np.count_nonzero(np.diff(codes[self.calendar().rows])))
            if n_crossings:
                warn(
                    f"{self._shift_labels[0]} follows row order, and runs from one level of "
                    f"{name} into another in {n_crossings:,} {plural('place', n_crossings)}. For "
                    "a panel, give the model entity= and time=. For one time series, give it "
                    "time=."
                )
                return

    def _entities_in_index(self) -> dict[str, Array]:
        """The name and codes of the index's first level, if it looks like a panel's entity.

        It does if there are more levels, or if it has a name and its labels repeat.
        """
        index = self.frame.index
        if index.nlevels == 1 and (index.name is None or index.is_unique):
            return {}
        codes, _ = pd.factorize(index.get_level_values(0))
        return {str(index.names[0] or "the index"): codes}
