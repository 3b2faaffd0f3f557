"""The test behind ``lr_test``: the method's own criterion, or a stand-in that it names."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.estimators.estimate import Null, Profile
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.weak_iv import LinearTests
from momentreg.inference.profiles import borrowed_note, require_cosines


class LimlRatio(LinearTests):
    """LIML's likelihood ratio, with the p-value conditioned on the instruments' strength.

    Let ``a = n u'Pu / u'Mu`` at the restricted estimate, and let ``m1 <= m2`` be that ratio's two
    least stationary values. The statistic is ``n log((n + a) / (n + m1))``. With many or weak
    instruments it is far above chi-squared, so it is conditioned on ``m1 + m2 - a`` as the CLR
    is (Moreira 2003). With free endogenous coefficients that is Kleibergen's (2021) bound.
    """

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        super().__init__(fit, tested, "clr")
        self.name = "LIML likelihood ratio test"
        full, self.factor = self.form.coefficients, fit.small_factor(self.form.columns)
        cross = full.values.T @ full.values
        shares = linalg.eigvalsh(cross, cross + full.covariance[:, 0, :, 0]).clip(0)
        self.least, self.second = self.factor * shares[:2] / np.maximum(1 - shares[:2], 1e-15)

    def _kind_in_effect(self, kind: str) -> str:
        return kind

    def statistic(self, fixed: Null) -> tuple[float, float]:
        n, a = self.fit.n, self.factor * self.anderson_rubin(fixed)
        ratio = n * np.log1p((a - self.least) / (n + self.least)) / self.fit.score_factor()
        # In units of the residual variance with its degrees of freedom.
        strength = (self.least + self.second - a) * self.fit.spare(self.form.columns) / n
        return ratio, max(strength, 0.0)

    def breakpoints(self, j: int, alpha: float) -> None:
        return None


class RobustRatio(LinearTests):
    """The same for a robust covariance, where the CLR test itself does not apply.

    The statistic is ``a - m1``: the robust subvector AR less its minimum. In place of m2 stands the
    robust rank statistic of the first stage. Under homoskedasticity that lies below m2, which makes
    the test conservative.
    """

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        super().__init__(fit, tested, "clr")
        self.name, self.needed = "Anderson-Rubin difference test", self.size
        self.available, full = fit.can_test(self.size), self.form.coefficients
        self.least = full.smallest() if self.size > len(self.form.endogenous) else 0.0
        self.second = full.within(np.eye(full.values.shape[1])[:, 1:]).smallest()

    def _kind_in_effect(self, kind: str) -> str:
        return kind

    def statistic(self, fixed: Null) -> tuple[float, float]:
        a = self.anderson_rubin(fixed)
        return a - self.least, max(self.least + self.second - a, 0.0)


def _conditions_on_strength(fit: Fit) -> bool:
    return fit.estimator.conditions_on_strength and not fit.problem.source.generated


def require_ratio_law(fit: Fit) -> None:
    """Refuse a covariance under which the law of this method's ratio is unknown."""
    require_cosines(fit)
    if _conditions_on_strength(fit) and not fit.problem.homoskedastic:
        fit.require_usual_law(
            f"{fit.estimator.label}'s ratio test",
            "Use wald_test(), or kind='ar' or 'k' in weak_iv_test() and conf_set().",
        )


def ratio_test(fit: Fit, tested: Collection[int]) -> LinearTests | Profile:
    require_ratio_law(fit)
    if not _conditions_on_strength(fit):
        return replace(fit.estimator.ratio(fit), note=borrowed_note(fit, "ratio"))
    if fit.problem.homoskedastic:
        return _noted(LimlRatio(fit, tested), borrowed_note(fit, "ratio"))
    note = (
        f"{fit.estimator.label}'s criterion assumes homoskedasticity, so this test stands in for "
        "it. Like LIML, it allows many instruments."
    )
    try:
        test = LinearTests(fit, tested, "clr")
        if test.available:
            return _noted(test, note)
    except NotApplicableError:
        pass  # Some endogenous coefficient is free.
    return _noted(RobustRatio(fit, tested), note)


def _noted(test: LinearTests, note: str) -> LinearTests:
    test.note = f"{note} {test.note}".strip()
    return test
