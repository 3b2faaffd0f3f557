"""The weighting of 2SLS, for moments that solve their absorbed effects out."""

from __future__ import annotations

from dataclasses import dataclass, replace

from momentreg.moments.variance.weighting import BlockRows, Weighting
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, gram, scaled
from momentreg.numerics.linalg import inverse_root


@dataclass
class WithinInstruments(Weighting):
    """``W = (sum m w z z')^-1``, for z less its projection on the ``levels`` under ``m w``.

    That projection is orthogonal, so its own change with the mass has no first-order effect.
    """

    z: Array
    levels: tuple[Array, ...]
    weight: Array
    mass: Array | float = 1.0

    def under(self, mass: Array) -> WithinInstruments:
        if (mass == 1).all():
            return self
        fitted = Absorber(self.levels, mass * self.weight).fitted(self.z)
        return replace(self, z=self.z - fitted, mass=mass)

    def root(self, theta: Array) -> Array:
        return inverse_root(gram(self.z, self.mass * self.weight))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        return lambda _moments, block: scaled(
            self.z[block] @ on_g, self.weight[block] * (self.z[block] @ p)
        )
