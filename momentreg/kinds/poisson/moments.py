"""Exponential means whose absorbed effects are solved out at every parameter value.

The effects make ``sum m w (y - mu)`` zero in each level. P is the projection on the factors under
the weights ``m w mu``, a tilde marks what it leaves of a column, and ``e = y - mu``.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import ALL, Array, gram, reciprocal, scaled
from momentreg.numerics.runtime.progress import tick

# A Newton step this short leaves an error of about its square.
_SETTLED, _LONGEST, _STEP = 1e-8, 2.0, 1e-4


def sweep(mu: Array, weighted: Array, weight: Array, factors: tuple[Array, ...]) -> None:
    """Scale the mean, in place, to the ``weighted`` outcome's total in each level of each
    factor."""
    for codes in factors:
        mu *= (np.bincount(codes, weighted) * reciprocal(np.bincount(codes, weight * mu)))[codes]


def solve_effects(
    y: Array, eta: Array, weight: Array, factors: tuple[Array, ...]
) -> tuple[Array, Absorber] | None:
    """The mean once the effects are added to ``eta``, and P; None if that overflows.

    A level without weight or without a positive outcome gets a mean of zero.
    """
    mu = np.where(weight > 0, np.exp(eta - max(eta.max() - 300, 0)), 0.0)
    sweep(mu, weight * y, weight, factors)
    for _ in range(100):
        tick("absorbed effects")
        if not np.isfinite(mu).all() or ((mu == 0) & (weight * y > 0)).any():
            return None
        absorber = Absorber(factors, weight * mu)
        if len(factors) == 1:
            return mu, absorber
        step = absorber.fitted(((y - mu) * reciprocal(mu))[:, None])[:, 0]
        # Under some masses a zero is separated, and its mean falls for ever.
        longest = np.abs(step[(y > 0) & (mu > 0) | (mu > 1e-14)]).max()
        mu = mu * np.exp(np.clip(step * _LONGEST / max(longest, _LONGEST), -_LONGEST, _LONGEST))
        if longest < _SETTLED:
            return mu, absorber
    return None


@dataclass
class PoissonMoments(Moments):
    """``g_i = w z~ e``, for ``log mu = eta + x theta + effects``, and y of mean about one.

    ``eta`` and ``x`` may hold any effects; the nearer to the solution's, the less is left to solve.
    """

    y: Array
    eta: Array
    x: Array
    z: Array | None
    levels: tuple[Array, ...]
    weight: Array
    mass: Array
    _last: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        self.n, self.k = self.x.shape
        self.q, self.linear = self.k if self.z is None else self.z.shape[1], False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def at(self, theta: Array, block: slice = ALL) -> PoissonLocal:
        last = self._last
        if last is None or not np.array_equal(last.theta, theta):
            last = self._last = PoissonLocal(self, theta.copy())
        return last

    def shifted(self, shifts: Shifts) -> Moments:
        return self

    def under(self, mass: Array) -> Moments:
        return replace(self, mass=mass, _last=None)


class PoissonLocal(Local):
    def __init__(self, model: PoissonMoments, theta: Array) -> None:
        # A copy without the cache, so that the two do not keep each other alive.
        self.model, self.theta = replace(model, _last=None), theta
        found = solve_effects(
            model.y, model.eta + model.x @ theta, model.mass * model.weight, model.levels
        )
        self.mu: Array = found[0] if found else np.full(model.n, np.nan)
        self.absorber: Absorber | None = found[1] if found else None
        self.e = np.where(self.mu == 0, 0.0, model.y - self.mu)

    def _fitted(self, values: Array) -> Array:
        return values * np.nan if self.absorber is None else self.absorber.fitted(values)

    @cached_property
    def x(self) -> Array:
        return self.model.x - self._fitted(self.model.x)

    @cached_property
    def z(self) -> Array:
        return self.x if self.model.z is None else self.model.z - self._fitted(self.model.z)

    @cached_property
    def _rows(self) -> Array:
        return scaled(self.z, self.model.weight * self.e)

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """``-sum w mu (c + m P[c e / (m mu)]) z~ x~'``, whose second term is zero for c = m."""
        mass = self.model.mass
        if not np.array_equal(weight, mass):
            ratio = weight * self.e * reciprocal(mass * self.mu)
            weight = weight + mass * self._fitted(ratio[:, None])[:, 0]
        return -self.z.T @ scaled(self.x, weight * self.model.weight * self.mu)

    def pull(self, direction: Array) -> Array:
        """``-w (mu s x~ + e P[s x~])``, for ``s = z~'direction``."""
        own = scaled(self.x, self.z @ direction)
        return -scaled(scaled(own, self.mu) + scaled(self._fitted(own), self.e), self.model.weight)

    def curvature(self, weight: Array, direction: Array) -> Array:
        """``-sum m w mu s x~ x~'`` under the mass; otherwise by differences."""
        if np.array_equal(weight, self.model.mass):
            return -gram(self.x, weight * self.model.weight * self.mu * (self.z @ direction))
        slopes = [
            [
                direction @ PoissonLocal(self.model, self.theta + step).jacobian(weight)
                for step in steps
            ]
            for steps in (_STEP * np.eye(self.model.k), -_STEP * np.eye(self.model.k))
        ]
        out = (np.array(slopes[0]) - np.array(slopes[1])) / (2 * _STEP)
        return (out + out.T) / 2
