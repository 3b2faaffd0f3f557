"""What the conditional methods with a bandwidth share."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from momentreg.checks import number
from momentreg.estimators.conditional.base import Conditional, conditioning_of
from momentreg.estimators.conditional.smd import FourierWeighted
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.linalg import inverse


class KernelRegression(Conditional):
    """Starts from Berger's estimator. The bandwidth is in standard deviations of Z."""

    has_robust = False
    points: Array

    def __init__(self, bandwidth: float | None = None) -> None:
        self.bandwidth = None if bandwidth is None else number(bandwidth, "bandwidth", 0)
        self.pilot = FourierWeighted()

    def prepared(self, problem: Problem) -> Self:
        super().prepared(problem)
        out, conditioning = copy.copy(self), conditioning_of(problem)
        n, size = conditioning.standardised.shape
        out.bandwidth = self.bandwidth or 1.06 * n ** (-1 / (4 + size))
        out.points = conditioning.standardised / (np.sqrt(2) * out.bandwidth)
        out.pilot = self.pilot.prepared(problem)
        return out

    def pair_kernel(self, problem: Problem, width: float = 1.0) -> FourierWeighted:
        """Sums over pairs under the Gaussian kernel of ``width`` bandwidths."""
        assert self.bandwidth is not None
        return FourierWeighted(mu=1 / (2 * (width * self.bandwidth) ** 2)).prepared(problem)

    def details(self, estimate: Estimate) -> list[str]:
        return [f"bandwidth = {self.bandwidth:.3g}"]


def plain_residuals(problem: Problem, theta: Array) -> tuple[Array, Array, Array]:
    """Unweighted residuals (n x m) and derivatives (n x m x k), and the sampling weights."""
    u, slopes = problem.moments.rows_and_slopes(theta)
    weight = conditioning_of(problem).root_weight ** 2
    return u / weight[:, None], np.stack(slopes, axis=1) / weight[:, None, None], weight


def instrument_influence(problem: Problem, theta: Array, instruments: Array) -> Influence:
    """``-(sum B_i'J_i)^-1 B_i'u_i``, for instruments B_i and the residuals' derivatives J_i."""
    _, slopes, weight = plain_residuals(problem, theta)
    bread = -inverse(np.einsum("i,iak,ial->kl", problem.mass * weight, instruments, slopes)).T
    return lambda where: times(
        np.einsum("iak,ia->ik", instruments, where.rows.at(theta).rows()), bread
    )
