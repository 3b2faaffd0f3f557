"""The choice of the test behind ``lr_test``, and its special forms for LIML and Fuller.

For most methods the statistic is the rise in a criterion when the null is imposed, and is
chi-squared. The ``Estimator`` gives it as a ``Profile``, which fits again under each null.

LIML and Fuller are chosen for many or weak instruments, where their likelihood ratio is far above
chi-squared. Their p-value is therefore conditional on the instruments' strength, as in Moreira's
(2003) conditional likelihood ratio (CLR) test. Those tests extend ``LinearTest``, which has the
equation's reduced form, the Anderson-Rubin (AR) statistic, and the CLR's p-value and confidence
set. They replace only the statistic, and the strength on which it is conditioned.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.estimators.estimate import Null, Profile
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.linear_tests import (
    LEAST_UNEXPLAINED_SHARE,
    LinearStatistic,
    LinearTest,
)
from momentreg.inference.profiles import borrowed_note, require_enough_cosines


def ratio_test(fit: Fit, tested: Collection[int]) -> LinearTest | Profile:
    """Set up the likelihood ratio test, or its stand-in, of the parameters at these positions."""
    require_ratio_law(fit)
    # A ``borrowed_note`` says that the criterion is another method's, and is otherwise empty.
    if not _conditions_on_strength(fit):
        return replace(fit.estimator.ratio(fit), note=borrowed_note(fit, "ratio"))
    test: LinearTest
    if fit.problem.homoskedastic:
        test = _LimlRatio(fit, tested)
        note = borrowed_note(fit, "ratio")
    else:
        test = _robust_stand_in(fit, tested)
        note = (
            f"{fit.estimator.label}'s criterion assumes homoskedasticity, which this fit's "
            "covariance does not, so this test stands in for its likelihood ratio. Like LIML, it "
            "allows many instruments."
        )
    test.note = f"{note} {test.note}".strip()
    return test


def require_ratio_law(fit: Fit) -> None:
    """Refuse a covariance under which the distribution of this method's ratio is unknown."""
    require_enough_cosines(fit)
    if _conditions_on_strength(fit) and not fit.problem.homoskedastic:
        fit.require_usual_law(
            f"{fit.estimator.label}'s ratio test",
            "Use wald_test(), or kind='ar' or 'k' in weak_iv_test() and conf_set().",
        )


def _conditions_on_strength(fit: Fit) -> bool:
    """Whether the method is LIML or Fuller, on a model without generated regressors."""
    return fit.estimator.conditions_on_strength and not fit.problem.source.has_generated_regressors


def _robust_stand_in(fit: Fit, tested: Collection[int]) -> LinearTest:
    """The robust CLR test; or the difference in AR, where that test cannot be used."""
    try:
        clr = LinearTest(fit, tested, "clr")
    except NotApplicableError:
        pass  # Some endogenous coefficient is free.
    else:
        if clr.available:  # It is not with too few clusters.
            return clr
    return _ArDifference(fit, tested)


class _LimlRatio(LinearTest):
    """LIML's likelihood ratio under homoskedasticity, with a conditional p-value.

    Let P project on the instruments and ``M = I - P``. For the residual u at the estimate under the
    null, let ``a = n u'Pu / u'Mu``. Let ``m1 <= m2`` be the two least stationary values of that
    quotient over all coefficients. The statistic is ``n log((n + a) / (n + m1))``, and the strength
    is ``m1 + m2 - a``. With free endogenous coefficients, the p-value is Kleibergen's (2021) bound.
    """

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        super().__init__(fit, tested, "clr", keep_kind=True)
        self.name = "LIML likelihood ratio test"
        # The reduced form's covariance includes this correction, which a, m1 and m2 must not.
        self.correction = fit.small_sample_correction(self.form.n_instruments)
        coefficients = self.form.coefficients
        explained = coefficients.values.T @ coefficients.values
        noise = coefficients.covariance[:, 0, :, 0]
        # The two least stationary values of AR / (1 + AR).
        shares = linalg.eigvalsh(explained, explained + noise).clip(0)[:2]
        unexplained_shares = np.maximum(1 - shares, LEAST_UNEXPLAINED_SHARE)
        self.m1, self.m2 = self.correction * shares / unexplained_shares

    def statistic(self, fixed: Null) -> LinearStatistic:
        """The likelihood ratio at a null, and the strength."""
        n = self.fit.n
        a = self.correction * self.anderson_rubin(fixed)
        ratio = n * np.log1p((a - self.m1) / (n + self.m1)) / self.fit.score_correction()
        # The strength is measured with u'Mu over its degrees of freedom, and not over n.
        strength = (self.m1 + self.m2 - a) * self.fit.residual_df(self.form.n_instruments) / n
        return LinearStatistic(ratio, max(strength, 0.0))

    def breakpoints(self, j: int, alpha: float) -> None:
        """None, since the closed form for the CLR's set does not hold for this statistic."""
        return None


class _ArDifference(LinearTest):
    """The rise in the robust AR statistic when the null is imposed, with a conditional p-value.

    Let a be AR under the null, minimised over any free coefficients, and m1 its minimum over all.
    The statistic is ``a - m1``, and the strength is ``m1 + m2 - a``, where m2 is the robust rank
    statistic of the first stage. Under homoskedasticity that lies below AR's second stationary
    value, which LIML's ratio uses, and so this test is conservative.
    """

    def __init__(self, fit: Fit, tested: Collection[int]) -> None:
        super().__init__(fit, tested, "clr", keep_kind=True)
        self.name = "Anderson-Rubin difference test"
        self.rank_needed = self.form.n_excluded  # That of AR, which is less than CLR needs.
        self.available = fit.can_test(self.rank_needed)
        coefficients = self.form.coefficients
        is_overidentified = self.form.n_excluded > len(self.form.endogenous)
        # ``least_wald`` is the least Wald statistic of any combination of the columns.
        self.m1 = coefficients.least_wald() if is_overidentified else 0.0
        # The first column is the residual, and the others are the endogenous regressors.
        self.m2 = coefficients.without_first_column().least_wald()

    def statistic(self, fixed: Null) -> LinearStatistic:
        """The rise in AR at a null, and the strength."""
        a = self.anderson_rubin(fixed)
        return LinearStatistic(a - self.m1, max(self.m1 + self.m2 - a, 0.0))
