"""Criterion-difference statistics, with the other parameters profiled out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators import gmm
from momentreg.estimators.base import Estimate
from momentreg.estimators.likelihood import OUTSIDE_HULL, Likelihood
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed, minimise_updated
from momentreg.estimators.smoothed_el import SmoothedLikelihood
from momentreg.inference.conditional import plain_units, score_ratio
from momentreg.inference.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.inference.overidentification import EfficientGmm, converged, is_efficient
from momentreg.numerics.newton import Solution

ASSUMES_MOMENTS = (
    "This test assumes that the moments hold; wald_test() does not with misspecified=True."
)


@dataclass(frozen=True)
class Profile:
    """A statistic as a function of the hypothesis.

    ``evaluate`` gives the statistic as a solution's value. ``extra_df`` adds to the number of
    restrictions.
    """

    name: str
    evaluate: Callable[[Mapping[int, float]], Solution]
    extra_df: int = 0

    def test(self, fit: Fit, fixed: Mapping[int, float]) -> HypothesisTest:
        found = self.evaluate(fixed)
        notes = [ASSUMES_MOMENTS] if fit.spec.misspecified else []
        if found.failure == OUTSIDE_HULL:
            notes.append("Under the null, zero is outside the convex hull of the moments.")
        elif not np.isinf(found.value):
            converged(found, "fit under the null")
        if found.value < -1e-6:
            notes.append(
                "The null fits better than the estimate, which is only a local optimum. Refit "
                "with multistart=."
            )
        return chi2_test(
            self.name,
            fit.null(fixed),
            found.value,
            len(fixed) + self.extra_df,
            note=" ".join(notes),
        )


def restricted_likelihood(estimator: Likelihood, problem: Problem) -> Estimate:
    """From restricted GMM, and also from the Wald point where a nonlinear model may need it."""
    starts = () if problem.moments.linear or not problem.moments.k else [problem.source.start]
    return estimator.fit(replace(problem, starts=starts))


def restricted_updated(problem: Problem, center: bool) -> Solution:
    """Minimise the continuously updated criterion from the Wald point and from one-step GMM."""
    starts = [problem.source.start]
    if problem.moments.k:
        starts.append(gmm.OneStep().fit(problem).theta)
    return minimise_updated(problem, problem.covariance(center), starts)[0]


def ratio_profile(fit: Fit) -> Profile:
    """The fit's own criterion where that is chi-squared, and otherwise efficient GMM's."""
    estimator, estimate = fit.estimator, fit.estimate
    if isinstance(estimator, SmoothedLikelihood):
        return _smoothed_profile(fit, estimator)
    if fit.conditional:
        return Profile("Empirical likelihood ratio test", score_ratio(fit))
    if isinstance(estimator, Likelihood) and is_efficient(fit):

        def likelihood(fixed: Mapping[int, float]) -> Solution:
            found = restricted_likelihood(estimator, fit.restricted(fixed)[0])
            return Solution(
                found.theta,
                (found.criterion - estimate.criterion) / fit.problem.width,
                found.failure,
            )

        return Profile("Likelihood ratio test", likelihood)
    if isinstance(estimator, gmm.ContinuouslyUpdated) and is_efficient(fit):
        minimum = 0.0 if gmm.solved_exactly(fit.problem, estimate) else estimate.criterion

        def updated(fixed: Mapping[int, float]) -> Solution:
            found = restricted_updated(fit.restricted(fixed)[0], estimator.center)
            return replace(found, value=2 * found.value - minimum)

        return Profile("CUE criterion difference test", updated)
    full = EfficientGmm.of(fit)

    def distance(fixed: Mapping[int, float]) -> Solution:
        problem = fit.restricted(fixed)[0]
        found = minimise_fixed(problem, full.root, [problem.source.start])[0]
        return replace(found, value=2 * found.value - full.criterion)

    return Profile("GMM criterion difference test", distance)


def _smoothed_profile(fit: Fit, estimator: SmoothedLikelihood) -> Profile:
    if plain_units(fit, "The smoothed likelihood ratio") or fit.problem.source.weighted:
        raise NotApplicableError(
            "The smoothed likelihood ratio is chi-squared only for independent, unweighted rows. "
            "Use wald_test(), or method='smd'."
        )

    def evaluate(fixed: Mapping[int, float]) -> Solution:
        problem = fit.restricted(fixed)[0]
        found = estimator.search(problem, fit.estimate, [problem.source.start])
        return Solution(found.theta, found.criterion - fit.estimate.criterion, found.failure)

    return Profile("Smoothed likelihood ratio test", evaluate)
