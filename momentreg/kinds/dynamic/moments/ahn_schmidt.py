"""Ahn and Schmidt's quadratic moments for a linear dynamic panel.

Let u_it be the residual in levels, which includes the entity's effect, and let L be the entity's
last usable period. If the errors are uncorrelated over time and with the effect, then

    u_iL (u_it - u_i,t-1)

has mean zero. There is one such moment for each period t. An entity contributes to it if its rows
t - 1, t and t + 1 are all usable, so that t is earlier than L.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.errors import DataError
from momentreg.kinds.dynamic.moments.residuals import PanelResidual
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array


@dataclass
class AhnSchmidtMoments(Moments):
    """The moments ``u_iL (u_it - u_i,t-1)``, with one row for each entity.

    Both u_iL and the difference are linear in the k parameters. Each is stored as its 1 + k
    coefficients on the vector ``(1, theta)``.

    Attributes
    ----------
    last : array, (1 + k, entities)
        The coefficients of u_iL, times the entity's weight.
    changes : array, (moments, 1 + k, entities)
        The coefficients of ``u_it - u_i,t-1``, or zeros if the entity does not contribute.
    periods : integer array
        The period t of each moment.
    """

    last: Array
    changes: Array
    periods: Array

    def __post_init__(self) -> None:
        self.n = self.last.shape[1]
        self.q = len(self.changes)
        self.k = len(self.last) - 1
        self.linear = False

    @classmethod
    def of(cls, residual: PanelResidual, k: int) -> AhnSchmidtMoments:
        """Make the moments from a residual that is linear in k parameters."""
        stacking = residual.stacking
        differences = stacking.differences
        # An entity contributes at t if it has the differences of both t and t + 1. Like the grids
        # below, this has shape (periods, entities).
        contributes = differences.present & np.roll(differences.present, -1, axis=0)
        periods = np.flatnonzero(contributes.any(axis=1))
        if not len(periods):
            raise DataError(
                "ahn_schmidt=True needs three consecutive usable rows in some entity, and none has "
                "them. Leave it out."
            )
        at_zero = residual.equation.at(np.zeros(k), ALL)
        last_period = stacking.n_periods - 1 - stacking.usable[::-1].argmax(axis=0)
        entities = np.arange(stacking.n_entities)
        last = []
        changes = []
        # Take each row's residual at zero, and then its derivative in each parameter.
        for coefficient in (at_zero.value, *at_zero.slope().T):
            grid = stacking.grid(coefficient)
            last.append(grid[last_period, entities] * residual.weight)
            changes.append((differences.apply(grid) * contributes)[periods])
        return cls(np.array(last), np.stack(changes, axis=1), periods)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments of a block of the entities, at theta."""
        return _AhnSchmidtLocal(self.last[:, block], self.changes[..., block], theta)

    def shifted(self, shifts: Shifts) -> Moments:
        """These same moments, since a dynamic panel has no first steps."""
        return self


class _AhnSchmidtLocal(Local):
    """The moments at one theta. Their derivatives follow from the product rule."""

    def __init__(self, last: Array, changes: Array, theta: Array) -> None:
        one_and_theta = np.append(1.0, theta)
        self._last = one_and_theta @ last  # (entities,)
        self._changes = one_and_theta @ changes  # (moments, entities)
        self._last_slope = last[1:]  # (k, entities)
        self._change_slopes = changes[:, 1:]  # (moments, k, entities)

    def rows(self) -> Array:
        """The moments g_i, with shape (entities, q)."""
        return (self._changes * self._last).T

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum_i weight_i G_i``."""
        through_last = (self._changes * weight) @ self._last_slope.T
        through_changes = self._change_slopes @ (self._last * weight)
        return through_last + through_changes

    def pull(self, direction: Array) -> Array:
        """The gradient in theta of each ``g_i'direction``, with shape (entities, k)."""
        through_last = self._last_slope * (direction @ self._changes)
        through_changes = self._last * np.tensordot(direction, self._change_slopes, 1)
        return (through_last + through_changes).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum_i weight_i g_i'direction``."""
        half = (self._last_slope * weight) @ np.tensordot(direction, self._change_slopes, 1).T
        return half + half.T
