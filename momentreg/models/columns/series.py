"""Series regression: an unknown smooth function as a sum of splines or of powers.

A smooth term ``s(w)`` and a first step ``expect(x | z)`` both need one. The formula gives a
``Series`` for each function, with its arguments, whether it is a power series, and perhaps a size.
The *size* of a term is its degree if it is a power series, and otherwise the number of spline
columns for each argument. Its *width* is the number of columns that it has in all.

A size that the user leaves open is chosen by generalised cross-validation (GCV), which minimises::

    sum_i w_i e_i^2 / (n - p)^2

for the weights w_i, the residuals e_i, n rows and p independent columns.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression, Series
from momentreg.moments.first_steps import FirstStep
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, scale_rows, times
from momentreg.numerics.linalg import gram_root, independent_columns, triangular_inverse
from momentreg.numerics.projection import Projector, Span
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.splines import SeriesBasis

# The sizes among which GCV chooses, and the greatest width that it tries.
_SPLINE_SIZES = (3, 4, 5, 6, 7, 8, 10, 12, 15, 20)
_POWER_SIZES = (1, 2, 3, 4, 5, 6, 7, 8)
_MOST_COLUMNS_BY_GCV = 150
# The limit on the width of any term.
_MOST_COLUMNS = 2000
# A column is redundant if the earlier ones leave no more than this share of its length.
_REDUNDANT = 1e-7
# Building a basis holds about this many copies of it at once.
_COPIES = 5
# Stands in for n - p if the basis fits every row, so that GCV does not divide by zero.
_LEAST_DF = 1e-9


class SeriesDesign:
    """The columns of a sum of series terms, on a sample and on new data.

    The *raw* columns are a constant and then each term's basis, centred on the sample. A new design
    has the middle one of each term's candidate sizes, until ``choose`` is called.

    Attributes
    ----------
    terms : tuple of Series
        The terms. Each list below has one entry for each.
    weight : array of n
        The sampling weights.
    absorber : Absorber or None
        What removes the effects of absorbed factors, if the regression has those too.
    points : list of arrays, n x arguments
        The values of the term's arguments on the sample.
    sizes : list of int
        The term's present size.
    bases : list of SeriesBasis
        The function from points to the term's columns.
    means : list of arrays
        The weighted means of those columns on the sample.
    slices : list of slice
        Where those columns stand among the raw ones.
    transform : array, raw columns x p
        It drops the redundant raw columns, such as a constant that absorbed effects span. It makes
        the rest orthogonal under the weights, net of the effects, with mean squares of one.
    matrix : array, n x p
        The raw columns on the sample, times ``transform``.
    """

    def __init__(
        self, terms: Sequence[Series], table: Table, weight: Array, absorber: Absorber | None = None
    ) -> None:
        self.terms = tuple(terms)
        self.weight = weight
        self.absorber = absorber
        # What a transform such as scale(w) learns from the sample, and reuses on new data.
        self._states: dict[Expression, dict[str, Any]] = {
            argument: {} for term in terms for argument in term.arguments
        }
        self.points = [self._points_on(table, term) for term in terms]
        for term, points in zip(terms, self.points):
            if (np.ptp(points, axis=0) == 0).any():
                raise DataError(
                    f"Cannot smooth over {term.label}: it is constant. Remove the term."
                )
        self._candidates = [_candidate_sizes(term, table.n, len(terms)) for term in terms]
        self._resize([sizes[len(sizes) // 2] for sizes in self._candidates])

    def raw(self, table: Table) -> Array:
        """The raw columns on any table's rows."""
        term_columns = [
            basis(self._points_on(table, term)) for basis, term in zip(self.bases, self.terms)
        ]
        return self._raw_from(term_columns)

    def predict(self, table: Table, coefficients: Array) -> Array:
        """The function with these coefficients on ``matrix``, evaluated on any table's rows."""
        return self.raw(table) @ (self.transform @ coefficients)

    def residualised(self, values: Array) -> Array:
        """The residuals of columns on the series. Any absorbed effects must be gone already."""
        coefficients = (self._net_matrix.T * self.weight) @ values / len(values)
        return values - times(self._net_matrix, coefficients)

    def choose(self, target: Callable[[], Array]) -> None:
        """Set the sizes that the user left open, by GCV on the column that ``target`` returns.

        The search goes twice over the terms, changing one at a time. ``target`` is called once,
        before any size changes, and only if there is a choice to make.
        """
        if all(len(sizes) == 1 for sizes in self._candidates):
            return
        response = target()
        scores: dict[tuple[int, ...], float] = {}

        def gcv(sizes: tuple[int, ...]) -> float:
            if sizes not in scores:
                self._resize(sizes)
                n, p = self.matrix.shape
                sum_of_squares = self.weight @ self.residualised(response) ** 2
                scores[sizes] = float(sum_of_squares / max(n - p, _LEAST_DF) ** 2)
            return scores[sizes]

        best = tuple(self.sizes)
        for _ in range(2):
            for j, candidates in enumerate(self._candidates):
                trials = [(*best[:j], size, *best[j + 1 :]) for size in candidates]
                best = min(trials, key=gcv)
        self._resize(best)

    def undersmoothed(self) -> SeriesDesign:
        """A larger copy, for a confidence band. Each size that GCV chose doubles, or grows by four.

        GCV balances bias against variance, so a band at its size is off centre by a share of its
        width that does not vanish. A term grows only as far as the rows allow.
        """
        widest = min(len(self.weight) / (3 * len(self.terms)), _MOST_COLUMNS)
        sizes = []
        for term, size in zip(self.terms, self.sizes):
            wanted = size if term.size is not None else max(2 * size, size + 4)
            allowed = [trial for trial in range(size, wanted + 1) if _width(term, trial) <= widest]
            sizes.append(max(allowed, default=size))
        larger = copy.copy(self)
        larger._resize(sizes)
        return larger

    def describe(self, j: int) -> str:
        """The basis and size of term j, for the summary."""
        term = self.terms[j]
        size = self.sizes[j]
        text = f"power series, degree {size}" if term.power else f"spline, df={size}"
        if term.size is None:
            text += " by GCV"
        return text

    def _resize(self, sizes: Sequence[int]) -> None:
        """Build the bases at these sizes, and set every attribute that depends on them."""
        self.sizes = list(sizes)
        width = sum(map(_width, self.terms, sizes))
        require_memory(
            _COPIES * len(self.weight) * width,
            f"A series of {width:,} columns",
            "Choose a smaller df or degree.",
        )
        self.bases = list(map(_basis, self.terms, self.points, sizes))
        term_columns = [basis(points) for basis, points in zip(self.bases, self.points)]
        self.means = [self.weight @ columns / self.weight.sum() for columns in term_columns]
        ends = 1 + np.cumsum([columns.shape[1] for columns in term_columns])
        self.slices = [
            slice(end - columns.shape[1], end) for end, columns in zip(ends, term_columns)
        ]
        self._orthogonalise(self._raw_from(term_columns))

    def _orthogonalise(self, raw: Array) -> None:
        """Set ``transform`` and ``matrix``, and the matrix net of any absorbed effects."""
        net = raw.copy(order="F")
        if self.absorber is not None:
            self.absorber.remove(net)
        root = gram_root(scale_rows(net, np.sqrt(self.weight)))
        kept, _, upper = independent_columns(root, _REDUNDANT * np.linalg.norm(raw, axis=0))
        self.transform = np.zeros((raw.shape[1], len(kept)))
        self.transform[kept] = triangular_inverse(upper) * np.sqrt(len(raw))
        self.matrix = times(raw, self.transform)
        self._net_matrix = self.matrix if self.absorber is None else times(net, self.transform)

    def _points_on(self, table: Table, term: Series) -> Array:
        """The values of a term's arguments on a table's rows, with a column for each."""
        values = [table.numbers(argument, self._states[argument]) for argument in term.arguments]
        return np.array(values).T

    def _raw_from(self, term_columns: list[Array]) -> Array:
        """The raw columns, from each term's uncentred basis on some rows."""
        centred = [(columns - mean).T for columns, mean in zip(term_columns, self.means)]
        return np.vstack([np.ones(len(term_columns[0])), *centred]).T


def _basis(term: Series, points: Array, size: int) -> SeriesBasis:
    """A term's basis of this size, fitted to the sample's points."""
    return SeriesBasis.power(points, size) if term.power else SeriesBasis.spline(points, size)


def _width(term: Series, size: int) -> int:
    """The number of columns that a term has at this size, apart from a constant.

    A power series has every product of its arguments up to a total degree. A spline in several
    arguments has every product of their columns.
    """
    n_arguments = len(term.arguments)
    if term.power:
        return comb(size + n_arguments, n_arguments) - 1
    return (size + 1) ** n_arguments - 1


def _candidate_sizes(term: Series, n: int, n_terms: int) -> list[int]:
    """The size that the user gave, which is checked, or else the sizes that GCV may try."""
    if term.size is not None:
        width = _width(term, term.size)
        if width >= min(n - 1, _MOST_COLUMNS):
            raise DataError(
                f"The series in {term.label} has {width:,} columns for {n:,} rows, and must have "
                f"fewer than {min(n - 1, _MOST_COLUMNS):,}. Choose a smaller df or degree."
            )
        return [term.size]
    sizes = _POWER_SIZES if term.power else _SPLINE_SIZES
    # The width may grow as the cube root of n, and all terms together leave four rows per column.
    by_growth = 2 * n ** (1 / 3) * len(term.arguments) ** 1.5
    widest = min(by_growth, n / (4 * n_terms), _MOST_COLUMNS_BY_GCV)
    allowed = [size for size in sizes if _width(term, size) <= widest]
    return allowed or [sizes[0]]


@dataclass(frozen=True)
class FittedSeries:
    """A fitted series regression: its ``design``, and the ``coefficients`` on ``design.matrix``."""

    design: SeriesDesign
    coefficients: Array

    def predict(self, table: Table) -> Array:
        """The fitted values on any table's rows."""
        return self.design.predict(table, self.coefficients)


def series_regression(
    target: Array, terms: Sequence[Series], table: Table, weight: Array
) -> tuple[FittedSeries, Array, FirstStep]:
    """Regress a column on series terms, as a first step.

    Returns the regression, its fitted values, and the ``FirstStep`` through which standard errors
    allow for the noise in those values.
    """
    design = SeriesDesign(terms, table, weight)
    design.choose(lambda: target)
    coefficients, fitted, step = regression_step(target, design.matrix, weight)
    return FittedSeries(design, coefficients), fitted, step


def regression_step(target: Array, basis: Array, weight: Array) -> tuple[Array, Array, FirstStep]:
    """Regress a column on the independent columns of ``basis``, as a first step.

    Returns the coefficients, the fitted values, and the ``FirstStep`` that records their noise.
    """
    span = Span(basis=basis)
    coefficients = Projector(span, weight).coefficients(target)
    fitted = basis @ coefficients
    scale = np.array([target.std() or 1.0])
    step = FirstStep(span, (target - fitted)[:, None], weight, scale, partialled=False)
    return coefficients, fitted, step
