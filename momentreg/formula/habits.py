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
    "#": "For Stata's a#b write C(a):C(b), for a##b write C(a) * C(b), for a#c.x write C(a):x, and "
    "for c.x#c.x write I(x^2).",
    "$": "Name the column alone, without its data frame.",
}
# Parentheses that follow no function's name, with a list of variables on each side of = or ~.
_VARIABLES = r"\s*((?=[^\W\d]|`)(?:[^()=~,<>!]|\([^()]*\))+)"
_STATA_INSTRUMENTS = re.compile(rf"(?<![\w.)])\({_VARIABLES}[=~]{_VARIABLES}\)")


def unknown_column(name: str, is_column: Callable[[str], bool]) -> str:
    """The translation of one of Stata's operators, as in ``L2.x``; empty if the name has none."""
    if "#" in name:
        return stata_interaction(name, name.index("#"))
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


def stata_interaction(text: str, place: int) -> str:
    """The translation of the interaction, such as ``firm#c.year``, whose ``#`` is at ``place``.

    In Stata a variable in an interaction is a factor, unless it has the prefix ``c.``.
    """
    runs = re.finditer(r"[^\W\d][\w.]*(##?[^\W\d][\w.]*)+", text)
    written = next((run[0] for run in runs if run.start() < place < run.end()), "")
    pieces = re.split("(##?)", written)
    variables, signs = pieces[::2], set(pieces[1::2])
    if len(signs) != 1:
        return CHARACTERS["#"]
    names = [re.sub(r"^(c|i|i?b\d+)\.", "", variable) for variable in variables]
    factors = [_stata_factor(variable, name) for variable, name in zip(variables, names)]
    continuous = [variable.startswith("c.") for variable in variables]
    if all(continuous) and len(set(names)) == 1:
        powers = [names[0], *(f"I({names[0]}^{k})" for k in range(2, len(names) + 1))]
        term = powers[-1] if signs == {"#"} else " + ".join(powers)
    else:
        term = (":" if signs == {"#"} else " * ").join(factors)
    advice = f"For Stata's {written}, write {term} among the formula's terms."
    if not any(continuous):
        return f"{advice} In absorb= and cluster=, write {':'.join(names)}."
    return advice if all(continuous) else f"{advice} A varying slope cannot be absorbed."


def _stata_factor(variable: str, name: str) -> str:
    """One variable of a Stata interaction, whose ``name`` is without the prefix."""
    if variable.startswith("c."):
        return name
    base = re.match(r"i?b(\d+)\.", variable)
    return f"C({name}, Treatment({base[1]}))" if base else f"C({name})"


def stata_instruments(text: str, is_column: Callable[[str], bool]) -> str:
    """The translation of Stata's ``(e = z1 z2)``; empty if the text has no such part."""
    for found in _STATA_INSTRUMENTS.finditer(text):
        before = text[: found.start()]
        if before.count("(") > before.count(")"):
            continue  # Inside a call, = is more likely a slip for ==.
        endogenous, instruments = (_as_sum(side, is_column) for side in found.groups())
        return (
            f"For {found[0]}, write [{endogenous} ~ {instruments}] as a term of the formula, as in "
            "'y ~ x + [e ~ z1 + z2]'."
        )
    return ""


def _as_sum(variables: str, is_column: Callable[[str], bool]) -> str:
    """A list of variables that are separated by spaces or pluses, with any range spelt out."""
    terms = re.findall(
        r"(?:`[^`]*`|\([^()]*\)|[^\s+])+", re.sub(r"\s*([-*:])\s*", r"\1", variables)
    )
    spelt = []
    for term in terms:
        first, _, last = term.partition("-")
        spelt.append(numbered_range(first, last, is_column) or term)
    return " + ".join(spelt)


def numbered_range(first: str, last: str, is_column: Callable[[str], bool]) -> str:
    """The sum of the columns from z1 to z4; empty if the names are not the ends of such a run."""
    start, end = (re.fullmatch(r"(.*?)(\d{1,4})", name) for name in (first, last))
    if not start or not end or start[1] != end[1]:
        return ""
    numbers = range(int(start[2]), int(end[2]) + 1)
    names = [f"{start[1]}{number:0{len(start[2])}}" for number in numbers]
    return " + ".join(names) if len(names) > 1 and all(map(is_column, names)) else ""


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
