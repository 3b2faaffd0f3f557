"""The one-step weight matrix of a model that solves its fixed effects out, as Poisson models do.

2SLS weights the moments by the inverse of ``Z'Z``. With fixed effects, only the instruments'
variation within the levels identifies anything, so Z is first freed of the effects. A linear model
does that to all its columns. A Poisson model cannot, and does it only for this weight matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from momentreg.moments.variance.weighting import BlockRows, Weighting
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array, gram, scale_rows
from momentreg.numerics.linalg import inverse_root


@dataclass
class WithinInstruments(Weighting):
    """The weight matrix ``S^-1``, for ``S = sum_i m_i w_i z_i z_i'``.

    Attributes
    ----------
    z : array of shape (n, q)
        The instruments, less their projection on the fixed effects with the rows weighted by m w.
    levels : tuple of arrays
        The codes of each absorbed factor.
    weight : array
        Each row's weight w in that projection and in S.
    mass : array or float
        Each row's mass m.
    """

    z: Array
    levels: tuple[Array, ...]
    weight: Array
    mass: Array | float = 1.0

    def under(self, mass: Array) -> WithinInstruments:
        """The same weighting under another mass, with the effects projected out again."""
        if (mass == 1).all():
            return self
        # An ``Absorber`` regresses columns on the effects, under the given weights.
        fitted = Absorber(self.levels, mass * self.weight).fitted(self.z)
        return replace(self, z=self.z - fitted, mass=mass)

    def root(self, theta: Array) -> Array:
        """A q x q root of ``S^-1``, which does not depend on theta."""
        return inverse_root(gram(self.z, self.mass * self.weight))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """How ``p'S on_g`` moves with m_i: by ``w_i (z_i'p)(z_i'on_g)``.

        The projection moves with the mass too. But it is orthogonal, so that has no first-order
        effect on S.
        """

        def rows_of(_moments: object, block: slice) -> Array:
            z = self.z[block]
            return scale_rows(z @ on_g, self.weight[block] * (z @ p))

        return rows_of
