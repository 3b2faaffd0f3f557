"""The arrays from which a pairwise criterion and its derivatives are made, at one theta.

For one equation, the criterion is ``u'Wu / 2``. Here u is the residual, and W gives each pair of
rows a weight by how alike their conditioning variables are. Every row also counts with its mass m,
which the matrix formulas below leave out. With the derivative J of u in theta (n x k), the gradient
is ``(WJ)'u``, so the rows of WJ act as instruments. A system adds up its equations' criteria.

The *scale-free* form first divides each residual by its root mean square, so that a parameter gains
nothing by rescaling it. ``Scale`` does that division, and ``Pairs`` holds the products with W.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array, scale_rows


def sum_over_equations(matrices: list[Array], multipliers: Array) -> Array:
    """Scale the rows of each equation's matrix (n x k) by its column of ``multipliers``; add."""
    products = [scale_rows(matrix, column) for matrix, column in zip(matrices, multipliers.T)]
    return np.sum(products, axis=0)


@dataclass(frozen=True)
class Scale:
    """The scale of each equation's residual, and how the parameters change it.

    Attributes
    ----------
    rms : Array
        For each equation, the root mean square s, with ``s^2 = sum m_i d_i u_i^2 / sum m_i``.
    growth : list of Array
        For each equation, the gradient of ``log s``: ``sum m_i d_i u_i J_i / sum m_i d_i u_i^2``.
    row_weights : Array
        The weight d_i of each row in those sums.
    """

    rms: Array
    growth: list[Array]
    row_weights: Array

    @classmethod
    def of(
        cls, residuals: Array, slopes: list[Array], mass: Array, row_weights: Array | None = None
    ) -> Scale:
        """Measure the scale of residuals (n x q) with these derivatives. By default, d_i is one."""
        if row_weights is None:
            row_weights = np.ones(len(mass))
        weighted = scale_rows(residuals, mass * row_weights)
        sums_of_squares = (weighted * residuals).sum(axis=0)
        growth = [
            column @ slope / sum_of_squares
            for column, slope, sum_of_squares in zip(weighted.T, slopes, sums_of_squares)
        ]
        return cls(np.sqrt(sums_of_squares / mass.sum()), growth, row_weights)

    def divide(self, residuals: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
        """Return the residuals ``u / s``, and their derivatives ``(J - u growth') / s``."""
        divided_slopes = [
            (slope - np.outer(u, growth)) / s
            for u, slope, growth, s in zip(residuals.T, slopes, self.growth, self.rms)
        ]
        return residuals / self.rms, divided_slopes


@dataclass(frozen=True)
class Pairs:
    """The residuals of q equations at one theta, their derivatives, and their products with W.

    Attributes
    ----------
    residuals : Array
        u (n x q). In the scale-free form, it is already divided by the scale.
    slopes : list of Array
        For each equation, the derivative J (n x k) of those residuals.
    neighbours : Array
        ``W (m u)``: for each row, the weighted sum of the residuals of rows like it (n x q).
    instruments : list of Array
        For each equation, ``W (m J)`` (n x k).
    scale : Scale or None
        The scale, in the scale-free form.
    """

    residuals: Array
    slopes: list[Array]
    neighbours: Array
    instruments: list[Array]
    scale: Scale | None = None

    def scores(self) -> Array:
        """Return each row's instruments times its residual (n x k), which sum to the gradient."""
        return sum_over_equations(self.instruments, self.residuals)

    def bread(self, mass: Array) -> Array:
        """Return ``J'WJ``, summed over the equations: the Hessian, if u is linear in theta."""
        by_equation = [
            instrument.T @ scale_rows(slope, mass)
            for instrument, slope in zip(self.instruments, self.slopes)
        ]
        return np.sum(by_equation, axis=0)

    def on_same_scale(self, residuals: Array, slopes: list[Array]) -> tuple[Array, list[Array]]:
        """Return other residuals and derivatives, divided by this scale if there is one."""
        if self.scale is None:
            return residuals, slopes
        return self.scale.divide(residuals, slopes)

    # In the scale-free form, each equation's criterion is proportional to the quotient
    # c = u'Wu / u'Du, where D is diagonal with the scale's row weights d. Let a = (WJ)'u be that
    # criterion's gradient. The methods below give what the denominator adds to the derivatives.

    def _quotients(self, mass: Array) -> Array:
        """Return c for each equation. After the division by the scale, u'Du is the total mass."""
        return mass @ (self.residuals * self.neighbours) / mass.sum()

    def _gradients(self, mass: Array) -> Array:
        """Return a for each equation, as the rows of a q x k matrix."""
        return np.array(
            [(mass * u) @ instrument for u, instrument in zip(self.residuals.T, self.instruments)]
        )

    def curvature_weights(self, mass: Array) -> Array:
        """Return what multiplies the second derivative of each undivided residual in the Hessian.

        That is ``Wu`` (n x q), or in the scale-free form ``(Wu - cDu) / s``.
        """
        if self.scale is None:
            return self.neighbours
        from_denominator = self._quotients(mass) * scale_rows(
            self.residuals, self.scale.row_weights
        )
        return (self.neighbours - from_denominator) / self.scale.rms

    def hessian_of_scale(self, mass: Array) -> Array | float:
        """Return the scale's other terms in the Hessian: ``-c J'DJ - a growth' - growth a'``."""
        if self.scale is None:
            return 0.0
        weights = mass * self.scale.row_weights
        squared_terms = [
            c * slope.T @ scale_rows(slope, weights)
            for c, slope in zip(self._quotients(mass), self.slopes)
        ]
        cross_term = self._gradients(mass).T @ np.array(self.scale.growth)
        return -np.sum(squared_terms, axis=0) - cross_term - cross_term.T

    def scores_of_scale(self, mass: Array, residuals: Array, slopes: list[Array]) -> Array | float:
        """Return the effect of each row's mass on the gradient, through the scale (n x k).

        It is ``a (1 - d_i u_i^2) / sum m - c d_i J_i u_i``, summed over the equations. The u_i and
        J_i are those of the arguments, which are already divided by the scale.
        """
        if self.scale is None:
            return 0.0
        weighted = scale_rows(residuals, self.scale.row_weights)
        through_growth = sum_over_equations(slopes, self._quotients(mass) * weighted)
        return (1 - weighted * residuals) @ self._gradients(mass) / mass.sum() - through_growth
