"""Data moments less a model's, where only the model's are ever differenced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, scaled


class ModelMoments(Protocol):
    """mu(theta): one row of moments for all observations, or a row for each."""

    def __call__(self, theta: Array) -> Array: ...

    def slopes(self, theta: Array) -> Array:
        """Indexed (row, moment, parameter)."""

    def hessian(self, theta: Array, scalar: Callable[[Array], float]) -> Array:
        """That of a linear function of mu."""

    def uneven(self, theta: Array, errors: Array, spread: Array) -> tuple[Array, Array]:
        """The moments that the slopes describe badly near theta, and those that have none."""


@dataclass(frozen=True)
class WeightedMeans:
    """The means of some ``rows`` under sampling weights. Each is a ratio of two sums."""

    rows: Array
    weight: Array

    def linearised(self, mass: Array) -> Array:
        """The rows ``mean + (row_i - mean) w_i / mean(w)``, where each mean is under the mass.

        Their plain mean is the weighted mean, and their variance is that of the ratio.
        """
        weight = self.weight * (mass.sum() / (mass @ self.weight))
        mean = (mass * weight) @ self.rows / mass.sum()
        # A constant's deviations are rounding, which would pass for a tiny variance.
        varies = np.ptp(self.rows[mass > 0], axis=0) > 0
        return scaled((self.rows - mean) * varies, weight) + mean


@dataclass
class DistanceMoments(Moments):
    """``g_i = data_i - share_i mu_i(theta)``. With no ``model``, the data alone.

    If the data are the linearised rows of weighted ``means``, each mass gives them anew.
    """

    data: Array
    model: ModelMoments | None
    k: int
    share: Array | None = None
    means: WeightedMeans | None = None

    def __post_init__(self) -> None:
        (self.n, self.q), self.linear = self.data.shape, False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _DistanceLocal(self, theta)

    def shifted(self, shifts: Shifts) -> Moments:
        return self

    def under(self, mass: Array) -> Moments:
        if self.means is None:
            return self
        return replace(self, data=self.means.linearised(mass))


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
