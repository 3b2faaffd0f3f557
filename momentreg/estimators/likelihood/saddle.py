"""Two Newton methods that find a likelihood estimate from one starting point.

The estimate is a saddle point of a Lagrangian in the parameters theta and the *dual* variables,
which begin with the moments' Lagrange multipliers. A ``Conditions`` object evaluates that
Lagrangian, and returns its value, gradient (``score``) and Hessian as a ``System``. Solving for
the dual at each theta leaves the *profile criterion*, which the estimate minimises.

- ``joint_newton`` steps in theta and the dual at once. It is fast, but needs a good start, and
  gives up when its steps do not contract.
- ``nested_newton`` minimises the profile criterion within a trust region. It is slower and safer.

Both return a ``SearchResult`` whose value is half the likelihood ratio, and whose state is the
dual. A ``Box`` holds the bounds on theta.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from momentreg.estimators.likelihood.conditions import Conditions, System
from momentreg.estimators.runaway import SecondAttempt
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky
from momentreg.numerics.newton import Box, Point, SearchResult, minimise

# The joint method has converged if its error, in squared standard errors, is below this.
_CONVERGED = 1e-19
# It gives up after this many steps.
_MOST_JOINT_STEPS = 25
# It halves a step that leaves the criterion's domain, and gives up past either of these limits.
_MOST_TRIES_PER_STEP = 3
_MOST_HALVINGS = 5


def joint_newton(
    conditions: Conditions, theta: Array, dual: Array, box: Box | None, maxiter: int
) -> SearchResult | None:
    """Return a verified local minimum near the start, or None if Newton's steps find none.

    The *length* of a step is its square in standard errors, as they are at the start.
    """
    k = len(theta)
    system = conditions.system(theta, dual)
    information = None if system is None else system.information()
    if system is None or information is None:
        return None
    covariance = system.covariance
    point = np.concatenate([theta, dual])
    slight_length = _slight_length(conditions)
    longest_allowed = 50.0 + 5 * len(point) + 4 * abs(system.value)
    previous_length = 0.0
    hessian_is_fresh = True
    n_halvings = 0
    for _ in range(min(maxiter, _MOST_JOINT_STEPS)):
        step = _solve(system.hessian, -system.score)
        if step is None:
            return None
        length = _step_length(step, information, covariance)
        if _has_converged(length, previous_length):
            return _verified_minimum(system, point, step, k, box)
        if not length < longest_allowed:
            return None

        # After a step that barely changes any probability, the old Hessian still contracts fast.
        contracts_fast = hessian_is_fresh or length < 1e-3 * previous_length
        stale = system if length < slight_length and contracts_fast else None
        for _ in range(_MOST_TRIES_PER_STEP):
            next_system = conditions.system(point[:k] + step[:k], point[k:] + step[k:], stale)
            if next_system is not None:
                break
            step = step / 2
            n_halvings += 1
            stale = None
        if next_system is None or n_halvings > _MOST_HALVINGS:
            return None

        point = point + step
        system = next_system
        hessian_is_fresh = stale is None
        previous_length = length
        longest_allowed = max(4 * length, 1.0)
    return None


def _slight_length(conditions: Conditions) -> float:
    """Return the length of step below which the Hessian may be reused; more for large samples."""
    if len(conditions.moments.blocks()) > 1:
        return 1e-4 * conditions.mass.sum()
    return 1e-5


def _step_length(step: Array, information: Array, covariance: Array) -> float:
    """Return the square, in standard errors, of a step in theta and the dual.

    Theta is measured by its ``information``, and multipliers by the moments' ``covariance``. The
    dual is either q multipliers, or sets of q that are each followed by a constant, which is
    not counted.
    """
    k, q = len(information), len(covariance)
    length = step[:k] @ information @ step[:k]
    for first in range(k, len(step), q + 1):
        in_multipliers = step[first : first + q]
        length += in_multipliers @ covariance @ in_multipliers
    return length


def _has_converged(length: float, previous_length: float) -> bool:
    """Whether this step is negligible, or the next would be if the steps keep shrinking as fast."""
    if length < _CONVERGED:
        return True
    return length < previous_length / 100 and length**2 < _CONVERGED * previous_length


def _verified_minimum(
    system: System, point: Array, step: Array, k: int, box: Box | None
) -> SearchResult | None:
    """Take the last step; return None unless it ends at a minimum strictly within the bounds."""
    end = point + step
    if box is not None and box.touches(end[:k]).any():
        return None
    profiled = _profile_out_dual(system, k)
    if profiled is None or cholesky(profiled.hessian) is None:
        return None
    value = system.value + step @ system.score / 2
    return SearchResult(end[:k], value, failure=None, state=end[k:])


def nested_newton(
    conditions: Conditions,
    theta: Array,
    dual: Array,
    box: Box | None,
    maxiter: int,
    *,
    persist: bool = False,
) -> SearchResult:
    """Minimise the profile criterion, starting from ``theta`` and a guess at its ``dual``.

    The value is infinite if, at the start, zero is outside the convex hull of the moment rows.
    With ``persist``, a search that went astray gets a ``SecondAttempt``, which looks for a minimum
    along a curved valley or on the far side of a parameter that ran away.
    """
    criterion = _ProfileCriterion(conditions, theta, dual)
    result = minimise(criterion.evaluate, theta, box, maxiter)
    if persist:
        anchor_at_end = criterion.anchor
        retry = SecondAttempt(criterion.evaluate, conditions.moments, conditions.mass, box, maxiter)
        better = retry.after(theta, result)
        if better is None:
            criterion.anchor = anchor_at_end  # The failed retry moved it away from the result.
        else:
            result = better
    final_dual = criterion.dual_at(result.x) if np.isfinite(result.value) else None
    if final_dual is None:
        final_dual = criterion.anchor.dual
    return SearchResult(result.x, result.value, result.failure, state=final_dual)


class _Anchor(NamedTuple):
    """A value of theta, the dual there, and the derivative of that dual in theta."""

    theta: Array
    dual: Array
    dual_slope: Array


class _ProfileCriterion:
    """The Lagrangian as a function of theta alone, with the dual solved for at each value.

    ``anchor`` is the last point that was evaluated with success. The search for each dual starts
    from a linear extrapolation from there.
    """

    def __init__(self, conditions: Conditions, theta: Array, dual: Array) -> None:
        self.conditions = conditions
        self.anchor = _Anchor(theta, dual, np.zeros((len(dual), len(theta))))

    def dual_at(self, theta: Array) -> Array | None:
        """Solve for the dual at ``theta``; None if there is no solution."""
        local = self.conditions.moments.at(theta)
        guess = self.anchor.dual + self.anchor.dual_slope @ (theta - self.anchor.theta)
        return self.conditions.solve_dual(local, guess)

    def evaluate(self, theta: Array, ceiling: float) -> Point | None:
        """Return the criterion and its derivatives; None if undefined or above ``ceiling``."""
        dual = self.dual_at(theta)
        if dual is None:
            return None
        system = self.conditions.system(theta, dual)
        if system is None or not system.value <= ceiling:
            return None
        k = len(theta)
        if k:
            profiled = _profile_out_dual(system, k)
            information = system.information()
        else:  # A hypothesis has fixed every parameter.
            profiled = _Profiled(np.zeros((0, 0)), self.anchor.dual_slope)
            information = np.zeros((0, 0))
        if profiled is None or information is None:
            return None
        self.anchor = _Anchor(theta, dual, profiled.dual_slope)
        # The trust region measures steps in standard errors by ``metric``. Its first step is at
        # most ``reach``, and ``noise`` is the rounding error of the value.
        return Point(
            value=system.value,
            gradient=system.score[:k] + system.score[k:] @ profiled.dual_slope,
            hessian=profiled.hessian,
            metric=information,
            reach=2 + np.sqrt(2 * abs(system.value)),
            noise=1e-10 * (1 + abs(system.value)) + 1e-15 * self.conditions.mass.sum(),
        )


class _Profiled(NamedTuple):
    """The profile criterion's Hessian (k x k), and the derivative of the solved dual in theta."""

    hessian: Array
    dual_slope: Array


def _profile_out_dual(system: System, k: int) -> _Profiled | None:
    """Eliminate the dual from the Hessian H; None if ``H_dd`` is singular.

    With t for theta and d for the dual, the dual's slope is ``D = -H_dd^-1 H_dt``, and the profile
    criterion has the Hessian ``H_tt + H_td D``.
    """
    hessian = system.hessian
    dual_slope = _solve(hessian[k:, k:], -hessian[k:, :k])
    if dual_slope is None:
        return None
    return _Profiled(hessian[:k, :k] + hessian[:k, k:] @ dual_slope, dual_slope)


def _solve(matrix: Array, right_side: Array) -> Array | None:
    """Solve a linear system; None if the matrix is singular."""
    _, _, solution, error_code = lapack.dgesv(matrix, right_side)
    return None if error_code else solution
