"""The base class of the likelihood and three-step estimators.

Empirical likelihood and its relatives reweight the sample so that the moments hold exactly. They
give a probability to each of its *units*, which they treat as independent: rows, one-way clusters,
or windows (means over nearby periods).

If the moments hold, every such method has the first-order behaviour of efficient GMM on those
units. They therefore share GMM's conventional standard errors, weight matrix and J test.

Below, g and G are the totals of the moments and of their Jacobians, and ``S = sum g_i g_i'`` over
the units, all at the estimate. ``problem.unit_root`` is a root of ``S^-1``. Overlapping windows
count each row ``problem.width`` times, so statistics are divided by that; otherwise it is one.
"""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, FittedProblem, Statistic
from momentreg.estimators.influence import Influence, linear_influence
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity


class OnUnits(Estimator):
    """A method that is efficient for independent observations, be they rows or clusters."""

    # Under one-way clustering, the method is given each cluster's sum as one observation.
    needs_independent_units = True
    # The estimate reads only the moments, so a cluster bootstrap can work on their sums.
    needs_rows = False
    # S must have an inverse.
    inverts_moment_covariance = True
    # The estimate does not depend on a HAC bandwidth, so none is chosen before the fit.
    needs_lags = False

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the influence rows ``-H g_i`` of efficient GMM, where H is ``response``."""
        return linear_influence(estimate.theta, self.response(problem, estimate))

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the k x q matrix ``H = (G'S^-1 G)^-1 G'S^-1``."""
        theta = estimate.theta
        # With as many moments as parameters, H is the inverse of G whatever the weight matrix.
        root = problem.unit_root(theta) if problem.overidentified else np.eye(len(theta))
        _, jacobian = problem.sums(theta)
        return sensitivity(root, jacobian)

    def weight_root(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        """Return a root of the weight matrix ``S^-1``, and whether the user gave that matrix.

        The second is always False, as these methods estimate S themselves.
        """
        return problem.unit_root(estimate.theta) / problem.width**0.5, False

    def efficient(self, problem: Problem) -> bool:
        """Whether the method's own statistics are chi-squared under the fit's covariance type.

        They are not if the moments use a first step's fitted values (generated regressors), or if
        that covariance lets the units be correlated with each other, as two-way clusters do.
        """
        return not problem.source.has_generated_regressors and problem.has_independent_units

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """Return Hansen's ``J = g'S^-1 g``, or the general J test where that is not chi-squared.

        In the second case, a request for the likelihood ratio ("lr") or the Lagrange multiplier
        statistic ("lm") is refused.
        """
        problem = solved.problem
        theta = solved.estimate.theta
        if self.efficient(problem):
            root = problem.unit_root(theta)
            total, _ = problem.sums(theta)
            standardised = root @ total
            return Statistic("Hansen J test", standardised @ standardised / problem.width)
        if kind in ("lr", "lm"):
            generated = problem.source.has_generated_regressors
            cause = (
                "an estimated first step"
                if generated
                else "the correlation between rows that this cov_type allows"
            )
            raise NotApplicableError(
                f"The {kind.upper()} statistic is not chi-squared with {cause}, so it does not "
                "apply. Use j_test(kind='j'), which accounts for that."
            )
        return super().overidentification(solved, kind)
