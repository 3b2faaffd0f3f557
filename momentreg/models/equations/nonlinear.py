"""A nonlinear equation on a sample."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from momentreg.data.design import Column, Design, stack, warn_of_unused_references
from momentreg.data.table import Table
from momentreg.errors import FormulaError, NotApplicableError
from momentreg.formula.equations import NonlinearSpec
from momentreg.formula.expressions import Expression
from momentreg.formula.programs import Program
from momentreg.formula.terms import Term
from momentreg.models.built import EquationView
from momentreg.models.shared.context import BuiltEquation, Context, Instruments
from momentreg.models.shared.instruments import independent
from momentreg.moments.columns import Columns
from momentreg.moments.nonlinear import NonlinearEquation
from momentreg.numerics.arrays import ALL, Array


class NonlinearView(EquationView):
    """``coefficients`` maps, for each index, its kept columns to their parameters."""

    def __init__(self, spec: NonlinearSpec, table: Table) -> None:
        self.spec, self.table, self.label = spec, table, spec.label
        self.designs = {terms: Design(terms) for terms in spec.residual.indexes}
        self.coefficients: dict[tuple[Term, ...], dict[str, str]] = {}
        self.states: dict[Expression, dict[str, Any]] = {item: {} for item in spec.residual.data}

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
            *(f for terms in right.indexes for f in self.designs[terms].expressions()),
        ]

    def _run(self, program: Program, table: Table, params: Mapping[str, float]) -> Array:
        theta, indexes = [params[name] for name in program.scalars], []
        for terms in program.indexes:
            names = self.coefficients[terms]
            columns = [c for c in self.designs[terms].columns(table) if c.name in names]
            indexes.append(Columns(stack(columns, table.n)))
            theta += [params[name] for name in names.values()]
        data = tuple(
            Columns(table.numbers(item, self.states[item])[:, None]) for item in program.data
        )
        equation = NonlinearEquation(
            program.source, len(program.scalars), tuple(indexes), data, table.n
        )
        with np.errstate(all="ignore"):
            return np.array(equation.at(np.array(theta), ALL).value)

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
    view = NonlinearView(spec, table)
    kept = {
        terms: independent(design.columns(table), "regressor", prefix, context)[0]
        for terms, design in view.designs.items()
    }
    warn_of_unused_references([column for columns in kept.values() for column in columns])
    repeats = Counter(column.name for columns in kept.values() for column in columns)
    for number, (terms, columns) in enumerate(kept.items(), 1):
        own = f"{prefix}index{number}:" if max(repeats.values()) > 1 else prefix
        view.coefficients[terms] = {
            c.name: c.name if c.name in params else own + c.name for c in columns
        }
    indexes = tuple(
        Columns(stack(columns, table.n), context.links(columns, np.eye(len(columns))))
        for columns in kept.values()
    )
    data = tuple(context.leaf(item, view.states[item]) for item in program.data)
    equation = NonlinearEquation(
        program.source, len(program.scalars), indexes, data, table.n, context.sample.root_weight
    )
    names = [*program.scalars, *(n for named in view.coefficients.values() for n in named.values())]
    if len(set(names)) < len(names):
        twice = Counter(names).most_common(1)[0][0]
        raise FormulaError(f"The parameter {twice!r} has two meanings in one equation. Rename one.")
    if sieve is None and spec.instruments is None:
        instruments = Instruments.constant(context.sample)
    else:
        columns = sieve if sieve is not None else Design(spec.instruments or ()).columns(table)
        if not columns:
            raise FormulaError("The list of instruments is empty. Write 1 for the constant alone.")
        instruments = independent(columns, None if sieve else "instrument", prefix, context)[1]
    view.size, view.instruments = len(names), tuple(instruments.names)
    return BuiltEquation(
        equation, instruments, names, np.eye(len(names)), view, len(program.scalars)
    )
