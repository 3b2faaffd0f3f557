"""Dummy columns, as the cell of each row and a sparse table of the cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.numerics.virtual.base import Array


@dataclass(frozen=True, eq=False)
class Cells:
    """The matrix ``S = table[codes]``. Rows that agree in every factor share a cell."""

    codes: Array
    table: Any

    @staticmethod
    def of(factors: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's cell, and one row of each cell."""
        codes, size = np.zeros(len(factors[0]), dtype=np.intp), 1
        for own in factors:
            codes = codes * (width := int(own.max()) + 1) + own
            if size * width > 4 * len(codes):
                codes = np.unique(codes, return_inverse=True)[1]
            else:
                codes = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
            size = int(codes.max()) + 1
        examples = np.empty(size, dtype=np.intp)
        examples[codes] = np.arange(len(codes))
        return codes, examples

    def times(self, small: Array, rows: Any = slice(None)) -> Array:
        """``S[rows] @ small``, column-major."""
        codes = self.codes[rows]
        if len(codes) < self.table.shape[0]:
            return np.asfortranarray(self.table[codes] @ small)
        return np.ascontiguousarray((self.table @ small).T).take(codes, axis=1).T

    def sums(self, tall: Array, weight: Array | None) -> Array:
        """``S' diag(weight) tall``."""
        out = np.empty((self.table.shape[0], tall.shape[1]))
        for j, column in enumerate(tall.T):
            weighted = column if weight is None else column * weight
            out[:, j] = np.bincount(self.codes, weighted, len(out))
        return self.table.T @ out

    def gram(self, weight: Array | None) -> Any:
        """``S' diag(weight) S``, sparse."""
        totals = np.bincount(self.codes, weight, self.table.shape[0]).astype(float)
        return self.table.T @ (sparse.diags(totals) @ self.table)

    def group_sums(self, weight: Array | None, groups: Array, size: int) -> Any:
        """The weighted sums of S within groups, sparse."""
        values = np.ones(len(groups)) if weight is None else weight
        shape = (size, self.table.shape[0])
        return sparse.csr_matrix((values, (groups, self.codes)), shape) @ self.table
