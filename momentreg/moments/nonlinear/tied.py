"""An equation in which one parameter stands in several places."""

from __future__ import annotations

import numpy as np

from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array


class Tied(Equation):
    """The equation ``inner`` at the parameters ``theta[places]``.

    With C the matrix of zeros and ones for which ``theta[places] = C theta``, the chain rule gives
    the slope ``G C`` and the curvature ``C' H C``, from the G and H of ``inner``.
    """

    def __init__(self, inner: Equation, places: Array) -> None:
        self.inner, self.places = inner, places
        self.copies = np.eye(places.max() + 1)[places]
        self.linear, self.kinked = inner.linear, inner.kinked

    def at(self, theta: Array, block: slice) -> Residual:
        return _TiedResidual(self.inner.at(theta[self.places], block), self.copies)

    def shifted(self, shifts: Shifts) -> Equation:
        return Tied(self.inner.shifted(shifts), self.places)


class _TiedResidual(Residual):
    def __init__(self, inner: Residual, copies: Array) -> None:
        self.inner, self.copies = inner, copies
        self.value = inner.value
        self._slope: Array | None = None

    def slope(self) -> Array:
        if self._slope is None:
            self._slope = (self.copies.T @ self.inner.slope().T).T
        return self._slope

    def curvature(self, weight: Array) -> Array | float:
        hessian = self.inner.curvature(weight)
        return hessian if np.ndim(hessian) == 0 else self.copies.T @ hessian @ self.copies
