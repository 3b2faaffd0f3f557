"""Find the independent columns of a tall matrix, even if some entries are far larger than others.

The matrix holds the moment rows of a nonlinear model, or their derivatives. At a poor starting
value, an exponential makes a few of its rows dwarf the rest. Scaling rows or columns cannot change
the rank, but it decides whether rounding hides a column. So the rank is judged after scaling.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal, rows_at_hand, scale_rows
from momentreg.numerics.linalg import gram_root, independent_columns

#: Columns with a smaller ``Rank.margin`` lose too many digits in their cross-products.
NEARLY_COLLINEAR = 1e-3
# A column is redundant if the earlier ones leave no more than this share of its length.
_REDUNDANT = 1e-10
# Orthogonalised dummies hold such a share of their largest entry where they should hold zero.
_ROUNDED_ZERO = 1e-11


@dataclass(frozen=True)
class Rank:
    """The independent columns of a tall matrix with p columns, and their QR factorisation.

    Attributes
    ----------
    root : array with p columns
        A small matrix with the same inner products as the scaled columns.
    scale : array of p
        What each column was divided by.
    kept : list of int
        The positions of the columns that those before them do not span.
    orthonormal, upper : arrays
        The factors Q and R of those columns: ``root[:, kept] = orthonormal @ upper``.
    """

    root: Array
    scale: Array
    kept: list[int]
    orthonormal: Array
    upper: Array

    @property
    def is_full(self) -> bool:
        """Whether no column is redundant."""
        return len(self.kept) == len(self.scale)

    @property
    def margin(self) -> float:
        """The least share of a kept column's length that the earlier columns leave unexplained."""
        lengths = np.linalg.norm(self.root, axis=0)[self.kept]
        return float((self.upper.diagonal() / lengths).min(initial=1.0))


def rank_of(matrices: list[Array]) -> Rank:
    """Find the independent columns of some n x p matrices, as if each stood on top of the next.

    Each is typically the moment rows at one value of theta. A column is then redundant only if the
    same combination of the others gives it at all those values.

    A few huge rows make all columns look alike. So columns that look collinear get a second look,
    with each row divided by its largest entry, and the clearer of the two answers stands.
    """
    # Of a Dask frame, only a few rows are in memory. They are enough to choose a scale.
    known_rows = np.vstack([rows_at_hand(matrix) for matrix in matrices])
    scale = np.array([_typical_size(column) for column in known_rows.T])
    plain = _factorised([gram_root(matrix / scale) for matrix in matrices], scale)
    if plain.is_full and plain.margin > NEARLY_COLLINEAR:
        return plain
    balanced = _factorised(
        [gram_root(_with_equal_rows(matrix / scale)) for matrix in matrices], scale
    )
    return max(balanced, plain, key=lambda rank: (len(rank.kept), rank.margin))


def _factorised(roots: list[Array], scale: Array) -> Rank:
    """The rank, from a root of the cross-product of each scaled matrix."""
    root = np.vstack(roots)
    kept, orthonormal, upper = independent_columns(root, _REDUNDANT * np.linalg.norm(root, axis=0))
    return Rank(root, scale, kept, orthonormal, upper)


def _with_equal_rows(matrix: Array) -> Array:
    """The matrix with each row divided by its largest absolute entry."""
    return scale_rows(matrix, reciprocal(np.abs(matrix).max(axis=1)))


def _typical_size(column: Array) -> float:
    """The median absolute value of the entries that are neither zero nor the rounding of zero."""
    sizes = np.abs(column)
    nonzero = sizes[sizes > _ROUNDED_ZERO * sizes.max()]
    return float(np.median(nonzero)) if len(nonzero) else 1.0
