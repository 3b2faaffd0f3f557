"""Stack columns once, find their rank, and make them orthogonal in place."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.design import Column
from momentreg.errors import warn
from momentreg.numerics.arrays import Array, row_blocks, times
from momentreg.numerics.linalg import COLLINEAR, independent_columns, triangle, triangular_inverse
from momentreg.numerics.runtime.passes import each_block, each_column


class Stack:
    """Columns side by side. The first ``centred`` lose their means, which keeps digits.

    That needs an ``intercept`` column to take the means, or a later projection on a constant.
    """

    def __init__(self, columns: Sequence[Column], centred: int, intercept: int | None) -> None:
        self.n, size = len(columns[0].values), len(columns)
        self.values = np.empty((self.n, size), order="F")
        self.floor, self.shifts = np.empty(size), np.zeros(size)
        # The stored columns are the given ones times this matrix.
        self.centring = np.eye(size)

        def copy(j: int) -> None:
            given, out = columns[j].values, self.values[:, j]
            mean = float(given.sum()) / self.n
            shift = self.shifts[j] = mean if j < centred and j != intercept else 0.0
            np.subtract(given, shift, out=out)
            spread = max(float(out @ out) - self.n * (mean - shift) ** 2, 0.0)
            self.floor[j] = max(COLLINEAR * spread**0.5, 1e-12 * abs(mean) * self.n**0.5)

        each_column(copy, size, self.n)
        if intercept is not None:
            self.centring[intercept] -= self.shifts

    def factorise(self, size: int) -> None:
        """Prepare to judge the rank of the first ``size`` columns."""
        self.small = triangle(self.values[:, :size])

    def orthogonal(self, order: Sequence[int]) -> tuple[list[int], Array, Array]:
        """The independent columns among ``order``; the map from all stored columns to their
        orthogonal version with unit mean square; and that version's small orthonormal image."""
        kept, image, upper = independent_columns(self.small[:, order], self.floor[list(order)])
        positions = [order[j] for j in kept]
        transform = np.zeros((len(self.floor), len(kept)))
        transform[positions] = triangular_inverse(upper) * self.n**0.5
        return positions, transform, image

    def transformed(self, transform: Array) -> Array:
        """``values @ transform``, written over the values."""
        out = self.values[:, : transform.shape[1]]
        each_block(
            lambda block: out.__setitem__(block, times(self.values[block], transform)),
            row_blocks(self.n),
        )
        return out


def warn_dropped(names: Sequence[str], role: str, reason: str) -> list[str]:
    """Warn about redundant columns, and return the same sentence as a note for the summary."""
    if not names:
        return []
    message = f"Dropped redundant {plural(role, len(names))} {listing(names)}: {reason}."
    warn(message)
    return [message]
