"""Split nonlinear arithmetic into parameters, indexes, and data that are evaluated once."""

from __future__ import annotations

import ast
import math
from collections.abc import Collection
from dataclasses import dataclass

from momentreg.formula.binding import expression
from momentreg.formula.expressions import Expression
from momentreg.formula.syntax import MATH, SHIFTS, Tree, called, read
from momentreg.formula.terms import Term, parse_plain_side
from momentreg.formula.tokens import Phrase

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


@dataclass(frozen=True)
class Program:
    """``source`` is arithmetic in a0, a1, ... (scalars, then indexes) and d0, d1, ... (data)."""

    source: str
    scalars: tuple[str, ...]
    indexes: tuple[tuple[Term, ...], ...]
    data: tuple[Expression, ...]


def parse_program(params: Collection[str], first: Phrase, minus: Phrase | None = None) -> Program:
    """The program of ``first``, or of ``first - minus``."""
    builder = _Builder(params)
    node = builder.convert_tree(read(first))
    if minus is not None:
        node = ast.BinOp(node, ast.Sub(), builder.convert_tree(read(minus)))
    for item in ast.walk(node):
        if isinstance(item, ast.Name) and item.id[0] == "i":
            item.id = f"a{len(builder.scalars) + int(item.id[1:])}"
    return Program(ast.unparse(node), *map(tuple, (builder.scalars, builder.indexes, builder.data)))  # type: ignore[arg-type]


def _slot(items: list, item: object, prefix: str) -> ast.expr:
    if item not in items:
        items.append(item)
    return ast.Name(f"{prefix}{items.index(item)}", ast.Load())


class _Builder:
    def __init__(self, params: Collection[str]) -> None:
        self.params = params
        self.scalars: list[str] = []
        self.indexes: list[tuple[Term, ...]] = []
        self.data: list[Expression] = []

    def convert_tree(self, tree: Tree) -> ast.expr:
        self.tree = tree
        return self.convert(tree.root)

    def _estimated(self, node: ast.AST, first_steps: bool = True) -> bool:
        return any(
            self.tree.name(item) in self.params
            or (isinstance(item, ast.Name) and item.id.startswith("_i"))
            or (first_steps and called(item) == "expect")
            for item in ast.walk(node)
        )

    def convert(self, node: ast.expr) -> ast.expr:
        tree, function = self.tree, called(node)
        if not self._estimated(node, first_steps=function != "expect"):
            constant = self._constant(node)
            if constant is not None:
                return constant
            return _slot(self.data, expression(tree, node), "d")
        if isinstance(node, ast.Name) and node.id.startswith("_i"):
            terms = parse_plain_side(tree.indexes[int(node.id[2:])], "index").with_intercept()
            if not terms:
                raise tree.error("This index() has no terms.")
            return _slot(self.indexes, terms, "i")
        if isinstance(node, ast.Name):
            return _slot(self.scalars, tree.name(node), "a")
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return ast.BinOp(self.convert(node.left), node.op, self.convert(node.right))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return ast.UnaryOp(node.op, self.convert(node.operand))
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            name = str(function).removeprefix("np.")
            if name == "I":
                return self.convert(node.args[0])
            if name in MATH:
                return ast.Call(ast.Name(MATH[name], ast.Load()), [self.convert(node.args[0])], [])
        if isinstance(node, ast.Call) and function == "log":
            arguments = [*node.args, *(item.value for item in node.keywords if item.arg == "base")]
            if len(arguments) == 2:
                top, bottom = (ast.Call(node.func, [self.convert(a)], []) for a in arguments)
                return ast.BinOp(top, ast.Div(), bottom)
        if function in SHIFTS:
            raise tree.error(
                f"{function}() applies to data, not to parameters. Move it inside, as in "
                f"b * {function}(x)."
            )
        raise tree.error(
            f"{tree.label(node)} has no derivative in the parameters. They can be used with "
            f"+ - * / ^ and {', '.join(dict.fromkeys(MATH.values()))}; comparisons are for data."
        )

    def _constant(self, node: ast.expr) -> ast.expr | None:
        """Fold arithmetic on plain numbers."""
        items = list(ast.walk(node))
        plain = (ast.BinOp, ast.UnaryOp, ast.USub, ast.UAdd, ast.Constant, *_OPERATORS)
        if not all(isinstance(item, plain) for item in items):
            return None
        try:
            value = float(eval(expression(self.tree, node).code, {"__builtins__": {}}))
        except (ArithmeticError, TypeError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise self.tree.error(f"{self.tree.label(node)} is not a finite number.")
        size = ast.Constant(abs(value))
        return ast.UnaryOp(ast.USub(), size) if value < 0 else size
