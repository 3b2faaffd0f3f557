"""Stack columns once, find their rank, and make them orthogonal in place."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.design import Column
from momentreg.errors import warn
from momentreg.numerics.arrays import Array, row_blocks, times
from momentreg.numerics.linalg import COLLINEAR, independent_columns, triangle, triangular_inverse
from momentreg.numerics.runtime.passes import each_block, each_column


def rank_floor(n: int, mean: Any, spread: Any) -> Any:
    """What is left of a column is rounding if it is below this. ``spread`` is about the mean."""
    return np.maximum(COLLINEAR * np.sqrt(np.maximum(spread, 0.0)), 1e-12 * np.abs(mean) * n**0.5)


class Stack(ABC):
    """Columns side by side, less some ``shifts``, which keeps digits.

    That needs an ``intercept`` column to take the shifts, or a later projection on a constant.
    ``small`` has the columns' inner products.
    """

    small: Array

    def __init__(self, n: int, floor: Array, shifts: Array, intercept: int | None) -> None:
        self.n, self.floor, self.shifts = n, floor, shifts
        # The stored columns are the given ones times this matrix.
        self.centring = np.eye(len(floor))
        if intercept is not None:
            self.centring[intercept] -= shifts

    @abstractmethod
    def factorise(self, size: int) -> None:
        """Prepare to judge the rank of the first ``size`` columns."""

    @abstractmethod
    def transformed(self, transform: Array) -> Array:
        """The stored columns times a matrix."""

    def orthogonal(self, order: Sequence[int]) -> tuple[list[int], Array, Array]:
        """The independent columns among ``order``; the map from all stored columns to their
        orthogonal version with unit mean square; and that version's small orthonormal image."""
        kept, image, upper = independent_columns(self.small[:, order], self.floor[list(order)])
        positions = [order[j] for j in kept]
        transform = np.zeros((len(self.floor), len(kept)))
        transform[positions] = triangular_inverse(upper) * self.n**0.5
        return positions, transform, image


class DenseStack(Stack):
    """The first ``centred`` columns lose their means."""

    def __init__(self, columns: Sequence[Column], centred: int, intercept: int | None) -> None:
        n, size = len(columns[0].values), len(columns)
        self.values = np.empty((n, size), order="F")
        means, shifts, spreads = np.zeros((3, size))

        def copy(j: int) -> None:
            given, out = columns[j].values, self.values[:, j]
            means[j] = given.sum() / n
            shifts[j] = means[j] if j < centred and j != intercept else 0.0
            np.subtract(given, shifts[j], out=out)
            spreads[j] = out @ out - n * (means[j] - shifts[j]) ** 2

        each_column(copy, size, n)
        super().__init__(n, rank_floor(n, means, spreads), shifts, intercept)

    def factorise(self, size: int) -> None:
        self.small = triangle(self.values[:, :size])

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
