"""Hints for users who write a formula as they would in Stata, R or pandas.

Such spellings are not accepted. The error that refuses one quotes a hint from this module, which
says what to write here:

>>> is_column = {"x", "z1", "z2", "z3"}.__contains__
>>> stata_operator_hint("L2.x", is_column)
"For Stata's L2.x, write lag(x, 2)."
>>> numbered_range("z1", "z3", is_column)
'z1 + z2 + z3'

Throughout, ``is_column`` says whether the data have a column of a given name. A function that does
not recognise the spelling returns the empty string, unless it says otherwise.
"""

from __future__ import annotations

import re
from collections.abc import Callable

_LAG_HINT = "lag(x, k), or lag(x, 1:k) for several"
_LEAD_HINT = "lead(x, k)"
_DIFF_HINT = "diff(x, k), or diff(x) for one period"
# What to write in place of a function that formulas do not have.
FUNCTION_HINTS = {
    "i": "C(year), or C(year, Treatment(reference=2004)):treat for an event study",
    "l": _LAG_HINT,
    "L": _LAG_HINT,
    "f": _LEAD_HINT,
    "F": _LEAD_HINT,
    "d": _DIFF_HINT,
    "D": _DIFF_HINT,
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
# What to do about a character that formulas do not have.
CHARACTER_HINTS = {
    "#": "For Stata's a#b write C(a):C(b), for a##b write C(a) * C(b), for a#c.x write C(a):x, and "
    "for c.x#c.x write I(x^2).",
    "$": "Name the column alone, without its data frame: write x for R's data$x.",
}
# What to do about a piece of R's arithmetic that Python cannot parse.
_R_ARITHMETIC_HINTS = {
    "%/%": "For R's a %/% b write (a // b).",
    "%%": "For R's a %% b write (a % b).",
    "na.rm": "Leave out na.rm: rows with a missing value are dropped first.",
    ":": "Only lag() and lead() take a range such as 1:3, as a term of their own in a linear "
    "formula. Elsewhere list the values: c(1, 2, 3).",
}

# Stata's time operators: lag, forward, difference and seasonal difference.
_TIME_OPERATORS = {"l": "lag", "f": "lead", "d": "diff", "s": "diff"}
# Names joined by # or ##.
_INTERACTION = re.compile(r"[^\W\d][\w.]*(##?[^\W\d][\w.]*)+")
# Text that starts with a name, may hold calls, and has no comparison, comma or ~ outside them.
_VARIABLE_LIST = r"\s*((?=[^\W\d]|`)(?:[^()=~,<>!]|\([^()]*\))+)"
# Parentheses that follow no function's name, with a list of variables on each side of = or ~.
_INSTRUMENT_CLAUSE = re.compile(rf"(?<![\w.)])\({_VARIABLE_LIST}[=~]{_VARIABLE_LIST}\)")
# The same lists in square brackets, but still with Stata's = between them.
_BRACKET_WITH_EQUALS = re.compile(rf"(?<![\w.)])\[{_VARIABLE_LIST}={_VARIABLE_LIST}\]")
# One variable of such a list. It ends at a space or a plus outside backticks and parentheses.
_LISTED_VARIABLE = re.compile(r"(?:`[^`]*`|\([^()]*\)|[^\s+])+")
_NUMBERED_NAME = re.compile(r"(?P<stem>.*?)(?P<number>\d{1,4})")


def stata_operator_hint(name: str, is_column: Callable[[str], bool]) -> str:
    """The hint for a name that is a column with Stata's operators, such as ``L2.x`` or ``i.g``."""
    if "#" in name:
        return stata_interaction_hint(name, name.index("#"))
    # Operators can be chained, as in L.D.x, but a column's own name can hold dots too.
    operators, _, column = name.partition(".")
    while "." in column and not is_column(column):
        operator, _, column = column.partition(".")
        operators += operator
    if not is_column(column):
        return ""
    if re.fullmatch(r"c|i|i?b\d+", operators):
        translation = _coded_variable(operators, column)
    elif re.fullmatch(r"([lfds]\d?\d?)+", operators, re.IGNORECASE):
        translation = _shifted_variable(operators.lower(), column)
    else:
        return ""
    return f"For Stata's {name}, write {translation}."


def _coded_variable(prefix: str, column: str) -> str:
    """Our spelling of a column under one of Stata's prefixes for factor variables.

    ``c`` marks it as continuous, ``b2`` or ``ib2`` as a factor with the base level 2, and ``i`` or
    no prefix as a factor.
    """
    if prefix == "c":
        return column
    base_level = prefix.lstrip("ib")
    return f"C({column}, Treatment({base_level}))" if base_level else f"C({column})"


def _shifted_variable(operators: str, column: str) -> str:
    """Our spelling of a column under time operators: ``l2d`` gives ``lag(diff(x), 2)``."""
    translation = column
    for letter, digits in reversed(re.findall(r"(\D)(\d*)", operators)):
        function = _TIME_OPERATORS[letter]
        if letter == "d":
            # Stata's D2 is the difference of the difference, and its S2 the one over two periods.
            for _ in range(int(digits or 1)):
                translation = f"{function}({translation})"
        elif digits:
            translation = f"{function}({translation}, {digits})"
        else:
            translation = f"{function}({translation})"
    return translation


def stata_interaction_hint(text: str, position: int) -> str:
    """The hint for an interaction such as ``firm#c.year``, whose ``#`` is at ``position``.

    In Stata a variable in an interaction is a factor, unless it has the prefix ``c.``, and ``##``
    adds the main effects. If the interaction cannot be translated, the hint is a general one.
    """
    written = ""
    for match in _INTERACTION.finditer(text):
        if match.start() < position < match.end():
            written = match.group()
    signs = set(re.findall("##?", written))
    if len(signs) != 1:
        return CHARACTER_HINTS["#"]
    (sign,) = signs
    prefixes, columns = zip(*map(_split_prefix, written.split(sign)))
    all_continuous = set(prefixes) == {"c"}

    if all_continuous and len(set(columns)) == 1:
        column = columns[0]
        powers = [f"I({column}^{k})" for k in range(2, len(columns) + 1)]
        translation = powers[-1] if sign == "#" else " + ".join([column, *powers])
    else:
        operator = ":" if sign == "#" else " * "
        translation = operator.join(map(_coded_variable, prefixes, columns))

    advice = f"For Stata's {written}, write {translation} among the formula's terms."
    if all_continuous:
        return advice
    if "c" in prefixes:
        return f"{advice} A varying slope cannot be absorbed."
    return f"{advice} In absorb= and cluster=, write {':'.join(columns)}."


def _split_prefix(variable: str) -> tuple[str, str]:
    """The prefix and the column of a variable such as ``c.x``. The prefix may be empty."""
    if not re.match(r"(c|i|i?b\d+)\.", variable):
        return "", variable
    prefix, _, column = variable.partition(".")
    return prefix, column


def stata_instruments_hint(text: str, is_column: Callable[[str], bool]) -> str:
    """The hint for a formula that gives its instruments as Stata does: ``(e = z1 z2)``."""
    for clause in (*_INSTRUMENT_CLAUSE.finditer(text), *_BRACKET_WITH_EQUALS.finditer(text)):
        before = text[: clause.start()]
        if before.count("(") > before.count(")"):
            continue  # Inside a call, = is more likely a slip for ==.
        endogenous, instruments = (_as_sum(side, is_column) for side in clause.groups())
        return (
            f"For {clause.group()}, write [{endogenous} ~ {instruments}] as a term of the formula, "
            "as in 'y ~ x + [e ~ z1 + z2]'."
        )
    return ""


def _as_sum(variables: str, is_column: Callable[[str], bool]) -> str:
    """Stata's list of variables as a sum of terms: ``a z1-z3`` gives ``a + z1 + z2 + z3``."""
    # Spaces around -, * and : do not separate variables.
    variables = re.sub(r"\s*([-*:])\s*", r"\1", variables)
    terms = []
    for variable in _LISTED_VARIABLE.findall(variables):
        first, _, last = variable.partition("-")
        terms.append(numbered_range(first, last, is_column) or variable)
    return " + ".join(terms)


def numbered_range(first: str, last: str, is_column: Callable[[str], bool]) -> str:
    """The sum that Stata's range ``z1-z4`` stands for, if the data have all of those columns."""
    start = _NUMBERED_NAME.fullmatch(first)
    end = _NUMBERED_NAME.fullmatch(last)
    if not start or not end or start["stem"] != end["stem"]:
        return ""
    width = len(start["number"])  # Keeps the leading zeros of z01.
    numbers = range(int(start["number"]), int(end["number"]) + 1)
    names = [f"{start['stem']}{number:0{width}}" for number in numbers]
    if len(names) > 1 and all(map(is_column, names)):
        return " + ".join(names)
    return ""


def pandas_lag_hint(label: str) -> str:
    """The hint for a term that uses pandas' own lags, which leave NaN in their first rows.

    It starts with a space, as it is added to a message.
    """
    if re.search(r"\.(shift|diff|pct_change)\(", label):
        return " For lags and differences write lag(x) and diff(x), which follow entity and time."
    return ""


def r_arithmetic_hint(text: str) -> str:
    """The hint for R's arithmetic that Python cannot parse, such as ``a %% b``.

    It starts with a space, as it is added to a message.
    """
    for spelling, hint in _R_ARITHMETIC_HINTS.items():
        if spelling in text:
            return f" {hint}"
    return ""
