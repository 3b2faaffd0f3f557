"""The statistics of efficient GMM, which stand in where a method has none of its own.

Throughout, g and G are the totals of the moments and of their Jacobians, and S is the variance
of g.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.estimators.estimate import FittedProblem, Null, Profile, Score, Statistic, converged
from momentreg.estimators.influence import moment_covariance
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed, one_step
from momentreg.estimators.under_null import under_null, updated_under_null
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement, inverse_root, quadratic_form
from momentreg.numerics.newton import SearchResult

NAME = "efficient two-step GMM"


@dataclass(frozen=True)
class EfficientGmm:
    """A root of ``S^-1``, held fixed, with the minimiser and the minimum of ``g'S^-1 g``."""

    root: Array
    theta: Array
    criterion: float

    @classmethod
    def weighted_at(cls, problem: Problem, theta: Array, center: bool) -> EfficientGmm:
        root = inverse_root(moment_covariance(problem, theta, center))
        found = minimise_fixed(problem, root, [theta])[0]
        converged(found, "efficient GMM fit behind this test")
        return cls(root, found.x, 2 * found.value)

    def ratio(self, solved: FittedProblem) -> Profile:
        """The rise in the criterion under a null."""

        def search(problem: Problem) -> SearchResult:
            return minimise_fixed(problem, self.root, [problem.source.start])[0]

        def evaluate(fixed: Null) -> SearchResult:
            found = under_null(solved, fixed, search).found
            return replace(found, value=2 * found.value - self.criterion)

        return Profile("GMM criterion difference test", evaluate)

    def subset(self, problem: Problem, kept: Array) -> Statistic:
        """The criterion less the minimum of that of ``kept'g``, whose variance is
        ``kept' S kept``."""
        half = np.linalg.solve(self.root.T, kept)
        smaller = problem.with_moments(Recombined(problem.moments, kept))
        found = minimise_fixed(
            replace(smaller, pooling=None), inverse_root(half.T @ half), [self.theta]
        )[0]
        converged(found, "fit without those instruments")
        return Statistic("C test (difference in J)", self.criterion - 2 * found.value)


def j_name(problem: Problem) -> str:
    return "Sargan test" if problem.homoskedastic else "Hansen J test"


def projected_j(problem: Problem, theta: Array, center: bool) -> Statistic:
    """``g'N (N'SN)^-1 N'g``, where N spans what G does not.

    No choice of parameters moves those directions, so any consistent estimate will do.
    """
    total, jacobian = problem.sums(theta)
    variance = moment_covariance(problem, theta, center)
    size = np.sqrt(np.abs(variance.diagonal())) + 1e-300
    free = complement(jacobian / size[:, None]) / size[:, None]
    return Statistic(j_name(problem), quadratic_form(total @ free, free.T @ variance @ free))


def gmm_score(solved: FittedProblem, fixed: Null, shifts: Array, center: bool) -> Score:
    """Newey and West's ``g'S^-1 (G, shifts)``, with S estimated under the null."""
    first = under_null(solved, fixed, one_step)
    if first.found.failure is not None:
        return Score(replace(first.found, value=np.inf if np.isinf(first.found.value) else np.nan))
    root = inverse_root(moment_covariance(solved.problem, first.theta, center))
    found = minimise_fixed(first.problem, root, [first.found.x])[0]
    total, jacobian = solved.problem.sums(first.chart.point(found.x))
    weighted = root @ np.hstack([jacobian, shifts])
    return Score(found, (root @ total) @ weighted, weighted)


def updated_score(solved: FittedProblem, fixed: Null, shifts: Array, center: bool) -> Score:
    """Kleibergen's ``g'S^-1 (D, shifts)`` at the restricted CUE, which is CUE's own gradient.

    D is G less its regression on g. That makes the two independent, however many or weak the
    instruments are.
    """
    null = updated_under_null(solved, fixed, center)
    found = null.found
    if np.isinf(found.value):
        return Score(found)
    theta, covariance = null.theta, solved.problem.covariance(center)
    root, (total, jacobian) = covariance.root(theta), solved.problem.sums(theta)
    net = jacobian - covariance.slope_covariance(theta, (root @ total) @ root)
    weighted = root @ np.hstack([net, shifts])
    return Score(replace(found, value=2 * found.value), (root @ total) @ weighted, weighted)
