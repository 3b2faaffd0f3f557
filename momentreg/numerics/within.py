"""Kernel sums over only those pairs of rows that share a group.

Estimators of conditional moments sum over pairs of rows, with weights that depend on the
conditioning variables z. Pairs with correlated errors, such as those within a cluster, would bias
the estimate. The estimators leave them out by subtracting the sums here from the sums over all
pairs, which ``kernels`` gives.

In both classes, ``codes`` has each row's group.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from momentreg.numerics.arrays import Array, group_members, row_blocks, scale_rows
from momentreg.numerics.kernels import BLOCK_CELLS, GaussianKernel, Orthants

# Groups of up to this many rows share one sparse matrix.
_SMALL_GROUP = 64
# Larger groups store their kernels only if all groups together have at most this many pairs.
_STORED_CELLS = 2e7


class GaussianWithin:
    """The matrix with ``exp(-|z_i - z_j|^2)`` where rows i and j share a group, and else zero.

    ``points`` has the z_i as its rows. Use it as ``kernel @ values``.
    """

    def __init__(self, points: Array, codes: Array) -> None:
        n = len(codes)
        store = (np.bincount(codes) ** 2.0).sum() <= _STORED_CELLS
        self.small_groups = sparse.csr_array((n, n))
        self.large_groups: list[tuple[Array, GaussianKernel]] = []
        for members in group_members(codes):
            group_size = members.shape[1]
            if group_size > _SMALL_GROUP:
                for rows in members:
                    self.large_groups.append((rows, GaussianKernel(points[rows], store=store)))
                continue
            # The rows i and j of every pair within the groups of this size.
            i = np.repeat(members, group_size)
            j = np.tile(members, group_size).ravel()
            squared_distance = sum((column[i] - column[j]) ** 2 for column in points.T)
            self.small_groups += sparse.csr_array((np.exp(-squared_distance), (i, j)), shape=(n, n))

    def __matmul__(self, values: Array) -> Array:
        """The product with a vector or a matrix that has a row for each row of the data."""
        product = self.small_groups @ values
        for rows, kernel in self.large_groups:
            product[rows] = kernel @ values[rows]
        return product


class OrthantsWithin:
    """Sums over the rows of one group that lie below a row of the whole sample.

    Row j lies *below* row l if ``z_j <= z_l`` in every coordinate. Write ``B_cl(v)`` for the sum of
    v over the rows of group c that lie below row l.

    ``orthants.sums`` gives such sums over all rows, without groups. ``orthants.points`` has the
    distinct z in sorted order, and ``orthants.codes`` has each row's position among them.

    Attributes
    ----------
    members
        For each size of group, a (groups, size) matrix that lists the rows of those groups.
    is_ordered
        Whether each group is listed so that its rows below any row l are its first few. Then
        running sums give every ``B_cl``. This is possible with one variable, or one row per group.
    """

    def __init__(self, orthants: Orthants, codes: Array) -> None:
        self.orthants = orthants
        self.members = list(group_members(codes))
        largest_size = self.members[-1].shape[1]
        self.is_ordered = orthants.points.shape[1] == 1 or largest_size == 1
        if self.is_ordered:
            self.members = [
                np.take_along_axis(rows, np.argsort(orthants.codes[rows], axis=1), axis=1)
                for rows in self.members
            ]

    def pair_sums(self, values: Array, weight: Array) -> Array:
        """For each row i, of group c, the sum of ``weight_l B_cl(values)`` over the rows l above i.

        ``values`` and the result have shape (n, columns).
        """
        sums = np.zeros(values.shape)
        if not self.is_ordered:
            for rows, block, is_below in self._indicators():
                below_sums = is_below @ values[rows]
                sums[rows] += (is_below.transpose(0, 2, 1) * weight[block]) @ below_sums
            return sums
        # Row j counts for row i with the weight above both, which is that above the later one.
        weight_above = self.orthants.sums(weight, below=False)
        weighted = scale_rows(values, weight_above)
        for rows in self.members:
            from_later = weighted[rows][:, ::-1].cumsum(axis=1)[:, ::-1] - weighted[rows]
            sums[rows] = weight_above[rows][..., None] * values[rows].cumsum(axis=1) + from_later
        return sums

    def products(self, left: Array, right: Array) -> Array:
        """For each row l, the sum over the groups c of ``B_cl(left) B_cl(right)``.

        ``left`` and the result have shape (n, columns), and ``right`` is a vector.
        """
        if not self.is_ordered:
            sums = np.zeros(left.shape)
            for rows, block, is_below in self._indicators():
                by_group = (is_below @ left[rows]) * (is_below @ right[rows, None])
                sums[block] += by_group.sum(axis=0)
            return sums
        # Find what each row adds to its group's product, and sum that over the rows below l.
        increments = np.zeros(left.shape)
        for rows in self.members:
            running = left[rows].cumsum(axis=1) * right[rows, None].cumsum(axis=1)
            increments[rows] = np.diff(running, axis=1, prepend=0.0)
        return self.orthants.sums(increments, below=True)

    def _indicators(self) -> Iterator[tuple[Array, slice, Array]]:
        """Compare every group with every row l, in pieces of about ``BLOCK_CELLS`` comparisons.

        Each piece is the (groups, size) rows of some groups, a block of the rows l, and an array of
        shape (groups, block, size) with ones where a group's member lies below row l.
        """
        points = self.orthants.points[self.orthants.codes]
        for members in self.members:
            group_size = members.shape[1]
            for block in row_blocks(len(points), max(1, BLOCK_CELLS // group_size)):
                corners = points[block]
                groups_per_batch = max(1, BLOCK_CELLS // (len(corners) * group_size))
                for batch in row_blocks(len(members), groups_per_batch):
                    rows = members[batch]
                    is_below = np.ones((len(rows), len(corners), group_size), dtype=bool)
                    for coordinate, limit in zip(points.T, corners.T):
                        is_below &= coordinate[rows][:, None, :] <= limit[:, None]
                    yield rows, block, is_below.astype(float)
