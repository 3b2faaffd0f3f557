"""What the covariances HC2 and CR2 need under sampling weights.

Those covariances (Bell and McCaffrey) undo the shrinkage of the residuals in each row or cluster,
on the working assumption that the errors are independent with equal variances. Without weights the
residuals' covariance is then one minus the hat matrix. With weights W on the regressors X, the
residuals are R times the errors, for ``R = I - X(X'WX)^-1 X'W``, and their covariance is ``RR'``.

A ``Hat`` has an orthonormal basis Q of ``W^(1/2) X``. With ``U = W^(-1/2) Q`` and
``V = W^(1/2) Q``, R is ``I - UV'``, and

    RR' = I - UY' - YU',    for Y = V - UT and any T with T + T' = Q'WQ.

Q has sparse columns E, one for each level of the factor with the most levels, the *largest* factor.
The *rest* of its columns, F, are dense. The choice

    T = [[E'WE / 2, E'WF], [0, F'WF / 2]]

leaves the first columns of Y as sparse as E, since E'WE is diagonal. So nothing dense has both a
row for each row of the data and a column for each level.

The hat has E as ``largest``, and gives some rows of F by ``rest_rows``. Each row has one entry in
E: ``largest_levels`` says where, and ``largest_entries`` what.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_members, reciprocal, row_blocks, scale_rows
from momentreg.numerics.leverage.hat import CELLS, GroupTotals, Hat
from momentreg.numerics.runtime.memory import require_memory

# Clusters up to this size are decomposed as they stand, many at a time.
_SMALL = 48
# The most directions that the largest factor may add to one cluster's eigenvalue problem.
_MOST_DIRECTIONS = 4_000
# A direction whose length falls below this in orthogonalisation is taken for rounding.
_ROUNDING = 1e-10
_ADVICE = "Use cov_type='CR3', smaller clusters, or factors with fewer levels."


class _LevelDirections(NamedTuple):
    """What the largest factor adds to one cluster, as sparse matrices with the cluster's rows.

    Within a level, the sparse columns of U and Y combine two vectors: the weights and a constant.
    ``null`` and ``others`` together are an orthonormal basis of all those vectors.

    Attributes
    ----------
    null
        The weights of each level that lies wholly in the cluster. ``RR'`` takes them to zero.
    others
        The remaining directions.
    u, y
        The sparse columns of U and of Y, for the levels that occur in the cluster.
    """

    null: Any
    others: Any
    u: Any
    y: Any


class WeightedResiduals:
    """The residuals' covariance ``RR'``, in the symbols of the module's docstring.

    Where a method takes ``codes``, they give each row's cluster, and None makes each row a cluster.

    Attributes
    ----------
    hat, root_weight
        Q, and the diagonal of ``W^(1/2)``.
    t_largest, t_mixed, t_rest
        The submatrices of T: the diagonal of ``E'WE / 2``, then ``E'WF``, then ``F'WF / 2``.
    """

    def __init__(self, hat: Hat, root_weight: Array) -> None:
        self.hat = hat
        self.root_weight = root_weight
        weight = root_weight**2
        n_levels = hat.largest.shape[1]
        width = hat.rest_width
        require_memory(n_levels * width, "The weighted leverages of the factors' dummies", _ADVICE)
        self.t_largest = (hat.largest * hat.largest).T @ weight / 2
        self.t_mixed = np.zeros((n_levels, width))
        self.t_rest = np.zeros((width, width))
        for block in row_blocks(hat.n, max(1, CELLS // max(width, 1))):
            rows = np.arange(*block.indices(hat.n))
            rest = hat.rest_rows(rows)
            weighted = scale_rows(rest, weight[rows])
            self.t_rest += rest.T @ weighted / 2
            if n_levels:
                present = np.unique(hat.largest_levels[rows])
                self.t_mixed[present] += hat.largest[rows][:, present].T @ weighted

    def totals(self, values: Array, codes: Array | None) -> tuple[GroupTotals, GroupTotals]:
        """``U_c' values_c`` and ``Y_c' values_c``, each with a row for every cluster c.

        A ``GroupTotals`` holds the sparse columns as ``largest``, and the dense ones as ``rest``.
        """
        u = self.hat.totals(values / self.root_weight, codes)
        v = self.hat.totals(values * self.root_weight, codes)
        y_rest = v.rest - u.rest @ self.t_rest
        if not self.hat.factors:
            return u, GroupTotals(v.largest, y_rest)
        y_largest = v.largest - u.largest * self.t_largest
        return u, GroupTotals(y_largest, y_rest - u.largest @ self.t_mixed)

    def whiten(self, values: Array, codes: Array | None, exact: Array) -> Array:
        """``C_c^(-1/2) values_c`` in each cluster c, where C_c is its diagonal block of ``RR'``.

        The inverse is a pseudo-inverse. ``exact`` counts the directions in which each cluster is
        fitted exactly. That many of its eigenvalues are zero, which is surer than judging them by
        their size.
        """
        if codes is None:
            codes = np.arange(self.hat.n)
        width = self.hat.rest_width
        whitened = np.empty_like(values)
        for members in group_members(codes):
            size = members.shape[1]
            if size > max(_SMALL, 2 * width):
                for rows in members:
                    whitened[rows] = self._whiten_large(rows, values[rows], exact[codes[rows[0]]])
                continue
            clusters_per_batch = max(1, CELLS // (size * max(size, width, values.shape[1])))
            for batch in row_blocks(len(members), clusters_per_batch):
                rows = members[batch]
                whitened[rows] = self._whiten_small(rows, values[rows], exact[codes[rows[:, 0]]])
        return whitened

    def _sparse_entries(self, rows: Array) -> tuple[Array, Array]:
        """The one entry that each of these rows has in the sparse columns of U, and of Y."""
        u = self.hat.largest_entries[rows] / self.root_weight[rows]
        y = u * (self.root_weight[rows] ** 2 - self.t_largest[self.hat.largest_levels[rows]])
        return u, y

    def _dense_rows(self, rows: Array) -> tuple[Array, Array]:
        """These rows of the dense columns of U, and of Y."""
        u = scale_rows(self.hat.rest_rows(rows), 1 / self.root_weight[rows])
        y = scale_rows(u, self.root_weight[rows] ** 2) - u @ self.t_rest
        if self.hat.factors:
            sparse_u, _ = self._sparse_entries(rows)
            y -= scale_rows(self.t_mixed[self.hat.largest_levels[rows]], sparse_u)
        return u, y

    def _whiten_small(self, rows: Array, values: Array, exact: Array) -> Array:
        """Whiten a batch of clusters of one size, by decomposing each C_c as it stands.

        ``rows`` has shape (clusters, size), and ``values`` has shape (clusters, size, columns).
        """
        u, y = (dense.reshape(*rows.shape, -1) for dense in self._dense_rows(rows.ravel()))
        uy = u @ y.transpose(0, 2, 1)
        if self.hat.factors:
            levels = self.hat.largest_levels[rows]
            same_level = levels[:, :, None] == levels[:, None]
            u, y = self._sparse_entries(rows)
            uy += same_level * u[:, :, None] * y[:, None]
        eigenvalues, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - uy - uy.transpose(0, 2, 1))
        powers = _inverse_square_roots(eigenvalues, n_zeros=exact[:, None])
        return vectors @ (powers[..., None] * (vectors.transpose(0, 2, 1) @ values))

    def _whiten_large(self, rows: Array, values: Array, exact: int) -> Array:
        """Whiten one large cluster, without forming its C_c.

        C_c differs from I only on the column space of the cluster's U and Y, so the eigenvalue
        problem is posed in an orthonormal basis of that space. The basis has sparse and dense
        columns, and leaves out the directions that C_c is known to take to zero.
        """
        require_memory(
            8 * len(rows) * self.hat.rest_width, "A cluster's weighted leverages", _ADVICE
        )
        dense_u, dense_y = self._dense_rows(rows)
        null, sparse_basis, sparse_u, sparse_y = self._level_directions(rows)
        dense_basis = _orthonormal_beside(
            np.hstack([dense_u, dense_y]), sparse.hstack([null, sparse_basis]).tocsr()
        )
        n_sparse = sparse_basis.shape[1]

        def in_basis(columns: Array) -> Array:
            return np.vstack([sparse_basis.T @ columns, dense_basis.T @ columns])

        uy = in_basis(dense_u) @ in_basis(dense_y).T
        from_sparse = (sparse_basis.T @ sparse_u) @ (sparse_y.T @ sparse_basis)
        uy[:n_sparse, :n_sparse] += from_sparse.toarray()
        eigenvalues, vectors = np.linalg.eigh(np.eye(len(uy)) - uy - uy.T)
        powers = _inverse_square_roots(eigenvalues, n_zeros=exact - null.shape[1])
        change = vectors @ scale_rows(vectors.T @ in_basis(values), powers - 1)
        without_null = values - null @ (null.T @ values)
        return without_null + sparse_basis @ change[:n_sparse] + dense_basis @ change[n_sparse:]

    def _level_directions(self, rows: Array) -> _LevelDirections:
        """What the largest factor adds to the cluster with these rows."""
        if not self.hat.factors:
            empty = sparse.csr_array((len(rows), 0))
            return _LevelDirections(empty, empty, empty, empty)
        present, levels = np.unique(self.hat.largest_levels[rows], return_inverse=True)

        def column_per_level(entries: Array) -> Any:
            return sparse.csc_array((entries, (np.arange(len(rows)), levels)))

        def length_per_level(entries: Array) -> Array:
            return np.sqrt(np.bincount(levels, entries**2))

        # In each level, scale the weights to length one and make the constant orthonormal to them.
        weights = self.root_weight[rows] ** 2
        weights /= length_per_level(weights)[levels]
        constant = np.ones(len(rows))
        # Projecting a second time restores orthogonality where the weights barely vary.
        for _ in range(2):
            constant -= weights * np.bincount(levels, weights * constant)[levels]
        lengths = length_per_level(constant)
        constant *= reciprocal(lengths)[levels]
        # Where the weights are all equal, the constant is no new direction.
        with_varied_weights = np.flatnonzero(lengths > _ROUNDING)

        is_whole = np.bincount(levels) == self.hat.level_sizes[present]
        whole, split = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)
        n_directions = len(with_varied_weights) + len(split)
        if n_directions > _MOST_DIRECTIONS:
            raise NotApplicableError(
                "With sampling weights, CR2 needs a dense matrix of order "
                f"{n_directions:,} for the absorbed levels of one cluster; the limit "
                f"is {_MOST_DIRECTIONS:,}. Use cov_type='CR3', which has no such limit."
            )
        weight_columns = column_per_level(weights)
        constant_columns = column_per_level(constant)[:, with_varied_weights]
        u, y = self._sparse_entries(rows)
        return _LevelDirections(
            null=weight_columns[:, whole],
            others=sparse.hstack([weight_columns[:, split], constant_columns]).tocsr(),
            u=column_per_level(u),
            y=column_per_level(y),
        )


def _inverse_square_roots(ascending: Array, n_zeros: Any) -> Array:
    """``1 / sqrt(eigenvalue)``, but zero for the first ``n_zeros`` and for any not positive."""
    is_kept = (np.arange(ascending.shape[-1]) >= n_zeros) & (ascending > 0)
    return reciprocal(np.sqrt(np.where(is_kept, ascending, 0.0)))


def _orthonormal_beside(columns: Array, basis: Any) -> Array:
    """An orthonormal basis of what the orthonormal ``basis`` leaves of the columns."""
    residuals = columns * reciprocal(np.linalg.norm(columns, axis=0))
    # Projecting a second time restores orthogonality after heavy cancellation.
    for _ in range(2):
        residuals -= basis @ (basis.T @ residuals)
    vectors, lengths, _ = np.linalg.svd(residuals, full_matrices=False)
    return vectors[:, lengths > _ROUNDING]
