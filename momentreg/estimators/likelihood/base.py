"""What the methods that reweight independent observations share."""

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

    on_units = True
    needs_rows = False
    weights_moments = True
    needs_lags = False

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return linear_influence(estimate.theta, self.response(problem, estimate))

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        theta = estimate.theta
        root = problem.unit_root(theta) if problem.overidentified else np.eye(len(theta))
        return sensitivity(root, problem.sums(theta)[1])

    def weights(self, problem: Problem, estimate: Estimate) -> tuple[Array, bool]:
        return problem.unit_root(estimate.theta) / problem.width**0.5, False

    def efficient(self, problem: Problem) -> bool:
        """Whether the criterion is chi-squared under the fit's covariance type."""
        return not problem.source.generated and problem.has_independent_units

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        problem, theta = solved.problem, solved.estimate.theta
        if self.efficient(problem):
            gap = problem.unit_root(theta) @ problem.sums(theta)[0]
            return Statistic("Hansen J test", gap @ gap / problem.width)
        if kind in ("lr", "lm"):
            generated = problem.source.generated
            cause = "an estimated first step" if generated else "this dependence between rows"
            raise NotApplicableError(
                f"The {kind.upper()} statistic is not chi-squared with {cause}, so it does not "
                "apply. kind='j' accounts for it."
            )
        return super().overidentification(solved, kind)
