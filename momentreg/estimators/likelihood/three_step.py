"""Three-step Euclidean likelihood, plain or with its probabilities shrunk (Dovonon)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.estimators.bias import BiasTerms
from momentreg.estimators.estimate import Estimate, FittedProblem
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.influence import Influence
from momentreg.estimators.likelihood.base import OnUnits
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.quadratic import curvature, minimise_fixed
from momentreg.estimators.search import scattered
from momentreg.moments.protocol import Local
from momentreg.numerics.arrays import Array, gram, reciprocal, scaled, times
from momentreg.numerics.linalg import inverse_root, least_squares, solve
from momentreg.numerics.newton import SearchResult


@dataclass(frozen=True)
class Euclidean:
    """Probabilities over the mass: ``1 - keep * (g - mean)' tilt``."""

    mean: Array
    variance: Array
    tilt: Array
    keep: float

    def ratios(self, local: Local) -> Array:
        return 1 - self.keep * (local.dot(self.tilt) - self.mean @ self.tilt)


@dataclass(frozen=True)
class ThirdStep:
    """The GMM estimate, the probabilities there, and the weighted Jacobian and covariance."""

    gmm: Estimate
    euclidean: Euclidean | None = None
    jacobian: Any = None
    spread: Any = None


class ThreeStep(OnUnits):
    """``power`` sets the shrinkage, n to that power times the least ratio; None for none.

    ``keep`` fixes the share of the tilt that survives, in place of that rule.
    """

    keep: float | None = None

    def __init__(self, label: str, power: float | None, weight_matrix: Any = None) -> None:
        self.label, self.power, self.gmm = label, power, TwoStep(weight_matrix)

    @property
    def needs_all_rows(self) -> str:
        return self.gmm.needs_all_rows

    def _euclidean(self, local: Local, mass: Array) -> Euclidean:
        size = mass.sum()
        mean = local.total(mass) / size
        variance = gram(local.rows() - mean, mass)
        root = inverse_root(variance)
        plain = Euclidean(mean, variance, size * (root @ mean) @ root, 1.0)
        if self.keep is not None or self.power is None:
            return replace(plain, keep=self.keep or 1.0)
        shortfall = max(-np.where(mass > 0, plain.ratios(local), 0.0).min(), 0.0)
        return replace(plain, keep=1 / (1 + size**self.power * shortfall))

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        plain = problem.independent()
        gmm = self.gmm.fit(plain, None if warm is None else warm.state.gmm)
        if gmm.failure is not None or problem.solved_exactly(gmm.theta):
            return replace(gmm, state=ThirdStep(gmm))
        local, mass = problem.units.at(gmm.theta), problem.unit_mass
        euclidean = self._euclidean(local, mass)
        weight = mass * euclidean.ratios(local)
        jacobian, spread = local.jacobian(weight), gram(local.rows(), weight)
        combination = solve(spread, jacobian).T
        # Scaled so that the equations are measured in their own standard errors.
        root = inverse_root(combination @ euclidean.variance @ combination.T) @ combination
        found = self._nearest_root(plain, root, gmm)
        return Estimate(
            found.x, ThirdStep(gmm, euclidean, jacobian, spread), found.failure, optima=gmm.optima
        )

    def _nearest_root(self, problem: Problem, root: Array, gmm: Estimate) -> SearchResult:
        box, metric = problem.source.box, gmm.state.root @ problem.sums(gmm.theta)[1]

        def distance(solution: SearchResult) -> float:
            return float(np.linalg.norm(metric @ (solution.x - gmm.theta)))

        def roots(starts: list[Array]) -> list[SearchResult]:
            attempts = (minimise_fixed(problem, root, [start])[0] for start in starts)
            return [s for s in attempts if s.failure is None and abs(s.value) < 1e-10]

        first = minimise_fixed(problem, root, [gmm.theta])[0]
        found = [first] if first.failure is None and abs(first.value) < 1e-10 else []
        if not problem.moments.linear and (not found or distance(first) > 2):
            # A root that is missing or far away may hide a nearer one on another side.
            reach = distance(first) if found else 4.0
            axes = np.linalg.inv(np.linalg.qr(metric, mode="r")).T
            found += roots(
                [gmm.theta + share * reach * axis for axis in axes for share in (-1, -0.5, 0.5, 1)]
            )
            found = found or roots([*problem.starts, *scattered(problem.source, 16, gmm.theta)])
        if found:
            return min(found, key=distance)
        if (
            first.failure is None
            and box is not None
            and box.touches(first.x).any()
            and box.touches(gmm.theta).any()
        ):
            return first
        cure = (
            "; its weights may be negative, which method='m3s' prevents"
            if self.power is None
            else ""
        )
        return replace(first, failure=f"the equation of the third step has no root{cure}")

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """Backwards through the stacked conditions, with the shrinkage held at its value.

        At the GMM estimate let ``c_i = g_i - mean``, ``V = sum c_i c_i'``, ``t = V^-1 sum g_i``
        (``tilt``), ``r_i = 1 - keep c_i't``, ``J = sum r_i G_i`` and ``S = sum r_i g_i g_i'``.
        The estimate solves ``J'b = 0``, for ``b = S^-1 g(theta)``. With

            on_slope = B = -(G(theta)'S^-1 J)^-1,        on_g = A = S^-1 J B,

        a unit rise in row i's weight ``m_i r_i`` moves it by ``d_i = B'G_i'b - A'g_i (g_i'b)``.
        Through all the r_i, the mean moves it by ``on_mean = keep t sum d_i'`` and ``V t`` by
        ``on_tilt = -keep V^-1 sum c_i d_i'``. So

            dtheta/dm_i = r_i d_i + A'g_i(theta) + on_mean'c_i / n + on_tilt'(g_i - c_i c_i't)
                          + carry' (the row of two-step GMM),

        where ``carry`` is the derivative of the same terms in the GMM estimate.
        """
        state, theta = estimate.state, estimate.theta
        if state.euclidean is None:
            return self.conventional(problem, estimate)
        units, mass, at = problem.units, problem.unit_mass, state.gmm.theta
        e, local = state.euclidean, units.at(state.gmm.theta)
        total, jacobian = units.sums(theta, mass)
        b = solve(state.spread, total)
        combination = solve(state.spread, state.jacobian)
        on_slope = -solve(jacobian.T @ combination, np.eye(len(theta)))
        on_g = combination @ on_slope

        def by_ratio(local: Local) -> Array:
            """The effect on the estimate of a unit change in each row's ratio."""
            return times(local.pull(b), on_slope) - scaled(local.dot(on_g), local.dot(b))

        weighted = scaled(by_ratio(local), mass)
        on_mean = e.keep * np.outer(e.tilt, weighted.sum(axis=0))
        centred, size = local.rows() - e.mean, mass.sum()
        on_tilt = solve(e.variance, -e.keep * centred.T @ weighted)
        weight, tilted = mass * e.ratios(local), mass * (centred @ e.tilt)
        pulled = local.pull(e.tilt)
        # How the GMM estimate moves the last condition, directly and through the probabilities.
        carry = curvature(units, at, weight, b) @ on_slope - e.keep * pulled.T @ weighted
        carry -= (
            local.jacobian(weight * local.dot(b)) + local.total(scaled(local.pull(b), weight))
        ).T @ on_g
        mean_slope = local.jacobian(mass)
        carry += mean_slope.T @ (on_mean / size + on_tilt)
        carry -= (local.jacobian(tilted) + centred.T @ scaled(pulled, mass)).T @ on_tilt
        first = self.gmm.robust(problem.independent(), state.gmm)

        def rows(where: Observations) -> Array:
            local = where.units.at(at)
            centred = local.rows() - e.mean
            out = scaled(by_ratio(local), e.ratios(local)) + where.units.at(theta).dot(on_g)
            out += times(centred, on_mean / size) + local.dot(on_tilt)
            out -= scaled(times(centred, on_tilt), centred @ e.tilt)
            return where.spread(out) + times(first(where), carry)

        return rows

    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        """That of EL."""
        return BiasTerms(problem, estimate.theta).own()

    def drift(self, solved: FittedProblem) -> float:
        """Between full shrinkage, which is GMM, and none, by one Newton step."""
        state, problem = solved.estimate.state, solved.problem
        if self.power is None or state.euclidean is None:
            return 0.0
        local, mass = problem.units.at(state.gmm.theta), problem.unit_mass
        weight = mass * replace(state.euclidean, keep=1.0).ratios(local)
        combination = solve(gram(local.rows(), weight), local.jacobian(weight)).T
        jacobian = local.jacobian(mass)
        step = solve(combination @ jacobian, combination @ local.total(mass))
        basis = problem.source.coordinates.basis
        errors = np.linalg.norm(basis @ least_squares(state.gmm.state.root @ jacobian)[0], axis=1)
        return float(np.abs(basis @ step * reciprocal(errors)).max())

    def robust_limits(self, problem: Problem) -> list[str]:
        if self.power is None:
            return []
        return [
            "These standard errors hold the shrinkage fixed. If the model is wrong, the target "
            "moves with the shrinkage, so an interval can miss the large-sample limit; that of "
            "'gmm' or 'etel' does not move."
        ]

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        local = problem.units.at(estimate.theta)
        return self._euclidean(local, problem.unit_mass).ratios(local)

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        euclidean = self._euclidean(problem.units.at(estimate.theta), problem.unit_mass)
        return -euclidean.keep * euclidean.tilt
