"""The moments' covariance when the residuals' own does not depend on the instruments."""

from __future__ import annotations

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.moments.variance.dependence import Independent
from momentreg.moments.variance.weighting import (
    BlockRows,
    Covariance,
    Empirical,
    equation_map,
    instrument_gram,
    product_form_of,
)
from momentreg.numerics.arrays import (
    Array,
    scaled,
)


class Homoskedastic(Covariance):
    """The residuals' covariance times ``Z'Z``: block (a, b) of S is ``sigma_ab Z_a'Z_b``.

    Below, p_a is equation a's part of p, J_a the derivative of its residual, and
    ``c_ab = mean(J_a u_b)``. Column b of ``reach`` is ``Z'Z_b p_b``.

    If the equations have rows of their own, ``inside`` marks them, with a column for each equation.
    A mean for the pair (a, b) is then over the rows that both have, and n counts those.
    """

    def __init__(self, moments: Moments, mass: Array, inside: Array | None = None) -> None:
        self.factors, self.mass, self.inside = product_form_of(moments), mass, inside
        equations = len(self.factors.instruments)
        if inside is None:
            self.size = np.full((equations, equations), mass.sum())
        else:
            shared = (inside.T * mass) @ inside
            self.size = np.where(shared > 0, shared, np.inf)
        self.cross, self.member = instrument_gram(self.factors, mass), equation_map(self.factors)
        self.residual = Empirical(self.factors.residuals, mass, Independent())

    def _expanded(self, by_equation: Array) -> Array:
        return self.cross * (self.member @ by_equation @ self.member.T)

    def matrix(self, theta: Array) -> Array:
        return self._expanded(self.residual.matrix(theta) / self.size)

    def _covariances(self, theta: Array) -> Array:
        """The mean of derivative a times residual b, as an array indexed (a, b, parameter)."""
        local = self.factors.residuals.at(theta)
        columns = [local.jacobian(self.mass * u) for u in local.rows().T]
        return np.stack(columns, axis=1) / self.size[:, :, None]

    def _over_pairs(self, terms: Array, block: slice) -> Array:
        """For each row, the sum of ``terms[a, b]`` over the pairs of equations that have it."""
        if self.inside is None:
            return terms.sum(axis=(0, 1))
        inside = 1.0 * self.inside[block]
        return np.einsum("ia,ib,abk->ik", inside, inside, terms)

    def _reach(self, p: Array) -> Array:
        return self.cross @ (self.member * p[:, None])

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        return np.einsum("qa,qb,abk->qk", self.member, self._reach(p), self._covariances(theta))

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """Block a of ``d(S p)`` is ``sum_b Z_a'Z_b p_b (c_ab + c_ba)'``. And ``p'S p`` is
        ``sum_i u_i'F u_i``, for ``F_ab = p_a'Z_a'Z_b p_b / n``, taken along F's eigenvectors."""
        both = self._covariances(theta)
        reach = self._reach(p)
        slope = np.einsum("qa,qb,abk->qk", self.member, reach, both + both.transpose(1, 0, 2))
        values, vectors = np.linalg.eigh((self.member.T * p) @ reach / self.size)
        bends = (
            value * self.residual.derivatives(theta, v)[1] for value, v in zip(values, vectors.T)
        )
        return slope, sum(bends, np.zeros((len(theta),) * 2))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """In m_i, ``sigma_ab`` moves by ``(u_ia u_ib - sigma_ab) / n``, ``Z_a'Z_b`` by
        ``z_ia z_ib'``, and ``c_ab`` by ``(J_ia u_ib - c_ab) / n``. The product rule on

            p'S A = sum_ab sigma_ab p_b'Z_b'Z_a A_a,    d(p'S p / 2)/dtheta = n sum_ab F_ab c_ab

        gives the rows; ``inner`` is F, and ``fitted`` holds ``z_ia'p_a``.
        """
        sigma, reach = self.residual.matrix(theta) / self.size, self._reach(p)
        on_sigma = np.einsum("qa,qb,qk->abk", self.member, reach, on_g) / self.size[:, :, None]
        inner = (self.member.T * p) @ reach / self.size
        both = self._covariances(theta)

        def rows_of(moments: Moments, block: slice) -> Array:
            factors = product_form_of(moments)
            local = factors.residuals.at(theta, block)
            u = local.rows()
            pieces = [(z[block], own) for z, own in zip(factors.instruments, factors.slices)]
            fitted = np.column_stack([z @ p[own] for z, own in pieces])
            out = np.einsum("ia,ib,abk->ik", u, u, on_sigma)
            out -= self._over_pairs(sigma[:, :, None] * on_sigma, block)
            for (z, own), row in zip(pieces, sigma):
                out += scaled(z @ on_g[own], fitted @ row)
            if on_slope is not None:
                slope = np.einsum("ia,ib,abk->ik", fitted, fitted, both)
                slope -= self._over_pairs(inner[:, :, None] * both, block)
                for column, row in zip(u.T, inner):
                    slope += scaled(local.pull(row), column)
                out += slope @ on_slope
            return out

        return rows_of
