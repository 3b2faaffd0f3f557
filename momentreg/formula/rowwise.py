"""Decides whether an expression's value in a row depends on that row alone.

``log(x)`` does, and ``x - x.mean()`` does not. The difference matters wherever an expression is run
on some of the rows only: on one partition of a Dask frame, or on the sample and again inside a lag.
The check is cautious. A function or method that is not listed here is taken to read other rows.

>>> from momentreg.formula.binding import parse_expression
>>> from momentreg.formula.tokens import tokenize
>>> part_reading_other_rows(parse_expression(tokenize("log(x)")), columns={"x"}, labels=())
''
>>> centred = parse_expression(tokenize("x - x.mean()"))
>>> part_reading_other_rows(centred, columns={"x"}, labels=())
'.mean'

An ``Expression`` holds Python code in which generated names, its *aliases*, stand for its
``references``: columns (``Variable``), lags (``Shift``), first steps (``Expectation``) and the
user's own objects (``Constant``).
"""

from __future__ import annotations

import ast
from collections.abc import Collection
from typing import Any

import numpy as np

from momentreg.formula.expressions import Constant, Expectation, Expression, Shift, Variable
from momentreg.formula.syntax import CONTRASTS, MATH

# The formula's own functions that work row by row. Those with an underscore stand for operators.
_ROWWISE_FUNCTIONS = {
    *MATH,
    *CONTRASTS,
    *("C", "I", "c", "factor", "as_factor", "relevel", "ifelse", "is_na", "as_numeric"),
    *("pmin", "pmax", "abs", "round", "_and", "_or", "_not", "_in", "_known"),
}
# NumPy's functions that work row by row, besides its elementwise ufuncs.
_ROWWISE_NUMPY = (
    np.where,
    np.clip,
    np.round,
    np.nan_to_num,
    np.isin,
    np.digitize,
    np.sinc,
    np.array,
    np.select,
    np.interp,
)
# The methods and accessors of a pandas column that work row by row.
_ROWWISE_METHODS = {
    *("astype", "abs", "clip", "round", "where", "mask", "fillna", "replace", "map", "isin"),
    *("isna", "isnull", "notna", "notnull", "between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("add", "sub", "mul", "div", "pow", "mod", "floordiv", "combine_first", "str", "dt"),
}
# After the column that they work on, these take a set or a table, and read all of it for each row.
_LOOK_UPS = {"_in", "isin", "map", "replace", "digitize", "interp", "C", "factor", "relevel", "bs"}
# On a factor, what these methods give depends on which levels occur.
_LEVEL_DEPENDENT_METHODS = {"map", "replace", "where", "mask"}
# With one of these options, a method such as fillna() works along the rows.
_ALONG_ROWS_OPTIONS = {"limit", "method"}
# Given all of these options, bs() has nothing to learn from the sample.
_SPLINE_OPTIONS = ("knots", "lower_bound", "upper_bound")


def part_reading_other_rows(
    expression: Expression, columns: Collection[str], labels: Collection[str]
) -> str:
    """Words for the first piece of an expression that may read other rows; empty if none does.

    ``columns`` names the data's columns, and ``labels`` those of them that do not hold numbers.
    """
    if expression.lag:
        return "lag()"
    for _, reference in expression.references:
        if isinstance(reference, Shift):
            return f"{reference.operation}()"
        if isinstance(reference, Expectation):
            return "expect()"
    inspector = _Inspector(expression, columns, labels)
    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        if culprit := inspector.culprit(node):
            return culprit
    return ""


class _Inspector:
    """Judges the nodes of one expression's code, one at a time.

    Attributes
    ----------
    names : dict
        The user's name for each alias.
    objects : dict
        The modules, functions and values that the code can name: NumPy, and the user's own.
    column_aliases, label_aliases : set of str
        The aliases of the data's columns, and of those columns that do not hold numbers.
    """

    def __init__(
        self, expression: Expression, columns: Collection[str], labels: Collection[str]
    ) -> None:
        self.names: dict[str, str] = {}
        self.objects: dict[str, Any] = {"np": np}
        self.column_aliases: set[str] = set()
        self.label_aliases: set[str] = set()
        for alias, reference in expression.references:
            if isinstance(reference, Constant):
                self.names[alias] = reference.name
                self.objects[alias] = reference.value
            elif isinstance(reference, Variable):
                self.names[alias] = reference.name
                if reference.name in columns:
                    self.column_aliases.add(alias)
                if reference.name in labels:
                    self.label_aliases.add(alias)

    def culprit(self, node: ast.AST) -> str:
        """Words for the way in which this node itself may read other rows; empty if it cannot."""
        if isinstance(node, ast.Attribute) and self._reads_column(node):
            return self._attribute_culprit(node)
        if isinstance(node, ast.Call) and self._reads_column(node):
            return self._call_culprit(node)
        if isinstance(node, ast.Subscript) and self._reads_column(node):
            # x.str[0] picks a character in each row, but x[0] picks a row.
            return "" if _attribute_name(node.value) == "str" else "an index in []"
        if isinstance(node, ast.Compare) and self._reads_column(*node.comparators):
            is_membership = any(isinstance(sign, ast.In | ast.NotIn) for sign in node.ops)
            return "in" if is_membership else ""
        return ""

    def _reads_column(self, *nodes: ast.AST) -> bool:
        """Whether a column of the data stands anywhere under these nodes."""
        return any(_uses_alias(node, self.column_aliases) for node in nodes)

    def _attribute_culprit(self, node: ast.Attribute) -> str:
        """The culprit in a method or attribute of a column, such as ``x.rank``."""
        # All under x.str and x.dt works row by row, except x.str.cat, which joins the rows.
        if _attribute_name(node.value) in ("str", "dt") and node.attr != "cat":
            return ""
        if node.attr not in _ROWWISE_METHODS:
            return f".{node.attr}"
        if node.attr in _LEVEL_DEPENDENT_METHODS and _uses_alias(node, self.label_aliases):
            return f".{node.attr} on labels"
        return ""

    def _call_culprit(self, call: ast.Call) -> str:
        """The culprit in a call that involves a column. A method's name is judged separately."""
        path = ast.unparse(call.func).split(".")
        name = self.names.get(path[-1], path[-1])
        is_method = self._reads_column(call.func)
        further_arguments = call.args if is_method else call.args[1:]
        if name in _LOOK_UPS and self._reads_column(*further_arguments, *call.keywords):
            return f"{name}() of a column"
        if is_method:
            along_rows = any(option.arg in _ALONG_ROWS_OPTIONS for option in call.keywords)
            return f".{name} along the rows" if along_rows else ""
        return "" if self._is_rowwise_function(call, path) else f"{name}()"

    def _is_rowwise_function(self, call: ast.Call, path: list[str]) -> bool:
        """Whether a function works row by row. ``path`` is its name, split at the dots."""
        first, *attributes = path
        if first in self.objects:
            function = self.objects[first]
            for attribute in attributes:
                function = getattr(function, attribute, None)
            # A ufunc with a signature, such as matmul, works on whole axes.
            is_elementwise = isinstance(function, np.ufunc) and function.signature is None
            return is_elementwise or any(function is known for known in _ROWWISE_NUMPY)
        # The value of each option that is a literal, and some node for each other option.
        options = {option.arg: getattr(option.value, "value", option) for option in call.keywords}
        if path == ["bs"]:
            return all(options.get(name) is not None for name in _SPLINE_OPTIONS)
        if path == ["poly"]:
            return options.get("raw") is True  # Otherwise it is orthogonalised on the sample.
        return ".".join(path) in _ROWWISE_FUNCTIONS


def _uses_alias(node: ast.AST, aliases: set[str]) -> bool:
    """Whether one of the aliases stands anywhere under a node."""
    return any(isinstance(inner, ast.Name) and inner.id in aliases for inner in ast.walk(node))


def _attribute_name(node: ast.AST) -> str:
    """The name after the dot, as ``str`` in ``x.str``; empty if the node is no attribute."""
    return node.attr if isinstance(node, ast.Attribute) else ""
