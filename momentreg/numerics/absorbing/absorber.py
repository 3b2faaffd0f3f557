"""Weighted least squares on the dummies of some factors, without making the dummies.

Given the effects of all other factors, those of the factor with the most levels are weighted means
by level. Substituting them leaves a smaller system for the other factors' effects, which ``Schur``
solves by iteration. With one factor there is nothing to iterate.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.numerics.absorbing.schur import Schur
from momentreg.numerics.arrays import Array, group_sums, looked_up, reciprocal, scale_rows
from momentreg.numerics.runtime.passes import each_column

# A slack below this is the solver's error.
NO_SLACK = 1e-5


class Absorber:
    """Regresses columns on the fixed effects of some factors, under one set of row weights.

    Attributes
    ----------
    factors, sizes
        For each factor, the level of each row, and the number of levels.
    accuracy
        The iteration's tolerance, as a share of each column's weighted length.
    main, others
        The position of the factor with the most levels, and those of the other factors.
    share
        One over the total weight in each level of the main factor.
    cross, schur
        With several factors: the weights by level of the main factor and of the others, and the
        equations for the others' effects.
    """

    def __init__(self, factors: tuple[Array, ...], weight: Array, accuracy: float = 1e-13) -> None:
        self.factors = factors
        self.weight = weight
        self.accuracy = accuracy
        self.sizes = [int(codes.max()) + 1 for codes in factors]
        self.main = int(np.argmax(self.sizes))
        self.others = [j for j in range(len(factors)) if j != self.main]
        self.share = reciprocal(np.bincount(factors[self.main], weight, self.sizes[self.main]))
        if self.others:
            diagonal = [np.bincount(factors[j], weight, self.sizes[j]) for j in self.others]
            self.cross, self.schur = self._prepare(np.concatenate(diagonal))

    def _prepare(self, diagonal: Array) -> tuple[Any, Schur]:
        """The weights by level of the largest factor and the others; and their equations."""
        cross = self._table(self.main)
        between = sparse.vstack([self._table(j) for j in self.others], format="csr")
        return cross, Schur(diagonal, between, cross, self.share)

    def _table(self, i: int) -> sparse.csr_matrix:
        """The weights by level of factor i and of each of the ``others`` but itself. Each row of
        the data keeps its own entries, as adding them up costs as much as a dozen products."""
        n = len(self.weight)
        starts = np.cumsum([0, *(self.sizes[j] for j in self.others)])
        chosen = [(j, start) for j, start in zip(self.others, starts) if j != i]
        if not chosen:
            return sparse.csr_matrix((self.sizes[i], starts[-1]))
        rows = sparse.csc_matrix(
            (self.weight, self.factors[i], np.arange(n + 1)), (self.sizes[i], n)
        ).tocsr()
        places = np.empty((n, len(chosen)), dtype=rows.indices.dtype)
        for column, (j, start) in zip(places.T, chosen):
            column[:] = self.factors[j].take(rows.indices) + start
        entries = (
            np.repeat(rows.data, len(chosen)),
            places.ravel(),
            rows.indptr * np.int64(len(chosen)),
        )
        return sparse.csr_matrix(entries, (self.sizes[i], starts[-1]))

    def effects(self, values: Array) -> list[Array]:
        """One least-squares solution: a levels-by-columns array for each factor."""
        sums = [np.empty((size, values.shape[1])) for size in self.sizes]
        spread = np.empty(values.shape[1])

        def add_up(j: int) -> None:
            column = values[:, j]
            weighted = column * self.weight
            spread[j] = weighted @ column
            for total, codes in zip(sums, self.factors):
                total[:, j] = group_sums(weighted, codes, len(total))

        each_column(add_up, len(spread), len(values))
        return self.from_sums(sums, spread)

    def from_sums(self, sums: Sequence[Array], spread: Array) -> list[Array]:
        """The effects, from the columns' weighted sums by level and their sums of squares."""
        main = scale_rows(sums[self.main], self.share)
        if not self.others:
            return [main]
        rest = self.schur.solve(
            np.vstack([sums[j] for j in self.others]) - self.cross.T @ main,
            self.accuracy**2 * spread,
        )
        out = np.split(rest, np.cumsum([self.sizes[j] for j in self.others])[:-1])
        out.insert(self.main, main - scale_rows(self.cross @ rest, self.share))
        return out

    def slack(self) -> list[Array]:
        """By factor, what is lost when arbitrary effects are recovered from their fitted values.

        The sample determines a sum of effects just where the slack sums to zero.
        """
        rng = np.random.default_rng(0)
        true = [rng.standard_normal((size, 2)) for size in self.sizes]
        found = self.effects(reduce(np.add, map(looked_up, true, self.factors)))
        return [own - recovered for own, recovered in zip(true, found)]

    def fitted(self, values: Array) -> Array:
        out = np.zeros(values.shape, order="F")
        self._add(out, self.effects(values))
        return out

    def remove(self, values: Array) -> None:
        """Subtract the fitted effects in place."""
        self._add(values, [-effect for effect in self.effects(values)])

    def _add(self, values: Array, effects: list[Array]) -> None:
        def add(j: int) -> None:
            for effect, codes in zip(effects, self.factors):
                values[:, j] += np.ascontiguousarray(effect[:, j]).take(codes)

        each_column(add, values.shape[1], len(values))
