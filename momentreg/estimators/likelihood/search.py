"""The search for a likelihood estimate: which starting points are tried, and in what order.

A likelihood criterion is finite only where some reweighting of the observations gives the moments
a mean of zero. For most criteria, that needs zero inside the convex hull of the moment rows ("the
hull"), so a poor start may have no value at all. The search therefore begins at two-step GMM, which
is close to the estimate if the moments hold. It falls back on the model's own start, and last on
points that are built to be inside the hull.

A ``Conditions`` object stands for the criterion. It is a function of theta and of *dual* variables,
which begin with the moments' Lagrange multipliers. Each local search gives a ``SearchResult``,
whose value is half the likelihood ratio and whose state is the dual.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.estimators.estimate import OUTSIDE_HULL, Estimate
from momentreg.estimators.gmm.twostep import TwoStep
from momentreg.estimators.likelihood.conditions import Conditions
from momentreg.estimators.likelihood.cressie_read import CressieRead
from momentreg.estimators.likelihood.saddle import joint_newton, nested_newton
from momentreg.estimators.problem import Problem
from momentreg.estimators.search import best_of, scattered_starts
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import SearchResult

# The strengths of the penalty that leads a search into the hull, and the most steps under each.
_PENALTY_STRENGTHS = (1e-1, 1e-2, 1e-3, 1e-4)
_STEPS_PER_PENALTY = 25
# The penalty no longer matters if weakening it raises the criterion by less than this multiple.
_LEAST_RISE = 1.001
# How many scattered points a nonlinear model tries after that.
_SCATTERED_STARTS = 32


@dataclass(frozen=True)
class Saddle:
    """The ``state`` of a likelihood estimate.

    Attributes
    ----------
    dual : Array
        The dual variables at the estimate.
    gmm : Estimate or None
        The GMM estimate from which the search began, if there was one.
    """

    dual: Array
    gmm: Estimate | None


class LikelihoodSearch:
    """The search for the minimum of one likelihood criterion, on one problem."""

    def __init__(self, problem: Problem, conditions: Conditions) -> None:
        self.problem = problem
        self.conditions = conditions
        self.zero_dual = conditions.starting_dual(np.zeros(problem.moments.q))

    def run(self, warm: Estimate | None) -> Estimate:
        """Return the estimate, with the likelihood ratio as its ``criterion``.

        ``warm`` is the estimate under a nearby mass, as in a bootstrap draw. It is tried first.
        """
        if warm is not None and self.problem.overidentified:
            best, _ = best_of(self._attempts(warm.theta, warm.state.dual))
            if best.failure is None:
                state = Saddle(best.state, warm.state.gmm)
                return Estimate(best.x, state, criterion=2 * best.value)
        return self._run_from_gmm(None if warm is None else warm.state.gmm)

    def _run_from_gmm(self, warm_gmm: Estimate | None) -> Estimate:
        """Fit two-step GMM, search from there, and try other starts if that fails."""
        problem = self.problem
        # A rough solution serves as a start, and ``twin`` shares the sums of linear moments.
        gmm_problem = replace(problem.independent(), rough=problem.overidentified, twin=problem)
        gmm = TwoStep().fit(gmm_problem, warm_gmm)
        if problem.solved_exactly(gmm.theta):  # The moments are zero without any reweighting.
            return replace(gmm, state=Saddle(self.zero_dual, gmm), criterion=0.0)

        dual = self._dual_at_gmm(gmm_problem, gmm)
        best, other_optima = best_of(self._attempts(gmm.theta, dual))
        # A linear model's default start of zero says nothing, so it is not tried.
        if best.failure is not None and problem.has_own_start:
            best, _ = best_of([best, self._from_theta(problem.source.start)])
        if np.isinf(best.value):
            for start in self._starts_inside_hull(gmm.theta):
                attempt = self._from_theta(start)
                if np.isfinite(attempt.value):
                    best = attempt
                    break
        return Estimate(
            best.x,
            Saddle(best.state, gmm),
            failure=OUTSIDE_HULL if np.isinf(best.value) else best.failure,
            criterion=2 * best.value,
            optima=tuple((theta, 2 * value) for theta, value in other_optima),
        )

    def _dual_at_gmm(self, gmm_problem: Problem, gmm: Estimate) -> Array:
        """Guess the dual from ``lam = -W g``, for GMM's weight matrix W and the moments' total g.

        Overlapping windows count each row ``width`` times, which scales the multipliers.
        """
        root = gmm.state.root
        total, _ = gmm_problem.sums(gmm.theta)
        lam = -(root @ total) @ root * self.problem.width
        return self.conditions.starting_dual(lam) if gmm.failure is None else self.zero_dual

    def _attempts(self, theta: Array, dual: Array) -> list[SearchResult]:
        """Search from a promising point, and from each of the problem's further starts."""
        return [self._from_nearby(theta, dual), *map(self._from_theta, self.problem.starts)]

    def _from_nearby(self, theta: Array, dual: Array) -> SearchResult:
        """Search from near the solution: by the fast method, or if that fails by the safe one."""
        box, maxiter = self.problem.source.box, self.problem.maxiter
        if len(theta):
            result = joint_newton(self.conditions, theta, dual, box, maxiter)
            if result is not None:
                return result
        return nested_newton(self.conditions, theta, dual, box, maxiter, persist=True)

    def _from_theta(self, theta: Array) -> SearchResult:
        """Search by the safe method, from a point whose dual is unknown."""
        box, maxiter = self.problem.source.box, self.problem.maxiter
        return nested_newton(self.conditions, theta, self.zero_dual, box, maxiter)

    def _starts_inside_hull(self, gmm_theta: Array) -> Iterator[Array]:
        """Yield values of theta that may have zero inside the hull.

        The first ones minimise empirical likelihood with a penalty on the multipliers, which is
        finite everywhere. As the penalty fades, its minimum moves towards the hull. For a nonlinear
        model, scattered points follow.
        """
        if not len(gmm_theta):
            return
        source = self.problem.source
        units, mass = self.problem.units, self.problem.unit_mass
        theta = gmm_theta
        dual = np.zeros(units.q)
        previous_value = 0.0
        for strength in _PENALTY_STRENGTHS:
            penalty = strength * units.at(theta).gram(mass) / mass.sum() ** 0.5
            penalised = CressieRead(units, mass, gamma=-1.0, penalty=penalty)
            result = nested_newton(penalised, theta, dual, source.box, _STEPS_PER_PENALTY)
            if np.isinf(result.value) or result.value < _LEAST_RISE * previous_value:
                break
            theta, dual = result.x.copy(), result.state
            previous_value = result.value
            yield theta
        if not units.linear:
            yield from scattered_starts(source, _SCATTERED_STARTS, gmm_theta)
