"""Tests that keep their size however weak the instruments: AR, K and CLR."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import linalg

from momentreg.checks import choice
from momentreg.errors import NotApplicableError
from momentreg.estimators.efficient import updated_score
from momentreg.estimators.estimate import Null, Profile, score_form
from momentreg.estimators.under_null import updated_under_null
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import LINE, DirectTest, Intervals, angle_grid, between
from momentreg.inference.instruments.jackknife import JackknifeAr
from momentreg.inference.instruments.reduced_form import Coefficients, reduced_form
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.inference.profiles import ASSUMES_MOMENTS
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import Law, conditional_lr_tail, critical_chi2
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.linalg import cholesky, cholesky_solve, complement, quadratic_form
from momentreg.numerics.newton import SearchResult

NAMES = {
    "ar": "Anderson-Rubin test",
    "k": "Kleibergen K test",
    "clr": "Conditional likelihood ratio test",
}


def uses_reduced_form(fit: Fit) -> bool:
    """Whether the model is one linear equation; refuses those that no such test fits."""
    fit.require_unconditional(
        "weak_iv_test", "Use lr_test(), or fit 'gmm' on the spline instruments."
    )
    source = fit.built.source
    if source.generated:
        raise NotApplicableError(
            "Weak-instrument tests do not account for a first step, so they do not apply."
        )
    factors = source.moments.product_form()
    return (
        factors is not None
        and source.moments.linear
        and len(factors.instruments) == 1
        and source.box is None
        and not source.departure
    )


class LinearTests(DirectTest):
    """One kind of test on some coefficients of a linear equation."""

    def __init__(self, fit: Fit, tested: Collection[int], kind: str, form: str = "score") -> None:
        self.fit, self.form = fit, reduced_form(fit, also=tested, under_null=form == "score")
        self.note = ASSUMES_MOMENTS if fit.options.misspecified else ""
        self.size, self.count = len(self.form.coefficients.values), len(tested)
        self.free = [1 + i for i, j in enumerate(self.form.endogenous) if j not in tested]
        self.name = NAMES[kind] if not self.free else f"Subvector {NAMES[kind]}"
        self.kind = self._kind_in_effect(kind)
        self.rank = self.size - len(self.free)
        self.df = self.rank if self.kind == "ar" else self.count
        # The F distribution belongs to the Wald form; the score form is bounded by the clusters.
        is_f = self.kind != "clr" and (form == "wald" or fit.problem.homoskedastic)
        self.columns = self.form.columns if is_f else None
        if self.kind == "clr":
            fit.require_usual_law("The CLR test", "Use 'ar' or 'k'.")
        self.needed = self.size * (1 + self.count if self.kind == "clr" else 1)
        self.available = fit.can_test(self.needed)

    def _kind_in_effect(self, kind: str) -> str:
        if kind == "ar" or self.size == len(self.form.endogenous):
            return "ar"  # With no overidentification the three statistics are one.
        if self.free:
            raise NotApplicableError(
                f"The {NAMES[kind]} keeps its size only if every endogenous coefficient is tested. "
                "Give them all, or use kind='ar', which has a subvector form."
            )
        return kind

    def law(self, rest: float = 0.0) -> Law:
        """``rest`` is what K leaves of AR."""
        spent = self.rank - self.df
        return self.fit.law(self.df, self.columns, spent, rest if spent else 0.0)

    def anderson_rubin(self, fixed: Null) -> float:
        b = self.form.contrast(self.fit, dict(fixed))
        span = np.column_stack([b, np.eye(len(b))[:, self.free]])
        return self.form.coefficients.within(span).smallest()

    def statistic(self, fixed: Null) -> tuple[float, float]:
        """The statistic on the chi-squared scale; and the strength that CLR is conditioned on, or
        what K leaves of AR."""
        if self.kind == "ar":
            return self.anderson_rubin(fixed), np.nan
        full, b = self.form.coefficients, self.form.contrast(self.fit, dict(fixed))
        turned = full.within(np.column_stack([b, complement(b[:, None])]))
        factor = cholesky(turned.covariance[0, :, 0])
        if factor is None:
            return np.nan, np.nan
        g, link = turned.values[:, 0], turned.covariance[1:, :, 0]
        p = cholesky_solve(factor, g)
        # The first stage, less its regression on the moments, is independent of them.
        slope = turned.values[:, 1:] - (link @ p).T
        score = quadratic_form(p @ slope, slope.T @ cholesky_solve(factor, slope))
        if self.kind == "k":
            return score, g @ p - score
        flat = link.reshape(-1, self.size)
        removed = (flat @ cholesky_solve(factor, flat.T)).reshape(
            turned.covariance[1:, :, 1:].shape
        )
        strength = Coefficients(slope, turned.covariance[1:, :, 1:] - removed).smallest()
        gap = g @ p - strength
        root = np.sqrt(gap**2 + 4 * score * strength)
        return ((gap + root) / 2 if gap > 0 else 2 * score * strength / (root - gap)), strength

    def test(self, fixed: Null) -> HypothesisTest:
        statistic, strength = self.statistic(fixed)
        null = self.fit.null(fixed) + (
            ", and the instruments are valid" if self.kind == "ar" else ""
        )
        if np.isnan(statistic) or not self.available:
            return unavailable(self.name, null, self.size, self.fit.why_singular(self.needed))
        test = chi2_test(self.name, null, statistic, self.df, self.law(strength), self.note)
        if self.kind != "clr":
            return test
        pvalue = conditional_lr_tail(test.statistic, strength, self.count, self.rank)
        return replace(test, pvalue=pvalue, distribution=f"given strength {strength:.4g}")

    def margin(self, fixed: Null, alpha: float) -> float:
        """Positive where the test rejects."""
        statistic, strength = self.statistic(fixed)
        if self.kind != "clr":
            return statistic - self.law(strength).critical(alpha, self.df)
        # The conditional critical value lies between these, so most values need no integral.
        low, high = critical_chi2(alpha, self.count), critical_chi2(alpha, self.rank)
        if not low <= statistic <= high:
            return statistic - (low if statistic < low else high) + np.sign(statistic - low)
        return alpha - conditional_lr_tail(statistic, strength, self.count, self.rank)

    def intervals(self, j: int, alpha: float) -> Intervals:
        fit, centre, unit = self.fit, self.fit.params[j], self.form.unit(j)
        if not self.available or np.isnan(self.statistic({j: centre})[0]):
            reason = fit.why_singular(self.needed)
            raise NotApplicableError(f"The {self.name} is unavailable. {reason}")
        scale, exact = min(fit.scale(j), unit), self.breakpoints(j, alpha)
        if exact is None:
            grid = angle_grid(centre, scale, unit, 40 if self.free else 160)
        else:
            grid = between(exact, centre, unit)
        return sublevel_set(lambda b: self.margin({j: b}, alpha), grid, scale, LINE, exact is None)

    def breakpoints(self, j: int, alpha: float) -> Array | None:
        """Every value where the decision can change, if there is a closed form."""
        full, critical = self.form.coefficients, self.law().critical(alpha, self.df)
        if self.fit.problem.homoskedastic:
            cross, noise = full.values.T @ full.values, full.covariance[:, 0, :, 0]
            levels = (
                [critical] if self.kind == "ar" else self._levels(cross, noise, critical, alpha)
            )
            roots = [self._quadric_roots(cross - level * noise, j) for level in levels]
            return self._values(j, np.concatenate([[], *roots]))
        if self.kind != "ar" or self.free:
            return None
        # AR equals c where c V(t) - g(t) g(t)' is singular: a quadratic eigenvalue problem.
        m = critical * full.covariance - np.einsum("ia,jb->aibj", full.values, full.values)
        m, identity, zero = m / np.abs(m).max(), np.eye(self.size), np.zeros((self.size,) * 2)
        left = np.block([[zero, identity], [-m[0, :, 0], -m[0, :, 1] - m[1, :, 0]]])
        return self._values(
            j, linalg.eigvals(left, np.block([[identity, zero], [zero, m[1, :, 1]]]))
        )

    def _levels(self, cross: Array, noise: Array, critical: float, alpha: float) -> list[float]:
        """Under homoskedasticity K and CLR are functions of AR. These values of AR are critical."""
        from scipy import optimize

        shares = linalg.eigvalsh(cross, cross + noise)
        low, high = shares / np.maximum(1 - shares, 1e-15)
        if self.kind == "k":
            roots = np.roots([1.0, -(low + high + critical), low * high + critical * (low + high)])
            return list(roots.real[roots.imag == 0])

        def excess(ratio: float) -> float:
            return conditional_lr_tail(ratio, high - ratio, 1, self.size) - alpha

        top = min(high - low, critical_chi2(alpha, self.size) + 1)
        return [] if excess(top) >= 0 else [low + optimize.brentq(excess, 0, top, xtol=1e-12)]

    def _quadric_roots(self, form: Array, j: int) -> Array:
        own = [0, 1 + self.form.endogenous.index(j)]
        reduced = form[np.ix_(own, own)]
        if self.free:
            link = form[np.ix_(self.free, own)]
            reduced = reduced - link.T @ np.linalg.solve(form[np.ix_(self.free, self.free)], link)
        return np.roots([reduced[1, 1], 2 * reduced[0, 1], reduced[0, 0]])

    def _values(self, j: int, roots: Array) -> Array:
        real = np.isfinite(roots) & (np.abs(roots.imag) <= 1e-9 * (1 + np.abs(roots)))
        return self.fit.params[j] - self.form.unit(j) * roots.real[real]


def general_profile(fit: Fit, kind: str) -> Profile:
    """Stock and Wright's S, or Kleibergen's (2005) K, with the other parameters at their CUE."""
    if kind == "clr":
        raise NotApplicableError(
            "The CLR test is for one linear equation without bounds. Use kind='ar' or 'k'."
        )
    moments, center = fit.problem.moments, fit.estimator.center

    def stock_wright(fixed: Null) -> SearchResult:
        found = updated_under_null(fit, fixed, center).found
        return replace(found, value=2 * found.value)

    def kleibergen(fixed: Null) -> SearchResult:
        score = updated_score(fit, fixed, np.zeros((moments.q, 0)), center)
        if score.gradient is None or score.root is None:
            return score.found
        return replace(score.found, value=score_form(score.gradient, score.root))

    if kind == "k":
        return Profile(NAMES[kind], kleibergen)
    return Profile("Anderson-Rubin (Stock-Wright S) test", stock_wright, moments.q - moments.k)


def weak_iv(
    fit: Fit, tested: Collection[int], kind: str, form: str = "score"
) -> DirectTest | Profile:
    kind, form = (
        choice(kind, (*NAMES, "jar"), "kind of weak_iv_test"),
        choice(form, ("score", "wald"), "form"),
    )
    if kind == "jar":
        if form == "wald":
            raise NotApplicableError("The jackknife AR test has one form. Leave out form=.")
        return JackknifeAr(fit, tested)
    fit = fit.with_dummies
    if uses_reduced_form(fit):
        return LinearTests(fit, tested, kind, form)
    if form == "wald":
        raise NotApplicableError(
            "form='wald' is for one linear equation without bounds. Its counterpart here is a "
            "GMM fit with center=True."
        )
    return general_profile(fit, kind)
