"""Multiply the rows of a panel by the basis matrices of a QIF model's working correlation.

A basis matrix has a row and a column for each period, and acts on each entity's rows separately.
Four are built in, and are never formed. For an entity with three consecutive periods they are

    identity    others     neighbours    corners
    1 0 0       0 1 1      0 1 0         1 0 0
    0 1 0       1 0 1      1 0 1         0 0 0
    0 0 1       1 1 0      0 1 0         0 0 1

The user may give matrices instead. An entity then uses the rows and columns of the periods it has.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array, group_sums, scale_rows

IDENTITY = "identity"


def is_multiple_of_identity(matrix: Array) -> bool:
    """Whether a square matrix is exactly some number times the identity."""
    return np.array_equal(matrix, matrix[0, 0] * np.eye(len(matrix)))


@dataclass(frozen=True, kw_only=True)
class BasisMatrices:
    """The basis matrices on the rows of one sample. The methods take a matrix by its name.

    Attributes
    ----------
    entity : integer array
        The entity of each row, numbered from zero.
    earlier, later : integer array
        The rows ``earlier[j]`` and ``later[j]`` are neighbours: one entity's, one period apart.
    corners : array
        One for each entity's first and last row, and otherwise zero.
    given : mapping
        The user's own matrices, by name. Empty if the built-in ones are used.
    position : integer array or None
        With such matrices, the index in them of each row's period.
    """

    entity: Array
    earlier: Array
    later: Array
    corners: Array
    given: Mapping[str, Array]
    position: Array | None

    def is_identity(self, name: str) -> bool:
        """Whether a matrix is the identity, or a multiple of it."""
        if name in self.given:
            return is_multiple_of_identity(self.given[name])
        return name == IDENTITY

    def largest_entry(self, name: str) -> float:
        """The largest absolute entry of a matrix."""
        return float(np.abs(self.given[name]).max()) if name in self.given else 1.0

    def entity_sums(self, values: Array) -> Array:
        """Sum the rows of a vector or a matrix within each entity."""
        return group_sums(values, self.entity, self.entity.max() + 1)

    def apply(self, name: str, values: Array, *, transposed: bool = False) -> Array:
        """Multiply each entity's rows of ``values`` by a matrix, or by its transpose."""
        if name in self.given:
            matrix = self.given[name].T if transposed else self.given[name]
            # An entity's absent periods are zeros, which removes their columns from the matrix.
            by_period = np.zeros((len(matrix), self.entity.max() + 1, *values.shape[1:]))
            by_period[self.position, self.entity] = values
            return np.tensordot(matrix, by_period, axes=1)[self.position, self.entity]
        # The built-in matrices are symmetric.
        if name == IDENTITY:
            return values
        if name == "others":
            return self.entity_sums(values)[self.entity] - values
        if name == "corners":
            return scale_rows(values, self.corners)
        sum_of_neighbours = np.zeros_like(values)
        sum_of_neighbours[self.earlier] = values[self.later]
        sum_of_neighbours[self.later] += values[self.earlier]
        return sum_of_neighbours
