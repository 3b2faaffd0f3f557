"""Splits nonlinear arithmetic into its parameters, its data, and the arithmetic that joins them.

A fit evaluates an equation at many parameter values, and needs its derivatives in the parameters
only. So each largest piece that is free of parameters becomes one *datum*, computed once. What is
left is the *source* of a ``Program``: short arithmetic in the data ``d0``, ``d1``, ... and in the
*arguments* ``a0``, ``a1``, .... The arguments are first the *scalars*, which are the parameters
named in ``params=``, and then the *indexes*. An index is the linear combination x'β that
``index(x + z)`` stands for. It counts as one argument, however many coefficients it has.

>>> program = parse_program(["b"], tokenize("log(y) - exp(index(x + z)) * (w / 2)^b"))
>>> program.source
'd0 - exp(a1) * d1 ** a0'
>>> program.scalars, [datum.label for datum in program.data]
(('b',), ['log(y)', 'w / 2'])

A *definition* is a name from the user's ``define=``, and its arithmetic is written out wherever it
is used. A lag of something with parameters is moved onto its data: ``lag(b * x)`` is b times the
lag of x.

Text comes as a ``Phrase``, a run of tokens. A ``Tree`` is its Python syntax tree, in which
generated names replace the user's; ``tree.name(node)`` gives the user's back, or None for a node
that is no name. An ``Expression`` is code on the data's columns, and a ``Term`` is a tuple of the
expressions that it multiplies.
"""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from momentreg.checks import suggestion
from momentreg.errors import FormulaError
from momentreg.formula.binding import bind_expression, shift_periods
from momentreg.formula.expressions import Constant, Expression
from momentreg.formula.syntax import MATH, SHIFTS, Tree, call_node, called, is_index, parse_tree
from momentreg.formula.terms import Term, parse_plain_side
from momentreg.formula.tokens import Phrase, Scope, tokenize

# The operators that can be differentiated.
_BINARY_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_SIGNS = (ast.USub, ast.UAdd)
# The most definitions and shifts that one program may write out. Definitions that each use the
# one before twice, like nested differences, double the work at every step.
_MAX_USES = 2_000
# What these methods give depends on which other rows they see, and a lag changes those rows.
_ACROSS_ROWS = re.compile(r"\.(groupby|rank|cum\w+|rolling|expanding|ewm|shift|diff|[bf]fill)\(")


class Index(NamedTuple):
    """An ``index()``: a linear combination of terms, with a coefficient for each column.

    Attributes
    ----------
    owner : str
        For an index that is written in a definition g, the start of its coefficients' names:
        ``g:``, or ``g:index1:`` if g has several. Empty for one written in the equation.
    terms : tuple of Term
        Its terms, with any intercept.
    lag : int
        Its columns are read this many periods earlier.
    """

    owner: str
    terms: tuple[Term, ...]
    lag: int = 0

    @property
    def unlagged(self) -> Index:
        """The same index at no lag. All lags of an index share their coefficients."""
        return self._replace(lag=0)

    def expressions(self) -> list[Expression]:
        """The expressions in its terms, at its lag."""
        return [expression.lagged(self.lag) for term in self.terms for expression in term]


@dataclass(frozen=True)
class MovingInstrument:
    """An instrument whose values may move with the parameters, such as ``gradient(g)``.

    Attributes
    ----------
    label : str
        Its name. With an ``index``, the name of each column is added to it.
    source : str
        Its arithmetic, in the arguments and data of the program that it belongs to.
        ``derivative(f, a0)`` stands for the derivative of f in a0.
    index : Index or None
        If given, there is one instrument for each column of this index: the source times that
        column. By the chain rule, that is a derivative in the column's coefficient.
    """

    label: str
    source: str
    index: Index | None = None


@dataclass(frozen=True)
class Program:
    """Arithmetic in parameters and data, ready to be differentiated.

    Attributes
    ----------
    source : str
        Python arithmetic in a0, a1, ... (the scalars, then the indexes) and d0, d1, ... (the data).
    scalars : tuple of str
        The names of the scalar parameters.
    indexes : tuple of Index
    data : tuple of Expression
    moving_instruments : tuple of MovingInstrument
        The equation's instruments that hold parameters or definitions.
    shared : tuple of Expression
        Those of the data that stand in definitions. Other equations may use them too, and a
        transform such as ``center(x)`` must then mean the same in all.
    """

    source: str
    scalars: tuple[str, ...]
    indexes: tuple[Index, ...]
    data: tuple[Expression, ...]
    moving_instruments: tuple[MovingInstrument, ...] = ()
    shared: tuple[Expression, ...] = ()


def parse_program(
    params: Collection[str],
    phrase: Phrase,
    minus: Phrase | None = None,
    instruments: Sequence[Phrase] = (),
) -> Program:
    """The program for ``phrase``, or for ``phrase - minus``.

    ``params`` names the scalars. ``instruments`` are those of the equation that hold parameters.
    """
    builder = _Builder(params)
    root = builder.convert_phrase(phrase)
    if minus is not None:
        root = ast.BinOp(root, ast.Sub(), builder.convert_phrase(minus))
    drafts = []
    for instrument in instruments:
        drafts += builder.convert_instrument(instrument)
    # Only now are all scalars known, after which the indexes are numbered.
    moving = [
        MovingInstrument(draft.label, builder.source_of(draft.root), draft.index)
        for draft in drafts
    ]
    return Program(
        builder.source_of(root),
        tuple(builder.scalars),
        tuple(builder.indexes),
        tuple(builder.data),
        tuple(dict.fromkeys(moving)),
        tuple(dict.fromkeys(builder.data_in_definitions)),
    )


@dataclass(frozen=True)
class _DraftInstrument:
    """A ``MovingInstrument`` whose source is still a syntax tree."""

    label: str
    root: ast.expr
    index: Index | None = None


class _Place(NamedTuple):
    """Where a node stands, which decides what it means.

    Attributes
    ----------
    tree : Tree
        The tree that the node belongs to.
    definition : str
        The name of the definition whose text that tree is; empty for an equation's own text.
    lag : int
        The periods by which the enclosing calls of lag(), lead() and diff() reach back.
    """

    tree: Tree
    definition: str = ""
    lag: int = 0


class _Builder:
    """Converts the user's arithmetic to a program's, and lists the scalars, indexes and data.

    Until ``source_of`` is called, the indexes go by the names i0, i1, ....
    """

    def __init__(self, params: Collection[str]) -> None:
        self.params = params
        self.scalars: list[str] = []
        self.indexes: list[Index] = []
        self.data: list[Expression] = []
        self.data_in_definitions: list[Expression] = []
        self.n_uses = 0

    def source_of(self, root: ast.expr) -> str:
        """The text of a converted tree, with the indexes as the arguments after the scalars."""
        for node in ast.walk(root):
            if isinstance(node, ast.Name) and node.id.startswith("i"):
                node.id = f"a{len(self.scalars) + int(node.id.removeprefix('i'))}"
        return ast.unparse(root)

    def convert_phrase(self, phrase: Phrase) -> ast.expr:
        """The program's arithmetic for the text of a side of an equation, or of an instrument."""
        tree = parse_tree(phrase)
        return self._convert(tree.root, _Place(tree))

    def _convert(self, node: ast.expr, place: _Place) -> ast.expr:
        """The program's arithmetic for one node of the user's."""
        tree = place.tree
        if self._is_datum(node, tree):
            return _folded_number(node, tree) or self._datum(node, place)
        if is_index(node):
            return self._index(node, place)
        name = tree.name(node)
        if name is not None and name in tree.phrase.scope.defined:
            return self._definition(name, tree.phrase.scope, place.lag)
        if name is not None:
            return _slot(self.scalars, name, "a")
        if isinstance(node, ast.BinOp) and isinstance(node.op, _BINARY_OPERATORS):
            left = self._convert(node.left, place)
            return ast.BinOp(left, node.op, self._convert(node.right, place))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, _SIGNS):
            return ast.UnaryOp(node.op, self._convert(node.operand, place))
        if not isinstance(node, ast.Call):
            raise _no_derivative(node, tree)

        # Calls are converted here, as a method of their own would add to the depth of recursion.
        function = str(called(node))
        if function in SHIFTS:
            return self._shift(node, place)
        if len(node.args) == 1 and not node.keywords:
            spelling = function.removeprefix("np.")
            if spelling == "I":
                return self._convert(node.args[0], place)
            if spelling in MATH:
                return call_node(MATH[spelling], self._convert(node.args[0], place))
        if function == "log":
            return self._log_with_base(node, place)
        raise _no_derivative(node, tree)

    def _is_datum(self, node: ast.expr, tree: Tree) -> bool:
        """Whether a node holds nothing that is estimated, so that it can be computed once.

        A first step, ``expect()``, is a datum of its own, but no part of a larger one. Its values
        are estimated too, so the arithmetic around it must be differentiated.
        """
        is_first_step = called(node) == "expect"
        for inner in ast.walk(node):
            name = tree.name(inner)
            if name in self.params or name in tree.phrase.scope.defined or is_index(inner):
                return False
            if not is_first_step and called(inner) == "expect":
                return False
        return True

    def _datum(self, node: ast.expr, place: _Place) -> ast.expr:
        """The name d0, d1, ... for a node that is free of parameters."""
        datum = _at_lag(bind_expression(place.tree, node), place)
        if place.definition:
            self.data_in_definitions.append(datum)
        return _slot(self.data, datum, "d")

    def _index(self, node: ast.expr, place: _Place) -> ast.expr:
        """The name i0, i1, ... for a node that stands for an ``index()``."""
        terms = _index_terms(place.tree, place.tree.index_contents(node))
        index = Index("", terms)
        if place.definition:
            candidates = _indexes_of_definition(place.definition, place.tree)
            index = next(candidate for candidate in candidates if candidate.terms == terms)
        for expression in index.expressions():
            _at_lag(expression, place)  # Raises an error if it cannot be lagged.
        if index.expressions():  # An intercept alone is the same at every lag.
            index = index._replace(lag=place.lag)
        return _slot(self.indexes, index, "i")

    def _definition(self, name: str, scope: Scope, lag: int) -> ast.expr:
        """The arithmetic of a definition, with its data read ``lag`` periods earlier."""
        self._count_use()
        tree = _definition_tree(name, scope)
        return self._convert(tree.root, _Place(tree, name, lag))

    def _log_with_base(self, call: ast.Call, place: _Place) -> ast.expr:
        """``log(x, b)`` or ``log(x, base=b)`` as ``log(x) / log(b)``."""
        bases = [option.value for option in call.keywords if option.arg == "base"]
        arguments = [*call.args, *bases]
        if len(arguments) != 2:
            raise _no_derivative(call, place.tree)
        number = self._convert(arguments[0], place)
        base = self._convert(arguments[1], place)
        return ast.BinOp(call_node("log", number), ast.Div(), call_node("log", base))

    def _shift(self, call: ast.Call, place: _Place) -> ast.expr:
        """A lag, lead or difference: the same parameters, with the data of another period."""
        self._count_use()
        operation = called(call)
        periods = shift_periods(place.tree, call)
        if operation == "lead":
            periods = -periods
        shifted_place = place._replace(lag=place.lag + periods)
        if operation != "diff":
            return self._convert(call.args[0], shifted_place)
        current = self._convert(call.args[0], place)
        return ast.BinOp(current, ast.Sub(), self._convert(call.args[0], shifted_place))

    def _count_use(self) -> None:
        """Count one more definition or shift that is written out, and stop at the limit."""
        self.n_uses += 1
        if self.n_uses > _MAX_USES:
            raise FormulaError(
                f"Written out in full, the equation passes the limit of {_MAX_USES:,} uses of "
                "definitions, lags, leads and differences. Nest fewer of them inside one another."
            )

    def convert_instrument(self, phrase: Phrase) -> list[_DraftInstrument]:
        """The instruments for a name, for a call such as ``I(g^2)``, or for ``gradient(g)``."""
        if len(phrase.tokens) == 1:
            return [_DraftInstrument(phrase.tokens[0].name, self.convert_phrase(phrase))]
        if not phrase.is_one_call:
            raise phrase.error(
                "An instrument that contains parameters must be a single name or call. Put "
                "arithmetic in I(), as in I(g * x) for a product."
            )
        if phrase.text_at(0) == "gradient":
            return self._gradient(phrase)
        return [_DraftInstrument(phrase.text, self.convert_phrase(phrase))]

    def _gradient(self, call: Phrase) -> list[_DraftInstrument]:
        """The derivatives of the definition g in ``gradient(g)``.

        They are taken in each index and scalar that is written in g itself, and not in those of
        other definitions that g uses.
        """
        scope = call.scope
        name = call.tokens[2].name
        if len(call[2:-1].tokens) != 1 or name not in scope.defined:
            raise call.error(
                f"gradient() takes one name from define=. {suggestion(name, scope.defined)}"
            )
        tree = _definition_tree(name, scope)
        indexes = _indexes_of_definition(name, tree)
        scalars = [scalar for scalar in tree.names if scalar in self.params]
        if not indexes and not scalars:
            raise call.error(
                f"No parameter is written in {name} itself, so it has no gradient. gradient() "
                "does not look inside other definitions: give it the one in which the parameters "
                "or the index() appear."
            )

        drafts = []
        for index in indexes:
            definition = self._definition(name, scope, lag=0)
            if _shifts_an_index(tree):
                raise call.error(
                    f"gradient() cannot take {name}, because its index() is inside a lag, lead or "
                    "difference. Give that index() a name of its own in define=."
                )
            derivative = call_node("derivative", definition, _slot(self.indexes, index, "i"))
            which_index = index.owner.removeprefix(f"{name}:")
            drafts.append(_DraftInstrument(f"gradient({name}):{which_index}", derivative, index))
        for scalar in scalars:
            definition = self._definition(name, scope, lag=0)
            derivative = call_node("derivative", definition, _slot(self.scalars, scalar, "a"))
            drafts.append(_DraftInstrument(f"gradient({name}):{scalar}", derivative))
        return drafts


def _slot(items: list, item: object, prefix: str) -> ast.expr:
    """The name of an item by its position in a list, such as d2. A new item is added to it."""
    if item not in items:
        items.append(item)
    return ast.Name(f"{prefix}{items.index(item)}", ast.Load())


def _no_derivative(node: ast.expr, tree: Tree) -> FormulaError:
    """The error for parameters under an operator or function that cannot be differentiated."""
    return tree.error(
        f"{tree.label(node)} has no derivative in the parameters. Parameters can be used with + - "
        f"* / ^ and in {', '.join(dict.fromkeys(MATH.values()))}. Other functions and comparisons "
        "are for data only."
    )


def _folded_number(node: ast.expr, tree: Tree) -> ast.expr | None:
    """The value of arithmetic on plain numbers, such as ``1 / 3``; None for any other node."""
    plain = (ast.BinOp, ast.UnaryOp, ast.Constant, *_SIGNS, *_BINARY_OPERATORS)
    if not all(isinstance(inner, plain) for inner in ast.walk(node)):
        return None
    try:
        value = float(eval(bind_expression(tree, node).code, {"__builtins__": {}}))
    except (ArithmeticError, TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise tree.error(f"{tree.label(node)} is not a finite number.")
    # As an operator, a minus gets the parentheses that it needs in the source, as in (-2) ** a0.
    magnitude = ast.Constant(abs(value))
    return ast.UnaryOp(ast.USub(), magnitude) if value < 0 else magnitude


def _at_lag(datum: Expression, place: _Place) -> Expression:
    """The datum at the period that the enclosing lags, leads and differences reach."""
    # Its references are what it reads. A Constant is one from context=.
    reads_no_data = all(isinstance(reference, Constant) for _, reference in datum.references)
    if place.lag == 0 or reads_no_data:
        return datum
    if datum.expectations():  # It calls expect().
        raise place.tree.error(
            "expect() cannot be used inside a lag, lead or difference. Write its regression as "
            "an equation of its own: name the fitted value in define=, and lag that name."
        )
    if _ACROSS_ROWS.search(datum.code):
        raise place.tree.error(
            f"{datum.label} depends on other rows, so it cannot be lagged together with "
            "parameters. Compute it as a column of the data."
        )
    return datum.lagged(place.lag)


def _definition_tree(name: str, scope: Scope) -> Tree:
    """The syntax tree of the text that ``define=`` gives this name."""
    return parse_tree(tokenize(scope.defined[name], scope))


def _index_terms(tree: Tree, contents: Phrase) -> tuple[Term, ...]:
    """The terms in the text inside an ``index()``, with the intercept unless that removes it."""
    terms = parse_plain_side(contents, "index").with_intercept()
    if not terms:
        raise tree.error("This index() has no terms. List its variables, as in index(x + z).")
    return terms


def _indexes_of_definition(name: str, tree: Tree) -> list[Index]:
    """The distinct indexes that are written in the definition ``name``, whose text is ``tree``."""
    distinct = list(dict.fromkeys(_index_terms(tree, contents) for contents in tree.indexes))
    if len(distinct) == 1:
        return [Index(f"{name}:", distinct[0])]
    return [Index(f"{name}:index{number}:", terms) for number, terms in enumerate(distinct, 1)]


def _shifts_an_index(tree: Tree) -> bool:
    """Whether an ``index()`` that is written in this text stands inside a lag, lead or diff."""
    shifts = [node for node in ast.walk(tree.root) if called(node) in SHIFTS]
    return any(is_index(node) for shift in shifts for node in ast.walk(shift))
