"""The covariance of weighted least squares' residuals, when the errors have equal variances."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_members, reciprocal, row_blocks, scaled
from momentreg.numerics.leverage.hat import CELLS, Hat, Totals
from momentreg.numerics.runtime.memory import require_memory

# Clusters up to this size are decomposed as they stand, many at a time.
_SMALL = 48
# Of the directions that the largest factor adds to one cluster's eigenvalue problem.
_MOST_DIRECTIONS = 4_000
_FEWER = "Use cov_type='CR3', smaller clusters, or factors with fewer levels."


class WeightedResiduals:
    """The matrix RR', where ``R = I - X(X'WX)^-1 X'W`` makes the residuals of unscaled rows.

    The ``hat`` has the orthonormal basis Q of ``W^(1/2) X``. With ``U = W^(-1/2) Q`` and
    ``V = W^(1/2) Q``, R is ``I - UV'``, and

        RR' = I - UY' - YU',    for Y = V - UT and any T with T + T' = Q'WQ.

    Q has sparse columns E, for the largest factor, and dense ones F. The choice

        T = [[E'WE / 2, E'WF], [0, F'WF / 2]]

    leaves the first columns of Y as sparse as E, since E'WE is diagonal.
    """

    def __init__(self, hat: Hat, root_weight: Array) -> None:
        self.hat = hat
        self.root = root_weight
        weight, levels = root_weight**2, hat.main.shape[1]
        require_memory(levels * hat.width, "The factors' weighted cross-tables", _FEWER)
        self.main_half = (hat.main * hat.main).T @ weight / 2
        self.link = np.zeros((levels, hat.width))
        self.rest_half = np.zeros((hat.width, hat.width))
        for block in row_blocks(hat.n, max(1, CELLS // max(hat.width, 1))):
            rows = np.arange(*block.indices(hat.n))
            dense = hat.coordinates(rows)
            weighted = scaled(dense, weight[rows])
            self.rest_half += dense.T @ weighted / 2
            if levels:
                present = np.unique(hat.factors[0][rows])
                self.link[present] += hat.main[rows][:, present].T @ weighted

    def _main_entries(self, rows: Array) -> tuple[Array, Array]:
        """The one entry that each of these rows has in the sparse columns of U, and of Y."""
        u = self.hat.entries[rows] / self.root[rows]
        return u, u * (self.root[rows] ** 2 - self.main_half[self.hat.factors[0][rows]])

    def _dense_rows(self, rows: Array) -> tuple[Array, Array]:
        """These rows of the dense columns of U, and of Y."""
        u = scaled(self.hat.coordinates(rows), 1 / self.root[rows])
        y = scaled(u, self.root[rows] ** 2) - u @ self.rest_half
        if self.hat.factors:
            y -= scaled(self.link[self.hat.factors[0][rows]], self._main_entries(rows)[0])
        return u, y

    def totals(self, values: Array, codes: Array | None) -> tuple[Totals, Totals]:
        """``U_c' values_c`` and ``Y_c' values_c``, for each cluster or for each row."""
        u = self.hat.totals(values / self.root, codes)
        v = self.hat.totals(values * self.root, codes)
        rest = v.rest - u.rest @ self.rest_half
        if not self.hat.factors:
            return u, Totals(v.main, rest)
        main = v.main - u.main * self.main_half
        return u, Totals(main, rest - u.main @ self.link)

    def whiten(self, values: Array, codes: Array | None, exact: Array) -> Array:
        """``((R_c R_c')^+)^(1/2) values_c`` in each cluster, or in each row.

        ``exact`` counts the directions in which each cluster is fitted exactly. That many of its
        eigenvalues are zero, which is surer than judging them by their size.
        """
        codes = np.arange(self.hat.n) if codes is None else codes
        out = np.empty_like(values)
        for members in group_members(codes):
            size = members.shape[1]
            if size > max(_SMALL, 2 * self.hat.width):
                for rows in members:
                    out[rows] = self._whiten_large(rows, values[rows], exact[codes[rows[0]]])
                continue
            step = max(1, CELLS // (size * max(size, self.hat.width, values.shape[1])))
            for rows in (members[block] for block in row_blocks(len(members), step)):
                out[rows] = self._whiten_small(rows, values[rows], exact[codes[rows[:, 0]]])
        return out

    def _whiten_small(self, rows: Array, values: Array, exact: Array) -> Array:
        """For clusters of one size. Each row of ``rows`` lists the members of one."""
        u, y = (part.reshape(*rows.shape, -1) for part in self._dense_rows(rows.ravel()))
        half = u @ y.transpose(0, 2, 1)
        if self.hat.factors:
            levels = self.hat.factors[0][rows]
            u, y = self._main_entries(rows)
            half += (levels[:, :, None] == levels[:, None]) * u[:, :, None] * y[:, None]
        spectrum, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - half - half.transpose(0, 2, 1))
        powers = _inverse_roots(spectrum, exact[:, None])
        return vectors @ (powers[..., None] * (vectors.transpose(0, 2, 1) @ values))

    def _whiten_large(self, rows: Array, values: Array, exact: int) -> Array:
        """For one cluster. ``R_c R_c'`` differs from I only on the span of U_c and Y_c, so the
        eigenvalue problem is posed in an orthonormal basis of that span."""
        require_memory(8 * len(rows) * self.hat.width, "A cluster's weighted leverages", _FEWER)
        u, y = self._dense_rows(rows)
        null, by_level, main_u, main_y = self._level_directions(rows)
        dense = _orthonormal_beside(np.hstack([u, y]), sparse.hstack([null, by_level]).tocsr())

        def in_basis(columns: Array) -> Array:
            return np.vstack([by_level.T @ columns, dense.T @ columns])

        half = in_basis(u) @ in_basis(y).T
        cut = by_level.shape[1]
        half[:cut, :cut] += ((by_level.T @ main_u) @ (main_y.T @ by_level)).toarray()
        spectrum, vectors = np.linalg.eigh(np.eye(len(half)) - half - half.T)
        powers = _inverse_roots(spectrum, exact - null.shape[1])
        change = vectors @ scaled(vectors.T @ in_basis(values), powers - 1)
        return values - null @ (null.T @ values) + by_level @ change[:cut] + dense @ change[cut:]

    def _level_directions(self, rows: Array) -> tuple[Any, Any, Any, Any]:
        """The largest factor's part of one cluster, as four sparse matrices.

        In a level, U and Y are combinations of the weights and a constant. The first two matrices
        are together an orthonormal basis of those. The first has the weights of each level that
        lies wholly in the cluster, on which ``R_c R_c'`` is zero. The last two are U and Y.
        """
        if not self.hat.factors:
            empty = sparse.csr_array((len(rows), 0))
            return empty, empty, empty, empty
        present, levels = np.unique(self.hat.factors[0][rows], return_inverse=True)

        def columns(entries: Array) -> Any:
            return sparse.csc_array((entries, (np.arange(len(rows)), levels)))

        def lengths(entries: Array) -> Array:
            return np.sqrt(np.bincount(levels, entries**2))

        weights = self.root[rows] ** 2
        weights /= lengths(weights)[levels]
        constant = np.ones(len(rows))
        # A second pass restores orthogonality where the weights barely vary.
        for _ in range(2):
            constant -= weights * np.bincount(levels, weights * constant)[levels]
        varied = np.flatnonzero(lengths(constant) > 1e-10)
        constant *= reciprocal(lengths(constant))[levels]
        is_whole = np.bincount(levels) == self.hat.level_sizes[present]
        whole, split = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
        if len(varied) + len(split) > _MOST_DIRECTIONS:
            raise NotApplicableError(
                f"With sampling weights, CR2 needs a dense matrix of order "
                f"{len(varied) + len(split):,} for the absorbed levels of one cluster; the limit "
                f"is {_MOST_DIRECTIONS:,}. Use cov_type='CR3', which has no such limit."
            )
        by_level = sparse.hstack([columns(weights)[:, split], columns(constant)[:, varied]]).tocsr()
        main_u, main_y = map(columns, self._main_entries(rows))
        return columns(weights)[:, whole], by_level, main_u, main_y


def _inverse_roots(ascending: Array, zeros: Any) -> Array:
    """``value^(-1/2)`` for each eigenvalue, but zero for the first few."""
    is_kept = (np.arange(ascending.shape[-1]) >= zeros) & (ascending > 0)
    return reciprocal(np.sqrt(np.where(is_kept, ascending, 0.0)))


def _orthonormal_beside(columns: Array, basis: Any) -> Array:
    """An orthonormal basis of what the orthonormal ``basis`` leaves of the columns."""
    rest = columns * reciprocal(np.linalg.norm(columns, axis=0))
    for _ in range(2):
        rest -= basis @ (basis.T @ rest)
    vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
    return vectors[:, lengths > 1e-10]
