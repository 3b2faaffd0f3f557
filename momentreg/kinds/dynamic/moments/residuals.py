"""The stacked residuals of a dynamic panel, and their derivatives in the parameters.

An entity's *stack* ``(e_i; u_i)`` holds its transformed residuals e, one for each period, and below
them, if the model uses them, its residuals in levels u. A *position* is an index into the stack.
The equation gives a residual for each row of the data, and a ``Stacking`` turns such a column into
the stacks of all entities: an array of shape (positions, entities).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.kinds.dynamic.moments.stacking import Stacking
from momentreg.moments.instrumented import Equation
from momentreg.numerics.arrays import ALL, Array


@dataclass(frozen=True)
class PanelResidual:
    """The stacked residuals as a function of theta, each times its entity's weight.

    Attributes
    ----------
    equation : Equation
        Gives the unweighted residual in levels of each usable row, and its derivatives.
    stacking : Stacking
        Turns a column of such rows into stacks.
    weight : array, (entities,)
        The sampling weight of each entity.
    at_zero, slopes : array or None
        For a linear equation, the weighted stacks at theta = 0 and their constant derivative, with
        shapes (positions, entities) and (positions, parameters, entities). Otherwise None.
    """

    equation: Equation
    stacking: Stacking
    weight: Array
    at_zero: Array | None = None
    slopes: Array | None = None

    def at(self, theta: Array, block: slice) -> StackedResiduals:
        """Evaluate a block of the entities. For a nonlinear equation it must be all of them."""
        return StackedResiduals(self, theta, block)


class StackedResiduals:
    """The weighted stacks at one value of theta, for a block of the entities.

    Attributes
    ----------
    value : array, (positions, entities)
        The residuals, which are zero where an entity lacks the position.
    k : int
        The number of parameters.
    """

    def __init__(self, residual: PanelResidual, theta: Array, block: slice) -> None:
        self._residual = residual
        self._block = block
        self.k = len(theta)
        if residual.at_zero is None:
            self._by_row = residual.equation.at(theta, ALL)
            self.value = residual.stacking.stack(self._by_row.value) * residual.weight
        else:
            self.value = residual.at_zero[:, block] + theta @ self.slope

    @cached_property
    def slope(self) -> Array:
        """The derivative of ``value``, with shape (positions, parameters, entities)."""
        residual = self._residual
        if residual.slopes is not None:
            return residual.slopes[..., self._block]
        return residual.stacking.stack_each(self._by_row.slope()) * residual.weight

    def curvature(self, multipliers: Array) -> Array:
        """The Hessian in theta of ``(multipliers * value).sum()``."""
        residual = self._residual
        zero = np.zeros((self.k, self.k))
        if residual.at_zero is not None:
            return zero
        # A stack is linear in the rows' residuals. So the same sum can be written over the rows,
        # with multipliers that the transpose of the stacking gives.
        stacking = residual.stacking
        row_multipliers = stacking.at_rows(
            stacking.transpose_onto_grid(multipliers * residual.weight)
        )
        return zero + self._by_row.curvature(row_multipliers)
