"""Weight matrices for moments that bring their own matrix in place of ``Z'Z``.

In a dynamic panel, a row of moments is a whole entity, whose differenced errors are correlated in a
known way. So where 2SLS weights by the inverse of ``sum_i z_i z_i'``, the one-step estimate uses
``M = sum_i m_i M_i``, for a matrix M_i and a mass m_i of each entity. A ``Metric`` describes it:

- ``products`` gives M, and the rows ``left'M_i right``;
- ``size`` is the number of leading moments that M covers;
- ``squares`` has each entity's sum of squared residuals s_i, as a model with one moment;
- ``counts`` has each entity's c_i, such that ``sum s_i / sum c_i`` estimates the errors' variance.

The classes give the weight matrix ``S^-1``, and the derivatives of S that robust standard errors
need. In those, p is the weight matrix times the moments' total, and A (``on_g``) and B
(``on_slope``) are the estimate's responses. All three are held fixed.
"""

from __future__ import annotations

import numpy as np

from momentreg.moments.protocol import Metric
from momentreg.moments.variance.weighting import BlockRows, Covariance, Weighting
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.linalg import inverse_root


class OwnMetric(Weighting):
    """The one-step weighting, ``S = M``. Those of the q moments that M lacks get no weight."""

    def __init__(self, metric: Metric, q: int, mass: Array) -> None:
        self.metric = metric
        self.q = q
        self.mass = mass

    def root(self, theta: Array) -> Array:
        """A root of ``M^-1``, padded with zeros to q columns. It does not depend on theta."""
        root = inverse_root(self.metric.products.total(self.mass))
        return np.pad(root, ((0, 0), (0, self.q - len(root))))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The derivative of ``p'S A`` in m_i, which is ``p'M_i A``."""
        covered = slice(self.metric.size)
        return lambda _moments, block: self.metric.products.rows(p[covered], on_g[covered], block)


class ScaledMetric(Covariance):
    """The moments' covariance under homoskedasticity, ``S = v(theta) M``.

    v is the errors' variance, ``sum_i m_i s_i(theta) / sum_i m_i c_i``.
    """

    rows_at_once = True  # ``rows`` gives all rows at once, and ignores its block.

    def __init__(self, metric: Metric, mass: Array) -> None:
        self.metric = metric
        self.mass = mass
        self.total = metric.products.total(mass)  # M
        self.shares = mass / (mass @ metric.counts)  # v is the sum of s_i times these.

    def matrix(self, theta: Array) -> Array:
        """S at theta, of shape (q, q)."""
        return self.metric.squares.at(theta).total(self.shares)[0] * self.total

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """Half of the Jacobian of ``S p``, which is ``M p (dv / dtheta)'``."""
        v_gradient = self.metric.squares.at(theta).jacobian(self.shares)
        return np.outer(self.total @ p, v_gradient) / 2

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """The Jacobian of ``S p``, and the Hessian of ``p'S p / 2 = v p'M p / 2``."""
        v_hessian = self.metric.squares.at(theta).curvature(self.shares, np.ones(1))
        return 2 * self.slope_covariance(theta, p), v_hessian * (p @ self.total @ p) / 2

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The derivatives of ``v p'M A + p'M p (dv / dtheta)' B / 2`` in each entity's mass.

        In m_i, M moves by M_i, and v by ``(s_i - v c_i) / sum_j m_j c_j``. The gradient of v moves
        likewise, with the gradients of s_i and v in their places.
        """
        products, counts = self.metric.products, self.metric.counts
        squares = self.metric.squares.at(theta)
        total_count = self.mass @ counts
        v = squares.total(self.shares)[0]
        m_p = self.total @ p

        v_changes = (squares.rows()[:, 0] - v * counts) / total_count
        rows = np.outer(v_changes, m_p @ on_g)
        rows += v * products.rows(p, on_g, ALL)
        if on_slope is not None:
            v_gradient = squares.jacobian(self.shares)[0]
            square_gradients = squares.pull(np.ones(1))
            gradient_changes = (square_gradients - np.outer(counts, v_gradient)) / total_count
            form_changes = products.rows(p, p[:, None], ALL)  # p'M_i p
            rows += (gradient_changes * (p @ m_p) + form_changes * v_gradient) @ on_slope / 2
        return lambda _moments, _block: rows
