"""The likelihood methods: their search, their influence rows and their statistics."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import count, number
from momentreg.estimators.base import Estimator
from momentreg.estimators.bias import BiasTerms
from momentreg.estimators.estimate import (
    OUTSIDE_HULL,
    Estimate,
    FittedProblem,
    Null,
    Profile,
    Score,
    Statistic,
    converged,
)
from momentreg.estimators.gmm.twostep import TwoStep, distance_from_gmm
from momentreg.estimators.influence import Influence, by_blocks, moment_covariance
from momentreg.estimators.likelihood.base import OnUnits
from momentreg.estimators.likelihood.cressie_read import CressieRead
from momentreg.estimators.likelihood.mse_gamma import mse_gamma
from momentreg.estimators.likelihood.saddle import Conditions, joint_newton, nested_newton
from momentreg.estimators.likelihood.tilted import Tilted
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.search import best_of, scattered
from momentreg.estimators.under_null import under_null
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array, gram, reciprocal
from momentreg.numerics.linalg import SingularError, inverse_root, solve
from momentreg.numerics.newton import SearchResult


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
        self.reach = 0 if smooth is None else count(smooth, "smooth", 0)

    @property
    def needs_all_rows(self) -> str:
        return "smooth=" if self.reach else "gamma='mse'" * self.by_mse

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

        def search(theta: Array) -> SearchResult:
            return nested_newton(conditions, theta, zero, problem.source.box, problem.maxiter)

        if warm is not None and problem.overidentified:
            nearby = self._descend(problem, conditions, warm.theta, warm.state.dual)
            found = best_of([nearby, *map(search, problem.starts)])[0]
            if found.failure is None:
                state = Saddle(found.state, warm.state.start)
                return Estimate(found.x, state, None, 2 * found.value)
        plain = replace(problem.independent(), rough=problem.overidentified, twin=problem)
        start = TwoStep().fit(plain, None if warm is None else warm.state.start)
        if problem.solved_exactly(start.theta):
            return replace(start, state=Saddle(zero, start), criterion=0.0)
        root = start.state.root
        lam = -(root @ plain.sums(start.theta)[0]) @ root * problem.width
        dual = conditions.guess(lam) if start.failure is None else zero
        nearby = self._descend(problem, conditions, start.theta, dual)
        found, optima = best_of([nearby, *map(search, problem.starts)])
        if found.failure is not None and problem.has_own_start:
            found = best_of([found, search(problem.source.start)])[0]
        if np.isinf(found.value):
            attempts = map(search, self._inside(problem, start.theta))
            found = next((attempt for attempt in attempts if np.isfinite(attempt.value)), found)
        failure = OUTSIDE_HULL if np.isinf(found.value) else found.failure
        others = tuple((theta, 2 * value) for theta, value in optima)
        return Estimate(found.x, Saddle(found.state, start), failure, 2 * found.value, others)

    def _descend(
        self, problem: Problem, conditions: Conditions, theta: Array, dual: Array
    ) -> SearchResult:
        box, maxiter = problem.source.box, problem.maxiter
        quick = joint_newton(conditions, theta, dual, box, maxiter) if len(theta) else None
        return quick or nested_newton(conditions, theta, dual, box, maxiter, persist=True)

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
        """The stacked conditions are ``sum m_i s_i = 0``, with Hessian H in (theta, dual). So
        ``dtheta/dm_i`` is the first k entries of ``-H^-1 s_i``."""
        conditions, theta, dual = self.conditions(problem), estimate.theta, estimate.state.dual
        system = conditions.system(theta, dual)
        if system is None:
            raise SingularError(
                "The likelihood is not finite at this point, so it has no derivatives."
            )
        weights = -solve(system.hessian, np.eye(len(system.score), len(theta)))

        def rows(where: Observations) -> Array:
            units = where.units
            same = units.n == conditions.moments.n

            def block_rows(block: slice) -> Array:
                return conditions.rows(
                    units.at(theta, block), dual, block if same else None, weights
                )

            return where.spread(by_blocks(units, block_rows))

        return rows

    def ratios(self, problem: Problem, estimate: Estimate) -> Array:
        return self.conditions(problem).ratios(
            problem.units.at(estimate.theta), estimate.state.dual
        )

    def multipliers(self, problem: Problem, estimate: Estimate) -> Array:
        return estimate.state.dual[: problem.moments.q]

    def overidentification(self, solved: FittedProblem, kind: str | None) -> Statistic:
        problem, estimate = solved.problem, solved.estimate
        if kind == "j" or not self.efficient(problem):
            return super().overidentification(solved, kind)
        if kind == "lm":
            name = "Lagrange multiplier overidentification test"
            v = problem.units.at(estimate.theta).dot(self.multipliers(problem, estimate))
            return Statistic(name, float(problem.unit_mass @ v**2) / problem.width)
        name = "Likelihood ratio overidentification test"
        return Statistic(name, estimate.criterion / problem.width)

    def lender(self, solved: FittedProblem, test: str) -> str | None:
        if not self.efficient(solved.problem):
            return super().lender(solved, test)
        return "ET" if self.tilted and test == "score" else None

    def subset(self, solved: FittedProblem, kept: Array) -> Statistic:
        problem, estimate = solved.problem, solved.estimate
        if not self.efficient(problem):
            return super().subset(solved, kept)
        root = inverse_root(kept.T @ moment_covariance(problem, estimate.theta, False) @ kept)
        moments = Recombined(problem.moments, kept)
        smaller = self.fit(problem.with_moments(moments, first_root=root, start=estimate.theta))
        converged(smaller, "fit without those instruments")
        rise = estimate.criterion - smaller.criterion
        return Statistic("Difference-in-LR test", rise / problem.width)

    def _restricted(self, problem: Problem) -> SearchResult:
        """Search from restricted GMM, and in a nonlinear model also from the problem's start.

        The solution's value is the likelihood ratio, and its state is the ``Estimate``.
        """
        starts = () if problem.moments.linear or not problem.moments.k else [problem.source.start]
        estimate = self.fit(replace(problem, starts=starts))
        return SearchResult(estimate.theta, estimate.criterion, estimate.failure, estimate)

    def ratio(self, solved: FittedProblem) -> Profile:
        if not self.efficient(solved.problem):
            return super().ratio(solved)

        def evaluate(fixed: Null) -> SearchResult:
            found = under_null(solved, fixed, self._restricted).found
            rise = found.value - solved.estimate.criterion
            return SearchResult(found.x, rise / solved.problem.width, found.failure)

        return Profile("Likelihood ratio test", evaluate)

    def score(self, solved: FittedProblem, fixed: Null, shifts: Array, matched: bool) -> Score:
        if not self.efficient(solved.problem):
            return super().score(solved, fixed, shifts, matched)
        member = Likelihood("ET", False, 0.0) if self.tilted else self
        return member.own_score(solved, solved.problem, fixed, shifts, matched)

    def own_score(
        self, solved: FittedProblem, problem: Problem, fixed: Null, shifts: Array, matched: bool
    ) -> Score:
        """``lam' sum r_i (G_i, -shifts)``, for the ratios ``r_i = -rho'(v_i)`` under the null."""
        null = under_null(solved, fixed, self._restricted, problem)
        found = null.found
        if not np.isfinite(found.value):
            return Score(found)
        local, mass = problem.units.at(null.theta), problem.unit_mass
        lam, ratio = found.state.state.dual, self.ratios(null.problem, found.state)

        def columns(weight: Array) -> Array:
            return np.hstack([local.jacobian(weight), -weight.sum() * shifts])

        tilted, v = columns(mass * ratio), local.dot(lam)
        # These weights make the covariance times the multipliers exactly minus the moments.
        secant = np.where(np.abs(v) > 1e-8, (ratio - 1) * reciprocal(v), 1.0)
        root = inverse_root(gram(local.rows(), mass * secant if matched else mass))
        return Score(found, lam @ tilted, root @ (tilted if matched else columns(mass)))

    def bias(self, problem: Problem, estimate: Estimate) -> Array:
        terms = BiasTerms(problem, estimate.theta)
        return terms.own() + (1 + self.gamma) / 2 * terms.by_covariance()

    def criterion(self, problem: Problem, estimate: Estimate) -> float:
        return estimate.criterion / problem.width

    def constants(self, estimate: Estimate) -> dict[str, float]:
        return {"gamma": self.gamma}

    def details(self, estimate: Estimate) -> list[str]:
        return [f"smoothed over {2 * self.reach + 1} periods"] if self.reach else []

    def distance_from_start(self, solved: FittedProblem) -> float:
        return distance_from_gmm(solved.problem.independent(), solved.estimate.theta)

    def if_rejected(self) -> list[str]:
        if self.tilted or self.gamma >= 0:
            return []
        return [f"{self.label} is fragile in a rejected model. ETEL (method='etel') is not."]

    def robust_limits(self, problem: Problem) -> list[str]:
        if self.tilted or self.gamma >= 0:
            return []
        return [
            f"If the model is wrong and the moments are unbounded, {self.label} is not root-n "
            "consistent (Schennach 2007), and no standard error is valid. Use method='etel'."
        ]


class GivenGamma(Likelihood):
    """A member that has no name, so the summary gives its gamma."""

    def details(self, estimate: Estimate) -> list[str]:
        return [f"gamma = {self.gamma:.4g}", *super().details(estimate)]
