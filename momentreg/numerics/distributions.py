"""P-values and critical values of the distributions that the tests use.

They come from ``scipy.special``, because ``scipy.stats`` is slow to import. Throughout,
``df_denom`` is the degrees of freedom of t, or of the denominator of F. None stands for the
large-sample limit, which is the normal or chi-squared distribution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

# A probability or a statistic below this is as good as zero.
_NEGLIGIBLE = 1e-12


def tail(statistic: float, df: int, df_denom: float | None = None) -> float:
    """The probability that chi-squared(df), or F(df, df_denom), exceeds the statistic."""
    statistic = np.maximum(statistic, 0.0)
    if df_denom is None:
        return float(scipy.special.chdtrc(df, statistic))
    return float(scipy.special.fdtrc(df, df_denom, statistic))


def critical_chi2(alpha: float, df: int, df_denom: float | None = None) -> float:
    """The critical value of chi-squared(df), or ``df`` times that of F(df, df_denom)."""
    if df_denom is None:
        return float(scipy.special.chdtri(df, alpha))
    return df * float(scipy.special.fdtri(df, df_denom, 1 - alpha))


@dataclass(frozen=True)
class Law:
    """The distribution under the null of a statistic, such as Wald's, that tests r restrictions.

    Attributes
    ----------
    df_denom
        The scaled statistic is r times F(r, df_denom), or chi-squared(r) if this is None.
    scale
        The statistic is multiplied by this first. NaN means that there can be no test.
    """

    df_denom: float | None = None
    scale: float = 1.0

    @classmethod
    def hotelling(cls, df: float, restrictions: int) -> Law:
        """Hotelling's law, for a covariance that is the mean of ``df`` independent outer products.

        With r restrictions, ``(df - r + 1) / df`` times the statistic is r times F(r, df - r + 1).
        """
        df_denom = df - restrictions + 1
        if df_denom > 0:
            return cls(df_denom, df_denom / df)
        return cls(None, np.nan)

    def critical(self, alpha: float, df: int) -> float:
        """The critical value of the unscaled statistic, when it tests ``df`` restrictions."""
        return critical_chi2(alpha, df, self.df_denom) / self.scale


def two_sided(ratio: Any, df_denom: Any = None) -> Any:
    """The two-sided p-value of a normal or t ratio. Both arguments may be arrays."""
    if df_denom is None:
        return 2 * scipy.special.ndtr(-np.abs(ratio))
    return 2 * scipy.special.stdtr(df_denom, -np.abs(ratio))


def critical_ratio(alpha: float, df_denom: Any = None) -> Any:
    """The two-sided critical value of a normal or t ratio. ``df_denom`` may be an array."""
    if df_denom is None:
        return -float(scipy.special.ndtri(alpha / 2))
    return -scipy.special.stdtrit(df_denom, alpha / 2)


def weighted_chi2_tail(statistic: float, weights: Any) -> float:
    """The probability that a weighted sum of independent chi-squared(1) exceeds the statistic.

    For the weights w and the statistic x, Imhof (1961) gives it as

        1/2 + (1/pi) * integral over u > 0 of sin(a(u) - u x / 2) r(u),

    where ``a(u) = sum arctan(w u) / 2`` and ``r(u) = 1 / (u prod (1 + w^2 u^2)^(1/4))``.
    """
    from scipy import integrate

    w = weights / weights.max()
    half_x = statistic / weights.max() / 2
    # The tail would be this if every weight were the largest, and cannot be more.
    upper_bound = tail(2 * half_x, len(w))
    if upper_bound < _NEGLIGIBLE or len(w) == 1 or half_x < _NEGLIGIBLE:
        return upper_bound

    def integrand(u: float, frequency: float, wave: Callable[[float], float]) -> float:
        """``wave(a(u) - frequency u) r(u)``."""
        amplitude = np.exp(-np.log1p((w * u) ** 2).sum() / 4) / u
        return float(wave(np.arctan(w * u).sum() / 2 - frequency * u) * amplitude)

    # The ordinary rule takes the first turns of the sine.
    cut = 10 / half_x
    breaks = np.geomspace(min(0.1, cut / 2), cut, 8)[:-1]
    start = integrate.quad(integrand, 0, cut, (half_x, np.sin), limit=400, points=breaks)[0]
    # A rule for Fourier integrals takes the rest, as sin(a - b) = sin a cos b - cos a sin b.
    sin_cos = integrate.quad(integrand, cut, np.inf, (0.0, np.sin), weight="cos", wvar=half_x)[0]
    cos_sin = integrate.quad(integrand, cut, np.inf, (0.0, np.cos), weight="sin", wvar=half_x)[0]
    return float(np.clip(0.5 + (start + sin_cos - cos_sin) / np.pi, 0, 1))


def conditional_lr_tail(statistic: float, strength: float, tested: int, moments: int) -> float:
    """The p-value of the conditional likelihood ratio (CLR) test, which allows weak instruments.

    The test conditions on ``strength``, a statistic that measures identification. Let A and B be
    independent chi-squared, with ``tested`` and ``moments - tested`` degrees of freedom. Under the
    null, the ratio exceeds x exactly when ``A + B x / (x + strength)`` does. That is certain if
    ``B > x + strength``. For smaller B, the tail of A is integrated over the square root of B.
    """
    from scipy import integrate

    df_b = moments - tested
    if df_b == 0 or statistic <= 0:
        return tail(statistic, tested)
    certain_b = statistic + max(strength, 0.0)
    log_constant = (1 - df_b / 2) * np.log(2) - scipy.special.gammaln(df_b / 2)

    def integrand(sqrt_b: float) -> float:
        """The density of the square root of B, times the chance that A makes up the rest."""
        density = np.exp(log_constant + scipy.special.xlogy(df_b - 1, sqrt_b) - sqrt_b**2 / 2)
        needed_a = max(statistic * (1 - sqrt_b**2 / certain_b), 0.0)
        return density * scipy.special.chdtrc(tested, needed_a)

    # The density is negligible this far beyond its peak.
    top = min(np.sqrt(certain_b), np.sqrt(df_b) + 12)
    return tail(certain_b, df_b) + integrate.quad(integrand, 0, top, epsabs=1e-12, epsrel=1e-9)[0]
