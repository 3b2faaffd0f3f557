"""The weightings of moments that bring their own ``Metric`` in place of ``Z'Z``."""

from __future__ import annotations

import numpy as np

from momentreg.moments.protocol import Metric
from momentreg.moments.variance.weighting import BlockRows, Covariance, Weighting
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.linalg import inverse_root


class OwnMetric(Weighting):
    """``A = sum m_i A_i``, which moves with the mass."""

    def __init__(self, metric: Metric, q: int, mass: Array) -> None:
        self.metric, self.q, self.mass = metric, q, mass

    def root(self, theta: Array) -> Array:
        root = inverse_root(self.metric.products.total(self.mass))
        return np.pad(root, ((0, 0), (0, self.q - len(root))))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        own = slice(self.metric.size)
        return lambda _moments, block: self.metric.products.rows(p[own], on_g[own], block)


class ScaledMetric(Covariance):
    """``S = v(theta) A``, with ``v = sum m_i s_i / sum m_i c_i`` for squares s and counts c."""

    whole = True

    def __init__(self, metric: Metric, mass: Array) -> None:
        self.metric, self.mass = metric, mass
        self.cross, self.share = metric.products.total(mass), mass / (mass @ metric.counts)

    def matrix(self, theta: Array) -> Array:
        return self.metric.squares.at(theta).total(self.share)[0] * self.cross

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        return np.outer(self.cross @ p, self.metric.squares.at(theta).jacobian(self.share)) / 2

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        bend = self.metric.squares.at(theta).curvature(self.share, np.ones(1))
        return 2 * self.slope_covariance(theta, p), bend * (p @ self.cross @ p) / 2

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The product rule: in m_i, A moves by A_i and v by ``(s_i - v c_i) / sum m c``."""
        local, counts = self.metric.squares.at(theta), self.metric.counts
        size, v, reach = self.mass @ counts, local.total(self.share)[0], self.cross @ p
        out = np.outer((local.rows()[:, 0] - v * counts) / size, reach @ on_g)
        out += v * self.metric.products.rows(p, on_g, ALL)
        if on_slope is not None:
            gradient = local.jacobian(self.share)[0]
            moved = (local.pull(np.ones(1)) - np.outer(counts, gradient)) / size
            own = self.metric.products.rows(p, p[:, None], ALL)
            out += (moved * (p @ reach) + own * gradient) @ on_slope / 2
        return lambda _moments, _block: out
