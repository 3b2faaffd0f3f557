"""The test statistics of efficient GMM, which stand in where a method has none of its own.

They are the J test of all moments, the C test of some of them, and the ratio and score tests of
values of the parameters.

Throughout, g and G are the totals of the moments and of their Jacobians, and S is the variance of
g. With ``center``, S is estimated from moment rows less their mean. The searches minimise half of
the criterion ``g'S^-1 g``, which is why their values are doubled here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.estimators.estimate import (
    FittedProblem,
    Null,
    Profile,
    Score,
    Statistic,
    require_converged,
)
from momentreg.estimators.influence import moment_covariance
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed, one_step
from momentreg.estimators.under_null import under_null, updated_under_null
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement, inverse_root, quadratic_form
from momentreg.numerics.newton import SearchResult

# What a test's note calls this method, when it stands in for another.
EFFICIENT_GMM = "efficient two-step GMM"

# Added to a standard error that is used as a divisor and may be zero.
_TINY = 1e-300


@dataclass(frozen=True)
class EfficientGmm:
    """A GMM fit whose weight matrix ``S^-1`` is held fixed in the tests that build on it.

    Attributes
    ----------
    root : Array
        A (q, q) root of ``S^-1``.
    theta : Array
        The minimiser of ``g'S^-1 g``.
    criterion : float
        The minimum, which is the J statistic.
    """

    root: Array
    theta: Array
    criterion: float

    @classmethod
    def weighted_at(cls, problem: Problem, theta: Array, center: bool) -> EfficientGmm:
        """Estimate S at ``theta``, and minimise the criterion from there."""
        root = inverse_root(moment_covariance(problem, theta, center))
        minimum = minimise_fixed(problem, root, [theta]).best
        require_converged(minimum, "efficient GMM fit behind this test")
        return cls(root, minimum.x, 2 * minimum.value)

    def ratio(self, solved: FittedProblem) -> Profile:
        """The minimum of the criterion under a null less its free minimum, for any null."""

        def search(problem: Problem) -> SearchResult:
            return minimise_fixed(problem, self.root, [problem.source.start]).best

        def evaluate(fixed: Null) -> SearchResult:
            minimum = under_null(solved, fixed, search).search
            return replace(minimum, value=2 * minimum.value - self.criterion)

        return Profile("GMM criterion difference test", evaluate)

    def subset(self, problem: Problem, kept: Array) -> Statistic:
        """The C statistic: J less the J of the trusted moments ``kept'g`` alone.

        ``kept`` has q rows. The trusted moments are weighted by the inverse of ``kept' S kept``,
        so that both statistics rest on the same S.
        """
        variance_root = np.linalg.solve(self.root.T, kept)
        kept_root = inverse_root(variance_root.T @ variance_root)
        trusted = problem.with_moments(Recombined(problem.moments, kept))
        minimum = minimise_fixed(replace(trusted, pooling=None), kept_root, [self.theta]).best
        require_converged(minimum, "fit without those instruments")
        return Statistic("C test (difference in J)", self.criterion - 2 * minimum.value)


def j_name(problem: Problem) -> str:
    """The name of the J test under the problem's ``cov_type``."""
    return "Sargan test" if problem.homoskedastic else "Hansen J test"


def projected_j(problem: Problem, theta: Array, center: bool) -> Statistic:
    """A J statistic that is valid at any consistent estimate, efficient or not.

    It is ``g'N (N'SN)^-1 N'g``, where the q - k columns of N satisfy ``N'G = 0``. To first order
    the parameters do not move ``N'g``, so it does not matter how they were estimated.
    """
    total, jacobian = problem.sums(theta)
    variance = moment_covariance(problem, theta, center)
    # N is found for the standardised moments, so that their scales do not affect its accuracy.
    errors = np.sqrt(np.abs(variance.diagonal())) + _TINY
    unmoved = complement(jacobian / errors[:, None]) / errors[:, None]
    statistic = quadratic_form(total @ unmoved, unmoved.T @ variance @ unmoved)
    return Statistic(j_name(problem), statistic)


def gmm_score(solved: FittedProblem, fixed: Null, shifts: Array, center: bool) -> Score:
    """Newey and West's score ``g'S^-1 (G, shifts)``, at two-step GMM under the null.

    The null holds the parameters in ``fixed`` at given values. ``shifts`` has q rows, and a column
    for each direction in which the moments may be slightly off.
    """
    first = under_null(solved, fixed, one_step)
    if first.search.failure is not None:
        # A finite value of the one-step criterion says nothing about the size of the statistic.
        value = np.inf if np.isinf(first.search.value) else np.nan
        return Score(replace(first.search, value=value))
    root = inverse_root(moment_covariance(solved.problem, first.theta, center))
    second = minimise_fixed(first.problem, root, [first.search.x]).best
    total, jacobian = solved.problem.sums(first.chart.point(second.x))
    weighted_slopes = root @ np.hstack([jacobian, shifts])
    return Score(second, (root @ total) @ weighted_slopes, weighted_slopes)


def updated_score(solved: FittedProblem, fixed: Null, shifts: Array, center: bool) -> Score:
    """Kleibergen's score ``g'S^-1 (D, shifts)``, at continuously updated GMM under the null.

    D is G less its regression on g. That makes D independent of g, however many or weak the
    instruments are, and ``g'S^-1 D`` is the gradient of half the continuously updated criterion.
    The null holds the parameters in ``fixed`` at given values, and each column of ``shifts`` is a
    direction in which the moments may be slightly off.
    """
    null_fit = updated_under_null(solved, fixed, center)
    minimum = null_fit.search
    if np.isinf(minimum.value):
        return Score(minimum)
    theta = null_fit.theta
    covariance = solved.problem.covariance(center)
    root = covariance.root(theta)
    total, jacobian = solved.problem.sums(theta)
    net_jacobian = jacobian - covariance.slope_covariance(theta, (root @ total) @ root)
    weighted_slopes = root @ np.hstack([net_jacobian, shifts])
    gradient = (root @ total) @ weighted_slopes
    return Score(replace(minimum, value=2 * minimum.value), gradient, weighted_slopes)
