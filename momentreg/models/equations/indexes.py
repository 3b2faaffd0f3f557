"""The columns and coefficients of each ``index()`` in the nonlinear equations of a model.

An *index* is a linear combination with estimated coefficients, as in ``exp(index(x + C(g)))``. Its
columns must be *learnt* from data: a factor's levels, what a transform such as ``center(x)``
subtracts, and which columns are redundant. They are learnt once, on every row that it reads.

That takes care in two cases. An index may stand at several lags, with one set of coefficients; each
lag is its own ``Index``, and ``unlagged`` is the one that they have in common. And an index in a
*definition* may serve several equations, which may hold on different rows. With
``define={"g": "index(educ + age)"}``, any equation can use the name g. Such an index has an
``owner``, here "g:", which starts its coefficients' names, as in ``g:educ``.

A ``Program`` is an equation's parsed arithmetic, and a ``Design`` makes columns from terms. The
``BuildContext`` holds the sample, with its ``table``, and what building has produced so far.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from momentreg.data.columns import Column, warn_of_unused_references
from momentreg.data.design import Design
from momentreg.data.table import Table
from momentreg.errors import FormulaError
from momentreg.formula.arithmetic.programs import Index, Program
from momentreg.formula.expressions import Expression
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.equations.context import BuildContext, IndexColumns
from momentreg.models.equations.instruments import independent_basis
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class BuiltIndex:
    """An index as one equation uses it.

    Attributes
    ----------
    learnt : IndexColumns
        Its design, the names of the columns that were kept, and the rows that both come from.
    lag : int
        How many periods before each row its columns are read.
    coefficients : dict
        The name of each kept column, mapped to the name of its coefficient.
    """

    learnt: IndexColumns
    lag: int
    coefficients: dict[str, str]

    def expressions(self) -> list[Expression]:
        """What the index reads, at its lag."""
        expressions = self.learnt.design.expressions()
        return [each.lagged(self.lag) for each in expressions] if self.lag else expressions

    def columns(self, table: Table) -> list[Column]:
        """The kept columns at this lag, on a table's rows, in the order of ``coefficients``."""
        columns = self.learnt.design.columns(table.lagged(self.lag))
        by_name = {column.name: column for column in columns}
        return [by_name[name] for name in self.coefficients]

    def row_space(self) -> RowSpace:
        """What finds the new rows on which the sample does not determine this index."""
        learnt = self.learnt
        return RowSpace(learnt.learnt_on, learnt.design, set(self.coefficients), lag=self.lag)


class _Use(NamedTuple):
    """Where an index is read: at a ``lag`` from the sample's ``rows``, a mask or None for all."""

    rows: Array | None
    lag: int


def learn_definitions(
    programs: Sequence[tuple[Program, Array | None]], context: BuildContext
) -> None:
    """Learn each index and transform of ``define=``, and record it in ``context.definitions``.

    ``programs`` pairs each nonlinear equation with the mask of its rows, or None for all. A
    *piece* of a definition is an index, or an expression of data such as ``center(x)``. It learns
    from the rows of all the equations that use it, so that it means the same in each.
    """

    def context_of(piece: Index | Expression) -> BuildContext:
        uses = []
        for program, rows in programs:
            # ``shared`` lists the expressions of data that stand in definitions.
            pieces: list[Index | Expression] = [*program.indexes, *program.shared]
            uses += [_Use(rows, each.lag) for each in pieces if each.unlagged == piece]
        return _on_rows_read(context, uses)

    definitions = context.definitions
    indexes = [index.unlagged for program, _ in programs for index in program.indexes]
    for index in dict.fromkeys(index for index in indexes if index.owner):
        # each={"r": ["r1", "r2"]} repeats the equations with r1, and then r2, in place of r. Only
        # that can give one owner two indexes, whose coefficients' names would then clash.
        if any(other.owner == index.owner for other in definitions.indexes):
            raise FormulaError(
                f"The index() that defines {index.owner[:-1]} uses the placeholder of each=, so "
                "it differs between the equations and they cannot share its coefficients. Move "
                "that index() from define= into the equation."
            )
        definitions.indexes[index], columns = _learn(index, index.owner, context_of(index))
        warn_of_unused_references(columns)

    expressions = [each.unlagged for program, _ in programs for each in program.shared]
    for expression in dict.fromkeys(expressions):
        # Its state is a dict of what it has learnt, such as the mean that center(x) subtracts.
        # The first evaluation fills that in, and later ones reuse it.
        state = definitions.states.setdefault(expression, {})
        context_of(expression).table.numbers(expression, state)


def build_indexes(
    program: Program, prefix: str, context: BuildContext, named_by_user: Collection[str]
) -> tuple[dict[Index, BuiltIndex], dict[Index, list[Column]]]:
    """Each index of one equation; and its kept columns on the sample, in its coefficients' order.

    A coefficient takes the name of its column, after the equation's ``prefix``. If two indexes have
    a column in common, ``index1:`` and so on are added. A name that the user wrote in ``params=``,
    and so is in ``named_by_user``, stays bare, which lets equations share a coefficient.
    """
    # First learn the indexes that are written in the equation itself, and not in a definition.
    learnt: dict[Index, IndexColumns] = {}
    learnt_columns: dict[Index, list[Column]] = {}
    for unlagged in dict.fromkeys(index.unlagged for index in program.indexes if not index.owner):
        uses = [_Use(None, index.lag) for index in program.indexes if index.unlagged == unlagged]
        rows_read = _on_rows_read(context, uses)
        learnt[unlagged], learnt_columns[unlagged] = _learn(unlagged, prefix, rows_read)
    all_columns = [column for columns in learnt_columns.values() for column in columns]
    warn_of_unused_references(all_columns)
    names_clash = any(n > 1 for n in Counter(column.name for column in all_columns).values())

    built: dict[Index, BuiltIndex] = {}
    columns_of: dict[Index, list[Column]] = {}
    for index in program.indexes:
        if index.owner:
            built[index], columns_of[index] = _defined_index(index, context)
            continue
        its_columns = learnt[index.unlagged]
        number = list(learnt).index(index.unlagged) + 1
        start = f"{prefix}index{number}:" if names_clash else prefix
        coefficients = {
            name: name if name in named_by_user else start + name for name in its_columns.kept
        }
        built[index] = BuiltIndex(its_columns, index.lag, coefficients)
        if its_columns.learnt_on is context.table:
            columns_of[index] = learnt_columns[index.unlagged]
        else:
            columns_of[index] = built[index].columns(context.table)
    return built, columns_of


def _defined_index(index: Index, context: BuildContext) -> tuple[BuiltIndex, list[Column]]:
    """An index that ``learn_definitions`` has learnt, and its kept columns on the sample."""
    learnt = context.definitions.indexes[index.unlagged]
    all_columns = learnt.design.columns(context.table.lagged(index.lag))
    columns = [column for column in all_columns if column.name in learnt.kept]
    coefficients = {column.name: index.owner + column.name for column in columns}
    return BuiltIndex(learnt, index.lag, coefficients), columns


def _learn(index: Index, prefix: str, context: BuildContext) -> tuple[IndexColumns, list[Column]]:
    """Learn an index on the rows of a context. Also returns its kept columns on those rows."""
    design = Design(index.terms)
    columns = independent_basis(design.columns(context.table), "regressor", prefix, context).kept
    return IndexColumns(design, [column.name for column in columns], context.table), columns


def _on_rows_read(context: BuildContext, uses: Sequence[_Use]) -> BuildContext:
    """The context of every row that some of these uses reads.

    A lag can reach rows outside the sample, which have no weight. So with lags the rows are not
    weighted.
    """
    if not any(use.lag for use in uses):
        masks = [use.rows for use in uses if use.rows is not None]
        if len(masks) < len(uses):
            return context
        return context.on_rows(np.any(masks, axis=0))

    table = context.table
    is_read = np.zeros(len(table.frame), dtype=bool)
    for rows, lag in uses:
        # For each row of the sample, where in the whole frame the row that this lag reads is.
        positions_in_frame = table.lagged(lag).chosen(np.arange(len(is_read)))
        is_read[positions_in_frame if rows is None else positions_in_frame[rows]] = True
    return context.on_sample(replace(context.sample, table=table.take(is_read), weight=None))
