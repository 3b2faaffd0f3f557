"""Time as whole periods, and which row lies a given number of periods before another."""

from __future__ import annotations

import datetime

import numpy as np
import pandas as pd

from momentreg.data.dtypes import clean
from momentreg.errors import DataError
from momentreg.numerics.arrays import Array


def periods(series: pd.Series, name: str) -> Array:
    """Whole numbers, one apart for consecutive periods; NaN where time is missing."""
    known = series.notna().to_numpy()
    values = series[known]
    if isinstance(values.dtype, pd.CategoricalDtype):
        numbered = values.cat.ordered and values.cat.categories.dtype.kind == "O"
        values = values.cat.codes if numbered else values.astype(values.cat.categories.dtype)
    out = np.full(len(series), np.nan)
    first = values.iloc[0] if len(values) else 0
    if isinstance(first, pd.Period):
        out[known] = pd.PeriodIndex(values).asi8 // first.freq.n
    elif isinstance(first, datetime.date):
        out[known] = _date_periods(pd.DatetimeIndex(values))
    elif isinstance(first, str):
        raise DataError(
            f"The time column {name!r} holds text, such as {first!r}. Convert it with "
            "pd.to_datetime, pd.PeriodIndex or pd.to_numeric."
        )
    else:
        out[known] = clean(values, name)
        if np.isinf(out).any() or (out % 1 > 0).any():
            raise DataError(
                f"The time column {name!r} must hold whole numbers, dates or periods. "
                "Number the periods, for instance 4 * year + quarter."
            )
    return out


def _date_periods(dates: pd.DatetimeIndex) -> Array:
    """Count in the dates' own step: years, quarters, months, weeks, working days, or less."""
    distinct = dates.unique().sort_values()
    if len(distinct) == 1:
        return np.zeros(len(dates))
    months, days = distinct.year * 12 + distinct.month, distinct.tz_localize(None).normalize()
    if (
        months.is_unique
        and np.diff(days).min() >= np.timedelta64(25, "D")
        and not _four_weekly(days)
    ):
        count = np.asarray(months - months[0])
        step = np.gcd.reduce([*count, 12])
    elif days.is_unique:
        plain = days.to_numpy().astype("datetime64[D]")
        count = (plain - plain[0]).astype(int)
        step = np.gcd.reduce(count)
        if step == 1 and count[-1] > 14 and np.is_busday(plain).all():
            count = np.busday_count(plain[0], plain)
    else:
        count = distinct.asi8 - distinct.asi8[0]
        step = np.gcd.reduce(count)
    return (count // step)[distinct.get_indexer(dates)]


def _four_weekly(days: pd.DatetimeIndex) -> bool:
    return len(days) > 2 and bool((np.diff(days) == np.timedelta64(28, "D")).all())


class Calendar:
    """Each row's entity (-1 if missing) and period (NaN if missing)."""

    def __init__(self, entity: Array, period: Array) -> None:
        self.entity, self.period = entity, period
        self.known = np.flatnonzero((entity >= 0) & ~np.isnan(period))
        self.distinct, rank = np.unique(period[self.known], return_inverse=True)
        keys = entity[self.known].astype(np.int64) * len(self.distinct) + rank
        order = np.argsort(keys, kind="stable")
        self.keys, self.rows = keys[order], self.known[order]

    def repeated(self) -> int | None:
        """A row whose entity and period another row has too."""
        again = np.flatnonzero(np.diff(self.keys) == 0)
        return int(self.rows[again[0]]) if len(again) else None

    def before(self, lag: int) -> Array:
        """For each row, the row ``lag`` periods earlier in its entity, or -1."""
        out = np.full(len(self.entity), -1)
        if not len(self.known):
            return out
        wanted = self.period[self.known] - lag
        rank = np.minimum(np.searchsorted(self.distinct, wanted), len(self.distinct) - 1)
        keys = self.entity[self.known].astype(np.int64) * len(self.distinct) + rank
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        found = (self.distinct[rank] == wanted) & (self.keys[place] == keys)
        out[self.known[found]] = self.rows[place[found]]
        return out


def row_order(entity: Array) -> Array:
    """Periods for data without a time column: each row's position within its entity."""
    return pd.Series(entity).groupby(entity).cumcount().to_numpy(dtype=float)
