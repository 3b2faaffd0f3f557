"""Which values of the parameters the data allow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from momentreg.checks import number, position
from momentreg.errors import ConvergenceError, NotApplicableError, OptionError, quietly
from momentreg.inference.cautions.pvalues import (
    AR,
    JACKKNIFE,
    PAIRS,
    RATIO,
    WALD_FORM,
    WEAK_IV,
    WILD,
)
from momentreg.inference.confidence_sets import conf_set, evaluate_at, inverted
from momentreg.inference.hypotheses.ratio import ratio_test
from momentreg.inference.hypotheses.score import score_statistic
from momentreg.inference.instruments.weak_iv import weak_iv
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.inference.profiles import profile_test
from momentreg.inference.resampling.score import bootstrap_score
from momentreg.inference.resampling.wild import WildTest
from momentreg.numerics.distributions import critical_chi2
from momentreg.numerics.linalg import SingularError, quadratic_form
from momentreg.report import plots
from momentreg.results.base import Members, computed
from momentreg.results.portable.contrasts import WaldTests

_CONCERNS = {
    **dict.fromkeys(("lr", "score"), (RATIO,)),
    **dict.fromkeys(("k", "clr"), (WEAK_IV,)),
    **dict.fromkeys(("wild", "wild-ar"), (WILD,)),
    "ar": (WEAK_IV, AR),
    "jar": (JACKKNIFE,),
    "tf": (WALD_FORM,),
}


def _concerns(kind: str, form: str) -> tuple[str, ...]:
    """The kinds of p-value whose cautions a test gets."""
    return (WALD_FORM, WEAK_IV) if form.lower() == "wald" else _CONCERNS[kind.lower()]


class Hypotheses(Members, WaldTests):
    """Tests of the parameters, and confidence sets."""

    @computed
    def lr_test(self, values: Mapping[str, float]) -> HypothesisTest:
        """Test values of some parameters by the rise in the criterion, profiling out the rest.

        The likelihood methods, CUE, efficient GMM and LIML use their own criterion where it is
        valid. Otherwise another stands in, and the result's ``note`` names it.
        """
        fixed = self._fit.hypothesis(values)
        test = evaluate_at(self._fit, ratio_test(self._fit, fixed), fixed)
        return self._noted(test, RATIO, about=self._about(fixed))

    @computed
    def score_test(
        self,
        values: Mapping[str, float],
        suspect: Sequence[str] | None = None,
        local: Sequence[str] | None = None,
        sigma: str = "matched",
        reps: int | None = None,
        seed: Any = None,
        n_jobs: int = 1,
    ) -> HypothesisTest:
        """Score test of some parameters, optionally adjusted for local misspecification.

        Parameters
        ----------
        values : dict
            The null values.
        suspect : list of str, optional
            Instruments that may be slightly invalid.
        local : list of str, optional
            Parameters that are assumed to be zero, but may be slightly off.
        sigma : {"matched", "plain"}
            Whether the score's variance uses the weights of the score itself, or equal weights.
            The two are the same for GMM with a fixed weight matrix.
        reps : int, optional
            Take the p-value from this many bootstrap draws, with or without an adjustment. The
            draws resample rows, clusters or blocks of periods, and keep any violation of the
            suspect instruments that the sample has.
        seed, n_jobs : optional
            As for ``bootstrap``.
        """
        if reps is None and (seed is not None or n_jobs != 1):
            raise OptionError("seed and n_jobs belong to the bootstrap. Give reps= too.")
        fit, fixed = self._fit, self._fit.hypothesis(values)
        statistic = score_statistic(fit, suspect, local, sigma)
        if reps is None:
            test = profile_test(fit, statistic.profile(fit), fixed)
            return self._noted(test, RATIO, about=self._about(fixed))
        test = bootstrap_score(fit, statistic, fixed, reps, seed, n_jobs)
        return self._noted(test, PAIRS, about=self._about(fixed))

    @computed
    def weak_iv_test(
        self, values: Mapping[str, float], kind: str = "ar", *, form: str = "score"
    ) -> HypothesisTest:
        """A test that keeps its size with weak instruments, under the fit's covariance type.

        Parameters
        ----------
        values : dict
            The null values.
        kind : {"ar", "k", "clr", "jar"}
            Anderson-Rubin, Kleibergen's K, the conditional likelihood ratio, or the jackknife AR
            for many instruments.
        form : {"score", "wald"}
            Whether a robust variance imposes the null. The Wald form is Stata's, and an F with
            ``small=True``; it rejects too often with few clusters. Unadjusted tests have one form.
        """
        fixed = self._fit.hypothesis(values)
        test = evaluate_at(self._fit, weak_iv(self._fit, fixed, kind, form), fixed)
        return self._noted(test, *_concerns(kind, form))

    @computed
    def wild_test(
        self,
        values: Mapping[str, float],
        kind: str = "t",
        reps: int = 9999,
        weights: str = "rademacher",
        seed: Any = None,
    ) -> HypothesisTest:
        """The wild cluster bootstrap with the null imposed. Without clusters, each row is one.

        Parameters
        ----------
        values : dict
            The null values.
        kind : {"t", "ar"}
            The t test of one coefficient of OLS, or of the only endogenous one of 2SLS; or the
            Anderson-Rubin test of all endogenous coefficients.
        reps : int
            The number of draws. If it suffices, all Rademacher signs are used once each.
        weights : {"rademacher", "webb", "mammen"}
            Webb's six points suit fewer than 10 clusters.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        """
        fixed = self._fit.hypothesis(values)
        test = WildTest(self._fit, fixed, kind, reps, weights, seed).test(fixed)
        return self._noted(test, WILD, about=self._about(fixed))

    @computed
    def conf_set(
        self, name: str, kind: str = "lr", alpha: float = 0.05, **options: Any
    ) -> ConfidenceSet:
        """The values of one parameter that a test does not reject.

        Parameters
        ----------
        name : str
            The parameter.
        kind : {"lr", "score", "ar", "k", "clr", "jar", "wild", "wild-ar", "tf"}
            The test. ``"tf"`` widens the t interval by the first-stage F of one instrument.
        alpha : float
            Its level.
        **options
            For ``"score"``: ``suspect``, ``local`` and ``sigma``. For ``"ar"``, ``"k"`` and
            ``"clr"``: ``form``. For ``"wild"`` and ``"wild-ar"``: ``reps``, ``weights``, ``seed``.
        """
        j = position(name, self._fit.names, "parameter")
        found = conf_set(self._fit, inverted(self._fit, j, kind, options), j, alpha)
        return self._noted(
            found, *_concerns(kind, options.get("form", "score")), about=self._about([j])
        )

    @computed
    def local_power(self, shifts: Mapping[str, float], alpha: float = 0.05) -> float:
        """The large-sample power of a test of these parameters whose null is off by ``shifts``."""
        fixed = self._fit.hypothesis(shifts)
        variance = self._fit.covariance[np.ix_(list(fixed), list(fixed))]
        distance = quadratic_form(np.array(list(fixed.values())), variance)
        if np.isnan(distance):
            raise NotApplicableError(
                "The covariance of these parameters is singular. Name fewer of them."
            )
        critical = critical_chi2(number(alpha, "alpha", 0, 1), len(fixed))
        return 1 - float(scipy.special.chndtr(critical, len(fixed), min(distance, 1e6)))

    @computed
    def plot_profile(
        self, name: str, kind: str = "lr", alpha: float = 0.05, ax: Any = None, **options: Any
    ) -> Any:
        """Draw a test's p-value against the null value, over ``conf_set``. Returns the axes."""
        fit, j = self._fit, position(name, self._fit.names, "parameter")
        test = inverted(fit, j, kind, options)
        region = conf_set(fit, test, j, alpha)
        centre, error = fit.params[j], fit.scale(j)
        ends = [end for piece in region.intervals for end in piece if np.isfinite(end)]
        low, high = min([centre - 2 * error, *ends]), max([centre + 2 * error, *ends])
        pieces = [np.linspace(a, b, 25) for a, b in region.intervals if np.isfinite(b - a)]
        values = np.concatenate(
            [np.linspace(low - (high - low) / 4, high + (high - low) / 4, 80), [centre], *pieces]
        )
        coordinates = fit.built.source.coordinates
        values = np.unique(np.clip(values, coordinates.lower[j], coordinates.upper[j]))
        pvalues = np.full(len(values), np.nan)
        for i, value in enumerate(values):
            try:
                with quietly():
                    pvalues[i] = evaluate_at(fit, test, {j: value}).pvalue
            except (ConvergenceError, SingularError):
                continue  # The curve shows a gap there.
        return plots.profile(values, pvalues, region, centre, ax)
