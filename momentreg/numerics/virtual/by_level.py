"""Sums by level of a factor, for rows that lie in the partitions of a Dask frame.

A factor can have millions of levels, of which one partition sees few. So a partition sends a table
of only the levels that it has, and those tables are merged as they are added up.

The factors and weights here are each a ``Tall``: indexing one by a block of a partition gives that
block's rows as an array.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.virtual.base import Array


class _Table(NamedTuple):
    """Distinct whole-number ``keys`` in rising order, and a row of ``values`` for each."""

    keys: Array
    values: Array


def _tabulate(keys: Array, columns: Iterable[Array], combine: np.ufunc) -> _Table:
    """Combine the rows that share a key. ``columns`` are vectors or matrices, set side by side."""
    order = np.argsort(keys, kind="stable")
    sorted_keys = keys[order]
    starts = np.flatnonzero(np.append(True, sorted_keys[1:] != sorted_keys[:-1]))
    if combine is np.add:
        # A sparse product adds the rows up without copying them into order.
        membership = sparse.csr_array((np.ones(len(keys)), order, np.append(starts, len(keys))))
        combined = [membership @ values for values in columns]
    else:
        combined = [combine.reduceat(values[order], starts) for values in columns]
    return _Table(sorted_keys[starts], np.column_stack(combined))


class _TableSum:
    """A sum of tables, to which others can be added with ``+``.

    Merging tables takes a sort, and merging at every addition would make the cost grow with the
    square of their number. So it is put off until the later tables together are as long as the
    first.

    Attributes
    ----------
    tables
        The tables that have yet to be merged.
    combine
        What joins the values of equal keys, such as ``np.add`` or ``np.maximum``.
    most_keys
        An addition gives None once it finds more distinct keys than this.
    """

    def __init__(self, tables: list[_Table], combine: np.ufunc, most_keys: float = np.inf) -> None:
        self.tables = tables
        self.combine = combine
        self.most_keys = most_keys

    def __add__(self, other: _TableSum) -> _TableSum | None:
        """The sum of both, or None if a merge shows that it has too many keys."""
        total = _TableSum(self.tables + other.tables, self.combine, self.most_keys)
        lengths = [len(table.keys) for table in total.tables]
        if sum(lengths) >= 2 * lengths[0]:
            merged = total.merge()
            if len(merged.keys) > self.most_keys:
                return None
        return total

    def __getstate__(self) -> dict[str, Any]:
        # Merged, there is less to send between workers.
        return vars(self) | {"tables": [self.merge()]}

    def merge(self) -> _Table:
        """Merge the tables into one, and return it."""
        if len(self.tables) > 1:
            keys = np.concatenate([table.keys for table in self.tables])
            values = np.concatenate([table.values for table in self.tables])
            self.tables = [_tabulate(keys, [values], self.combine)]
        return self.tables[0]

    def to_array(self, n_keys: int) -> Array:
        """The values with row j for key j, and zeros for the keys that never occurred."""
        keys, values = self.merge()
        array = np.zeros((n_keys, values.shape[1]))
        array[keys] = values
        return array


def level_sums(
    partitions: Partitions,
    factors: Sequence[Any],
    sizes: Sequence[int],
    columns_of: Callable[[Any], Iterable[Array]],
    combine: np.ufunc = np.add,
) -> list[Array]:
    """For each factor, a (levels, columns) array of sums by level. All take one pass together.

    ``sizes`` has each factor's number of levels. ``columns_of(block)`` gives the vectors or
    matrices to sum, for one block of rows. With ``combine=np.maximum`` the results are maxima.
    """

    def of_block(block: Any) -> tuple[_TableSum, ...]:
        return tuple(
            _TableSum([_tabulate(codes[block], columns_of(block), combine)], combine)
            for codes in factors
        )

    totals = partitions.total(of_block)
    return [total.to_array(n_levels) for total, n_levels in zip(totals, sizes)]


def pair_sums(first: Any, second: Any, weight: Any, most: float) -> sparse.csr_matrix | None:
    """The total weight at each pair of levels of two factors; None if over ``most`` pairs occur.

    The matrix has a row for each level of ``first``, and a column for each level of ``second``.
    """
    n_first = int(first.max()) + 1
    n_second = int(second.max()) + 1

    def of_block(block: Any) -> _TableSum:
        pair_keys = first[block] * n_second + second[block]
        return _TableSum([_tabulate(pair_keys, [weight[block]], np.add)], np.add, most)

    total = first.partitions.total(of_block)
    if total is None:
        return None
    keys, values = total.merge()
    if len(keys) > most:
        return None
    return sparse.csr_matrix((values[:, 0], np.divmod(keys, n_second)), (n_first, n_second))
