"""What the equations of one model share while it is built."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from momentreg.data.design import Column, Design
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.formula.arithmetic.programs import Index
from momentreg.formula.expressions import Expectation, Expression
from momentreg.models.built import EquationView
from momentreg.models.columns.series import FittedSeries, series_regression
from momentreg.moments.columns import Columns
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.instrumented import Equation
from momentreg.numerics.arrays import Array


@dataclass
class Shared:
    """What definitions have learnt from the rows of all equations that use them."""

    designs: dict[Index, Design] = field(default_factory=dict)
    kept: dict[Index, list[str]] = field(default_factory=dict)
    tables: dict[Index, Table] = field(default_factory=dict)
    states: dict[Expression, dict[str, Any]] = field(default_factory=dict)


class Context:
    """The sample, the first steps so far, and what the summary will say."""

    def __init__(
        self, sample: Sample, expressions: Iterable[Expression], constrained: bool = False
    ) -> None:
        self.sample, self.table, self.constrained = sample, sample.table, constrained
        self.steps: list[FirstStep] = []
        self.notes: list[str] = []
        self.description: list[tuple[str, str]] = []
        self.expectations: dict[Expectation, FittedSeries] = {}
        self.shared = Shared()
        for wanted in dict.fromkeys(e for item in expressions for e in item.expectations()):
            target = self.table.numbers(wanted.target, {})
            fit, fitted, step = series_regression(
                target, [wanted.series], self.table, sample.weights_or_ones()
            )
            self.expectations[wanted], self.table.generated[wanted] = fit, fitted
            self.steps.append(step)
            label = f"E[{wanted.target.label} | {wanted.series.label}]"
            self.description.append(("First step", f"{label}: {fit.design.describe(0)}"))

    def on_rows(self, inside: Array | None) -> Context:
        """The same for some of the sample's rows, whose weights keep their scale."""
        if inside is None:
            return self
        out, weight = copy.copy(self), self.sample.weight
        out.sample = replace(
            self.sample.without(~inside, ""), weight=None if weight is None else weight[inside]
        )
        out.table = out.sample.table
        return out

    def links(self, columns: Sequence[Column], transform: Array) -> tuple[tuple[int, Array], ...]:
        """How generated regressors load on ``columns @ transform``."""
        steps = list(self.expectations)
        return tuple(
            (steps.index(column.expectation), transform[[j]])
            for j, column in enumerate(columns)
            if column.expectation is not None
        )

    def leaf(self, expression: Expression, state: dict) -> Columns:
        """One numeric expression as a column, linked to its first step if it is one."""
        column = Column(expression.label, self.table.numbers(expression, state), (expression,))
        return Columns(column.values.copy()[:, None], self.links([column], np.ones((1, 1))))


@dataclass(frozen=True)
class Instruments:
    """Orthogonal instruments. The named ones are ``columns @ basis.T``; ``places`` orders them."""

    columns: Columns
    names: list[str]
    places: list[int]
    basis: Array

    @classmethod
    def constant(cls, sample: Sample) -> Instruments:
        values = np.sqrt(sample.weights_or_ones())[:, None]
        return cls(Columns(values), ["Intercept"], [0], np.ones((1, 1)))


@dataclass(frozen=True)
class BuiltEquation:
    """The named parameters are ``basis`` times the equation's own, ``scalars`` first.

    Each instrument that holds parameters makes ``more``: the residual times it, as a part of its
    own.
    """

    equation: Equation
    instruments: Instruments
    names: list[str]
    basis: Array
    view: EquationView
    scalars: int = 0
    more: tuple[tuple[Equation, Instruments], ...] = ()

    def parts(self) -> list[tuple[Equation, Instruments]]:
        return [(self.equation, self.instruments)] * bool(self.instruments.names) + [*self.more]
