"""Weighted least squares on absorbed factors and a dense basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from momentreg.errors import IdentificationError
from momentreg.numerics.arrays import Array, gram, group_sums, reciprocal, scaled, times
from momentreg.numerics.linalg import cholesky, cholesky_solve
from momentreg.numerics.runtime.passes import each_column
from momentreg.numerics.schur import Schur


class Absorber:
    """Fixed effects. The largest factor is eliminated exactly, the rest by conjugate gradients."""

    def __init__(self, factors: tuple[Array, ...], weight: Array, accuracy: float = 1e-13) -> None:
        self.factors, self.weight, self.accuracy = factors, weight, accuracy
        self.sizes = [int(codes.max()) + 1 for codes in factors]
        self.main = int(np.argmax(self.sizes))
        self.others = [j for j in range(len(factors)) if j != self.main]
        self.share = reciprocal(np.bincount(factors[self.main], weight, self.sizes[self.main]))
        if self.others:
            self.cross = self._table(self.main)
            between = sparse.vstack([self._table(j) for j in self.others], format="csr")
            diagonal = [np.bincount(factors[j], weight, self.sizes[j]) for j in self.others]
            self.schur = Schur(np.concatenate(diagonal), between, self.cross, self.share)

    def _table(self, i: int) -> sparse.csr_matrix:
        """The weights by level of factor i and of each of the ``others`` but itself. Each row of
        the data keeps its own entries, as adding them up costs as much as a dozen products."""
        n, starts = len(self.weight), np.cumsum([0, *(self.sizes[j] for j in self.others)])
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
            weighted = (column := values[:, j]) * self.weight
            spread[j] = weighted @ column
            for total, codes in zip(sums, self.factors):
                total[:, j] = group_sums(weighted, codes, len(total))

        each_column(add_up, len(spread), len(values))
        return self.from_sums(sums, spread)

    def from_sums(self, sums: Sequence[Array], spread: Array) -> list[Array]:
        """The same, from the columns' weighted sums by level, and their sums of squares."""
        main = scaled(sums[self.main], self.share)
        if not self.others:
            return [main]
        rest = self.schur.solve(
            np.vstack([sums[j] for j in self.others]) - self.cross.T @ main,
            self.accuracy**2 * spread,
        )
        out = np.split(rest, np.cumsum([self.sizes[j] for j in self.others])[:-1])
        out.insert(self.main, main - scaled(self.cross @ rest, self.share))
        return out

    def identifies(self, codes: Sequence[Array]) -> Array:
        """For new combinations of levels, whether the sample determines the sum of the effects.

        It does if arbitrary effects are recovered, in that sum, from their own fitted values.
        """
        rng = np.random.default_rng(0)
        true = [rng.standard_normal((size, 2)) for size in self.sizes]
        found = self.effects(np.sum([t[own] for t, own in zip(true, self.factors)], axis=0))
        gap = np.sum([(t - f)[new] for t, f, new in zip(true, found, codes)], axis=0)
        return np.abs(gap).max(axis=1) < 1e-5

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


@dataclass(frozen=True)
class Span:
    """The space that a first step projects on. ``basis`` has full rank beyond the factors."""

    factors: tuple[Array, ...] = ()
    basis: Array | None = None

    @cached_property
    def _free_levels(self) -> list[int]:
        """Each factor's levels, less those that an earlier factor makes redundant."""
        return [
            int(codes.max()) + 1 - max((_components(a, codes) for a in self.factors[:j]), default=1)
            for j, codes in enumerate(self.factors)
        ]

    def columns(self, clusters: Sequence[Array] = ()) -> int:
        """The span's dimension as reghdfe counts it: factors nested in a cluster are free."""
        dense = 0 if self.basis is None else self.basis.shape[1]
        if not self.factors:
            return dense
        counted = [f for f in self.factors if not any(is_nested(f, codes) for codes in clusters)]
        span = self if len(counted) == len(self.factors) else Span(tuple(counted))
        return dense + 1 + sum(span._free_levels)


def is_nested(inner: Array, outer: Array) -> bool:
    """Whether every group of ``inner`` lies within one group of ``outer``."""
    home = np.empty(inner.max() + 1, dtype=outer.dtype)
    home[inner] = outer
    return bool((home[inner] == outer).all())


def _components(first: Array, second: Array) -> int:
    from scipy.sparse.csgraph import connected_components

    shift = int(first.max()) + 1
    size = shift + int(second.max()) + 1
    edges = sparse.coo_matrix((np.ones(len(first)), (first, second + shift)), shape=(size, size))
    return int(connected_components(edges, directed=False)[0])


class Projector:
    """The projection on a span under given row weights."""

    def __init__(self, span: Span, weight: Array) -> None:
        self.weight = weight
        self.absorber = Absorber(span.factors, weight) if span.factors else None
        self.basis = span.basis
        if self.basis is not None:
            if self.absorber is not None:
                self.basis = np.array(self.basis, order="F")
                self.absorber.remove(self.basis)
            factor = cholesky(gram(self.basis, weight))
            if factor is None:
                raise IdentificationError(
                    "The series basis is singular on these rows. Choose a smaller df or degree."
                )
            self.factor = factor

    def unscale(self, sums: Array) -> Array:
        """Multiply by the inverse of the basis' weighted cross-product."""
        return cholesky_solve(self.factor, sums)

    def coefficients(self, values: Array) -> Array:
        """Least-squares coefficients on the dense basis."""
        assert self.basis is not None
        return self.unscale((self.basis.T * self.weight) @ values)

    def remove(self, values: Array) -> None:
        """Replace the columns of ``values`` by their residuals."""
        if self.absorber is not None:
            self.absorber.remove(values)
        if self.basis is not None:
            values -= times(self.basis, self.coefficients(values))

    def fitted(self, values: Array) -> Array:
        """The projection of each column."""
        rest = np.array(values, order="F")
        self.remove(rest)
        return values - rest
