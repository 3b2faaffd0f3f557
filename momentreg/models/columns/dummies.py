"""A ``Stack`` whose many dummies stay codes, and are orthogonalised through their cross-product."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.data.design import Column, Indicator, by_term
from momentreg.models.columns.whitening import DenseStack, Stack
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, reciprocal, scaled
from momentreg.numerics.linalg import COLLINEAR, triangle
from momentreg.numerics.virtual.cells import Cells
from momentreg.numerics.virtual.implicit import Implicit

# Below these numbers of dummies and of their cells, dense columns are faster.
FEWEST, FEWEST_CELLS = 30, 1e6
# Dummies are collinear exactly or not at all, so their cross-product can show their rank.
_NULL = 1e-11
# A robust variance from codes loses twice the digits of this share of weight.
_LIGHT = 1e-4


def pays(
    columns: Sequence[Column], n: int, absorbed: Sequence[Array], weight: Array | None = None
) -> bool:
    """Whether codes are faster than dense columns, and as accurate under these weights.

    Each dummy needs its mean in every absorbed level, so those must be far fewer than rows.
    """
    dummies = sum(isinstance(column.given, Indicator) for column in columns)
    levels = sum(int(codes.max()) + 1 for codes in absorbed)
    faster = dummies >= FEWEST and n * dummies >= FEWEST_CELLS and levels <= n / 8
    return faster and (weight is None or _keeps_digits(columns, tuple(absorbed), weight))


def _keeps_digits(columns: Sequence[Column], absorbed: tuple[Array, ...], weight: Array) -> bool:
    """Whether the weights leave the dummies about as far from collinear as they are without them.

    If the reference level has almost no weight, the other dummies nearly sum to the constant.
    Cross-products then lose that level to rounding, while dense columns keep it.
    """
    if weight.min() >= _LIGHT * weight.max():
        return True
    coded = [c for c in columns if isinstance(c.given, Indicator) or c.name == "Intercept"]
    cells = _cells(coded, absorbed)
    mean_weights = np.bincount(cells.codes, weight) / np.bincount(cells.codes)
    if mean_weights.min() >= _LIGHT * mean_weights.max():
        return True

    def eigenvalues(weight: Array) -> Array:
        absorber = Absorber(absorbed, weight) if absorbed else None
        return np.linalg.eigvalsh(_correlations(cells.gram(weight), len(coded), absorber)[0])

    plain = eigenvalues(np.ones(len(weight)))
    return bool((eigenvalues(weight) >= _LIGHT * plain)[plain > _NULL].all())


def memory(columns: Sequence[Column], n: int, absorbed: Sequence[Array]) -> float:
    """The numbers that a fit holds at its peak: square matrices, effects and dense columns."""
    size, dense = len(columns), sum(not isinstance(column.given, Indicator) for column in columns)
    return (
        24.0 * size**2 + 8 * size * sum(int(codes.max()) + 1 for codes in absorbed) + 4 * n * dense
    )


class DummyStack(Stack):
    """It removes the ``absorbed`` effects and applies the weights itself.

    With S the dummies less their effects, ``S @ whiten`` is orthonormal. The columns are that times
    ``loadings``, plus ``values`` for those that are no dummies.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        centred: int,
        intercept: int | None,
        absorbed: tuple[Array, ...],
        weight: Array | None,
    ) -> None:
        coded = [
            j
            for j, c in enumerate(columns[:-1])
            if isinstance(c.given, Indicator) or j == intercept
        ]
        self.own = sorted(set(range(len(columns))) - set(coded))
        dense = DenseStack(
            [columns[j] for j in self.own], int(np.searchsorted(self.own, centred)), None
        )
        n, self.root = dense.n, None if weight is None else np.sqrt(weight)
        self.cells = _cells([columns[j] for j in coded], absorbed)
        floor, shifts = np.zeros((2, len(columns)))
        counts = self.cells.sums(np.ones((n, 1)), None)[: len(coded), 0]
        spread = np.sqrt(counts * (1 - counts / n))
        floor[coded] = np.maximum(COLLINEAR * spread, 1e-12 * counts**0.5)
        floor[self.own], shifts[self.own] = dense.floor, dense.shifts
        super().__init__(n, floor, shifts, intercept)
        self.loadings = np.zeros((len(coded), len(columns)))
        absorber = (
            Absorber(absorbed, np.ones(self.n) if weight is None else weight) if absorbed else None
        )
        self.whiten, self.loadings[:, coded] = _whitening(
            self.cells.gram(weight), len(coded), absorber
        )
        self.values = dense.values
        # The second round removes the rounding of the first.
        for _ in range(2):
            if absorber is not None:
                absorber.remove(self.values)
            found = self.whiten.T @ self.cells.sums(self.values, weight)
            self.values -= self.cells.times(self.whiten @ found)
            self.loadings[:, self.own] += found
        if self.root is not None:
            self.values = scaled(self.values, self.root)

    def factorise(self, size: int) -> None:
        rest = triangle(self.values[:, :-1]) if len(self.own) > 1 else np.zeros((0, 0))
        self.small = np.pad(self.loadings[:, :size], ((0, len(rest)), (0, 0)))
        self.small[len(self.loadings) :, self.own[:-1]] = rest

    def transformed(self, transform: Array) -> Any:
        on_cells = self.whiten @ (self.loadings @ transform)
        return Implicit(self.cells, self.root, on_cells, self.values, transform[self.own])


def _cells(columns: Sequence[Column], absorbed: Sequence[Array]) -> Cells:
    """These dummies or the constant, and then a dummy for each absorbed level."""
    terms = by_term(zip(columns, range(len(columns))), -1)
    constants = [j for j, column in enumerate(columns) if not isinstance(column.given, Indicator)]
    codes, examples = Cells.of([*(own for own, _ in terms), *absorbed])
    places, width = [np.full(len(examples), j) for j in constants], len(columns)
    places += [lookup[own[examples]] for own, lookup in terms]
    for own in absorbed:
        places.append(width + own[examples])
        width += int(own.max()) + 1
    found = np.column_stack(places)
    ends = np.append(0, np.cumsum((found >= 0).sum(axis=1)))
    table = sparse.csr_matrix((np.ones(ends[-1]), found[found >= 0], ends), (len(found), width))
    return Cells(codes, table)


def _correlations(gram: Any, size: int, absorber: Absorber | None) -> tuple[Array, Array, Array]:
    """The cross-product of the first ``size`` dummies less their absorbed effects, with each
    divided by its length; those lengths; and the effects."""
    columns = gram[:, :size].toarray()
    cross, length = columns[:size], np.sqrt(columns.diagonal())
    effects = np.zeros((0, size))
    if absorber is not None:
        sums = np.split(columns[size:], np.cumsum(absorber.sizes)[:-1])
        effects = np.vstack(absorber.from_sums(sums, length**2))
        cross = cross - columns[size:].T @ effects
    return cross * np.outer(reciprocal(length), reciprocal(length)), length, effects


def _whitening(gram: Any, size: int, absorber: Absorber | None) -> tuple[Array, Array]:
    """Coefficients on the dummies and the levels that give an orthonormal basis, padded with zeros;
    and the dummies in that basis."""
    correlations, length, effects = _correlations(gram, size, absorber)
    values, vectors = np.linalg.eigh(correlations)
    roots = np.sqrt(np.where(values > _NULL, values, 0.0))
    whiten = scaled(vectors * reciprocal(roots), reciprocal(length))
    return np.vstack([whiten, -effects @ whiten]), (vectors * roots).T * length
