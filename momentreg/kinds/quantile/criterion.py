"""Local searches for the starting values of a quantile regression, by Newton's method.

Both minimise the criterion of 2SLS, ``|Z'r(theta)|^2 / 2``, for orthonormal instruments Z. In the
model of the mean, r is the ordinary residual u. At the quantile tau, it is the smoothed sign
``v(u) = Phi(u / h) - (1 - tau)``, for a bandwidth h. Both r and Z carry the root of the sampling
weights.

A ``Residual`` holds r and its derivatives at one theta, and a ``Point`` those of the criterion.
``minimise`` gives its objective a ``ceiling``. The objective returns None to reject a point, which
it does above that ceiling or at NaN, before any derivative is computed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.kinds.quantile.moments import SmoothedEquation
from momentreg.moments.instrumented import Residual
from momentreg.moments.protocol import Local, Moments
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.newton import Box, Point, minimise

_MOST_ITERATIONS = 100
# No step may move the residuals by more than this many bandwidths, in root mean square.
_LONGEST_MOVE = 3
# With as many moments as parameters, a minimum above this is no solution of the moments.
_ZERO_CRITERION = 1e-10


@dataclass(frozen=True)
class Criterion:
    """The criterion of 2SLS on one sample, for any residual.

    Attributes
    ----------
    z : array, n x q
        The orthonormal instruments.
    weight : array of n
        The sampling weights, or ones.
    box : Box or None
        The bounds on theta.
    """

    z: Array
    weight: Array
    box: Box | None

    def fit_mean(self, residuals: Moments, start: Array) -> Array:
        """The theta at which the search ends for the ordinary residual, converged or not."""

        def objective(theta: Array, ceiling: float) -> Point | None:
            residual = _OrdinaryResidual(residuals.at(theta))
            moments = residual.value @ self.z
            if not moments @ moments / 2 <= ceiling:
                return None
            return self._point(residual, moments)

        return minimise(objective, start, self.box, _MOST_ITERATIONS).x

    def fit_quantile(self, equation: SmoothedEquation, start: Array) -> Array | None:
        """The minimum for the smoothed sign that is reached from ``start``; None on failure."""
        # The residuals, in bandwidths, at the last point that was not rejected here.
        previous: Array | None = None

        def objective(theta: Array, ceiling: float) -> Point | None:
            nonlocal previous
            residual = equation.at(theta, ALL)
            moments = residual.value @ self.z
            if not moments @ moments / 2 <= ceiling:
                return None
            current = residual.u / equation.kernel.bandwidth
            if previous is not None and self._is_too_far(current - previous):
                return None
            previous = current
            return self._point(residual, moments)

        search = minimise(objective, start, self.box, _MOST_ITERATIONS)
        if search.failure is not None:
            return None
        # On a bound, even exactly identified moments need not be zero.
        is_interior = self.box is None or not self.box.touches(search.x).any()
        is_exactly_identified = self.z.shape[1] == len(start)
        if is_interior and is_exactly_identified and search.value > _ZERO_CRITERION:
            return None
        return search.x

    def _is_too_far(self, move: Array) -> bool:
        """Whether a change in the residuals, measured in bandwidths, is too much for one step."""
        return bool(self.weight @ move**2 > _LONGEST_MOVE**2 * len(move))

    def _point(self, residual: Residual, moments: Array) -> Point:
        """The criterion with its derivatives, given the residual r and the ``moments`` Z'r."""
        jacobian = self.z.T @ residual.slope()
        # The tiny addition avoids a division by zero at a perfect fit.
        variance = np.mean(residual.value**2) + 1e-200
        gauss_newton = jacobian.T @ jacobian
        return Point(
            value=moments @ moments / 2,
            gradient=moments @ jacobian,
            hessian=gauss_newton + residual.curvature(self.z @ moments),
            # These measure a step in standard errors, and limit the first one.
            metric=gauss_newton / variance,
            reach=2 * len(self.z) ** 0.5,
            # The rounding error of the value.
            noise=1e-11 * (moments @ moments) + 1e-14 * variance,
        )


class _OrdinaryResidual(Residual):
    """The residual u, read from moments that have it as their only column."""

    def __init__(self, local: Local) -> None:
        self.local = local
        self.value = local.rows()[:, 0]

    def slope(self) -> Array:
        """The n x k derivatives of u in theta."""
        return self.local.pull(np.ones(1))

    def curvature(self, weight: Array) -> Array:
        """The k x k Hessian of ``weight @ u``."""
        return self.local.curvature(weight, np.ones(1))
