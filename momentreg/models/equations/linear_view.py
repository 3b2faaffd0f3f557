"""A linear equation's fitted values, residuals and predictions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from momentreg.data.design import Column, Design, combined, stack
from momentreg.data.table import Table
from momentreg.formula.equations import LinearSpec
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term, term_label
from momentreg.models.built import EquationView
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.equations.partialling import Partialling
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array


@dataclass
class LinearView(EquationView):
    """``names`` maps each kept column to its parameter, and ``terms`` each parameter to its term.

    ``target`` replaces the response. ``demeaned_squares`` is kept if the build found it.
    """

    spec: LinearSpec
    table: Table
    design: Design
    partialling: Partialling | None = None
    names: dict[str, str] = field(default_factory=dict)
    states: dict[Expression, dict[str, Any]] = field(default_factory=dict)
    target: Column | None = None
    terms: dict[str, Term] = field(default_factory=dict)
    demeaned_squares: float | None = None
    states_roles = True

    def __post_init__(self) -> None:
        self.label = self.spec.response.label if self.target is None else self.target.name
        self.absorbed = tuple(map(term_label, self.spec.absorb))

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.names.values())

    @cached_property
    def row_spaces(self) -> tuple[RowSpace, ...]:  # type: ignore[override]
        series = None if self.partialling is None else self.partialling.series
        return (RowSpace(self.table, self.design, set(self.names), series, self.spec.absorb),)

    def partialled_columns(self) -> int:
        return 0 if self.partialling is None else self.partialling.span.columns()

    def response(self) -> Array:
        if self.target is None:
            return self.numbers(self.spec.response, self.table)
        return self.target.values

    def numbers(self, expression: Expression, table: Table) -> Array:
        return table.numbers(expression, self.states.setdefault(expression, {}))

    def needs(self) -> list[Expression]:
        extra = [] if self.partialling is None else self.partialling.needs()
        return [*self.design.expressions(), *self.spec.offsets, *extra]

    def regressors(self, table: Table) -> Array:
        return stack([c for c in self.design.columns(table) if c.name in self.names], table.n)

    def offset(self, table: Table) -> Array:
        return sum((self.numbers(item, table) for item in self.spec.offsets), table.filled(0.0))

    def index(self, table: Table, params: Mapping[str, float]) -> Array:
        kept = (column for column in self.design.columns(table) if column.name in self.names)
        return self.offset(table) + combined(
            [(c, params[self.names[c.name]]) for c in kept], table.n
        )

    def remainder(self, params: Mapping[str, float]) -> Array:
        """The response less the linear part."""
        return self.response() - self.index(self.table, params)

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        if self.partialling is None:
            return self.index(table, params)
        if table is not self.table:
            return self.predictor(params)(table)
        return self.index(table, params) + self.partialling.fitted(self.remainder(params))

    def within_squares(self) -> float | None:
        own = self.partialling
        if own is None or not own.factors or self.demeaned_squares is not None:
            return self.demeaned_squares
        y = (self.response() - self.offset(self.table))[:, None]
        return float(own.weight @ (y - Absorber(own.factors, own.weight).fitted(y))[:, 0] ** 2)

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        own = self.partialling
        return None if own is None or not own.factors else (own, self.remainder(params))

    def predictor(self, params: Mapping[str, float]) -> Callable[[Table], Array]:
        if self.partialling is None:
            return super().predictor(params)
        nuisance = self.partialling.predictor(self.remainder(params))
        return lambda table: self.index(table, params) + nuisance(table)

    def residuals(self, params: Mapping[str, float]) -> Array:
        return self.response() - self.predict(self.table, params)
