"""One name for a regressor that several fits spell differently, as ``x:w`` and ``w:x``."""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from momentreg.report.record import Record

_FACTOR_FUNCTIONS = ("C", "factor", "as_factor")
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_BRACKETS = {"(": 1, "[": 1, ")": -1, "]": -1}

# An equation's label, and the standard spellings of the factors that a regressor multiplies.
Identity = tuple[str, tuple[str, ...]]


class Spellings:
    """The parameters of several fits, each under the first spelling that any of them uses.

    ``parts`` maps that common name to its equation and its name there. ``by_column`` maps, for
    each fit, the common names to the fit's own.
    """

    def __init__(self, records: Mapping[str, Record]) -> None:
        self.parts: dict[str, tuple[str, str]] = {}
        self.by_column: dict[str, dict[str, str]] = {column: {} for column in records}
        self._common: dict[Identity, str] = {}
        identities = {
            column: {name: _identity(*record.split(name)) for name in record.names}
            for column, record in records.items()
        }
        # What one fit tells apart is two parameters, however alike their names are.
        ambiguous = {
            identity
            for by_name in identities.values()
            for identity, count in Counter(by_name.values()).items()
            if count > 1
        }
        for column, record in records.items():
            for name, identity in identities[column].items():
                common = name if identity in ambiguous else self._common.setdefault(identity, name)
                self.parts.setdefault(common, record.split(common))
                self.by_column[column][common] = name

    def matching(self, given: Any) -> list[str]:
        """The common name that the user's text spells; or else those it spells in any equation."""
        if not isinstance(given, str):
            return []
        if given in self.parts:
            return [given]
        equations = dict.fromkeys(equation for equation, _ in self.parts.values())
        in_full = [
            _identity(equation, given.removeprefix(f"{equation}:") if equation else given)
            for equation in equations
            if not equation or given.startswith(f"{equation}:")
        ]
        if found := [self._common[identity] for identity in in_full if identity in self._common]:
            return found[:1]
        wanted = {self._common.get(_identity(equation, given)) for equation in equations}
        return [name for name, (_, bare) in self.parts.items() if name in wanted or bare == given]


def _identity(equation: str, name: str) -> Identity:
    return equation, tuple(sorted(map(_standard, _factors(name))))


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each position and character, with the number of brackets that are open after it."""
    depth = 0
    for place, char in enumerate(text):
        depth += _BRACKETS.get(char, 0)
        yield place, char, depth


def _factors(name: str) -> list[str]:
    """Split at the colons outside brackets."""
    colons = [place for place, char, depth in _depths(name) if char == ":" and not depth]
    return [name[start + 1 : end] for start, end in zip([-1, *colons], [*colons, len(name)])]


def _standard(factor: str) -> str:
    """One spelling for all ways to write a factor. Levels and names of columns stay as they are."""
    openings = (place for place, char, depth in _depths(factor) if char == "[" and depth == 1)
    end = next(openings, len(factor))
    expression, level = factor[:end], factor[end:]
    if "(" not in expression:
        return factor
    try:
        tree = ast.parse(_as_python(expression), mode="eval").body
    except (SyntaxError, ValueError):
        return factor
    tree = _Standardiser().visit(tree)
    if level and _is_call(tree, *_FACTOR_FUNCTIONS) and len(tree.args) + len(tree.keywords) == 1:
        tree = tree.args[0] if tree.args else tree
    return ast.unparse(tree) + level


def _as_python(expression: str) -> str:
    """Python's spelling of powers and functions. Text in quotes stays as it is."""
    pieces = _QUOTED.split(expression)
    for j in range(0, len(pieces), 2):
        plain = re.sub(r"\bnp\.(?=\w+\()", "", pieces[j])
        pieces[j] = plain.replace("^", "**").replace("as.factor(", "as_factor(")
    for j in range(1, len(pieces), 2):
        if pieces[j].startswith("`"):
            name = pieces[j].strip("`")
            pieces[j] = name if name.isidentifier() else f"Q({name!r})"
    return "".join(pieces)


def _is_call(node: Any, *names: str) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in names


def _periods(shift: ast.Call) -> int | None:
    """The order of a lag, lead or difference; None unless it is written as a whole number."""
    orders = [*shift.args[1:], *(keyword.value for keyword in shift.keywords)]
    text = ", ".join(map(ast.unparse, orders)) or "1"
    return int(text) if shift.args and re.fullmatch(r"-?\d+", text) else None


class _Standardiser(ast.NodeTransformer):
    """Remove ``I()`` around a calculation, write a lead as a lag, and state every order."""

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if _is_call(node, "I") and len(node.args) == 1 and not isinstance(node.args[0], ast.Name):
            return node.args[0]
        if not _is_call(node, "lag", "lead", "diff") or (periods := _periods(node)) is None:
            return node
        function = "diff" if _is_call(node, "diff") else "lag"
        if _is_call(node, "lead"):
            periods = -periods
        if function == "lag" and periods == 0:
            return node.args[0]
        return ast.Call(ast.Name(function), [node.args[0], ast.Constant(periods)], [])
