"""An equation that holds on some of the rows, and is exactly zero on the others.

With ``where=``, the equations of a system have different rows. Each is built on its own rows, and
padded with zeros here, so that all have the n rows of the whole sample and can be fitted together.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import ALL, Array


def on_rows(values: Array, inside: Array, fill: float = 0.0) -> Array:
    """An array with ``values`` in the rows that the mask ``inside`` marks, else ``fill``."""
    padded = np.full((len(inside), *values.shape[1:]), fill, order="F")
    padded[inside] = values
    return padded


class OnRows(Equation):
    """An equation on some rows, padded with residuals of zero on the others.

    Attributes
    ----------
    inner : Equation
        The equation on its own rows. It must not depend on a first step.
    inside : boolean array of n
        Which rows of the whole sample those are.
    """

    def __init__(self, inner: Equation, inside: Array) -> None:
        self.inner = inner
        self.inside = inside
        self.linear = inner.linear
        self.kinked = inner.kinked
        # For each row that is inside, its position among the rows of ``inner``.
        self._inner_positions = np.cumsum(inside) - 1

    def at(self, theta: Array, block: slice) -> Residual:
        """The padded residuals at theta, on a block of the whole sample's rows."""
        inside = self.inside[block]
        inner_rows: Any = ALL if block == ALL else self._inner_positions[block][inside]
        return _PaddedResidual(self.inner.at(theta, inner_rows), inside)

    def shifted(self, shifts: Shifts) -> Equation:
        """The equation itself, since it has no first step whose fitted values could move."""
        return self


class _PaddedResidual(Residual):
    """The residual ``inner`` in the rows that ``inside`` marks, and zero in the others."""

    def __init__(self, inner: Residual, inside: Array) -> None:
        self.inner = inner
        self.inside = inside
        self.value = on_rows(inner.value, inside)

    def slope(self) -> Array:
        """The derivatives of the residuals in the parameters, with zero in the rows outside."""
        return on_rows(self.inner.slope(), self.inside)

    def curvature(self, weight: Array) -> Array | float:
        """The Hessian of ``sum weight[i] * u_i``, to which the rows outside add nothing."""
        return self.inner.curvature(weight[self.inside])
