"""Least squares on fixed effects, for rows that lie in the partitions of a Dask frame.

The workers sum the rows by level, and this process solves for the effects from those sums. With
several factors it also needs the total weight at each pair of levels. It gathers those tables if
they are small enough. Otherwise each product with one is a pass over the partitions.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.absorbing.schur import Schur
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.virtual.by_level import level_sums, pair_sums
from momentreg.numerics.virtual.tall import Tall

# A table by pairs of levels is held if it is this small, or this near the number of levels.
# That of workers and years has an entry for every row, so each product with it is a pass.
FEW_PAIRS = 2e6
PAIRS_PER_LEVEL = 4


def _spread(effects: Sequence[Array], factors: Sequence[Any], block: Any) -> Array:
    return np.sum([own[codes[block]] for own, codes in zip(effects, factors)], axis=0)


class _Crossing(LinearOperator):
    """The table of total weights by level of the factors ``rows`` and of the factors ``columns``.

    It is never formed. A product with it gives each row of the data the values of its levels in
    ``columns``, and sums those by level of ``rows``, in one pass over the partitions.
    """

    def __init__(self, rows: Sequence[Any], columns: Sequence[Any], weight: Any) -> None:
        self.rows = rows
        self.columns = columns
        self.weight = weight
        self.sizes = [[codes.max() + 1 for codes in side] for side in (rows, columns)]
        super().__init__(float, tuple(map(sum, self.sizes)))

    def _matmat(self, values: Array) -> Array:
        effects = np.split(values, np.cumsum(self.sizes[1])[:-1])

        def weighted(block: Any) -> list[Array]:
            return [scale_rows(_spread(effects, self.columns, block), self.weight[block])]

        return np.vstack(level_sums(self.weight.partitions, self.rows, self.sizes[0], weighted))

    def _transpose(self) -> _Crossing:
        return _Crossing(self.columns, self.rows, self.weight)


class _StreamedSchur(Schur):
    """A ``Schur`` whose tables are each a ``_Crossing``, so it is never formed or factorised.

    Here ``between`` includes the diagonal, and is None if only one factor remains.
    """

    def _start(self) -> None:
        return None

    def _slow(self, size: Array, last: Array, tolerance: Array) -> bool:
        return False

    def _times(self, values: Array) -> Array:
        own = (
            scale_rows(values, self.diagonal)
            if self.between is None
            else self.between.matmat(values)
        )
        return own - self.cross.T.matmat(scale_rows(self.cross.matmat(values), self.share))


class StreamedAbsorber(Absorber):
    """An ``Absorber`` whose factors, weights and columns lie in partitions, each as a ``Tall``.

    It finds the effects from one pass's sums by level. Its fitted values are another ``Tall``,
    which looks the effects up when its rows are needed.
    """

    weight: Any

    def _prepare(self, diagonal: Array) -> tuple[Any, Schur]:
        most = max(FEW_PAIRS, PAIRS_PER_LEVEL * sum(self.sizes))
        tables = {}
        for i in (self.main, *self.others):
            for j in (j for j in self.others if j != i and (j, i) not in tables):
                found = pair_sums(self.factors[i], self.factors[j], self.weight, most)
                if found is None:
                    return self._without_tables(diagonal)
                tables[i, j] = found
                tables[j, i] = found.T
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
            own = scale_rows(values[block], weight[block])
            return [own, own * values[block]]

        tables = level_sums(weight.partitions, self.factors, self.sizes, weighted)
        size = values.shape[1]
        return self.from_sums([own[:, :size] for own in tables], tables[0][:, size:].sum(axis=0))

    def fitted(self, values: Any) -> Any:
        effects = self.effects(values)
        factors = self.factors
        return Tall(self.weight.partitions, lambda block: _spread(effects, factors, block))


def absorber_for(factors: tuple[Array, ...], weight: Array) -> Absorber:
    """The absorber that suits where the rows are: in memory, or in partitions."""
    if isinstance(weight, Tall):
        return StreamedAbsorber(factors, weight)
    return Absorber(factors, weight)
