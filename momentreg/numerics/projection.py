"""Weighted least squares on absorbed factors and a dense basis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from momentreg.errors import ConvergenceError, IdentificationError
from momentreg.numerics.arrays import Array, gram, group_sums, reciprocal, scaled, times
from momentreg.numerics.linalg import cholesky, cholesky_solve

_EXPLICIT_LEVELS = 1000


class Absorber:
    """Fixed effects. The largest factor is eliminated exactly, the rest by conjugate gradients."""

    def __init__(self, factors: tuple[Array, ...], weight: Array) -> None:
        self.factors, self.weight = factors, weight
        self.sizes = [int(codes.max()) + 1 for codes in factors]
        self.main = int(np.argmax(self.sizes))
        self.others = [j for j in range(len(factors)) if j != self.main]
        self.share = reciprocal(np.bincount(factors[self.main], weight, self.sizes[self.main]))
        if self.others:
            self.cross = sparse.hstack([self._table(self.main, j) for j in self.others]).tocsr()
            self.own = sparse.bmat(
                [[self._table(i, j) for j in self.others] for i in self.others]
            ).tocsr()
            self.schur = None
            if self.own.shape[0] <= _EXPLICIT_LEVELS:
                removed = self.cross.T @ (sparse.diags(self.share) @ self.cross)
                self.schur = (self.own - removed).toarray()

    def _table(self, i: int, j: int) -> sparse.csr_matrix:
        if i == j:
            return sparse.diags(np.bincount(self.factors[i], self.weight, self.sizes[i])).tocsr()
        cells = (self.factors[i], self.factors[j])
        return sparse.csr_matrix((self.weight, cells), shape=(self.sizes[i], self.sizes[j]))

    def effects(self, values: Array) -> list[Array]:
        """One least-squares solution: a levels-by-columns array for each factor."""
        sums = [np.empty((size, values.shape[1])) for size in self.sizes]
        spread = np.empty(values.shape[1])
        for j, column in enumerate(values.T):
            weighted = column * self.weight
            spread[j] = weighted @ column
            for total, codes in zip(sums, self.factors):
                total[:, j] = group_sums(weighted, codes, len(total))
        main = scaled(sums[self.main], self.share)
        if not self.others:
            return [main]
        rest = self._solve(np.vstack([sums[j] for j in self.others]) - self.cross.T @ main, spread)
        out = np.split(rest, np.cumsum([self.sizes[j] for j in self.others])[:-1])
        out.insert(self.main, main - scaled(self.cross @ rest, self.share))
        return out

    def _solve(self, right: Array, spread: Array) -> Array:
        """All columns at once. The system is singular but consistent, which the method allows."""
        precondition = reciprocal(self.own.diagonal())[:, None]
        solution, residual = np.zeros_like(right), right.copy()
        direction = precondition * residual
        size = (residual * direction).sum(axis=0)
        for _ in range(10_000 + 2 * len(right)):
            active = size > 1e-26 * spread
            if not active.any():
                return solution
            if self.schur is not None:
                image = self.schur @ direction
            else:
                within = scaled(self.cross @ direction, self.share)
                image = self.own @ direction - self.cross.T @ within
            length = active * size * reciprocal((direction * image).sum(axis=0))
            solution += length * direction
            residual -= length * image
            last, size = size, (precondition * residual**2).sum(axis=0)
            direction = precondition * residual + active * size * reciprocal(last) * direction
        raise ConvergenceError(
            "The absorbed effects did not converge: their levels are very weakly connected. "
            "Absorb fewer factors, or keep the largest connected group of rows."
        )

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
        for effect, codes in zip(self.effects(values), self.factors):
            for column, levels in zip(out.T, np.ascontiguousarray(effect.T)):
                column += levels.take(codes)
        return out

    def remove(self, values: Array) -> None:
        """Subtract the fitted effects in place."""
        for effect, codes in zip(self.effects(values), self.factors):
            for column, levels in zip(values.T, np.ascontiguousarray(effect.T)):
                column -= levels.take(codes)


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
