"""From the name of a column or a parameter back to its term."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from momentreg.checks import position, several, squeezed

_LEVEL = re.compile(r"\[(.*?)\](?=:|$)", re.DOTALL)
_CODING = re.compile(r"(?:C|factor|as[._]factor|relevel)\((.*)\)", re.DOTALL)


def split_levels(name: str) -> tuple[str, list[str]]:
    """``C(year)[T.2]:x`` as its term ``C(year):x`` and the levels in its brackets."""
    term, levels, depth, j = "", [], 0, 0
    while j < len(name):
        if not depth and j and (level := _LEVEL.match(name, j)):
            levels.append(level.group(1).removeprefix("T."))
            j = level.end()
            continue
        depth += (name[j] == "(") - (name[j] == ")")
        term, j = term + name[j], j + 1
    return term, levels


def term_of(name: str) -> str:
    return split_levels(name)[0] if name.endswith("]") or "]:" in name else name


def _pieces(text: str, separator: str) -> list[str]:
    """Split outside parentheses and backticks."""
    out, depth, quoted = [""], 0, False
    for char in text:
        quoted ^= char == "`"
        depth += 0 if quoted else (char == "(") - (char == ")")
        if char == separator and not depth and not quoted:
            out.append("")
        else:
            out[-1] += char
    return out


def _uncoded(factor: str) -> str:
    match = _CODING.fullmatch(factor)
    return factor.strip("`") if match is None else _uncoded(_pieces(match.group(1), ",")[0])


@lru_cache(maxsize=1024)
def variables_of(term: str) -> frozenset[str]:
    """What a term multiplies, in any order and coding: ``C(year, Sum):x`` gives year and x."""
    return frozenset(map(_uncoded, _pieces(squeezed(term), ":")))


def in_term(given: Any, names: Sequence[str]) -> list[str]:
    """The columns of a term such as ``C(year)``, for which ``year`` will do."""
    wanted = variables_of(str(given))
    return [
        name for name in names if (own := term_of(name)) != name and variables_of(own) == wanted
    ]


def named(given: Any, names: Sequence[str], what: str) -> list[str]:
    """The names that some names and whole terms stand for, in the order given."""
    out: list[str] = []
    for one in several(given):
        found = [one] * (one in names) + in_term(one, names)
        out += found or [names[position(one, list(names), what)]]
    return list(dict.fromkeys(out))
