"""Tests for many instruments, which leave out each row's or cluster's own terms.

They follow Mikusheva and Sun (2022). For a column e with the controls partialled out, let H project
on the excluded instruments, and let M_W and M be what the controls and all instruments leave.
"""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import scipy

from momentreg.errors import NotApplicableError
from momentreg.estimators.estimate import Null
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import LINE, DirectTest, Intervals, between
from momentreg.inference.outcomes import HypothesisTest, StrengthTest, chi2_test
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.leverage.blocks import power_of_rest
from momentreg.numerics.leverage.hat import by_group

_HETEROGENEOUS = "This test also rejects if the effect differs between rows."
# Above this noncentrality, a 5% jackknife t test has size under 10%.
_STRONG = 2.5


class _Ratio:
    """``T(e) = N / sqrt(V)``, with ``N = e'He - sum_c e_c'H_cc (M_W)_cc^+ e_c``."""

    def __init__(self, fit: Fit, what: str) -> None:
        fit.require_in_memory(what)
        fit.require_unconditional(what, "Fit '2sls' or 'liml' on the spline instruments.")
        clusters = fit.problem.dependence.independent_groups(
            refusal=f"{what} needs independent rows or one-way clusters. Refit with those, or use "
            "weak_iv_test(kind='ar') and strength_test(kind='exact')."
        )
        self.equation = fit.estimator.projected(fit, what)
        self.own = self.equation.own_terms(clusters)
        self.size = self.equation.excluded
        if self.own.codes is None and self.own.large.whole:
            raise NotApplicableError(
                f"{what} leaves out each row, but the instruments fit {self.own.large.whole:,} "
                "rows exactly, as they do a judge's only case. Drop those rows, as 'ujive' does."
            )
        if 2 * self.own.lone > self.size:
            raise NotApplicableError(
                f"{what} leaves out each cluster, but {self.own.lone:,} of the {self.size:,} "
                "instruments live in one cluster. Cluster on groups that cut across them."
            )

    def parts(self, e: Array) -> tuple[float, float]:
        """N and V. With Q'Q = I and H = QQ', V is twice

        for rows:     ``|Q' diag(a) Q|^2 - sum (H_ii a_i)^2``, for ``a_i = e_i (Me)_i / M_ii``;
        for clusters: ``|sum s_c s_c'|^2 - sum |s_c|^4``, for ``s_c = Q_c'e_c``.
        """
        own, large, small, undo = (
            self.own,
            self.equation.large,
            self.equation.small,
            power_of_rest(-1),
        )
        numerator = e @ (self.equation.explained(e) - own.explained(own.small.apply(undo, e)))
        if own.codes is None:
            weight = e * own.large.apply(undo, large.residual(e))
            groups, diagonal = None, own.explained(weight)
        else:
            groups = by_group(e, own.codes)
            diagonal = groups @ own.explained(e)
        of_large, of_small = large.parts(groups), small.parts(groups)
        by_large, by_small = of_large, of_small
        if own.codes is None:
            by_large, by_small = (hat.parts(by_group(weight, None)) for hat in (large, small))
        whole = large.squared_norm(of_large, large, by_large)
        whole -= 2 * large.squared_norm(of_large, small, by_small)
        whole += small.squared_norm(of_small, small, by_small)
        return float(numerator), 2 * float(whole - diagonal @ diagonal)

    def statistic(self, slope: float) -> float:
        """``K + sqrt(2K) T``, which is on the chi-squared scale."""
        e = self.equation.y - slope * self.equation.x
        return self.scaled(*self.parts(e / (np.linalg.norm(e) or 1.0)))

    def scaled(self, numerator: float, variance: float) -> float:
        ratio = numerator / np.sqrt(variance) if variance > 0 else np.copysign(np.inf, numerator)
        return max(self.size + np.sqrt(2 * self.size) * ratio, 0.0)


class JackknifeAr(DirectTest):
    name, note = "Jackknife Anderson-Rubin test", _HETEROGENEOUS

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        self.fit, self.ratio = fit, _Ratio(fit, f"The {self.name}")
        self.j = self.ratio.equation.j
        if list(tested) != [self.j]:
            raise NotApplicableError(
                f"The {self.name} is for the endogenous coefficient, {fit.names[self.j]}, alone. "
                "For others use wald_test()."
            )

    def test(self, fixed: Null) -> HypothesisTest:
        null = f"{self.fit.null(fixed)}, and the instruments are valid"
        statistic = self.ratio.statistic(fixed[self.j])
        return chi2_test(self.name, null, statistic, self.ratio.size, note=self.note)

    def intervals(self, j: int, alpha: float) -> Intervals:
        """N is quadratic and V quartic in the slope, so five points give them everywhere."""
        ratio, y, x = self.ratio, self.ratio.equation.y, self.ratio.equation.x
        centre = y @ x / (x @ x)
        u = y - centre * x
        unit, nodes = float(np.sqrt(u @ u / (x @ x))), np.linspace(-1, 1, 5)
        parts = np.array([ratio.parts((u - t * unit * x) / np.linalg.norm(u)) for t in nodes])
        numerator, variance = (
            np.polynomial.Polynomial(np.polynomial.polynomial.polyfit(nodes, values, degree))
            for values, degree in zip(parts.T, (2, 4))
        )
        critical = critical_chi2(alpha, ratio.size)
        border = numerator**2 - (critical - ratio.size) ** 2 / (2 * ratio.size) * variance
        roots = np.concatenate([border.roots(), numerator.roots()]).real

        def margin(slope: float) -> float:
            t = (slope - centre) / unit
            return ratio.scaled(numerator(t), variance(t)) - critical

        grid = between(centre + unit * roots, centre, unit)
        return sublevel_set(margin, grid, min(self.fit.scale(j), unit), LINE, False)


def jackknife_j(fit: Fit) -> HypothesisTest:
    """After Chao, Hausman, Newey, Swanson and Woutersen (2014)."""
    if not fit.estimator.allows_many:
        raise NotApplicableError(
            f"The jackknife J needs an estimate that many instruments do not bias, which "
            f"{fit.estimator.label} is not. Fit 'ujive', 'liml' or 'fuller'."
        )
    ratio = _Ratio(fit, "The jackknife J")
    if ratio.size == 1:
        raise NotApplicableError(
            "The model is exactly identified, so it has no overidentifying restrictions to test."
        )
    statistic, null = ratio.statistic(fit.params[ratio.equation.j]), "all instruments are valid"
    return chi2_test("Jackknife J test", null, statistic, ratio.size - 1, note=_HETEROGENEOUS)


def f_tilde(fit: Fit, alpha: float) -> StrengthTest:
    ratio = _Ratio(fit, "The jackknife F")
    numerator, variance = ratio.parts(ratio.equation.x / np.linalg.norm(ratio.equation.x))
    statistic = numerator / np.sqrt(variance) if variance > 0 else np.nan
    note = "" if ratio.own.codes is None else "The critical value is proved for independent rows."
    return StrengthTest(
        "Jackknife F-tilde test",
        "a 5% jackknife t test may reject over 10% of the time",
        float(statistic),
        float(scipy.special.ndtr(_STRONG - statistic)),
        ratio.size,
        f"N({_STRONG}, 1)",
        note=note if variance > 0 else "Its variance estimate is not positive.",
        critical_value=_STRONG - float(scipy.special.ndtri(alpha)),
    )
