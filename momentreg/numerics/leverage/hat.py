"""The projection P on some factors' dummies and some dense columns, with P = QQ'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, row_blocks, scaled, times
from momentreg.numerics.groupings import is_nested
from momentreg.numerics.linalg import COLLINEAR, independent_columns, triangle, triangular_inverse
from momentreg.numerics.runtime.memory import require_memory

MOST_LEVELS = 5_000
# A leverage, or an eigenvalue of a block of P, this close to one is one.
NEAR_ONE = 1e-9
CELLS = 2**21
_FEWER = "Use fewer factors, or factors with fewer levels."


def by_group(values: Array, codes: Array | None) -> Any:
    """The sparse matrix with a row for each group, which holds the values of its rows."""
    places = np.arange(len(values) + 1)
    if codes is None:
        return sparse.csr_array((values, places[:-1], places))
    return sparse.csc_array((values, codes, places), shape=(int(codes.max()) + 1, len(values)))


def total(matrix: Any, other: Any) -> float:
    """The sum of the products of the entries, for sparse or dense matrices."""
    return float((matrix * other).sum())


def _product(left: Any, right: Any) -> Any:
    """``left'right``, without a pass over the rows if either is empty."""
    if left.shape[1] and right.shape[1]:
        return left.T @ right
    return np.zeros((left.shape[1], right.shape[1]))


@dataclass(frozen=True)
class Totals:
    """A matrix B with a row ``Q_c'v_c`` for each group; sparse for the largest factor."""

    main: Any
    rest: Array

    def rowwise(self, other: Totals) -> Array:
        """The diagonal of ``B other'``."""
        own = np.asarray((self.main * other.main).sum(axis=1)).ravel()
        return own + np.einsum("ij,ij->i", self.rest, other.rest)

    def cross(self, other: Totals) -> list[list[Any]]:
        """The four blocks of ``B'other``."""
        return [[a.T @ b for b in (other.main, other.rest)] for a in (self.main, self.rest)]

    def beside(self, other: Totals) -> Totals:
        """The columns of both."""
        main = sparse.csr_array(sparse.hstack([self.main, other.main]))
        return Totals(main, np.hstack([self.rest, other.rest]))

    def outer(self, other: Totals) -> Array:
        """``B other'``, with a row and a column for each group."""
        return (self.main @ other.main.T).toarray() + self.rest @ other.rest.T

    def through(self, other: Totals, values: Array) -> Array:
        """``B other' values``."""
        out = self.rest @ (other.rest.T @ values)
        return out + self.main @ (other.main.T @ values) if self.main.shape[1] else out


class Hat:
    """Rows carry the root of their weights, as do the ``columns`` and all values.

    Q has three parts: the largest factor's dummies E, scaled to length one; ``(D - EE'D) turn``
    for the other factors' dummies D; and ``dense``, which is what those leave of the columns.
    ``orthonormal`` columns are that already.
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
        self.root = np.ones(self.n) if root_weight is None else root_weight
        self.factors: list[Array] = []
        for codes in sorted(factors, key=np.max, reverse=True):
            if not any(is_nested(finer, codes) for finer in self.factors):
                self.factors.append(codes)
        self.main = self.other = sparse.csr_array((self.n, 0))
        if self.factors:
            codes = self.factors[0]
            self.entries = self.root / np.sqrt(np.bincount(codes, self.root**2))[codes]
            self.main = by_group(self.entries, codes).T.tocsr()
        if others := self.factors[1:]:
            if (levels := sum(int(codes.max()) + 1 for codes in others)) > most:
                raise NotApplicableError(
                    f"This needs leverages, and the factors beside the largest have {levels:,} "
                    f"levels; the limit is {most:,}. {_FEWER} cov_type='CR3' has no such limit."
                )
            self.other = sparse.hstack([by_group(self.root, codes).T for codes in others]).tocsr()
        self.means = (self.main.T @ self.other).tocsr()
        self.turn = self._turn()
        self.dense = np.zeros((self.n, 0))
        self.dense = columns if orthonormal else self._orthonormal(columns)
        self.width = self.turn.shape[1] + self.dense.shape[1]
        self.rank = self.main.shape[1] + self.width

    def _turn(self) -> Array:
        """T with ``T'ST = I``, by a pivoted Cholesky of ``S = D'D - D'EE'D``."""
        own = (self.other.T @ self.other).toarray()
        size = np.sqrt(own.diagonal())
        cross = (own - (self.means.T @ self.means).toarray()) / np.outer(size, size)
        if not cross.diagonal().max(initial=0.0) > 1e-10:
            return np.zeros((len(size), 0))
        upper, pivots, rank, _ = lapack.dpstrf(cross, tol=1e-10)
        out = np.zeros((len(size), rank))
        out[pivots[:rank] - 1] = triangular_inverse(np.triu(upper[:rank, :rank]))
        return scaled(out, 1 / size)

    def _orthonormal(self, columns: Array) -> Array:
        if not columns.shape[1]:
            return columns
        length = np.einsum("ij,ij->j", columns, columns)
        spread = np.maximum(length - (self.root @ columns) ** 2 / (self.root @ self.root), 0.0)
        floor = np.maximum(COLLINEAR * np.sqrt(spread), 1e-11 * np.sqrt(length))
        rest = self.residual(columns)
        for _ in range(2):
            kept, _, upper = independent_columns(triangle(rest), floor)
            rest = times(rest[:, kept], triangular_inverse(upper))
            if not kept or np.linalg.cond(upper / np.sqrt(length[kept])) < 1e3:
                break
            rest, floor, length = self.residual(rest), np.zeros(len(kept)), np.ones(len(kept))
        return rest

    def residual(self, values: Array) -> Array:
        """``(I - P) values``."""
        if self.factors:
            values = values - self.main @ (self.main.T @ values)
        # A second pass restores the digits that the cross-product lost.
        for _ in range(2 if self.turn.size else 0):
            effects = self.turn @ (self.turn.T @ (self.other.T @ values))
            values = values - self.other @ effects + self.main @ (self.means @ effects)
        return values - times(self.dense, self.dense.T @ values) if self.dense.size else values

    def coordinates(self, rows: Array) -> Array:
        """Some rows of Q, without the largest factor's part."""
        if not self.turn.size:
            return self.dense[rows]
        levels, own = np.unique(self.factors[0][rows], return_inverse=True)
        means = scaled((self.means[levels] @ self.turn)[own], self.entries[rows])
        return np.hstack([self.other[rows] @ self.turn - means, self.dense[rows]])

    @cached_property
    def level_sizes(self) -> Array:
        """The number of rows in each level of the largest factor."""
        return np.bincount(self.factors[0])

    @cached_property
    def diagonal(self) -> Array:
        """The leverages. Rows that share all their levels share the dummies' part."""
        out = np.einsum("ij,ij->i", self.dense, self.dense)
        if self.factors:
            out += self.entries**2
        if self.turn.size:
            cells = self.factors[0]
            for codes in self.factors[1:]:
                joint = cells.astype(np.int64) * (codes.max() + 1) + codes
                _, first, cells = np.unique(joint, return_index=True, return_inverse=True)
            parts = [
                (self.coordinates(first[block])[:, : self.turn.shape[1]] ** 2).sum(axis=1)
                for block in row_blocks(len(first), max(CELLS // self.width, 1))
            ]
            out += (np.concatenate(parts) / self.root[first] ** 2)[cells] * self.root**2
        return out

    def totals(self, values: Array, codes: Array | None) -> Totals:
        """``Q_c' values_c`` for each group, or for each row."""
        groups = by_group(values, codes)
        what = f"Sums of {self.width:,} columns in {groups.shape[0]:,} groups"
        require_memory(3 * groups.shape[0] * self.width, what, _FEWER)
        main, other, dense = self._turned(self.parts(groups))
        return Totals(main, np.hstack([other, dense]) if other.size else dense)

    def parts(self, groups: Any) -> list[Any]:
        """E, D and ``dense``, summed by the matrix of ``by_group``, or as they are for None."""
        if groups is None:
            return [self.main, self.other, self.dense]
        dense = np.empty((groups.shape[0], self.dense.shape[1]), order="F")
        for j, column in enumerate(self.dense.T):
            dense[:, j] = groups @ column
        none = sparse.csr_array((groups.shape[0], 0))
        return [*(groups @ m if m.shape[1] else none for m in (self.main, self.other)), dense]

    def _turned(self, blocks: Sequence[Any]) -> list[Any]:
        """From products with (E, D, dense) on the right to products with Q."""
        main, other, dense = blocks
        require_memory(2 * main.shape[0] * len(self.turn), "The factors' cross-tables", _FEWER)
        if not self.turn.size:
            return [main, np.zeros((main.shape[0], 0)), dense]
        return [main, (other - main @ self.means) @ self.turn, dense]

    def squared_norm(self, left: Sequence[Any], other: Hat, right: Sequence[Any]) -> float:
        """``|Q'F'G Q_other|^2``, from this hat's ``parts`` under F and the other's under G."""
        rows = [other._turned([_product(a, b) for b in right]) for a in left]
        blocks = (b for column in zip(*rows) for b in self._turned([m.T for m in column]))
        return sum(total(block, block) for block in blocks)
