"""A nonlinear equation on a sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.data.design import Column, Design, constant_term, stack, warn_of_unused_references
from momentreg.data.table import Table, require_finite
from momentreg.errors import FormulaError, NotApplicableError
from momentreg.formula.arithmetic.programs import Index, Program
from momentreg.formula.equations import NonlinearSpec
from momentreg.formula.expressions import Expression
from momentreg.models.built import EquationView
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.equations.context import BuiltEquation, Context, Instruments, Shared
from momentreg.models.equations.instruments import independent
from momentreg.models.equations.lagged import LaggedDesign, rows_read, tied
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.numerics.arrays import ALL, Array


class NonlinearView(EquationView):
    """``coefficients`` maps, for each index, its kept columns to their parameters."""

    def __init__(self, spec: NonlinearSpec, table: Table, shared: Shared) -> None:
        self.spec, self.table, self.label = spec, table, spec.label
        self.predicts, program = spec.right is not None, spec.residual
        self.unlagged_designs = {
            index.unlagged: shared.designs.get(index.unlagged) or Design(index.terms)
            for index in program.indexes
        }
        self.designs: dict[Index, Design] = {}
        for index in program.indexes:
            design = self.unlagged_designs[index.unlagged]
            self.designs[index] = LaggedDesign(design, index.lag) if index.lag else design
        self.coefficients: dict[Index, dict[str, str]] = {}
        # By unlagged index, the rows on which its redundant columns were found.
        self.learnt_from = dict(shared.tables)
        states = {item.unlagged: shared.states.get(item.unlagged, {}) for item in program.data}
        self.states = {item: states[item.unlagged] for item in program.data}

    def row_space(self, index: Index) -> RowSpace:
        design = self.unlagged_designs[index.unlagged]
        kept = set(self.coefficients[index])
        return RowSpace(self.learnt_from[index.unlagged], design, kept, lag=index.lag)

    def _right(self) -> Program:
        if self.spec.right is None:
            raise NotApplicableError(
                "An equation with no left side has no fitted values, only resid. "
                "Write it as 'y ~ ...' to predict y."
            )
        return self.spec.right

    def needs(self) -> list[Expression]:
        right = self._right()
        return [
            *right.data,
            *(f for index in right.indexes for f in self.designs[index].expressions()),
        ]

    def _run(self, program: Program, table: Table, params: Mapping[str, float]) -> Array:
        theta, indexes = [params[name] for name in program.scalars], []
        for index in program.indexes:
            names = self.coefficients[index]
            columns = [c for c in self.designs[index].columns(table) if c.name in names]
            indexes.append(Columns(stack(columns, table.n)))
            theta += [params[name] for name in names.values()]
        data = tuple(
            Columns(table.numbers(item, self.states[item])[:, None]) for item in program.data
        )
        equation = NonlinearEquation(
            program.source,
            len(program.scalars),
            tuple(indexes),
            data,
            table.n,
            None,
            table.partitions,
        )
        with np.errstate(all="ignore"):
            return equation.at(np.array(theta), ALL).value.copy()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        return self._run(self._right(), table, params)

    def residuals(self, params: Mapping[str, float]) -> Array:
        return self._run(self.spec.residual, self.table, params)


def build_nonlinear(
    spec: NonlinearSpec,
    prefix: str,
    context: Context,
    sieve: list[Column] | None,
    params: Collection[str],
) -> BuiltEquation:
    """``sieve`` replaces the formula's instruments."""
    table, program = context.table, spec.residual
    for name in program.scalars:
        if table.frame.has(name):
            raise FormulaError(
                f"{name!r} is both a parameter in params= and a column of the data. Rename one. "
                "(A linear formula needs no params=.)"
            )
    view = NonlinearView(spec, table, context.shared)
    kept = _index_columns(view, prefix, context, params)
    indexes = tuple(
        Columns(stack(columns, table.n), context.links(columns, np.eye(len(columns))))
        for columns in kept.values()
    )
    data = tuple(context.leaf(item, view.states[item]) for item in program.data)
    equation = NonlinearEquation(
        program.source,
        len(program.scalars),
        indexes,
        data,
        table.n,
        context.sample.root_weight,
        table.partitions,
    )
    # An index at several lags has its coefficients in several places.
    places = [*program.scalars, *(n for index in kept for n in view.coefficients[index].values())]
    distinct = {index.unlagged: view.coefficients[index] for index in kept}
    names = [*program.scalars, *(name for named in distinct.values() for name in named.values())]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise FormulaError(f"The parameter {twice!r} has two meanings in one equation. Rename one.")
    ordinary, more = _with_parameters(program, equation, kept, prefix, context)
    more = [(tied(product, places), columns) for product, columns in more]
    if sieve is None and spec.instruments is None:
        instruments = Instruments.constant(context.sample)
    else:
        columns = sieve if sieve is not None else Design(spec.instruments or ()).columns(table)
        if not (columns or ordinary or more):
            raise FormulaError("The list of instruments is empty. Write 1 for the constant alone.")
        instruments = Instruments(Columns(table.filled([])), [], [], np.empty((0, 0)))
        if columns or ordinary:
            role = None if sieve else "instrument"
            instruments = independent([*columns, *ordinary], role, prefix, context)[1]
    view.parameters = tuple(names)
    if spec.right is not None:
        view.row_spaces = tuple(map(view.row_space, spec.right.indexes))
    view.size, view.has_slopes = len(names), len(kept) == 1 and not program.scalars
    if view.has_slopes:
        ((index, columns),) = kept.items()
        constant = constant_term(columns, list(view.coefficients[index]), table.n)
        view.constant = tuple(view.coefficients[index][name] for name in constant)
    view.instruments = (*instruments.names, *(name for _, own in more for name in own.names))
    scalars = len(program.scalars)
    return BuiltEquation(
        tied(equation, places), instruments, names, np.eye(len(names)), view, scalars, tuple(more)
    )


def _index_columns(
    view: NonlinearView, prefix: str, context: Context, params: Collection[str]
) -> dict[Index, list[Column]]:
    """Each index's columns that are not redundant. Their parameters are named in the view."""
    local: dict[Index, list[Column]] = {}
    learnt_here = set()
    for index, design in view.unlagged_designs.items():
        if index.owner:
            continue
        uses = [(None, used.lag) for used in view.designs if used.unlagged == index]
        if uses == [(None, 0)]:
            learnt_here.add(index)
        read = context if index in learnt_here else rows_read(context, uses)
        local[index] = independent(design.columns(read.table), "regressor", prefix, read)[0]
        view.learnt_from[index] = read.table
    warn_of_unused_references([column for columns in local.values() for column in columns])
    repeats = Counter(column.name for columns in local.values() for column in columns)
    kept = {}
    for index, design in view.designs.items():
        if index.owner:
            wanted = context.shared.kept[index.unlagged]
            kept[index] = [c for c in design.columns(context.table) if c.name in wanted]
            view.coefficients[index] = {c.name: index.owner + c.name for c in kept[index]}
            continue
        kept[index] = local[index.unlagged]
        if index not in learnt_here:
            by_name = {column.name: column for column in design.columns(context.table)}
            kept[index] = [by_name[column.name] for column in kept[index]]
        number = list(local).index(index.unlagged) + 1
        start = f"{prefix}index{number}:" if max(repeats.values()) > 1 else prefix
        view.coefficients[index] = {
            c.name: c.name if c.name in params else start + c.name for c in kept[index]
        }
    return kept


def learn_definitions(programs: list[tuple[Program, Array | None]], context: Context) -> None:
    """Give each shared index and transform one meaning, from the rows of all that use it."""

    def users(wanted: Any) -> Context:
        uses = []
        for program, inside in programs:
            pieces: list[Index | Expression] = [*program.indexes, *program.shared]
            uses += [(inside, piece.lag) for piece in pieces if piece.unlagged == wanted]
        if any(lag for _, lag in uses):
            return rows_read(context, uses)
        rows = [own for own, _ in uses]
        return context.on_rows(
            None if any(own is None for own in rows) else np.any(np.array(rows), axis=0)
        )

    shared = context.shared
    for index in dict.fromkeys(own.unlagged for p, _ in programs for own in p.indexes if own.owner):
        if any(other.owner == index.owner for other in shared.designs):
            raise FormulaError(
                f"The index() of {index.owner[:-1]} holds the placeholder of each=. Write it in "
                "the equation."
            )
        own, shared.designs[index] = users(index), Design(index.terms)
        kept = independent(shared.designs[index].columns(own.table), "regressor", index.owner, own)[
            0
        ]
        warn_of_unused_references(kept)
        shared.kept[index] = [column.name for column in kept]
        shared.tables[index] = own.table
    for item in dict.fromkeys(item.unlagged for p, _ in programs for item in p.shared):
        users(item).table.numbers(item, shared.states.setdefault(item, {}))


def _with_parameters(
    program: Program,
    equation: NonlinearEquation,
    kept: dict[Index, list[Column]],
    prefix: str,
    context: Context,
) -> tuple[list[Column], list[tuple[Equation, Instruments]]]:
    """The factors that turn out to be free of parameters, as columns; and the others, as parts."""
    ordinary: list[Column] = []
    more: list[tuple[Equation, Instruments]] = []
    size = equation.scalars + sum(map(len, kept.values()))
    if program.factors and context.expectations:
        raise NotApplicableError(
            "expect() does not go with instruments that hold parameters. Write its regression as "
            "an equation, with define=."
        )
    for factor in program.factors:
        bases = (
            [Column("", context.table.filled(1.0))] if factor.index is None else kept[factor.index]
        )
        columns = [Column(factor.label + base.name, base.values) for base in bases]
        alone = replace(equation, source=factor.source, root_weight=None)
        if alone.compiled().constant:
            with np.errstate(all="ignore"):
                values = alone.at(np.zeros(size), ALL).value
            require_finite(values, factor.label)
            ordinary += [replace(column, given=column.values * values) for column in columns]
        else:
            product = replace(equation, source=f"({program.source}) * ({factor.source})")
            more.append((product, independent(columns, "instrument", prefix, context)[1]))
    return ordinary, more
