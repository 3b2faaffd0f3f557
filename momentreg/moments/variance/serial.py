"""Dependence in time: HAC kernels over lags, and the equal-weighted cosine estimator (EWC).

Both are a ``Dependence``: the matrix K in a covariance ``V'KV``, where V has a row for each row of
the data. Here K_ij depends on the periods of rows i and j. A ``Timeline`` gives each row's period
and its series. In a panel, HAC errors have one series for each entity, while Driscoll-Kraay errors
and EWC put all entities in one series.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.checks import plural
from momentreg.errors import DataError, IdentificationError, NotApplicableError
from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import CapturedVariance, CloseRows, Units, WeightRequest
from momentreg.numerics.arrays import Array, column_squares, group_sums, reciprocal
from momentreg.numerics.groupings import crossed
from momentreg.numerics.runtime.memory import require_memory

# Empty periods take memory too. A line may have this many positions for each row, plus a reserve.
_POSITIONS_PER_ROW = 50
_SPARE_POSITIONS = 10**7
# A kernel with more weights than this is applied by the fast Fourier transform.
_MOST_DIRECT_WEIGHTS = 100
# An estimated autocorrelation is capped here, where an AR(1) still has a long-run variance.
_HIGHEST_RHO = 0.99


def _bartlett(x: Array) -> Array:
    return np.maximum(1 - x, 0.0)


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * np.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    """``3 (sin z / z - cos z) / z^2`` for ``z = 6 pi x / 5``, in a form that is accurate near 0."""
    from scipy import special

    z = 6 * np.pi * x / 5
    return np.where(z > 0, 3 * special.spherical_jn(1, z) * reciprocal(z), 1.0)


#: Each kernel's weight as a function of ``x = |lag| / bandwidth``, as in Andrews (1991).
KERNELS = {"bartlett": _bartlett, "parzen": _parzen, "quadratic-spectral": _quadratic_spectral}


class Timeline:
    """Where each row lies in time.

    Attributes
    ----------
    period : array of int
        Each row's period, counted from the first. Periods may be missing, or shared by rows.
    series : array of int
        Each row's series. Rows of different series are unrelated. By default there is one.
    span : int
        The distance from the first period to the last.
    """

    def __init__(self, period: Array, series: Array | None = None) -> None:
        self.period = period - period.min()
        self.series = np.zeros(len(period), dtype=int) if series is None else series
        self.span = int(self.period.max())

    def positions(self, reach: int) -> Array:
        """Each row's position on one line that holds all series, end to end.

        Distances up to ``reach`` on that line are true lags. Longer ones, and those between two
        series, become ``reach + 1``. One convolution along the line then serves every series.
        """
        order = np.lexsort((self.period, self.series))
        distances = np.minimum(np.diff(self.period[order]), reach + 1)
        distances[np.diff(self.series[order]) != 0] = reach + 1
        positions = np.empty(len(order), dtype=np.int64)
        positions[order] = np.concatenate([[0], np.cumsum(distances)])
        if positions.max() > _POSITIONS_PER_ROW * len(positions) + _SPARE_POSITIONS:
            raise DataError(
                "The time variable is too sparse for this kernel: almost every period is empty. "
                "Number the periods consecutively, or give a smaller maxlags."
            )
        return positions


class Serial(Dependence):
    """HAC: K is ``kernel(|lag| / bandwidth)`` within a series, and zero between series.

    Attributes
    ----------
    positions : array of int
        Each row's position on the line of ``Timeline.positions``.
    lag_weights : array
        The kernel's weights, from the furthest lag through lag zero to the furthest lead.
    """

    serial = True
    definite = True

    def __init__(self, timeline: Timeline, kernel: str, bandwidth: float) -> None:
        self.timeline = timeline
        self.kernel = kernel
        self.bandwidth = bandwidth
        if kernel == "quadratic-spectral":
            reach = timeline.span  # This kernel has no last lag.
        else:
            reach = min(int(np.ceil(bandwidth)) - 1, timeline.span)
        self.positions = timeline.positions(reach)
        self.lag_weights = KERNELS[kernel](np.abs(np.arange(-reach, reach + 1)) / bandwidth)

    def apply(self, values: Array) -> Array:
        """Sum the rows at each position, convolve with the kernel, and give each row its value."""
        length = int(self.positions.max()) + 1
        advice = "Number the periods consecutively, or use the Bartlett kernel."
        require_memory(4 * length * values[0].size, f"A kernel over {length:,} periods", advice)
        sums = group_sums(values, self.positions, length)
        if len(self.lag_weights) <= _MOST_DIRECT_WEIGHTS:
            from scipy.ndimage import correlate1d

            return correlate1d(sums, self.lag_weights, axis=0, mode="constant")[self.positions]
        from scipy.signal import fftconvolve

        window = self.lag_weights if sums.ndim == 1 else self.lag_weights[:, None]
        return fftconvolve(sums, window, mode="same", axes=0)[self.positions]

    @cached_property
    def _shared_periods(self) -> Units | None:
        """The periods as units if rows share them, as under Driscoll-Kraay; otherwise None."""
        distinct, codes = np.unique(self.positions, return_inverse=True)
        return Units("periods", len(distinct), codes) if len(distinct) < len(codes) else None

    def units(self, n_rows: int) -> Units:
        """The periods if rows share them, and otherwise the rows."""
        return self._shared_periods or Units("rows", n_rows)

    @property
    def nests(self) -> tuple[Array, ...]:
        """The rows' periods if they share them, since any correlation is allowed within one."""
        periods = self._shared_periods
        return () if periods is None or periods.codes is None else (periods.codes,)

    def close_rows(self) -> CloseRows:
        """Two staggered cuts of each series, into stretches twice as long as the last lag.

        Any two rows within that lag of each other share a stretch in one of the cuts.
        """
        last_lag = max(int(np.ceil(self.bandwidth)) - 1, 0)
        length = max(2 * last_lag, 1)
        # Without lags the two shifts are equal, and the set keeps one.
        cuts = [(self.timeline.period + shift) // length for shift in {0, last_lag}]
        return CloseRows(tuple(crossed(self.timeline.series, cut) for cut in cuts), "close in time")

    def rank(self, n_rows: int) -> int:
        """The highest rank of a covariance: the units less one, as influence rows sum to zero."""
        return self.units(n_rows).size - 1

    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        """Those of the residuals; or the periods less one if rows share them, as for clusters."""
        units = self.units(n_rows)
        return residual_df if units.codes is None else units.size - 1

    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """``n / (n - k)``; or that of clusters, with the periods as such, if rows share them."""
        units = self.units(n_rows)
        if units.codes is None:
            return n_rows / residual_df
        return units.cluster_correction(n_rows, residual_df)

    def resampled_units(self, n_rows: int) -> Units:
        """Refuse a bootstrap that would draw rows independently."""
        raise NotApplicableError(
            "This fit allows serial correlation, which only kind='block' preserves. Use "
            "bootstrap(kind='block')."
        )

    def shortest_block(self) -> float:
        """The periods that a block bootstrap should keep together: the bandwidth."""
        return self.bandwidth

    def describe(self) -> str:
        """The kernel and its lags, for a summary."""
        return f"{self.kernel} kernel, maxlags = {self.bandwidth - 1:.4g}"

    def limits_of_misspecified_gmm(self) -> list[str]:
        """The note for a misspecification-robust GMM fit with a HAC weight matrix."""
        return [
            "With a HAC weight matrix, misspecified GMM has no root-n theory (Hall "
            "and Inoue 2003). These standard errors ignore that, and treat the bandwidth as fixed. "
            "Use method='onestep' to avoid the problem."
        ]

    def captured_variance(self, values: Array, known_rho: float = 0.0) -> CapturedVariance:
        """The share captured of an AR(1) with the highest autocorrelation among the columns."""
        positions = self.timeline.positions(1)
        sums = group_sums(values, positions, int(positions.max()) + 1)
        n_filled = int(np.count_nonzero(np.bincount(positions)))
        lagged_products = np.einsum("ij,ij->j", sums[1:], sums[:-1])
        estimated = float((lagged_products * reciprocal(column_squares(sums))).max())
        # An estimate within about two standard errors of zero is taken for noise.
        noise = np.clip(2 / n_filled**0.5, 0.1, 0.15)
        rho = min(estimated, _HIGHEST_RHO) if estimated > noise else 0.0
        rho = max(rho, known_rho)
        share, degrees = self._share_and_degrees(rho, n_filled)
        # With several series, ``n_filled`` counts a period once for each of them.
        n_periods = self.timeline.span + 1 if self.timeline.series.any() else n_filled
        return CapturedVariance(share, rho, degrees, n_periods)

    def _share_and_degrees(self, rho: float, n_periods: int) -> tuple[float, float]:
        """The share captured of an AR(1)'s long-run variance, and the degrees of freedom.

        For T periods and the weights w_l of the lags l, they are
        ``sum_l w_l rho^|l| (1 - rho) / (1 + rho)`` and ``T / sum_l w_l^2``.
        """
        weights = self.lag_weights
        lags = np.abs(np.arange(len(weights)) - len(weights) // 2)
        share = weights @ rho**lags * (1 - rho) / (1 + rho)
        return float(share), float(n_periods / (weights @ weights))


def default_cosines(periods: int) -> int:
    """``floor(0.4 T^(2/3))`` for T periods, and at least one (Lazarus et al. 2018)."""
    rounding = 1e-9  # So that a whole number is not rounded down.
    return max(int(0.4 * periods ** (2 / 3) + rounding), 1)


def captured_by_cosines(rho: float, periods: int, cosines: int) -> float:
    """The share of an AR(1)'s long-run variance that EWC captures.

    It is the mean of the AR(1)'s spectrum at the cosines' frequencies, over its value at zero.
    """
    angles = np.pi * np.arange(1, cosines + 1) / periods
    return float(np.mean((1 - rho) ** 2 / (1 - 2 * rho * np.cos(angles) + rho**2)))


class Cosine(Serial):
    """The equal-weighted cosine estimator, EWC (Lazarus, Lewis, Stock and Watson 2018).

    With nu cosines, and the sums g_t of the rows in each of T periods, the covariance is
    ``(T / nu) sum_j L_j L_j'`` over j = 1..nu, for
    ``L_j = sqrt(2 / T) sum_t g_t cos(pi j (t - 1/2) / T)``. It has nu degrees of freedom.

    Where a range of correlation is needed, as for the runs of a block bootstrap, it acts as a
    Bartlett kernel with the bandwidth ``T / nu``.
    """

    def __init__(self, period: Array, cosines: int) -> None:
        self.cosines = cosines
        self.own_degrees = cosines
        self.n_periods = int(period.max()) + 1
        super().__init__(Timeline(period), "bartlett", self.n_periods / cosines)

    def apply(self, values: Array) -> Array:
        """Transform the periods' sums to cosines, keep the first nu, and transform back."""
        from scipy import fft

        period = self.timeline.period
        amplitudes = fft.dct(group_sums(values, period, self.n_periods), norm="ortho", axis=0)
        amplitudes[0] = 0.0  # The constant is not one of the cosines.
        amplitudes[self.cosines + 1 :] = 0.0
        return fft.idct(amplitudes, norm="ortho", axis=0)[period] * (self.n_periods / self.cosines)

    def units(self, n_rows: int) -> Units:
        """The cosines, whose number limits the rank of a covariance."""
        return Units("cosines", self.cosines)

    def rank(self, n_rows: int) -> int:
        """The number of cosines. None is lost to the estimate, since each sums to zero."""
        return self.cosines

    def why_singular(self, n_rows: int, restrictions: int) -> str:
        """The message for a joint test of more restrictions than there are cosines."""
        return (
            f"With {self.cosines} {plural('cosine', self.cosines)}, the covariance of these "
            f"{restrictions} restrictions is singular. The EWC covariance needs a cosine for each "
            f"restriction, so refit with cov_kwds={{'df': {restrictions}}} or more."
        )

    def require_enough_to_weight(self, n_rows: int, request: WeightRequest) -> None:
        """Raise an error if there are too few cosines to invert the moments' covariance."""
        # A method that weights the rows itself uses the cosines only for its standard errors.
        if request.needs_independent_units or self.cosines >= request.n_moments:
            return
        raise IdentificationError(
            f"{request.label} needs as many cosines as moments to weight them, but the EWC "
            f"covariance has {self.cosines} {plural('cosine', self.cosines)} and "
            f"{request.n_moments} moments. Use '2sls' or 'onestep', fewer instruments, or "
            f"cov_kwds={{'df': {request.n_moments}}}."
        )

    def describe(self) -> str:
        """The numbers of cosines and periods, for a summary."""
        return f"{self.cosines} cosines, {self.n_periods:,} periods"

    def _share_and_degrees(self, rho: float, n_periods: int) -> tuple[float, float]:
        """The share captured of an AR(1)'s long-run variance, and nu.

        The count of filled periods is ignored, as the cosines run over the whole timeline.
        """
        return captured_by_cosines(rho, self.n_periods, self.cosines), float(self.cosines)
