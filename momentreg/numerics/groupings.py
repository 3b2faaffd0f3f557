"""How two groupings of the rows relate, in memory or in partitions."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import NeedsAllRowsError
from momentreg.numerics.arrays import Array, filled_like, looked_up
from momentreg.numerics.virtual.by_level import level_sums, pair_sums
from momentreg.numerics.virtual.tall import Codes

# Of the pairs of levels that one process gathers from partitions.
MOST_PAIRS = 2e7


class Membership:
    """The sparse matrix with a row for each group, for rows in partitions."""

    __array_ufunc__ = None

    def __init__(self, codes: Any) -> None:
        self.codes, self.shape = codes, (codes.max() + 1, len(codes))

    def __matmul__(self, values: Any) -> Array:
        return values.group_sums(self.codes, self.shape[0])

    def __rmatmul__(self, by_group: Array) -> Array:
        return looked_up(by_group, self.codes)


def membership(codes: Array) -> Any:
    """The matrix whose product with some rows is their sums by group."""
    if isinstance(codes, Codes):
        return Membership(codes)
    return sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))


def _ranges(inner: Any, outer: Any) -> Array:
    """For each group of ``inner``, the highest group of ``outer`` and minus the lowest."""
    size = inner.max() + 1
    return level_sums(
        inner.partitions, [inner], [size], lambda b: [outer[b], -outer[b]], np.maximum
    )[0]


def split_groups(inner: Array, outer: Array) -> int:
    """How many groups of ``inner`` reach into several of ``outer``."""
    if inner is outer:
        return 0
    if isinstance(inner, Codes):
        return inner.about(
            split_groups, outer, lambda: np.count_nonzero(_ranges(inner, outer).sum(1))
        )
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return int(np.count_nonzero(np.bincount(inner[home[inner] != outer])))


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every group of ``inner`` lies within one group of ``outer``."""
    return not split_groups(inner, outer)


def _pairs(first: Any, second: Any) -> Any:
    found = pair_sums(first, second, filled_like(first, 1.0), MOST_PAIRS)
    if found is None:
        raise NeedsAllRowsError(f"Crossing two groupings into over {MOST_PAIRS:,.0f} cells")
    return found.tocoo()


def crossed(first: Array, second: Array) -> Array:
    """The codes of the pairs that occur."""
    size = int(second.max()) + 1
    if not isinstance(first, Codes):
        return np.unique(first * size + second, return_inverse=True)[1]
    pairs = _pairs(first, second)
    keys = pairs.row.astype(np.int64) * size + pairs.col
    return Codes(
        first.partitions,
        lambda b: np.searchsorted(keys, first[b] * size + second[b]),
        pairs.data.astype(np.int64),
    )


def components(first: Array, second: Array) -> tuple[Array, Array]:
    """For the levels of each, a number that those share which a chain of rows links."""
    if isinstance(first, Codes):
        return first.about(components, second, lambda: _from_partitions(first, second))
    shift = int(first.max()) + 1
    size = shift + int(second.max()) + 1
    found = _linked(sparse.coo_matrix((np.ones(len(first)), (first, second + shift)), (size, size)))
    return found[:shift], found[shift:]


def _linked(edges: Any) -> Array:
    from scipy.sparse.csgraph import connected_components

    return connected_components(edges, directed=False)[1]


def _from_partitions(first: Any, second: Any) -> tuple[Array, Array]:
    """From a graph on the smaller factor: a row joins its level to one that the larger's has."""
    small, large = sorted((first, second), key=np.max)
    anchors = _ranges(large, small)[:, 0].astype(np.int64)
    anchored = Codes(small.partitions, lambda block: anchors[large[block]], small.counts)
    found = _linked(_pairs(anchored, small))
    return (found, found[anchors]) if small is first else (found[anchors], found)
