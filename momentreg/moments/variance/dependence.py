"""How rows are correlated: the matrix K in every ``rows' K rows``.

The same object gives GMM's weight matrix and the covariance of any estimator. With a mass m,
the pair (i, j) counts ``sqrt(m_i m_j)`` times, which is exact for rows and for whole clusters.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from momentreg.errors import DataError, NotApplicableError
from momentreg.numerics.arrays import (
    Array,
    blocks_of,
    gram,
    group_sums,
    looked_up,
    products,
    reciprocal,
    scaled,
    squares,
)
from momentreg.numerics.groupings import crossed
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.runtime.passes import block_sum
from momentreg.numerics.virtual.base import Virtual
from momentreg.numerics.virtual.implicit import Implicit


@dataclass(frozen=True)
class Units:
    """``size`` groups of rows. ``codes`` gives each row's group, or None if it is its own."""

    name: str
    size: int
    codes: Array | None = None


@dataclass(frozen=True)
class Memory:
    """The share of some columns' variance that K ``captured``. In time, also their highest
    autocorrelation, the ``degrees`` of freedom that K has, and the number of periods."""

    captured: float = np.nan
    autocorrelation: float = np.nan
    degrees: float = np.nan
    periods: int = 0


class Dependence(ABC):
    """A symmetric n x n matrix, known through its products.

    Attributes
    ----------
    independent : bool
        K is the identity.
    serial : bool
        K is a kernel in time.
    definite : bool
        K is positive semi-definite, so every covariance is.
    clusters : tuple of arrays
        Each row's cluster, in each dimension.
    cosines : int or None
        K is a sum of this many outer products, so statistics follow Hotelling's law.
    if_indefinite : str
        Why a covariance can have negative eigenvalues.
    """

    independent = False
    serial = False
    definite = True
    clusters: tuple[Array, ...] = ()
    cosines: int | None = None
    if_indefinite = ""

    @cached_property
    def sizes(self) -> list[int]:
        """The number of clusters in each dimension."""
        return [int(codes.max()) + 1 for codes in self.clusters]

    def units(self, n: int) -> Units:
        """The groups whose number limits the rank of a covariance."""
        return Units("rows", n)

    def rank(self, n: int) -> int:
        """The highest rank of a covariance. Scores sum to zero, which costs one unit."""
        return self.units(n).size - 1

    @property
    def nests(self) -> tuple[Array, ...]:
        """Groupings within which any correlation is allowed."""
        return self.clusters

    def degrees_of_freedom(self, n: int, spare: int) -> int:
        """Those of t and F, for a regression that leaves ``spare`` rows."""
        units = self.units(n)
        return spare if units.codes is None else units.size - 1

    def small_factor(self, n: int, spare: int) -> float:
        """Stata's small-sample factor."""
        units = self.units(n)
        if units.codes is None:
            return n / spare
        return units.size / (units.size - 1) * (n - 1) / spare

    def resampled(self, n: int) -> Units:
        """The independent groups that a bootstrap can draw; a refusal if there are none."""
        return self.units(n)

    def shortest_block(self) -> float:
        """The periods that a block bootstrap should keep together; a refusal if it cannot."""
        return 1

    def stretches(self) -> tuple[Array, ...]:
        """Groupings in time or space, such that correlated rows share a group in one of them."""
        return ()

    def memory(self, values: Array, least: float = 0.0) -> Memory:
        """``least`` is an autocorrelation that is known from elsewhere."""
        return Memory()

    def trace(self, values: Array, factor: Array) -> float:
        """That of ``outer``, for the rows times a factor."""
        rows = scaled(values, factor)
        return float(np.einsum("ij,ij->", rows, self.apply(rows)))

    def describe(self) -> str:
        """Its settings, for the summary."""
        return ""

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """``K @ values``."""

    def neighbours(self, values: Array, mass: Array) -> Array:
        """The rows y for which ``sum(mass * x * y)`` is the covariance of x with ``values``."""
        root = np.sqrt(mass)
        return scaled(self.apply(scaled(values, root)), reciprocal(root))

    def outer(self, values: Array, mass: Array) -> Array:
        """``values' K values`` under a mass."""
        rooted = scaled(values, np.sqrt(mass))
        out = rooted.T @ self.apply(rooted)
        return (out + out.T) / 2

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        """``outer`` of the values times each column of ``factors``, side by side."""
        return self.outer(np.concatenate([values.T * column for column in factors.T]).T, mass)


class Independent(Dependence):
    """K is the identity."""

    independent = True

    def apply(self, values: Array) -> Array:
        return values

    def neighbours(self, values: Array, mass: Array) -> Array:
        return values

    def trace(self, values: Array, factor: Array) -> float:
        return float(
            block_sum(lambda b: squares(scaled(values[b], factor[b])).sum(), blocks_of(values))
        )

    def outer(self, values: Array, mass: Array) -> Array:
        def of_block(block: slice) -> Array:
            rooted = scaled(values[block], np.sqrt(mass[block]))
            return products(rooted, rooted)

        return block_sum(of_block, blocks_of(values))

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        if isinstance(values, Implicit):
            return np.block([[gram(values, a * b * mass) for a in factors.T] for b in factors.T])
        parent = super().outer_of_products
        return block_sum(lambda b: parent(values[b], factors[b], mass[b]), blocks_of(values))


class Entities(Independent):
    """Independent rows that each stand for an entity. If they are ``counted``, small-sample rules
    treat them as clusters of the data's rows."""

    def __init__(self, size: int, counted: bool) -> None:
        self.size, self.counted = size, counted

    def units(self, n: int) -> Units:
        return Units("entities", self.size)

    def degrees_of_freedom(self, n: int, spare: int) -> int:
        return self.size - 1 if self.counted else spare

    def small_factor(self, n: int, spare: int) -> float:
        return (self.size / (self.size - 1) * (n - 1) if self.counted else n) / spare

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the entities. Use kind='pairs' or 'multiplier'."
        )


class Clustered(Dependence):
    """K is one for rows that share a cluster in any dimension, by inclusion and exclusion."""

    if_indefinite = "A dimension of the multi-way clusters probably has too few."

    def __init__(self, dimensions: Sequence[Array]) -> None:
        self.clusters, self.definite = tuple(dimensions), len(dimensions) == 1
        self.terms = []
        for count in range(1, len(dimensions) + 1):
            for chosen in itertools.combinations(dimensions, count):
                codes = chosen[0]
                for other in chosen[1:]:
                    codes = crossed(codes, other)
                self.terms.append((1.0 if count % 2 else -1.0, codes, int(codes.max()) + 1))

    def units(self, n: int) -> Units:
        fewest = int(np.argmin(self.sizes))
        return Units("clusters", self.sizes[fewest], self.clusters[fewest])

    def resampled(self, n: int) -> Units:
        if len(self.clusters) > 1:
            raise NotApplicableError(
                "The bootstrap resamples clusters in one dimension. Refit with one cluster "
                "variable."
            )
        return self.units(n)

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the clusters. Use kind='pairs' or 'multiplier'."
        )

    def apply(self, values: Array) -> Array:
        return reduce(
            np.add,
            (
                looked_up(s * group_sums(values, codes, size), codes)
                for s, codes, size in self.terms
            ),
        )

    def trace(self, values: Array, factor: Array) -> float:
        if isinstance(values, Virtual):
            return float(np.trace(self._outer(values, [factor])))
        sums = ((sign, np.bincount(c, x * factor)) for x in values.T for sign, c, _ in self.terms)
        return float(sum(sign * own @ own for sign, own in sums))

    def _outer(self, values: Array, factors: Sequence[Array]) -> Array:
        """For the values times each factor, side by side."""
        out = np.zeros((values.shape[1] * len(factors),) * 2)
        for sign, codes, size in self.terms:
            sums = np.hstack([group_sums(scaled(values, f), codes, size) for f in factors])
            out += sign * sums.T @ sums
        return out

    def outer(self, values: Array, mass: Array) -> Array:
        return self._outer(values, [np.sqrt(mass)])

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        return self._outer(values, list(factors.T * np.sqrt(mass)))


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    from scipy import special

    z = 6 * np.pi * x / 5
    return np.where(z > 0, 3 * special.spherical_jn(1, z) * reciprocal(z), 1.0)


KERNELS = {
    "bartlett": lambda x: np.maximum(1 - x, 0.0),
    "parzen": _parzen,
    "quadratic-spectral": _quadratic_spectral,
}


class Timeline:
    """Each row's period and series. Rows of one series and period are summed before lagging."""

    def __init__(self, period: Array, series: Array | None = None) -> None:
        self.period = period - period.min()
        self.series = np.zeros(len(period), dtype=int) if series is None else series
        self.span = int(self.period.max())

    def cells(self, reach: int) -> Array:
        """Positions on one line where distances up to ``reach`` are true lags."""
        order = np.lexsort((self.period, self.series))
        gaps = np.minimum(np.diff(self.period[order]), reach + 1)
        gaps[np.diff(self.series[order]) != 0] = reach + 1
        out = np.empty(len(order), dtype=np.int64)
        out[order] = np.concatenate([[0], np.cumsum(gaps)])
        if out.max() > 50 * len(out) + 10**7:
            raise DataError(
                "The time variable is too sparse for this kernel: almost every period is empty. "
                "Number the periods consecutively, or give a smaller maxlags."
            )
        return out


class Serial(Dependence):
    """K is ``kernel(lag / bandwidth)`` within a series."""

    serial = True

    def __init__(self, timeline: Timeline, kernel: str, bandwidth: float) -> None:
        self.timeline, self.kernel, self.bandwidth = timeline, kernel, bandwidth
        unbounded = kernel == "quadratic-spectral"
        reach = timeline.span if unbounded else min(int(np.ceil(bandwidth)) - 1, timeline.span)
        self.cells = timeline.cells(reach)
        self.weights = KERNELS[kernel](np.abs(np.arange(-reach, reach + 1)) / bandwidth)

    @cached_property
    def _periods(self) -> Units | None:
        """The periods, if rows share them, as under Driscoll-Kraay."""
        distinct, codes = np.unique(self.cells, return_inverse=True)
        return Units("periods", len(distinct), codes) if len(distinct) < len(codes) else None

    def units(self, n: int) -> Units:
        return self._periods or super().units(n)

    @property
    def nests(self) -> tuple[Array, ...]:
        periods = self._periods
        return () if periods is None or periods.codes is None else (periods.codes,)

    def resampled(self, n: int) -> Units:
        raise NotApplicableError(
            "This fit allows serial correlation, which only kind='block' preserves."
        )

    def shortest_block(self) -> float:
        return self.bandwidth

    def stretches(self) -> tuple[Array, ...]:
        """Two staggered cuts of each series, into stretches of twice the last lag."""
        line, lags = self.timeline, max(int(np.ceil(self.bandwidth)) - 1, 0)
        cuts = [(line.period + shift) // (2 * lags or 1) for shift in {0, lags}]
        cells = (line.series * (cut.max() + 1) + cut for cut in cuts)
        return tuple(np.unique(cell, return_inverse=True)[1] for cell in cells)

    def memory(self, values: Array, least: float = 0.0) -> Memory:
        """The share is that of an AR(1), unless the autocorrelation is within its noise."""
        cells = self.timeline.cells(1)
        sums, periods = group_sums(values, cells, int(cells.max()) + 1), np.bincount(cells)
        lagged = np.einsum("ij,ij->j", sums[1:], sums[:-1])
        rho = float((lagged * reciprocal(squares(sums))).max())
        size = int(np.count_nonzero(periods))
        rho = max(min(rho, 0.99) if rho > np.clip(2 / size**0.5, 0.1, 0.15) else 0.0, least)
        captured, degrees = self._captured(rho, size)
        return Memory(
            captured, rho, degrees, self.timeline.span + 1 if self.timeline.series.any() else size
        )

    def _captured(self, rho: float, periods: int) -> tuple[float, float]:
        lags = np.abs(np.arange(len(self.weights)) - len(self.weights) // 2)
        share = self.weights @ rho**lags * (1 - rho) / (1 + rho)
        return float(share), float(periods / (self.weights @ self.weights))

    def describe(self) -> str:
        return f"{self.kernel} kernel, maxlags = {self.bandwidth - 1:.4g}"

    def apply(self, values: Array) -> Array:
        size = int(self.cells.max()) + 1
        cure = "Number the periods consecutively, or use the Bartlett kernel."
        require_memory(4 * size * values[0].size, f"A kernel over {size:,} periods", cure)
        line = group_sums(values, self.cells, size)
        if len(self.weights) <= 100:
            from scipy.ndimage import correlate1d

            return correlate1d(line, self.weights, axis=0, mode="constant")[self.cells]
        from scipy.signal import fftconvolve

        window = self.weights.reshape(-1, *[1] * (line.ndim - 1))
        return fftconvolve(line, window, mode="same", axes=0)[self.cells]


def default_cosines(periods: int) -> int:
    return max(int(0.4 * periods ** (2 / 3) + 1e-9), 1)


def captured_by_cosines(rho: float, periods: int, cosines: int) -> float:
    """The mean of an AR(1)'s spectrum at their frequencies, over its value at zero."""
    angles = np.pi * np.arange(1, cosines + 1) / periods
    return float(np.mean((1 - rho) ** 2 / (1 - 2 * rho * np.cos(angles) + rho**2)))


class Cosine(Serial):
    """The equal-weighted cosine estimator (Lazarus, Lewis, Stock and Watson 2018).

    With the sums g_t of T periods, ``S = (T / nu) sum_j L_j L_j'`` over j = 1..nu, for
    ``L_j = sqrt(2 / T) sum_t g_t cos(pi j (t - 1/2) / T)``.
    """

    cosines: int

    def __init__(self, period: Array, cosines: int) -> None:
        self.cosines, self.size = cosines, int(period.max()) + 1
        super().__init__(Timeline(period), "bartlett", self.size / cosines)

    def units(self, n: int) -> Units:
        return Units("cosines", self.cosines)

    def rank(self, n: int) -> int:
        return self.cosines

    def _captured(self, rho: float, periods: int) -> tuple[float, float]:
        return captured_by_cosines(rho, self.size, self.cosines), float(self.cosines)

    def describe(self) -> str:
        return f"{self.cosines} cosines, {self.size:,} periods"

    def apply(self, values: Array) -> Array:
        from scipy import fft

        period = self.timeline.period
        waves = fft.dct(group_sums(values, period, self.size), norm="ortho", axis=0)
        waves[0], waves[self.cosines + 1 :] = 0.0, 0.0
        return fft.idct(waves, norm="ortho", axis=0)[period] * (self.size / self.cosines)
