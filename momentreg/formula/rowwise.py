"""Whether an expression's value in a row depends on that row alone."""

from __future__ import annotations

import ast
from collections.abc import Collection
from functools import reduce
from typing import Any

import numpy as np

from momentreg.formula.expressions import Constant, Expectation, Expression, Shift
from momentreg.formula.syntax import CONTRASTS, MATH

_FUNCTIONS = {
    *MATH,
    *CONTRASTS,
    *("C", "I", "c", "factor", "as_factor", "relevel", "ifelse", "is_na", "as_numeric"),
    *("pmin", "pmax", "abs", "round", "_and", "_or", "_not", "_in", "_known"),
}
_NUMPY = (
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
_METHODS = {
    *("astype", "abs", "clip", "round", "where", "mask", "fillna", "replace", "map", "isin"),
    *("isna", "isnull", "notna", "notnull", "between", "eq", "ne", "lt", "le", "gt", "ge"),
    *("add", "sub", "mul", "div", "pow", "mod", "floordiv", "combine_first", "str", "dt"),
}
# After their first argument, these take a set or a table, which must be no column.
_LOOKING_UP = {
    "_in",
    "isin",
    "map",
    "replace",
    "digitize",
    "interp",
    "C",
    "factor",
    "relevel",
    "bs",
}
# On a factor, what these give depends on which levels occur.
_BY_LEVELS = {"map", "replace", "where", "mask"}
_BOUNDS = {"knots", "lower_bound", "upper_bound"}


def other_rows(expression: Expression, columns: Collection[str], labels: Collection[str]) -> str:
    """The first part of it that may read other rows; empty if there is none.

    ``columns`` names the data's columns, and ``labels`` those that are no numbers.
    """
    if expression.lag:
        return "lag()"
    constants: dict[str, Any] = {"np": np}
    for alias, reference in expression.references:
        if isinstance(reference, Shift | Expectation):
            return f"{getattr(reference, 'operation', 'expect')}()"
        if isinstance(reference, Constant):
            constants[alias] = reference.value
    names = {alias: getattr(own, "name", "") for alias, own in expression.references}

    def reads(*nodes: ast.AST, among: Collection[str] = columns) -> bool:
        aliases = (getattr(own, "id", "") for node in nodes for own in ast.walk(node))
        return any(own not in constants and names.get(own) in among for own in aliases)

    for node in ast.walk(ast.parse(expression.code, mode="eval")):
        if isinstance(node, ast.Attribute) and reads(node):
            accessor = getattr(node.value, "attr", "") in ("str", "dt") and node.attr != "cat"
            if not accessor and node.attr not in _METHODS:
                return f".{node.attr}"
            if not accessor and node.attr in _BY_LEVELS and reads(node, among=labels):
                return f".{node.attr} on labels"
        elif isinstance(node, ast.Subscript) and reads(node):
            if getattr(node.value, "attr", "") != "str":
                return "an index in []"
        elif isinstance(node, ast.Compare) and reads(*node.comparators):
            if any(isinstance(sign, ast.In | ast.NotIn) for sign in node.ops):
                return "in"
        elif isinstance(node, ast.Call) and reads(node):
            path = ast.unparse(node.func).split(".")
            name = names.get(path[-1], path[-1])
            method = reads(node.func)
            if name in _LOOKING_UP and reads(*node.args[0 if method else 1 :], *node.keywords):
                return f"{name}() of a column"
            if method and {"limit", "method"} & {item.arg for item in node.keywords}:
                return f".{name} along the rows"
            if not (method or _is_rowwise(node, path, constants)):
                return f"{name}()"
    return ""


def _is_rowwise(call: ast.Call, path: list[str], constants: dict[str, Any]) -> bool:
    if path[0] in constants:
        function = reduce(lambda own, name: getattr(own, name, None), path[1:], constants[path[0]])
        plain = isinstance(function, np.ufunc) and function.signature is None
        return plain or any(function is f for f in _NUMPY)
    options = {item.arg: getattr(item.value, "value", item) for item in call.keywords}
    if path == ["bs"]:
        return set(options) >= _BOUNDS and None not in (options[name] for name in _BOUNDS)
    return options.get("raw") is True if path == ["poly"] else ".".join(path) in _FUNCTIONS
