"""The criterion of a pairwise estimator as a function of theta, with its derivatives.

The criterion is ``sum_ij m_i m_j W_ij u_i'u_j / 2``, or ``u'Wu / 2`` for short. Row i has the mass
m_i and the residuals u_i, one for each equation. ``PairWeights`` is the matrix W, which gives more
weight to pairs of rows whose conditioning variables Z are alike. If ``E[u | Z] = 0``, the residuals
of such rows do not covary, so the criterion is near zero. In the *scale-free* form, each residual
is first divided by its root mean square at that theta.

A ``Pairs`` record holds u and its derivative J at one theta, with ``Wu`` (``neighbours``) and
``WJ`` (``instruments``).
"""

from __future__ import annotations

import numpy as np

from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairwise.pairs import Pairs, Scale
from momentreg.estimators.conditional.pairwise.weights import PairWeights
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.kernels import DENSE_ROWS
from momentreg.numerics.newton import Point


class Criterion:
    """The pairwise criterion of one problem, on all of its rows or on a subsample.

    Attributes
    ----------
    problem : Problem
        The problem, whose moments are the residuals.
    weights : PairWeights
        W, built on ``rows``.
    scale_free : bool
        Whether the residuals are divided by their root mean square.
    rows : Array or slice
        The rows that count.
    mass : Array
        The mass of those rows.
    """

    def __init__(
        self, problem: Problem, weights: PairWeights, *, scale_free: bool, rows: Array | slice = ALL
    ) -> None:
        self.problem = problem
        self.weights = weights
        self.scale_free = scale_free
        self.rows = rows
        self.mass = problem.mass[rows]

    @property
    def is_quadratic(self) -> bool:
        """Whether the criterion is a quadratic in theta, which one Newton step solves."""
        return self.problem.moments.linear and not self.scale_free

    def on_subsample(self) -> Criterion | None:
        """Return the criterion on a subsample, or None if the sample is small already.

        The subsample is small enough for its kernel to be stored whole, which makes it quick. Its
        rows are evenly spread over the first conditioning variable.
        """
        n = self.problem.moments.n
        if n <= DENSE_ROWS:
            return None
        conditioning = conditioning_of(self.problem)
        order = np.argsort(conditioning.raw[:, 0], kind="stable")
        rows = order[np.linspace(0, n - 1, DENSE_ROWS // 2).astype(int)]
        weights = self.weights.on_rows(conditioning, rows)
        return Criterion(self.problem, weights, scale_free=self.scale_free, rows=rows)

    def pairs(self, theta: Array) -> Pairs:
        """Return the residuals and their derivatives at ``theta``, with their products with W."""
        residuals, slopes = self.problem.moments.rows_and_slopes(theta)
        residuals = residuals[self.rows]
        slopes = [slope[self.rows] for slope in slopes]
        scale = None
        if self.scale_free:
            scale = Scale.of(residuals, slopes, self.mass, self.weights.diagonal())
            residuals, slopes = scale.divide(residuals, slopes)
        # A product with W is the costly step, so one serves all columns.
        sums = self.weights.pair_sums(np.hstack([residuals, *slopes]), self.mass)
        n_equations = residuals.shape[1]
        neighbours = sums[:, :n_equations]
        instruments = np.hsplit(sums[:, n_equations:], n_equations)
        return Pairs(residuals, slopes, neighbours, instruments, scale)

    def hessian(self, theta: Array, pairs: Pairs) -> Array:
        """Return the Hessian at ``theta``, given the ``pairs`` there.

        It is ``J'WJ``, plus terms from the scale, plus a weighted sum of the residuals' own second
        derivatives.
        """
        moments = self.problem.moments
        hessian = pairs.bread(self.mass) + pairs.hessian_of_scale(self.mass)
        if moments.linear:
            return hessian
        local = moments.at(theta)
        row_weights = np.zeros(moments.n)  # Rows outside a subsample keep the weight zero.
        for equation, weights in zip(np.eye(moments.q), pairs.curvature_weights(self.mass).T):
            row_weights[self.rows] = self.mass * weights
            hessian = hessian + local.curvature(row_weights, equation)
        return hessian

    def point(self, theta: Array, pairs: Pairs) -> Point:
        """Return the criterion and its derivatives for Newton's method, given the ``pairs`` there.

        The ``metric`` measures steps in rough standard errors. It is the inverse of the sandwich
        covariance, with the covariances between different parameters' scores left out. ``reach`` is
        the longest first step, and ``noise`` is the rounding error of the value.
        """
        mass = self.mass
        products = pairs.residuals * pairs.neighbours
        scores = pairs.scores()
        bread = pairs.bread(mass)
        score_variances = np.maximum(mass @ scores**2, 1e-200)
        return Point(
            value=float(mass @ products.sum(axis=1)) / 2,
            gradient=mass @ scores,
            hessian=self.hessian(theta, pairs),
            metric=(bread.T / score_variances) @ bread,
            reach=2 * np.sqrt(mass.sum()),
            noise=1e-11 * float(mass @ np.abs(products).sum(axis=1)),
        )

    def studentised(self, theta: Array) -> float:
        """Return ``u'Wu`` over a bound on its standard deviation, ``sqrt(2 sum W_ij u_i^2 u_j^2)``.

        A large value is evidence that the restriction does not hold at ``theta``.
        """
        mass = self.mass
        pairs = self.pairs(theta)
        squares = pairs.residuals**2
        variance = 2 * mass @ (squares * self.weights.pair_sums(squares, mass)).sum(axis=1)
        return mass @ (pairs.residuals * pairs.neighbours).sum(axis=1) / np.sqrt(variance)
