"""Empirical likelihood on the scores of a conditional estimator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from momentreg.estimators.conditional.pairwise import Pairwise
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile
from momentreg.estimators.likelihood.family import Likelihood
from momentreg.estimators.likelihood.search import Saddle
from momentreg.estimators.problem import Problem
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.instrumented import linear_moments
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.protocol import Moments, Shifts
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.newton import SearchResult

_EL = Likelihood("EL", False, -1.0)


@dataclass(frozen=True)
class Scores:
    """The kernel scores at theta; with ``optimal`` instruments, also the linearised scores of
    the one-step estimate, whose parameters then come first."""

    estimator: Pairwise
    problem: Problem
    optimal: Array | None = None

    def __call__(self, theta: Array) -> Array:
        k = self.problem.moments.k
        pairs = self.estimator.pairs(self.problem, theta[-k:])
        if self.optimal is None:
            return pairs.scores()
        residuals, slopes = self.problem.moments.rows_and_slopes(theta[k:])
        moved = residuals + np.column_stack([slope @ (theta[:k] - theta[k:]) for slope in slopes])
        return np.hstack([np.einsum("iak,ia->ik", self.optimal, moved), pairs.scores()])

    def jacobian(self, theta: Array) -> None:
        return None

    def shifted(self, shifts: Shifts) -> Scores:
        return self


def _score_moments(scores: Scores, theta: Array) -> Moments:
    problem = scores.problem
    if not scores.estimator.is_quadratic(problem):
        return FunctionMoments.calibrated(scores, theta)
    zero = np.zeros(problem.moments.k)
    if scores.optimal is None:
        instruments = scores.estimator.pairs(problem, zero).instruments
    else:
        # In a linear model the one-step scores do not involve the pilot, which profiles away.
        instruments = list(np.moveaxis(scores.optimal, 1, 0))
    stacked = linear_moments(*problem.moments.rows_and_slopes(zero), instruments)
    return Recombined(stacked, np.vstack([np.eye(len(zero))] * len(instruments)))


def score_ratio(solved: FittedProblem, scores: Scores, centre: Array) -> Profile:
    """The profile EL ratio of the scores, whose root is ``centre``."""
    pooling = solved.problem.plain_units("The empirical likelihood ratio")
    moments, coordinates = _score_moments(scores, centre), solved.problem.source.coordinates
    k = solved.problem.moments.k
    if moments.k > k:
        free = np.full(2 * k, np.inf)
        solved.problem.require_regular("The ratio of 'optimal'", or_constrained=False)
        coordinates = Coordinates(
            linalg.block_diag(coordinates.basis, coordinates.basis), -free, free
        )
    root = np.diag(reciprocal(np.linalg.norm(moments.at(centre[: moments.k]).rows(), axis=0)))
    source = Source(moments, coordinates, root, centre[: moments.k], first_root=root)
    problem = replace(solved.problem, source=source, pooling=pooling, starts=())

    def evaluate(fixed: Null) -> SearchResult:
        wald, chart = solved.restricted(fixed)
        point = chart.point(wald.source.start)
        start = np.concatenate(
            [point, centre[k : moments.k] + (point - centre[:k])[: moments.k - k]]
        )
        restricted = problem.restricted(fixed, start)[0]
        # The scores have several roots, so the search stays near the estimate.
        nearby = Estimate(restricted.source.start, Saddle(np.zeros(moments.q), None))
        found = _EL.fit(restricted, nearby)
        return SearchResult(found.theta, found.criterion, found.failure)

    return Profile("Empirical likelihood ratio test", evaluate)
