"""The likelihood methods: where they start, how they recover, and their influence rows."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.errors import count, number
from momentreg.estimators.base import Estimate, Estimator, Influence, by_blocks, linear_influence
from momentreg.estimators.cressie_read import CressieRead
from momentreg.estimators.gmm import TwoStep, solved_exactly
from momentreg.estimators.mse_gamma import mse_gamma
from momentreg.estimators.problem import Problem, View
from momentreg.estimators.saddle import Conditions, joint_newton, nested_newton
from momentreg.estimators.search import best_of, scattered
from momentreg.estimators.tilted import Tilted
from momentreg.moments.dependence import Independent
from momentreg.moments.weighting import Empirical
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, sensitivity, solve
from momentreg.numerics.newton import Solution

OUTSIDE_HULL = (
    "zero is outside the convex hull of the moments at every point tried, so no reweighting of "
    "the observations satisfies the moments"
)


class OnUnits(Estimator):
    """A method that is efficient for independent observations, be they rows or clusters."""

    on_units = True

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        theta = estimate.theta
        root = unit_root(problem, theta) if problem.overidentified else np.eye(len(theta))
        return linear_influence(theta, sensitivity(root, problem.sums(theta)[1]))

    @abstractmethod
    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        """Implied probabilities over the mass, up to a constant."""

    @abstractmethod
    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        """The Lagrange multipliers of the moments."""


def unit_root(problem: Problem, theta: Array) -> Array:
    """A root of the inverse of the observations' uncentred moment covariance."""
    return Empirical(problem.units, problem.unit_mass, Independent()).root(theta)


@dataclass(frozen=True)
class Saddle:
    """The dual variables, and the GMM estimate that the search began from."""

    dual: Array
    start: Estimate | None


class Likelihood(OnUnits):
    """A member of the Cressie-Read family, or with ``tilted`` of the combined family."""

    def __init__(self, label: str, tilted: bool, gamma: Any, smooth: int | None = None) -> None:
        self.label, self.tilted = label, tilted
        self.by_mse = isinstance(gamma, str) and gamma.lower() == "mse" and not tilted
        self.gamma = np.nan if self.by_mse else number(gamma, "gamma")
        self.smooth = 0 if smooth is None else count(smooth, "smooth", 0)

    def prepared(self, problem: Problem) -> Estimator:
        if not self.by_mse:
            return self
        out = copy.copy(self)
        out.gamma = mse_gamma(problem)
        return out

    def conditions(self, problem: Problem) -> Conditions:
        return (Tilted if self.tilted else CressieRead)(
            problem.units, problem.unit_mass, self.gamma
        )

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        conditions = self.conditions(problem)
        zero = conditions.guess(np.zeros(problem.moments.q))

        def search(theta: Array) -> Solution:
            return nested_newton(conditions, theta, zero, problem.source.box, problem.maxiter)

        if warm is not None and problem.overidentified:
            nearby = self._descend(problem, conditions, warm.theta, warm.state.dual)
            found = best_of([nearby, *map(search, problem.starts)])[0]
            if found.failure is None:
                state = Saddle(found.state, warm.state.start)
                return Estimate(found.x, state, None, 2 * found.value)
        plain = replace(problem.independent(), rough=problem.overidentified)
        start = TwoStep().fit(plain, None if warm is None else warm.state.start)
        if solved_exactly(problem, start):
            return replace(start, state=Saddle(zero, start), criterion=0.0)
        problem.share_sums(plain)
        root = start.state.root
        lam = -(root @ plain.sums(start.theta)[0]) @ root * problem.width
        dual = conditions.guess(lam) if start.failure is None else zero
        nearby = self._descend(problem, conditions, start.theta, dual)
        found, optima = best_of([nearby, *map(search, problem.starts)])
        if np.isinf(found.value):
            attempts = map(search, self._inside(problem, start.theta))
            found = next((attempt for attempt in attempts if np.isfinite(attempt.value)), found)
        failure = OUTSIDE_HULL if np.isinf(found.value) else found.failure
        others = tuple((theta, 2 * value) for theta, value in optima)
        return Estimate(found.x, Saddle(found.state, start), failure, 2 * found.value, others)

    def _descend(
        self, problem: Problem, conditions: Conditions, theta: Array, dual: Array
    ) -> Solution:
        box, maxiter = problem.source.box, problem.maxiter
        quick = joint_newton(conditions, theta, dual, box, maxiter) if len(theta) else None
        return quick or nested_newton(conditions, theta, dual, box, maxiter)

    def _inside(self, problem: Problem, theta: Array) -> Iterator[Array]:
        """Points that may have zero inside the hull: by a fading penalty, then scattered."""
        if not len(theta):
            return
        units, mass, start = problem.units, problem.unit_mass, theta
        dual, last = np.zeros(units.q), 0.0
        for strength in (1e-1, 1e-2, 1e-3, 1e-4):
            penalty = strength * units.at(theta).gram(mass) / mass.sum() ** 0.5
            found = nested_newton(
                CressieRead(units, mass, -1.0, penalty), theta, dual, problem.source.box, 25
            )
            if np.isinf(found.value) or found.value < 1.001 * last:
                break
            theta, dual, last = found.x.copy(), found.state, found.value
            yield theta
        if not units.linear:
            yield from scattered(problem.source, 32, start)

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        conditions, theta, dual = self.conditions(problem), estimate.theta, estimate.state.dual
        system = conditions.system(theta, dual)
        if system is None:
            raise SingularError(
                "The likelihood is not finite at this point, so it has no derivatives."
            )
        weights = -solve(system.hessian, np.eye(len(system.score), len(theta)))

        def rows(view: View) -> Array:
            units = view.units
            same = units.n == conditions.moments.n

            def block_rows(block: slice) -> Array:
                return conditions.rows(
                    units.at(theta, block), dual, block if same else None, weights
                )

            return view.spread(by_blocks(units, block_rows))

        return rows

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        return self.conditions(problem).ratios(
            problem.units.at(estimate.theta), estimate.state.dual
        )

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        return estimate.state.dual[: problem.moments.q]

    def cautions(self, problem: Problem) -> list[str]:
        if self.tilted or self.gamma >= 0:
            return []
        return [
            f"If the model is wrong and the moments are unbounded, {self.label} is not root-n "
            "consistent (Schennach 2007), and no standard error is valid. Use method='etel'."
        ]
