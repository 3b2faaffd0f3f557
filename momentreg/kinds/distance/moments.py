"""The moment rows of minimum distance: the data, less what a model predicts for them.

The user gives rows d_i whose means are q moments of the data, and a model mu(theta) for those
moments. With sampling weights w_i, the rows take one of two forms:

- If the model gives a row for each observation, ``g_i = w_i (d_i - mu_i(theta))``.
- If it gives one vector, ``g_i = dbar + (d_i - dbar) w_i / mean(w) - mu(theta)``, where dbar is the
  weighted mean of the d_i. What stands before mu is the *linearised* data. It is just d_i if there
  are no weights.

Only the model depends on theta. So derivatives are those of mu alone, and the n rows of the data
are never differenced.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentreg.moments.protocol import PILOT, Local, Moments, Shifts
from momentreg.moments.separable import ModelMoments
from momentreg.numerics.arrays import ALL, Array, scale_rows


class _Centred(NamedTuple):
    """The n weights ``w / mean(w)``, the q means dbar, and the n x q rows ``d - dbar``."""

    relative_weight: Array
    mean: Array
    deviations: Array


@dataclass(frozen=True)
class WeightedMeans:
    """The means dbar of the n x q data ``rows``, under n sampling weights and any mass.

    The linearised data depend on dbar and on mean(w). Those q + 1 numbers are estimated from the
    same sample, so they are the moments' pilot estimate.
    """

    rows: Array
    weight: Array

    def linearised(self, mass: Array) -> Array:
        """The n x q rows ``dbar + (d_i - dbar) w_i / mean(w)``, where each mean is under the mass.

        Their plain mean is dbar. Their variance gives that of dbar, as a ratio of two sums.
        """
        relative_weight, mean, deviations = self._centred(mass)
        return scale_rows(deviations, relative_weight) + mean

    def influence(self, mass: Array) -> Array:
        """The n x (q + 1) derivatives in each row's mass: of dbar, and last of log(mean(w))."""
        relative_weight, _, deviations = self._centred(mass)
        on_means = scale_rows(deviations, relative_weight)
        return np.column_stack([on_means, relative_weight - 1]) / mass.sum()

    def moved(self, mass: Array, move: Array) -> Array:
        """The linearised rows after dbar and log(mean(w)) have changed by the q + 1 of ``move``."""
        relative_weight, mean, deviations = self._centred(mass)
        mean_move = move[:-1]
        log_weight_move = move[-1]
        new_weight = relative_weight * np.exp(-log_weight_move)
        return scale_rows(deviations - mean_move, new_weight) + mean + mean_move

    def _centred(self, mass: Array) -> _Centred:
        """Centre the rows on their weighted means, under a mass."""
        relative_weight = self.weight * (mass.sum() / (mass @ self.weight))
        mean = (mass * relative_weight) @ self.rows / mass.sum()
        # A constant's deviations are rounding, which would pass for a tiny variance.
        varies = np.ptp(self.rows[mass > 0], axis=0) > 0
        return _Centred(relative_weight, mean, (self.rows - mean) * varies)


@dataclass
class DistanceMoments(Moments):
    """The rows ``g_i = data_i - c_i mu_i(theta)``, which covers both forms.

    Attributes
    ----------
    data : array, n x q
        The rows ``w_i d_i`` in the first form, and the linearised data in the second.
    model : ModelMoments or None
        The function mu, with its derivatives. None gives the data alone.
    k : int
        The number of parameters.
    model_weight : array of n, or None
        The multipliers c_i, which are w_i in the first form. None stands for ones.
    means : WeightedMeans or None
        If the data are linearised with sampling weights, what makes them anew under another mass.
    mass : array of n, or None
        The mass under which they were made. None stands for ones.
    """

    data: Array
    model: ModelMoments | None
    k: int
    model_weight: Array | None = None
    means: WeightedMeans | None = None
    mass: Array | None = None

    def __post_init__(self) -> None:
        self.n, self.q = self.data.shape
        self.linear = False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta. ``block`` is ignored, as all rows form one block."""
        return _DistanceLocal(self, theta)

    def under(self, mass: Array) -> Moments:
        """The same model, with any weighted means found again under ``mass``."""
        if self.means is None:
            return self
        return replace(self, data=self.means.linearised(mass), mass=mass)

    def shifted(self, shifts: Shifts) -> Moments:
        """The same model after the pilot, which is dbar and log(mean(w)), has moved."""
        if self.means is None or PILOT not in shifts:
            return self
        return replace(self, data=self.means.moved(self._mass_or_ones(), shifts[PILOT]))

    def pilot_influence(self) -> Array | None:
        """The pilot's n x (q + 1) influence rows; None if the data need no pilot."""
        if self.means is None:
            return None
        return self.means.influence(self._mass_or_ones())

    def _mass_or_ones(self) -> Array:
        return np.ones(self.n) if self.mass is None else self.mass


class _DistanceLocal(Local):
    """The moments at one theta, where ``G_i = -c_i dmu_i/dtheta'``.

    The model's arrays have r rows: one that serves all observations, or one for each.
    """

    def __init__(self, moments: DistanceMoments, theta: Array) -> None:
        self.moments = moments
        self.model = moments.model
        self.theta = theta.copy()
        self.c = np.ones(moments.n) if moments.model_weight is None else moments.model_weight

    @cached_property
    def _rows(self) -> Array:
        if self.model is None:
            return self.moments.data
        return self.moments.data - self.c[:, None] * self.model(self.theta)

    @cached_property
    def _slopes(self) -> Array:
        """The r x q x k derivatives of mu."""
        if self.model is None:
            return np.zeros((1, self.moments.q, self.moments.k))
        return self.model.slopes(self.theta)

    def _weight_by_model_row(self, weight: Array, r: int) -> Array:
        """The weight of each of the model's r rows in the sum of ``weight[i] c_i mu_i``."""
        if r == 1:
            return np.array([weight @ self.c])
        return weight * self.c

    def rows(self) -> Array:
        """The n x q moments g_i."""
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum_i weight_i G_i``."""
        row_weight = self._weight_by_model_row(weight, len(self._slopes))
        return -np.tensordot(row_weight, self._slopes, 1)

    def pull(self, direction: Array) -> Array:
        """The n x k gradients of ``g_i'direction``."""
        return -self.c[:, None] * (direction @ self._slopes)

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum_i weight_i g_i'direction``, by differences of mu."""
        # Differences take many calls of the model, so skip them if the answer must be zero.
        if self.model is None or not weight.any() or not direction.any():
            return np.zeros((self.moments.k, self.moments.k))
        mu_here = self.model(self.theta)
        row_weight = self._weight_by_model_row(weight, len(mu_here))

        def weighted_change(mu: Array) -> float:
            return float(row_weight @ (mu - mu_here) @ direction)

        return -self.model.hessian(self.theta, weighted_change)
