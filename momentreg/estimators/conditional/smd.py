"""Berger's smooth minimum distance estimator."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from momentreg.errors import flag, number
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairwise import Pairwise
from momentreg.estimators.conditional.score_ratio import Scores, score_ratio
from momentreg.estimators.estimate import Estimate, Profile, Solved, converged
from momentreg.estimators.problem import Problem
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.kernels import GaussianKernel


class FourierWeighted(Pairwise):
    """Berger's estimator: W is the Gaussian kernel without its diagonal."""

    label = "Conditional SMD"
    kernel: GaussianKernel

    def __init__(self, mu: float = 0.5, standardize: bool = True) -> None:
        self.mu, self.standardize = number(mu, "mu", 0), flag(standardize, "standardize")

    def on_points(self, conditioning: Conditioning, rows: Array | slice) -> FourierWeighted:
        out = copy.copy(self)
        points = conditioning.standardised if self.standardize else conditioning.raw
        out.kernel = GaussianKernel(np.sqrt(self.mu) * points[rows])
        return out

    def pair_sums(self, values: Array, mass: Array) -> Array:
        weighted = scaled(values, mass)
        return self.kernel @ weighted - weighted

    def ratio(self, solved: Solved) -> Profile:
        return score_ratio(solved, Scores(self, solved.problem), solved.estimate.theta)


def as_smd(
    estimator: Estimator, problem: Problem, estimate: Estimate
) -> tuple[FourierWeighted, Estimate]:
    """A conditional fit itself if it is Berger's, and otherwise his estimate near it."""
    if isinstance(estimator, FourierWeighted):
        return estimator, estimate
    smd = FourierWeighted().on_points(conditioning_of(problem), slice(None))
    found = smd.fit(replace(problem, source=replace(problem.source, start=estimate.theta)))
    converged(found, "smd fit behind this test")
    return smd, found


def kernel_points(estimator: Estimator, problem: Problem) -> Array:
    """The conditioning variables, standardised unless the fit chose otherwise."""
    raw = isinstance(estimator, FourierWeighted) and not estimator.standardize
    return conditioning_of(problem).raw if raw else conditioning_of(problem).standardised
