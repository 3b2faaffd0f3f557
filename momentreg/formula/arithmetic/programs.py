"""Split nonlinear arithmetic into parameters, indexes, and data that are evaluated once."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.binding import expression, shift_periods
from momentreg.formula.expressions import Constant, Expression
from momentreg.formula.syntax import MATH, SHIFTS, Tree, called, read
from momentreg.formula.terms import Term, parse_plain_side
from momentreg.formula.tokens import Phrase, Scope, tokenize

_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}


# Definitions that use each other twice over double the work each time.
_MOST_USES = 2_000
# What these methods give depends on which other rows they see, and a lag changes those rows.
_ACROSS_ROWS = re.compile(r"\.(groupby|rank|cum\w+|rolling|expanding|ewm|shift|diff|[bf]fill)\(")


class Index(NamedTuple):
    """An ``index()``. One within a definition has an ``owner``, which starts its parameters'
    names. With a ``lag``, its columns are read that many periods earlier."""

    owner: str
    terms: tuple[Term, ...]
    lag: int = 0

    @property
    def unlagged(self) -> Index:
        """The index whose coefficients this one shares."""
        return self._replace(lag=0)

    def expressions(self) -> list[Expression]:
        return [factor.lagged(self.lag) for term in self.terms for factor in term]


@dataclass(frozen=True)
class Factor:
    """An instrument that may hold parameters: ``source``, times the columns of any ``index``."""

    label: str
    source: str
    index: Index | None = None


@dataclass(frozen=True)
class Program:
    """``source`` is arithmetic in a0, a1, ... (scalars, then indexes) and d0, d1, ... (data).

    Its ``factors`` use the same names. The ``shared`` data stand in definitions.
    """

    source: str
    scalars: tuple[str, ...]
    indexes: tuple[Index, ...]
    data: tuple[Expression, ...]
    factors: tuple[Factor, ...] = ()
    shared: tuple[Expression, ...] = ()


def parse_program(
    params: Collection[str],
    first: Phrase,
    minus: Phrase | None = None,
    moving: Sequence[Phrase] = (),
) -> Program:
    """The program of ``first``, or of ``first - minus``, with the instruments that are
    ``moving``."""
    builder = _Builder(params)
    node = builder.convert_tree(read(first))
    if minus is not None:
        node = ast.BinOp(node, ast.Sub(), builder.convert_tree(read(minus)))
    found = [factor for phrase in moving for factor in builder.instruments(phrase)]

    def text(root: ast.expr) -> str:
        for item in ast.walk(root):
            if isinstance(item, ast.Name) and item.id[0] == "i":
                item.id = f"a{len(builder.scalars) + int(item.id[1:])}"
        return ast.unparse(root)

    return Program(
        text(node),
        tuple(builder.scalars),
        tuple(builder.indexes),
        tuple(builder.data),
        tuple(dict.fromkeys(Factor(label, text(root), index) for label, root, index in found)),
        tuple(dict.fromkeys(builder.shared)),
    )


def _index_terms(tree: Tree, phrase: Phrase) -> tuple[Term, ...]:
    terms = parse_plain_side(phrase, "index").with_intercept()
    if not terms:
        raise tree.error("This index() has no terms.")
    return terms


def _indexes_of(entry: str, tree: Tree) -> list[Index]:
    """Those written in a definition itself."""
    found = list(dict.fromkeys(_index_terms(tree, phrase) for phrase in tree.indexes))
    return [
        Index(f"{entry}:" + f"index{number}:" * (len(found) > 1), terms)
        for number, terms in enumerate(found, 1)
    ]


def _lags_an_index(tree: Tree) -> bool:
    """Whether an ``index()`` that is written in this text stands inside a lag, lead or diff."""
    shifts = [node for node in ast.walk(tree.root) if called(node) in SHIFTS]
    inside = [node for shift in shifts for node in ast.walk(shift)]
    return any(isinstance(node, ast.Name) and node.id.startswith("_i") for node in inside)


def _slot(items: list, item: object, prefix: str) -> ast.expr:
    if item not in items:
        items.append(item)
    return ast.Name(f"{prefix}{items.index(item)}", ast.Load())


class _Builder:
    tree: Tree

    def __init__(self, params: Collection[str]) -> None:
        self.params = params
        self.scalars: list[str] = []
        self.indexes: list[Index] = []
        self.data: list[Expression] = []
        self.shared: list[Expression] = []
        self.entry, self.uses = "", 0
        # The periods by which the enclosing calls of lag(), lead() and diff() reach back.
        self.lag = 0

    def _count_use(self) -> None:
        self.uses += 1
        if self.uses > _MOST_USES:
            raise FormulaError(f"The definitions expand past the limit of {_MOST_USES:,} uses.")

    def defined(self, name: str, scope: Scope) -> ast.expr:
        self._count_use()
        outer = self.tree, self.entry
        self.entry = name
        out = self.convert_tree(read(tokenize(scope.defined[name], scope)))
        self.tree, self.entry = outer
        return out

    def instruments(self, phrase: Phrase) -> Iterator[tuple[str, ast.expr, Index | None]]:
        """A defined name, arithmetic in ``I()``, or a column for each parameter of
        ``gradient()``."""
        scope, words = phrase.scope, [token.name for token in phrase.tokens]
        whole = len(words) == 1 or (phrase.is_call(0) and phrase.closing(1) == len(words) - 1)
        if not whole:
            raise phrase.error(
                "An instrument that holds parameters is a term of its own. Put arithmetic in I()."
            )
        if words[0] != "gradient" or len(words) == 1:
            yield (
                words[0] if len(words) == 1 else phrase.text,
                self.convert_tree(read(phrase)),
                None,
            )
            return
        if len(words) != 4 or words[2] not in scope.defined:
            raise phrase.error(
                f"gradient() takes one name from define=. {suggestion(words[2], scope.defined)}"
            )
        name, tree = words[2], read(tokenize(scope.defined[words[2]], scope))
        own: list[tuple[str, Index | None]] = [("", index) for index in _indexes_of(name, tree)]
        own += [(scalar, None) for scalar in tree.names if scalar in self.params]
        if not own:
            raise phrase.error(f"No parameter is written in {name} itself, so it has no gradient.")
        for scalar, index in own:
            entry = self.defined(name, scope)
            if index is not None and _lags_an_index(tree):
                raise phrase.error(
                    f"gradient() cannot take {name}, whose own index() stands in a lag, lead or "
                    "difference. Give that index a name of its own in define=."
                )
            unknown = (
                _slot(self.scalars, scalar, "a")
                if index is None
                else _slot(self.indexes, index, "i")
            )
            label = f"gradient({name}):" + (
                scalar if index is None else index.owner.removeprefix(f"{name}:")
            )
            yield label, ast.Call(ast.Name("derivative", ast.Load()), [entry, unknown], []), index

    def convert_tree(self, tree: Tree) -> ast.expr:
        self.tree = tree
        return self.convert(tree.root)

    def _estimated(self, node: ast.AST, first_steps: bool = True) -> bool:
        return any(
            self.tree.name(item) in self.params
            or self.tree.name(item) in self.tree.phrase.scope.defined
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
            found = self._at_lag(expression(tree, node))
            self.shared += [found] * bool(self.entry)
            return _slot(self.data, found, "d")
        if isinstance(node, ast.Name) and node.id.startswith("_i"):
            terms = _index_terms(tree, tree.indexes[int(node.id[2:])])
            known = _indexes_of(self.entry, tree) if self.entry else [Index("", terms)]
            index = next(own for own in known if own.terms == terms)
            factors = [self._at_lag(factor) for factor in index.expressions()]
            return _slot(self.indexes, index._replace(lag=self.lag) if factors else index, "i")
        if (entry := tree.name(node)) is not None and entry in tree.phrase.scope.defined:
            return self.defined(entry, tree.phrase.scope)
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
        if isinstance(node, ast.Call) and function in SHIFTS:
            return self._shifted(node)
        raise tree.error(
            f"{tree.label(node)} has no derivative in the parameters. They can be used with "
            f"+ - * / ^ and {', '.join(dict.fromkeys(MATH.values()))}; comparisons are for data."
        )

    def _shifted(self, call: ast.Call) -> ast.expr:
        """A lag, lead or difference: the same parameters, with the data of another period."""
        self._count_use()
        operation, periods = called(call), shift_periods(self.tree, call)
        now = self.convert(call.args[0]) if operation == "diff" else None
        outer_lag = self.lag
        self.lag += -periods if operation == "lead" else periods
        then = self.convert(call.args[0])
        self.lag = outer_lag
        return then if now is None else ast.BinOp(now, ast.Sub(), then)

    def _at_lag(self, data: Expression) -> Expression:
        """The data at the period that the enclosing lags, leads and differences reach."""
        if not self.lag or all(isinstance(ref, Constant) for _, ref in data.references):
            return data
        if data.expectations():
            raise self.tree.error(
                "expect() cannot stand in a lag, lead or difference. Write its regression as an "
                "equation, with define=."
            )
        if _ACROSS_ROWS.search(data.code):
            raise self.tree.error(
                f"{data.label} depends on other rows, so it cannot be lagged together with "
                "parameters. Compute it as a column of the data."
            )
        return data.lagged(self.lag)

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
