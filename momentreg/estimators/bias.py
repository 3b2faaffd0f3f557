"""The terms of Newey and Smith's (2004) bias of order 1/n, from which each method makes its own."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity


class BiasTerms:
    """Written in sums over independent observations, which absorbs every factor of n.

    With ``S = sum g_i g_i'``: ``h`` is ``H = (G'S^-1 G)^-1 G'S^-1``, ``sigma`` is ``HSH'``, and
    ``P = S^-1 (I - GH)``.
    """

    def __init__(self, problem: Problem, theta: Array) -> None:
        if problem.source.wide_differences:
            raise NotApplicableError(
                "bias() needs second derivatives, which moments that jump do not have. Use "
                "bootstrap()."
            )
        if problem.source.kinked:
            raise NotApplicableError(
                "bias() needs second derivatives, which abs() of a parameter and data does not "
                "have. Use bootstrap()."
            )
        self.problem, self.theta = replace(problem, pooling=problem.plain_units("bias()")), theta
        self.local, self.mass = self.problem.units.at(theta), self.problem.unit_mass
        root, self.jacobian = self.problem.unit_root(theta), self.local.jacobian(self.mass)
        self.h = sensitivity(root, self.jacobian)
        self.sigma = self.h @ self.local.gram(self.mass) @ self.h.T
        self.by_p = self.local.dot(root.T @ root @ (np.eye(len(root)) - self.jacobian @ self.h))

    def own(self) -> Array:
        """``H (sum G_i H g_i - a)``, with ``a_j = tr(sigma d2 g_j / dtheta2) / 2``: EL's bias."""
        local, mass, h = self.local, self.mass, self.h
        bend = np.array([np.sum(self.sigma * local.curvature(mass, row)) for row in h]) / 2
        columns = enumerate(local.dot(h.T).T)
        return h @ sum(local.jacobian(mass * column)[:, j] for j, column in columns) - bend

    def by_covariance(self) -> Array:
        """``H sum g_i g_i'P g_i``, from estimating S."""
        return self.h @ self.local.total(self.mass * (self.by_p * self.local.rows()).sum(axis=1))

    def by_jacobian(self) -> Array:
        """``-sigma sum G_i'P g_i``, from estimating G."""
        columns = enumerate(self.by_p.T)
        return -self.sigma @ sum(self.local.jacobian(self.mass * c)[j] for j, c in columns)

    def by_first_step(self, first_root: Array) -> Array:
        """``-H sum_j (dS / dtheta_j) (H1 - H)'e_j``, where H1 is H under the first weights."""
        covariance = self.problem.unit_covariance()
        rows = enumerate(sensitivity(first_root, self.jacobian) - self.h)
        return -self.h @ sum(covariance.derivatives(self.theta, row)[0][:, j] for j, row in rows)
