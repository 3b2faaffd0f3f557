"""GMM with a given weight matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import flag
from momentreg.errors import OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, Solved
from momentreg.estimators.gmm.step import StepInfluence
from momentreg.estimators.influence import Influence, linear_influence
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.moments.variance.weighting import Fixed, Weighting
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity


@dataclass(frozen=True)
class Steps:
    """The first-step estimate, and the roots of the first and the last weight matrix."""

    first: Array
    first_root: Array
    root: Array


def check_weight_matrix(matrix: Any) -> Array | str | None:
    """None, ``"identity"``, or a symmetric positive definite array."""
    if matrix is None or (isinstance(matrix, str) and matrix.lower() == "identity"):
        return matrix
    message = "weight_matrix must be 'identity' or a symmetric, positive definite q x q array."
    try:
        values = np.array(matrix, dtype=float)
        np.linalg.cholesky(values)
        size = np.sqrt(values.diagonal())
        if not (np.abs(values - values.T) < 1e-6 * np.outer(size, size)).all():
            raise ValueError
    except (TypeError, ValueError, np.linalg.LinAlgError):
        raise OptionError(message) from None
    return (values + values.T) / 2


class OneStep(Estimator):
    """GMM with a given weight matrix, by default the inverse of ``Z'Z``."""

    label = "One-step GMM"

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        self.weight_matrix, self.center = check_weight_matrix(weight_matrix), flag(center, "center")

    def prepared(self, problem: Problem) -> Estimator:
        if self.center and problem.homoskedastic:
            raise OptionError("center=True has no meaning with cov_type='unadjusted'. Drop one.")
        return self

    def first_weighting(self, problem: Problem) -> Weighting:
        source, matrix = problem.source, self.weight_matrix
        if matrix is None:
            return problem.first_weighting()
        if not isinstance(matrix, np.ndarray):
            return Fixed(source.moment_basis)
        if len(matrix) != problem.moments.q:
            raise OptionError(
                f"weight_matrix is {len(matrix)} x {len(matrix)}, but the model has "
                f"{problem.moments.q} moments. Its order is that of model.moment_names."
            )
        return Fixed(np.linalg.cholesky(matrix).T @ source.moment_basis)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        start = problem.source.start if warm is None else warm.state.first
        root = self.first_weighting(problem).root(start)
        found, optima = minimise_fixed(problem, root, [start, *problem.starts])
        estimate = Estimate(found.x, Steps(found.x, root, root), found.failure, found.value, optima)
        if (
            found.failure is None
            and problem.solved_exactly(estimate.theta)
            and not _is_root(problem, found.x)
        ):
            return replace(
                estimate, failure="the moments have no root where their criterion is least"
            )
        return estimate

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return linear_influence(estimate.theta, self.response(problem, estimate))

    def response(self, problem: Problem, estimate: Estimate) -> Array:
        return sensitivity(estimate.state.root, problem.sums(estimate.theta)[1])

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        response = self.response(problem, estimate)
        return response @ problem.covariance().matrix(estimate.theta) @ response.T

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        return self.first_influence(problem, estimate.state)

    def lender(self, solved: Solved, test: str) -> str | None:
        """None where this estimate is efficient GMM's."""
        problem, factors = solved.problem, solved.problem.moments.factors()
        single = factors is not None and len(factors.instruments) == 1
        two_stage = problem.homoskedastic and single and self.weight_matrix is None
        if two_stage or problem.solved_exactly(solved.estimate.theta):
            return None
        return super().lender(solved, test)

    def first_influence(self, problem: Problem, steps: Steps) -> StepInfluence:
        return StepInfluence(
            problem, self.first_weighting(problem), steps.first_root, steps.first, steps.first
        )


def _is_root(problem: Problem, theta: Array) -> bool:
    if problem.moments.linear:
        return True
    local = problem.moments.at(theta)
    rounding = np.abs(local.jacobian(problem.mass)) @ np.abs(theta)
    size = problem.mass @ np.abs(local.rows())
    return bool((np.abs(local.total(problem.mass)) <= 1e-7 * size + 1e-10 * rounding).all())
