"""A time column as periods: whole numbers that are one apart for consecutive observations.

Users write time as dates, pandas periods, ordered categories, plain numbers, or *calendar codes*
such as 200112 for December 2001. Taken as a number, that code would be 89 periods before January
2002, and a lag would be missing there. Each way of writing is therefore read on its own terms.

``name`` is the time column's, for messages. ``entity`` has a code for each row's entity.
"""

from __future__ import annotations

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.reading.dtypes import clean, without_stata_missing
from momentreg.data.reading.levels import LONG_INTEGER
from momentreg.data.time.dates import date_periods
from momentreg.errors import DataError
from momentreg.numerics.arrays import Array

# A calendar code starts with a year between these two.
_FIRST_YEAR, _LAST_YEAR = 1800, 2200
# The smallest code is the first quarter of the first year. The longest has 14 digits, to seconds.
_SMALLEST_CODE = 10 * _FIRST_YEAR + 1
_CODE_LIMIT = 1e14
# By the letter in a label such as 2001Q3: half-years, quarters, months and weeks in a year.
_PERIODS_IN_YEAR = {"h": 2, "q": 4, "m": 12, "w": 52}
# Ordered categories are evenly spaced if the longest step is at most this times the shortest.
_EVEN_SPACING = 1.25


class Periods(NamedTuple):
    """Each row's ``period``, and a warning of any ``doubt`` that the column was read rightly."""

    period: Array
    doubt: str = ""


def read_periods(series: pd.Series, name: str, entity: Array) -> Periods:
    """The period of each row of a time column, as floats with NaN where time is missing."""
    series = without_stata_missing(series)
    is_known = series.notna().to_numpy()
    known = _periods_of_known(series[is_known], name, entity[is_known])
    period = np.full(len(series), np.nan)
    period[is_known] = known.period
    return Periods(period, known.doubt)


def _periods_of_known(values: pd.Series, name: str, entity: Array) -> Periods:
    """The periods of a time column that has no missing values."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.cat.categories
        if values.cat.ordered and categories.dtype.kind == "O":
            doubt = _doubt_about_categories(categories.tolist(), name)
            return Periods(values.cat.codes.to_numpy(), doubt)
        values = values.astype(categories.dtype)
    first = values.iloc[0] if len(values) else 0
    if isinstance(first, pd.Period):
        # pandas numbers the periods of "2M" in months, so the multiple is divided out.
        return Periods(pd.PeriodIndex(values).asi8 // first.freq.n)
    if isinstance(first, datetime.date | datetime.timedelta | np.datetime64):
        return Periods(date_periods(_as_dates(values, name), entity))
    _refuse_text(values, name)
    return _periods_of_numbers(_whole_numbers(values, name), name, entity)


def _as_dates(values: pd.Series, name: str) -> pd.DatetimeIndex:
    """Dates or durations as a DatetimeIndex. Dates of several time zones are converted to UTC."""
    try:
        if isinstance(values.iloc[0], datetime.timedelta):
            return pd.Timestamp(0) + pd.TimedeltaIndex(values)
        if values.dtype == object:
            zones = {str(getattr(value, "tzinfo", None)) for value in values}
            if len(zones) > 1:
                values = pd.to_datetime(values, utc=True)
        return pd.DatetimeIndex(values)
    except (TypeError, ValueError):
        raise DataError(
            f"The time column {name!r} mixes dates with other values. Convert it with "
            "pd.to_datetime."
        ) from None


def _refuse_text(values: pd.Series, name: str) -> None:
    """Raise an error if any value is text, and show one without a digit if there is such."""
    if values.dtype.kind != "O":
        return
    texts = [value for value in values.unique() if isinstance(value, str)]
    if texts:
        example = next((text for text in texts if not re.search(r"\d", text)), texts[0])
        raise DataError(
            f"The time column {name!r} holds text, such as {example!r}. Convert it with "
            "pd.to_datetime, pd.PeriodIndex or pd.to_numeric."
        )


def _whole_numbers(values: pd.Series, name: str) -> Array:
    """A numeric time column as floats. Integers that floats would round are counted from zero."""
    if values.dtype.kind in "iu" and len(values) and values.max() > LONG_INTEGER:
        values = values - values.min()
    numbers = np.asarray(clean(values, name))
    if np.isinf(numbers).any() or (numbers % 1 > 0).any():
        raise DataError(
            f"The time column {name!r} must hold whole numbers, dates or periods. "
            "Number the periods, for instance 4 * year + quarter."
        )
    return numbers


def _periods_of_numbers(numbers: Array, name: str, entity: Array) -> Periods:
    """Whole numbers as periods: decoded if every one is a calendar code, and else as they are.

    A code is a year followed by a quarter (20011), a month or week (200101), a day of the year
    (2001031), or a month and day (20010131) with perhaps hours, minutes and seconds.
    """
    if not len(numbers) or not _SMALLEST_CODE <= numbers.min() <= numbers.max() < _CODE_LIMIT:
        return Periods(numbers)
    codes, code_of_row = np.unique(numbers.astype(np.int64), return_inverse=True)
    n_digits = len(str(codes[0]))
    digits_after_year = n_digits - 4
    year, within_year = np.divmod(codes, 10**digits_after_year)
    if year[0] < _FIRST_YEAR or year[-1] > _LAST_YEAR:
        return Periods(numbers)

    if n_digits in (8, 10, 12, 14):
        date_format = "%Y%m%d%H%M%S"[: n_digits - 2]
        dates = pd.to_datetime(codes.astype(str), format=date_format, errors="coerce")
        return Periods(numbers if dates.hasnans else date_periods(dates[code_of_row], entity))
    if year[0] == year[-1] or within_year.min() < 1:
        return Periods(numbers)

    largest = within_year.max()
    doubt = ""
    if digits_after_year == 1 and largest <= 4 and len(codes) > 4:
        periods = 4 * year + within_year
    elif digits_after_year == 2 and largest <= 12:
        months = 12 * year + within_year
        elapsed = months - months[0]
        # Months 3, 6, 9 and 12 are quarters, and likewise for other divisors of a year.
        periods = elapsed // np.gcd.reduce([*elapsed, 12])
        if largest <= 4:
            doubt = (
                f"{name} is read as year and month, so each year ends in a gap. If it is year and "
                f"quarter, pass time=4 * ({name} // 100) + {name} % 100."
            )
    elif digits_after_year == 2 and largest <= 53:
        periods = _counted_across_years(year, within_year, _weeks_in_years(year, within_year))
    elif digits_after_year == 3 and largest <= 366:
        periods = _counted_across_years(year, within_year, _days_in_years(year))
    else:
        return Periods(numbers)
    return Periods(periods[code_of_row], doubt)


def _counted_across_years(year: Array, within_year: Array, year_lengths: list[int]) -> Array:
    """Weeks or days since the first year began, given the length of each year from then on."""
    year_starts = np.cumsum(year_lengths) - year_lengths
    return year_starts[year - year[0]] + within_year


def _days_in_years(year: Array) -> list[int]:
    """The number of days in each year from the first of these sorted years to the last."""
    years = range(year[0], year[-1] + 1)
    return [datetime.date(number, 12, 31).timetuple().tm_yday for number in years]


def _weeks_in_years(year: Array, week: Array) -> list[int]:
    """The number of weeks in each year from the first of these sorted years to the last.

    If the data have no week 53, every year has 52. Otherwise a year has 53 if the data or the ISO
    calendar say so.
    """
    long_in_data = set(year[week == 53].tolist())
    lengths = []
    for number in range(year[0], year[-1] + 1):
        # The 28th of December is always in the last ISO week.
        is_long_by_iso = datetime.date(number, 12, 28).isocalendar().week == 53
        is_long = number in long_in_data or (is_long_by_iso and bool(long_in_data))
        lengths.append(53 if is_long else 52)
    return lengths


def _doubt_about_categories(labels: list[object], name: str) -> str:
    """A warning if the labels of ordered categories suggest that they are not one period apart.

    Returns "" if they do not. Raises an error if the labels show that the order is wrong.
    """
    texts = [str(label) for label in labels]
    positions, times = _implied_times(texts)
    if len(positions) < 2:
        return _doubt_about_alphabetical_order(texts, name)
    step_lengths = np.diff(times) / np.diff(positions)
    if (step_lengths < 0).any():
        j = int(step_lengths.argmin())
        raise DataError(
            f"The categories of {name!r} are not in time order: {labels[positions[j]]!r} stands "
            f"before {labels[positions[j + 1]]!r}. Reorder them, or give numbers or dates."
        )
    # A step can be zero, as a 53rd week has the number of the next year's first.
    if step_lengths.max() <= _EVEN_SPACING * max(step_lengths.min(), 1):
        return ""
    j = int(step_lengths.argmax())
    return (
        f"Each category of {name} counts as one period, although {labels[positions[j]]!r} and "
        f"{labels[positions[j + 1]]!r} are further apart than others. If periods are missing "
        "between them, give time= a column of numbers or dates."
    )


def _doubt_about_alphabetical_order(texts: list[str], name: str) -> str:
    """A warning if categories such as Apr, Aug, Dec seem to have been sorted as text; else ""."""
    if len(texts) < 3 or texts != sorted(texts):
        return ""
    # Single characters, and labels of one length that start with a year, are meant to sort so.
    have_one_length = len(set(map(len, texts))) == 1
    if have_one_length and re.match(r"\d{4}|.$", texts[0]):
        return ""
    first = listing(map(repr, texts[:3]))
    return (
        f"The categories of {name} are in alphabetical order ({first}), which is taken as the "
        "order in time. If that is wrong, give time= a column of numbers or dates."
    )


def _implied_times(texts: list[str]) -> tuple[Array, Array]:
    """The positions of the labels that imply a time, and those times as periods."""
    times = _times_of_dated_labels(texts)
    if times is not None:
        return np.arange(len(texts)), times
    return _times_of_numbered_labels(texts)


def _times_of_dated_labels(texts: list[str]) -> Array | None:
    """The periods of labels such as 2001Q3 or "March 2001"; None unless all are such."""
    if not all(re.search(r"\d{4}", text) and not text.isdigit() for text in texts):
        return None
    counts = []
    for text in texts:
        if match := re.fullmatch(r"(\d{4})[- ]?([hqmw])(\d\d?)", text.lower()):
            year, letter, within_year = match.groups()
            counts.append(_PERIODS_IN_YEAR[letter] * int(year) + int(within_year))
    if len(counts) == len(texts):
        return np.array(counts)
    dates = pd.to_datetime(pd.Index(texts), format="mixed", errors="coerce", utc=True)
    # In 01/02/2001 the day and the month cannot be told apart.
    if dates.hasnans or any(re.match(r"\d\d?\D\d\d?\D", text) for text in texts):
        return None
    return date_periods(dates, entity=np.zeros(len(dates)))


def _times_of_numbered_labels(texts: list[str]) -> tuple[Array, Array]:
    """The positions and periods of the labels that hold one number, as "wave 3" does.

    Both are empty unless all such labels have the same text around their number.
    """
    positions = []
    numbers = []
    surroundings = set()
    for position, text in enumerate(texts):
        if match := re.fullmatch(r"(\D*?)(-?\d+)(?:\.0)?(\D*)", text):
            prefix, digits, suffix = match.groups()
            positions.append(position)
            # In "wave-3" the hyphen is no sign.
            numbers.append(abs(int(digits)) if prefix else int(digits))
            surroundings.add((prefix, suffix))
    if len(surroundings) != 1:
        return np.zeros(0), np.zeros(0)
    times = _periods_of_numbers(np.array(numbers), name="", entity=np.zeros(len(numbers)))
    return np.array(positions), times.period
