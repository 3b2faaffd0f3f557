"""Empirical likelihood on the scores of a conditional estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimate
from momentreg.estimators.likelihood import Likelihood, Saddle
from momentreg.estimators.optimal import OptimalInstruments
from momentreg.estimators.pairwise import FourierWeighted
from momentreg.estimators.problem import Pooling, Problem
from momentreg.inference.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.dependence import Independent
from momentreg.moments.function import FunctionMoments
from momentreg.moments.instrumented import linear_moments
from momentreg.moments.protocol import Moments, Shifts
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.newton import Solution

_EL = Likelihood("EL", False, -1.0)


@dataclass(frozen=True)
class _Scores:
    """The kernel scores at theta; with ``optimal`` instruments, also the linearised scores of
    the one-step estimate, whose parameters then come first."""

    estimator: FourierWeighted
    problem: Problem
    optimal: Array | None = None

    def __call__(self, theta: Array) -> Array:
        k = self.problem.moments.k
        pairs = self.estimator.pairs(self.problem, theta[-k:])
        if self.optimal is None:
            return pairs.scores()
        moved = pairs.residuals + np.column_stack(
            [slope @ (theta[:k] - theta[k:]) for slope in pairs.slopes]
        )
        return np.hstack([np.einsum("iak,ia->ik", self.optimal, moved), pairs.scores()])

    def jacobian(self, theta: Array) -> None:
        return None

    def shifted(self, shifts: Shifts) -> _Scores:
        return self


def _score_moments(scores: _Scores, theta: Array) -> Moments:
    problem = scores.problem
    if not problem.moments.linear:
        return FunctionMoments.calibrated(scores, theta)
    zero = np.zeros(problem.moments.k)
    if scores.optimal is None:
        instruments = scores.estimator.pairs(problem, zero).instruments
    else:
        # In a linear model the one-step scores do not involve the pilot, which profiles away.
        instruments = list(np.moveaxis(scores.optimal, 1, 0))
    stacked = linear_moments(*problem.moments.rows_and_slopes(zero), instruments)
    return Recombined(stacked, np.vstack([np.eye(len(zero))] * len(instruments)))


def plain_units(fit: Fit, what: str) -> Pooling | None:
    """The clusters as observations, for methods that need independent ones and no first step."""
    if fit.problem.source.steps:
        raise NotApplicableError(
            f"{what} does not account for s(), expect() or absorbed effects, so it does not apply. "
            "Use wald_test() or bootstrap(), or write those terms out with bs() and C()."
        )
    pooling = Pooling.clusters(fit.problem.dependence)
    if pooling is not None or isinstance(fit.problem.dependence, Independent):
        return pooling
    raise NotApplicableError(
        f"{what} needs independent rows or one-way clusters. Use wald_test() or bootstrap()."
    )


def _ratio(fit: Fit, scores: _Scores, centre: Array) -> Callable[[Mapping[int, float]], Solution]:
    pooling, k = plain_units(fit, "The empirical likelihood ratio"), len(fit.names)
    moments, coordinates = _score_moments(scores, centre), fit.built.source.coordinates
    if moments.k > k:
        free = np.full(2 * k, np.inf)
        coordinates = Coordinates(linalg.block_diag(fit.basis, fit.basis), -free, free)
    root = np.diag(reciprocal(np.linalg.norm(moments.at(centre[: moments.k]).rows(), axis=0)))
    source = Source(moments, coordinates, root, centre[: moments.k], first_root=root)
    problem = replace(fit.problem, source=source, pooling=pooling, starts=())

    def evaluate(fixed: Mapping[int, float]) -> Solution:
        wald, chart = fit.restricted(fixed)
        point = chart.offset + chart.matrix @ wald.source.start
        start = np.concatenate(
            [point, centre[k : moments.k] + (point - centre[:k])[: moments.k - k]]
        )
        restricted = problem.restricted(fixed, start)[0]
        # The scores have several roots, so the search stays near the estimate.
        nearby = Estimate(restricted.source.start, Saddle(np.zeros(moments.q), None))
        found = _EL.fit(restricted, nearby)
        return Solution(found.theta, found.criterion, found.failure)

    return evaluate


def score_ratio(fit: Fit) -> Callable[[Mapping[int, float]], Solution]:
    """The profile EL ratio of ``smd``, or the adjusted ratio of ``optimal``."""
    estimator, estimate = fit.estimator, fit.estimate
    if isinstance(estimator, FourierWeighted):
        return _ratio(fit, _Scores(estimator, fit.problem), estimate.theta)
    if isinstance(estimator, OptimalInstruments):
        scores = _Scores(estimator.pilot, fit.problem, estimate.state.instruments)
        return _ratio(fit, scores, np.concatenate([estimate.theta, estimate.state.pilot.theta]))
    raise NotApplicableError(
        f"{estimator.label} has no likelihood ratio. Use wald_test(), or method='smd'."
    )


def pilot_check(fit: Fit) -> HypothesisTest:
    """Berger's diagnostic: is the one-step estimate inside the confidence region of ``smd``?"""
    assert isinstance(fit.estimator, OptimalInstruments)
    evaluate = _ratio(fit, _Scores(fit.estimator.pilot, fit.problem), fit.estimate.theta)
    statistic = evaluate(dict(enumerate(fit.params))).value
    return chi2_test(
        "EL ratio of smd", "the one-step estimate is the true value", statistic, len(fit.names)
    )
