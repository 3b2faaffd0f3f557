"""Berger's empirical likelihood (EL) ratio test, for the conditional methods "smd" and "optimal".

Their criteria are not chi-squared. But each estimate sets the sum of k *scores* to zero, where a
row's score is its instruments times its residual u. So the scores can be taken as the moments of a
new, exactly identified problem. The test is that problem's EL ratio, minimised over the parameters
that the hypothesis leaves free. The source is Berger, "Testing conditional moment restriction
models using empirical likelihood".

- The instruments of "smd" are WJ, for its kernel W and the derivative J of u.
- "optimal" takes one step from a pilot "smd" estimate, with instruments of its own. Its new problem
  has both sets of scores, and 2k parameters: its own theta, and then the pilot's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from momentreg.applicability import passes
from momentreg.estimators.conditional.pairwise.estimator import Pairwise
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile
from momentreg.estimators.likelihood.family import Likelihood
from momentreg.estimators.likelihood.search import Saddle
from momentreg.estimators.problem import USE_WALD_TEST, Problem
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.instrumented import linear_moments
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.protocol import Moments, Shifts
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.newton import SearchResult

_EL = Likelihood("EL", tilted=False, gamma=-1.0)


@dataclass(frozen=True)
class Scores:
    """The scores as a moment function, in the form that ``FunctionMoments`` differentiates.

    Attributes
    ----------
    estimator : Pairwise
        The "smd" estimator, which for "optimal" is its pilot.
    problem : Problem
        The conditional problem, whose moments are the residuals of q equations.
    optimal_instruments : Array or None
        The instruments of "optimal" (n x q x k); None for "smd".
    """

    estimator: Pairwise
    problem: Problem
    optimal_instruments: Array | None = None

    def __call__(self, theta: Array) -> Array:
        """Return the scores: n x k for "smd", and n x 2k for "optimal".

        The one step of "optimal" solves its equations with u linearised about the pilot estimate,
        so its scores use that linearised residual.
        """
        if self.optimal_instruments is None:
            return self.estimator.pairs(self.problem, theta).scores()
        one_step_theta, pilot_theta = np.split(theta, 2)
        pilot_scores = self.estimator.pairs(self.problem, pilot_theta).scores()
        residuals, slopes = self.problem.moments.rows_and_slopes(pilot_theta)
        step = one_step_theta - pilot_theta
        linearised = residuals + np.column_stack([slope @ step for slope in slopes])
        one_step_scores = np.einsum("iak,ia->ik", self.optimal_instruments, linearised)
        return np.hstack([one_step_scores, pilot_scores])

    def jacobian(self, theta: Array) -> None:
        """Return None, which asks for numerical derivatives."""
        return None

    def shifted(self, shifts: Shifts) -> Scores:
        """Return the scores unchanged. The test refuses first steps, so there are none to shift."""
        return self


def has_score_ratio(problem: Problem) -> bool:
    """Whether the observations are independent, as the EL ratio of the scores needs."""
    return passes(problem.require_plain_units, "The empirical likelihood ratio")


def score_ratio(solved: FittedProblem, scores: Scores, solution: Array) -> Profile:
    """Return the EL ratio of the scores, as a function of the parameter values under test.

    ``solution`` is where the scores sum to zero: the estimate, and for "optimal" then its pilot.
    """
    k = solved.problem.moments.k
    score_problem = _score_problem(solved.problem, scores, solution)
    has_pilot = score_problem.moments.k > k

    def evaluate(fixed: Null) -> SearchResult:
        # The start is the point that meets the hypothesis and is nearest by the Wald statistic.
        wald_problem, chart = solved.restricted(fixed)
        start = chart.point(wald_problem.source.start)
        if has_pilot:
            pilot_start = solution[k:] + (start - solution[:k])
            start = np.concatenate([start, pilot_start])
        restricted, _ = score_problem.restricted(fixed, start)
        # The scores have several solutions. Passing the start as an earlier estimate, with zero
        # multipliers, keeps the search near this one.
        no_multipliers = Saddle(dual=np.zeros(score_problem.moments.q), gmm=None)
        estimate = _EL.fit(restricted, warm=Estimate(restricted.source.start, no_multipliers))
        return SearchResult(estimate.theta, estimate.criterion, estimate.failure)

    return Profile("Empirical likelihood ratio test", evaluate)


def _score_problem(problem: Problem, scores: Scores, solution: Array) -> Problem:
    """Return the problem whose moments are the scores, on independent rows or clusters."""
    pooling = problem.plain_units("The empirical likelihood ratio", USE_WALD_TEST)
    moments = _score_moments(scores, solution)
    coordinates = problem.source.coordinates
    if moments.k > problem.moments.k:
        # The pilot's parameters follow those of the estimate, in the same coordinates.
        problem.require_regular(
            "The likelihood ratio of 'optimal'", USE_WALD_TEST, or_constrained=False
        )
        basis = linalg.block_diag(coordinates.basis, coordinates.basis)
        no_bound = np.full(moments.k, np.inf)
        coordinates = Coordinates(basis, -no_bound, no_bound)
    start = solution[: moments.k]
    # If the search needs a one-step GMM estimate, this weights each score by its inverse length.
    root = np.diag(reciprocal(np.linalg.norm(moments.at(start).rows(), axis=0)))
    source = Source(moments, coordinates, moment_basis=root, start=start, one_step_root=root)
    return replace(problem, source=source, pooling=pooling, starts=())


def _score_moments(scores: Scores, solution: Array) -> Moments:
    """Return the scores as moments: linear ones if the instruments do not depend on theta."""
    problem = scores.problem
    if not scores.estimator.criterion_of(problem).is_quadratic:
        # These have numerical derivatives, whose steps are chosen at the solution.
        return FunctionMoments.calibrated(scores, solution)
    k = problem.moments.k
    if scores.optimal_instruments is None:
        instruments = scores.estimator.pairs(problem, np.zeros(k)).instruments
    else:
        # In a linear model the one-step scores do not involve the pilot. Its parameters and
        # scores then add nothing to the ratio, and are dropped.
        instruments = list(np.moveaxis(scores.optimal_instruments, 1, 0))
    by_equation = linear_moments(*problem.moments.rows_and_slopes(np.zeros(k)), instruments)
    adding_equations = np.vstack([np.eye(k) for _ in instruments])
    return Recombined(by_equation, adding_equations)
