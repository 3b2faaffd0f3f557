"""The main moments of a dynamic panel: each entity's instruments times its stacked residuals.

    g_i = Z_i'(e_i; u_i) = sum over s of Z_i[s]' r_i[s]

The *stack* ``r_i = (e_i; u_i)`` holds entity i's transformed residuals, one for each period, and
below them, if the model uses them, its residuals in levels. An index s into it is a *position*.
Only a few moments have an instrument at any one position. So Z_i is never formed, and each product
is a loop over the positions that touches those moments alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.residuals import PanelResidual, StackedResiduals
from momentreg.moments.protocol import Local, Metric, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, row_blocks, scale_rows, times


@dataclass
class PanelMoments(Moments):
    """The moments g_i, with one row for each entity.

    Attributes
    ----------
    residual : PanelResidual
        Gives the stacks r_i at any theta, times the entities' weights.
    instruments : PanelInstruments
        The matrices Z_i.
    k : int
        The number of parameters.
    one_step_metric : Metric
        The matrix whose inverse weights the one-step estimate, as Z'Z does in 2SLS.
    """

    residual: PanelResidual
    instruments: PanelInstruments
    k: int
    one_step_metric: Metric

    def __post_init__(self) -> None:
        self.n = self.instruments.n_entities
        self.q = self.instruments.q
        self.linear = self.residual.equation.linear

    def blocks(self) -> list[slice]:
        """Blocks of entities. Only a linear formula stores its stacks, and so can be cut up."""
        stores_stacks = self.residual.at_zero is not None
        return row_blocks(self.n) if stores_stacks else [ALL]

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments of a block of the entities, at theta."""
        return _PanelLocal(self.instruments, self.residual.at(theta, block), block)

    def shifted(self, shifts: Shifts) -> Moments:
        """These same moments, since a dynamic panel has no first steps."""
        return self

    def metric(self) -> Metric:
        """What takes the place of Z'Z in one-step GMM."""
        return self.one_step_metric


class _PanelLocal(Local):
    """The moments of a block of entities at one theta, and the products with their derivatives.

    The rows g_i are formed only on request. If they have been, ``dot`` and ``total`` use them.
    In subscripts, s is a position, k a parameter and n an entity.

    The instruments' ``by_position`` yields each position with the moments that have an instrument
    there, and those instruments' values, of shape (those moments, entities). Their ``times`` gives
    each ``Z_i direction``. The residuals' ``value`` has shape (positions, entities), and its
    ``slope`` has shape (positions, parameters, entities).
    """

    def __init__(
        self, instruments: PanelInstruments, residuals: StackedResiduals, block: slice
    ) -> None:
        self._instruments = instruments
        self._residuals = residuals
        self._block = block
        self._rows: Array | None = None

    def rows(self) -> Array:
        """The moments g_i, with shape (entities, q)."""
        if self._rows is None:
            stacks = self._residuals.value
            by_moment = np.zeros((self._instruments.q, stacks.shape[1]))
            for position, moments, values in self._instruments.by_position(self._block):
                values *= stacks[position]
                by_moment[moments] += values
            self._rows = by_moment.T
        return self._rows

    def dot(self, direction: Array) -> Array:
        """Each entity's ``g_i'direction``, for a vector or for a matrix of directions."""
        if self._rows is not None:
            return times(self._rows, direction)
        z_direction = self._instruments.times(direction, self._block)
        return np.einsum("s...n,sn->...n", z_direction, self._residuals.value).T

    def total(self, weight: Array) -> Array:
        """``sum_i weight_i g_i``, for a vector or for a matrix of weights."""
        if self._rows is not None:
            return self._rows.T @ weight
        total = np.zeros((self._instruments.q, *weight.shape[1:]))
        for position, moments, values in self._instruments.by_position(self._block):
            total[moments] += values @ scale_rows(weight, self._residuals.value[position])
        return total

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum_i weight_i G_i``."""
        jacobian = np.zeros((self._instruments.q, self._residuals.k))
        for position, moments, values in self._instruments.by_position(self._block):
            jacobian[moments] += values @ (self._residuals.slope[position] * weight).T
        return jacobian

    def pull(self, direction: Array) -> Array:
        """The gradient in theta of each ``g_i'direction``, with shape (entities, k)."""
        z_direction = self._instruments.times(direction, self._block)
        return np.einsum("sn,skn->kn", z_direction, self._residuals.slope).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum_i weight_i g_i'direction``."""
        return self._residuals.curvature(self._instruments.times(direction, self._block) * weight)
