"""The residuals at one parameter value, with their kernel-weighted sums over other rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array, scaled


def paired(matrices: list[Array], columns: Array) -> Array:
    """The sum over equations of each matrix, its rows scaled by that equation's column."""
    return np.sum([scaled(matrix, column) for matrix, column in zip(matrices, columns.T)], axis=0)


@dataclass(frozen=True)
class Scale:
    """Each equation's root mean squared residual s, and the gradient ``growth`` of its logarithm.

    For a residual u with the derivative J, the mass m and a ``weight`` d on each row,

        s^2 = sum m_i d_i u_i^2 / sum m_i,    growth = sum m_i d_i u_i J_i / sum m_i d_i u_i^2.
    """

    size: Array
    growth: list[Array]
    weight: Array

    @classmethod
    def of(
        cls, residuals: Array, slopes: list[Array], mass: Array, weight: Array | None = None
    ) -> Scale:
        """The scale of these residuals; by default every row has the weight one."""
        weight = np.ones(len(mass)) if weight is None else weight
        weighted = scaled(residuals, mass * weight)
        squares = (weighted * residuals).sum(axis=0)
        growth = [u @ j / total for u, j, total in zip(weighted.T, slopes, squares)]
        return cls(np.sqrt(squares / mass.sum()), growth, weight)

    def divide(self, residuals: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
        """The residuals ``u / s``, and their derivatives ``(J - u growth') / s``."""
        parts = zip(residuals.T, slopes, self.growth, self.size)
        return residuals / self.size, [(j - np.outer(u, growth)) / s for u, j, growth, s in parts]


@dataclass(frozen=True)
class Pairs:
    """Residuals u and their derivatives J at one point, by equation; and the sums
    ``neighbours = W (m u)`` and ``instruments = W (m J)``, for the kernel W and the mass m.

    If there is a ``scale``, then u and J are those of the residuals divided by it.
    """

    residuals: Array
    slopes: list[Array]
    neighbours: Array
    instruments: list[Array]
    scale: Scale | None = None

    def scores(self) -> Array:
        """Each row's instruments times its residual."""
        return paired(self.instruments, self.residuals)

    def bread(self, mass: Array) -> Array:
        """``J'WJ``, summed over the equations."""
        return np.sum(
            [a.T @ scaled(slope, mass) for a, slope in zip(self.instruments, self.slopes)], axis=0
        )

    def in_units(self, residuals: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
        """Other residuals and derivatives, divided by the same scale if there is one."""
        return (residuals, slopes) if self.scale is None else self.scale.divide(residuals, slopes)

    # With a scale, each equation's criterion is proportional to the ratio c = u'Wu / u'Du, where
    # D is diagonal with the scale's weights d. The methods below give what that denominator adds
    # to the derivatives of the plain criterion.

    def _ratios(self, mass: Array) -> Array:
        return mass @ (self.residuals * self.neighbours) / mass.sum()

    def _gradients(self, mass: Array) -> Array:
        """A row for each equation, with the gradient g of its criterion."""
        return np.array([(mass * u) @ a for u, a in zip(self.residuals.T, self.instruments)])

    def curvature_weights(self, mass: Array) -> Array:
        """What multiplies each residual's second derivative: ``Wu``, or ``(Wu - cDu) / s``."""
        if self.scale is None:
            return self.neighbours
        own = self._ratios(mass) * scaled(self.residuals, self.scale.weight)
        return (self.neighbours - own) / self.scale.size

    def hessian_of_scale(self, mass: Array) -> Array | float:
        """The scale's other terms in the Hessian: ``-c J'DJ - g growth' - growth g'``."""
        if self.scale is None:
            return 0.0
        weight = mass * self.scale.weight
        squares = [c * j.T @ scaled(j, weight) for c, j in zip(self._ratios(mass), self.slopes)]
        cross = self._gradients(mass).T @ np.array(self.scale.growth)
        return -np.sum(squares, axis=0) - cross - cross.T

    def scores_of_scale(self, mass: Array, residuals: Array, slopes: list[Array]) -> Array | float:
        """The effect of row i's mass on the gradient through the scale.

        It is ``-c d_i J_i u_i + g (1 - d_i u_i^2) / sum m``, at these residuals and derivatives.
        """
        if self.scale is None:
            return 0.0
        weighted = scaled(residuals, self.scale.weight)
        own = paired(slopes, self._ratios(mass) * weighted)
        return (1 - weighted * residuals) @ self._gradients(mass) / mass.sum() - own
