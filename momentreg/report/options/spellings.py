"""Recognises one parameter under the different names that several fits give it.

A parameter is named as its formula was typed. So one fit may have ``x:w``, ``I(x**2)`` and
``C(g)[T.b]`` where another has ``w:x``, ``I(x^2)`` and ``g[T.b]``. A comparison of the two should
still have one line for each pair. This module matches them by their text alone:

- in a system a name is an equation and a *bare name*, as in ``demand:x:w``;
- the bare name is a product of *expressions*, each of which is rewritten in a standard spelling;
- the equation and the sorted standard expressions are the parameter's *identity*;
- the first name seen with an identity is the *common name* of all parameters that have it.
"""

from __future__ import annotations

import ast
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from momentreg.report.record import Record

# The functions of a formula that make a factor of their argument.
_FACTOR_FUNCTIONS = ("C", "factor", "as_factor")
# Text in backticks or in quotes. The group makes re.split keep it.
_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
# The "np." of a call such as np.log(x).
_NUMPY_PREFIX = re.compile(r"\bnp\.(?=\w+\()")
# How a character changes the number of open brackets.
_DEPTH_CHANGE = {"(": 1, "[": 1, ")": -1, "]": -1}

# A parameter's equation, and its expressions in their standard spellings, sorted.
Identity = tuple[str, tuple[str, ...]]


class SplitName(NamedTuple):
    """A parameter's name as its ``equation``, which is empty outside a system, and the rest."""

    equation: str
    bare_name: str


class Spellings:
    """The parameters of several fits under their common names.

    It is made from each fit's record, by the heading of the fit's column in the comparison.

    Attributes
    ----------
    parameters : dict
        Each common name with its ``SplitName``, in the order of first appearance.
    """

    def __init__(self, records: Mapping[str, Record]) -> None:
        self.parameters: dict[str, SplitName] = {}
        self._common_names: dict[Identity, str] = {}
        # By common name and then by column, the name that the fit itself uses.
        self._names_in_fits: dict[str, dict[str, str]] = {}

        identities = {}
        # If one fit has two parameters with an identity, they differ however alike their names are.
        # Parameters with such an identity match only under exactly the same name.
        ambiguous: set[Identity] = set()
        for column, record in records.items():
            by_name = {name: _identity(*record.split_name(name)) for name in record.names}
            identities[column] = by_name
            uses = Counter(by_name.values())
            ambiguous.update(identity for identity in uses if uses[identity] > 1)

        for column, record in records.items():
            for name, identity in identities[column].items():
                if identity in ambiguous:
                    common = name
                else:
                    common = self._common_names.setdefault(identity, name)
                self.parameters.setdefault(common, SplitName(*record.split_name(common)))
                self._names_in_fits.setdefault(common, {})[column] = name

    def name_by_column(self, common_name: str) -> dict[str, str]:
        """A new dict with each fit's own name for a parameter, by the columns of those with it."""
        return dict(self._names_in_fits[common_name])

    def matching(self, given: Any) -> list[str]:
        """The common names that the user's text stands for, in any spelling.

        That is one name if the text spells a parameter's whole name. Otherwise the text is read as
        a bare name, and stands for that parameter in every equation that has it.
        """
        if not isinstance(given, str):
            return []
        if given in self.parameters:
            return [given]
        equations = dict.fromkeys(parameter.equation for parameter in self.parameters.values())
        for equation in equations:
            prefix = f"{equation}:" if equation else ""
            if given.startswith(prefix):
                identity = _identity(equation, given.removeprefix(prefix))
                if identity in self._common_names:
                    return [self._common_names[identity]]
        matches = {self._common_names.get(_identity(equation, given)) for equation in equations}
        return [
            name
            for name, parameter in self.parameters.items()
            if name in matches or parameter.bare_name == given
        ]


def _identity(equation: str, bare_name: str) -> Identity:
    """What all spellings of a parameter have in common."""
    return equation, tuple(sorted(map(_standard_spelling, _expressions(bare_name))))


def _expressions(bare_name: str) -> list[str]:
    """What a name multiplies: its pieces between the colons that stand outside brackets."""
    pieces = []
    start = 0
    for i, character, depth in _with_depth(bare_name):
        if character == ":" and depth == 0:
            pieces.append(bare_name[start:i])
            start = i + 1
    pieces.append(bare_name[start:])
    return pieces


def _split_off_level(expression: str) -> tuple[str, str]:
    """``C(g)[T.b]`` as ``C(g)`` and ``[T.b]``. The second is empty if there is no level."""
    for i, character, depth in _with_depth(expression):
        if character == "[" and depth == 1:
            return expression[:i], expression[i:]
    return expression, ""


def _with_depth(text: str) -> Iterator[tuple[int, str, int]]:
    """Each position and character, with the number of brackets that are open after it."""
    depth = 0
    for i, character in enumerate(text):
        depth += _DEPTH_CHANGE.get(character, 0)
        yield i, character, depth


def _standard_spelling(expression: str) -> str:
    """The one spelling for all ways to write an expression.

    Python's parser reads it and prints it again, which settles spaces and parentheses. A level, the
    plain name of a variable and any text that does not parse stay as they are.
    """
    code, level = _split_off_level(expression)
    if "(" not in code:
        return expression
    try:
        tree = ast.parse(_as_python(code), mode="eval").body
    except (SyntaxError, ValueError):
        return expression
    tree = _Standardiser().visit(tree)
    # C(g)[T.b] is g[T.b]. A further argument could change the coding, so such a call stays.
    if level and _is_call(tree, *_FACTOR_FUNCTIONS) and len(tree.args) == 1 and not tree.keywords:
        tree = tree.args[0]
    return ast.unparse(tree) + level


def _as_python(code: str) -> str:
    """Text from a formula as Python: ``**`` for ``^``, no ``np.``, and no backticks.

    Text in quotes stays as it is.
    """
    pieces = []
    # The split gives unquoted and quoted pieces in turn.
    for i, piece in enumerate(_QUOTED.split(code)):
        if i % 2 == 0:
            without_numpy = _NUMPY_PREFIX.sub("", piece)
            pieces.append(without_numpy.replace("^", "**").replace("as.factor(", "as_factor("))
        elif piece.startswith("`"):
            # Q("a name") is a formula's other way to quote a variable.
            name = piece.strip("`")
            pieces.append(name if name.isidentifier() else f"Q({name!r})")
        else:
            pieces.append(piece)
    return "".join(pieces)


class _Standardiser(ast.NodeTransformer):
    """Rewrites the calls in an expression that have more than one spelling.

    ``I(x + 1)`` becomes ``x + 1``. ``lag(x)`` becomes ``lag(x, 1)``, and likewise for ``diff``.
    ``lead(x, 2)`` becomes ``lag(x, -2)``, and ``lag(x, 0)`` becomes ``x``.
    """

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """The call in its standard spelling, and likewise the calls in its arguments."""
        self.generic_visit(node)
        if _is_call(node, "I") and len(node.args) == 1 and not isinstance(node.args[0], ast.Name):
            return node.args[0]
        if not _is_call(node, "lag", "lead", "diff"):
            return node
        periods = _periods(node)
        if periods is None:
            return node
        variable = node.args[0]
        function = "diff" if _is_call(node, "diff") else "lag"
        if _is_call(node, "lead"):
            periods = -periods
        if function == "lag" and periods == 0:
            return variable
        return ast.Call(ast.Name(function), [variable, ast.Constant(periods)], [])


def _is_call(node: Any, *functions: str) -> bool:
    """Whether a node of Python's syntax tree calls a function with one of these names."""
    return isinstance(node, ast.Call) and getattr(node.func, "id", None) in functions


def _periods(call: ast.Call) -> int | None:
    """The order of a lag, lead or difference; None unless it is left out or is a whole number."""
    if not call.args:
        return None
    other_arguments = [*call.args[1:], *(keyword.value for keyword in call.keywords)]
    if not other_arguments:
        return 1
    text = ", ".join(map(ast.unparse, other_arguments))
    return int(text) if re.fullmatch(r"-?\d+", text) else None
