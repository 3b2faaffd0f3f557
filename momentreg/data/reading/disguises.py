"""Catching numbers and dates that arrive as text.

A column such as "1,200", "3,400", ... would become a factor with a dummy for each value, and the
fit would look normal. So a column that is clearly numbers or dates is refused, and one that may be
gets a warning. Writing ``C(name)`` in the formula says that dummies are meant.
"""

from __future__ import annotations

import numbers
import re

import numpy as np
import pandas as pd

from momentreg.errors import DataError, warn

# A number as people write it: 1,200.50, $5, 12%, (300), <0.1, 1e-3.
_NUMBER = re.compile(
    r"\(?[-+\u2212<>]?[$€£¥]?[-+\u2212]?[.,]?\d[\d.,'\u2019]*([eE][-+]?\d+)?[%$€£¥]?-?\)?"
)
# A number that Python would read as it stands.
_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")
# A currency before a number, or a unit after it. Other prefixes make labels, as in "wave 1".
_WITH_UNIT = re.compile(
    r"([A-Z]{3} |[A-Z]{0,2}[$€£¥] ?|(Rs|kr|Fr)\.? ?)-?\d[\d.,' ]*[kKmM]?"
    r"|-?\d[\d.,']*(?!(st|nd|rd|th)\b) ?[^\W\d_][^\d]{0,11}|-?\d[\d.,']* ?[°%‰][^\d]{0,9}"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# A day: 2001-03-31 or 31/03/01, perhaps with a time; 31 Mar 2001; March 31, 2001.
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4})([ T][\d:.+Z]+)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?, \d{{4}}",
    re.I,
)
# What files have in place of a missing value: nothing, ".", ".a", "--", "N/A", "#DIV/0!".
_MISSING_MARK = re.compile(
    r"(\.[a-z]?|\.\.+|-+|\?|#?n/?a|nan|null|none|missing|#[a-z/0]+[!?])?", re.I
)
# A column is judged by its first so many levels.
_LEVELS_EXAMINED = 2000
# No number or date has more characters, so the patterns need not see the rest of a label.
_LONGEST_TEXT = 40
# With fewer levels than these, numbers with a unit, or a level for most rows, give no warning.
_FEWEST_WITH_UNIT = 5
_FEWEST_NEARLY_UNIQUE = 10


def _text_to_match(level: object) -> str:
    """A level as text with single spaces, cut short if it is long."""
    return " ".join(str(level).split())[: _LONGEST_TEXT + 1]


def _is_number(level: object) -> bool:
    """Whether a level is a number, or text that spells one."""
    if isinstance(level, numbers.Number):
        return True
    return bool(_NUMBER.fullmatch(_text_to_match(level).replace(" ", "")))


def _is_missing_mark(level: object) -> bool:
    return isinstance(level, str) and bool(_MISSING_MARK.fullmatch(_text_to_match(level)))


def _is_date_or_object(level: object) -> bool:
    """Whether a level spells a day, or is neither text nor a number, as a Timestamp is."""
    if not isinstance(level, str | numbers.Number):
        return True
    return bool(_DATE.fullmatch(_text_to_match(level)))


def is_date_text(label: object) -> bool:
    """Whether a label is text that spells a day, as "2001-03-31" and "31 Mar 2001" do."""
    return isinstance(label, str) and bool(_DATE.fullmatch(_text_to_match(label)))


def refuse_numbers_or_dates(levels: list[object], name: str) -> None:
    """Refuse the column ``name`` if at least half of its distinct values are dates, or numbers."""
    examined = [level for level in levels[:_LEVELS_EXAMINED] if not _is_missing_mark(level)]
    dates = [level for level in examined if _is_date_or_object(level)]
    if dates and 2 * len(dates) >= len(examined):
        raise DataError(
            f"Column {name!r} holds dates or other values that are not numbers, such as "
            f"{dates[0]!r}. Convert it to a number (years, days), or write C({name}) for dummies."
        )
    numeric = [level for level in examined if _is_number(level)]
    if numeric and 2 * len(numeric) >= len(examined):
        raise DataError(
            f"Column {name!r} holds numbers read as text, such as {_culprit(levels)!r}. Convert it "
            "with pd.to_numeric, or read the file again with decimal=, thousands= or na_values=. "
            f"If these are labels, write C({name})."
        )


def _culprit(levels: list[object]) -> object:
    """The level that best shows why a column of numbers was read as text."""
    texts = [level for level in levels if isinstance(level, str)]
    for text in texts:
        if not _PLAIN_NUMBER.fullmatch(text):
            return text
    return texts[0] if texts else levels[0]


def warn_if_numbers(values: pd.Categorical, name: str) -> None:
    """Warn of a factor that may be a number with labels, units or codes for missing answers."""
    if values.categories.dtype.kind != "O":
        return
    all_counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
    examined = np.flatnonzero(all_counts)[:_LEVELS_EXAMINED]
    levels = values.categories[examined].tolist()
    counts = all_counts[examined]

    is_numeric = np.array([_is_number(level) for level in levels], dtype=bool)
    words = [level for level, is_number in zip(levels, is_numeric) if not is_number]
    with_unit = [word for word in words if _WITH_UNIT.fullmatch(_text_to_match(word))]
    has_true_numbers = any(isinstance(level, numbers.Number) for level in levels)
    is_all_numeric_text = not words and not has_true_numbers

    advice = "convert it with pd.to_numeric(errors='coerce')"
    if has_true_numbers and words:
        cause = f"mixes numbers with labels such as {words[0]!r}, as value labels do"
        advice = "read the file with convert_categoricals=False, or use pd.to_numeric"
    elif words and 2 * counts[is_numeric].sum() >= counts.sum():
        cause = f"holds mostly numbers, and codes such as {words[0]!r}"
    elif len(with_unit) >= max(_FEWEST_WITH_UNIT, len(levels) / 2):
        cause = f"holds numbers with a unit, such as {with_unit[0]!r}"
        advice = "remove the unit"
    elif is_all_numeric_text and any(re.search(r"\d[.,]\d", str(level)) for level in levels):
        cause = f"holds numbers as text, such as {levels[0]!r}"
    else:
        return
    warn(
        f"Column {name!r} {cause}. It is read as a factor, with a dummy for each level. If it is a "
        f"number, {advice}. If dummies are meant, write C({name})."
    )


def warn_if_nearly_unique(label: str, n_levels: int, n_rows: int) -> None:
    """Warn of a factor with more than two levels for every three rows."""
    if n_levels >= _FEWEST_NEARLY_UNIQUE and 3 * n_levels > 2 * n_rows:
        warn(
            f"{label} has {n_levels:,} levels in {n_rows:,} rows, so most rows get a dummy or "
            "fixed effect of their own. If it is meant as a number, make it a numeric regressor. "
            "If it identifies the rows, leave it out."
        )
