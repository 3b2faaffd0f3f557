"""Find the redundant columns of a data matrix, and make the others orthogonal.

Estimators form cross-products, which lose digits if columns are nearly collinear or far from zero,
as a year is. So a model is built on orthogonal columns, and its estimates are mapped back. A
``Stack`` does this with one copy of the data::

    stack = DenseStack(columns, n_centred, intercept)     # copy and centre the columns
    stack.factorise(len(columns))                         # reduce them to a small matrix
    orthogonal = stack.orthogonal(range(len(columns)))    # work on that small matrix alone
    values = stack.transformed(orthogonal.transform)      # apply the result to the data

The *given* columns are those passed in. The *stored* columns are what the stack holds: the given
ones less a constant each, and perhaps weighted or net of absorbed effects. There are n rows and p
columns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import listing, plural
from momentreg.data.columns import Column
from momentreg.errors import warn
from momentreg.numerics.arrays import Array, row_blocks, times
from momentreg.numerics.linalg import COLLINEAR, gram_root, independent_columns, triangular_inverse
from momentreg.numerics.runtime.passes import each_block, each_column

#: Subtracting a column's mean is taken to leave rounding of up to this share of that mean.
CENTRING_ERROR = 1e-12


def rank_floor(n: int, means: Array, squares_about_mean: Array) -> Array:
    """For each column, the length below which what other columns leave of it counts as rounding.

    It is a small share of the column's length about its mean. For a nearly constant column that is
    almost zero, so the floor is at least the rounding of the mean itself.
    """
    from_spread = COLLINEAR * np.sqrt(np.maximum(squares_about_mean, 0.0))
    return np.maximum(from_spread, CENTRING_ERROR * np.abs(means) * n**0.5)


def intercept_position(columns: Sequence[Column]) -> int | None:
    """The position of the intercept among these columns, or None if there is none."""
    return next((j for j, column in enumerate(columns) if column.name == "Intercept"), None)


class Orthogonal(NamedTuple):
    """An orthogonal basis for some of a stack's columns, of which r are independent.

    Attributes
    ----------
    kept : list of r ints
        The positions in the stack of the independent columns.
    transform : array, p x r
        The stored columns times this are orthogonal, each with a mean square of one.
    directions : array with r orthonormal columns
        The same basis in the coordinates of ``Stack.root``, where angles are cheap to compute.
    """

    kept: list[int]
    transform: Array
    directions: Array


class Stack(ABC):
    """Columns side by side, each less a constant, which keeps digits.

    Subtracting constants leaves the span unchanged only if there is an intercept among the columns,
    or if a constant is projected out of them later.

    Parameters
    ----------
    n : int
        The number of rows.
    floor : array of p
        For each column, the length below which it counts as zero, from ``rank_floor``.
    shifts : array of p
        The constant that was subtracted from each column.
    intercept : int or None
        The position of the intercept.

    Attributes
    ----------
    centring : array, p x p
        With an intercept, the given columns times this are the centred ones. Otherwise it is the
        identity.
    root : array
        A small matrix whose columns have the stored columns' inner products. ``factorise`` sets it.
    """

    root: Array

    def __init__(self, n: int, floor: Array, shifts: Array, intercept: int | None) -> None:
        self.n = n
        self.floor = floor
        self.shifts = shifts
        self.centring = np.eye(len(floor))
        if intercept is not None:
            self.centring[intercept] -= shifts

    @abstractmethod
    def factorise(self, n_columns: int) -> None:
        """Compute ``root`` for the first ``n_columns`` columns, which may leave out a response."""

    @abstractmethod
    def transformed(self, transform: Array) -> Array:
        """The stored columns times a matrix with p rows. Call it last: it may overwrite them."""

    def orthogonal(self, order: Sequence[int]) -> Orthogonal:
        """Orthogonalise the columns at these positions, dropping each that earlier ones span."""
        chosen, directions, upper = independent_columns(
            self.root[:, order], self.floor[list(order)]
        )
        kept = [order[j] for j in chosen]
        transform = np.zeros((len(self.floor), len(kept)))
        transform[kept] = triangular_inverse(upper) * self.n**0.5
        return Orthogonal(kept, transform, directions)


class DenseStack(Stack):
    """A stack held in memory as the n x p matrix ``values``.

    The first ``n_centred`` columns lose their means, apart from the ``intercept``. The caller may
    weight ``values`` or project something out of it, in place, before ``factorise``.
    """

    def __init__(self, columns: Sequence[Column], n_centred: int, intercept: int | None) -> None:
        n, p = len(columns[0].values), len(columns)
        self.values = np.empty((n, p), order="F")
        means, shifts, squares_about_mean = np.zeros((3, p))

        def store(j: int) -> None:
            given = columns[j].values
            stored = self.values[:, j]
            means[j] = given.sum() / n
            if j < n_centred and j != intercept:
                shifts[j] = means[j]
            np.subtract(given, shifts[j], out=stored)
            squares_about_mean[j] = stored @ stored - n * (means[j] - shifts[j]) ** 2

        each_column(store, p, n)
        super().__init__(n, rank_floor(n, means, squares_about_mean), shifts, intercept)

    def factorise(self, n_columns: int) -> None:
        """Set ``root`` from the first ``n_columns`` of ``values``."""
        self.root = gram_root(self.values[:, :n_columns])

    def transformed(self, transform: Array) -> Array:
        """``values @ transform``, written over ``values`` block by block to save a second copy."""
        result = self.values[:, : transform.shape[1]]

        def overwrite(block: Any) -> None:
            result[block] = times(self.values[block], transform)

        each_block(overwrite, row_blocks(self.n))
        return result


class DroppedNote(str):
    """The text of a note that some things were dropped as redundant, with all their ``names``."""

    names: tuple[str, ...]


def warn_dropped(names: Sequence[str], role: str, reason: str) -> list[str]:
    """Warn that these were dropped as redundant, and return the notes to add to the summary.

    ``role`` says what they are, such as "instrument". There is one note, or none without names.
    """
    if not names:
        return []
    message = f"Dropped redundant {plural(role, len(names))} {listing(names)}: {reason}."
    warn(message)
    note = DroppedNote(message)
    note.names = tuple(names)
    return [note]
