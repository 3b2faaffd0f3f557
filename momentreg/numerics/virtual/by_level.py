"""Tables by level, gathered from partitions. Each partition sends only the levels that it has."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.virtual.base import Array


class ByLevel:
    """Rows of values by whole-number key, which ``ufunc`` combines where keys repeat.

    The parts of a sum are merged only when they have doubled, which keeps the cost linear. A sum
    with more keys than ``most`` is None.
    """

    def __init__(
        self, parts: list[tuple[Array, Array]], ufunc: np.ufunc = np.add, most: float = np.inf
    ) -> None:
        self.parts, self.ufunc, self.most = parts, ufunc, most

    @classmethod
    def of(
        cls, keys: Array, pieces: Iterable[Array], ufunc: np.ufunc = np.add, most: float = np.inf
    ) -> ByLevel:
        """``pieces`` are vectors or matrices, to be set side by side."""
        order = np.argsort(keys, kind="stable")
        ordered = keys[order]
        starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
        if ufunc is np.add:
            members = sparse.csr_array((np.ones(len(keys)), order, np.append(starts, len(keys))))
            found = [members @ piece for piece in pieces]
        else:
            found = [ufunc.reduceat(piece[order], starts) for piece in pieces]
        return cls([(ordered[starts], np.column_stack(found))], ufunc, most)

    def merged(self) -> tuple[Array, Array]:
        """The distinct keys in order, and their values."""
        if len(self.parts) > 1:
            keys, values = (np.concatenate(own) for own in zip(*self.parts))
            self.parts = ByLevel.of(keys, [values], self.ufunc).parts
        return self.parts[0]

    def __add__(self, other: ByLevel) -> ByLevel | None:
        out = ByLevel(self.parts + other.parts, self.ufunc, self.most)
        sizes = [len(keys) for keys, _ in out.parts]
        return None if sum(sizes) >= 2 * sizes[0] and len(out.merged()[0]) > self.most else out

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"parts": [self.merged()]}

    def dense(self, size: int) -> Array:
        keys, values = self.merged()
        out = np.zeros((size, values.shape[1]))
        out[keys] = values
        return out


def level_sums(
    partitions: Partitions,
    factors: Sequence[Any],
    sizes: Sequence[int],
    pieces_of: Callable[[Any], Iterable[Array]],
    ufunc: np.ufunc = np.add,
) -> list[Array]:
    """In one pass, for each factor, the sums by level of the columns that a block gives."""
    found = partitions.total(
        lambda block: tuple(ByLevel.of(own[block], pieces_of(block), ufunc) for own in factors)
    )
    return [table.dense(size) for table, size in zip(found, sizes)]


def pair_sums(first: Any, second: Any, weight: Any, most: float) -> sparse.csr_matrix | None:
    """The weight of each pair of levels; None if more than ``most`` pairs occur."""
    shape = (int(first.max()) + 1, int(second.max()) + 1)
    found = first.partitions.total(
        lambda b: ByLevel.of(first[b] * shape[1] + second[b], [weight[b]], most=most)
    )
    if found is None or len(found.merged()[0]) > most:
        return None
    keys, values = found.merged()
    return sparse.csr_matrix((values[:, 0], np.divmod(keys, shape[1])), shape)
