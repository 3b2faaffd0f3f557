"""Equations that hold on only some rows, as ``where={"wage": "employed == 1"}`` asks.

The other rows stay in the sample, since other equations may hold there. The equation is built on
its own rows alone, so that its dummies and its redundant columns are found there. It is then padded
to the whole sample: its moments are zero on the other rows, and its residuals are shown as NaN.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression
from momentreg.models.equation_view import EquationView
from momentreg.models.equations.context import BuiltEquation, Instruments, ResidualPart
from momentreg.moments.columns import Columns
from momentreg.moments.nonlinear.subsets import OnRows, on_rows
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class Subset:
    """One equation's condition, as evaluated on the whole frame.

    Attributes
    ----------
    equation : str
        The name of the equation.
    label : str
        The condition as the user wrote it.
    holds : boolean array
        The rows in which the condition is true.
    unknown : dict of boolean arrays
        By the name of a variable, the rows in which the condition is unknown for lack of it.
    """

    equation: str
    label: str
    holds: Array
    unknown: dict[str, Array]

    def rows_in(self, sample: Sample) -> Array:
        """The mask of the sample's rows in which the condition holds. There must be some."""
        rows = sample.table.chosen(self.holds)
        if not rows.any():
            raise DataError(
                f"No usable row has {self.label}, so the equation {self.equation!r} has no "
                "observations. Check its condition in where=."
            )
        return rows

    def describe(self, sample: Sample) -> str:
        """The summary's line on the condition, with the rows in which it holds or is unknown."""
        unknown = [sample.table.chosen(rows) for rows in self.unknown.values()]
        n_unknown = int(np.any(unknown, axis=0).sum())
        counts = f"{int(self.rows_in(sample).sum()):,} rows"
        if n_unknown:
            counts += f"; unknown in {n_unknown:,}"
        return f"{self.equation}: {self.label} ({counts})"


def padded(built: BuiltEquation, subset: Table, sample: Table, rows: Array) -> BuiltEquation:
    """An equation that was built on ``subset``, extended with zeros to the whole ``sample``.

    ``rows`` is the mask of the sample's rows that make up the subset.
    """

    def padded_part(part: ResidualPart) -> ResidualPart:
        return ResidualPart(OnRows(part.equation, rows), padded_instruments(part.instruments))

    def padded_instruments(instruments: Instruments) -> Instruments:
        return replace(instruments, columns=Columns(on_rows(instruments.columns.values, rows)))

    return replace(
        built,
        equation=OnRows(built.equation, rows),
        instruments=padded_instruments(built.instruments),
        view=_SubsetView(built.view, subset, sample, rows),
        further_parts=tuple(map(padded_part, built.further_parts)),
    )


class _SubsetView(EquationView):
    """The view of a padded equation, which wraps its ``inner`` view on the subset.

    On the sample, fitted values and residuals are NaN outside the subset. New data get a prediction
    wherever one can be made, whether or not they meet the condition.
    """

    def __init__(self, inner: EquationView, subset: Table, sample: Table, rows: Array) -> None:
        self._inner = inner
        self._subset = subset
        self._sample = sample
        self._rows = rows
        self.copy_from(inner)

    def needs(self) -> list[Expression]:
        """What the equation reads. The condition is not needed to predict."""
        return self._inner.needs()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The equation's predictions; on the sample, NaN outside the subset."""
        if table is not self._sample:
            return self._inner.predict(table, params)
        return on_rows(self._inner.predict(self._subset, params), self._rows, np.nan)

    def residuals(self, params: Mapping[str, float]) -> Array:
        """The residuals on the sample, with NaN outside the subset."""
        return on_rows(self._inner.residuals(params), self._rows, np.nan)
