"""Data moments less a model's, where only the model's are ever differenced."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentreg.moments.protocol import PILOT, Local, Moments, Shifts
from momentreg.moments.separable import ModelMoments
from momentreg.numerics.arrays import ALL, Array, scaled


@dataclass(frozen=True)
class WeightedMeans:
    """The means of some ``rows`` under sampling weights. Each is a ratio of two sums."""

    rows: Array
    weight: Array

    def linearised(self, mass: Array) -> Array:
        """The rows ``mean + (row_i - mean) w_i / mean(w)``, where each mean is under the mass.

        Their plain mean is the weighted mean, and their variance is that of the ratio.
        """
        weight, mean, deviations = self._pieces(mass)
        return scaled(deviations, weight) + mean

    def _pieces(self, mass: Array) -> tuple[Array, Array, Array]:
        """The weights over their mean, the weighted means, and the rows less those means."""
        weight = self.weight * (mass.sum() / (mass @ self.weight))
        mean = (mass * weight) @ self.rows / mass.sum()
        # A constant's deviations are rounding, which would pass for a tiny variance.
        varies = np.ptp(self.rows[mass > 0], axis=0) > 0
        return weight, mean, (self.rows - mean) * varies

    def influence(self, mass: Array) -> Array:
        """The derivative in each row's mass of the weighted means, and then of log(mean(w))."""
        weight, _, deviations = self._pieces(mass)
        return np.column_stack([scaled(deviations, weight), weight - 1]) / mass.sum()

    def moved(self, mass: Array, move: Array) -> Array:
        """The linearised rows after the quantities of ``influence`` have changed by ``move``."""
        weight, mean, deviations = self._pieces(mass)
        return scaled(deviations - move[:-1], weight * np.exp(-move[-1])) + mean + move[:-1]


@dataclass
class DistanceMoments(Moments):
    """``g_i = data_i - share_i mu_i(theta)``. With no ``model``, the data alone.

    If the data are the linearised rows of weighted ``means``, each mass gives them anew. Those
    means are then a pilot estimate, found under ``mass``, or under equal mass if that is None.
    """

    data: Array
    model: ModelMoments | None
    k: int
    share: Array | None = None
    means: WeightedMeans | None = None
    mass: Array | None = None

    def __post_init__(self) -> None:
        (self.n, self.q), self.linear = self.data.shape, False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _DistanceLocal(self, theta)

    def shifted(self, shifts: Shifts) -> Moments:
        if self.means is None or PILOT not in shifts:
            return self
        return replace(self, data=self.means.moved(self._mass, shifts[PILOT]))

    def pilot_influence(self) -> Array | None:
        return None if self.means is None else self.means.influence(self._mass)

    @property
    def _mass(self) -> Array:
        return np.ones(self.n) if self.mass is None else self.mass

    def under(self, mass: Array) -> Moments:
        if self.means is None:
            return self
        return replace(self, data=self.means.linearised(mass), mass=mass)


class _DistanceLocal(Local):
    def __init__(self, owner: DistanceMoments, theta: Array) -> None:
        self.owner, self.model, self.theta = owner, owner.model, theta.copy()
        self.share = np.ones(owner.n) if owner.share is None else owner.share

    @cached_property
    def _rows(self) -> Array:
        if self.model is None:
            return self.owner.data
        return self.owner.data - self.share[:, None] * self.model(self.theta)

    @cached_property
    def _slopes(self) -> Array:
        if self.model is None:
            return np.zeros((1, self.owner.q, self.owner.k))
        return self.model.slopes(self.theta)

    def _by_row(self, weight: Array, rows: int) -> Array:
        return weight * self.share if rows > 1 else np.array([weight @ self.share])

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return -np.tensordot(self._by_row(weight, len(self._slopes)), self._slopes, 1)

    def pull(self, direction: Array) -> Array:
        return -self.share[:, None] * (direction @ self._slopes)

    def curvature(self, weight: Array, direction: Array) -> Array:
        if self.model is None or not (weight.any() and direction.any()):
            return np.zeros((self.owner.k,) * 2)
        centre = self.model(self.theta)
        own = self._by_row(weight, len(centre))
        return -self.model.hessian(self.theta, lambda mu: float(own @ (mu - centre) @ direction))
