"""Apply a function to the diagonal blocks of a projection matrix, one for each row or cluster.

Write P for the hat matrix of a regression, and ``P_cc`` for its rows and columns in cluster c. The
covariance CR2 needs ``(I - P_cc)^(-1/2)``, and leaving a cluster out needs ``(I - P_cc)^-1``. Such
a function f of a block acts on its eigenvalues h, which lie between zero and one. A block of one
row is that row's leverage.

P comes as a ``Hat``, which holds ``P = QQ'``. Q has a sparse column for each level of the factor
with the most levels, the *largest* factor. Its other columns are called the *rest*. The hat
has the sparse columns as ``largest``, and gives some rows of the others by ``rest_rows``. Each row
has one entry in the sparse columns: ``largest_levels`` says where, and ``largest_entries`` what.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_members, row_blocks, scale_rows
from momentreg.numerics.leverage.hat import CELLS, MOST_LEVELS, NEAR_ONE, Hat
from momentreg.numerics.runtime.memory import require_memory

# A function f of eigenvalues, which takes an array of them.
Function = Callable[[Array], Array]

# A cluster is small if it has no more rows than this, or than the rest of Q has columns.
_SMALL = 48
# An eigenvalue below this counts as zero.
_ZERO = 1e-14


def power_of_one_minus(power: float) -> Function:
    """The function ``(1 - h)^power``, made zero where h is one, as in a pseudo-inverse."""
    return lambda h: np.where(h >= 1 - NEAR_ONE, 0.0, np.maximum(1 - h, NEAR_ONE) ** power)


def is_one(h: Array) -> Array:
    """One where an eigenvalue is one but for rounding, and zero elsewhere."""
    return (h >= 1 - NEAR_ONE).astype(float)


class HatBlocks(ABC):
    """The diagonal blocks ``P_cc`` of a hat matrix.

    ``n_unit_leverages`` counts their eigenvalues that are one. Each is a combination of the
    regressors that is zero outside one block, so that the regression fits it exactly.
    """

    n_unit_leverages: int

    @abstractmethod
    def apply(self, function: Function, values: Array) -> Array:
        """``f(P_cc) values_c`` in every block. ``values`` has a row for each row of the data."""

    @abstractmethod
    def traces(self, function: Function) -> Array:
        """The trace of ``f(P_cc)`` for every block. The function must have ``f(0) = 0``."""


def hat_blocks(hat: Hat, codes: Array | None) -> HatBlocks:
    """The hat's blocks for the clusters that ``codes`` gives; for single rows if that is None."""
    return _RowBlocks(hat) if codes is None else _ClusterBlocks(hat, codes)


class _RowBlocks(HatBlocks):
    """Blocks of one row, each of which is just its leverage."""

    def __init__(self, hat: Hat) -> None:
        self.leverages = hat.diagonal
        self.n_unit_leverages = int(is_one(self.leverages).sum())

    def apply(self, function: Function, values: Array) -> Array:
        """Each row times f of its leverage."""
        return scale_rows(values, function(self.leverages))

    def traces(self, function: Function) -> Array:
        """f of each row's leverage."""
        return function(self.leverages)


class _SmallClusters(NamedTuple):
    """A batch of clusters of one size, with the eigenvectors of each ``FF'`` of ``_ClusterBlocks``.

    ``rows`` and ``eigenvalues`` have shape (clusters, size), and ``eigenvectors`` has shape
    (clusters, size, size).
    """

    rows: Array
    eigenvalues: Array
    eigenvectors: Array

    def weighted_projection(self, multipliers: Array, values: Array) -> Array:
        """``L diag(multipliers) L' values[rows]``, for each cluster's eigenvectors L."""
        loadings = self.eigenvectors.transpose(0, 2, 1) @ values[self.rows]
        return self.eigenvectors @ (multipliers[..., None] * loadings)


class _LargeCluster(NamedTuple):
    """One cluster, for which ``F'F`` is smaller than ``FF'`` and has the same positive eigenvalues.

    F is the sparse ``dummies`` of the split levels, beside ``rest``. The eigenvectors of ``FF'``
    are not stored: they are ``L = F @ coefficients``.
    """

    rows: Array
    eigenvalues: Array
    coefficients: Array
    dummies: Any
    rest: Array

    def weighted_projection(self, multipliers: Array, values: Array) -> Array:
        """``L diag(multipliers) L' values[rows]``."""
        sums = np.vstack([self.dummies.T @ values[self.rows], self.rest.T @ values[self.rows]])
        on_columns = self.coefficients @ scale_rows(self.coefficients.T @ sums, multipliers)
        n_dummies = self.dummies.shape[1]
        return self.dummies @ on_columns[:n_dummies] + self.rest @ on_columns[n_dummies:]


class _ClusterBlocks(HatBlocks):
    """Blocks of clusters, each kept as its eigenvalues and eigenvectors.

    A level of the largest factor is *nested* if it lies within one cluster, and otherwise *split*.
    The column of Q for a nested level is an eigenvector as it stands, with eigenvalue one. What
    remains of ``P_cc`` is ``FF'``, where F has the cluster's rows of all other columns of Q.

    Attributes
    ----------
    is_split
        For each level of the largest factor, whether it is split.
    nested, n_nested
        The sparse columns of Q for the nested levels, and how many of them each cluster has.
    decomposed
        The eigenvalues and eigenvectors of every cluster's ``FF'``.
    """

    def __init__(self, hat: Hat, codes: Array) -> None:
        self.hat = hat
        self.codes = codes
        n_levels = hat.largest.shape[1]
        self.is_split = np.zeros(n_levels, dtype=bool)
        # The cluster of one row of each level. A level is split if another row disagrees.
        cluster_of_level = np.empty(n_levels, dtype=codes.dtype)
        if hat.factors:
            levels = hat.largest_levels
            cluster_of_level[levels] = codes
            self.is_split[levels[cluster_of_level[levels] != codes]] = True
        self.nested = hat.largest[:, np.flatnonzero(~self.is_split)]
        sizes = np.bincount(codes).astype(float)
        self.n_nested = np.bincount(cluster_of_level[~self.is_split], minlength=len(sizes))

        self._require_memory(sizes)
        self.decomposed = list(self._decompose())
        n_ones = sum(is_one(clusters.eigenvalues).sum() for clusters in self.decomposed)
        self.n_unit_leverages = self.nested.shape[1] + int(n_ones)

    def apply(self, function: Function, values: Array) -> Array:
        """``f(P_cc) values_c`` in every cluster.

        For the eigenvalues h and eigenvectors L, ``f(P_cc) = f(0) I + L diag(f(h) - f(0)) L'``.
        """
        at_zero, at_one = function(np.array([0.0, 1.0]))
        columns = values.reshape(len(values), -1)
        result = at_zero * columns + (at_one - at_zero) * (self.nested @ (self.nested.T @ columns))
        for clusters in self.decomposed:
            multipliers = function(clusters.eigenvalues) - at_zero
            result[clusters.rows] += clusters.weighted_projection(multipliers, columns)
        return result.reshape(values.shape)

    def traces(self, function: Function) -> Array:
        """The sum of f over each cluster's eigenvalues."""
        traces = self.n_nested * function(np.ones(1))
        for clusters in self.decomposed:
            first_rows = clusters.rows[..., 0]
            traces[self.codes[first_rows]] += function(clusters.eigenvalues).sum(axis=-1)
        return traces

    def _require_memory(self, sizes: Array) -> None:
        """Refuse unless the decompositions of clusters of these sizes fit in memory."""
        width = self.hat.rest_width
        for_rows = sizes @ np.minimum(sizes, width + _SMALL)
        for_eigenvectors = (np.minimum(sizes, width + self.is_split.sum()) ** 2).sum()
        require_memory(
            for_rows + for_eigenvectors,
            "The clusters' leverages",
            "Use smaller clusters, or fewer regressors.",
        )

    def _decompose(self) -> Iterator[_SmallClusters | _LargeCluster]:
        """Decompose the small clusters in batches, and the large ones singly."""
        width = self.hat.rest_width
        for members in group_members(self.codes):
            size = members.shape[1]
            if size > max(_SMALL, width):
                for rows in members:
                    yield self._decompose_large(rows)
            else:
                clusters_per_batch = max(1, CELLS // (size * max(size, width)))
                for batch in row_blocks(len(members), clusters_per_batch):
                    yield self._decompose_small(members[batch])

    def _decompose_small(self, rows: Array) -> _SmallClusters:
        """Decompose ``FF'`` for each cluster. Each row of ``rows`` lists the members of one."""
        hat = self.hat
        rest = hat.rest_rows(rows.ravel()).reshape(*rows.shape, hat.rest_width)
        outer = rest @ rest.transpose(0, 2, 1)
        if self.is_split.any():
            # A split level's column adds the products of its entries, for rows that share it.
            levels = hat.largest_levels[rows]
            entries = hat.largest_entries[rows] * self.is_split[levels]
            same_level = levels[:, :, None] == levels[:, None]
            outer += same_level * entries[:, :, None] * entries[:, None]
        eigenvalues, eigenvectors = np.linalg.eigh(outer)
        return _SmallClusters(rows, eigenvalues, eigenvectors)

    def _decompose_large(self, rows: Array) -> _LargeCluster:
        """Decompose ``F'F`` for the cluster with these rows."""
        rest = self.hat.rest_rows(rows)
        dummies = sparse.csr_array((len(rows), 0))
        if self.is_split.any():
            levels = np.unique(self.hat.largest_levels[rows])
            dummies = self.hat.largest[rows][:, levels[self.is_split[levels]]]
        if dummies.shape[1] > MOST_LEVELS:
            raise NotApplicableError(
                "This calculation needs leverages, which are too costly here: one cluster shares "
                f"{dummies.shape[1]:,} levels of a factor with other clusters, and the limit is "
                f"{MOST_LEVELS:,}. Use cov_type='CR3', or smaller clusters."
            )
        mixed = dummies.T @ rest
        cross = np.block([[(dummies.T @ dummies).toarray(), mixed], [mixed.T, rest.T @ rest]])
        eigenvalues, vectors = np.linalg.eigh(cross)
        is_positive = eigenvalues > _ZERO
        eigenvalues = eigenvalues[is_positive]
        coefficients = vectors[:, is_positive] / np.sqrt(eigenvalues)
        return _LargeCluster(rows, eigenvalues, coefficients, dummies, rest)
