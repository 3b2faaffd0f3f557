"""Numbers and dates that arrive as labels, and must not turn into dummies without a word."""

from __future__ import annotations

import numbers
import re

import numpy as np
import pandas as pd

from momentreg.errors import DataError, warn

_NUMBER = re.compile(
    r"\(?[-+\u2212<>]?[$€£¥]?[-+\u2212]?[.,]?\d[\d.,'\u2019]*([eE][-+]?\d+)?[%$€£¥]?-?\)?"
)
# A currency before a number, or a unit after it. Other prefixes make labels, as in "wave 1".
_WITH_UNIT = re.compile(
    r"([A-Z]{3} |[A-Z]{0,2}[$€£¥] ?|(Rs|kr|Fr)\.? ?)-?\d[\d.,' ]*[kKmM]?"
    r"|-?\d[\d.,']*(?!(st|nd|rd|th)\b) ?[^\W\d_][^\d]{0,11}|-?\d[\d.,']* ?[°%‰][^\d]{0,9}"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4})([ T][\d:.+Z]+)?"
    rf"|\d\d?[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d\d?, \d{{4}}",
    re.I,
)
_MISSING_MARK = re.compile(
    r"(\.[a-z]?|\.\.+|-+|\?|#?n/?a|nan|null|none|missing|#[a-z/0]+[!?])?", re.I
)
_EXAMINED, _LONGEST = 2000, 40


def _short(level: object) -> str:
    """A level with single spaces; nothing longer is a number or a date."""
    return " ".join(str(level).split())[: _LONGEST + 1]


def _is_number(level: object) -> bool:
    return isinstance(level, numbers.Number) or bool(
        _NUMBER.fullmatch(_short(level).replace(" ", ""))
    )


def is_date_text(label: object) -> bool:
    """Whether a label is text that spells a day, as "2001-03-31" and "31 Mar 2001" do."""
    return isinstance(label, str) and bool(_DATE.fullmatch(_short(label)))


def refuse_misread(levels: list[object], name: str) -> None:
    """Refuse a text column, most of whose levels are numbers or dates."""
    real = [
        v
        for v in levels[:_EXAMINED]
        if not (isinstance(v, str) and _MISSING_MARK.fullmatch(_short(v)))
    ]
    dates = [
        v for v in real if not isinstance(v, str | numbers.Number) or _DATE.fullmatch(_short(v))
    ]
    if dates and 2 * len(dates) >= len(real):
        raise DataError(
            f"Column {name!r} holds dates or other values that are not numbers, such as "
            f"{dates[0]!r}. Convert it to a number (years, days), or write C({name}) for dummies."
        )
    numeric = [v for v in real if _is_number(v)]
    if numeric and 2 * len(numeric) >= len(real):
        text = [value for value in levels if isinstance(value, str)]
        odd = [v for v in text if not re.fullmatch(r"-?\d+(\.\d+)?", v)] or text or levels
        raise DataError(
            f"Column {name!r} holds numbers read as text, such as {odd[0]!r}. Convert it with "
            "pd.to_numeric, or read the file again with decimal=, thousands= or na_values=. "
            f"If these are labels, write C({name})."
        )


def warn_if_numbers(values: pd.Categorical, name: str) -> None:
    """Warn of a factor that may be a number with labels, units or codes for missing answers."""
    if values.categories.dtype.kind != "O":
        return
    counts = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories))
    present = np.flatnonzero(counts)[:_EXAMINED]
    levels, counts = values.categories[present].tolist(), counts[present]
    numeric = np.array([_is_number(level) for level in levels], dtype=bool)
    words = [level for level, is_number in zip(levels, numeric) if not is_number]
    units = [level for level in words if _WITH_UNIT.fullmatch(_short(level))]
    stored = [level for level in levels if isinstance(level, numbers.Number)]
    if stored and words:
        cause = f"mixes numbers with labels such as {words[0]!r}, as value labels do"
        cure = "read the file with convert_categoricals=False, or use pd.to_numeric"
    elif words and 2 * counts[numeric].sum() >= counts.sum():
        cause, cure = f"holds mostly numbers, and codes such as {words[0]!r}", _TO_NUMERIC
    elif len(units) >= max(5, len(levels) / 2):
        cause, cure = f"holds numbers with a unit, such as {units[0]!r}", "remove the unit"
    elif not words and not stored and any(re.search(r"\d[.,]\d", str(v)) for v in levels):
        cause, cure = f"holds numbers as text, such as {levels[0]!r}", _TO_NUMERIC
    else:
        return
    warn(
        f"Column {name!r} {cause}. It is read as a factor, with a dummy for each level. If it is a "
        f"number, {cure}. If dummies are meant, write C({name})."
    )


def warn_if_nearly_unique(label: str, levels: int, rows: int) -> None:
    if levels >= 10 and 3 * levels > 2 * rows:
        warn(
            f"{label} has {levels:,} levels in {rows:,} rows, so most rows get an effect of their "
            "own. If it is a number, convert it; if it identifies the rows, leave it out."
        )


_TO_NUMERIC = "convert it with pd.to_numeric(errors='coerce')"
