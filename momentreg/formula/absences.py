"""Finds out from an expression's code whether it deals with missing values itself.

Usually a row is dropped if any column that a term reads is missing there. That would defeat a term
such as ``x.fillna(0)`` or ``is.na(x)``, so such a column is marked as *filled*, and its missing
values reach the code. Likewise a NaN in a term's result is usually an error, as from ``log(-1)``,
unless the term *blanks* values on purpose.

>>> from momentreg.formula.binding import parse_expression
>>> from momentreg.formula.tokens import tokenize
>>> choice = parse_expression(tokenize("ifelse(works == 1, wage, 0)"))
>>> [column.name for alias, column in choice.references if alias in choice.filled]
['wage']
>>> parse_expression(tokenize("ifelse(x > 0, x, NA)")).blanks
True

The functions here work on the syntax tree of an ``Expression``. In that tree every column goes by
an *alias*, a generated Python name, and ``references`` maps each alias to what it stands for.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from dataclasses import replace

from momentreg.formula.expressions import Expression, Reference, Shift, Variable
from momentreg.formula.syntax import call_node, called

# Functions and methods that ask whether a value is missing.
MISSING_TESTS = ("is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite")
# The functions that stand for &, |, ! and %in% in an expression's code.
LOGIC_FUNCTIONS = ("_and", "_or", "_not", "_in")
# pandas' methods that compare.
COMPARISON_METHODS = ("eq", "ne", "lt", "le", "gt", "ge", "between", "isin")
# Functions and methods that put another value in the place of a missing one.
_FILLS = ("fillna", "nan_to_num", "combine_first", "fmax", "fmin", "ffill", "bfill", "interpolate")
# Functions whose first argument chooses between the other two.
_CHOICES = ("ifelse", "np.where")


def filled_aliases(root: ast.expr, references: Mapping[str, Reference]) -> set[str]:
    """The aliases whose missing values the code deals with, so that they need not drop a row.

    These are the aliases that it tests or fills, as x in ``is.na(x)`` and ``x.fillna(z)``. So are
    the alternatives that a row may not need, as z there and in ``ifelse(a > 0, z, 0)``, unless they
    also stand in a condition.
    """
    tested: set[str] = set()
    filled: set[str] = set()
    alternatives: set[str] = set()
    in_conditions: set[str] = set()
    for node in ast.walk(root):
        function = called(node) or ""
        short_name = function.rpartition(".")[2]
        if isinstance(node, ast.Compare) or function in LOGIC_FUNCTIONS:
            in_conditions |= _names_in(node)
        elif short_name in MISSING_TESTS:
            tested |= _names_in(node)
        elif isinstance(node, ast.Call) and short_name in _FILLS:
            # NumPy's functions fill their first argument, and a method fills its own column.
            target = node.args[0] if function.startswith("np.") and node.args else node.func
            filled |= _names_in(target)
            alternatives |= _names_in(node)
        elif isinstance(node, ast.Call) and function in _CHOICES and node.args:
            in_conditions |= _names_in(node.args[0])
            alternatives |= _names_in(node)
    return _with_other_aliases(tested, references) | filled | (alternatives - in_conditions)


def _names_in(node: ast.AST) -> set[str]:
    """The names under a node. Those of functions come with the aliases, and do no harm."""
    return {inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name)}


def _with_other_aliases(aliases: set[str], references: Mapping[str, Reference]) -> set[str]:
    """The aliases, and any others of the same columns.

    In ``is.na(g) | g == 'a'`` the column has two, as the comparison reads it as labels.
    """
    labels = {
        alias: reference.label
        for alias, reference in references.items()
        if isinstance(reference, Variable | Shift)
    }
    wanted = {labels.get(alias) for alias in aliases}
    return aliases | {alias for alias, label in labels.items() if label in wanted}


def blanks_values(root: ast.expr, references: Mapping[str, Reference]) -> bool:
    """Whether the code sets values to missing on purpose: by ``NA``, or by ``x.where(test)``."""
    # Until the data are read, NA and np.nan are taken for columns.
    for reference in references.values():
        if isinstance(reference, Variable) and reference.name in ("NA", "np.nan"):
            return True
    return any(map(_masks_with_nan, ast.walk(root)))


def _masks_with_nan(node: ast.AST) -> bool:
    """Whether a node calls pandas' ``where`` or ``mask`` with no replacement, which gives NaN."""
    return (
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Attribute)
        and node.func.attr in ("where", "mask")
        and len(node.args) + len(node.keywords) == 1
    )


def with_three_valued_logic(condition: Expression) -> Expression:
    """The condition, changed to be missing only where the known values leave it undecided.

    As in R, ``a > 0 | b > 0`` is then true in a row where a is positive and b is missing.
    """
    root = ast.parse(condition.code, mode="eval").body
    if called(root) not in LOGIC_FUNCTIONS:
        return condition
    return replace(
        condition,
        code=ast.unparse(KeepMissing().visit(root)),
        filled=frozenset(alias for alias, _ in condition.references),
    )


class KeepMissing(ast.NodeTransformer):
    """Rewrites comparisons so that a missing operand gives a missing result, and not False.

    ``x > 0`` becomes ``_known(x > 0, x, 0)``. When the code runs, ``_known`` returns its first
    argument, made missing wherever one of the others is.
    """

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """The comparison inside ``_known``, with all of its operands."""
        self.generic_visit(node)
        return call_node("_known", node, node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """A call that compares, such as ``x.between(0, 1)``, inside ``_known``; or the call."""
        self.generic_visit(node)
        function = called(node)
        if function == "np.where" and len(node.args) == 3:
            # ifelse() gives a missing value for a missing condition, and np.where() does not.
            node.func = ast.Name("ifelse", ast.Load())
        elif function in ("_in", "np.isin") and node.args:
            return call_node("_known", node, node.args[0])
        elif isinstance(node.func, ast.Attribute) and node.func.attr in COMPARISON_METHODS:
            column = node.func.value
            if node.func.attr == "isin":
                return call_node("_known", node, column)
            return call_node("_known", node, column, *node.args)
        return node
