"""An equation in which one parameter stands in several places.

A formula may use a linear index at several lags, as ``x_t'b`` and ``x_(t-1)'b``. The equation is
first built as if each use had coefficients of its own. ``Tied`` then makes them the same.
"""

from __future__ import annotations

import numpy as np

from momentreg.moments.instrumented import Equation, Residual
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array


class Tied(Equation):
    """The equation ``inner`` at the parameters ``theta[places]``.

    ``places`` gives, for each parameter of ``inner``, its position in the shorter vector theta.
    With C the matrix of zeros and ones for which ``theta[places] = C theta``, the chain rule gives
    the slope ``D C`` and the curvature ``C' H C``, where D and H are those of ``inner``.
    """

    def __init__(self, inner: Equation, places: Array) -> None:
        self.inner = inner
        self.places = places
        self.copies = np.eye(places.max() + 1)[places]
        self.linear = inner.linear
        self.kinked = inner.kinked

    def at(self, theta: Array, block: slice) -> Residual:
        """The residuals on a block of rows, with each parameter copied to all of its places."""
        return _TiedResidual(self.inner.at(theta[self.places], block), self.copies)

    def shifted(self, shifts: Shifts) -> Equation:
        """The same equation after ``shifts`` move the fitted values of first steps."""
        return Tied(self.inner.shifted(shifts), self.places)


class _TiedResidual(Residual):
    """The residual ``inner``, with its derivatives taken through C, the matrix ``copies``."""

    def __init__(self, inner: Residual, copies: Array) -> None:
        self.inner = inner
        self.copies = copies
        self.value = inner.value
        self._slope: Array | None = None

    def slope(self) -> Array:
        """The derivatives of the residuals in theta, with a row for each."""
        if self._slope is None:
            # D C, computed as a transpose so that each column is contiguous in memory.
            self._slope = (self.copies.T @ self.inner.slope().T).T
        return self._slope

    def curvature(self, weight: Array) -> Array | float:
        """The Hessian of ``sum weight[i] * u_i`` in theta."""
        hessian = self.inner.curvature(weight)
        if np.ndim(hessian) == 0:
            return hessian  # The plain zero of a linear residual.
        return self.copies.T @ hessian @ self.copies
