"""A second attempt at a search that failed because some parameter ran away.

A parameter that is a ratio passes through infinity where the model is perfectly regular. In a
Taylor rule with the intercept ``(1 - rho) * a``, the parameter ``a`` does so as ``rho`` passes one.
In ``x / tau``, the parameter ``tau`` does so as the slope changes sign. A search in such parameters
crawls along a curved valley, and never reaches a minimum on the other side.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from momentreg.estimators.search import no_higher
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, least_squares, solve
from momentreg.numerics.newton import Box, Objective, Point, SearchResult, minimise
from momentreg.numerics.runtime.passes import block_sum

# A parameter has run away if it has moved by this many times its starting value.
_RAN_AWAY = 10.0
# The second attempt takes few steps if it works at all.
_MAXITER = 40


def opposite_starts(start: Array, end: Array) -> Iterator[Array]:
    """The end of a search, with the parameters that ran away on the other side of their start."""
    move = end - start
    ran_away = np.abs(move) > _RAN_AWAY * np.abs(start)
    if not ran_away.any():
        return
    # The search may have stopped so far out that the derivatives there are rounding errors.
    for share in (1e-6, 1e-3, 1.0):
        if (share * np.abs(move) > np.abs(start))[ran_away].any():
            yield np.where(ran_away, start - share * move, end)


@dataclass(frozen=True)
class SecondAttempt:
    """Searches again for the minimum of ``objective``, which is a criterion of these moments."""

    objective: Objective
    moments: Moments
    mass: Array
    box: Box | None
    maxiter: int

    def added_to(self, starts: Sequence[Array], attempts: list[SearchResult]) -> list[SearchResult]:
        """The attempts from these starts; with the lowest replaced if it can be mended."""
        lowest = int(np.argmin([attempt.value for attempt in attempts]))
        found = self.after(starts[lowest], attempts[lowest])
        if found is None:
            return attempts
        return [*attempts[:lowest], found, *attempts[lowest + 1 :]]

    def after(self, start: Array, ended: SearchResult) -> SearchResult | None:
        """A verified minimum at least as low as where a search went astray; otherwise None.

        Linear moments have no ratios. If their estimate runs away, the model is badly wrong or
        weakly identified, and an error that says so serves better than a remote optimum.
        """
        if not np.isfinite(ended.value) or self.moments.linear:
            return None
        if ended.failure is None:
            return self._below(ended) if ended.narrow else None
        for point in (start, *opposite_starts(start, ended.x)):
            theta = self._descend(point if self.box is None else self.box.clip(point))
            found = minimise(self.objective, theta, self.box, min(self.maxiter, _MAXITER))
            if found.failure is None and no_higher(found.value, ended.value):
                return found
        return None

    def _below(self, ended: SearchResult) -> SearchResult | None:
        """A lower minimum, if what passed for one was only a slow stretch of a curved valley."""
        theta = self._descend(ended.x)
        if theta is ended.x:
            return None
        found = minimise(self.objective, theta, self.box, min(self.maxiter, _MAXITER))
        if found.failure is None and not no_higher(ended.value, found.value):
            return found
        return None

    def _descend(self, theta: Array) -> Array:
        """Take Newton steps that are straight in the moments, however they curve in theta.

        These do not depend on how the model is parametrised. If it is a linear model in disguise,
        they are the steps of that linear model.
        """
        point = self.objective(theta, np.inf)
        for _ in range(min(self.maxiter, _MAXITER)):
            if point is None:
                break
            try:
                stepped = self._step(theta, point)
            except (SingularError, np.linalg.LinAlgError):
                break
            if stepped is None:
                break
            theta, point = stepped
        return theta

    def _step(self, theta: Array, point: Point) -> tuple[Array, Point] | None:
        """One step in the coordinates ``y = A g(theta)``; None if no step gains anything.

        A is a left inverse of the Jacobian of the total g, so y moves as theta does to first
        order. The criterion has the same gradient d in y, and its Hessian loses the curvature of
        ``d'A g``.
        """
        total, jacobian = self.moments.sums(theta, self.mass)
        inverse_errors = 1 / np.sqrt(self._variances(theta))
        standardised = jacobian * inverse_errors[:, None]
        if not np.isfinite(standardised).all():
            return None
        left = least_squares(standardised)[0] * inverse_errors
        hessian = point.hessian - self._curvature(theta, point.gradient @ left)
        # The columns of ``axes`` are moves of about one standard error each.
        axes = np.linalg.inv(np.linalg.qr(standardised, mode="r"))
        values, vectors = np.linalg.eigh(axes.T @ hessian @ axes)
        values = np.maximum(np.abs(values), 1e-6 * np.abs(values).max())
        step = -vectors @ (vectors.T @ (point.gradient @ axes) / values)
        if not step @ step > 1e-16:
            return None
        step *= min(1.0, point.reach / np.linalg.norm(step))
        to_errors = np.linalg.solve(axes, left)
        for share in 0.25 ** np.arange(5):
            target = self._reach(theta, to_errors, total, share * step)
            trial = None if target is None else self.objective(target, point.value + point.noise)
            if target is not None and trial is not None:
                return target, trial
        return None

    def _reach(self, theta: Array, combine: Array, total: Array, step: Array) -> Array | None:
        """Solve ``combine @ (g(theta) - total) = step`` by Newton's method, within the bounds.

        Its steps are not damped. That lets them jump across infinity, as two of them solve a
        product of parameters exactly.
        """
        for _ in range(8):
            moved, jacobian = self.moments.sums(theta, self.mass)
            gap = step - combine @ (moved - total)
            if not (np.isfinite(gap).all() and np.isfinite(jacobian).all()):
                return None
            if np.linalg.norm(gap) <= 1e-4 * np.linalg.norm(step):
                return theta
            try:
                theta = theta + solve(combine @ jacobian, gap)
            except SingularError:
                return None
            if self.box is not None and self.box.touches(theta).any():
                return None
        return None

    def _variances(self, theta: Array) -> Array:
        """The sum of squares of each moment."""

        def of_block(block: slice) -> Array:
            return self.mass[block] @ self.moments.at(theta, block).rows() ** 2

        return block_sum(of_block, self.moments.blocks())

    def _curvature(self, theta: Array, direction: Array) -> Array:
        """The Hessian of the moments' total times ``direction``."""

        def of_block(block: slice) -> Array:
            return self.moments.at(theta, block).curvature(self.mass[block], direction)

        return block_sum(of_block, self.moments.blocks())
