"""The working correlation of a QIF model, as a list of basis matrices over the panel's periods."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from momentreg.checks import choice
from momentreg.data.groups import compact
from momentreg.data.table import Table
from momentreg.data.time.calendar import Calendar
from momentreg.errors import OptionError
from momentreg.kinds.qif.moments import IDENTITY, Panel, is_scalar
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
    """``names`` lists the basis matrices, and ``given`` holds those that the user supplied."""

    label: str
    names: tuple[str, ...]
    given: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, corr: Any) -> WorkingCorrelation:
        """Check the argument ``corr``, which is a name or a list of matrices."""
        if not isinstance(corr, list | tuple | np.ndarray) and not hasattr(corr, "to_numpy"):
            name = choice(corr, CORRELATIONS, "corr")
            return cls(f"{name} correlation", CORRELATIONS[name])
        given = {f"M{j}": matrix for j, matrix in enumerate(_checked_matrices(corr), start=1)}
        # The first step uses the first matrix alone, so the identity makes it the GLM.
        names = sorted(given, key=lambda name: not is_scalar(given[name]))
        return cls(f"basis matrices {', '.join(given)}", tuple(names), given)

    def panel(self, table: Table) -> Panel:
        """How the table's rows are arranged in entities and periods."""
        whole = table.calendar()
        entity = compact(table.chosen(whole.entity))
        period = self._periods_in_order(table) if table.time is None else table.chosen(whole.period)
        if "neighbours" in self.names:
            whole.warn_if_uneven("rows across such a gap are not neighbours")
        calendar = Calendar(entity, period)
        before = calendar.before(whole.step())
        later = np.flatnonzero(before >= 0)
        firsts = np.flatnonzero(np.diff(entity[calendar.rows], prepend=-1))
        corners = np.zeros(len(entity))
        corners[calendar.rows[firsts]] = 1.0
        corners[calendar.rows[firsts - 1]] = 1.0
        position = self._positions(calendar, whole) if self.given else None
        return Panel(entity, before[later], later, corners, self.given, position)

    def _periods_in_order(self, table: Table) -> Array:
        """Without ``time``, each row's position within its entity."""
        order = table.row_order()
        if "neighbours" in self.names or self.given:
            order.warn_if_unsorted("The working correlations", reversible=not self.given)
        return order.periods()

    def _positions(self, sample: Calendar, whole: Calendar) -> Array:
        """Each row's place in the user's matrices.

        They may be written for the periods of the sample, or for those of the whole frame, which
        has more if all rows of some period were dropped.
        """
        size = len(self.given[self.names[0]])
        for periods in (sample.distinct, whole.distinct):
            if len(periods) == size:
                return np.searchsorted(periods, sample.period)
        needed = len(sample.distinct)
        raise OptionError(
            f"The matrices in corr are {size} x {size}, but the panel has {needed} periods. Give "
            f"{needed} x {needed} matrices, with a row and a column for each period in order of "
            "time. An entity that lacks some periods uses the rows and columns of those it has."
        )


def _checked_matrices(corr: Any) -> list[Array]:
    """Copies of the user's matrices, which must be square, finite, not zero, and of one size."""
    try:
        matrices = np.array(corr, dtype=float)
    except (TypeError, ValueError):
        matrices = np.empty(0)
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
