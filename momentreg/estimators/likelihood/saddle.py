"""Solve the saddle-point problem of a likelihood method.

Joint Newton steps on the parameters and the multipliers are tried first. When they do not
contract, the multipliers are profiled out and the parameters move within a trust region.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from momentreg.estimators.runaway import SecondAttempt
from momentreg.moments.protocol import Local, Moments
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, cholesky_solve
from momentreg.numerics.newton import Box, Point, SearchResult, minimise
from momentreg.numerics.runtime.passes import block_sum


@dataclass
class System:
    """Half the likelihood ratio, with its gradient and Hessian in (parameters, dual variables).

    ``spread`` and ``slope`` are the weighted moment covariance and Jacobian, which set the scale.
    """

    value: float
    score: Array
    hessian: Array
    spread: Array
    slope: Array

    def __add__(self, other: System) -> System:
        pairs = zip(vars(self).values(), vars(other).values())
        # Blocks share the matrices of a stale system, which are totals already.
        return System(*(a if a is b and np.ndim(a) == 2 else a + b for a, b in pairs))

    def information(self) -> Array | None:
        factor = cholesky(self.spread)
        return None if factor is None else self.slope.T @ cholesky_solve(factor, self.slope)


class Conditions(ABC):
    """The stacked first-order conditions of one method. The dual starts with the multipliers."""

    def __init__(self, moments: Moments, mass: Array, gamma: float) -> None:
        self.moments, self.mass, self.gamma = moments, mass, gamma
        # Rows without mass are out of the sample, and must not limit the multipliers.
        self.present = None if mass.all() else mass > 0

    def exponent(self, values: Array, block: slice) -> Array:
        return values if self.present is None else values * self.present[block]

    @abstractmethod
    def guess(self, multipliers: Array) -> Array:
        """A dual point from approximate multipliers."""

    @abstractmethod
    def profile(self, local: Local, dual: Array) -> Array | None:
        """Solve for the dual at fixed parameters; None if zero is outside the convex hull."""

    @abstractmethod
    def piece(self, local: Local, dual: Array, block: slice, stale: System | None) -> System | None:
        """One block's sums. With ``stale``, only the value and the score are new."""

    @abstractmethod
    def rows(self, local: Local, dual: Array, block: slice | None, weights: Array) -> Array:
        """Each row's score times the matrix ``weights``. ``block`` is None for other rows."""

    @abstractmethod
    def ratios(self, local: Local, dual: Array) -> Array:
        """Implied probabilities over the mass, up to a constant."""

    def system(self, theta: Array, dual: Array, stale: System | None = None) -> System | None:
        def of_block(block: slice) -> System | None:
            piece = self.piece(self.moments.at(theta, block), dual, block, stale)
            return piece if piece is not None and np.isfinite(piece.value) else None

        return block_sum(of_block, self.moments.blocks())


def _solve(matrix: Array, right: Array) -> Array | None:
    solution, info = lapack.dgesv(matrix, right)[2:]
    return None if info else solution


def _profiled(system: System, k: int) -> tuple[Array, Array] | None:
    """The Hessian of the profile criterion, and the dual's derivative in the parameters."""
    hessian = system.hessian
    response = _solve(hessian[k:, k:], -hessian[k:, :k])
    return None if response is None else (hessian[:k, :k] + hessian[:k, k:] @ response, response)


def joint_newton(
    conditions: Conditions, theta: Array, dual: Array, box: Box | None, maxiter: int
) -> SearchResult | None:
    """A verified local minimum near the start, or None."""
    k, q, size = len(theta), conditions.moments.q, conditions.mass.sum()
    system = conditions.system(theta, dual)
    information = None if system is None else system.information()
    if system is None or information is None:
        return None
    spread, point = system.spread, np.concatenate([theta, dual])
    limit, previous, fresh, damped = 50.0 + 5 * len(point) + 4 * abs(system.value), 0.0, True, 0
    # After a step that barely changes any row's weight, the old Hessian still contracts fast.
    slight = 1e-4 * size if len(conditions.moments.blocks()) > 1 else 1e-5
    for iteration in range(min(maxiter, 25)):
        step = _solve(system.hessian, -system.score)
        if step is None:
            return None
        length = step[:k] @ information @ step[:k]
        for start in range(k, len(point), q + 1):
            length += step[start : start + q] @ spread @ step[start : start + q]
        # Lengths are squared standard errors; the second test is of the error after this step.
        if length < 1e-19 or (length < previous / 100 and length**2 < 1e-19 * previous):
            end, profiled = point + step, _profiled(system, k)
            outside = box is not None and box.touches(end[:k]).any()
            if outside or profiled is None or cholesky(profiled[0]) is None:
                return None
            return SearchResult(end[:k], system.value + step @ system.score / 2, None, end[k:])
        if not length < (max(4 * previous, 1.0) if iteration else limit):
            return None
        stale = system if length < slight and (fresh or length < 1e-3 * previous) else None
        for _ in range(3):
            following = conditions.system(point[:k] + step[:k], point[k:] + step[k:], stale)
            if following is not None:
                break
            step, damped, stale = step / 2, damped + 1, None
        if following is None or damped > 5:
            return None
        point, system, previous, fresh = point + step, following, length, stale is None
    return None


def nested_newton(
    conditions: Conditions,
    theta: Array,
    dual: Array,
    box: Box | None,
    maxiter: int,
    persist: bool = False,
) -> SearchResult:
    """Minimise the profile criterion. Its value is infinite if the start is outside the hull.

    With ``persist``, a search that fails gets a ``SecondAttempt``.
    """
    k = len(theta)
    anchor = [theta, dual, np.zeros((len(dual), k))]

    def dual_at(theta: Array) -> Array | None:
        return conditions.profile(
            conditions.moments.at(theta), anchor[1] + anchor[2] @ (theta - anchor[0])
        )

    def objective(theta: Array, ceiling: float) -> Point | None:
        dual = dual_at(theta)
        system = None if dual is None else conditions.system(theta, dual)
        if dual is None or system is None or not system.value <= ceiling:
            return None
        profiled = _profiled(system, k) if k else (np.zeros((0, 0)), anchor[2])
        information = system.information() if k else np.zeros((0, 0))
        if profiled is None or information is None:
            return None
        anchor[:] = theta, dual, profiled[1]
        gradient = system.score[:k] + system.score[k:] @ profiled[1]
        noise = 1e-10 * (1 + abs(system.value)) + 1e-15 * conditions.mass.sum()
        return Point(
            system.value,
            gradient,
            profiled[0],
            information,
            2 + np.sqrt(2 * abs(system.value)),
            noise,
        )

    found = minimise(objective, theta, box, maxiter)
    if persist:
        again = SecondAttempt(objective, conditions.moments, conditions.mass, box, maxiter)
        ended = anchor.copy()
        if (mended := again.after(theta, found)) is None:
            anchor[:] = ended
        else:
            found = mended
    final = dual_at(found.x) if np.isfinite(found.value) else None
    return SearchResult(found.x, found.value, found.failure, anchor[1] if final is None else final)
