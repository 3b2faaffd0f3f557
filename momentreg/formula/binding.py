"""Turns the syntax tree of arithmetic on data into an ``Expression``: code that can be run.

To *bind* a tree is to find its *references*, the things that must be fetched before the code can
run, and to replace each by an *alias*, a generated name that starts with ``_v``. A reference is a
column (``Variable``), a lag, lead or difference (``Shift``), a first step (``Expectation``), or an
object from the user's ``context=`` (``Constant``). Binding also decides which columns are read as
labels, and rewrites the operators on which NumPy would not do what a formula means.

>>> from momentreg.formula.tokens import tokenize
>>> both = parse_expression(tokenize("x > 0 & g == 'a'"))
>>> both.code
"_and(_v... > 0, _v... == 'a')"
>>> [reference for alias, reference in both.references]
[Variable(name='x', as_factor=False), Variable(name='g', as_factor=True)]

The input is a ``Tree``: a Python syntax tree in which generated names replace the user's.
``tree.name(node)`` gives the user's name back, or None if the node is no name. ``called(node)`` is
the name of the function that a node calls, or None if it is no call. The ``data`` package supplies
``_and``, ``_or``, ``_not`` and ``_in`` when it runs the code.
"""

from __future__ import annotations

import ast
import copy
import datetime
import inspect
import numbers
from collections.abc import Iterable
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
from momentreg.formula.syntax import (
    MATH,
    SHIFTS,
    STATEFUL,
    Tree,
    call_node,
    called,
    is_index,
    parse_tree,
)
from momentreg.formula.tokens import Phrase

# The functions that make a factor of their first argument.
_FACTOR_FUNCTIONS = ("C", "factor", "as_factor", "relevel")
# The functions that must be applied after a lag, lead or difference, and never inside one.
_NOT_INSIDE_SHIFTS = {*STATEFUL, *_FACTOR_FUNCTIONS, "expect"}
# The most variables that s() or expect() smooths over, and the largest df or degree of its basis.
_MAX_SMOOTHED = 4
_MAX_SERIES_SIZE = 500
# The most periods that a lag, lead or difference may reach back or ahead.
_MAX_PERIODS = 10**9


def parse_expression(phrase: Phrase) -> Expression:
    """The expression for a run of a formula's tokens that holds no parameters."""
    tree = parse_tree(phrase)
    return bind_expression(tree, tree.root)


def bind_expression(tree: Tree, node: ast.expr, *, as_factor: bool = False) -> Expression:
    """The expression for one node of a tree, which is left unchanged.

    With ``as_factor``, a node that is just a column, or its lag or lead, is read as labels.
    """
    binder = _Binder(tree)
    root = binder.visit(_copied(node), as_factor=as_factor)
    references = binder.references
    filled: set[str] = set()
    blanks = False
    # Does the code fill missing values, as fillna() does, or make its own, as NA does?
    if not any(isinstance(reference, Expectation) for reference in references.values()):
        filled = absences.filled_aliases(root, references)
        blanks = absences.blanks_values(root, references)
    if filled or blanks:
        # Missing values will reach the code, and its comparisons must not turn them into False.
        root = absences.KeepMissing().visit(root)
    return Expression(
        label=tree.label(node),
        code=ast.unparse(root),
        references=tuple(references.items()),
        filled=frozenset(filled),
        blanks=blanks,
    )


def _copied(tree: Any) -> Any:
    """A copy of a syntax tree. ``copy.deepcopy`` would overflow the stack on the longest sums."""
    if isinstance(tree, list):
        return [_copied(item) for item in tree]
    if isinstance(tree, ast.AST):
        return type(tree)(**{name: _copied(child) for name, child in ast.iter_fields(tree)})
    return tree


def bind_series(tree: Tree, call: ast.Call) -> Series:
    """The unknown function in a call such as ``s(w, df=5)`` or ``expect(x2, x1, degree=2)``."""
    function = called(call)
    options = _literal_options(tree, call, allowed=("df", "degree", "basis"))
    # The first argument of expect() is the variable to explain.
    smoothed = call.args[1:] if function == "expect" else call.args
    arguments = tuple(bind_expression(tree, node) for node in smoothed)
    has_first_step = any(argument.expectations() for argument in arguments)
    if not 1 <= len(arguments) <= _MAX_SMOOTHED or has_first_step:
        example = "expect(x2, x1)" if function == "expect" else "s(w)"
        raise tree.error(
            f"{function}() smooths over one to four observed variables, as in {example}."
        )

    basis = options.pop("basis", "poly" if "degree" in options else "spline")
    if basis not in ("spline", "bs", "poly"):
        raise tree.error(f"The basis of {function}() is 'spline' or 'poly', not {basis!r}.")
    is_power = basis == "poly"
    size_option = "degree" if is_power else "df"
    least_size = 1 if is_power else 3
    size = options.pop(size_option, None)
    if options:
        raise tree.error(
            f"The size of a {basis!r} basis is set by {size_option}=. Remove "
            f"{next(iter(options))}= from {function}()."
        )
    if size is not None and (type(size) is not int or not least_size <= size <= _MAX_SERIES_SIZE):
        raise tree.error(
            f"{size_option} in {function}() must be a whole number from {least_size} to "
            f"{_MAX_SERIES_SIZE}."
        )
    label = ", ".join(argument.label for argument in arguments)
    return Series(label, arguments, power=is_power, size=size)


def shift_periods(tree: Tree, call: ast.Call) -> int:
    """The number of periods in a call of ``lag``, ``lead`` or ``diff``; one if it gives none."""
    function = called(call)
    given = [_literal(tree, node) for node in call.args[1:]]
    given += _literal_options(tree, call, allowed=("k", "periods")).values()
    periods = given[0] if given else 1
    if not call.args or len(given) > 1 or type(periods) is not int or abs(periods) > _MAX_PERIODS:
        raise tree.error(
            f"{function}() takes one variable and one whole number of periods. Write "
            f"{function}(x), or {function}(x, 2)."
        )
    return periods


def _literal(tree: Tree, node: ast.expr) -> Any:
    """The value of an argument that must be known without data: a literal, or from ``context=``."""
    if tree.is_from_context(node):
        value = tree.context_value(node)
        return int(value) if isinstance(value, numbers.Integral) else value
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError):
        raise tree.error(f"Write a constant in place of {tree.label(node)}.") from None


def _literal_options(tree: Tree, call: ast.Call, allowed: tuple[str, ...]) -> dict[str, Any]:
    """The values of a call's keyword arguments, by name."""
    for option in call.keywords:
        if option.arg not in allowed:
            raise tree.error(
                f"{called(call)}() has no option {option.arg!r}. It takes {', '.join(allowed)}."
            )
    return {str(option.arg): _literal(tree, option.value) for option in call.keywords}


class _Binder(ast.NodeTransformer):
    """Replaces the references in a tree by aliases, and collects them in ``references``.

    A tree may be 250 nodes deep, and Python allows 1,000 nested calls. So the path from ``visit``
    to the ``visit`` of an operand must stay at three calls.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.references: dict[str, Reference] = {}

    def visit(self, node: ast.AST, *, as_factor: bool = False) -> Any:
        """The node with aliases for its references.

        With ``as_factor``, a node that is just a column, or its lag or lead, is read as labels.
        """
        if not isinstance(node, ast.expr):  # An operator, or an option such as df=4.
            return self.generic_visit(node)
        reference = self._as_reference(node, as_factor=as_factor)
        if reference is not None:
            return self._alias(reference)
        self._refuse_misuse(node)
        return _with_formula_operators(self._bind_children(node))

    def _alias(self, reference: Reference) -> ast.expr:
        """Record a reference, and return the node that stands for it."""
        alias = alias_of(reference)
        self.references[alias] = reference
        return ast.Name(alias, ast.Load())

    def _as_reference(self, node: ast.expr, *, as_factor: bool) -> Reference | None:
        """The reference that a node is as a whole; None if it is something to compute."""
        if self.tree.is_from_context(node):
            return self._constant(node)
        name = self.tree.name(node)
        if isinstance(node, ast.Call):
            function = called(node)
            if function in SHIFTS:
                return self._shift(node, as_factor=as_factor)
            if function == "expect":
                return self._expectation(node)
            if function == "Q" and len(node.args) == 1:  # Q("my var") is a column.
                name = str(_literal(self.tree, node.args[0]))
        if name is None:
            return None
        self.tree.phrase.refuse_defined(name)
        return Variable(name, as_factor)

    def _constant(self, node: ast.expr) -> Constant:
        """The reference to an object in ``context=``, safe from the user's later changes."""
        name = str(self.tree.name(node))
        value = self.tree.context_value(node)
        if hasattr(value, "iloc") or hasattr(value, "columns"):
            raise self.tree.error(
                f"{name} in context= is a column or a table, so it would not stay aligned with "
                "the data when rows are dropped. Put it in the data as a column."
            )
        if callable(value) or inspect.ismodule(value):
            return Constant(name, value)
        return Constant(name, copy.deepcopy(value))

    def _shift(self, call: ast.Call, *, as_factor: bool) -> Shift:
        """The reference for a call of ``lag``, ``lead`` or ``diff``."""
        operation = str(called(call))
        periods = shift_periods(self.tree, call)
        shifted = call.args[0]
        misplaced = {called(node) for node in ast.walk(shifted)} & _NOT_INSIDE_SHIFTS
        if misplaced:
            function = str(misplaced.pop()).replace("_", ".")
            raise self.tree.error(
                f"{function}() cannot be used inside {operation}(). Take the {operation} first: "
                f"write {function}({operation}(x))."
            )
        if operation == "diff":
            as_factor = False  # Labels cannot be subtracted.
        inner = bind_expression(self.tree, shifted, as_factor=as_factor)
        return Shift(operation, inner, periods, as_factor)

    def _expectation(self, call: ast.Call) -> Expectation:
        """The reference for a call of ``expect``."""
        series = bind_series(self.tree, call)
        target = bind_expression(self.tree, call.args[0])
        if target.expectations():
            raise self.tree.error(
                "expect() cannot be nested inside another expect(). Give it an observed variable."
            )
        return Expectation(target, series)

    def _refuse_misuse(self, node: ast.expr) -> None:
        """Raise an error for a call that cannot stand in arithmetic on data."""
        function = called(node)
        if function in ("s", "offset"):
            raise self.tree.error(
                f"{function}() cannot be used here. It must be a term of its own among the "
                f"regressors of a linear formula, as in 'y ~ x + {function}(w)'."
            )
        if is_index(node):
            raise self.tree.error(
                "index() cannot be used here. It belongs in the arithmetic of a nonlinear "
                "equation, as in 'y ~ exp(index(x + z))'."
            )
        if isinstance(node, ast.Call) and function in MATH:
            # NumPy would take a second argument as the place to write to. Only log has a base.
            most_arguments = 2 if function == "log" else 1
            if len(node.args) + len(node.keywords) > most_arguments:
                raise self.tree.error(f"{function}() has too many arguments.")

    def _bind_children(self, node: ast.expr) -> ast.expr:
        """Bind what is under a node. A column that is compared with labels is read as labels."""
        if isinstance(node, ast.Call):
            self._bind_call(node)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            as_factor = self._any_is_label(sides)
            node.left, *node.comparators = [self.visit(side, as_factor=as_factor) for side in sides]
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
            # The tree has @ where the user wrote %in%.
            as_factor = any(map(_is_string, ast.walk(node.right)))
            column = self.visit(node.left, as_factor=as_factor)
            return call_node("_in", column, self.visit(node.right))
        else:
            self.generic_visit(node)
        return node

    def _bind_call(self, call: ast.Call) -> None:
        """Bind a call's function and arguments, in place."""
        users_function = self.tree.name(call.func)
        if users_function is not None:
            self._bind_arguments(call)
            call.func = self._alias(Constant(users_function, self.tree.context_value(call.func)))
        elif called(call) in _FACTOR_FUNCTIONS and call.args:
            factor = self.visit(call.args.pop(0), as_factor=True)
            self._bind_arguments(call)
            call.args.insert(0, factor)
        elif isinstance(call.func, ast.Attribute) and self._compares_labels(call.func, call.args):
            call.func.value = self.visit(call.func.value, as_factor=True)
            self._bind_arguments(call)
        else:
            self.generic_visit(call)

    def _bind_arguments(self, call: ast.Call) -> None:
        """Bind a call's arguments in place, and leave its function alone."""
        call.args = [self.visit(argument) for argument in call.args]
        for option in call.keywords:
            option.value = self.visit(option.value)

    def _compares_labels(self, method: ast.Attribute, arguments: list[ast.expr]) -> bool:
        """Whether a call is such as ``q.between('1960Q1', '1969Q4')`` or ``g.isin(['a', 'b'])``."""
        if method.attr not in absences.COMPARISON_METHODS:
            return False
        if self.tree.name(method.value) is None and called(method.value) not in SHIFTS:
            return False
        operands = []
        for argument in arguments[:2]:  # The third of between() is an option, in text.
            if isinstance(argument, ast.List | ast.Tuple | ast.Set):
                operands += argument.elts
            else:
                operands.append(argument)
        return self._any_is_label(operands)

    def _any_is_label(self, nodes: Iterable[ast.expr]) -> bool:
        """Whether any node is a label, either written out or named in ``context=``."""
        values = []
        for node in nodes:
            if self.tree.is_from_context(node):
                values.append(self.tree.context_value(node))
            elif isinstance(node, ast.Constant):
                values.append(node.value)
        return any(map(_is_label, values))


def _is_string(node: ast.AST) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_label(value: Any) -> bool:
    """Whether a value is text, a date, a duration or one of pandas' periods."""
    times = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, str | times) or type(value).__name__ == "Period"


def _with_formula_operators(node: ast.expr) -> ast.expr:
    """The node, with its operator rewritten if Python's would not do what a formula means."""
    if isinstance(node, ast.BinOp):
        if isinstance(node.op, ast.BitAnd):
            return call_node("_and", node.left, node.right)
        if isinstance(node.op, ast.BitOr):
            return call_node("_or", node.left, node.right)
        node.left = _truth_as_number(node.left)
        node.right = _truth_as_number(node.right)
        if isinstance(node.op, ast.Pow) and not _is_small_whole_power(node):
            # A tower of whole-number powers would never finish.
            node.left = _as_float(node.left)
    elif isinstance(node, ast.UnaryOp):
        if isinstance(node.op, ast.Invert):
            return call_node("_not", node.operand)
        if isinstance(node.op, ast.USub):
            node.operand = _truth_as_number(node.operand)
    return node


def _truth_as_number(node: ast.expr) -> ast.expr:
    """The node as zeros and ones, if it gives booleans. NumPy would add those as a logical or."""
    function = (called(node) or "").rpartition(".")[2]
    is_logical_call = function in (*absences.LOGIC_FUNCTIONS, *absences.MISSING_TESTS)
    return _as_float(node) if is_logical_call or isinstance(node, ast.Compare) else node


def _as_float(node: ast.expr) -> ast.expr:
    """The node times 1.0."""
    return ast.BinOp(ast.Constant(1.0), ast.Mult(), node)


def _is_small_whole_power(power: ast.BinOp) -> bool:
    """Whether a power is such as ``10^17``, which fits an integer of 64 bits and so stays exact."""
    base = getattr(power.left, "value", None)
    exponent = getattr(power.right, "value", None)
    return type(base) is int and type(exponent) is int and exponent < 64 and base**exponent < 2**63
