"""Minimise a quadratic form in the moments, with a fixed or a moving weight matrix."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from momentreg.estimators.jumps import gauss_newton
from momentreg.estimators.problem import Problem
from momentreg.estimators.runaway import SecondAttempt
from momentreg.estimators.search import Optima, best_of
from momentreg.moments.protocol import Local, Moments
from momentreg.moments.scales import step_variances
from momentreg.moments.variance.weighting import Covariance
from momentreg.numerics.arrays import Array, in_partitions
from momentreg.numerics.linalg import SingularError, inverse, least_squares, sensitivity
from momentreg.numerics.newton import Point, SearchResult, minimise
from momentreg.numerics.roots import newton_root
from momentreg.numerics.runtime.passes import block_sum


def curvature(moments: Moments, theta: Array, mass: Array, direction: Array) -> Array:
    """The Hessian of the moments' total times ``direction``."""
    if moments.linear:
        return np.zeros((moments.k, moments.k))
    return block_sum(lambda b: moments.at(theta, b).curvature(mass[b], direction), moments.blocks())


def _totals(
    moments: Moments, local: Local, theta: Array, mass: Array
) -> tuple[Array, Callable[[], Array], Callable[[], Array]]:
    """The moments' total; and on demand its Jacobian, and their sums of squares.

    A pass over partitions costs more than all three, so there they are found together.
    """
    if not in_partitions(mass):
        return local.total(mass), lambda: local.jacobian(mass), lambda: mass @ local.rows() ** 2

    def of_block(block: slice) -> tuple[Array, Array, Array]:
        own, weight = moments.at(theta, block), mass[block]
        return own.total(weight), own.jacobian(weight), weight @ own.rows() ** 2

    total, jacobian, variance = block_sum(of_block, moments.blocks())
    return total, lambda: jacobian, lambda: variance


def minimise_fixed(
    problem: Problem, root: Array, starts: Sequence[Array]
) -> tuple[SearchResult, Optima]:
    """Minimise ``|root @ total|^2 / 2``."""
    moments, mass, box = problem.moments, problem.mass, problem.source.box
    if moments.linear and moments.k:
        total, jacobian = problem.linear_sums
        theta = -sensitivity(root, jacobian) @ total
        if box is None or not box.touches(theta).any():
            gap = root @ (total + jacobian @ theta)
            return SearchResult(theta, gap @ gap / 2), ()
        starts = [theta]
    if problem.source.jumps:
        return best_of([gauss_newton(problem, root, start) for start in starts])
    size = mass.sum()
    reach, own = 2 * np.sqrt(size), (root**2).sum(axis=0)

    def objective(theta: Array, ceiling: float) -> Point | None:
        local = moments.at(theta)
        total, find_jacobian, find_variance = _totals(moments, local, theta, mass)
        gap = root @ total
        value = gap @ gap / 2
        if not value <= ceiling:
            return None
        jacobian, variance = find_jacobian(), find_variance()
        weighted = root @ jacobian
        hessian = weighted.T @ weighted + local.curvature(mass, gap @ root)
        yardsticks = step_variances(total, variance, np.abs(jacobian) @ np.abs(theta), size)
        metric = (jacobian.T / np.maximum(yardsticks, 1e-200)) @ jacobian
        noise = 1e-11 * value + 1e-14 * (own @ variance)
        return Point(value, gap @ weighted, hessian, metric, reach, noise)

    def equations(theta: Array) -> tuple[Array, Array, Callable[[], Array]]:
        total, jacobian, variance = _totals(moments, moments.at(theta), theta, mass)
        return total, np.sqrt(variance()), jacobian

    def search(start: Array) -> SearchResult:
        if len(root) == moments.q == moments.k > 0:
            exact = newton_root(equations, start, box, min(problem.maxiter, 30))
            if exact is not None:
                return SearchResult(exact, 0.0)
        found = minimise(objective, start, box, problem.maxiter, problem.rough)
        if found.failure is None or np.isinf(found.value) or len(root) != moments.q:
            return found
        return _lopsided(problem, root, start) or found

    again = SecondAttempt(objective, moments, mass, box, problem.maxiter)
    return best_of(again.added_to(starts, [search(start) for start in starts]))


def one_step(problem: Problem) -> SearchResult:
    """One-step GMM under the default weights, as a start or a pilot for something else."""
    start = problem.source.start
    root = problem.first_weighting().root(start)
    return minimise_fixed(problem, root, [start, *problem.starts])[0]


@dataclass(frozen=True)
class Linearised:
    """How the solution of ``G'p = 0``, for ``p = W g``, moves with the totals g and G.

    Let C be the Hessian of ``p'g`` at fixed p, and ``H = G'WG + C`` that of the criterion. If g
    and G change by dg and dG, the estimate moves by ``-(A'dg + B'dG'p)``, where

        on_slope = B = H^-1,        on_g = A = W G H^-1.

    ``bend`` is ``H (G'WG)^-1``, whose eigenvalues are positive at a minimum. ``G'WG`` itself is
    never formed, as that would square its condition number.
    """

    p: Array
    on_g: Array
    on_slope: Array
    bend: Array

    @classmethod
    def at(cls, problem: Problem, root: Array, theta: Array) -> Linearised:
        total, jacobian = problem.sums(theta)
        solver, rest = least_squares(root @ jacobian)
        # Taking out what a step would remove keeps rounding in a dominant moment out of p.
        p, outer = (rest @ (root @ total @ rest)) @ root, solver @ solver.T
        bend = np.eye(len(theta)) + curvature(problem.moments, theta, problem.mass, p) @ outer
        undo = inverse(bend)
        return cls(p, (solver @ root).T @ undo, outer @ undo, bend)


def _lopsided(problem: Problem, root: Array, start: Array) -> SearchResult | None:
    """A second attempt for weights that dwarf some moments, as the identity does with mixed units.

    The criterion is then a valley too narrow for a trust region, but plain Newton steps converge
    from the minimum under balanced weights.
    """
    sizes = np.linalg.norm(problem.moments.at(start).dot(root.T), axis=0)
    if not 0 < 1e3 * sizes.min() < sizes.max():
        return None
    balanced = root / sizes[:, None]
    found = minimise_fixed(problem, balanced, [start])[0]
    theta, box = found.x, problem.source.box
    for _ in range(min(problem.maxiter, 30) if found.failure is None else 0):
        total, jacobian = problem.sums(theta)
        try:
            system = Linearised.at(problem, root, theta)
        except SingularError:
            return None
        step = -total @ system.on_g
        theta = theta + step
        if not np.isfinite(theta).all() or (box is not None and box.touches(theta).any()):
            return None
        spread = np.linalg.norm(problem.moments.at(theta).rows(), axis=0)
        if np.linalg.norm(jacobian @ step / spread) < 1e-8:
            gap = root @ problem.sums(theta)[0]
            return (
                SearchResult(theta, gap @ gap / 2)
                if np.linalg.eigvals(system.bend).real.min() > 0
                else None
            )
    return None


def updated_system(
    problem: Problem,
    covariance: Covariance,
    theta: Array,
    root: Array,
    total: Array,
    jacobian: Array,
) -> tuple[Array, Array, Array, Array]:
    """For ``g'S(theta)^-1 g / 2``: p, the gradient, the Hessian, and N.

    With ``p = S^-1 g`` and, at fixed p, ``T = d(S p)/dtheta`` and ``N = G - T``:

        gradient = (G - T/2)'p,
        Hessian = N'S^-1 N + d2(p'g)/dtheta2 - d2(p'S p / 2)/dtheta2.
    """
    p = (root @ total) @ root
    slope, bend = covariance.derivatives(theta, p)
    net = jacobian - slope
    weighted = root @ net
    hessian = weighted.T @ weighted + curvature(problem.moments, theta, problem.mass, p) - bend
    return p, p @ (jacobian - slope / 2), hessian, net


def minimise_updated(
    problem: Problem, covariance: Covariance, starts: Sequence[Array]
) -> tuple[SearchResult, Optima]:
    """Minimise ``total' S(theta)^-1 total / 2``."""

    def objective(theta: Array, ceiling: float) -> Point | None:
        try:
            root = covariance.root(theta)
        except SingularError:
            return None
        total, jacobian = problem.sums(theta)
        gap = root @ total
        value = gap @ gap / 2
        if not value <= ceiling:
            return None
        _, gradient, hessian, _ = updated_system(problem, covariance, theta, root, total, jacobian)
        weighted = root @ jacobian
        return Point(
            value,
            gradient,
            hessian,
            weighted.T @ weighted,
            2 + np.sqrt(2 * value),
            1e-10 * (1 + value),
        )

    box = problem.source.box
    attempts = [minimise(objective, start, box, problem.maxiter) for start in starts]
    again = SecondAttempt(objective, problem.moments, problem.mass, box, problem.maxiter)
    return best_of(again.added_to(starts, attempts))
