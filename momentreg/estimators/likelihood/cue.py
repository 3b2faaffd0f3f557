"""Continuously updated GMM, which extends the Euclidean likelihood to any dependence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.estimators.base import Estimator
from momentreg.estimators.bias import BiasTerms
from momentreg.estimators.efficient import NAME, EfficientGmm, updated_score
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile, Score
from momentreg.estimators.gmm.twostep import TwoStep, distance_from_gmm
from momentreg.estimators.influence import Influence, by_blocks
from momentreg.estimators.likelihood.family import Likelihood
from momentreg.estimators.problem import Observations, Pooling, Problem
from momentreg.estimators.quadratic import (
    minimise_updated,
    updated_system,
)
from momentreg.estimators.under_null import updated_under_null
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse
from momentreg.numerics.newton import SearchResult


class ContinuouslyUpdated(TwoStep):
    """The minimum of the criterion whose weight matrix moves with the parameters."""

    label = "Continuously updated GMM"

    def __init__(self, weight_matrix: Any = None, center: bool = False) -> None:
        super().__init__(weight_matrix, center)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        start = (
            TwoStep.fit(self, problem, warm) if warm is None or not problem.overidentified else warm
        )
        if start.failure is not None or problem.solved_exactly(start.theta):
            return start
        covariance = self.covariance(problem)
        found, optima = minimise_updated(problem, covariance, [start.theta, *problem.starts])
        if found.failure is not None and warm is None and problem.has_own_start:
            again = minimise_updated(problem, covariance, [problem.source.start])
            found, optima = (found, optima) if again[0].failure else again
        steps = (
            start.state
            if np.isinf(found.value)
            else replace(start.state, root=covariance.root(found.x))
        )
        return Estimate(
            found.x, steps, found.failure, 2 * found.value, tuple((x, 2 * v) for x, v in optima)
        )

    def through_projection(self, problem: Problem, estimate: Estimate) -> None:
        return None

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The derivative of the gradient in the mass m_i, times minus the inverse Hessian.

        With p, N and the Hessian H of ``updated_system``, ``B = H^-1`` and ``A = S^-1 N B``:

            dtheta/dm_i = -A'g_i - B G_i'p + d/dm_i [A'S p + B d(p'S p / 2)/dtheta].
        """
        theta, root, covariance = estimate.theta, estimate.state.root, self.covariance(problem)
        p, _, hessian, net = updated_system(problem, covariance, theta, root, *problem.sums(theta))
        on_slope = inverse(hessian)
        on_g = root.T @ (root @ net) @ on_slope
        weight_rows = covariance.rows(theta, p, on_g, on_slope)

        def rows(where: Observations) -> Array:
            def block_rows(block: slice) -> Array:
                local = where.rows.at(theta, block)
                return (
                    weight_rows(where.rows, block)
                    - local.dot(on_g)
                    - times(local.pull(p), on_slope)
                )

            return by_blocks(where.rows, block_rows, covariance.whole)

        return rows

    def efficient_gmm(self, solved: FittedProblem) -> EfficientGmm:
        # The estimate does not minimise the criterion with its own weights held fixed.
        return Estimator.efficient_gmm(self, solved)

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        problem = solved.problem
        on_units = problem.dependence.has_independent_groups and problem.source.separable is None
        if not self.efficient(problem) or test == "subset":
            return NAME
        return None if test == "ratio" or on_units else NAME

    def ratio(self, solved: FittedProblem) -> Profile:
        problem, estimate = solved.problem, solved.estimate
        if not self.efficient(problem):
            return super().ratio(solved)
        minimum = 0.0 if problem.solved_exactly(estimate.theta) else estimate.criterion

        def evaluate(fixed: Null) -> SearchResult:
            found = updated_under_null(solved, fixed, self.center).found
            return replace(found, value=2 * found.value - minimum)

        return Profile("CUE criterion difference test", evaluate)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        """That of the Euclidean likelihood; under homoskedasticity, that of LIML."""
        problem = solved.problem
        if self.lender(solved, "score") is not None:
            return super().score(solved, fixed, shifts, matched)
        if problem.homoskedastic:
            return updated_score(solved, fixed, shifts, self.center)
        pooled = replace(problem, pooling=Pooling.clusters(problem.dependence))
        return Likelihood("CUE", False, 1.0).own_score(solved, pooled, fixed, shifts, matched)

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        return terms.own() + terms.by_covariance()

    def distance_from_start(self, solved: FittedProblem) -> float:
        return distance_from_gmm(solved.problem, solved.estimate.theta)
