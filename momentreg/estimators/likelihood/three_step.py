"""The three-step Euclidean likelihood estimators "3s", "m3s0" and "m3s".

They have the bias of empirical likelihood (EL) to order 1/n, but need no saddle point. The source
is Dovonon, "Large sample properties of the three-step Euclidean likelihood estimators under model
misspecification". The first two steps are two-step GMM. The third step is as follows, for the
moment rows g_i with the Jacobians G_i and the mass m_i, which sums to n.

At the GMM estimate, the Euclidean likelihood gives probabilities under which the moments have a
mean of zero. A row's *ratio* is its probability over ``m_i / n``, and has the closed form

    r_i = 1 - c_i't,    c_i = g_i - mean,    t = V^-1 sum m_i g_i,    V = sum m_i c_i c_i'.

The vector t is the *tilt*. These ratios can be negative, so "m3s0" and "m3s" shrink them towards
one by keeping only a share of the tilt. The ratios then reweight the Jacobian and the covariance,

    J = sum m_i r_i G_i,    S = sum m_i r_i g_i g_i'.

With those held fixed, the estimate solves ``J'S^-1 g(theta) = 0``, for the moments' total g. Of
several solutions, it is the one nearest to GMM.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.estimators.bias import BiasTerms, has_bias_terms
from momentreg.estimators.estimate import Estimate, FittedProblem
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.influence import Influence
from momentreg.estimators.likelihood.base import OnUnits
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.estimators.search import scattered_starts
from momentreg.moments.protocol import Local
from momentreg.numerics.arrays import Array, gram, reciprocal, scale_rows, times
from momentreg.numerics.linalg import inverse_root, least_squares, solve
from momentreg.numerics.newton import SearchResult

# The equations count as solved if half their sum of squares, in standard errors, is below this.
_SOLVED = 1e-10
# In GMM's standard errors: a solution further than this from GMM prompts a search for a nearer one.
_FAR_FROM_GMM = 2
# In the same scale: how far from GMM that search starts, if there is no solution yet.
_DEFAULT_RADIUS = 4.0
# How many scattered starts are the last resort.
_SCATTERED_STARTS = 16


@dataclass(frozen=True)
class EuclideanProbabilities:
    """The Euclidean probabilities at one theta, which may be shrunk towards equal ones.

    Attributes
    ----------
    mean, variance, tilt : Array
        The moments' mean, their centred sum of squares V, and the tilt t.
    kept_share : float
        The share of the tilt that the shrinkage keeps. One means no shrinkage.
    """

    mean: Array
    variance: Array
    tilt: Array
    kept_share: float

    def ratios(self, local: Local) -> Array:
        """Return ``r_i = 1 - kept_share c_i't``, for the moment rows of ``local``."""
        return 1 - self.kept_share * (local.dot(self.tilt) - self.mean @ self.tilt)


@dataclass(frozen=True)
class ThirdStep:
    """The ``state`` of a three-step estimate.

    Attributes
    ----------
    gmm : Estimate
        The two-step GMM estimate. If it failed or set all moments to zero, there is no third
        step, and the other fields are None.
    probabilities : EuclideanProbabilities
        The probabilities at the GMM estimate.
    jacobian, covariance : Array
        The reweighted J (q x k) and S (q x q).
    """

    gmm: Estimate
    probabilities: EuclideanProbabilities | None = None
    jacobian: Any = None
    covariance: Any = None


class ThreeStep(OnUnits):
    """A three-step Euclidean likelihood estimator.

    Parameters
    ----------
    label : str
        The method's name in summaries and messages.
    shrinkage_power : float or None
        The share of the tilt that is kept is ``1 / (1 + n^shrinkage_power * shortfall)``, where
        the shortfall is how far the least ratio lies below zero. The power is 0 for "m3s0" and
        1/2 for "m3s". None keeps all of the tilt, as "3s" does.
    weight_matrix : optional
        The weight matrix of one-step GMM.
    """

    # If set, this replaces the rule above. Holding the share fixed lets finite differences check
    # ``robust``, which does the same.
    fixed_share: float | None = None

    def __init__(
        self, label: str, shrinkage_power: float | None, weight_matrix: Any = None
    ) -> None:
        self.label = label
        self.shrinkage_power = shrinkage_power
        self.gmm = TwoStep(weight_matrix)

    @property
    def in_memory_option(self) -> str:
        """The option, if any, that rules out a Dask frame. Only GMM's ``weight_matrix`` can."""
        return self.gmm.in_memory_option

    def _probabilities(self, local: Local, mass: Array) -> EuclideanProbabilities:
        """Return the probabilities of the rows of ``local``, shrunk by this method's rule."""
        n = mass.sum()
        mean = local.total(mass) / n
        variance = gram(local.rows() - mean, mass)
        root = inverse_root(variance)
        tilt = n * (root @ mean) @ root
        unshrunk = EuclideanProbabilities(mean, variance, tilt, kept_share=1.0)
        if self.fixed_share is not None:
            return replace(unshrunk, kept_share=self.fixed_share)
        if self.shrinkage_power is None:
            return unshrunk
        least_ratio = np.where(mass > 0, unshrunk.ratios(local), 0.0).min()
        shortfall = max(-least_ratio, 0.0)
        return replace(unshrunk, kept_share=1 / (1 + n**self.shrinkage_power * shortfall))

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Fit two-step GMM with independent observations, and take the third step from there."""
        independent = problem.independent()
        gmm = self.gmm.fit(independent, None if warm is None else warm.state.gmm)
        if gmm.failure is not None or problem.solved_exactly(gmm.theta):
            return replace(gmm, state=ThirdStep(gmm))
        local = problem.units.at(gmm.theta)
        probabilities = self._probabilities(local, problem.unit_mass)
        reweighted = problem.unit_mass * probabilities.ratios(local)
        jacobian = local.jacobian(reweighted)
        covariance = gram(local.rows(), reweighted)
        combination = solve(covariance, jacobian).T
        # Scaled so that the equations are measured in their own standard errors.
        equations = inverse_root(combination @ probabilities.variance @ combination.T) @ combination
        solution = self._solve_third_step(independent, equations, gmm)
        state = ThirdStep(gmm, probabilities, jacobian, covariance)
        return Estimate(solution.x, state, solution.failure, optima=gmm.optima)

    def _solve_third_step(self, problem: Problem, equations: Array, gmm: Estimate) -> SearchResult:
        """Solve ``equations @ g(theta) = 0`` for the theta nearest to GMM; the matrix is k x q."""
        _, jacobian = problem.sums(gmm.theta)
        to_standard_errors = gmm.state.root @ jacobian

        def distance(result: SearchResult) -> float:
            return float(np.linalg.norm(to_standard_errors @ (result.x - gmm.theta)))

        def solutions_from(starts: list[Array]) -> list[SearchResult]:
            attempts = (minimise_fixed(problem, equations, [start]).best for start in starts)
            return [attempt for attempt in attempts if _is_solution(attempt)]

        from_gmm = minimise_fixed(problem, equations, [gmm.theta]).best
        solutions = [from_gmm] if _is_solution(from_gmm) else []
        if not problem.moments.linear and (not solutions or distance(from_gmm) > _FAR_FROM_GMM):
            # A solution that is missing or far away may hide a nearer one on another side.
            radius = distance(from_gmm) if solutions else _DEFAULT_RADIUS
            solutions += solutions_from(_points_around(gmm.theta, to_standard_errors, radius))
            if not solutions:
                far_starts = scattered_starts(problem.source, _SCATTERED_STARTS, gmm.theta)
                solutions = solutions_from([*problem.starts, *far_starts])
        if solutions:
            return min(solutions, key=distance)

        # If a bound stops GMM too, the best point within the bounds is accepted.
        box = problem.source.box
        both_on_bounds = (
            box is not None and box.touches(from_gmm.x).any() and box.touches(gmm.theta).any()
        )
        if from_gmm.failure is None and both_on_bounds:
            return from_gmm
        failure = "the equation of the third step has no root"
        if self.shrinkage_power is None:
            failure += (
                ", perhaps because some of its weights are negative (method='m3s' prevents that)"
            )
        return replace(from_gmm, failure=failure)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the derivative of the estimate in each row's mass, with the shrinkage fixed.

        The mass acts on the third step directly, and also by moving the GMM estimate.
        """
        state = estimate.state
        if state.probabilities is None:  # There was no third step.
            return self.conventional(problem, estimate)
        third_step = _ThirdStepDerivative(problem, estimate)
        gmm_rows = self.gmm.robust(problem.independent(), state.gmm)

        def rows(observations: Observations) -> Array:
            direct = observations.spread(third_step.direct_rows(observations))
            return direct + times(gmm_rows(observations), third_step.on_gmm)

        return rows

    @applies_if(lambda _, problem: has_bias_terms(problem))
    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the bias of order 1/n, which is the same as EL's."""
        return BiasTerms(problem, estimate.theta).shared()

    def drift(self, solved: FittedProblem) -> float:
        """Return the furthest that the shrinkage could move a parameter, in GMM's standard errors.

        Full shrinkage gives GMM. So this is one Newton step from GMM towards the unshrunk estimate.
        """
        problem = solved.problem
        state = solved.estimate.state
        if self.shrinkage_power is None or state.probabilities is None:
            return 0.0
        local = problem.units.at(state.gmm.theta)
        mass = problem.unit_mass
        reweighted = mass * replace(state.probabilities, kept_share=1.0).ratios(local)
        combination = solve(gram(local.rows(), reweighted), local.jacobian(reweighted)).T
        jacobian = local.jacobian(mass)
        step = solve(combination @ jacobian, combination @ local.total(mass))

        to_params = problem.source.coordinates.basis
        gmm_response, _ = least_squares(state.gmm.state.root @ jacobian)
        standard_errors = np.linalg.norm(to_params @ gmm_response, axis=1)
        return float(np.abs(to_params @ step * reciprocal(standard_errors)).max())

    def robust_limits(self, problem: Problem) -> list[str]:
        """Return the summary's note that ``robust`` holds any shrinkage fixed."""
        if self.shrinkage_power is None:
            return []
        return [
            "This method shrinks the implied probabilities towards 1/n, and these standard errors "
            "hold the shrinkage fixed. If the model is wrong, the value being estimated changes "
            "with the shrinkage, so an interval can miss its large-sample limit. The methods "
            "'gmm' and 'etel' do not have this problem."
        ]

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the shrunk ratios r_i, formed again at the final estimate."""
        local = problem.units.at(estimate.theta)
        return self._probabilities(local, problem.unit_mass).ratios(local)

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        """Return the Lagrange multipliers: minus the shrunk tilt, at the final estimate."""
        probabilities = self._probabilities(problem.units.at(estimate.theta), problem.unit_mass)
        return -probabilities.kept_share * probabilities.tilt


def _is_solution(result: SearchResult) -> bool:
    """Whether a search that minimised the equations' sum of squares brought it to zero."""
    return result.failure is None and abs(result.value) < _SOLVED


def _points_around(centre: Array, to_standard_errors: Array, radius: float) -> list[Array]:
    """Return points at ``radius`` standard errors and at half that, both ways along k axes."""
    axes = np.linalg.inv(np.linalg.qr(to_standard_errors, mode="r")).T
    return [centre + share * radius * axis for axis in axes for share in (-1, -0.5, 0.5, 1)]


class _ThirdStepDerivative:
    """How the third step's solution theta responds to each row's mass, and to the GMM estimate.

    This is the chain rule, worked backwards from the equation ``J'p = 0``, where
    ``p = S^-1 g(theta)``. Anything without the argument theta is evaluated at the GMM estimate. A
    matrix ``on_x`` has k columns, and a change dx in x moves theta by ``on_x' dx``.

    Attributes
    ----------
    p : Array
        ``S^-1 g(theta)``.
    on_slope, on_g : Array
        The responses to J'p and to g(theta): ``B = -(G(theta)'S^-1 J)^-1`` and ``A = S^-1 J B``.
        Through J and S, a unit rise in ``m_i r_i`` then moves theta by
        ``d_i = B'G_i'p - A'g_i (g_i'p)``.
    on_mean, on_tilt : Array
        The responses, through all the ratios, to the mean and to ``V t``. For the kept share s,
        they are ``s t sum m_i d_i'`` and ``-s V^-1 sum m_i c_i d_i'``.
    on_gmm : Array
        The response to the GMM estimate, through all of the above.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        state = estimate.state
        self.theta = estimate.theta
        self.gmm_theta = state.gmm.theta
        self.probabilities: EuclideanProbabilities = state.probabilities
        mass = problem.unit_mass
        local = problem.units.at(self.gmm_theta)

        total, jacobian = problem.units.sums(self.theta, mass)
        self.p = solve(state.covariance, total)
        combination = solve(state.covariance, state.jacobian)
        self.on_slope = -solve(jacobian.T @ combination, np.eye(len(self.theta)))
        self.on_g = combination @ self.on_slope

        share = self.probabilities.kept_share
        ratio_effects = scale_rows(self._reweighting_effects(local), mass)
        centred = local.rows() - self.probabilities.mean
        self.n = mass.sum()
        self.on_mean = share * np.outer(self.probabilities.tilt, ratio_effects.sum(axis=0))
        self.on_tilt = solve(self.probabilities.variance, -share * centred.T @ ratio_effects)
        self.on_gmm = self._response_to_gmm(problem, local, centred, ratio_effects)

    def _reweighting_effects(self, local: Local) -> Array:
        """Return the rows d_i (n x k)."""
        through_jacobian = times(local.pull(self.p), self.on_slope)
        return through_jacobian - scale_rows(local.dot(self.on_g), local.dot(self.p))

    def _response_to_gmm(
        self, problem: Problem, local: Local, centred: Array, ratio_effects: Array
    ) -> Array:
        """Return ``on_gmm`` (k x k), given the rows c_i and the rows ``m_i d_i``."""
        mass = problem.unit_mass
        tilt = self.probabilities.tilt
        reweighted = mass * self.probabilities.ratios(local)
        tilt_slopes = local.pull(tilt)

        # The GMM estimate moves each G_i in J, and each g_i in its own ratio.
        response = problem.units.total_curvature(self.gmm_theta, reweighted, self.p) @ self.on_slope
        response = response - self.probabilities.kept_share * tilt_slopes.T @ ratio_effects
        # It moves each g_i in S. This is the derivative of S p.
        covariance_slope = local.jacobian(reweighted * local.dot(self.p)) + local.total(
            scale_rows(local.pull(self.p), reweighted)
        )
        response -= covariance_slope.T @ self.on_g
        # It moves the moments' total, which enters both the mean and the tilt.
        response += local.jacobian(mass).T @ (self.on_mean / self.n + self.on_tilt)
        # It moves V. This is the derivative of V t, at a fixed t.
        variance_slope = local.jacobian(mass * (centred @ tilt)) + centred.T @ scale_rows(
            tilt_slopes, mass
        )
        response -= variance_slope.T @ self.on_tilt
        return response

    def direct_rows(self, observations: Observations) -> Array:
        """Return the derivative of theta in each observation's mass, at a fixed GMM estimate.

        It is ``r_i d_i + A'g_i(theta) + on_mean'c_i / n + on_tilt'(g_i - c_i c_i't)``.
        """
        local = observations.units.at(self.gmm_theta)
        centred = local.rows() - self.probabilities.mean
        rows = scale_rows(self._reweighting_effects(local), self.probabilities.ratios(local))
        rows = rows + observations.units.at(self.theta).dot(self.on_g)
        rows += times(centred, self.on_mean / self.n) + local.dot(self.on_tilt)
        rows -= scale_rows(times(centred, self.on_tilt), centred @ self.probabilities.tilt)
        return rows
