"""Dependence in time: kernels over lags, and cosines."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.errors import DataError, NotApplicableError
from momentreg.moments.variance.dependence import CloseRows, Dependence, Memory, Units
from momentreg.numerics.arrays import (
    Array,
    group_sums,
    reciprocal,
    squares,
)
from momentreg.numerics.groupings import crossed
from momentreg.numerics.runtime.memory import require_memory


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

    def close_rows(self) -> CloseRows:
        """Two staggered cuts of each series, into stretches of twice the last lag."""
        line, lags = self.timeline, max(int(np.ceil(self.bandwidth)) - 1, 0)
        cuts = [(line.period + shift) // (2 * lags or 1) for shift in {0, lags}]
        return CloseRows(tuple(crossed(line.series, cut) for cut in cuts), "close in time")

    def limits_of_misspecified_gmm(self) -> list[str]:
        return [
            "With a HAC weight matrix, misspecified GMM has no root-n theory (Hall and Inoue "
            "2003). These standard errors treat the bandwidth as fixed; method='onestep' "
            "avoids that."
        ]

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
