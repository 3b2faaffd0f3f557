"""The kernels of ``kernels``, restricted to the pairs of rows that share a group."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from momentreg.numerics.arrays import Array, group_members, row_blocks, scaled
from momentreg.numerics.kernels import BLOCK_CELLS, GaussianKernel, Orthants

_SMALL_GROUP, _STORED_CELLS = 64, 2e7


class GaussianWithin:
    """Small groups share one sparse matrix, and each large group has a kernel of its own."""

    def __init__(self, points: Array, codes: Array) -> None:
        n, store = len(codes), (np.bincount(codes) ** 2.0).sum() <= _STORED_CELLS
        self.small = sparse.csr_array((n, n))
        self.large: list[tuple[Array, GaussianKernel]] = []
        for members in group_members(codes):
            size = members.shape[1]
            if size > _SMALL_GROUP:
                self.large += [(rows, GaussianKernel(points[rows], store)) for rows in members]
                continue
            left, right = np.repeat(members, size), np.tile(members, size).ravel()
            distance = sum((column[left] - column[right]) ** 2 for column in points.T)
            self.small += sparse.csr_array((np.exp(-distance), (left, right)), shape=(n, n))

    def __matmul__(self, values: Array) -> Array:
        out = self.small @ values
        for rows, kernel in self.large:
            out[rows] = kernel @ values[rows]
        return out


class OrthantsWithin:
    """Sums over the rows of one group that lie below a row of the whole sample.

    Write ``S_cl(v)`` for the sum of v over the rows of group c that lie below row l.
    """

    def __init__(self, orthants: Orthants, codes: Array) -> None:
        self.orthants, self.groups = orthants, list(group_members(codes))
        # With one variable, or one row in a group, the rows below l are the group's first few.
        self.ordered = orthants.points.shape[1] == 1 or self.groups[-1].shape[1] == 1
        if self.ordered:
            self.groups = [
                np.take_along_axis(rows, np.argsort(orthants.codes[rows], axis=1), axis=1)
                for rows in self.groups
            ]

    def _indicators(self) -> Iterator[tuple[Array, slice, Array]]:
        """Batches of groups and of rows l, with the array (group, l, member) of ``z <= z_l``."""
        points = self.orthants.points[self.orthants.codes]
        for members in self.groups:
            for block in row_blocks(len(points), max(1, BLOCK_CELLS // members.shape[1])):
                top = points[block]
                step = max(1, BLOCK_CELLS // (len(top) * members.shape[1]))
                for batch in row_blocks(len(members), step):
                    rows = members[batch]
                    inside = np.ones((len(rows), len(top), rows.shape[1]), dtype=bool)
                    for column, limit in zip(points.T, top.T):
                        inside &= column[rows][:, None, :] <= limit[:, None]
                    yield rows, block, inside.astype(float)

    def pair_sums(self, values: Array, weight: Array) -> Array:
        """For row i of group c, the sum over the rows l above it of ``weight_l S_cl(values)``."""
        out = np.zeros(values.shape)
        if not self.ordered:
            for rows, block, inside in self._indicators():
                out[rows] += (inside.transpose(0, 2, 1) * weight[block]) @ (inside @ values[rows])
            return out
        # A pair counts the weight above its later member.
        above = self.orthants.sums(weight, below=False)
        weighted = scaled(values, above)
        for rows in self.groups:
            later = weighted[rows][:, ::-1].cumsum(axis=1)[:, ::-1] - weighted[rows]
            out[rows] = above[rows][..., None] * values[rows].cumsum(axis=1) + later
        return out

    def products(self, left: Array, right: Array) -> Array:
        """For each row l, the sum over groups c of ``S_cl(left) S_cl(right)``."""
        out = np.zeros(left.shape)
        if not self.ordered:
            for rows, block, inside in self._indicators():
                out[block] += ((inside @ left[rows]) * (inside @ right[rows, None])).sum(axis=0)
            return out
        for rows in self.groups:
            running = left[rows].cumsum(axis=1) * right[rows, None].cumsum(axis=1)
            out[rows] = np.diff(running, axis=1, prepend=0.0)
        return self.orthants.sums(out, below=True)
