"""An equation that holds on some of the rows, and is exactly zero on the others."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import ALL, Array


def on_rows(values: Array, inside: Array, fill: float = 0.0) -> Array:
    """Spread the rows of ``values`` over those that ``inside`` marks."""
    out = np.full((len(inside), *values.shape[1:]), fill, order="F")
    out[inside] = values
    return out


class OnRows(Equation):
    def __init__(self, inner: Equation, inside: Array) -> None:
        self.inner, self.inside = inner, inside
        self.linear, self.kinked = inner.linear, inner.kinked
        self.places = np.cumsum(inside) - 1

    def at(self, theta: Array, block: slice) -> Residual:
        inside = self.inside[block]
        own: Any = ALL if block == ALL else self.places[block][inside]
        return _Spread(self.inner.at(theta, own), inside)

    def shifted(self, shifts: Shifts) -> Equation:
        return self


class _Spread(Residual):
    def __init__(self, inner: Residual, inside: Array) -> None:
        self.inner, self.inside, self.value = inner, inside, on_rows(inner.value, inside)

    def slope(self) -> Array:
        return on_rows(self.inner.slope(), self.inside)

    def curvature(self, weight: Array) -> Array | float:
        return self.inner.curvature(weight[self.inside])
