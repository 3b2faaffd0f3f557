"""Berger's smooth minimum distance (SMD) estimator, the default for ``E[u | Z] = 0``.

It minimises ``sum_ij W_ij u_i'u_j`` over the residuals u. The n x n matrix W is the *kernel*, here
the Gaussian ``W_ij = exp(-mu |Z_i - Z_j|^2)``. Unlike a bandwidth, mu need not change as the sample
grows. The source is Berger, "Testing conditional moment restriction models using empirical
likelihood".

A pair whose errors are correlated would pull the estimate towards least squares. So the sum *leaves
out* each row's pair with itself, and the pairs within the groups of any *groupings*, such as the
clusters. Each product with W is computed over all pairs, and their part is then subtracted.

The base class ``Pairwise`` does the search and the standard errors, so the class here supplies only
the products with W, and the likelihood ratio test. The functions after it serve the specification
tests and the cautions, which use this kernel whichever conditional method was fitted.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from momentreg.applicability import applies_if
from momentreg.checks import flag, number
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairwise.estimator import Pairwise
from momentreg.estimators.conditional.score_ratio import Scores, has_score_ratio, score_ratio
from momentreg.estimators.estimate import Estimate, FittedProblem, Profile, require_converged
from momentreg.estimators.problem import Problem
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.kernels import GaussianKernel
from momentreg.numerics.within import GaussianWithin

_DEFAULT_MU = 0.5
# The number of neighbours is estimated from the pairs among at most this many rows.
_SAMPLED_ROWS = 200


class SmoothMinimumDistance(Pairwise):
    """Berger's smooth minimum distance estimator, ``method="smd"``.

    Parameters
    ----------
    mu : float
        How fast a pair's weight falls with the squared distance between its values of Z.
    standardize : bool
        Whether each conditioning variable is first divided by its standard deviation.
    scale_free : bool, optional
        Whether each residual is divided by its root mean square. By default, only if needed.
    """

    label = "Conditional SMD"
    omits_own_pairs = True

    def __init__(
        self, mu: float = _DEFAULT_MU, standardize: bool = True, scale_free: bool | None = None
    ) -> None:
        super().__init__(scale_free)
        self.mu = number(mu, "mu", 0)
        self.standardize = flag(standardize, "standardize")

    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None:
        """Set up the kernel on these rows, as ``exp(-|a - b|^2)`` of the points ``sqrt(mu) Z``."""
        z = conditioning.standardised if self.standardize else conditioning.raw
        self.points = np.sqrt(self.mu) * z[rows]
        self.kernel = GaussianKernel(self.points)

    def build_left_out(self, signed_groupings: list[tuple[float, Array]]) -> None:
        """Set up the kernel on the pairs left out, which lie within groups of rows.

        Each item of ``signed_groupings`` is a sign and every row's group code. The signs make a
        pair count once: with clusters by firm and by year, the pairs within a firm and those
        within a year are added, and those within both are subtracted.
        """
        self.group_kernels = [
            (sign, GaussianWithin(self.points, codes)) for sign, codes in signed_groupings
        ]

    def diagonal(self) -> Array:
        """Return W_ii before any pair is left out: one, as a row is at no distance from itself."""
        return np.ones(len(self.points))

    def all_sums(self, values: Array, mass: Array) -> Array:
        """Return ``sum_j W_ij mass_j values_j`` over all pairs, even those left out."""
        return self.kernel @ scale_rows(values, mass)

    def left_out_sums(self, values: Array, mass: Array) -> Array:
        """Return the part of ``all_sums`` that comes from the pairs left out."""
        weighted = scale_rows(values, mass)
        if not self.group_kernels:
            return weighted  # Only each row's pair with itself is left out, and its weight is one.
        return np.sum([sign * (kernel @ weighted) for sign, kernel in self.group_kernels], axis=0)

    @applies_if(lambda _, problem: has_score_ratio(problem))
    def ratio(self, solved: FittedProblem) -> Profile:
        """Return Berger's test: the empirical likelihood ratio of the first-order conditions."""
        return score_ratio(solved, Scores(self, solved.problem), solved.estimate.theta)


def as_smd(estimator: Estimator, problem: Problem, estimate: Estimate) -> tuple[Pairwise, Estimate]:
    """Return an SMD estimator and its estimate: the fit's own, or a new fit that starts there."""
    if isinstance(estimator, SmoothMinimumDistance):
        return estimator, estimate
    from_estimate = replace(problem, source=replace(problem.source, start=estimate.theta))
    smd, smd_estimate = SmoothMinimumDistance().prepared(problem).fit_as_pilot(from_estimate)
    require_converged(smd_estimate, "smd fit behind this test")
    return smd, smd_estimate


def kernel_points(estimator: Estimator, problem: Problem) -> Array:
    """Return Z (a row for each row of the data), standardised unless an SMD fit chose otherwise."""
    conditioning = conditioning_of(problem)
    if isinstance(estimator, SmoothMinimumDistance) and not estimator.standardize:
        return conditioning.raw
    return conditioning.standardised


def count_neighbours(estimator: Estimator, problem: Problem) -> tuple[int, float]:
    """Return the number of columns of Z, and about how many neighbours a row has.

    The second is the sum of the kernel over the other rows, on average. It is estimated from the
    pairs among some evenly spaced rows.
    """
    z = kernel_points(estimator, problem)
    n_rows, n_columns = z.shape
    mu = estimator.mu if isinstance(estimator, SmoothMinimumDistance) else _DEFAULT_MU
    n_sampled = min(n_rows, _SAMPLED_ROWS)
    sampled = z[np.linspace(0, n_rows - 1, n_sampled).astype(int)]
    squares = (sampled**2).sum(axis=1)
    kernel = np.exp(-mu * (squares[:, None] + squares - 2 * sampled @ sampled.T))
    mean_off_diagonal = (kernel.sum() / n_sampled - 1) / (n_sampled - 1)
    return n_columns, float(mean_off_diagonal * n_rows)
