"""What the two conditional methods with a bandwidth share: "optimal" and "sel".

For ``E[u | Z] = 0``, the efficient instruments are ``B(Z) = E[uu' | Z]^-1 E[J | Z]``, where J is
the derivative of the residuals u in theta. Both methods estimate those conditional means by
averages over nearby rows, under the Gaussian kernel ``exp(-|Z_i - Z_j|^2 / (2 h^2))`` with the
bandwidth h. Both start from a pilot estimate by Berger's "smd", which needs no bandwidth.

Shapes are given for n rows, q equations and k parameters.
"""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from momentreg.checks import number
from momentreg.estimators.conditional.base import Conditional, conditioning_of
from momentreg.estimators.conditional.smd import SmoothMinimumDistance
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse


class KernelRegression(Conditional):
    """A conditional method that averages over nearby rows.

    Attributes
    ----------
    bandwidth : float or None
        h, in standard deviations of Z. If the user gave none, ``prepared`` sets it to
        ``1.06 n^(-1 / (4 + d))``, for d conditioning variables.
    pilot : Estimator
        The "smd" estimator from which the method starts.
    points : Array
        Z, scaled by ``prepared`` so that the kernel is ``exp(-|points_i - points_j|^2)``.
    """

    has_robust = False
    points: Array

    def __init__(self, bandwidth: float | None = None) -> None:
        self.bandwidth = None if bandwidth is None else number(bandwidth, "bandwidth", 0)
        self.pilot = SmoothMinimumDistance()

    def prepared(self, problem: Problem) -> Self:
        """Return a copy with its bandwidth, points and pilot set up for this problem."""
        super().prepared(problem)
        z = conditioning_of(problem).standardised
        n_rows, n_variables = z.shape
        estimator = copy.copy(self)
        if estimator.bandwidth is None:
            estimator.bandwidth = 1.06 * n_rows ** (-1 / (4 + n_variables))
        estimator.points = z / (np.sqrt(2) * estimator.bandwidth)
        estimator.pilot = self.pilot.prepared(problem)
        return estimator

    def pair_kernel(self, problem: Problem, n_bandwidths: float = 1.0) -> SmoothMinimumDistance:
        """Return an "smd" estimator whose kernel is this method's, widened ``n_bandwidths`` times.

        It is not fitted. It serves for sums over other rows, and knows which pairs to leave out.
        """
        assert self.bandwidth is not None
        mu = 1 / (2 * (n_bandwidths * self.bandwidth) ** 2)  # Its kernel is exp(-mu distance^2).
        return SmoothMinimumDistance(mu=mu).prepared(problem)

    def details(self, estimate: Estimate) -> list[str]:
        """Return the bandwidth, for the summary to print after the label."""
        return [f"bandwidth = {self.bandwidth:.3g}"]


class UnweightedResiduals(NamedTuple):
    """The residuals (n x q) and their derivatives (n x q x k), apart from the sampling weights."""

    residuals: Array
    slopes: Array
    sampling_weights: Array


def unweighted_residuals(problem: Problem, theta: Array) -> UnweightedResiduals:
    """Evaluate the problem's moments, and divide out the sampling weights that they include."""
    residuals, slopes = problem.moments.rows_and_slopes(theta)
    weights = conditioning_of(problem).root_weight ** 2
    return UnweightedResiduals(
        residuals / weights[:, None], np.stack(slopes, axis=1) / weights[:, None, None], weights
    )


def instrument_influence(problem: Problem, theta: Array, instruments: Array) -> Influence:
    """Return the influence rows of an IV estimate with the instruments B_i (n x q x k).

    They are ``-(sum m_i w_i B_i'J_i)^-1 w_i B_i'u_i``, for the mass m and the sampling weights w.
    """
    _, slopes, sampling_weights = unweighted_residuals(problem, theta)
    bread = np.einsum("i,iak,ial->kl", problem.mass * sampling_weights, instruments, slopes)
    score_to_theta = -inverse(bread).T

    def rows(observations: Observations) -> Array:
        scores = np.einsum("iak,ia->ik", instruments, observations.rows.at(theta).rows())
        return times(scores, score_to_theta)

    return rows
