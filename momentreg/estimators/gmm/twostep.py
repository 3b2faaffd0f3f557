"""Efficient GMM in two steps, or iterated."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import flag
from momentreg.estimators.bias import BiasTerms
from momentreg.estimators.efficient import EfficientGmm, j_name
from momentreg.estimators.estimate import Estimate, FittedProblem, Statistic
from momentreg.estimators.gmm.onestep import OneStep
from momentreg.estimators.gmm.step import StepInfluence
from momentreg.estimators.influence import Influence, by_blocks, linear_influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import (
    Linearised,
    minimise_fixed,
)
from momentreg.moments.variance.weighting import (
    Covariance,
)
from momentreg.numerics.arrays import Array, reciprocal, times
from momentreg.numerics.linalg import inverse, least_squares, sensitivity, solve


class TwoStep(OneStep):
    """Efficient GMM, weighted by the moment covariance at the one-step estimate."""

    label = "Two-step GMM"
    weights_moments = True

    def __init__(
        self, weight_matrix: Any = None, center: bool = False, windmeijer: bool | None = None
    ) -> None:
        super().__init__(weight_matrix, center)
        self.windmeijer = None if windmeijer is None else flag(windmeijer, "windmeijer")
        if self.windmeijer is not None:
            self.covariance_label = "Windmeijer-corrected" if windmeijer else "(G'WG)^-1"

    def covariance(self, problem: Problem) -> Covariance:
        return problem.covariance(self.center)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        first = OneStep.fit(self, problem, warm)
        if problem.solved_exactly(first.theta):
            return first
        if first.failure is not None:
            return replace(first, failure=f"in the first step, {first.failure}")
        return self.second(problem, first, first.theta if warm is None else warm.theta)

    def second(self, problem: Problem, previous: Estimate, start: Array) -> Estimate:
        root = self.covariance(problem).root(previous.theta)
        found, optima = minimise_fixed(problem, root, [start, *problem.starts])
        optima = tuple((theta, 2 * value) for theta, value in optima)
        return Estimate(
            found.x, replace(previous.state, root=root), found.failure, 2 * found.value, optima
        )

    def _as_weighted(self, problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
        """Where W was estimated, and the matrix H of the rows ``-H g_i`` there.

        With ``P = (G'WG)^-1 G'W``, H = P gives ``(G'WG)^-1``. Windmeijer (2005) adds the effect
        of the first estimate on W: ``H = P + D P1``, for ``D = P d(S p)/dtheta1``.
        """
        steps = estimate.state
        response, feedback = self._response_and_feedback(problem, estimate, steps.first)
        if self.windmeijer:
            response += feedback @ sensitivity(steps.first_root, problem.sums(steps.first)[1])
        return steps.first, response

    def _response_and_feedback(
        self, problem: Problem, estimate: Estimate, weighted_at: Array
    ) -> tuple[Array, Array]:
        """P and D."""
        root, (total, jacobian) = estimate.state.root, problem.sums(estimate.theta)
        response = sensitivity(root, jacobian)
        slope = self.covariance(problem).derivatives(weighted_at, (root @ total) @ root)[0]
        return response, response @ slope

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        if self.windmeijer is None or problem.solved_exactly(estimate.theta):
            return super().conventional(problem, estimate)
        return linear_influence(*self._as_weighted(problem, estimate))

    def ordinary(self, problem: Problem, estimate: Estimate) -> Influence:
        return super().conventional(problem, estimate)

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        if self.windmeijer is None or problem.solved_exactly(estimate.theta):
            return super().unadjusted(problem, estimate)
        theta, response = self._as_weighted(problem, estimate)
        return response @ problem.covariance().matrix(theta) @ response.T

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The second step's rows, plus D times the first step's; see ``StepInfluence``."""
        steps = estimate.state
        first = self.first_influence(problem, steps)
        last = StepInfluence(
            problem, self.covariance(problem), steps.root, steps.first, estimate.theta
        )
        carry = last.carry()

        def rows(where: Observations) -> Array:
            def block_rows(block: slice) -> Array:
                return last.block(where, block) + times(first.block(where, block), carry)

            return by_blocks(where.rows, block_rows, last.weighting.whole)

        return rows

    def through_projection(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        system = Linearised.at(problem, estimate.state.root, estimate.theta)
        return self.covariance(problem).through_projection(
            problem.source.steps[0], estimate.state.first, system.p, system.on_g
        )

    def efficient(self, problem: Problem) -> bool:
        """Whether the criterion is chi-squared under the fit's covariance type."""
        return not problem.source.generated

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        return None if self.efficient(solved.problem) else super().lender(solved, test)

    def efficient_gmm(self, solved: FittedProblem) -> EfficientGmm:
        estimate = solved.estimate
        if not (self.efficient(solved.problem) and solved.problem.overidentified):
            return super().efficient_gmm(solved)
        return EfficientGmm(estimate.state.root, estimate.theta, estimate.criterion)

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        if not self.efficient(solved.problem):
            return super().overidentification(solved, kind)
        return Statistic(j_name(solved.problem), solved.estimate.criterion)

    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        if problem.homoskedastic:
            return super().bias(problem, estimate)
        return self.bias_from(BiasTerms(problem, estimate.theta), estimate)

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        first_step = terms.by_first_step(estimate.state.first_root)
        return terms.own() + terms.by_jacobian() + terms.by_covariance() + first_step

    def robust_limits(self, problem: Problem) -> list[str]:
        return problem.dependence.limits_of_misspecified_gmm()


class Iterated(TwoStep):
    """Two-step GMM repeated until the estimate weights itself."""

    label = "Iterated GMM"

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        estimate = TwoStep.fit(self, problem) if warm is None else warm
        if warm is not None and not problem.overidentified:
            return TwoStep.fit(self, problem, warm)
        if estimate.failure is not None or problem.solved_exactly(estimate.theta):
            return estimate
        optima, plain, last = estimate.optima, replace(problem, starts=()), np.inf
        for _ in range(problem.maxiter):
            previous, estimate = estimate, self.second(plain, estimate, estimate.theta)
            if estimate.failure is not None:
                return estimate
            metric = estimate.state.root @ plain.sums(estimate.theta)[1]
            size = float(np.sum((metric @ (estimate.theta - previous.theta)) ** 2))
            if size < 1e-22 or last <= size < 1e-14:
                return replace(estimate, optima=optima)
            if last / 20 < size < 0.1:
                estimate = self._extrapolated(plain, previous.theta, estimate, metric)
            last = size
        return replace(estimate, failure="the weight matrix did not settle; it may be cycling")

    def _extrapolated(
        self, problem: Problem, before: Array, after: Estimate, metric: Array
    ) -> Estimate:
        """Jump to where slow iterations are heading, if they contract and that is near."""
        step = StepInfluence(
            problem, self.covariance(problem), after.state.root, before, after.theta
        )
        slope = step.carry().T
        if not np.abs(np.linalg.eigvals(slope)).max() < 1:
            return after
        limit = before + np.linalg.solve(np.eye(len(slope)) - slope, after.theta - before)
        box = problem.source.box
        inside = box is None or not (box.touches(limit) | box.touches(after.theta)).any()
        near = np.linalg.norm(metric @ (limit - after.theta)) < 0.5
        return replace(after, theta=limit) if inside and near else after

    def _as_weighted(self, problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
        """At the limit, Windmeijer's H is ``(I - D)^-1 P``."""
        response, feedback = self._response_and_feedback(problem, estimate, estimate.theta)
        if self.windmeijer:
            response = solve(np.eye(len(feedback)) - feedback, response)
        return estimate.theta, response

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """At the fixed point the weights move with the estimate: ``(I - D)^-1`` times the rows
        of one step."""
        theta = estimate.theta
        step = StepInfluence(problem, self.covariance(problem), estimate.state.root, theta, theta)
        feedback = inverse(np.eye(len(theta)) - step.carry())
        return lambda where: times(step(where), feedback)

    def through_projection(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        theta, weighting = estimate.theta, self.covariance(problem)
        step = StepInfluence(problem, weighting, estimate.state.root, theta, theta)
        on_g = step.system.on_g @ inverse(np.eye(len(theta)) - step.carry())
        return weighting.through_projection(problem.source.steps[0], theta, step.system.p, on_g)

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        return terms.own() + terms.by_jacobian() + terms.by_covariance()


def distance_from_gmm(problem: Problem, theta: Array) -> float:
    """The largest distance of a parameter from two-step GMM, in GMM's standard errors."""
    if not problem.overidentified:
        return 0.0
    start = TwoStep().fit(replace(problem, starts=(), rough=True, twin=problem))
    basis = problem.source.coordinates.basis
    errors = np.linalg.norm(
        basis @ least_squares(start.state.root @ problem.sums(start.theta)[1])[0], axis=1
    )
    return float(np.abs(basis @ (theta - start.theta) * reciprocal(errors)).max())
