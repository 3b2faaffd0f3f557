"""Signs of time in data for which the model has no ``time=``.

A *clock* is a column or a level of the index that may say when each row was observed: dates, whole
numbers such as years, or dates written as text. It is used to check that the rows stand oldest
first. This module reads one, and says how it runs down the rows of each entity.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from momentreg.data.reading.disguises import is_date_text
from momentreg.numerics.arrays import Array

_TIME_NAME = re.compile(
    r"date|time|datetime|timestamp|f?year|yr|quarter|qtr|month|week|day|period|wave|visit|t", re.I
)
# Text such as 2001-03-31, 2001M03 or 2001Q1, whose alphabetical order is its order in time.
_SORTABLE_DATE = re.compile(r"\d{4}(-\d\d(-\d\d([ T][\d:.]+)?)?|-?[Qq]\d|[Mm]\d\d)")
_DATE_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")
# Whether text holds dates is judged by its first so many labels.
_LABELS_EXAMINED = 5


@dataclass(frozen=True)
class Clock:
    """An index level or a column that may say when each row was observed.

    Attributes
    ----------
    name : object
        Its name, which is None for an unnamed index.
    level : int or None
        Its position among the levels of the index, or None for a column.
    holds : {"dates", "numbers", "text"}
        How it writes time.
    ranks : int array of shape (n,)
        The place of each row's value among the distinct ones, earliest first; -1 if it is missing.
    entity : int array of shape (n,)
        The code of each row's entity; -1 if it is missing.
    """

    name: Any
    level: int | None
    holds: Literal["dates", "numbers", "text"]
    ranks: Array
    entity: Array

    @property
    def label(self) -> str:
        """What messages call it."""
        return "the index" if self.name is None else repr(self.name)

    @cached_property
    def _dated_rows(self) -> Array:
        """The rows that have an entity and a value, grouped by entity and otherwise in order."""
        rows = np.flatnonzero((self.entity >= 0) & (self.ranks >= 0))
        return rows[np.argsort(self.entity[rows], kind="stable")]

    @cached_property
    def _steps(self) -> Array:
        """The change in rank from each row to the next one of the same entity."""
        same_entity = np.diff(self.entity[self._dated_rows]) == 0
        return np.diff(self.ranks[self._dated_rows])[same_entity]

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
        if len(self._dated_rows) < np.count_nonzero(self.entity >= 0):
            return False
        entity_and_rank = self.entity.astype(np.int64) * len(self.ranks) + self.ranks
        return len(np.unique(entity_and_rank[self._dated_rows])) == len(self._dated_rows)


def read_clock(values: pd.Index, name: Any, level: int | None, entity: Array) -> Clock | None:
    """The values as a clock; None unless they are dates, whole numbers or dates as text."""
    if isinstance(values, pd.CategoricalIndex):
        values = pd.Index(np.asarray(values))
    try:
        ranks, distinct = pd.factorize(values, sort=True)
    except TypeError:
        return None
    if holds_dates(distinct):
        return Clock(name, level, "dates", ranks, entity)
    if distinct.dtype.kind in "iuf" and len(distinct) > 2 and not (distinct % 1).any():
        return Clock(name, level, "numbers", ranks, entity)
    if holds_dates_as_text(distinct):
        return _ranked_by_date(Clock(name, level, "text", ranks, entity), distinct)
    return None


def _ranked_by_date(alphabetical: Clock, labels: pd.Index) -> Clock:
    """A clock of text, whose sorted ``labels`` are given, with its ranks in the order of time.

    01/02 is read with the month first, unless that puts the rows out of order.
    """
    if _SORTABLE_DATE.fullmatch(labels[0]):
        return alphabetical
    for day_first in (False, True):
        dates = pd.to_datetime(
            labels, format="mixed", dayfirst=day_first, errors="coerce", utc=True
        )
        label_ranks, _ = pd.factorize(dates, sort=True)
        # A missing value has the rank -1, which picks the -1 at the end.
        clock = replace(alphabetical, ranks=np.append(label_ranks, -1)[alphabetical.ranks])
        if not clock.falls:
            break
    return clock


def is_time_name(name: Any) -> bool:
    """Whether a name is a usual one for time, such as "year" or "t"."""
    return isinstance(name, str) and bool(_TIME_NAME.fullmatch(name))


def holds_dates(labels: pd.Index) -> bool:
    """Whether the labels are dates, periods or durations."""
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.categories
    return labels.dtype.kind in "OMm" and labels.inferred_type in _DATE_TYPES


def holds_dates_as_text(labels: pd.Index) -> bool:
    """Whether the first few labels are all text that spells a day, a month or a quarter."""
    first = labels[:_LABELS_EXAMINED].tolist()
    if not first or not all(isinstance(label, str) for label in first):
        return False
    return all(is_date_text(label) or _SORTABLE_DATE.fullmatch(label) for label in first)
