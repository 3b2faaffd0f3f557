"""A linear equation in the user's terms: its fitted values, residuals and predictions.

The equation is ``y = offsets + x'b + nuisance + u``. An *offset* is a term whose coefficient is
fixed at one, and the *nuisance part* is the sum of any absorbed effects and smooth terms. The
estimators saw only orthogonalised columns, so the view evaluates the formula afresh, with the
coefficients b looked up by name in ``params``.

A ``Table`` is a data frame with a choice of rows: the sample, or new data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from momentreg.data.columns import Column, combined, stack
from momentreg.data.design import Design
from momentreg.data.table import Table
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, term_label
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.columns.partialling import Partialling
from momentreg.models.equation_view import EquationView
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array


@dataclass
class LinearView(EquationView):
    """The view of a linear equation. Whoever builds the equation fills in the later fields.

    Attributes
    ----------
    spec : LinearSpec
        The parsed formula.
    table : Table
        The sample's rows.
    design : Design
        What makes the regressors' columns on any rows, with the sample's levels and transforms.
    target : Column or None
        In a first stage or a reduced form, the column that takes the place of the response.
    partialling : Partialling or None
        What fits the nuisance part, if there is one.
    names : dict
        The name of each column that was kept, mapped to the name of its coefficient.
    terms : dict
        The name of each coefficient, mapped to the term that its column belongs to.
    states : dict
        What the transforms in the response and the offsets learnt from the sample.
    known_within_squares : float or None
        The value of ``within_squares``, if building the equation found it on the way.
    """

    spec: LinearSpec
    table: Table
    design: Design
    target: Column | None = None
    partialling: Partialling | None = None
    names: dict[str, str] = field(default_factory=dict)
    terms: dict[str, Term] = field(default_factory=dict)
    states: dict[Expression, dict[str, Any]] = field(default_factory=dict)
    known_within_squares: float | None = None

    states_roles = True

    def __post_init__(self) -> None:
        self.label = self.spec.response.label if self.target is None else self.target.name
        self.absorbed = tuple(map(term_label, self.spec.absorb))

    @property
    def parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of the coefficients, in the order written."""
        return tuple(self.names.values())

    @cached_property
    def row_spaces(self) -> tuple[RowSpace, ...]:  # type: ignore[override]
        """What finds the new rows whose prediction the sample does not determine."""
        series = None if self.partialling is None else self.partialling.series
        return (RowSpace(self.table, self.design, set(self.names), series, self.spec.absorb),)

    # The pieces of the equation

    def numbers(self, expression: Expression, table: Table) -> Array:
        """The values of the response or of an offset on a table's rows."""
        return table.numbers(expression, self.states.setdefault(expression, {}))

    def response(self) -> Array:
        """The left side on the sample, or a stage's ``target`` in its place."""
        if self.target is None:
            return self.numbers(self.spec.response, self.table)
        return self.target.values

    def offset(self, table: Table) -> Array:
        """The sum of the offsets on a table's rows; zeros if there are none."""
        return sum((self.numbers(offset, table) for offset in self.spec.offsets), table.filled(0.0))

    def kept_columns(self, table: Table) -> list[Column]:
        """The regressors that have a coefficient, on a table's rows, in the parameters' order."""
        return [column for column in self.design.columns(table) if column.name in self.names]

    def regressors(self, table: Table) -> Array:
        """The kept regressors on a table's rows, as a matrix with a column for each coefficient."""
        return stack(self.kept_columns(table), table.n)

    def index(self, table: Table, params: Mapping[str, float]) -> Array:
        """The linear index ``offsets + x'b`` on a table's rows."""
        pairs = [(column, params[self.names[column.name]]) for column in self.kept_columns(table)]
        return self.offset(table) + combined(pairs, table.n)

    def remainder(self, params: Mapping[str, float]) -> Array:
        """The sample's response less its linear index. The nuisance part is fitted to this."""
        return self.response() - self.index(self.table, params)

    # Predictions and residuals

    def needs(self) -> list[Expression]:
        """The expressions that the regressors, the offsets and the nuisance part read."""
        in_nuisance = [] if self.partialling is None else self.partialling.needs()
        return [*self.design.expressions(), *self.spec.offsets, *in_nuisance]

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The linear index plus the nuisance part, on the sample or on new rows."""
        if self.partialling is None:
            return self.index(table, params)
        if table is not self.table:
            return self.predictor(params)(table)
        return self.index(table, params) + self.partialling.fitted(self.remainder(params))

    def predictor(self, params: Mapping[str, float]) -> Callable[[Table], Array]:
        """A function that predicts new rows. The nuisance part is fitted now, on the sample."""
        if self.partialling is None:
            return super().predictor(params)
        nuisance_on = self.partialling.predictor(self.remainder(params))
        return lambda table: self.index(table, params) + nuisance_on(table)

    def residuals(self, params: Mapping[str, float]) -> Array:
        """The residuals u on the sample, unweighted."""
        return self.response() - self.predict(self.table, params)

    # The nuisance part

    def partialled_columns(self) -> int:
        """The degrees of freedom that the nuisance part takes."""
        return 0 if self.partialling is None else self.partialling.span.columns()

    def within_squares(self) -> float | None:
        """The weighted squares of the response net of offsets and effects; None without effects."""
        if self.known_within_squares is not None:
            return self.known_within_squares
        if self.partialling is None or not self.partialling.factors:
            return None
        weight = self.partialling.weight
        y = (self.response() - self.offset(self.table))[:, None]
        within = y - Absorber(self.partialling.factors, weight).fitted(y)
        return float(weight @ within[:, 0] ** 2)

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        """The absorbed factors, and the remainder that their effects fit; None without any."""
        if self.partialling is None or not self.partialling.factors:
            return None
        return self.partialling, self.remainder(params)
