"""A choice of rows from the user's data, and their place in time. This is the base of ``Table``.

Dropping rows does not copy the data. The *whole frame*, all the rows that the user gave, stays as
it is, and only the positions of the *chosen rows* are recorded. So a lag can still reach a row that
is not in the sample, and the same data can serve several choices of rows.
"""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from momentreg.data.reading import dtypes
from momentreg.data.reading.frames import Frame, labelled_rows, source_name
from momentreg.data.time.calendar import Calendar
from momentreg.data.time.order import RowOrder
from momentreg.data.time.timeline import Timeline
from momentreg.numerics.arrays import ALL, Array, filled


class ChosenRows:
    """The user's data, with some of their rows chosen. At first all are.

    ``entity`` and ``time`` are the user's arguments. New data to predict on are given the rows of
    the fit as ``fitted``, so that their dates are read in periods of the same length.

    Attributes
    ----------
    frame : Frame
        The whole frame, from which columns are read by name.
    rows : int array or None
        The positions of the chosen rows in it, or None for all.
    timeline : Timeline
        The entities and periods of the whole frame. All choices of rows share it.
    """

    def __init__(self, data: Any, entity: Any, time: Any, fitted: ChosenRows | None) -> None:
        self.frame = Frame(data)
        self.rows: Array | None = None
        self.timeline: Timeline = Timeline(
            self.frame, entity, time, None if fitted is None else fitted.timeline
        )

    @property
    def n(self) -> int:
        """The number of chosen rows."""
        return len(self.frame) if self.rows is None else len(self.rows)

    @property
    def index(self) -> pd.Index:
        """The labels of the chosen rows."""
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    def take(self, keep: Array | None) -> Self:
        """A copy that chooses the rows that a mask over the whole frame marks; all for None."""
        taken = copy.copy(self)
        taken.rows = None if keep is None or keep.all() else np.flatnonzero(keep)
        return taken

    def lagged(self, periods: int) -> Self:
        """A copy with each chosen row replaced by its entity's row that many periods earlier.

        Rows that have no such row must have been dropped already.
        """
        if not periods:
            return self
        earlier = self.take(None)
        earlier.rows = self.chosen(self.calendar().before(periods))
        return earlier

    def chosen(self, values: Any) -> Any:
        """A vector over the whole frame, cut down to the chosen rows."""
        return values if self.rows is None else values[self.rows]

    # On a Dask frame, the next three are overridden to leave the rows on the workers.

    def filled(self, row: Any) -> Array:
        """An array with the same number or vector in each chosen row."""
        return filled([ALL], self.n, row)

    def deferred(self, function: Callable[[Any], Any], pick: Any = operator.getitem) -> Array:
        """An array computed from the table, which on a Dask frame is put off until it is needed.

        ``function(table)`` does the work, and ``pick(result, rows)`` takes from its result the
        array for a slice of rows. In memory that happens at once, for all rows.
        """
        return pick(function(self), ALL)

    def labelled(self, values: Mapping[str, Array], name: str) -> Any:
        """Each equation's vector with the rows' labels: a Series ``name``, or a frame if many."""
        return labelled_rows(values, self.index, name)

    def labels(self, source: Any, role: str) -> pd.Categorical:
        """A named column or a vector, as a factor over the whole frame. ``role`` says its use."""
        return dtypes.labels(self.frame.series(source, role), source_name(source, role))

    @property
    def entity(self) -> Any:
        """The user's ``entity=``: a column's name, a vector or None."""
        return self.timeline.entity

    @property
    def time(self) -> Any:
        """The user's ``time=``: a column's name, a vector or None."""
        return self.timeline.time

    def calendar(self) -> Calendar:
        """The entity and period of each row of the whole frame."""
        return self.timeline.calendar()

    def row_order(self) -> RowOrder:
        """The order in time of the chosen rows, for a model without ``time``."""
        return self.timeline.row_order(self.rows, self.n)

    def warn_if_lags_cross(
        self, groupings: Mapping[str, Array], *, check_index: bool = False
    ) -> None:
        """Warn if lags were taken across the entities of what looks like an undeclared panel.

        ``groupings`` has by name the codes, over the whole frame, of groups that may be entities.
        With ``check_index``, the frame's index is looked at too.
        """
        self.timeline.warn_if_lags_cross(groupings, check_index=check_index)
