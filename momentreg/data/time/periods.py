"""The many ways of writing time, as whole numbers that are one apart for consecutive periods."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.dtypes import clean, without_stata_missing
from momentreg.errors import DataError
from momentreg.numerics.arrays import Array

# The share of steps that must be of one period, for a reading to count as regular.
_REGULAR = 0.75
_DAY = 86_400.0
# In days: a day, a week, a third and a half of a month, and so on up to a year.
_SPACINGS = np.array([1, 7, 10.146, 14, 15.218, 28, 30.437, 60.87, 91.31, 121.75, 182.62, 365.25])


def periods(series: pd.Series, name: str, entity: Array) -> tuple[Array, str]:
    """The periods, NaN where time is missing; and any doubt about that reading."""
    series = without_stata_missing(series)
    known = series.notna().to_numpy()
    values, out, doubt = series[known], np.full(len(series), np.nan), ""
    if isinstance(values.dtype, pd.CategoricalDtype):
        if values.cat.ordered and values.cat.categories.dtype.kind == "O":
            out[known] = values.cat.codes
            return out, _check_categories(values.cat.categories.tolist(), name)
        values = values.astype(values.cat.categories.dtype)
    first = values.iloc[0] if len(values) else 0
    if isinstance(first, pd.Period):
        out[known] = pd.PeriodIndex(values).asi8 // first.freq.n
    elif isinstance(first, datetime.date | datetime.timedelta | np.datetime64):
        out[known] = _date_periods(_as_dates(values, name), entity[known])
    elif values.dtype.kind == "O" and (text := [v for v in values.unique() if isinstance(v, str)]):
        odd = next((label for label in text if not re.search(r"\d", label)), text[0])
        raise DataError(
            f"The time column {name!r} holds text, such as {odd!r}. Convert it with "
            "pd.to_datetime, pd.PeriodIndex or pd.to_numeric."
        )
    else:
        if values.dtype.kind in "iu" and len(values) and values.max() > 2**53:
            values = values - values.min()
        numbers = np.asarray(clean(values, name))
        if np.isinf(numbers).any() or (numbers % 1 > 0).any():
            raise DataError(
                f"The time column {name!r} must hold whole numbers, dates or periods. "
                "Number the periods, for instance 4 * year + quarter."
            )
        out[known], doubt = _decoded(numbers, name, entity[known])
    return out, doubt


def steps(period: Array, entity: Array) -> Array:
    """The distances between each entity's consecutive distinct periods."""
    order = np.lexsort((period, entity))
    gaps = np.diff(period[order])[np.diff(entity[order]) == 0]
    return gaps[gaps > 0]


def _decoded(numbers: Array, name: str, entity: Array) -> tuple[Array, str]:
    """Read 2001013123, 20010131, 200101 and 20011 as calendar codes, if every value is one."""
    if not len(numbers) or not 18_001 <= numbers.min() <= numbers.max() < 1e14:
        return numbers, ""
    distinct, rank = np.unique(numbers.astype(np.int64), return_inverse=True)
    digits = len(str(distinct[0]))
    base = 10 ** (digits - 4)
    year, part = np.divmod(distinct, base)
    if digits in (8, 10, 12, 14) and 1800 <= year[0] <= year[-1] <= 2200:
        form = "%Y%m%d%H%M%S"[: digits - 2]
        dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
        return (numbers if dates.hasnans else _date_periods(dates[rank], entity)), ""
    if not 1800 <= year[0] < year[-1] <= 2200 or part.min() < 1:
        return numbers, ""
    top, doubt = part.max(), ""
    if base == 10 and top <= 4 and len(distinct) > 4:
        count = 4 * year + part
    elif base == 100 and top <= 12:
        count = 12 * year + part
        count = (count - count[0]) // np.gcd.reduce([*(count - count[0]), 12])
        if top <= 4:
            doubt = (
                f"{name} is read as year and month, so each year ends in a gap. If it is year and "
                f"quarter, pass time=4 * ({name} // 100) + {name} % 100."
            )
    elif (base == 100 and top <= 53) or (base == 1000 and top <= 366):
        # A year has its 53rd week, or its 366th day, if the calendar or the data say so.
        years = np.arange(year[0], year[-1] + 1)
        if base == 1000:
            lengths = [datetime.date(y, 12, 31).timetuple().tm_yday for y in years]
        else:
            long = [datetime.date(y, 12, 28).isocalendar().week == 53 and top == 53 for y in years]
            lengths = list(52 + (np.array(long) | np.isin(years, year[part == 53])))
        count = (np.cumsum(lengths) - lengths)[year - year[0]] + part
    else:
        return numbers, ""
    return count[rank], doubt


def _check_categories(labels: list[object], name: str) -> str:
    """Ordered categories are one period each, unless their own labels say otherwise."""
    places, values = _implied_times(labels)
    if len(places) < 2:
        texts = [str(label) for label in labels]
        padded = len(set(map(len, texts))) == 1 and re.match(r"\d{4}|.$", texts[0])
        if len(texts) < 3 or padded or texts != sorted(texts):
            return ""
        first = listing(map(repr, texts[:3]))
        return (
            f"The categories of {name} are in alphabetical order ({first}), "
            "which is taken as the order in time. If it is not, give numbers or dates."
        )
    rate = np.diff(values) / np.diff(places)
    if (rate < 0).any():
        j = int(rate.argmin())
        raise DataError(
            f"The categories of {name!r} are not in time order: {labels[places[j]]!r} stands "
            f"before {labels[places[j + 1]]!r}. Reorder them, or give numbers or dates."
        )
    # A 53rd week has the number of the next year's first.
    if rate.max() <= 1.25 * max(rate.min(), 1):
        return ""
    j = int(rate.argmax())
    return (
        f"Each category of {name} counts as one period, although {labels[places[j]]!r} and "
        f"{labels[places[j + 1]]!r} are further apart than others. If that is a gap, give numbers "
        "or dates."
    )


def _implied_times(labels: list[object]) -> tuple[Array, Array]:
    """The places and values of the labels that are dates, or hold one number as "wave 3" does."""
    texts = [str(label) for label in labels]
    if all(re.search(r"\d{4}", text) and not text.isdigit() for text in texts):
        parts = [re.fullmatch(r"(\d{4})[- ]?([hqmw])(\d\d?)", text.lower()) for text in texts]
        if all(parts):
            each = {"h": 2, "q": 4, "m": 12, "w": 52}
            counts = [each[p[2]] * int(p[1]) + int(p[3]) for p in parts if p]
            return np.arange(len(texts)), np.array(counts)
        dates = pd.to_datetime(pd.Index(texts), format="mixed", errors="coerce", utc=True)
        if not dates.hasnans and not any(re.match(r"\d\d?\D\d\d?\D", text) for text in texts):
            return np.arange(len(texts)), _date_periods(dates, np.zeros(len(dates)))
    found = [re.fullmatch(r"(\D*?)(-?\d+)(?:\.0)?(\D*)", text) for text in texts]
    # In "wave-3" the hyphen is no sign.
    matches = {j: match for j, match in enumerate(found) if match}
    if len({(match[1], match[3]) for match in matches.values()}) != 1:
        return np.zeros(0), np.zeros(0)
    values = np.array([abs(int(m[2])) if m[1] else int(m[2]) for m in matches.values()])
    return np.array(list(matches)), _decoded(values, "", np.zeros(len(values)))[0]


def _as_dates(values: pd.Series, name: str) -> pd.DatetimeIndex:
    try:
        if isinstance(values.iloc[0], datetime.timedelta):
            return pd.Timestamp(0) + pd.TimedeltaIndex(values)
        zones = {str(getattr(v, "tzinfo", None)) for v in values} if values.dtype == object else ()
        return pd.DatetimeIndex(pd.to_datetime(values, utc=True) if len(zones) > 1 else values)
    except (TypeError, ValueError):
        raise DataError(
            f"The time column {name!r} mixes dates with other values. Convert it with "
            "pd.to_datetime."
        ) from None


def _date_periods(dates: pd.DatetimeIndex, entity: Array) -> Array:
    """Count in the dates' own step; if that leaves them irregular, in the nearest even one."""
    distinct = dates.unique().sort_values()
    if len(distinct) == 1:
        return np.zeros(len(dates))
    exact = _exact_periods(distinct)[distinct.get_indexer(dates)]
    gaps = steps(exact, entity)
    if not len(gaps) or np.mean(gaps == np.gcd.reduce(gaps)) >= _REGULAR:
        return exact
    snapped = _snapped(np.asarray((dates - distinct[0]).total_seconds()) / _DAY, entity)
    return exact if snapped is None else snapped


def _exact_periods(distinct: pd.DatetimeIndex) -> Array:
    """In years, quarters, months, weeks, working days, or less."""
    days = _days(distinct)
    months = days.year * 12 + days.month
    monthly = months.is_unique and np.diff(days).min() >= np.timedelta64(25, "D")
    if monthly and not (len(days) > 2 and (np.diff(days) == np.timedelta64(28, "D")).all()):
        count = np.asarray(months - months[0], dtype=np.int64)
        return count // np.gcd.reduce([*count, 12])
    if not days.is_unique:
        count = distinct.asi8 - distinct.asi8[0]
        return count // np.gcd.reduce(count)
    plain = days.to_numpy().astype("datetime64[D]")
    count, seen = (plain - plain[0]).astype(np.int64), np.isin(range(7), days.day_of_week)
    if np.gcd.reduce(count) == 1 and count[-1] > 14:
        if not seen[5:].any():
            return np.busday_count(plain[0], plain)
        if seen.sum() >= 5:
            return np.busday_count(plain[0], plain, weekmask=seen)
    return count // np.gcd.reduce(count)


def _days(distinct: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """The dates on the wall. Midnights stored in another zone move by an hour each summer."""
    wall = distinct.tz_localize(None)
    clock = (wall - wall.normalize()).unique()
    if len(clock) == 2 and abs(clock[0] - clock[1]) == pd.Timedelta(hours=23):
        wall = wall + pd.Timedelta(hours=1)
    return wall.normalize()


def _snapped(days: Array, entity: Array) -> Array | None:
    """Round each entity's steps to their usual length, as for weeks whose day a holiday moves."""
    gaps = steps(days, entity)
    usual = float(np.median(gaps))
    nearest = _SPACINGS[np.abs(np.log(_SPACINGS / usual)).argmin()]
    usual = nearest if abs(np.log(nearest / usual)) < 0.1 else usual
    ratios = gaps / usual
    regular = np.mean(np.abs(ratios - 1) <= 0.25) >= _REGULAR
    # Three days in a week; anything nearer to half a step could be rounded either way.
    clear = (np.abs(ratios - np.maximum(np.round(ratios), 1)) <= 0.43).all()
    if usual > _SPACINGS[-1] or not regular or not clear:
        return None
    order = np.lexsort((days, entity))
    first = np.diff(entity[order], prepend=entity.min() - 1) != 0
    moves = np.round(np.diff(days[order], prepend=0.0) / usual)
    total, start = np.cumsum(moves), np.flatnonzero(first)[np.cumsum(first) - 1]
    out = np.empty(len(days))
    out[order] = total - total[start] + np.round(days[order][start] / usual)
    return out
