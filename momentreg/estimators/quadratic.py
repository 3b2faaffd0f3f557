"""Minimise GMM's criterion, a quadratic form in the moments.

Throughout, g is the total of the moments under the problem's mass, and G is its Jacobian.

- ``minimise_fixed`` minimises ``g'Wg / 2`` for a fixed weight matrix ``W = root'root``.
- ``minimise_updated`` minimises ``g'S(theta)^-1 g / 2``, where S is the variance of g. That is
  continuously updated GMM.
- ``Linearised`` says how the first of these minima moves with the data, for influence rows.

Both searches hand an *objective* to the trust-region method ``minimise``. An objective takes theta
and a ceiling. It returns None if the criterion is not finite or is above the ceiling, which saves
computing derivatives at a point that will be rejected. Otherwise it returns a ``Point``: the value,
gradient and Hessian, a ``metric`` that measures steps in standard errors, the longest first step
(``reach``), and the rounding error of the value (``noise``).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momentreg.estimators.jumps import gauss_newton
from momentreg.estimators.problem import Problem
from momentreg.estimators.runaway import SecondAttempt
from momentreg.estimators.search import Minima, best_of
from momentreg.moments.protocol import Local
from momentreg.moments.scales import step_variances
from momentreg.moments.variance.weighting import Covariance
from momentreg.numerics.arrays import Array, in_partitions
from momentreg.numerics.linalg import SingularError, inverse, least_squares, sensitivity
from momentreg.numerics.newton import Point, SearchResult, minimise
from momentreg.numerics.roots import newton_root
from momentreg.numerics.runtime.passes import block_sum

# The most iterations of Newton's method where it runs without a trust region.
_NEWTON_MAXITER = 30
# The rounding error of the fixed criterion is taken as these shares of its value, and of the
# weighted sum of squares of the moment rows.
_NOISE_OF_VALUE = 1e-11
_NOISE_OF_ROWS = 1e-14
# The rounding error of the continuously updated criterion, as a share of one plus its value.
_NOISE_OF_UPDATED = 1e-10
# The least variance by which a moment is divided.
_LEAST_VARIANCE = 1e-200
# Weights are lopsided if one weighted moment is over this many times the size of another.
_LOPSIDED = 1e3
# Under such weights, the search has converged once a step moves the moments by fewer standard
# errors than this.
_LOPSIDED_TOLERANCE = 1e-8


def one_step(problem: Problem) -> SearchResult:
    """One-step GMM under the default weight matrix, as a start or a pilot for something else."""
    start = problem.source.start
    root = problem.first_weighting().root(start)
    return minimise_fixed(problem, root, [start, *problem.starts]).best


def minimise_fixed(problem: Problem, root: Array, starts: Sequence[Array]) -> Minima:
    """Minimise ``g'Wg / 2`` within the bounds, from each start.

    Linear moments have a closed form, and need a search only if that breaks a bound.
    """
    moments = problem.moments
    box = problem.source.box
    if moments.linear and moments.k:
        total_at_zero, jacobian = problem.linear_sums
        theta = -sensitivity(root, jacobian) @ total_at_zero
        if box is None or not box.touches(theta).any():
            return Minima(
                SearchResult(theta, _value(root, total_at_zero + jacobian @ theta)), others=()
            )
        starts = [theta]
    if problem.source.jumps:  # The moments are step functions of theta, so they have no Hessian.
        return best_of([gauss_newton(problem, root, start) for start in starts])

    criterion = _FixedCriterion(problem, root)
    attempts = [criterion.search(start) for start in starts]
    # If the lowest attempt failed because a parameter ran away, this may replace it.
    second_attempt = SecondAttempt(criterion.objective, moments, problem.mass, box, problem.maxiter)
    return best_of(second_attempt.added_to(starts, attempts))


def _value(root: Array, total: Array) -> float:
    """The criterion ``g'Wg / 2``."""
    weighted_total = root @ total
    return weighted_total @ weighted_total / 2


class _Sums(NamedTuple):
    """Sums over the rows at one theta: g, and functions that compute two more when called.

    Those are G, and each moment's sum of squares.
    """

    total: Array
    jacobian: Callable[[], Array]
    squares: Callable[[], Array]


class _FixedCriterion:
    """The criterion ``g'Wg / 2`` of smooth moments, and its search from one start."""

    def __init__(self, problem: Problem, root: Array) -> None:
        self.problem = problem
        self.root = root
        self.total_mass = problem.mass.sum()
        self.weight_diagonal = (root**2).sum(axis=0)

    def search(self, start: Array) -> SearchResult:
        """Search from one start.

        With as many moments as parameters, first try to solve ``g = 0``, which needs no second
        derivatives. If the trust region fails, try the remedy for lopsided weights.
        """
        problem = self.problem
        box = problem.source.box
        has_full_rank = len(self.root) == problem.moments.q
        if has_full_rank and problem.moments.q == problem.moments.k > 0:
            maxiter = min(problem.maxiter, _NEWTON_MAXITER)
            solution = newton_root(self.equations, start, box, maxiter)
            if solution is not None:
                return SearchResult(solution, 0.0)
        minimum = minimise(self.objective, start, box, problem.maxiter, problem.rough)
        if minimum.failure is None or np.isinf(minimum.value) or not has_full_rank:
            return minimum
        retry = _minimise_lopsided(problem, self.root, start)
        return minimum if retry is None else retry

    def objective(self, theta: Array, ceiling: float) -> Point | None:
        """The criterion with its gradient ``G'Wg`` and its Hessian; None above the ceiling."""
        local = self.problem.moments.at(theta)
        sums = self._sums(local, theta)
        weighted_total = self.root @ sums.total
        value = weighted_total @ weighted_total / 2
        if not value <= ceiling:  # A NaN fails this test too.
            return None
        jacobian = sums.jacobian()
        squares = sums.squares()
        weighted_jacobian = self.root @ jacobian
        moment_curvature = local.curvature(self.problem.mass, weighted_total @ self.root)
        # W may have any scale, so steps are measured against the moments' own variances.
        size_of_parameters = np.abs(jacobian) @ np.abs(theta)
        variances = step_variances(sums.total, squares, size_of_parameters, self.total_mass)
        return Point(
            value,
            gradient=weighted_total @ weighted_jacobian,
            hessian=weighted_jacobian.T @ weighted_jacobian + moment_curvature,
            metric=(jacobian.T / np.maximum(variances, _LEAST_VARIANCE)) @ jacobian,
            reach=2 * np.sqrt(self.total_mass),
            noise=_NOISE_OF_VALUE * value + _NOISE_OF_ROWS * (self.weight_diagonal @ squares),
        )

    def equations(self, theta: Array) -> tuple[Array, Array, Callable[[], Array]]:
        """What ``newton_root`` needs: g, its standard errors, and a function that gives G."""
        sums = self._sums(self.problem.moments.at(theta), theta)
        return sums.total, np.sqrt(sums.squares()), sums.jacobian

    def _sums(self, local: Local, theta: Array) -> _Sums:
        """The sums at theta, where ``local`` holds the moments of all rows."""
        moments = self.problem.moments
        mass = self.problem.mass
        if not in_partitions(mass):
            return _Sums(
                local.total(mass),
                jacobian=lambda: local.jacobian(mass),
                squares=lambda: mass @ local.rows() ** 2,
            )

        # A pass over a Dask frame costs more than all three sums, so one pass finds them all.
        def of_block(block: slice) -> tuple[Array, Array, Array]:
            in_block = moments.at(theta, block)
            m = mass[block]
            return in_block.total(m), in_block.jacobian(m), m @ in_block.rows() ** 2

        total, jacobian, squares = block_sum(of_block, moments.blocks())
        return _Sums(total, jacobian=lambda: jacobian, squares=lambda: squares)


def _minimise_lopsided(problem: Problem, root: Array, start: Array) -> SearchResult | None:
    """The minimum under weights that dwarf some moments; None if they do not, or if this fails.

    The identity does so when the moments have very different scales. The criterion is then a
    valley too narrow for a trust region, but plain Newton steps converge from the minimum under
    balanced weights.
    """
    sizes = np.linalg.norm(problem.moments.at(start).dot(root.T), axis=0)
    if not 0 < _LOPSIDED * sizes.min() < sizes.max():
        return None
    balanced = minimise_fixed(problem, root / sizes[:, None], [start]).best
    if balanced.failure is not None:
        return None

    theta = balanced.x
    box = problem.source.box
    for _ in range(min(problem.maxiter, _NEWTON_MAXITER)):
        total, jacobian = problem.sums(theta)
        try:
            system = Linearised.at(problem, root, theta)
        except SingularError:
            return None
        step = -total @ system.on_g
        theta = theta + step
        if not np.isfinite(theta).all() or (box is not None and box.touches(theta).any()):
            return None
        moment_errors = np.linalg.norm(problem.moments.at(theta).rows(), axis=0)
        if np.linalg.norm(jacobian @ step / moment_errors) < _LOPSIDED_TOLERANCE:
            total, _ = problem.sums(theta)
            is_minimum = np.linalg.eigvals(system.relative_hessian).real.min() > 0
            return SearchResult(theta, _value(root, total)) if is_minimum else None
    return None


@dataclass(frozen=True)
class Linearised:
    """How the minimiser of ``g'Wg / 2`` moves when the totals g and G change.

    The minimiser solves ``G'p = 0``, for ``p = W g``. The criterion's Hessian is ``H = G'WG + C``,
    where C is the Hessian of ``p'g`` at fixed p. Changes dg and dG move the minimiser by
    ``-(A'dg + B'dG'p)``, with ``B = H^-1`` and ``A = W G H^-1``.

    Attributes
    ----------
    p : Array
        ``W g``, of length q.
    on_g : Array
        A, of shape (q, k).
    on_slope : Array
        B, of shape (k, k).
    relative_hessian : Array
        ``H (G'WG)^-1``, whose eigenvalues are positive at a minimum.
    """

    p: Array
    on_g: Array
    on_slope: Array
    relative_hessian: Array

    @classmethod
    def at(cls, problem: Problem, root: Array, theta: Array) -> Linearised:
        """Linearise at theta, without forming ``G'WG``, which would square its condition number."""
        total, jacobian = problem.sums(theta)
        # The columns of ``complement`` are an orthonormal basis of what ``root @ G`` cannot fit.
        left_inverse, complement = least_squares(root @ jacobian)
        # At the minimum, ``root @ g`` is a combination of them. Projecting it on them keeps the
        # rounding error of a dominant moment out of p.
        p = (complement @ (root @ total @ complement)) @ root
        bread = left_inverse @ left_inverse.T  # (G'WG)^-1
        moment_curvature = problem.moments.total_curvature(theta, problem.mass, p)
        relative_hessian = np.eye(len(theta)) + moment_curvature @ bread
        correction = inverse(relative_hessian)
        return cls(
            p,
            on_g=(left_inverse @ root).T @ correction,
            on_slope=bread @ correction,
            relative_hessian=relative_hessian,
        )


class UpdatedSystem(NamedTuple):
    """The derivatives of the continuously updated criterion ``g'S(theta)^-1 g / 2`` at a point.

    Below, T is the Jacobian of ``S p``. It and both second derivatives are taken at fixed p.

    Attributes
    ----------
    p : Array
        ``S^-1 g``.
    gradient : Array
        ``(G - T/2)'p``.
    hessian : Array
        ``N'S^-1 N + d2(p'g)/dtheta2 - d2(p'S p / 2)/dtheta2``.
    net_jacobian : Array
        ``N = G - T``, of shape (q, k).
    """

    p: Array
    gradient: Array
    hessian: Array
    net_jacobian: Array


def updated_system(
    problem: Problem,
    covariance: Covariance,
    theta: Array,
    root: Array,
    total: Array,
    jacobian: Array,
) -> UpdatedSystem:
    """Differentiate the continuously updated criterion, given a root of ``S^-1``, g and G."""
    p = (root @ total) @ root
    covariance_slope, covariance_curvature = covariance.derivatives(theta, p)
    net_jacobian = jacobian - covariance_slope
    weighted = root @ net_jacobian
    moment_curvature = problem.moments.total_curvature(theta, problem.mass, p)
    hessian = weighted.T @ weighted + moment_curvature - covariance_curvature
    gradient = p @ (jacobian - covariance_slope / 2)
    return UpdatedSystem(p, gradient, hessian, net_jacobian)


def minimise_updated(problem: Problem, covariance: Covariance, starts: Sequence[Array]) -> Minima:
    """Minimise ``g'S(theta)^-1 g / 2`` within the bounds, from each start."""

    def objective(theta: Array, ceiling: float) -> Point | None:
        try:
            root = covariance.root(theta)
        except SingularError:
            return None
        total, jacobian = problem.sums(theta)
        value = _value(root, total)
        if not value <= ceiling:  # A NaN fails this test too.
            return None
        system = updated_system(problem, covariance, theta, root, total, jacobian)
        weighted_jacobian = root @ jacobian
        return Point(
            value,
            system.gradient,
            system.hessian,
            metric=weighted_jacobian.T @ weighted_jacobian,
            reach=2 + np.sqrt(2 * value),
            noise=_NOISE_OF_UPDATED * (1 + value),
        )

    box = problem.source.box
    attempts = [minimise(objective, start, box, problem.maxiter) for start in starts]
    second_attempt = SecondAttempt(objective, problem.moments, problem.mass, box, problem.maxiter)
    return best_of(second_attempt.added_to(starts, attempts))
