"""Data columns that may depend on the fitted values of first steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array, scaled, times


@dataclass(frozen=True)
class Columns:
    """A matrix, and for each first step the loadings of its fitted values on these columns.

    ``row_scale`` is the factor that the rows already carry. ``orthogonal`` columns have the
    cross-product n times the identity.
    """

    values: Array
    links: tuple[tuple[int, Array], ...] = ()
    row_scale: Array | None = None
    orthogonal: bool = False

    def shifted(self, shifts: Shifts) -> Columns:
        values = self.values
        for step, loadings in self.links:
            if step in shifts:
                change = times(shifts[step], loadings)
                values = values + (
                    change if self.row_scale is None else scaled(change, self.row_scale)
                )
        return replace(self, values=values, orthogonal=False)

    def select(self, columns: slice) -> Columns:
        """A view of some columns."""
        links = tuple((step, loadings[:, columns]) for step, loadings in self.links)
        return Columns(self.values[:, columns], links, self.row_scale)
