"""The criterion of smoothed empirical likelihood at one theta, with its exact derivatives.

Each row i that has enough neighbours is the *centre* of a neighbourhood. That gives the kernel
weights w_ij, which sum to one, to the observations j: rows, or one-way clusters. For the residuals
u_j, and the centre's mass times its sampling weight m_i, the criterion is

    sum_i m_i max_lam sum_j w_ij l(1 + lam_i'u_j),

where l is the logarithm, continued as a quadratic near zero. Let J_j be the derivative of u_j in
theta, ``a_ij = w_ij l'`` and ``b_ij = -w_ij l''``. As each lam_i is a maximum,

    gradient = sum_ij m_i a_ij J_j'lam_i,
    Hessian  = sum_i m_i C_i'(sum_j b_ij u_j u_j')^-1 C_i     (through the multipliers)
               - sum_ij m_i b_ij J_j'lam_i lam_i'J_j          (through the curvature of l)
               + sum_ij m_i a_ij d2(lam_i'u_j)                (through the curvature of u),

with ``C_i = sum_j (a_ij J_j - b_ij u_j lam_i'J_j)``. The standard errors need the optimal
instruments too, which at centre i are ``B_i = (sum_j w_ij u_j u_j')^-1 sum_j w_ij J_j``.

The centres are taken a block at a time. Shapes are given for c centres in a block, n rows, N
observations, q equations and k parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.estimators.conditional.kernel_regression import unweighted_residuals
from momentreg.estimators.conditional.neighbourhoods import (
    Neighbourhoods,
    local_logs,
    local_multipliers,
    local_sums,
    outer_products,
)
from momentreg.estimators.problem import Pooling, Problem
from momentreg.numerics.arrays import Array, gram, row_blocks, scale_rows
from momentreg.numerics.kernels import gaussian
from momentreg.numerics.newton import Point

# A block has about this many kernel weights, but at least the fewest centres.
_WEIGHTS_PER_BLOCK = 2**16
_FEWEST_CENTRES_PER_BLOCK = 8


class LocalSolution(NamedTuple):
    """What the local likelihoods give at one theta, besides the criterion.

    Attributes
    ----------
    multipliers : Array
        lam_i, with a row for each centre.
    instruments : Array
        Each row's instruments (n x q x k), which are a kernel-weighted sum of the centres' B_i.
    """

    multipliers: Array
    instruments: Array


def smoothed_likelihood(
    problem: Problem, points: Array, centres: Array, theta: Array, start: Array
) -> Point | None:
    """Return the criterion and its derivatives at ``theta``; None if they cannot be computed.

    The kernel is ``exp(-|points_i - points_j|^2)``, and ``centres`` has the centres' positions
    among the rows. The search for the multipliers begins at ``start``. The result's ``state`` is a
    ``LocalSolution``.
    """
    residuals, slopes, sampling_weights = unweighted_residuals(problem, theta)
    if not np.isfinite(residuals).all():
        return None
    n, q, k = slopes.shape
    mass = problem.mass * sampling_weights
    pooling = Pooling.clusters(problem.dependence)
    row_values = _Values.of(residuals, slopes.reshape(n, q * k))
    multipliers = np.empty_like(start)
    totals = _Totals(n, q, k)

    block_size = max(_FEWEST_CENTRES_PER_BLOCK, _WEIGHTS_PER_BLOCK // n)
    for block in row_blocks(len(centres), block_size):
        kernel = gaussian(points[centres[block]], points) * mass
        neighbourhoods = Neighbourhoods(kernel / kernel.sum(axis=1, keepdims=True), pooling)
        values = row_values.of_observations(neighbourhoods)
        try:
            lam = local_multipliers(
                neighbourhoods.weights, values.residuals, values.squares, start[block]
            )
            totals.add(neighbourhoods, values, lam, mass[centres[block]])
        except np.linalg.LinAlgError:
            return None
        multipliers[block] = lam

    hessian = totals.hessian - np.einsum(
        "jak,jab,jbl->kl", slopes, totals.on_slope_squares.reshape(n, q, q), slopes, optimize=True
    )
    # The problem's moments include the sampling weights, which are divided out here.
    local = problem.moments.at(theta)
    for equation, on_residual in zip(np.eye(q), totals.on_residuals.T):
        hessian += local.curvature(on_residual / sampling_weights, equation)
    # Each row's kernel weights included its own mass, which is no part of its instruments.
    instruments = np.divide(totals.instruments.T, mass, out=np.zeros((q * k, n)), where=mass > 0).T
    # The search measures steps in standard errors by ``metric``. Its first step is at most
    # ``reach``, and ``noise`` is the rounding error of the value.
    return Point(
        value=totals.value,
        gradient=np.einsum("ja,jak->k", totals.on_residuals, slopes),
        hessian=hessian,
        metric=totals.information,
        reach=3.0,
        noise=1e-9 * (1 + totals.value),
        state=LocalSolution(multipliers, instruments.reshape(n, q, k)),
    )


class _Values(NamedTuple):
    """Each observation's u, J, ``u u'`` and the outer product of u and J, all flattened.

    The values of clusters differ by neighbourhood, so they have a first axis for the centres.
    """

    residuals: Array
    slopes: Array
    squares: Array
    residuals_by_slopes: Array

    @classmethod
    def of(cls, residuals: Array, slopes: Array) -> _Values:
        """Complete u and J with their products."""
        squares = outer_products(residuals, residuals)
        return cls(residuals, slopes, squares, outer_products(residuals, slopes))

    def of_observations(self, neighbourhoods: Neighbourhoods) -> _Values:
        """Turn the values of the rows into those of the observations, which may be clusters."""
        if neighbourhoods.pooling is None:
            return self
        return _Values.of(
            neighbourhoods.observation_values(self.residuals),
            neighbourhoods.observation_values(self.slopes),
        )


class _Totals:
    """The sums over centres from which the criterion and its derivatives are made.

    Attributes
    ----------
    value : float
        The criterion.
    on_residuals : Array
        Its derivative in each row's residuals (n x q), which without clusters is
        ``sum_i m_i a_ij lam_i``.
    hessian : Array
        The Hessian's first term. With clusters, it has the second term too.
    on_slope_squares : Array
        Without clusters, ``sum_i m_i b_ij lam_i lam_i'`` (n x q^2), which gives the second term.
    information : Array
        ``sum_i m_i (sum_j w_ij J_j)'B_i``, which measures steps in standard errors.
    instruments : Array
        For each row j, ``sum_i m_i w_ij B_i`` (n x qk).
    """

    def __init__(self, n: int, q: int, k: int) -> None:
        self.q = q
        self.k = k
        self.value = 0.0
        self.on_residuals = np.zeros((n, q))
        self.hessian = np.zeros((k, k))
        self.on_slope_squares = np.zeros((n, q * q))
        self.information = np.zeros((k, k))
        self.instruments = np.zeros((n, q * k))

    def add(
        self, neighbourhoods: Neighbourhoods, values: _Values, lam: Array, centre_mass: Array
    ) -> None:
        """Add a block of centres, given their multipliers (c x q) and their m_i."""
        weights = neighbourhoods.weights
        logs = local_logs(lam, values.residuals)
        a = weights * logs.slope
        b = weights * logs.curvature
        self.value += centre_mass @ (weights * logs.value).sum(axis=1)
        self.on_residuals += neighbourhoods.to_rows(a).T @ scale_rows(lam, centre_mass)
        self._add_log_curvature(neighbourhoods, values, lam, centre_mass, b)
        self._add_multiplier_response(values, lam, centre_mass, a, b)
        self._add_instruments(neighbourhoods, values, centre_mass)

    def _add_log_curvature(
        self,
        neighbourhoods: Neighbourhoods,
        values: _Values,
        lam: Array,
        centre_mass: Array,
        b: Array,
    ) -> None:
        """Add the Hessian's second term, ``-sum_ij m_i b_ij J_j'lam_i lam_i'J_j``."""
        if neighbourhoods.pooling is None:
            # A row's J is the same in all neighbourhoods, so it is applied once, at the end.
            self.on_slope_squares += b.T @ scale_rows(outer_products(lam, lam), centre_mass)
            return
        slopes = values.slopes.reshape(*b.shape, self.q, self.k)
        slopes_by_lam = np.einsum("icak,ia->ick", slopes, lam).reshape(b.size, self.k)
        self.hessian -= gram(slopes_by_lam, scale_rows(b, centre_mass).ravel())

    def _add_multiplier_response(
        self, values: _Values, lam: Array, centre_mass: Array, a: Array, b: Array
    ) -> None:
        """Add the Hessian's first term, which comes from the multipliers moving with theta."""
        c, q, k = len(lam), self.q, self.k
        cross_derivative = local_sums(a, values.slopes).reshape(c, q, k)  # This becomes C_i.
        residuals_by_slopes = local_sums(b, values.residuals_by_slopes).reshape(c, q, q, k)
        cross_derivative -= np.einsum("iabk,ib->iak", residuals_by_slopes, lam)
        curvature = local_sums(b, values.squares).reshape(c, q, q)
        lam_slope = np.linalg.solve(curvature, cross_derivative)
        self.hessian += np.einsum("i,iak,ial->kl", centre_mass, cross_derivative, lam_slope)

    def _add_instruments(
        self, neighbourhoods: Neighbourhoods, values: _Values, centre_mass: Array
    ) -> None:
        """Add the centres' optimal instruments B_i to ``information`` and ``instruments``."""
        c, q, k = len(centre_mass), self.q, self.k
        mean_slope = local_sums(neighbourhoods.weights, values.slopes).reshape(c, q, k)
        variance = local_sums(neighbourhoods.weights, values.squares).reshape(c, q, q)
        optimal = np.linalg.solve(variance, mean_slope)
        self.information += np.einsum("i,iak,ial->kl", centre_mass, mean_slope, optimal)
        weighted = scale_rows(optimal.reshape(c, q * k), centre_mass)
        self.instruments += neighbourhoods.row_weights.T @ weighted
