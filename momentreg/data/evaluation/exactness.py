"""Rewriting an expression's code so that it sees a factor's values, and all digits of an integer.

In the code, each column goes by an *alias* that starts with ``_v``. It is bound to floats or to a
factor. But floats round long identifiers, so ``id == 9007199254740993`` could match the wrong rows;
and pandas does no arithmetic on a factor, even one of years. Hence two changes:

- Where every digit matters, as in a comparison or a remainder, the alias gets the suffix
  ``_exact``. The caller can bind that second name to exact values.
- Calls are inserted. ``_numbers(x)`` turns a factor of numbers into floats. ``_compared``,
  ``_between`` and ``_in`` compare by value. ``_narrowed(x)`` turns exact integers back into a NumPy
  type, and ``_summarised(x).mean()`` keeps their digits.

So ``_v1 + _v2 > 3`` becomes ``_compared('gt', _numbers(_v1_exact) + _numbers(_v2_exact), 3)``.
"""

from __future__ import annotations

import ast

from momentreg.formula.syntax import MATH, STATEFUL, called

EXACT_SUFFIX = "_exact"

_RELATIONS = {
    ast.Eq: "eq",
    ast.NotEq: "ne",
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
}
# These need numbers, as all of NumPy's functions do. MATH has exp, log and the like, and STATEFUL
# the transforms that learn from the sample, such as scale and bs.
_NUMERIC_FUNCTIONS = {*MATH, *STATEFUL, "pmin", "pmax", "mean", "sd"}
_NUMERIC_METHODS = {"mean", "median", "std", "var", "min", "max", "clip", "abs"}
# These give whole numbers for whole numbers, and dates for dates, so exactness passes through.
_WHOLE_OPERATORS = (ast.Add, ast.Sub, ast.Mod, ast.FloorDiv)
_WHOLE_METHODS = {
    *("min", "max", "clip", "abs", "add", "sub", "mod", "floordiv", "diff", "shift"),
    *("cummin", "cummax", "groupby", "transform"),
}
_WHOLE_FUNCTIONS = {
    *("I", "abs", "pmin", "pmax", "np.abs", "np.min", "np.max", "np.minimum", "np.maximum"),
    *("np.mod", "np.remainder", "np.floor_divide"),
}
# Exactness passes through these with the help of ``_summarised``.
_LOCATION_METHODS = {"mean", "median", "quantile"}
# These depend on the last digits wherever they stand, also outside a comparison.
_DIGIT_METHODS = {"mod", "floordiv", "diff", "duplicated", "rank"}
_DIGIT_FUNCTIONS = {"np.mod", "np.remainder", "np.floor_divide", "np.isin"}


class ExactRewriter(ast.NodeTransformer):
    """Rewrites a syntax tree as the module describes.

    ``visit`` rewrites a node for which floats will do, and ``_exactly`` one whose digits matter.
    """

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """``a < b`` as a call of ``_compared``. Other operators, and chains, keep their form."""
        relation = _RELATIONS.get(type(node.ops[0]))
        if relation is None or len(node.ops) > 1:
            return self.generic_visit(node)
        return self._comparison(relation, node.left, node.comparators[0])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Arithmetic on numbers. ``%`` and ``//`` depend on the last digits, so they are exact."""
        if isinstance(node.op, ast.Mod | ast.FloorDiv):
            return _call("_narrowed", self._exactly(node))
        left = _as_numbers(self.visit(node.left))
        right = _as_numbers(self.visit(node.right))
        return ast.BinOp(left, node.op, right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """``-x`` and the like, with the operand as numbers."""
        return ast.UnaryOp(node.op, _as_numbers(self.visit(node.operand)))

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """A call with its arguments exact, as numbers, or as they are, according to its needs."""
        function = called(node) or ""  # Its dotted name, such as "np.log".
        if function == "_in":
            return _call("_in", self._exactly(node.args[0]), self.visit(node.args[1]))
        if comparison := self._comparing_method(node):
            return comparison
        if function in _DIGIT_FUNCTIONS or _method_name(node) in _DIGIT_METHODS:
            return _call("_narrowed", self._exact_call(node))
        self.generic_visit(node)
        if _method_name(node) == "groupby":
            # Rounding could merge the groups of two long identifiers.
            node.args = [_exact_alias(key) for key in node.args]
        if function in _NUMERIC_FUNCTIONS or function.startswith("np."):
            node.args = [_as_numbers(argument) for argument in node.args]
        elif isinstance(node.func, ast.Attribute) and node.func.attr in _NUMERIC_METHODS:
            node.func.value = _as_numbers(node.func.value)
        return node

    def _comparison(self, relation: str, left: ast.expr, right: ast.expr) -> ast.expr:
        """The call of ``_compared`` on the exact forms of both sides."""
        return _call("_compared", ast.Constant(relation), self._exactly(left), self._exactly(right))

    def _comparing_method(self, node: ast.Call) -> ast.expr | None:
        """``x.ge(1)``, ``x.isin(...)`` or ``x.between(...)`` rewritten; None for other calls."""
        if not isinstance(node.func, ast.Attribute):
            return None
        method = _method_name(node)
        owner = node.func.value
        has_one_argument = len(node.args) == 1 and not node.keywords
        if method in _RELATIONS.values() and has_one_argument:
            return self._comparison(method, owner, node.args[0])
        if method == "isin" and has_one_argument:
            return _call("_in", self._exactly(owner), self._exactly(node.args[0]))
        if method == "between":
            arguments = [self._exactly(argument) for argument in (owner, *node.args)]
            keywords = [ast.keyword(item.arg, self._exactly(item.value)) for item in node.keywords]
            return ast.Call(ast.Name("_between", ast.Load()), arguments, keywords)
        return None

    def _exactly(self, node: ast.expr) -> ast.expr:
        """The node with exact aliases, as deep down as its operations keep integers whole."""
        if isinstance(node, ast.BinOp) and isinstance(node.op, _WHOLE_OPERATORS):
            left = _as_numbers(self._exactly(node.left))
            right = _as_numbers(self._exactly(node.right))
            return ast.BinOp(left, node.op, right)
        if isinstance(node, ast.Call):
            is_exact_method = _method_name(node) in _WHOLE_METHODS | _LOCATION_METHODS
            if called(node) in _WHOLE_FUNCTIONS or is_exact_method:
                return self._exact_call(node)
        return _exact_alias(self.visit(node))

    def _exact_call(self, node: ast.Call) -> ast.Call:
        """The call with exact positional arguments, and for a method ``x.f()`` an exact ``x``."""
        method = _method_name(node)
        node.args = [self._exactly(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if method and isinstance(node.func, ast.Attribute):
            owner = self._exactly(node.func.value)
            if method in _NUMERIC_METHODS:
                owner = _as_numbers(owner)
            if method in _LOCATION_METHODS:
                owner = _call("_summarised", owner)
            node.func.value = owner
        else:
            node.args = [_as_numbers(argument) for argument in node.args]
        return node


def _method_name(node: ast.Call) -> str:
    """The name of the method that is called; empty for a function, also one of NumPy's."""
    if not isinstance(node.func, ast.Attribute) or ast.unparse(node.func.value) == "np":
        return ""
    return node.func.attr


def _is_alias(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id.startswith("_v")


def _exact_alias(node: ast.expr) -> ast.expr:
    """An alias with the suffix ``_exact``; any other node as it is."""
    return ast.Name(ast.unparse(node) + EXACT_SUFFIX, ast.Load()) if _is_alias(node) else node


def _as_numbers(node: ast.expr) -> ast.expr:
    """The node inside ``_numbers()`` if it is an alias or ``I(...)``, which may be a factor."""
    return _call("_numbers", node) if _is_alias(node) or called(node) == "I" else node


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    """The node for ``function(*arguments)``."""
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])
