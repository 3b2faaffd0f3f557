"""How two groupings of the rows relate: whether they nest, how they cross, and what they link.

A grouping, such as a factor or the clusters, is given by its *codes*: each row's group, numbered
from zero. These questions decide the degrees of freedom of fixed effects and of clustered errors.

For a Dask frame the codes are a ``Codes``, whose rows lie in partitions. Each function then
gathers a small table from the partitions, in place of reading the rows itself. That takes a pass,
so ``codes.remembered(function, other)`` calls ``function(codes, other)`` once and keeps the answer.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import NeedsAllRowsError
from momentreg.numerics.arrays import Array, filled_like, looked_up
from momentreg.numerics.virtual.by_level import level_sums, pair_sums
from momentreg.numerics.virtual.tall import Codes

# The most pairs of groups that one process will gather from partitions.
_MOST_PAIRS = 2e7


def membership(codes: Array) -> Any:
    """The sparse (groups, n) matrix with a one where a row belongs to a group.

    Its product with some rows is their sums by group.
    """
    if isinstance(codes, Codes):
        return _PartitionedMembership(codes)
    n = len(codes)
    return sparse.csr_array((np.ones(n), (codes, np.arange(n))))


def count_split_groups(inner: Array, outer: Array) -> int:
    """How many groups of ``inner`` reach into several groups of ``outer``."""
    if inner is outer:
        return 0
    if isinstance(inner, Codes):
        return inner.remembered(_split_groups_in_partitions, outer)
    # Note the outer group of one row of each inner group, and find the rows that disagree.
    one_outer_group = np.empty(inner.max() + 1, dtype=outer.dtype)
    one_outer_group[inner] = outer
    disagrees = one_outer_group[inner] != outer
    return int(np.count_nonzero(np.bincount(inner[disagrees])))


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every group of ``inner`` lies within one group of ``outer``."""
    return not count_split_groups(inner, outer)


def crossed(first: Array, second: Array) -> Array:
    """The codes of the grouping in which rows are together if they are in both of these."""
    n_second = int(second.max()) + 1
    if not isinstance(first, Codes):
        _, codes = np.unique(first * n_second + second, return_inverse=True)
        return codes
    pairs = _pair_counts(first, second)
    sorted_keys = pairs.row.astype(np.int64) * n_second + pairs.col
    return Codes(
        first.partitions,
        lambda block: np.searchsorted(sorted_keys, first[block] * n_second + second[block]),
        counts=pairs.data.astype(np.int64),
    )


def components(first: Array, second: Array) -> tuple[Array, Array]:
    """The connected component of each group of ``first``, and of each group of ``second``.

    A row links its two groups, as a job links a worker and a firm. Groups are in one component if
    a chain of such links joins them. The components are numbered from zero.
    """
    if isinstance(first, Codes):
        return first.remembered(_components_in_partitions, second)
    n_first = int(first.max()) + 1
    n_nodes = n_first + int(second.max()) + 1
    links = sparse.coo_matrix((np.ones(len(first)), (first, second + n_first)), (n_nodes, n_nodes))
    labels = _component_labels(links)
    return labels[:n_first], labels[n_first:]


def _component_labels(links: Any) -> Array:
    """Each node's connected component, in the graph whose links are a sparse matrix's entries."""
    from scipy.sparse.csgraph import connected_components

    _, labels = connected_components(links, directed=False)
    return labels


# The rest serves codes in partitions.


class _PartitionedMembership:
    """Stands in for the matrix of ``membership``, on either side of ``@``."""

    # This makes NumPy leave ``array @ self`` to ``__rmatmul__``.
    __array_ufunc__ = None

    def __init__(self, codes: Any) -> None:
        self.codes = codes
        self.shape = (codes.max() + 1, len(codes))

    def __matmul__(self, values: Any) -> Array:
        """The sums of the rows of a ``Tall`` by group."""
        return values.group_sums(self.codes, self.shape[0])

    def __rmatmul__(self, by_group: Array) -> Array:
        """For each row, its group's entry."""
        return looked_up(by_group, self.codes)


def _outer_range(inner: Any, outer: Any) -> tuple[Array, Array]:
    """For each group of ``inner``, the lowest and the highest code of ``outer`` among its rows."""
    (maxima,) = level_sums(
        inner.partitions,
        [inner],
        [inner.max() + 1],
        lambda block: [outer[block], -outer[block]],
        combine=np.maximum,
    )
    return -maxima[:, 1], maxima[:, 0]


def _pair_counts(first: Any, second: Any) -> Any:
    """The sparse table, in COO form, of the number of rows in each pair of groups."""
    counts = pair_sums(first, second, filled_like(first, 1.0), _MOST_PAIRS)
    if counts is None:
        raise NeedsAllRowsError(f"Crossing two groupings into over {_MOST_PAIRS:,.0f} cells")
    return counts.tocoo()


def _split_groups_in_partitions(inner: Any, outer: Any) -> int:
    """The result of ``count_split_groups``, from one pass."""
    lowest, highest = _outer_range(inner, outer)
    return int(np.count_nonzero(highest - lowest))


def _components_in_partitions(first: Any, second: Any) -> tuple[Array, Array]:
    """The result of ``components``, from a graph on only the grouping with fewer groups.

    A table of all the links could have an entry for every row. So each group of the larger grouping
    is replaced by its *anchor*: one of the smaller grouping's groups that it is linked to. A row
    then links that anchor to the row's own group, which leaves the components as they were.
    """
    fewer, more = sorted((first, second), key=np.max)
    _, highest = _outer_range(more, fewer)
    anchors = highest.astype(np.int64)
    # The counts only give these codes their number of groups.
    anchor_codes = Codes(fewer.partitions, lambda block: anchors[more[block]], fewer.counts)
    labels = _component_labels(_pair_counts(anchor_codes, fewer))
    if fewer is first:
        return labels, labels[anchors]
    return labels[anchors], labels
