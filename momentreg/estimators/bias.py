"""The terms of the bias of order 1/n of GMM and its relatives (Newey and Smith 2004).

Each estimator's ``bias`` adds up the terms that apply to it. Empirical likelihood has only the
first, and two-step GMM has all four.

The formulas are written in sums over independent observations, which absorbs every power of n.
With the moment rows g_i and their Jacobians G_i:

    G = sum G_i,    S = sum g_i g_i',
    H = (G'S^-1 G)^-1 G'S^-1,    V = H S H',    P = S^-1 (I - G H).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.applicability import passes
from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import sensitivity


class BiasTerms:
    """The four terms of the bias at the estimate ``theta``. Each is a vector of length k.

    Attributes
    ----------
    problem : Problem
        The problem, with each cluster as one observation if there are clusters.
    local : Local
        The observations' moments and derivatives at theta.
    mass : Array
        The mass of each observation.
    jacobian, response, variance : Array
        G, H and V, of shapes (q, k), (k, q) and (k, k).
    rows_times_p : Array
        The rows ``g_i'P``, of shape (observations, q).
    """

    def __init__(self, problem: Problem, theta: Array) -> None:
        _require_second_derivatives(problem)
        self.problem = replace(problem, pooling=problem.plain_units("bias()", "Use bootstrap()."))
        self.theta = theta
        self.local = self.problem.units.at(theta)
        self.mass = self.problem.unit_mass
        root = self.problem.unit_root(theta)
        self.jacobian = self.local.jacobian(self.mass)
        self.response = sensitivity(root, self.jacobian)
        self.variance = self.response @ self.local.gram(self.mass) @ self.response.T
        p_matrix = root.T @ root @ (np.eye(len(root)) - self.jacobian @ self.response)
        self.rows_times_p = self.local.dot(p_matrix)

    def shared(self) -> Array:
        """The bias of empirical likelihood, which the other methods share.

        It is ``H (sum G_i H g_i - a)``, where ``a_j = tr(V C_j) / 2`` and C_j is the Hessian of
        the total of moment j.
        """
        local, mass = self.local, self.mass
        traces = [np.sum(self.variance * local.curvature(mass, row)) for row in self.response]
        from_curvature = np.array(traces) / 2
        # Row i is H g_i. Its entry j multiplies column j of G_i.
        moves = local.dot(self.response.T)
        from_slopes = sum(local.jacobian(mass * move)[:, j] for j, move in enumerate(moves.T))
        return self.response @ from_slopes - from_curvature

    def by_covariance(self) -> Array:
        """The bias from estimating S: ``H sum g_i g_i'P g_i``."""
        quadratic_forms = (self.rows_times_p * self.local.rows()).sum(axis=1)
        return self.response @ self.local.total(self.mass * quadratic_forms)

    def by_jacobian(self) -> Array:
        """The bias from estimating G: ``-V sum G_i'P g_i``."""
        # Entry j of P g_i multiplies row j of G_i.
        total = sum(
            self.local.jacobian(self.mass * column)[j]
            for j, column in enumerate(self.rows_times_p.T)
        )
        return -self.variance @ total

    def by_one_step(self, one_step_root: Array) -> Array:
        """The bias from evaluating S at the one-step estimate.

        It is ``-H sum_j (dS / dtheta_j) d_j``, where d_j is row j of ``H1 - H``. H1 is H with
        the one-step weight matrix ``one_step_root'one_step_root`` in place of ``S^-1``.
        """
        covariance = self.problem.unit_covariance()
        terms = []
        for j, difference in enumerate(sensitivity(one_step_root, self.jacobian) - self.response):
            slope, _ = covariance.derivatives(self.theta, difference)
            terms.append(slope[:, j])
        return -self.response @ sum(terms)


def has_bias_terms(problem: Problem) -> bool:
    """Whether ``BiasTerms`` accepts this problem."""
    is_smooth = passes(_require_second_derivatives, problem)
    return is_smooth and passes(problem.require_plain_units, "bias()")


def _require_second_derivatives(problem: Problem) -> None:
    """Refuse moments that jump or have kinks."""
    if problem.source.wide_differences:
        raise NotApplicableError(
            "bias() needs second derivatives, but this model has moments that jump as the "
            "parameters change. Use bootstrap()."
        )
    if problem.source.kinked:
        raise NotApplicableError(
            "bias() needs second derivatives, but the formula has a kink, as abs() of a residual "
            "does. Use bootstrap()."
        )
