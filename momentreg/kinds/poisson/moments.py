"""The moments of an exponential mean whose absorbed effects are solved out at every theta.

The mean of the outcome y is ``mu = exp(eta + x'theta + effects)``, where eta is known. The effects
are not parameters. At each theta they are chosen to make ``sum m w (y - mu)`` zero in every level,
for the mass m and the sampling weights w. The formulas here use these symbols::

    e     the residual y - mu
    P     the least-squares projection on the factors' dummies, with weights m w mu
    x~    the regressors less their projection, x - P x; likewise z~ for the instruments

The moment rows are ``g_i = w_i z~_i e_i``. With z in place of z~ their total would be the same, but
their covariance would omit the noise in the effects. As theta changes, the effects follow it. So
the derivative of mu is ``mu x~``, and that of z~ is ``-P[z~ x~']``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.kinds.poisson.effects import solve_effects
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import ALL, Array, gram, reciprocal, scale_rows

# The step in theta for a curvature by central differences.
_DIFFERENCE_STEP = 1e-4


@dataclass
class PoissonMoments(Moments):
    """The moments ``w z~ e`` as a function of theta.

    Any effects may be added to ``eta`` and ``x`` without changing the model. The nearer they are
    to those of the solution, the less is left to solve.

    Attributes
    ----------
    y : array of n
        The outcome, scaled to a mean of about one so that tolerances do not depend on its units.
    eta : array of n
        The part of log(mu) that does not depend on theta, such as an offset.
    x : array, n x k
        The regressors.
    z : array, n x q, or None
        The instruments; None if they are the regressors.
    factors : tuple of arrays
        For each absorbed factor, the code of each row's level.
    weight, mass : arrays of n
        w and m.
    """

    y: Array
    eta: Array
    x: Array
    z: Array | None
    factors: tuple[Array, ...]
    weight: Array
    mass: Array
    # The moments at the latest theta. They are kept because solving the effects is costly.
    _latest: PoissonLocal | None = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.n, self.k = self.x.shape
        self.q = self.k if self.z is None else self.z.shape[1]
        self.linear = False

    def __getstate__(self) -> dict[str, Any]:
        """Leave the cache out of a pickle."""
        return vars(self) | {"_latest": None}

    def at(self, theta: Array, block: slice = ALL) -> PoissonLocal:
        """The moments at theta. ``block`` is ignored, since the effects tie all rows together."""
        local = self._latest
        if local is None or not np.array_equal(local.theta, theta):
            local = PoissonLocal(self, theta.copy())
            self._latest = local
        return local

    def shifted(self, shifts: Shifts) -> Moments:
        """These moments, which have no first step whose fitted values could move."""
        return self

    def under(self, mass: Array) -> Moments:
        """The moments whose effects are solved under another mass, as a bootstrap draw needs."""
        return replace(self, mass=mass, _latest=None)


class PoissonLocal(Local):
    """The moments and their derivatives at one theta. All are NaN if the effects cannot be solved.

    Attributes
    ----------
    mu, e : arrays of n
        The means and the residuals. A row with a mean of zero has dropped out, and its e is zero.
    absorber : Absorber or None
        What computes P; None if the effects could not be solved.
    """

    def __init__(self, model: PoissonMoments, theta: Array) -> None:
        # A copy without the cache, so that the two do not keep each other alive.
        self.model = replace(model, _latest=None)
        self.theta = theta
        solved = solve_effects(
            model.y, model.eta + model.x @ theta, model.mass * model.weight, model.factors
        )
        self.mu: Array = np.full(model.n, np.nan) if solved is None else solved.mu
        self.absorber: Absorber | None = None if solved is None else solved.absorber
        self.e = np.where(self.mu == 0, 0.0, model.y - self.mu)

    def _projected(self, columns: Array) -> Array:
        """P times a matrix of n rows."""
        if self.absorber is None:
            return columns * np.nan
        return self.absorber.fitted(columns)

    @cached_property
    def x_tilde(self) -> Array:
        return self.model.x - self._projected(self.model.x)

    @cached_property
    def z_tilde(self) -> Array:
        if self.model.z is None:
            return self.x_tilde
        return self.model.z - self._projected(self.model.z)

    @cached_property
    def _rows(self) -> Array:
        return scale_rows(self.z_tilde, self.model.weight * self.e)

    def rows(self) -> Array:
        """The n x q moment rows ``w z~ e``."""
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The sum ``sum c_i G_i = -sum w mu (c + m P[c e / (m mu)]) z~ x~'``, for ``weight`` c.

        The term with P is zero if c is the mass m, since the effects leave e no total in any level.
        """
        mass = self.model.mass
        multiplier = weight
        if not np.array_equal(weight, mass):
            ratio = weight * self.e * reciprocal(mass * self.mu)
            multiplier = weight + mass * self._projected(ratio[:, None])[:, 0]
        return -self.z_tilde.T @ scale_rows(self.x_tilde, multiplier * self.model.weight * self.mu)

    def pull(self, direction: Array) -> Array:
        """The rows ``G_i'a = -w (mu s x~ + e P[s x~])``, where ``s = z~'a`` for the direction a."""
        s_x = scale_rows(self.x_tilde, self.z_tilde @ direction)
        return -scale_rows(
            scale_rows(s_x, self.mu) + scale_rows(self._projected(s_x), self.e), self.model.weight
        )

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The Hessian of ``sum c_i g_i'a``, for ``weight`` c and the direction a.

        If c is the mass m, it is ``-sum m w mu s x~ x~'``, where ``s = z~'a``. Otherwise it is
        found by central differences of the Jacobian.
        """
        if np.array_equal(weight, self.model.mass):
            s = self.z_tilde @ direction
            return -gram(self.x_tilde, weight * self.model.weight * self.mu * s)

        def gradient_at(theta: Array) -> Array:
            return direction @ PoissonLocal(self.model, theta).jacobian(weight)

        moves = _DIFFERENCE_STEP * np.eye(self.model.k)
        above = np.array([gradient_at(self.theta + move) for move in moves])
        below = np.array([gradient_at(self.theta - move) for move in moves])
        hessian = (above - below) / (2 * _DIFFERENCE_STEP)
        return (hessian + hessian.T) / 2
