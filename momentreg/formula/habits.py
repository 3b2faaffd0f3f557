"""What users of Stata and R write, and how it is said here."""

from __future__ import annotations

import re
from collections.abc import Callable

_SHIFTS = {"l": "lag", "f": "lead", "d": "diff"}
_RANGE = "lag(x, k), or lag(x, 1:k) for several"
FUNCTIONS = {
    "i": "C(year), or C(year, Treatment(reference=2004)):treat for an event study",
    "l": _RANGE,
    "L": _RANGE,
    "f": "lead(x, k)",
    "F": "lead(x, k)",
    "d": "diff(x, k), or diff(x) for one period",
    "D": "diff(x, k), or diff(x) for one period",
    "ln": "log(x)",
    "ns": "cr(x, df=4, constraints='center')",
    "interaction": "C(a):C(b)",
    "cond": "ifelse(test, yes, no)",
    "max": "pmax(a, b) by row, or x.max()",
    "min": "pmin(a, b) by row, or x.min()",
    "plogis": "logistic(x)",
    "invlogit": "logistic(x)",
    "pnorm": "normcdf(x)",
    "normal": "normcdf(x)",
    "dnorm": "normpdf(x)",
    "missing": "is.na(x)",
    "round": "np.round(x, digits)",
    "floor": "np.floor(x)",
    "cbind": "a list of formulas, one for each response",
}
CHARACTERS = {
    "#": "For Stata's a#b write a:b, for a##b write a * b, and for c.x#c.x write I(x^2).",
    "$": "Name the column alone, without its data frame.",
}


def unknown_column(name: str, is_column: Callable[[str], bool]) -> str:
    """The translation of one of Stata's operators, as in ``L2.x``; empty if the name has none."""
    prefix, _, rest = name.partition(".")
    while "." in rest and not is_column(rest):
        more, _, rest = rest.partition(".")
        prefix += more
    if not is_column(rest):
        return ""
    if base := re.fullmatch(r"i|i?b(\d+)", prefix):
        translation = f"C({rest}, Treatment({base[1]}))" if base[1] else f"C({rest})"
    elif prefix == "c":
        translation = rest
    elif re.fullmatch(r"([lfds]\d?\d?)+", prefix, re.I):
        translation = rest
        for letter, digits in reversed(re.findall(r"(\D)(\d*)", prefix.lower())):
            # Stata's D2 is the difference of the difference, and its S2 the one over two periods.
            for _ in range(int(digits or 1) if letter == "d" else 1):
                order = f", {digits}" if digits and letter != "d" else ""
                translation = f"{_SHIFTS.get(letter, 'diff')}({translation}{order})"
    else:
        return ""
    return f"For Stata's {name}, write {translation}."


def undefined_hint(label: str) -> str:
    """For pandas' own lags, which leave NaN in their first rows."""
    if re.search(r"\.(shift|diff|pct_change)\(", label):
        return " For lags and differences write lag(x) and diff(x), which follow entity and time."
    return ""


def invalid_hint(text: str) -> str:
    """For R's arithmetic that Python cannot parse."""
    hints = {
        "%/%": "For R's a %/% b write (a // b).",
        "%%": "For R's a %% b write (a % b).",
        "na.rm": "Leave out na.rm: rows with a missing value are dropped first.",
        ":": "Only lag() and lead() take a range such as 1:3, as a term of their own in a linear "
        "formula. Elsewhere list the values: c(1, 2, 3).",
    }
    return next((f" {hint}" for sign, hint in hints.items() if sign in text), "")
