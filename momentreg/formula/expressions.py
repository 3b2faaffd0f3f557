"""Expressions in the data alone, with the columns, lags and first steps that they refer to."""

from __future__ import annotations

import ast
import copy
import hashlib
from dataclasses import dataclass, field
from typing import Any

from momentreg.formula.syntax import SHIFTS, STATEFUL, Tree, called, read
from momentreg.formula.tokens import Phrase


@dataclass(frozen=True)
class Variable:
    """A column. ``as_factor`` keeps its values as labels, as inside ``C()``."""

    name: str
    as_factor: bool = False


@dataclass(frozen=True)
class Shift:
    """A lag, lead or difference."""

    operation: str
    inner: Expression
    periods: int
    as_factor: bool = False


@dataclass(frozen=True)
class Series:
    """An unknown function of ``arguments``. ``size`` is df or degree; None leaves it to GCV."""

    label: str = field(compare=False)
    arguments: tuple[Expression, ...]
    power: bool
    size: int | None


@dataclass(frozen=True)
class Expectation:
    """The series regression of ``target``, used as a regressor."""

    target: Expression
    series: Series


Reference = Variable | Shift | Expectation


@dataclass(frozen=True)
class Expression:
    """Python ``code`` in aliases, each bound to a reference."""

    label: str = field(compare=False)
    code: str
    references: tuple[tuple[str, Reference], ...] = field(compare=False)

    @classmethod
    def column(cls, name: str, as_factor: bool = False) -> Expression:
        reference = Variable(name, as_factor)
        alias = _alias(reference)
        return cls(name, alias, ((alias, reference),))

    @property
    def bare(self) -> Reference | None:
        """The reference, if the expression is nothing more."""
        if len(self.references) == 1 and self.references[0][0] == self.code:
            return self.references[0][1]
        return None

    def columns(self) -> set[str]:
        """The columns used directly, not through a lag or a first step."""
        return {ref.name for _, ref in self.references if isinstance(ref, Variable)}

    def cells(self) -> set[tuple[str, int]]:
        """Each column that is read, with the periods by which it is moved forward."""
        out = {(name, 0) for name in self.columns()}
        for shift in (ref for _, ref in self.references if isinstance(ref, Shift)):
            moves = {"lag": [-1], "lead": [1], "diff": [0, -1]}[shift.operation]
            inner = shift.inner.cells()
            out |= {(name, own + move * shift.periods) for name, own in inner for move in moves}
        return out

    def expectations(self) -> list[Expectation]:
        return [ref for _, ref in self.references if isinstance(ref, Expectation)]


def _alias(reference: Reference) -> str:
    return "_v" + hashlib.blake2s(repr(reference).encode(), digest_size=8).hexdigest()


def parse_expression(phrase: Phrase) -> Expression:
    tree = read(phrase)
    return expression(tree, tree.root)


def expression(tree: Tree, node: ast.expr, as_factor: bool = False) -> Expression:
    """Turn a node without parameters into code for the data layer."""
    binder = _Binder(tree)
    bound = binder.bind(copy.deepcopy(node), as_factor)
    return Expression(tree.label(node), ast.unparse(bound), tuple(binder.references.items()))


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


def _literal(tree: Tree, node: ast.expr) -> Any:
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
        if name is not None:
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
        return self._descend(node, function)

    def visit(self, node: ast.AST) -> ast.AST:
        return self.bind(node, False) if isinstance(node, ast.expr) else self.generic_visit(node)

    def _descend(self, node: ast.expr, function: str | None) -> ast.expr:
        if isinstance(node, ast.Call) and function == "C" and node.args:
            first = self.bind(node.args.pop(0), True)
            self.generic_visit(node)
            node.args.insert(0, first)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            text = any(isinstance(getattr(side, "value", None), str) for side in sides)
            node.left, *node.comparators = (self.bind(side, text) for side in sides)
        else:
            self.generic_visit(node)
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left, node.right = _numeric(node.left), _numeric(node.right)
            if isinstance(node.op, ast.Pow):
                # A tower of whole-number powers would never finish.
                node.left = ast.BinOp(ast.Constant(1.0), ast.Mult(), node.left)
        elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            node.operand = _numeric(node.operand)
        return node

    def _use(self, reference: Reference) -> ast.expr:
        alias = _alias(reference)
        self.references[alias] = reference
        return ast.Name(alias, ast.Load())

    def _shift(self, call: ast.Call, as_factor: bool) -> Shift:
        name = str(called(call))
        given = [_literal(self.tree, node) for node in call.args[1:]]
        given += _options(self.tree, call, ("k", "periods")).values()
        periods = given[0] if given else 1
        if not call.args or len(given) > 1 or type(periods) is not int or abs(periods) > 10**9:
            raise self.tree.error(f"Write {name}(x), or {name}(x, 2) with a whole number.")
        barred = {called(node) for node in ast.walk(call.args[0])} & {*STATEFUL, "C", "expect"}
        if barred:
            inner = barred.pop()
            raise self.tree.error(f"Take the {name} first: write {inner}({name}(x)).")
        inner_factor = as_factor and name != "diff"
        return Shift(name, expression(self.tree, call.args[0], inner_factor), periods, inner_factor)


def _numeric(node: ast.expr) -> ast.expr:
    """NumPy adds booleans as a logical or; users mean zeros and ones."""
    logical = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
    if logical or isinstance(node, ast.Compare):
        return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)
    return node
