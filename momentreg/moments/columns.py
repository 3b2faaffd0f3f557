"""Columns of data that know how they depend on the fitted values of first steps.

A regressor such as ``expect(x | z)`` is a first step's fitted value. Standard errors and bootstraps
move those values, and every column that was made from them must follow. Columns are stored rescaled
and orthogonalised, so one fitted value may have entered several of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array, scale_rows, times


@dataclass(frozen=True)
class Columns:
    """A matrix of data, with its derivative in the fitted values of each first step.

    Attributes
    ----------
    values : array, n x m
        The columns.
    links : tuple of (int, array)
        Pairs of a first step's number and its loadings L, which have a row for each column that the
        step fits, and m columns. If the fitted values move by D, then ``values`` moves by D L.
    row_scale : array of n, or None
        What each row of ``values`` has been multiplied by, such as the root of its sampling weight.
        The rows of D L are multiplied by it too.
    orthogonal : bool
        Whether ``values.T @ values`` is known to be n times the identity.
    """

    values: Array
    links: tuple[tuple[int, Array], ...] = ()
    row_scale: Array | None = None
    orthogonal: bool = False

    def shifted(self, shifts: Shifts) -> Columns:
        """The columns after ``shifts[number]`` is added to the fitted values of that first step."""
        values = self.values
        for step, loadings in self.links:
            if step in shifts:
                change = times(shifts[step], loadings)
                if self.row_scale is not None:
                    change = scale_rows(change, self.row_scale)
                values = values + change
        return replace(self, values=values, orthogonal=False)

    def select(self, columns: slice) -> Columns:
        """Some of the columns, which share their memory with these."""
        links = tuple((step, loadings[:, columns]) for step, loadings in self.links)
        return Columns(self.values[:, columns], links, self.row_scale)
