"""The argument ``corr`` of a QIF model: its working correlation, as a list of basis matrices.

Quadratic inference functions (QIF) take the inverse of the correlation among an entity's rows to be
some combination of known matrices, each with a row and a column for each period. The user gives
the matrices, or names a correlation. The named ones use the identity and three more:

others
    Ones everywhere but on the diagonal.
neighbours
    Ones where two rows are one period apart.
corners
    Ones on the diagonal, at the entity's first and last row alone.

A ``Calendar`` holds each row's entity and period, and finds the row some periods before another.
Its ``distinct`` lists the periods that occur, and its ``step()`` is the time between waves.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from momentreg.checks import choice, plural
from momentreg.data.groups import compact
from momentreg.data.table import Table
from momentreg.data.time.calendar import Calendar
from momentreg.errors import OptionError
from momentreg.kinds.qif.basis_matrices import IDENTITY, BasisMatrices, is_multiple_of_identity
from momentreg.numerics.arrays import Array

CORRELATIONS = {
    "independence": (IDENTITY,),
    "exchangeable": (IDENTITY, "others"),
    "ar1": (IDENTITY, "neighbours"),
    "ar1-boundary": (IDENTITY, "neighbours", "corners"),
}
_EXAMPLE = "corr=[np.eye(4), np.eye(4, k=1) + np.eye(4, k=-1)] for four periods"


@dataclass(frozen=True)
class WorkingCorrelation:
    """A checked working correlation.

    Attributes
    ----------
    label : str
        What the summary calls it.
    names : tuple of str
        The names of its basis matrices, in the order of the moments.
    given : dict
        The user's own matrices, named M1, M2 and so on. Empty for a named correlation.
    """

    label: str
    names: tuple[str, ...]
    given: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, corr: Any) -> WorkingCorrelation:
        """Check the argument ``corr``, which is a name or a list of matrices."""
        is_matrices = isinstance(corr, list | tuple | np.ndarray) or hasattr(corr, "to_numpy")
        if not is_matrices:
            name = choice(corr, CORRELATIONS, "corr")
            return cls(f"{name} correlation", CORRELATIONS[name])
        given = {f"M{j}": matrix for j, matrix in enumerate(_checked_matrices(corr), start=1)}
        # Put the identity first. The one-step estimate uses that matrix alone, and is then the GLM.
        names = sorted(given, key=lambda name: not is_multiple_of_identity(given[name]))
        return cls(f"basis matrices {', '.join(given)}", tuple(names), given)

    def on_rows(self, table: Table) -> BasisMatrices:
        """Set up the basis matrices for the rows that a table has chosen from the user's frame."""
        whole_frame = table.calendar()
        entity = compact(table.chosen(whole_frame.entity))
        if table.time is None:
            period = self._periods_in_order(table)
        else:
            period = table.chosen(whole_frame.period)
        if "neighbours" in self.names:
            whole_frame.warn_if_uneven("rows across such a gap are not neighbours")
        sample = Calendar(entity, period)
        # With data from every second year, say, neighbours are two years apart.
        previous_row = sample.before(whole_frame.step())
        has_previous = np.flatnonzero(previous_row >= 0)
        return BasisMatrices(
            entity=entity,
            earlier=previous_row[has_previous],
            later=has_previous,
            corners=_corners(sample),
            given=self.given,
            position=self._positions(sample, whole_frame) if self.given else None,
        )

    def _periods_in_order(self, table: Table) -> Array:
        """Periods for data without ``time``: each row's position within its entity."""
        order = table.row_order()
        if "neighbours" in self.names or self.given:
            # The built-in matrices give the same moments if the rows stand newest first.
            order.warn_if_unsorted("The working correlations", reversible=not self.given)
        return order.periods()

    def _positions(self, sample: Calendar, whole_frame: Calendar) -> Array:
        """The index of each row's period in the user's matrices.

        The matrices may be written for the periods of the sample, or for those of the whole frame,
        which has more if all rows of some period were dropped.
        """
        size = len(self.given[self.names[0]])
        for periods in (sample.distinct, whole_frame.distinct):
            if len(periods) == size:
                return np.searchsorted(periods, sample.period)
        needed = len(sample.distinct)
        raise OptionError(
            f"The matrices in corr are {size} x {size}, but the panel has {needed} "
            f"{plural('period', needed)}. Give {needed} x {needed} matrices, with a row and a "
            "column for each period in order of time. An entity that lacks some periods uses the "
            "rows and columns of those it has."
        )


def _corners(sample: Calendar) -> Array:
    """One for each entity's first and last row, and zero for the others."""
    sorted_rows = sample.rows  # By entity, and then by period.
    starts = np.flatnonzero(np.diff(sample.entity[sorted_rows], prepend=-1))
    corners = np.zeros(len(sample.entity))
    corners[sorted_rows[starts]] = 1.0
    # The row before a start ends an entity. Before the first start, -1 wraps to the very last row.
    corners[sorted_rows[starts - 1]] = 1.0
    return corners


def _checked_matrices(corr: Any) -> list[Array]:
    """Copies of the user's matrices, which must be square, finite, not zero, and of one size."""
    try:
        matrices = np.array(corr, dtype=float)
    except (TypeError, ValueError):
        matrices = np.empty(0)  # This fails the next check.
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or not matrices.size:
        raise OptionError(
            "corr must be the name of a working correlation, or a list of square matrices of one "
            f"size, such as {_EXAMPLE}."
        )
    for number, matrix in enumerate(matrices, start=1):
        if not np.isfinite(matrix).all():
            raise OptionError(f"Matrix {number} in corr has missing or infinite entries.")
        if not matrix.any():
            raise OptionError(f"Matrix {number} in corr is zero, so it gives no moment. Remove it.")
    return list(matrices)
