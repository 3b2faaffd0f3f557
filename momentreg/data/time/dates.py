"""Dates as periods: whole numbers that are one apart for consecutive observations.

A column of dates does not say whether the data are monthly, weekly or daily, so the length of a
period is found from the dates themselves. Months differ in length, working days skip weekends, and
a weekly series may move by a day for a holiday; none of these should count as a skipped period.

``entity`` has a code for each date. A *step* is the distance from one of an entity's dates to its
next.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentreg.numerics.arrays import Array

_SECONDS_IN_DAY = 86_400.0
# A numbering is regular if at least this share of the steps are one period long.
_REGULAR_SHARE = 0.75
# Dates in distinct months are monthly, or rarer, if no two are closer than this.
_SHORTEST_MONTHLY_STEP = np.timedelta64(25, "D")
_FOUR_WEEKS = np.timedelta64(28, "D")
# Daily data must cover more days than this to show that some days of the week are always skipped.
_DAYS_TO_SHOW_WEEKENDS = 14
# Usual lengths of a period in days: a day, a week, a third of a month, and so on up to a year.
_USUAL_LENGTHS = np.array(
    [1, 7, 10.146, 14, 15.218, 28, 30.437, 60.87, 91.31, 121.75, 182.62, 365.25]
)
# A median step within about 10% of a usual length is taken to be that length.
_NEAR_USUAL_LENGTH = 0.1
# A step within this many periods of one counts as one period.
_NEAR_ONE_PERIOD = 0.25
# No step may be further than this from a whole number of periods. It is three days in a week;
# anything nearer to half a period could be rounded either way.
_MOST_ROUNDING = 0.43


def date_periods(dates: pd.DatetimeIndex, entity: Array) -> Array:
    """The period of each date, with zero for the earliest.

    The dates are counted exactly, in the longest period that suits them all. If that leaves them
    irregular, and rounding each step to their usual step does not, they are rounded.
    """
    distinct = dates.unique().sort_values()
    if len(distinct) == 1:
        return np.zeros(len(dates))
    exact = _exact_periods(distinct)[distinct.get_indexer(dates)]
    steps = _steps(exact, entity)
    if not len(steps) or np.mean(steps == np.gcd.reduce(steps)) >= _REGULAR_SHARE:
        return exact
    days = np.asarray((dates - distinct[0]).total_seconds()) / _SECONDS_IN_DAY
    rounded = _rounded_periods(days, entity)
    return exact if rounded is None else rounded


def _steps(times: Array, entity: Array) -> Array:
    """The distances between each entity's consecutive distinct times."""
    order = np.lexsort((times, entity))
    same_entity = np.diff(entity[order]) == 0
    distances = np.diff(times[order])[same_entity]
    return distances[distances > 0]


def _exact_periods(distinct: pd.DatetimeIndex) -> Array:
    """Sorted distinct dates, counted in years, quarters, months, weeks, days or less."""
    days = _calendar_days(distinct)
    months = days.year * 12 + days.month
    if months.is_unique and np.diff(days).min() >= _SHORTEST_MONTHLY_STEP:
        is_four_weekly = len(days) > 2 and (np.diff(days) == _FOUR_WEEKS).all()
        if not is_four_weekly:
            elapsed_months = np.asarray(months - months[0], dtype=np.int64)
            # The period divides a year, so data from every fifth year are five periods apart.
            return elapsed_months // np.gcd.reduce([*elapsed_months, 12])
    if not days.is_unique:
        # Some days have several times, so these are counted in the ticks that pandas stores.
        elapsed_ticks = distinct.asi8 - distinct.asi8[0]
        return elapsed_ticks // np.gcd.reduce(elapsed_ticks)
    return _periods_of_days(days)


def _periods_of_days(days: pd.DatetimeIndex) -> Array:
    """Sorted distinct days, counted in working days or else in their common number of days."""
    dates = days.to_numpy().astype("datetime64[D]")
    elapsed = (dates - dates[0]).astype(np.int64)
    if np.gcd.reduce(elapsed) == 1 and elapsed[-1] > _DAYS_TO_SHOW_WEEKENDS:
        # Whether each day of the week occurs, from Monday to Sunday.
        weekday_occurs = np.isin(range(7), days.day_of_week)
        if not weekday_occurs[5:].any():
            return np.busday_count(dates[0], dates)
        if weekday_occurs.sum() >= 5:
            return np.busday_count(dates[0], dates, weekmask=weekday_occurs)
    return elapsed // np.gcd.reduce(elapsed)


def _calendar_days(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The day of each date in local time, without the time of day."""
    local = dates.tz_localize(None)
    times_of_day = (local - local.normalize()).unique()
    # Midnights that were stored in another zone fall at 23:00 of the day before for half the year.
    if len(times_of_day) == 2 and abs(times_of_day[0] - times_of_day[1]) == pd.Timedelta(hours=23):
        local = local + pd.Timedelta(hours=1)
    return local.normalize()


def _rounded_periods(days: Array, entity: Array) -> Array | None:
    """Periods from rounding each step to a multiple of the usual one; None if that is doubtful.

    ``days`` is the time since the earliest date.
    """
    length = _period_length(_steps(days, entity))
    if length is None:
        return None
    order = np.lexsort((days, entity))
    starts_entity = np.diff(entity[order], prepend=entity.min() - 1) != 0
    # For each sorted row, the position of the first row of its entity.
    entity_start = np.flatnonzero(starts_entity)[np.cumsum(starts_entity) - 1]
    # The steps are rounded one by one, so that small deviations cannot add up to a period.
    elapsed = np.cumsum(np.round(np.diff(days[order], prepend=0.0) / length))
    first_period = np.round(days[order][entity_start] / length)
    periods = np.empty(len(days))
    periods[order] = elapsed - elapsed[entity_start] + first_period
    return periods


def _period_length(steps: Array) -> float | None:
    """The usual step in days; None if it is over a year, or the steps are not near multiples."""
    length = float(np.median(steps))
    nearest = _USUAL_LENGTHS[np.abs(np.log(_USUAL_LENGTHS / length)).argmin()]
    if abs(np.log(nearest / length)) < _NEAR_USUAL_LENGTH:
        length = nearest
    in_periods = steps / length
    is_regular = np.mean(np.abs(in_periods - 1) <= _NEAR_ONE_PERIOD) >= _REGULAR_SHARE
    rounding = np.abs(in_periods - np.maximum(np.round(in_periods), 1))
    if length > _USUAL_LENGTHS[-1] or not is_regular or not (rounding <= _MOST_ROUNDING).all():
        return None
    return length
