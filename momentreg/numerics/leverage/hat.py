"""The projection P, or hat matrix, on the dummies of some factors and on some dense columns.

P is n x n, and the dummies may number many thousands, so neither is formed. Instead ``P = QQ'``,
for an orthonormal basis Q with three sets of columns:

1. E, the dummies of the *largest* factor, which is the one with the most levels. They are
   orthogonal already, and are scaled to length one. E is sparse, with one entry in each row.
2. ``(D - EE'D) T``, for the dummies D of the other factors. The square matrix ``D'D - D'EE'D``
   comes from cross-tables, and gives the T that makes these columns orthonormal. They are never
   stored.
3. C, an orthonormal basis of what all those dummies leave of the dense columns.

Sets 2 and 3 together are called the *rest* of Q. With sampling weights, every row of the dummies,
of the columns and of the values to project is multiplied by the square root of its weight.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, row_blocks, scale_rows, times
from momentreg.numerics.groupings import is_nested
from momentreg.numerics.linalg import COLLINEAR, gram_root, independent_columns, triangular_inverse
from momentreg.numerics.runtime.memory import require_memory

# The most dummies for which a dense square matrix is factorised.
MOST_LEVELS = 5_000
# A leverage, or an eigenvalue of a block of P, this close to one counts as one.
NEAR_ONE = 1e-9
# About how many entries of Q are written out at a time.
CELLS = 2**21
# A dummy is redundant if the others leave less than this share of its sum of squares.
_REDUNDANT_DUMMY = 1e-10
# What is left of a dense column below this share of its length is taken for rounding.
_ROUNDING = 1e-11
# Beyond this condition number, the dense columns are orthogonalised a second time.
_WELL_CONDITIONED = 1e3
_USE_FEWER_LEVELS = "Use fewer factors, or factors with fewer levels."


def grouping_matrix(values: Array, codes: Array | None) -> Any:
    """The sparse (groups, n) matrix with ``values[i]`` in column i, in the row of i's group.

    Its product with a tall matrix is the sums by group of the rows times the values. If ``codes``
    is None, each row is its own group.
    """
    n = len(values)
    starts = np.arange(n + 1)
    if codes is None:
        return sparse.csr_array((values, starts[:-1], starts))
    return sparse.csc_array((values, codes, starts), shape=(int(codes.max()) + 1, n))


def entrywise_dot(matrix: Any, other: Any) -> float:
    """The sum of the products of two matrices' entries, ``tr(A'B)``. They may be sparse."""
    return float((matrix * other).sum())


@dataclass(frozen=True)
class GroupTotals:
    """The matrix B whose row c is ``Q_c'v_c``: the sum over group c of Q's rows times values v.

    Attributes
    ----------
    largest
        The columns of B for the largest factor, as a sparse matrix.
    rest
        The columns of B for the rest of Q, as an array.
    """

    largest: Any
    rest: Array

    def beside(self, other: GroupTotals) -> GroupTotals:
        """The columns of both."""
        largest = sparse.csr_array(sparse.hstack([self.largest, other.largest]))
        return GroupTotals(largest, np.hstack([self.rest, other.rest]))

    def cross(self, other: GroupTotals) -> list[list[Any]]:
        """``B' other``, as a 2 x 2 list of matrices, with ``largest`` before ``rest``."""
        return [
            [self.largest.T @ other.largest, self.largest.T @ other.rest],
            [self.rest.T @ other.largest, self.rest.T @ other.rest],
        ]

    def outer(self, other: GroupTotals) -> Array:
        """``B other'``, which has a row and a column for each group."""
        return (self.largest @ other.largest.T).toarray() + self.rest @ other.rest.T

    def rowwise(self, other: GroupTotals) -> Array:
        """The diagonal of ``B other'``."""
        from_largest = np.asarray((self.largest * other.largest).sum(axis=1)).ravel()
        return from_largest + np.einsum("ij,ij->i", self.rest, other.rest)

    def outer_times(self, other: GroupTotals, values: Array) -> Array:
        """``B other' values``, without forming ``B other'``."""
        from_rest = self.rest @ (other.rest.T @ values)
        if not self.largest.shape[1]:
            return from_rest
        return from_rest + self.largest @ (other.largest.T @ values)


class Hat:
    """The projection ``P = QQ'``, in the words and symbols of the module's docstring.

    Parameters
    ----------
    factors
        For each factor, the level of each row, numbered from zero.
    columns
        The (n, k) dense columns, with their rows already multiplied by ``root_weight``.
    root_weight
        The square roots of the sampling weights; None means ones.
    most
        The most levels that the factors other than the largest may have together.
    orthonormal
        Whether the columns are C already.

    Attributes
    ----------
    factors
        The factors, largest first, without any whose dummies a finer one spans.
    largest, other_dummies, dense
        E and D, which are sparse, and C.
    largest_entries
        The one entry of E in each row. It exists only if there are factors.
    overlap, whitener
        ``E'D``, which is sparse, and T.
    rest_width, rank
        The number of columns in the rest of Q, and in all of Q.
    """

    def __init__(
        self,
        factors: Sequence[Array],
        columns: Array,
        root_weight: Array | None = None,
        most: int = MOST_LEVELS,
        orthonormal: bool = False,
    ) -> None:
        self.n = len(columns)
        self.root_weight = np.ones(self.n) if root_weight is None else root_weight
        self.factors = _finest_factors(factors)
        self.largest = sparse.csr_array((self.n, 0))
        if self.factors:
            levels = self.largest_levels
            dummy_lengths = np.sqrt(np.bincount(levels, self.root_weight**2))
            self.largest_entries = self.root_weight / dummy_lengths[levels]
            self.largest = grouping_matrix(self.largest_entries, levels).T.tocsr()
        self.other_dummies = self._other_dummies(most)
        self.overlap = (self.largest.T @ self.other_dummies).tocsr()
        self.whitener = self._find_whitener()
        self.dense = columns if orthonormal else self._orthonormalised(columns)
        self.rest_width = self.whitener.shape[1] + self.dense.shape[1]
        self.rank = self.largest.shape[1] + self.rest_width

    @property
    def largest_levels(self) -> Array:
        """Each row's level of the largest factor."""
        return self.factors[0]

    @cached_property
    def level_sizes(self) -> Array:
        """The number of rows in each level of the largest factor."""
        return np.bincount(self.largest_levels)

    def _other_dummies(self, most_levels: int) -> Any:
        """D, the sparse dummies of all factors but the largest."""
        others = self.factors[1:]
        if not others:
            return sparse.csr_array((self.n, 0))
        n_levels = sum(int(codes.max()) + 1 for codes in others)
        if n_levels > most_levels:
            raise NotApplicableError(
                "This calculation needs leverages, which are too costly here: the factors other "
                f"than the largest have {n_levels:,} levels, and the limit is {most_levels:,}. "
                f"{_USE_FEWER_LEVELS} cov_type='CR3' has no such limit."
            )
        by_factor = [grouping_matrix(self.root_weight, codes).T for codes in others]
        return sparse.hstack(by_factor).tocsr()

    def _find_whitener(self) -> Array:
        """T with ``T'(D'D - D'EE'D)T = I``. Redundant dummies get rows of zeros.

        It comes from a pivoted Cholesky factorisation, with D scaled to columns of length one.
        """
        cross = (self.other_dummies.T @ self.other_dummies).toarray()
        lengths = np.sqrt(cross.diagonal())
        cross = (cross - (self.overlap.T @ self.overlap).toarray()) / np.outer(lengths, lengths)
        if not cross.diagonal().max(initial=0.0) > _REDUNDANT_DUMMY:
            return np.zeros((len(lengths), 0))
        upper, pivots, rank, _ = lapack.dpstrf(cross, tol=_REDUNDANT_DUMMY)
        whitener = np.zeros((len(lengths), rank))
        # LAPACK counts from one.
        whitener[pivots[:rank] - 1] = triangular_inverse(np.triu(upper[:rank, :rank]))
        return scale_rows(whitener, 1 / lengths)

    def _orthonormalised(self, columns: Array) -> Array:
        """C, an orthonormal basis of what the dummies leave of the columns."""
        if not columns.shape[1]:
            return columns
        squares = np.einsum("ij,ij->j", columns, columns)
        # Judge a column by its variation about its mean, so that a large mean does not drop it.
        constant = self.root_weight
        variation = np.maximum(squares - (constant @ columns) ** 2 / (constant @ constant), 0.0)
        floor = np.maximum(COLLINEAR * np.sqrt(variation), _ROUNDING * np.sqrt(squares))
        basis = self._without_dummies(columns)
        for _ in range(2):
            kept, _, upper = independent_columns(gram_root(basis), floor)
            basis = times(basis[:, kept], triangular_inverse(upper))
            if not kept or np.linalg.cond(upper / np.sqrt(squares[kept])) < _WELL_CONDITIONED:
                break
            # Much has cancelled, so rounding has spoilt the orthogonality. Repeat on the result.
            basis = self._without_dummies(basis)
            floor = np.zeros(len(kept))
            squares = np.ones(len(kept))
        return basis

    def _without_dummies(self, values: Array) -> Array:
        """The residuals of ``values`` on the dummies of all factors."""
        if self.factors:
            values = values - self.largest @ (self.largest.T @ values)
        if self.whitener.size:
            # Projecting a second time restores the digits that the cross-product lost.
            for _ in range(2):
                effects = self.whitener @ (self.whitener.T @ (self.other_dummies.T @ values))
                values = (
                    values - self.other_dummies @ effects + self.largest @ (self.overlap @ effects)
                )
        return values

    def residual(self, values: Array) -> Array:
        """``(I - P) values``."""
        values = self._without_dummies(values)
        if not self.dense.size:
            return values
        return values - times(self.dense, self.dense.T @ values)

    def rest_rows(self, rows: Array) -> Array:
        """These rows of the rest of Q, as an array of shape (len(rows), rest_width)."""
        if not self.whitener.size:
            return self.dense[rows]
        # These rows of EE'DT, from one product for each level that occurs.
        levels, positions = np.unique(self.largest_levels[rows], return_inverse=True)
        by_level = self.overlap[levels] @ self.whitener
        explained = scale_rows(by_level[positions], self.largest_entries[rows])
        return np.hstack([self.other_dummies[rows] @ self.whitener - explained, self.dense[rows]])

    @cached_property
    def diagonal(self) -> Array:
        """The leverages, which are the diagonal of P: each row's sum of squares in Q."""
        leverages = np.einsum("ij,ij->i", self.dense, self.dense)
        if self.factors:
            leverages += self.largest_entries**2
        if self.whitener.size:
            leverages += self._leverages_from_other_dummies()
        return leverages

    def _leverages_from_other_dummies(self) -> Array:
        """Each row's sum of squares in the second set of Q's columns.

        Rows that share all their levels form a *cell*, and differ here only by their weights. So
        one row of each cell is computed.
        """
        cells = self.largest_levels
        for codes in self.factors[1:]:
            pairs = cells.astype(np.int64) * (codes.max() + 1) + codes
            _, first_rows, cells = np.unique(pairs, return_index=True, return_inverse=True)
        width = self.whitener.shape[1]
        by_block = [
            (self.rest_rows(first_rows[block])[:, :width] ** 2).sum(axis=1)
            for block in row_blocks(len(first_rows), max(CELLS // self.rest_width, 1))
        ]
        per_weight = np.concatenate(by_block) / self.root_weight[first_rows] ** 2
        return per_weight[cells] * self.root_weight**2

    def totals(self, values: Array, codes: Array | None) -> GroupTotals:
        """``Q_c' values_c`` for each group c. If ``codes`` is None, each row is a group."""
        grouping = grouping_matrix(values, codes)
        n_groups = grouping.shape[0]
        require_memory(
            3 * n_groups * self.rest_width,
            f"The leverages of {self.rest_width:,} columns in {n_groups:,} groups",
            _USE_FEWER_LEVELS,
        )
        largest, other, dense = self._products_with_q(self.grouped_columns(grouping))
        return GroupTotals(largest, np.hstack([other, dense]) if other.size else dense)

    def grouped_columns(self, grouping: Any) -> list[Any]:
        """``[ME, MD, MC]``, for an M from ``grouping_matrix``. None stands for the identity."""
        if grouping is None:
            return [self.largest, self.other_dummies, self.dense]
        n_groups = grouping.shape[0]
        dense = np.empty((n_groups, self.dense.shape[1]), order="F")
        for j, column in enumerate(self.dense.T):
            dense[:, j] = grouping @ column
        empty = sparse.csr_array((n_groups, 0))
        largest = grouping @ self.largest if self.largest.shape[1] else empty
        other = grouping @ self.other_dummies if self.other_dummies.shape[1] else empty
        return [largest, other, dense]

    def _products_with_q(self, products: Sequence[Any]) -> list[Any]:
        """MQ as its three sets of columns, given ``[ME, MD, MC]`` for any matrix M."""
        largest, other, dense = products
        n_rows = largest.shape[0]
        require_memory(
            2 * n_rows * len(self.whitener),
            "The leverages of the factors' dummies",
            _USE_FEWER_LEVELS,
        )
        if not self.whitener.size:
            return [largest, np.zeros((n_rows, 0)), dense]
        return [largest, (other - largest @ self.overlap) @ self.whitener, dense]

    def squared_norm(self, left: Sequence[Any], other: Hat, right: Sequence[Any]) -> float:
        """The sum of the squared entries of ``(MQ)'(NR)``, where R is the Q of another hat.

        ``left`` is ``self.grouped_columns(M)``, and ``right`` is ``other.grouped_columns(N)``.
        """
        # A 3 x 3 grid of matrices, with rows for E, D and C, and columns for the three sets of R.
        grid = [other._products_with_q([_cross_product(a, b) for b in right]) for a in left]
        squares = []
        for column in zip(*grid):
            # Transposed, a column is the products of one matrix with E, D and C.
            products = [entry.T for entry in column]
            squares += [entrywise_dot(each, each) for each in self._products_with_q(products)]
        return sum(squares)


def _finest_factors(factors: Sequence[Array]) -> list[Array]:
    """The factors by falling number of levels, without those in which an earlier one is nested."""
    finest: list[Array] = []
    for codes in sorted(factors, key=np.max, reverse=True):
        if not any(is_nested(finer, codes) for finer in finest):
            finest.append(codes)
    return finest


def _cross_product(left: Any, right: Any) -> Any:
    """``left' right``, without a pass over the rows if either has no columns."""
    if left.shape[1] and right.shape[1]:
        return left.T @ right
    return np.zeros((left.shape[1], right.shape[1]))
