"""One partition on a worker: its clean columns, and the rows of it that are in the sample."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data import dtypes
from momentreg.data.groups import Grouping
from momentreg.data.sample import screen
from momentreg.data.table import Table
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array


class SomeRows(Table):
    """It keeps the declared levels that it happens to lack."""

    def _in_use(self, values: pd.Categorical) -> pd.Categorical:
        return values


class PieceTable(SomeRows):
    """It judges no column by its own few levels."""

    def _cleaned(self, reference: Variable) -> Any:
        series = self.frame.series(reference.name)
        return dtypes.clean(series, reference.name, reference.as_factor, examine=False)


@dataclass(frozen=True)
class Selection:
    """What chooses the rows. ``crowds`` marks the absorbed levels that have several."""

    expressions: tuple[Expression, ...]
    weights: str | None
    where: Expression | None
    clusters: Mapping[str, Term] = field(default_factory=dict)
    crowds: tuple[tuple[Grouping, Array], ...] = ()


class Piece:
    """``table`` and ``weight`` are on the rows that are kept, and ``tally`` counts the others."""

    def __init__(self, selection: Selection, frame: pd.DataFrame) -> None:
        whole = PieceTable(frame)
        gaps = whole.gaps(selection.expressions)
        for name, term in selection.clusters.items():
            if absent := list(whole.gaps(term).values()):
                gaps[name] = np.any(absent, axis=0)
        keep, weight, self.tally = screen(whole, gaps, selection.weights, selection.where)
        for grouping, crowded in selection.crowds:
            if keep.any():
                keep[keep] = np.append(crowded, False)[grouping.codes(whole.take(keep))]
        self.table = whole.take(keep)
        self.weight = None if weight is None else self.table.chosen(weight)
        self._made: dict[Any, Any] = {}

    def made(self, function: Callable[[Table], Any]) -> Any:
        """A function of the table, computed once for all of its blocks."""
        if function not in self._made:
            self._made[function] = function(self.table)
        return self._made[function]
