"""Fixed effects for rows in partitions. The driver solves from tables by level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.absorbing.schur import Schur
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.virtual.by_level import level_sums, pair_sums
from momentreg.numerics.virtual.tall import Tall

# A table by pairs of levels is held if it is this small, or this near the number of levels.
# That of workers and years has an entry for every row, so each product with it is a pass.
FEW_PAIRS, PAIRS_PER_LEVEL = 2e6, 4


def _spread(effects: Sequence[Array], factors: Sequence[Any], block: Any) -> Array:
    return np.sum([own[codes[block]] for own, codes in zip(effects, factors)], axis=0)


class _Crossing(LinearOperator):
    """The weights by level of some factors and of others, known through passes."""

    def __init__(self, rows: Sequence[Any], columns: Sequence[Any], weight: Any) -> None:
        self.rows, self.columns, self.weight = rows, columns, weight
        self.sizes = [[codes.max() + 1 for codes in side] for side in (rows, columns)]
        super().__init__(float, tuple(map(sum, self.sizes)))

    def _matmat(self, values: Array) -> Array:
        effects = np.split(values, np.cumsum(self.sizes[1])[:-1])

        def weighted(block: Any) -> list[Array]:
            return [scaled(_spread(effects, self.columns, block), self.weight[block])]

        return np.vstack(level_sums(self.weight.partitions, self.rows, self.sizes[0], weighted))

    def _transpose(self) -> _Crossing:
        return _Crossing(self.columns, self.rows, self.weight)


class _StreamedSchur(Schur):
    """``between`` includes the diagonal, and is None for a single factor."""

    def _start(self) -> None:
        return None

    def _slow(self, size: Array, last: Array, tolerance: Array) -> bool:
        return False

    def _times(self, values: Array) -> Array:
        own = scaled(values, self.diagonal) if self.between is None else self.between.matmat(values)
        return own - self.cross.T.matmat(scaled(self.cross.matmat(values), self.share))


class StreamedAbsorber(Absorber):
    """Its factors, weights and columns are each a ``Tall``."""

    weight: Any

    def _prepare(self, diagonal: Array) -> tuple[Any, Schur]:
        most = max(FEW_PAIRS, PAIRS_PER_LEVEL * sum(self.sizes))
        tables = {}
        for i in (self.main, *self.others):
            for j in (j for j in self.others if j != i and (j, i) not in tables):
                found = pair_sums(self.factors[i], self.factors[j], self.weight, most)
                if found is None:
                    return self._without_tables(diagonal)
                tables[i, j], tables[j, i] = found, found.T
        tables |= {(j, j): sparse.csr_matrix((self.sizes[j],) * 2) for j in self.others}
        cross, between = (
            sparse.bmat([[tables[i, j] for j in self.others] for i in rows], format="csr")
            for rows in ([self.main], self.others)
        )
        return cross, Schur(diagonal, between, cross, self.share)

    def _without_tables(self, diagonal: Array) -> tuple[Any, Schur]:
        others = [self.factors[j] for j in self.others]
        cross = _Crossing([self.factors[self.main]], others, self.weight)
        between = _Crossing(others, others, self.weight) if len(others) > 1 else None
        return cross, _StreamedSchur(diagonal, between, cross, self.share)

    def effects(self, values: Any) -> list[Array]:
        weight = self.weight

        def weighted(block: Any) -> list[Array]:
            own = scaled(values[block], weight[block])
            return [own, own * values[block]]

        tables = level_sums(weight.partitions, self.factors, self.sizes, weighted)
        size = values.shape[1]
        return self.from_sums([own[:, :size] for own in tables], tables[0][:, size:].sum(axis=0))

    def fitted(self, values: Any) -> Any:
        effects, factors = self.effects(values), self.factors
        return Tall(self.weight.partitions, lambda block: _spread(effects, factors, block))


def absorber_for(factors: tuple[Array, ...], weight: Array) -> Absorber:
    return (StreamedAbsorber if isinstance(weight, Tall) else Absorber)(factors, weight)
