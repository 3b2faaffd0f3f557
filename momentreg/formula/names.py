"""Finds the term that a coefficient belongs to, from the coefficient's name alone.

A term with a factor gives a column for each level, and each column's name has its level in square
brackets. Tables group such columns, and users select them all at once by naming the term. This
works on text, so it also serves a result that was loaded from a file and has no formula.

>>> split_levels("C(year)[T.2004]:treat")
('C(year):treat', ['2004'])
>>> select_names("year", ["x", "C(year)[T.2004]", "C(year)[T.2005]"], "parameter")
['C(year)[T.2004]', 'C(year)[T.2005]']
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from momentreg.checks import position, several, squeezed

# A level in square brackets, which ends the name or comes before a colon.
_LEVEL = re.compile(r"\[(?P<level>.*?)\](?=:|$)", re.DOTALL)
# A call that makes a factor of its first argument.
_FACTOR_CALL = re.compile(r"(?:C|factor|as[._]factor|relevel)\((?P<arguments>.*)\)", re.DOTALL)
# How a character changes the number of open parentheses.
_DEPTH_CHANGE = {"(": 1, ")": -1}


def split_levels(name: str) -> tuple[str, list[str]]:
    """A column's name as its term and its levels. The ``T.`` of treatment coding is left out."""
    term = ""
    levels = []
    depth = 0
    i = 0
    while i < len(name):
        # Square brackets inside a call, or at the very start, hold no level.
        match = _LEVEL.match(name, i) if depth == 0 and i > 0 else None
        if match:
            levels.append(match["level"].removeprefix("T."))
            i = match.end()
        else:
            depth += _DEPTH_CHANGE.get(name[i], 0)
            term += name[i]
            i += 1
    return term, levels


def term_of(name: str) -> str:
    """A column's name without its levels: ``C(g)[T.b]:x`` gives ``C(g):x``."""
    if not name.endswith("]") and "]:" not in name:
        return name
    term, _ = split_levels(name)
    return term


@lru_cache(maxsize=1024)
def variables_of(term: str) -> frozenset[str]:
    """The set of expressions that a term multiplies, without any ``C()`` around them.

    Two spellings of a term give the same set: ``C(year, Sum):x`` and ``x:year`` both give
    ``{"year", "x"}``. Any other call, such as ``log(x)``, stays whole.
    """
    expressions = _split_outside_calls(squeezed(term), ":")
    return frozenset(map(_without_coding, expressions))


def _without_coding(expression: str) -> str:
    """An expression without backticks, and without any ``C()`` or the like around it."""
    call = _FACTOR_CALL.fullmatch(expression)
    if call is None:
        return expression.strip("`")
    first_argument = _split_outside_calls(call["arguments"], ",")[0]
    return _without_coding(first_argument)


def _split_outside_calls(text: str, separator: str) -> list[str]:
    """Split text at each separator that stands outside parentheses and backticks."""
    pieces = [""]
    depth = 0
    in_backticks = False
    for character in text:
        if character == "`":
            in_backticks = not in_backticks
        if not in_backticks:
            depth += _DEPTH_CHANGE.get(character, 0)
        if character == separator and depth == 0 and not in_backticks:
            pieces.append("")
        else:
            pieces[-1] += character
    return pieces


def columns_of_term(given: Any, names: Sequence[str]) -> list[str]:
    """Those column ``names`` that have a level in brackets and belong to the term ``given``.

    Both ``"C(year)"`` and ``"year"`` select ``C(year)[T.2004]`` and the other years' columns.
    """
    wanted = variables_of(str(given))
    columns = []
    for name in names:
        term = term_of(name)
        if term != name and variables_of(term) == wanted:
            columns.append(name)
    return columns


def select_names(given: Any, names: Sequence[str], what: str) -> list[str]:
    """Those ``names`` that the user asked for, once each and in the order of the request.

    ``given`` is a name or a whole term, or a list of those. An unknown one is an error, whose
    message calls it a ``what``, such as "parameter".
    """
    selected: list[str] = []
    for request in several(given):
        matches = columns_of_term(request, names)
        if request in names:
            matches.insert(0, request)
        if not matches:
            # position() allows for other spacing, and raises the error if that does not help.
            matches = [names[position(request, list(names), what)]]
        selected += matches
    return list(dict.fromkeys(selected))
