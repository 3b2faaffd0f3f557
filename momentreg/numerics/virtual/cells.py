"""Dummy columns, kept as one code for each row in place of a matrix of zeros and ones.

Rows that have the same level of every factor form a *cell*, and have the same dummies. So the
matrix D of all dummies is ``table[codes]``, where ``codes`` has each row's cell and ``table`` has
each cell's dummies. A product with D then takes one pass over the codes, however many dummies
there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.numerics.virtual.base import Array

# With up to this many possible cells for each row, count them all. With more, sort the rows.
_COUNTED_CELLS_PER_ROW = 4


def find_cells(factors: Sequence[Array]) -> tuple[Array, Array]:
    """Find the cells of some factors, each of which is given by its codes.

    Returns each row's cell, and for each cell the position of one of its rows. The caller
    makes the dummies of just those rows, which are the ``table`` of a ``Cells``.
    """
    n = len(factors[0])
    codes = np.zeros(n, dtype=np.intp)
    n_cells = 1
    for factor in factors:
        # Split the cells so far by this factor. Then number those that occur 0, 1, 2, ...
        n_levels = int(factor.max()) + 1
        codes = codes * n_levels + factor
        if n_cells * n_levels > _COUNTED_CELLS_PER_ROW * n:
            _, codes = np.unique(codes, return_inverse=True)
        else:
            occurs = np.bincount(codes) > 0
            codes = (np.cumsum(occurs) - 1)[codes]
        n_cells = int(codes.max()) + 1
    example_rows = np.empty(n_cells, dtype=np.intp)
    example_rows[codes] = np.arange(n)
    return codes, example_rows


@dataclass(frozen=True, eq=False)
class Cells:
    """The (n, dummies) matrix ``D = table[codes]``. In its methods, a weight of None means ones.

    Attributes
    ----------
    codes
        Each row's cell, numbered from zero.
    table
        A sparse (cells, dummies) matrix.
    """

    codes: Array
    table: Any

    @property
    def n_cells(self) -> int:
        return self.table.shape[0]

    def times(self, small: Array, rows: Any = slice(None)) -> Array:
        """``D[rows] @ small``, column-major."""
        codes = self.codes[rows]
        # Multiply whichever are fewer: the chosen rows, or the cells.
        if len(codes) < self.n_cells:
            return np.asfortranarray(self.table[codes] @ small)
        # ``take`` gives a row-major result. So look the cells up in the transposed product;
        # transposing back then makes the result column-major without a copy.
        transposed_by_cell = np.ascontiguousarray((self.table @ small).T)
        return transposed_by_cell.take(codes, axis=1).T

    def sums(self, tall: Array, weight: Array | None) -> Array:
        """``D' diag(weight) tall``."""
        by_cell = np.empty((self.n_cells, tall.shape[1]))
        for j, column in enumerate(tall.T):
            weighted = column if weight is None else column * weight
            by_cell[:, j] = np.bincount(self.codes, weighted, len(by_cell))
        return self.table.T @ by_cell

    def gram(self, weight: Array | None) -> Any:
        """``D' diag(weight) D``, as a sparse matrix."""
        cell_weights = np.bincount(self.codes, weight, self.n_cells).astype(float)
        return self.table.T @ (sparse.diags(cell_weights) @ self.table)

    def group_sums(self, weight: Array | None, groups: Array, n_groups: int) -> Any:
        """The sparse (n_groups, dummies) sums of D's weighted rows; ``groups`` has their codes."""
        if weight is None:
            weight = np.ones(len(groups))
        shape = (n_groups, self.n_cells)
        return sparse.csr_matrix((weight, (groups, self.codes)), shape) @ self.table
