"""Tail probabilities and quantiles from ``scipy.special``; ``scipy.stats`` is slow to import.

``df_denom=None`` stands for the large-sample limit.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy


def tail(statistic: float, df: int, df_denom: float | None = None) -> float:
    """Upper tail of chi-squared, or of F."""
    statistic = np.maximum(statistic, 0.0)
    if df_denom is None:
        return float(scipy.special.chdtrc(df, statistic))
    return float(scipy.special.fdtrc(df, df_denom, statistic))


def critical_chi2(alpha: float, df: int, df_denom: float | None = None) -> float:
    """Critical value on the chi-squared scale, which is ``df`` times that of F."""
    if df_denom is None:
        return float(scipy.special.chdtri(df, alpha))
    return df * float(scipy.special.fdtri(df, df_denom, 1 - alpha))


@dataclass(frozen=True)
class Law:
    """``scale`` times a statistic on r restrictions is chi-squared, or r times F(r, df_denom)."""

    df_denom: float | None = None
    scale: float = 1.0

    @classmethod
    def hotelling(cls, df: float, restrictions: int) -> Law:
        """For a covariance that is the mean of ``df`` independent outer products."""
        left = df - restrictions + 1
        return cls(left, left / df) if left > 0 else cls(None, np.nan)

    def critical(self, alpha: float, df: int) -> float:
        return critical_chi2(alpha, df, self.df_denom) / self.scale


def two_sided(ratio: Any, df_denom: Any = None) -> Any:
    """Two-sided p-value of a normal, or t, ratio."""
    if df_denom is None:
        return 2 * scipy.special.ndtr(-np.abs(ratio))
    return 2 * scipy.special.stdtr(df_denom, -np.abs(ratio))


def critical_ratio(alpha: float, df_denom: Any = None) -> Any:
    """Two-sided critical value of a normal, or t, ratio."""
    if df_denom is None:
        return -float(scipy.special.ndtri(alpha / 2))
    return -scipy.special.stdtrit(df_denom, alpha / 2)


def weighted_chi2_tail(statistic: float, weights: Any) -> float:
    """The upper tail of ``sum w_j chi2(1)``, by Imhof's (1961) integral over u of
    ``sin(a(u) - u x / 2) / (u prod (1 + w^2 u^2)^(1/4))``, for ``a = sum arctan(w u) / 2``."""
    from scipy import integrate

    w, half = weights / weights.max(), statistic / weights.max() / 2
    # The law lies between those of one and of all terms at the largest weight.
    if (upper := tail(2 * half, len(w))) < 1e-12 or len(w) == 1 or half < 1e-12:
        return upper

    def wave(u: float, shift: float, part: Any) -> float:
        size = np.exp(-np.log1p((w * u) ** 2).sum() / 4) / u
        return float(part(np.arctan(w * u).sum() / 2 - shift * u) * size)

    # Beyond a few turns, the oscillation is left to a rule that is made for it.
    cut = 10 / half
    total = integrate.quad(
        wave, 0, cut, (half, np.sin), limit=400, points=np.geomspace(min(0.1, cut / 2), cut, 8)[:-1]
    )[0]
    for sign, part, other in ((1, np.sin, "cos"), (-1, np.cos, "sin")):
        total += sign * integrate.quad(wave, cut, np.inf, (0.0, part), weight=other, wvar=half)[0]
    return float(np.clip(0.5 + total / np.pi, 0, 1))


def conditional_lr_tail(statistic: float, strength: float, tested: int, moments: int) -> float:
    """P-value of the conditional likelihood ratio, given the identification statistic.

    With independent chi-squared A (``tested`` degrees) and B (the rest), the ratio exceeds x
    exactly when A + B x / (x + strength) does.
    """
    from scipy import integrate

    rest = moments - tested
    if rest == 0 or statistic <= 0:
        return tail(statistic, tested)
    limit = statistic + max(strength, 0.0)
    constant = (1 - rest / 2) * np.log(2) - scipy.special.gammaln(rest / 2)

    def integrand(root: float) -> float:
        density = np.exp(constant + scipy.special.xlogy(rest - 1, root) - root**2 / 2)
        return density * scipy.special.chdtrc(tested, max(statistic * (1 - root**2 / limit), 0.0))

    top = min(np.sqrt(limit), np.sqrt(rest) + 12)
    return tail(limit, rest) + integrate.quad(integrand, 0, top, epsabs=1e-12, epsrel=1e-9)[0]
