"""From a syntax tree to an expression: each column, lag and first step gets an alias."""

from __future__ import annotations

import ast
import copy
import datetime
import inspect
import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.formula import absences
from momentreg.formula.expressions import (
    Constant,
    Expectation,
    Expression,
    Reference,
    Series,
    Shift,
    Variable,
    alias_of,
)
from momentreg.formula.syntax import MATH, SHIFTS, STATEFUL, Tree, called, read
from momentreg.formula.tokens import Phrase

_FACTORS = ("C", "factor", "as_factor", "relevel")


def parse_expression(phrase: Phrase) -> Expression:
    tree = read(phrase)
    return expression(tree, tree.root)


def expression(tree: Tree, node: ast.expr, as_factor: bool = False) -> Expression:
    """Turn a node without parameters into code for the data layer."""
    binder = _Binder(tree)
    bound = binder.bind(copy.deepcopy(node), as_factor)
    references = tuple(binder.references.items())
    filled, blanks = set(), False
    if not any(isinstance(reference, Expectation) for _, reference in references):
        names = {reference.name for _, reference in references if isinstance(reference, Variable)}
        filled, blanks = absences.filled(bound), absences.blanks(bound, names)
        filled |= _also_tested(bound, binder.references)
    if filled or blanks:
        bound = absences.KeepMissing().visit(bound)
    return Expression(tree.label(node), ast.unparse(bound), references, frozenset(filled), blanks)


def _also_tested(root: ast.expr, references: dict[str, Reference]) -> set[str]:
    """The aliases of every column that is tested for missing values under some alias.

    In ``is.na(g) | g == 'a'`` the column has two, as the comparison reads it as labels.
    """
    labels = {
        alias: ref.label for alias, ref in references.items() if isinstance(ref, Variable | Shift)
    }
    tested = {labels.get(alias) for alias in absences.tested(root)}
    return {alias for alias, label in labels.items() if label in tested}


def three_valued(test: Expression) -> Expression:
    """A condition that is missing only where the known values leave it undecided."""
    root = ast.parse(test.code, mode="eval").body
    if called(root) not in absences.LOGIC:
        return test
    return replace(
        test,
        code=ast.unparse(absences.KeepMissing().visit(root)),
        filled=frozenset(alias for alias, _ in test.references),
    )


def series(tree: Tree, call: ast.Call, skip: int = 0) -> Series:
    """The arguments and options of ``s()``, or of ``expect()`` after its first argument."""
    name = called(call)
    options = _options(tree, call, ("df", "degree", "basis"))
    arguments = tuple(expression(tree, argument) for argument in call.args[skip:])
    if not 1 <= len(arguments) <= 4 or any(argument.expectations() for argument in arguments):
        example = "expect(x2, x1)" if skip else "s(w)"
        raise tree.error(f"{name}() smooths over one to four observed variables, as in {example}.")
    basis = options.pop("basis", "poly" if "degree" in options else "spline")
    if basis not in ("spline", "bs", "poly"):
        raise tree.error(f"The basis of {name}() is 'spline' or 'poly', not {basis!r}.")
    key, least = ("degree", 1) if basis == "poly" else ("df", 3)
    size = options.pop(key, None)
    if options:
        raise tree.error(f"The size of a {basis!r} basis is set by {key}=.")
    if size is not None and (type(size) is not int or not least <= size <= 500):
        raise tree.error(f"{key} in {name}() must be a whole number from {least} to 500.")
    label = ", ".join(argument.label for argument in arguments)
    return Series(label, arguments, basis == "poly", size)


def shift_periods(tree: Tree, call: ast.Call) -> int:
    """The number of periods in a call of ``lag``, ``lead`` or ``diff``."""
    name = called(call)
    given = [_literal(tree, node) for node in call.args[1:]]
    given += _options(tree, call, ("k", "periods")).values()
    periods = given[0] if given else 1
    if not call.args or len(given) > 1 or type(periods) is not int or abs(periods) > 10**9:
        raise tree.error(f"Write {name}(x), or {name}(x, 2) with a whole number.")
    return periods


def _literal(tree: Tree, node: ast.expr) -> Any:
    if (found := tree.constant(node)) is not None:
        return int(found[0]) if isinstance(found[0], numbers.Integral) else found[0]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise tree.error(f"Write a constant in place of {tree.label(node)}.") from None


def _options(tree: Tree, call: ast.Call, allowed: tuple[str, ...]) -> dict[str, Any]:
    for item in call.keywords:
        if item.arg not in allowed:
            raise tree.error(f"{called(call)}() takes {', '.join(allowed)}; not {item.arg!r}.")
    return {str(item.arg): _literal(tree, item.value) for item in call.keywords}


class _Binder(ast.NodeTransformer):
    """Replace each reference by its alias."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.references: dict[str, Reference] = {}

    def bind(self, node: ast.expr, as_factor: bool) -> ast.expr:
        name, function = self.tree.name(node), called(node)
        if function == "Q" and isinstance(node, ast.Call) and len(node.args) == 1:
            name = str(_literal(self.tree, node.args[0]))
        if (found := self.tree.constant(node)) is not None:
            return self._use(Constant(str(name), self._own_copy(str(name), found[0])))
        if name is not None:
            self.tree.phrase.refuse_defined(name)
            return self._use(Variable(name, as_factor))
        if isinstance(node, ast.Call) and function in SHIFTS:
            return self._use(self._shift(node, as_factor))
        if isinstance(node, ast.Call) and function == "expect":
            smoother = series(self.tree, node, skip=1)
            target = expression(self.tree, node.args[0])
            if target.expectations():
                raise self.tree.error("expect() cannot be nested.")
            return self._use(Expectation(target, smoother))
        if function in ("s", "offset") or (isinstance(node, ast.Name) and node.id[:2] == "_i"):
            raise self.tree.error(
                "s() and offset() are terms of their own among the regressors of a linear "
                "formula, and index() belongs in the arithmetic of a nonlinear one."
            )
        # NumPy would take a second argument as the place to write to.
        given = len(node.args) + len(node.keywords) if isinstance(node, ast.Call) else 0
        if function in MATH and given > 1 + (function == "log"):
            raise self.tree.error(f"{function}() has too many arguments.")
        return self._descend(node, function)

    def visit(self, node: ast.AST) -> ast.AST:
        return self.bind(node, False) if isinstance(node, ast.expr) else self.generic_visit(node)

    def _descend(self, node: ast.expr, function: str | None) -> ast.expr:
        if isinstance(node, ast.Call) and (own := self.tree.name(node.func)) is not None:
            node.func = ast.Constant(None)
            self.generic_visit(node)
            node.func = self._use(Constant(own, self.tree.from_context(own)))
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            text = any(
                isinstance(getattr(item, "value", None), str) for item in ast.walk(node.right)
            )
            return _call("_in", self.bind(node.left, text), self.bind(node.right, False))
        elif isinstance(node, ast.Call) and function in _FACTORS and node.args:
            first = self.bind(node.args.pop(0), True)
            self.generic_visit(node)
            node.args.insert(0, first)
        elif isinstance(node, ast.Call) and self._compares_with_labels(node):
            assert isinstance(node.func, ast.Attribute)
            column, node.func.value = self.bind(node.func.value, True), ast.Constant(None)
            self.generic_visit(node)
            node.func.value = column
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            fixed = [(self.tree.constant(s) or [getattr(s, "value", None)])[0] for s in sides]
            text = any(map(_is_label, fixed))
            node.left, *node.comparators = (self.bind(side, text) for side in sides)
        else:
            self.generic_visit(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
            return _call(
                "_and" if isinstance(node.op, ast.BitAnd) else "_or", node.left, node.right
            )
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return _call("_not", node.operand)
        if isinstance(node, ast.BinOp):
            node.left, node.right = _numeric(node.left), _numeric(node.right)
            if isinstance(node.op, ast.Pow) and not _is_small_whole_power(node):
                # A tower of whole-number powers would never finish.
                node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node.operand = _numeric(node.operand)
        return node

    def _compares_with_labels(self, call: ast.Call) -> bool:
        """Whether it is such as ``q.between('1960Q1', '1969Q4')`` or ``g.isin(['a', 'b'])``."""
        if not isinstance(call.func, ast.Attribute) or call.func.attr not in absences.COMPARING:
            return False
        if self.tree.name(call.func.value) is None and called(call.func.value) not in SHIFTS:
            return False
        items = [
            item for argument in call.args[:2] for item in getattr(argument, "elts", [argument])
        ]
        fixed = [(self.tree.constant(item) or [getattr(item, "value", None)])[0] for item in items]
        return any(map(_is_label, fixed))

    def _own_copy(self, name: str, value: Any) -> Any:
        """A constant that the user's later changes cannot reach."""
        if hasattr(value, "iloc") or hasattr(value, "columns"):
            raise self.tree.error(
                f"{name} in context= is a column or a table, whose rows would not follow the "
                "sample. Put it in the data."
            )
        return value if callable(value) or inspect.ismodule(value) else copy.deepcopy(value)

    def _use(self, reference: Reference) -> ast.expr:
        alias = alias_of(reference)
        self.references[alias] = reference
        return ast.Name(alias, ast.Load())

    def _shift(self, call: ast.Call, as_factor: bool) -> Shift:
        name = str(called(call))
        periods = shift_periods(self.tree, call)
        barred = {called(node) for node in ast.walk(call.args[0])} & {
            *STATEFUL,
            *_FACTORS,
            "expect",
        }
        if barred:
            inner = str(barred.pop()).replace("_", ".")
            raise self.tree.error(f"Take the {name} first: write {inner}({name}(x)).")
        inner_factor = as_factor and name != "diff"
        return Shift(name, expression(self.tree, call.args[0], inner_factor), periods, inner_factor)


def _is_label(value: Any) -> bool:
    """Whether a constant is text, a date, a duration or one of pandas' periods."""
    times = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, str | times) or type(value).__name__ == "Period"


def _is_small_whole_power(node: ast.BinOp) -> bool:
    """Whether it is such as ``10^17``, which fits an integer of 64 bits and so stays exact."""
    base, exponent = (getattr(side, "value", None) for side in (node.left, node.right))
    return type(base) is int and type(exponent) is int and exponent < 64 and base**exponent < 2**63


def _call(function: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _numeric(node: ast.expr) -> ast.expr:
    """NumPy adds booleans as a logical or; users mean zeros and ones."""
    function = (called(node) or "").rpartition(".")[2]
    if isinstance(node, ast.Compare) or function in (*absences.LOGIC, *absences.TESTS):
        return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)
    return node
