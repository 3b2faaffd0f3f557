"""The functions that a formula can call on data, and the running of its code."""

from __future__ import annotations

import ast
import datetime
import functools
import numbers
import re
from dataclasses import dataclass, replace
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data import logic
from momentreg.errors import DataError, FormulaError, MomentRegError
from momentreg.formula.arithmetic.primitives import NUMERIC
from momentreg.formula.expressions import Expression
from momentreg.formula.syntax import CONTRASTS, MATH, STATEFUL, called
from momentreg.numerics.runtime.memory import require_memory


@dataclass(frozen=True)
class Coded:
    """What ``C()`` returns: values to be read as labels, and how to turn them into columns."""

    values: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _coded(
    data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True
) -> Coded:
    if isinstance(data, Coded):
        levels, data = data.levels if levels is None else levels, data.values
    return Coded(data, contrasts, levels, spans_intercept)


def _factor(x: Any, levels: Any = None) -> Coded:
    return _coded(x, levels=levels)


def _relevel(x: Any, ref: Any) -> Coded:
    return replace(_coded(x), contrasts=_namespace()["Treatment"](ref))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> Any:
    if np.asarray(x).dtype.kind not in "biuf" or hasattr(x, "cat"):
        raise TypeError("R would give a factor's codes; convert the column with pd.to_numeric")
    return 1.0 * x


_OWN = {
    "C": _coded,
    "I": lambda x: x,
    "log": _log,
    "factor": _factor,
    "as_factor": _factor,
    "relevel": _relevel,
    "ifelse": logic.choice,
    "is_na": pd.isna,
    "as_numeric": _as_numeric,
    "c": lambda *items: list(items),
    "pmin": lambda *items: functools.reduce(np.minimum, items),
    "pmax": lambda *items: functools.reduce(np.maximum, items),
    "mean": np.mean,
    "sd": lambda x: np.std(x, ddof=1),
    "_and": logic.both,
    "_or": logic.either,
    "_not": logic.negation,
    "_in": logic.among,
    "_known": logic.known,
}
# What ``_ReadingLabels`` puts into the code.
_READERS = {
    "_compared": logic.compared,
    "_between": logic.between,
    "_numbers": logic.as_numbers,
    "_narrowed": logic.narrowed,
    "_summarised": logic.Summarised,
}
_RELATIONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
_NUMERIC_FUNCTIONS = {*MATH, *STATEFUL, "pmin", "pmax", "mean", "sd"}
_NUMERIC_METHODS = {"mean", "median", "std", "var", "min", "max", "clip", "abs"}
# Methods and functions that give whole numbers for whole numbers, and dates for dates.
_WHOLE_METHODS = {
    *("min", "max", "clip", "abs", "add", "sub", "mod", "floordiv", "diff", "shift"),
    *("cummin", "cummax", "groupby", "transform"),
}
_WHOLE_FUNCTIONS = {
    *("I", "abs", "pmin", "pmax", "np.abs", "np.min", "np.max", "np.minimum", "np.maximum"),
    *("np.mod", "np.remainder", "np.floor_divide"),
}
_LOCATIONS = ("mean", "median", "quantile")
# These depend on the last digits wherever they stand, also outside a comparison.
_DIGIT_METHODS = {"mod", "floordiv", "diff", "duplicated", "rank"}
_DIGIT_FUNCTIONS = {"np.mod", "np.remainder", "np.floor_divide", "np.isin"}
_SUMMARY_TYPES = (
    numbers.Real
    | np.number
    | np.ndarray
    | pd.Series
    | datetime.date
    | datetime.timedelta
    | pd.Period
)
_EXACT = "_exact"


@functools.cache
def _namespace() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS

    names = ("contr", *STATEFUL, *CONTRASTS)
    return {"np": np, **{name: TRANSFORMS[name] for name in names}, **NUMERIC, **_OWN, **_READERS}


def constant(name: str) -> Any:
    """What a name means when it is no column: ``pi``, ``np.inf``, a contrast. Else None."""
    if name in ("pi", "Inf", "NA"):
        return {"pi": np.pi, "Inf": np.inf, "NA": np.nan}[name]
    root, _, attribute = name.partition(".")
    if root in ("np", "contr") and attribute:
        return getattr(_namespace()[root], attribute, None)
    return _namespace()[name] if name in CONTRASTS else None


class _Memory:
    """Gives each call in an expression a place in the expression's state, named by its code."""

    def __init__(self, state: dict[Any, Any], n: int) -> None:
        self.state, self.n = state, n

    def transform(self, place: str, function: Any, data: Any, *args: Any, **options: Any) -> Any:
        sizes = [*args[:1], options.get("df"), options.get("degree")]
        width = max((size for size in sizes if isinstance(size, int)), default=1)
        require_memory(4 * self.n * width, f"A basis of {width:,} columns", "Choose a smaller one.")
        return function(data, *args, _state=self.state.setdefault(place, {}), **options)

    def keep(self, place: str, value: Any) -> Any:
        """A summary of the sample, as ``x.mean()``, stays what it was on the first rows seen."""
        if place not in self.state:
            is_summary = isinstance(value, _SUMMARY_TYPES) and np.shape(value)[:1] != (self.n,)
            self.state[place] = value if is_summary else None
        return value if self.state[place] is None else self.state[place]

    def aligned(self, value: Any) -> Any:
        """A result in the order of the rows; ``groupby(g).rolling()`` gives that of the groups."""
        if not isinstance(value, pd.Series | pd.DataFrame) or len(value) != self.n:
            return value
        rows, labels = pd.RangeIndex(self.n), value.index.get_level_values(-1)
        if value.index.equals(rows) or labels.dtype.kind != "i":
            return value
        return value.set_axis(labels).sort_index() if labels.sort_values().equals(rows) else value


class _Forgetful(_Memory):
    """Leaves out the stateful transforms, which would spread one missing value to every row."""

    def transform(self, place: str, function: Any, data: Any, *args: Any, **options: Any) -> Any:
        return data


class _ReadingLabels(ast.NodeTransformer):
    """Makes comparisons and arithmetic see a factor's values, and all digits of an identifier.

    Where digits matter, an alias gets the suffix ``_exact``, so that it can be bound apart.
    """

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        relation = _RELATIONS.get(type(node.ops[0]))
        if relation is None or len(node.ops) > 1:
            return self.generic_visit(node)
        sides = self._exactly(node.left), self._exactly(node.comparators[0])
        return _call("_compared", ast.Constant(relation), *sides)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if isinstance(node.op, ast.Mod | ast.FloorDiv):
            return _call("_narrowed", self._exactly(node))
        return ast.BinOp(self._numbers(node.left), node.op, self._numbers(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        return ast.UnaryOp(node.op, self._numbers(node.operand))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = called(node) or ""
        if function == "_in":
            return _call("_in", self._exactly(node.args[0]), self.visit(node.args[1]))
        if isinstance(node.func, ast.Attribute) and (test := self._comparison(node, node.func)):
            return test
        if function in _DIGIT_FUNCTIONS or _method(node) in _DIGIT_METHODS:
            return _call("_narrowed", self._exact_call(node))
        self.generic_visit(node)
        if _method(node) == "groupby":
            node.args = [_exact_alias(key) for key in node.args]
        if function in _NUMERIC_FUNCTIONS or function.startswith("np."):
            node.args = [_as_numbers(argument) for argument in node.args]
        elif isinstance(node.func, ast.Attribute) and node.func.attr in _NUMERIC_METHODS:
            node.func.value = _as_numbers(node.func.value)
        return node

    def _comparison(self, node: ast.Call, method: ast.Attribute) -> ast.expr | None:
        """A method that compares, such as ``x.ge(1)``, as the operator that it stands for."""
        name = _method(node)
        has_one_argument = len(node.args) == 1 and not node.keywords
        if name in _RELATIONS.values() and has_one_argument:
            sides = self._exactly(method.value), self._exactly(node.args[0])
            return _call("_compared", ast.Constant(name), *sides)
        if name == "isin" and has_one_argument:
            return _call("_in", self._exactly(method.value), self._exactly(node.args[0]))
        if name == "between":
            sides_and_bounds = [self._exactly(item) for item in (method.value, *node.args)]
            options = [ast.keyword(item.arg, self._exactly(item.value)) for item in node.keywords]
            return ast.Call(ast.Name("_between", ast.Load()), sides_and_bounds, options)
        return None

    def _exact_call(self, node: ast.Call) -> ast.Call:
        """The call, with the exact aliases as its arguments and as the owner of its method."""
        method = _method(node)
        node.args = [self._exactly(argument) for argument in node.args]
        node.keywords = [self.visit(option) for option in node.keywords]
        if method and isinstance(node.func, ast.Attribute):
            owner = self._exactly(node.func.value)
            owner = _as_numbers(owner) if method in _NUMERIC_METHODS else owner
            node.func.value = _call("_summarised", owner) if method in _LOCATIONS else owner
        else:
            node.args = [_as_numbers(argument) for argument in node.args]
        return node

    def _numbers(self, node: ast.expr) -> ast.expr:
        return _as_numbers(self.visit(node))

    def _exactly(self, node: ast.expr) -> ast.expr:
        """The node with the exact aliases, through the arithmetic that keeps integers whole."""
        whole = ast.Add | ast.Sub | ast.Mod | ast.FloorDiv
        if isinstance(node, ast.BinOp) and isinstance(node.op, whole):
            left, right = (_as_numbers(self._exactly(side)) for side in (node.left, node.right))
            return ast.BinOp(left, node.op, right)
        if isinstance(node, ast.Call) and (
            called(node) in _WHOLE_FUNCTIONS or _method(node) in (*_WHOLE_METHODS, *_LOCATIONS)
        ):
            return self._exact_call(node)
        return _exact_alias(self.visit(node))


def _method(node: ast.Call) -> str | None:
    """The name of the method that is called; None for a function, also one of NumPy's."""
    if not isinstance(node.func, ast.Attribute) or ast.unparse(node.func.value) == "np":
        return None
    return node.func.attr


def _is_alias(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id.startswith("_v")


def _exact_alias(node: ast.expr) -> ast.expr:
    return ast.Name(ast.unparse(node) + _EXACT, ast.Load()) if _is_alias(node) else node


def _as_numbers(node: ast.expr) -> ast.expr:
    return _call("_numbers", node) if _is_alias(node) or called(node) == "I" else node


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


class _Remembering(ast.NodeTransformer):
    """Sends the calls that have ``places`` through the memory."""

    def __init__(self, places: dict[ast.AST, str]) -> None:
        self.places = places

    def visit_Attribute(self, node: ast.Attribute) -> ast.Attribute:
        # The links of a chain of methods keep their own order.
        node.value = (
            self._kept(node.value) if isinstance(node.value, ast.Call) else self.visit(node.value)
        )
        return node

    def visit_Call(self, node: ast.Call) -> ast.Call:
        if getattr(node.func, "attr", None) == "sort_values":
            return self._kept(node)
        align = ast.Attribute(ast.Name("_memory", ast.Load()), "aligned", ast.Load())
        return ast.Call(align, [self._kept(node)], [])

    def _kept(self, node: ast.Call) -> ast.Call:
        if called(node) == "_narrowed" and isinstance(node.args[0], ast.Call):
            # The call within may be a link of a chain.
            return ast.Call(node.func, [self._kept(node.args[0])], [])
        self.generic_visit(node)
        if node not in self.places:
            return node
        place, memory = ast.Constant(self.places[node]), ast.Name("_memory", ast.Load())
        if isinstance(node.func, ast.Name) and node.func.id in STATEFUL:
            method = ast.Attribute(memory, "transform", ast.Load())
            return ast.Call(method, [place, node.func, *node.args], node.keywords)
        return ast.Call(ast.Attribute(memory, "keep", ast.Load()), [place, node], [])


@functools.lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    tree = ast.parse(code, mode="eval")
    places: dict[ast.AST, str] = {
        node: ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Call)
    }
    tree = _Remembering(places).visit(_ReadingLabels().visit(tree))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def needs_exact(expression: Expression, alias: str) -> bool:
    """Whether the expression compares this alias, or takes its remainder or whole quotient."""
    return alias + _EXACT in _compiled(expression.code).co_names


def run_code(
    expression: Expression,
    bound: dict[str, Any],
    exact: dict[str, Any],
    state: dict[Any, Any] | None,
    n: int,
) -> Any:
    """Evaluate one expression on its bound references. Without a state, only NaNs are right.

    ``exact`` has other values for some aliases, which stand in the places of ``needs_exact``.
    """
    names = bound | {alias + _EXACT: exact.get(alias, bound[alias]) for alias in bound}
    memory = _Forgetful({}, n) if state is None else _Memory(state, n)
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(expression.code), {**_namespace(), **names, "_memory": memory})
    except MomentRegError:
        raise
    except Exception as error:  # Formulas are code, and can raise anything.
        detail = re.sub(r"_v[0-9a-f]{16}(_exact)?", "its argument", str(error))
        if re.search("(?i)categor", detail) and "pd.to_numeric" not in detail:
            detail += ". If these labels stand for numbers, convert the column with pd.to_numeric."
        kind = DataError if "extend beyond" in detail else FormulaError
        raise kind(f"Cannot evaluate {expression.label}: {detail}") from None
