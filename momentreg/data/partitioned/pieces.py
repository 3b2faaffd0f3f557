"""What a worker does with one partition of a Dask frame: clean its columns and choose its rows.

A partition is an ordinary pandas frame, so the code for data in memory does the work, through a
``Table``, which evaluates expressions on a choice of rows. Nothing is kept on a worker between
passes. Each pass therefore carries the rule that chooses the rows, and applies it again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.data.groups import Grouping
from momentreg.data.reading import dtypes
from momentreg.data.sample import screen_rows
from momentreg.data.table import Table
from momentreg.formula.expressions import Expression, Variable
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array


class PartialTable(Table):
    """A table of only some rows of a Dask frame. Its factors keep the levels that these lack."""

    def _trim_levels(self, values: pd.Categorical) -> pd.Categorical:
        """The factor with all its levels, since other rows may have those that these lack."""
        return values


class PieceTable(PartialTable):
    """The table of one partition.

    It does not check whether text is really numbers or dates, as that needs all of the levels.
    """

    def _clean_column(self, column: Variable) -> dtypes.Values:
        """A column of the partition as floats or a factor, without that check."""
        series = self.frame.series(column.name)
        return dtypes.clean(series, column.name, as_factor=column.as_factor, examine=False)


class KeptGroups(NamedTuple):
    """The groups of an absorbed term, and for each code whether its group has several rows."""

    grouping: Grouping
    has_several_rows: Array


@dataclass(frozen=True)
class Selection:
    """The rule that chooses the sample's rows in every partition.

    Attributes
    ----------
    expressions : tuple of Expression
        The model's expressions, none of which may be missing.
    weights : str or None
        The name of the column of weights.
    where : Expression or None
        The condition that a row must meet.
    clusters : mapping of str to Term
        The terms to cluster on, by name. A row must have a cluster in each.
    kept_groups : tuple of KeptGroups
        For each absorbed term, the groups that a row must be in so as to be no singleton. It is
        empty until a census has found singletons.
    """

    expressions: tuple[Expression, ...]
    weights: str | None
    where: Expression | None
    clusters: Mapping[str, Term] = field(default_factory=dict)
    kept_groups: tuple[KeptGroups, ...] = ()


class Piece:
    """The rows of one partition that are in the sample.

    Attributes
    ----------
    table : Table
        The partition, with those rows chosen.
    weight : array or None
        Their weights, as the user gave them.
    tally : Tally
        Counts of the other rows, except singletons.
    """

    def __init__(self, selection: Selection, frame: pd.DataFrame) -> None:
        whole = PieceTable(frame)
        gaps = whole.gaps(selection.expressions)
        for name, term in selection.clusters.items():
            if cluster_gaps := whole.gaps(term):
                gaps[name] = np.any(list(cluster_gaps.values()), axis=0)
        keep, weight, tally = screen_rows(whole, gaps, selection.weights, selection.where)
        for grouping, has_several_rows in selection.kept_groups:
            if keep.any():
                codes = grouping.codes(whole.take(keep))
                # A group that was dropped in an earlier round has the code -1, which picks False.
                keep[keep] = np.append(has_several_rows, False)[codes]
        self.table: Table = whole.take(keep)
        self.weight = None if weight is None else self.table.chosen(weight)
        self.tally = tally
        self._results: dict[Any, Any] = {}

    def computed(self, function: Callable[[Table], Any]) -> Any:
        """``function(self.table)``, computed once and then shared by all blocks of the rows."""
        if function not in self._results:
            self._results[function] = function(self.table)
        return self._results[function]
