"""An ``index()`` that stands at several periods, with one set of coefficients."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from momentreg.data.design import Column, Design
from momentreg.data.table import Table
from momentreg.formula.expressions import Expression
from momentreg.models.equations.context import Context
from momentreg.moments.instrumented import Equation
from momentreg.moments.nonlinear.tied import Tied
from momentreg.numerics.arrays import Array


class LaggedDesign(Design):
    """The columns of ``design``, with its levels and transforms, on the rows ``lag`` periods
    earlier."""

    def __init__(self, design: Design, lag: int) -> None:
        super().__init__(design.terms)
        self.states, self.levels = design.states, design.levels
        self.design, self.lag = design, lag

    def expressions(self) -> list[Expression]:
        return [factor.lagged(self.lag) for factor in self.design.expressions()]

    def columns(self, table: Table) -> list[Column]:
        return self.design.columns(table.lagged(self.lag))


def rows_read(context: Context, uses: Iterable[tuple[Array | None, int]]) -> Context:
    """The context on every row that an index reads, from which it learns its columns.

    Each use gives the sample's rows of an equation (None for all), and a lag. A lag can reach
    rows outside the sample, which have no weight, so with lags the rows are not weighted.
    """
    marked = [(np.ones(context.table.n, bool) if rows is None else rows, lag) for rows, lag in uses]
    read = np.zeros(len(context.table.frame), dtype=bool)
    for rows, lag in marked:
        positions = context.table.lagged(lag).chosen(np.arange(len(read)))
        read[positions[rows]] = True
    widened = copy.copy(context)
    widened.table = context.table.take(read)
    widened.sample = replace(context.sample, table=widened.table, weight=None)
    return widened


def tied(equation: Equation, places: Sequence[str]) -> Equation:
    """The equation in its distinct parameters. ``places`` names the one at each of its places."""
    number_of = {name: number for number, name in enumerate(dict.fromkeys(places))}
    if len(number_of) == len(places):
        return equation
    return Tied(equation, np.array([number_of[name] for name in places]))
