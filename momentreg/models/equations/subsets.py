"""Equations that hold on their own rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from momentreg.data.table import Table
from momentreg.formula.expressions import Expression
from momentreg.models.built import EquationView
from momentreg.models.equations.context import BuiltEquation, Instruments
from momentreg.moments.columns import Columns
from momentreg.moments.nonlinear.subsets import OnRows, on_rows
from momentreg.numerics.arrays import Array


class _SubsetView(EquationView):
    """On the sample it is NaN outside its rows. New data get a prediction wherever one can be
    made."""

    def __init__(self, inner: EquationView, own: Table, whole: Table, inside: Array) -> None:
        self.inner, self.own, self.whole, self.inside = inner, own, whole, inside
        self.copy_from(inner)

    def needs(self) -> list[Expression]:
        return self.inner.needs()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        if table is not self.whole:
            return self.inner.predict(table, params)
        return on_rows(self.inner.predict(self.own, params), self.inside, np.nan)

    def residuals(self, params: Mapping[str, float]) -> Array:
        return on_rows(self.inner.residuals(params), self.inside, np.nan)


def spread(built: BuiltEquation, own: Table, whole: Table, inside: Array) -> BuiltEquation:
    """An equation that was built on its ``own`` rows, on the ``whole`` sample."""

    def padded(instruments: Instruments) -> Instruments:
        return replace(instruments, columns=Columns(on_rows(instruments.columns.values, inside)))

    return replace(
        built,
        equation=OnRows(built.equation, inside),
        instruments=padded(built.instruments),
        view=_SubsetView(built.view, own, whole, inside),
        more=tuple((OnRows(equation, inside), padded(z)) for equation, z in built.more),
    )
