"""Berger's smooth minimum distance estimator."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.checks import flag, number
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairwise import Pairwise
from momentreg.estimators.conditional.score_ratio import Scores, score_ratio
from momentreg.estimators.estimate import Estimate, FittedProblem, Profile, converged
from momentreg.estimators.problem import Problem
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.kernels import GaussianKernel
from momentreg.numerics.within import GaussianWithin


class FourierWeighted(Pairwise):
    """W is the Gaussian kernel, without the pairs of a row with itself or with its cluster."""

    label = "Conditional SMD"
    omits_own_pairs = True

    def __init__(
        self, mu: float = 0.5, standardize: bool = True, scale_free: bool | None = None
    ) -> None:
        super().__init__(scale_free)
        self.mu, self.standardize = number(mu, "mu", 0), flag(standardize, "standardize")

    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None:
        points = conditioning.standardised if self.standardize else conditioning.raw
        self.points = np.sqrt(self.mu) * points[rows]
        self.kernel = GaussianKernel(self.points)

    def diagonal(self) -> Array:
        return np.ones(len(self.points))

    def build_within(self, terms: list[tuple[float, Array]]) -> None:
        self.within = [(sign, GaussianWithin(self.points, codes)) for sign, codes in terms]

    def all_sums(self, values: Array, mass: Array) -> Array:
        return self.kernel @ scaled(values, mass)

    def left_out_sums(self, values: Array, mass: Array) -> Array:
        weighted = scaled(values, mass)
        if not self.within:
            return weighted
        return np.sum([sign * (kernel @ weighted) for sign, kernel in self.within], axis=0)

    def ratio(self, solved: FittedProblem) -> Profile:
        return score_ratio(solved, Scores(self, solved.problem), solved.estimate.theta)


def as_smd(estimator: Estimator, problem: Problem, estimate: Estimate) -> tuple[Pairwise, Estimate]:
    """A conditional fit itself if it is Berger's, and otherwise his estimate near it."""
    if isinstance(estimator, FourierWeighted):
        return estimator, estimate
    nearby = replace(problem, source=replace(problem.source, start=estimate.theta))
    smd, found = FourierWeighted().prepared(problem).settled(nearby)
    converged(found, "smd fit behind this test")
    return smd, found


def kernel_points(estimator: Estimator, problem: Problem) -> Array:
    """The conditioning variables, standardised unless the fit chose otherwise."""
    raw = isinstance(estimator, FourierWeighted) and not estimator.standardize
    return conditioning_of(problem).raw if raw else conditioning_of(problem).standardised


def neighbours(estimator: Estimator, problem: Problem) -> tuple[int, float]:
    """The conditioning columns, and a row's mean sum of smd's kernel, from some pairs of rows."""
    points = kernel_points(estimator, problem)
    mu = estimator.mu if isinstance(estimator, FourierWeighted) else FourierWeighted().mu
    some = points[np.linspace(0, len(points) - 1, min(len(points), 200)).astype(int)]
    squares = (some**2).sum(axis=1)
    kernel = np.exp(-mu * (squares[:, None] + squares - 2 * some @ some.T))
    return points.shape[1], float((kernel.sum() / len(some) - 1) / (len(some) - 1) * len(points))
