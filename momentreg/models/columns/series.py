"""Series terms on a sample: their bases, and their sizes by generalised cross-validation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression, Series
from momentreg.moments.first_steps import FirstStep
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, scaled, times
from momentreg.numerics.linalg import independent_columns, triangle, triangular_inverse
from momentreg.numerics.projection import Projector, Span
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.splines import SeriesBasis

_SPLINE_SIZES = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20)
_POWER_SIZES = (1, 2, 3, 4, 5, 6, 7, 8)
_MOST_COLUMNS = 2000


def _width(term: Series, size: int) -> int:
    from math import comb

    count = len(term.arguments)
    return comb(size + count, count) - 1 if term.power else (size + 1) ** count - 1


class SeriesDesign:
    """Additive series terms. ``matrix`` spans them and, unless effects are absorbed, a constant.

    It equals ``raw(table) @ transform``, where the raw columns are a constant and then each
    term's basis, centred on the sample.
    """

    def __init__(
        self, terms: Sequence[Series], table: Table, weight: Array, absorber: Absorber | None = None
    ) -> None:
        self.terms, self.weight, self.absorber = tuple(terms), weight, absorber
        self.states: dict[Expression, dict[str, Any]] = {
            argument: {} for term in terms for argument in term.arguments
        }
        self.points = [self._points(term, table) for term in terms]
        for term, points in zip(terms, self.points):
            if (np.ptp(points, axis=0) == 0).any():
                raise DataError(
                    f"Cannot smooth over {term.label}: it is constant. Remove the term."
                )
        self.candidates = [self._candidates(term, table.n) for term in terms]
        self.resize([sizes[len(sizes) // 2] for sizes in self.candidates])

    def _points(self, term: Series, table: Table) -> Array:
        return np.array([table.numbers(item, self.states[item]) for item in term.arguments]).T

    def _candidates(self, term: Series, n: int) -> list[int]:
        if term.size is not None:
            if _width(term, term.size) >= min(n - 1, _MOST_COLUMNS):
                raise DataError(
                    f"The series in {term.label} has {_width(term, term.size):,} columns for "
                    f"{n:,} rows; the limit is {_MOST_COLUMNS:,}. Choose a smaller df or degree."
                )
            return [term.size]
        sizes = _POWER_SIZES if term.power else _SPLINE_SIZES
        most = min(2 * n ** (1 / 3) * len(term.arguments) ** 1.5, n / (4 * len(self.terms)), 150)
        return [size for size in sizes if _width(term, size) <= most] or [sizes[0]]

    def resize(self, sizes: Sequence[int]) -> None:
        """Build the basis at these sizes."""
        self.sizes = list(sizes)
        width = sum(map(_width, self.terms, sizes))
        cure = "Choose a smaller df or degree."
        require_memory(5 * len(self.weight) * width, f"A series of {width:,} columns", cure)
        self.bases = [
            (SeriesBasis.power if term.power else SeriesBasis.spline)(points, size)
            for term, points, size in zip(self.terms, self.points, sizes)
        ]
        blocks = [basis(points) for basis, points in zip(self.bases, self.points)]
        self.means = [self.weight @ block / self.weight.sum() for block in blocks]
        ends = 1 + np.cumsum([block.shape[1] for block in blocks])
        self.slices = [slice(end - block.shape[1], end) for end, block in zip(ends, blocks)]
        raw = self._joined(blocks)
        within = raw.copy(order="F")
        if self.absorber is not None:
            self.absorber.remove(within)
        small = triangle(scaled(within, np.sqrt(self.weight)))
        kept, _, upper = independent_columns(small, 1e-7 * np.linalg.norm(raw, axis=0))
        self.transform = np.zeros((raw.shape[1], len(kept)))
        self.transform[kept] = triangular_inverse(upper) * np.sqrt(len(raw))
        self.matrix = times(raw, self.transform)
        self._within = self.matrix if self.absorber is None else times(within, self.transform)

    def _joined(self, blocks: list[Array]) -> Array:
        centred = [(block - mean).T for block, mean in zip(blocks, self.means)]
        return np.vstack([np.ones(len(blocks[0])), *centred]).T

    def raw(self, table: Table) -> Array:
        """The raw columns on other rows."""
        return self._joined([b(self._points(t, table)) for b, t in zip(self.bases, self.terms)])

    def remove(self, values: Array) -> Array:
        """The residuals of columns from which any absorbed effects are already gone."""
        return values - times(self._within, (self._within.T * self.weight) @ values / len(values))

    def choose(self, target: Callable[[], Array]) -> None:
        """Minimise GCV, one term at a time. ``target`` is evaluated at the middle sizes."""
        if all(len(sizes) == 1 for sizes in self.candidates):
            return
        response, n = target(), len(self.weight)
        scores: dict[tuple[int, ...], float] = {}

        def score(sizes: tuple[int, ...]) -> float:
            if sizes not in scores:
                self.resize(sizes)
                error = self.weight @ self.remove(response) ** 2
                scores[sizes] = float(error / max(n - self.matrix.shape[1], 1e-9) ** 2)
            return scores[sizes]

        best = tuple(self.sizes)
        for _ in range(2):
            for j, sizes in enumerate(self.candidates):
                best = min(((*best[:j], size, *best[j + 1 :]) for size in sizes), key=score)
        self.resize(best)

    def undersmoothed(self) -> SeriesDesign:
        """A copy whose chosen sizes are doubled, as far as the rows allow.

        GCV balances bias against variance, so a band at its size is off centre by a share of its
        width that does not vanish.
        """
        most = min(len(self.weight) / (3 * len(self.terms)), _MOST_COLUMNS)
        sizes = []
        for term, size in zip(self.terms, self.sizes):
            wanted = size if term.size is not None else max(2 * size, size + 4)
            fitting = [s for s in range(size, wanted + 1) if _width(term, s) <= most]
            sizes.append(max(fitting, default=size))
        out = copy.copy(self)
        out.resize(sizes)
        return out

    def describe(self, j: int) -> str:
        term = self.terms[j]
        size = (
            f"power series, degree {self.sizes[j]}" if term.power else f"spline, df={self.sizes[j]}"
        )
        return size + (" by GCV" if term.size is None else "")


@dataclass(frozen=True)
class FittedSeries:
    """A series regression whose fitted values are a generated regressor."""

    design: SeriesDesign
    coefficients: Array

    def predict(self, table: Table) -> Array:
        return self.design.raw(table) @ (self.design.transform @ self.coefficients)


def series_regression(
    target: Array, terms: Sequence[Series], table: Table, weight: Array
) -> tuple[FittedSeries, Array, FirstStep]:
    """The regression, its fitted values, and the first step that accounts for them."""
    design = SeriesDesign(terms, table, weight)
    design.choose(lambda: target)
    coefficients, fitted, step = regression_step(target, design.matrix, weight)
    return FittedSeries(design, coefficients), fitted, step


def regression_step(target: Array, basis: Array, weight: Array) -> tuple[Array, Array, FirstStep]:
    """Coefficients, fitted values and first step of a regression on a basis of full rank."""
    span = Span(basis=basis)
    coefficients = Projector(span, weight).coefficients(target)
    fitted = basis @ coefficients
    scale = np.array([target.std() or 1.0])
    return coefficients, fitted, FirstStep(span, (target - fitted)[:, None], weight, scale, False)
