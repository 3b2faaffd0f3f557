"""The covariance S of the moments when the residuals' covariance is the same in every row.

It gives unadjusted standard errors, and as a weight matrix it gives 3SLS, or LIML when it is
updated continuously. The moments are residuals times instruments, in one or more equations. The
submatrix (a, b) of S is ``sigma_ab Z_a'Z_b``. The symbols of this module are:

- a, b: two equations; i: a row, with the mass m_i; n: the total mass;
- u_a: the residual of equation a; J_a: its derivative in the parameters; Z_a: its instruments;
- ``sigma_ab = mean(u_a u_b)`` and ``c_ab = mean(J_a u_b)``;
- p: the weight matrix times the moments' total; p_a: the entries of p for equation a;
- ``F_ab = p_a'Z_a'Z_b p_b / n``, so that ``p'S p = sum_i m_i u_i'F u_i``.

In the subscripts of ``einsum``, q runs over the moments and k over the parameters.
"""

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
from momentreg.numerics.arrays import Array, scale_rows


class Homoskedastic(Covariance):
    """The residuals' covariance times ``Z'Z``, with the derivatives that GMM needs.

    Equations may hold on different rows, as with ``where=``. ``inside`` is then a mask of shape
    (rows, equations) that says whether a row is in an equation; otherwise it is None. A mean for
    the pair (a, b) is over the rows that are in both, and n counts those.

    Attributes
    ----------
    pair_mass : array of shape (equations, equations)
        n, for each pair of equations.
    zz : array of shape (q, q)
        ``Z'Z`` under the mass, for the instruments of all equations side by side.
    in_equation : array of shape (q, equations)
        One where a moment belongs to an equation, and zero elsewhere.
    residual_products : Empirical
        The residuals' own covariance, as the total ``sum_i m_i u_i u_i'``.
    """

    def __init__(self, moments: Moments, mass: Array, inside: Array | None = None) -> None:
        self.form = product_form_of(moments)
        self.mass = mass
        self.inside = inside
        n_equations = len(self.form.instruments)
        if inside is None:
            self.pair_mass = np.full((n_equations, n_equations), mass.sum())
        else:
            shared = (inside.T * mass) @ inside
            # Division by infinity gives a mean of zero to equations that share no rows.
            self.pair_mass = np.where(shared > 0, shared, np.inf)
        self.zz = instrument_gram(self.form, mass)
        self.in_equation = equation_map(self.form)
        self.residual_products = Empirical(self.form.residuals, mass, Independent())

    def _sigma(self, theta: Array) -> Array:
        """The matrix of ``sigma_ab``."""
        return self.residual_products.matrix(theta) / self.pair_mass

    def _c(self, theta: Array) -> Array:
        """The array of ``c_ab``, of shape (equations, equations, k)."""
        local = self.form.residuals.at(theta)
        totals = [local.jacobian(self.mass * u) for u in local.rows().T]
        return np.stack(totals, axis=1) / self.pair_mass[:, :, None]

    def _zz_p(self, p: Array) -> Array:
        """The matrix of shape (q, equations) whose column b is ``Z'Z_b p_b``."""
        return self.zz @ (self.in_equation * p[:, None])

    def _f(self, p: Array) -> Array:
        """The matrix of ``F_ab``."""
        return (self.in_equation.T * p) @ self._zz_p(p) / self.pair_mass

    def _sum_over_pairs(self, by_pair: Array, block: slice) -> Array:
        """For each row, the sum of ``by_pair[a, b]`` over the pairs of equations that use it."""
        if self.inside is None:
            return by_pair.sum(axis=(0, 1))
        inside = 1.0 * self.inside[block]
        return np.einsum("ia,ib,abk->ik", inside, inside, by_pair)

    def matrix(self, theta: Array) -> Array:
        """S at theta, of shape (q, q)."""
        return self.zz * (self.in_equation @ self._sigma(theta) @ self.in_equation.T)

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """The q x k covariance of the Jacobian with ``g'p``.

        The score test uses it to remove from the Jacobian the part that is correlated with the
        moments. Equation a has the rows ``sum_b Z_a'Z_b p_b c_ab'``.
        """
        return np.einsum("qa,qb,abk->qk", self.in_equation, self._zz_p(p), self._c(theta))

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """The Jacobian of ``S p`` and the Hessian of ``p'S p / 2``, in theta.

        In the Jacobian, equation a has the rows ``sum_b Z_a'Z_b p_b (c_ab + c_ba)'``. The Hessian
        is that of ``sum_i m_i u_i'F u_i / 2``: a sum of squares along each eigenvector of F.
        """
        c = self._c(theta)
        symmetric = c + c.transpose(1, 0, 2)
        jacobian = np.einsum("qa,qb,abk->qk", self.in_equation, self._zz_p(p), symmetric)
        eigenvalues, eigenvectors = np.linalg.eigh(self._f(p))
        hessian = np.zeros((len(theta), len(theta)))
        for eigenvalue, direction in zip(eigenvalues, eigenvectors.T):
            _, along_direction = self.residual_products.derivatives(theta, direction)
            hessian += eigenvalue * along_direction
        return jacobian, hessian

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The derivatives of ``p'S A + (d(p'S p / 2) / dtheta)' B`` in each row's mass.

        A row moves the estimate through S too, and the robust influence rows get that part from
        here. A is ``on_g``, the estimate's response to the moments' total. B is ``on_slope``, its
        response to the criterion's gradient, and is given only if S is updated continuously.

        The result is a function of the moments and a block of rows. Apply the product rule to

            p'S A = sum_ab sigma_ab p_b'Z_b'Z_a A_a,    d(p'S p / 2) / dtheta = n sum_ab F_ab c_ab.

        In m_i, ``sigma_ab`` moves by ``(u_ia u_ib - sigma_ab) / n``, ``Z_a'Z_b`` by
        ``z_ia z_ib'``, and ``c_ab`` by ``(J_ia u_ib - c_ab) / n``.
        """
        sigma = self._sigma(theta)
        # The derivative of p'S A in sigma_ab, over n.
        on_sigma = np.einsum("qa,qb,qk->abk", self.in_equation, self._zz_p(p), on_g)
        on_sigma = on_sigma / self.pair_mass[:, :, None]
        f = self._f(p)
        c = self._c(theta)

        def rows_of(moments: Moments, block: slice) -> Array:
            form = product_form_of(moments)
            residuals = form.residuals.at(theta, block)
            u = residuals.rows()
            equations = [(z[block], columns) for z, columns in zip(form.instruments, form.slices)]
            z_p = np.column_stack([z @ p[columns] for z, columns in equations])

            # p'S A moves through sigma, and then through Z'Z.
            rows = np.einsum("ia,ib,abk->ik", u, u, on_sigma)
            rows -= self._sum_over_pairs(sigma[:, :, None] * on_sigma, block)
            for (z, columns), sigma_a in zip(equations, sigma):
                rows += scale_rows(z @ on_g[columns], z_p @ sigma_a)
            if on_slope is None:
                return rows

            # The gradient of p'S p / 2 moves through Z'Z, and then through c.
            gradient_rows = np.einsum("ia,ib,abk->ik", z_p, z_p, c)
            gradient_rows -= self._sum_over_pairs(f[:, :, None] * c, block)
            for u_b, f_b in zip(u.T, f):
                gradient_rows += scale_rows(residuals.pull(f_b), u_b)
            rows += gradient_rows @ on_slope
            return rows

        return rows_of
