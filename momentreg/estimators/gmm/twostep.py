"""Efficient GMM, in two steps or iterated.

Let g be the total of the moment rows g_i, G its Jacobian, and S(theta) its variance. After one-step
GMM, each further step minimises ``g'Wg`` with ``W = S^-1`` evaluated at the previous estimate. The
minimum is Hansen's J statistic.

The covariances use two matrices:

- the *response* ``P = (G'WG)^-1 G'W``, for which the estimate moves by ``-P g_i`` with the mass of
  row i while W stays fixed;
- the *feedback* D, the derivative of a step's estimate in the point where S was evaluated.

An estimate's ``state`` is a ``GmmState``: the one-step estimate ``first_theta``, and roots of the
first and the final weight matrix. A ``StepInfluence`` gives the exact influence rows of one step
with that point held fixed, and its ``carry()`` is the transpose of the exact D.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.checks import flag, plural
from momentreg.errors import NotApplicableError
from momentreg.estimators.bias import BiasTerms, has_bias_terms
from momentreg.estimators.efficient import EfficientGmm, j_name
from momentreg.estimators.estimate import Estimate, FittedProblem, Statistic, failure_in
from momentreg.estimators.gmm.onestep import OneStep
from momentreg.estimators.gmm.step import StepInfluence
from momentreg.estimators.influence import Influence, by_blocks, linear_influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import Linearised, minimise_fixed
from momentreg.moments.variance.weighting import Covariance
from momentreg.numerics.arrays import Array, reciprocal, times
from momentreg.numerics.linalg import inverse, least_squares, sensitivity, solve

# Iterated GMM measures each move of the estimate by its squared length in standard errors. It stops
# at a move under the first limit, or under the second if rounding keeps the moves from shrinking.
_CONVERGED = 1e-22
_STALLED = 1e-14
# It extrapolates after a small move that has shrunk from the last by less than this divisor.
_SMALL_MOVE = 0.1
_SLOW_SHRINKING = 20
# An extrapolation must be shorter than this many standard errors.
_LONGEST_JUMP = 0.5


class TwoStep(OneStep):
    """Efficient GMM, weighted by the inverse of S at the one-step estimate.

    ``weight_matrix`` is for the one-step estimate, and ``center`` centres the moment rows in S.
    ``windmeijer`` chooses the conventional covariance:

    - None: the sandwich of the rows ``-P g_i``, with g_i at the final estimate;
    - False: the same with g_i where S was evaluated, which comes to ``(G'WG)^-1``;
    - True: as False, with Windmeijer's (2005) correction for the estimation of W.
    """

    label = "Two-step GMM"
    inverts_moment_covariance = True

    def __init__(
        self, weight_matrix: Any = None, center: bool = False, windmeijer: bool | None = None
    ) -> None:
        super().__init__(weight_matrix, center)
        self.windmeijer = None if windmeijer is None else flag(windmeijer, "windmeijer")
        if self.windmeijer is not None:
            self.covariance_label = "Windmeijer-corrected" if windmeijer else "(G'WG)^-1"

    # The estimate.

    def covariance(self, problem: Problem) -> Covariance:
        """The estimator of S whose inverse weights every step after the first."""
        return problem.covariance(self.center)

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Fit one-step GMM, and then minimise again with S evaluated at that estimate."""
        first = super().fit(problem, warm)
        if problem.solved_exactly(first.theta):
            return first  # The moments are zero, so other weights would change nothing.
        if first.failure is not None:
            return replace(first, failure=failure_in("the first step", first.failure))
        return self._next_step(problem, first, start=first.theta if warm is None else warm.theta)

    def _next_step(self, problem: Problem, previous: Estimate, start: Array) -> Estimate:
        """Minimise ``g'S^-1 g``, with S at the previous estimate."""
        root = self.covariance(problem).root(previous.theta)
        best, others = minimise_fixed(problem, root, [start, *problem.starts])
        # The search minimises half of the criterion.
        return Estimate(
            best.x,
            state=replace(previous.state, root=root),
            failure=best.failure,
            criterion=2 * best.value,
            optima=tuple((theta, 2 * value) for theta, value in others),
        )

    # Its covariance.

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """The rows ``-H g_i``, in the form that ``windmeijer`` chooses."""
        if self.windmeijer is None or problem.solved_exactly(estimate.theta):
            return super().conventional(problem, estimate)
        weighted_at, response = self._windmeijer_response(problem, estimate)
        return linear_influence(weighted_at, response)

    def conventional_without_options(self, problem: Problem, estimate: Estimate) -> Influence:
        """The rows ``-P g_i`` at the final estimate, whatever ``windmeijer`` says."""
        return super().conventional(problem, estimate)

    def unadjusted(self, problem: Problem, estimate: Estimate) -> Array:
        """The homoskedastic covariance ``H S H'``, in the form that ``windmeijer`` chooses."""
        if self.windmeijer is None or problem.solved_exactly(estimate.theta):
            return super().unadjusted(problem, estimate)
        weighted_at, response = self._windmeijer_response(problem, estimate)
        return response @ problem.covariance().matrix(weighted_at) @ response.T

    def _windmeijer_response(self, problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
        """The point where S was evaluated, and the matrix H of the rows ``-H g_i`` there.

        H is P if ``windmeijer`` is False. If it is True, H is ``P + D P1``, where P1 is the
        response of the one-step estimate.
        """
        state = estimate.state
        response, feedback = self._response_and_feedback(problem, estimate, state.first_theta)
        if self.windmeijer:
            _, first_jacobian = problem.sums(state.first_theta)
            response += feedback @ sensitivity(state.one_step_root, first_jacobian)
        return state.first_theta, response

    def _response_and_feedback(
        self, problem: Problem, estimate: Estimate, weighted_at: Array
    ) -> tuple[Array, Array]:
        """P, and Windmeijer's ``D = P d(S p)/dtheta`` at ``weighted_at``, for fixed ``p = Wg``."""
        root = estimate.state.root
        total, jacobian = problem.sums(estimate.theta)
        response = sensitivity(root, jacobian)
        p = (root @ total) @ root
        covariance_slope, _ = self.covariance(problem).derivatives(weighted_at, p)
        return response, response @ covariance_slope

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The exact influence rows: the second step's, plus D times the one-step estimate's."""
        state = estimate.state
        first = self.first_influence(problem, state)
        second = self._step_influence(problem, estimate, weighted_at=state.first_theta)
        carry = second.carry()

        def rows(observations: Observations) -> Array:
            def block_rows(block: slice) -> Array:
                direct = second.block_rows(observations, block)
                return direct + times(first.block_rows(observations, block), carry)

            return by_blocks(observations.rows, block_rows, whole=second.weighting.rows_at_once)

        return rows

    def _step_influence(
        self, problem: Problem, estimate: Estimate, weighted_at: Array
    ) -> StepInfluence:
        """The influence rows of the step that gave this estimate, with S at ``weighted_at``."""
        return StepInfluence(
            problem, self.covariance(problem), estimate.state.root, weighted_at, estimate.theta
        )

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        """What partialling out effects or smooth terms adds to the ``robust`` rows, through S."""
        system = Linearised.at(problem, estimate.state.root, estimate.theta)
        return self.covariance(problem).effect_of_partialling(
            problem.source.first_steps[0], estimate.state.first_theta, system.p, system.on_g
        )

    def robust_limits(self, problem: Problem) -> list[str]:
        """Notes on the robust covariance. A HAC weight matrix has one, as it lacks a theory."""
        return problem.dependence.limits_of_misspecified_gmm()

    # Its tests and its bias.

    def efficient(self, problem: Problem) -> bool:
        """Whether the criterion is chi-squared, so that tests can use it as it is.

        It is not if ``expect()`` generates regressors, because W ignores the variance that they
        add. The inherited tests then weight the moments afresh.
        """
        return not problem.source.has_generated_regressors

    def borrows_from(self, solved: FittedProblem, test: str) -> str | None:
        """The name of the method whose criterion a test uses; None if it is this method's own."""
        return None if self.efficient(solved.problem) else super().borrows_from(solved, test)

    def efficient_gmm(self, solved: FittedProblem) -> EfficientGmm:
        """The fit behind the ratio and C tests: this one, if it is efficient and overidentified."""
        if self.efficient(solved.problem) and solved.problem.overidentified:
            estimate = solved.estimate
            return EfficientGmm(estimate.state.root, estimate.theta, estimate.criterion)
        return super().efficient_gmm(solved)

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        """The J statistic: this fit's own minimum, if that is chi-squared."""
        if self.efficient(solved.problem):
            return Statistic(j_name(solved.problem), solved.estimate.criterion)
        return super().overidentification(solved, kind)

    @applies_if(lambda _, problem: not problem.homoskedastic and has_bias_terms(problem))
    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """Newey and Smith's (2004) bias of order 1/n, which needs a robust weight matrix."""
        if problem.homoskedastic:
            raise NotApplicableError(
                "bias() needs a robust weight matrix, but this fit has cov_type='unadjusted'. "
                "Refit with cov_type='robust'."
            )
        return self.bias_from(BiasTerms(problem, estimate.theta), estimate)

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        """The sum of the terms of the bias that apply to this method: here all four."""
        by_one_step = terms.by_one_step(estimate.state.one_step_root)
        return terms.shared() + terms.by_jacobian() + terms.by_covariance() + by_one_step


class Iterated(TwoStep):
    """GMM whose second step is repeated until S is evaluated at the estimate itself.

    At that fixed point a change in the estimate feeds back through W without end. So the influence
    rows are those of one step times ``I + D + D^2 + ... = (I - D)^-1``.
    """

    label = "Iterated GMM"

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Iterate from two-step GMM, or from ``warm`` itself if the model is overidentified.

        An exactly identified model with ``warm`` gets the two-step fit, without iterating.
        """
        if warm is not None and not problem.overidentified:
            return super().fit(problem, warm)
        start = super().fit(problem) if warm is None else warm
        if start.failure is not None or problem.solved_exactly(start.theta):
            return start
        # Each further step searches only from the estimate before it.
        return self._iterate(replace(problem, starts=()), start)

    def _iterate(self, problem: Problem, start: Estimate) -> Estimate:
        """Take steps from ``start`` until the estimate stops moving."""
        estimate = start
        last_move = np.inf
        for _ in range(problem.maxiter):
            previous = estimate
            estimate = self._next_step(problem, previous, start=previous.theta)
            if estimate.failure is not None:
                return estimate
            # This matrix times a change in theta has the change's length in standard errors.
            _, jacobian = problem.sums(estimate.theta)
            to_errors = estimate.state.root @ jacobian
            move = float(np.sum((to_errors @ (estimate.theta - previous.theta)) ** 2))
            if move < _CONVERGED or last_move <= move < _STALLED:
                return replace(estimate, optima=start.optima)
            if last_move / _SLOW_SHRINKING < move < _SMALL_MOVE:
                estimate = self._extrapolated(problem, previous.theta, estimate, to_errors)
            last_move = move
        return replace(
            estimate,
            failure=f"the weight matrix did not settle after {problem.maxiter} "
            f"{plural('iteration', problem.maxiter)}",
        )

    def _extrapolated(
        self, problem: Problem, before: Array, after: Estimate, to_errors: Array
    ) -> Estimate:
        """The estimate to which slow iterations are heading; ``after`` if a jump is not safe.

        The last step went from ``before`` to ``after``. If steps were linear, they would end at
        ``before + (I - D)^-1 (after - before)``. The jump is made only if they contract, and if
        that limit is near and inside the bounds.
        """
        feedback = self._step_influence(problem, after, weighted_at=before).carry().T
        contracts = np.abs(np.linalg.eigvals(feedback)).max() < 1
        if not contracts:
            return after
        limit = before + np.linalg.solve(np.eye(len(feedback)) - feedback, after.theta - before)
        box = problem.source.box
        is_inside = box is None or not (box.touches(limit) | box.touches(after.theta)).any()
        is_near = np.linalg.norm(to_errors @ (limit - after.theta)) < _LONGEST_JUMP
        return replace(after, theta=limit) if is_inside and is_near else after

    def _windmeijer_response(self, problem: Problem, estimate: Estimate) -> tuple[Array, Array]:
        """The estimate, and the H of the rows ``-H g_i``: P, or ``(I - D)^-1 P`` if corrected."""
        response, feedback = self._response_and_feedback(problem, estimate, estimate.theta)
        if self.windmeijer:
            response = solve(np.eye(len(feedback)) - feedback, response)
        return estimate.theta, response

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The exact influence rows: ``(I - D)^-1`` times those of one step."""
        step = self._step_influence(problem, estimate, weighted_at=estimate.theta)
        multiplier = _feedback_multiplier(step)
        return lambda observations: times(step(observations), multiplier)

    def effect_of_partialling(self, problem: Problem, estimate: Estimate) -> Array | float | None:
        """What partialling adds to the ``robust`` rows through S, with its feedback through W."""
        step = self._step_influence(problem, estimate, weighted_at=estimate.theta)
        on_g = step.system.on_g @ _feedback_multiplier(step)
        return self.covariance(problem).effect_of_partialling(
            problem.source.first_steps[0], estimate.theta, step.system.p, on_g
        )

    def bias_from(self, terms: BiasTerms, estimate: Estimate) -> Array:
        """Two-step GMM's bias without the one-step estimate's term, which iterating removes."""
        return terms.shared() + terms.by_jacobian() + terms.by_covariance()


def _feedback_multiplier(step: StepInfluence) -> Array:
    """The transpose of ``(I - D)^-1``, which multiplies rows from the right."""
    return inverse(np.eye(len(step.theta)) - step.carry())


def distance_from_gmm(problem: Problem, theta: Array) -> float:
    """The largest distance of a user's parameter from two-step GMM, in GMM's standard errors."""
    if not problem.overidentified:
        return 0.0
    # A rough fit is enough, and as the twin of this problem it can reuse its sums.
    gmm = TwoStep().fit(replace(problem, starts=(), rough=True, twin=problem))
    to_user = problem.source.coordinates.basis
    _, jacobian = problem.sums(gmm.theta)
    left_inverse, _ = least_squares(gmm.state.root @ jacobian)
    errors = np.linalg.norm(to_user @ left_inverse, axis=1)
    return float(np.abs(to_user @ (theta - gmm.theta) * reciprocal(errors)).max())
