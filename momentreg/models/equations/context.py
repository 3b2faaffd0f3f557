"""What the equations of one model share while it is built, and what each equation becomes.

Every equation is built with the same ``BuildContext``, which has the sample and collects first
steps and lines for the summary. Each yields a ``BuiltEquation``, and ``systems.join`` joins those.

A ``Column`` is one named column of data. ``Columns`` is a matrix together with its *links*. A link
is a pair of a first step's position and a matrix L. It says that if the step's fitted values move
by D, the columns move by D L. Through links, standard errors allow for a first step's noise.

The first step of ``expect(x | z)`` regresses its *target* x on a *series*: splines or powers of z.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from momentreg.data.columns import Column
from momentreg.data.design import Design
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.formula.arithmetic.programs import Index
from momentreg.formula.expressions import Expectation, Expression
from momentreg.models.columns.series import FittedSeries, series_regression
from momentreg.models.equation_view import EquationView
from momentreg.moments.columns import Columns
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.instrumented import Equation
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class IndexColumns:
    """The columns of one ``index()``, a linear combination inside a nonlinear equation.

    Attributes
    ----------
    design : Design
        What makes the columns on any rows, with the levels and transforms that it has learnt.
    kept : list of str
        The names of the columns that are not redundant. Each has a coefficient.
    learnt_on : Table
        The rows on which both were found.
    """

    design: Design
    kept: list[str]
    learnt_on: Table


class BuildContext:
    """The sample on which a model is being built, and what building it has produced so far.

    Creating one fits the first step of each ``expect()`` among the model's ``expressions``, and
    stores the fitted values in the table, where the equations read them as data.

    Attributes
    ----------
    sample : Sample
        The rows in use and their weights. ``table`` is short for ``sample.table``.
    constrained : bool
        Whether the model has constraints on its parameters.
    steps : list of FirstStep
        The first steps so far. Links refer to them by position, and the ``expect()`` come first.
    expectations : dict
        The fitted regression of each ``expect()``.
    notes : list of str
        The notes under the summary.
    description : list of (label, text)
        The lines for the head of the summary.
    definitions : Definitions
        What the pieces of ``define=`` mean, which is the same in every equation.
    """

    def __init__(
        self, sample: Sample, expressions: Iterable[Expression], *, constrained: bool = False
    ) -> None:
        self.sample = sample
        self.constrained = constrained
        self.steps: list[FirstStep] = []
        self.expectations: dict[Expectation, FittedSeries] = {}
        self.notes: list[str] = []
        self.description: list[tuple[str, str]] = []
        self.definitions = Definitions()
        for expression in expressions:
            for expectation in expression.expectations():
                if expectation not in self.expectations:
                    self._fit_first_step(expectation)

    @property
    def table(self) -> Table:
        return self.sample.table

    def _fit_first_step(self, expectation: Expectation) -> None:
        """Regress the target of one ``expect()`` on its series, and record the result."""
        target = self.table.numbers(expectation.target, {})
        regression, fitted_values, step = series_regression(
            target, [expectation.series], self.table, self.sample.weights_or_ones()
        )
        self.expectations[expectation] = regression
        self.table.generated[expectation] = fitted_values
        self.steps.append(step)
        label = f"E[{expectation.target.label} | {expectation.series.label}]"
        # The design has one term, number 0. Its text is like "spline, df=5 by GCV".
        basis_in_words = regression.design.describe(0)
        self.description.append(("First step", f"{label}: {basis_in_words}"))

    def on_sample(self, sample: Sample) -> BuildContext:
        """A context with other rows. It shares this one's lists, so what it collects lands here."""
        other = copy.copy(self)
        other.sample = sample
        return other

    def on_rows(self, rows: Array | None) -> BuildContext:
        """The context of the sample's rows that a mask marks, or of all rows for None.

        Their weights are not rescaled, so that they still match those of the other equations.
        """
        if rows is None:
            return self
        weight = None if self.sample.weight is None else self.sample.weight[rows]
        return self.on_sample(replace(self.sample.without(~rows, reason=""), weight=weight))

    def links(self, columns: Sequence[Column], transform: Array) -> tuple[tuple[int, Array], ...]:
        """The links of the matrix ``columns @ transform``.

        Each column that is an ``expect()`` gives one: its step's position, and its row of
        ``transform``.
        """
        expectations = list(self.expectations)
        return tuple(
            (expectations.index(column.expectation), transform[[j]])
            for j, column in enumerate(columns)
            if column.expectation is not None
        )

    def data_column(self, expression: Expression, state: dict) -> Columns:
        """One numeric expression as an n x 1 matrix, linked to its first step if it has one.

        A transform such as ``scale(x)`` keeps what it learns from the sample in ``state``.
        """
        column = Column(expression.label, self.table.numbers(expression, state), (expression,))
        return Columns(column.values.copy()[:, None], self.links([column], np.ones((1, 1))))


@dataclass
class Definitions:
    """What the pieces of ``define=`` have learnt from the rows of all equations that use them.

    Attributes
    ----------
    indexes : dict
        The columns of each ``index()`` in a definition.
    states : dict
        For each expression of data in a definition, what its transforms learnt, such as the mean
        that ``center(x)`` subtracts.
    """

    indexes: dict[Index, IndexColumns] = field(default_factory=dict)
    states: dict[Expression, dict[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Instruments:
    """A residual's q instruments in orthogonal form, with the way back to the user's.

    Attributes
    ----------
    columns : Columns, n x q
        The orthogonal columns, times the root of the sampling weights.
    names : list of str
        The names of the user's instruments that were kept.
    places : list of int
        The position of each in the list as the user wrote it, which results follow.
    basis : array, q x q
        The named instruments are ``columns @ basis.T``.
    """

    columns: Columns
    names: list[str]
    places: list[int]
    basis: Array

    @classmethod
    def constant(cls, sample: Sample) -> Instruments:
        """The constant alone, with which the moment is the residual itself."""
        values = np.sqrt(sample.weights_or_ones())[:, None]
        return cls(Columns(values), ["Intercept"], [0], np.ones((1, 1)))


class ResidualPart(NamedTuple):
    """One residual with its instruments. Their products are moments."""

    equation: Equation
    instruments: Instruments


@dataclass(frozen=True)
class BuiltEquation:
    """One equation on its sample, ready to be joined with others.

    Attributes
    ----------
    equation : Equation
        The residual, as a function of this equation's own theta.
    instruments : Instruments
        The instruments that are plain data.
    names : list of str
        The names of the equation's parameters.
    basis : square array
        Those parameters are ``basis @ theta``.
    view : EquationView
        The equation in the user's terms, for residuals and predictions.
    n_scalars : int
        How many of the first ``names`` are single parameters that the user named in ``params=``.
        The rest are coefficients of columns.
    further_parts : tuple of ResidualPart
        One for each instrument that holds parameters. Such an instrument is not data, so its
        product with the residual is treated as a further residual.
    """

    equation: Equation
    instruments: Instruments
    names: list[str]
    basis: Array
    view: EquationView
    n_scalars: int = 0
    further_parts: tuple[ResidualPart, ...] = ()

    def parts(self) -> list[ResidualPart]:
        """Each residual with its instruments: ``equation`` first, and then the further parts.

        If every instrument holds parameters, ``equation`` itself gives no moment and is left out.
        An equation of absorbed effects alone has no moment either, but keeps it as its only part.
        """
        if self.further_parts and not self.instruments.names:
            return list(self.further_parts)
        return [ResidualPart(self.equation, self.instruments), *self.further_parts]
