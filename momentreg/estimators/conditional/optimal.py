"""One Newton step with estimated optimal instruments, for ``E[u | Z] = 0``.

With the derivative J of the residuals u, the instruments ``B(Z) = E[uu' | Z]^-1 E[J | Z]`` give the
efficient estimate. This method starts from a pilot estimate by "smd", Berger's kernel estimator.
There it estimates both conditional means by Nadaraya-Watson regression, and takes the step

    theta = pilot - (sum B_i'J_i)^-1 sum B_i'u_i.

The source is Berger, "Testing conditional moment restriction models using empirical likelihood".
If the pilot is *scale-free*, so that it divides u by its root mean square, then J loses the part
that only rescales u. Shapes are given for n rows, q equations and k parameters.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from momentreg.applicability import applies_if
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.conditional.kernel_regression import (
    KernelRegression,
    instrument_influence,
    unweighted_residuals,
)
from momentreg.estimators.conditional.pairwise.pairs import Scale
from momentreg.estimators.conditional.score_ratio import Scores, has_score_ratio, score_ratio
from momentreg.estimators.conditional.smd import SmoothMinimumDistance
from momentreg.estimators.estimate import Check, Estimate, FittedProblem, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, inverse

# Each local mean is steadied by the overall mean, which counts as this many rows or clusters. A
# variance near zero would give one row all the weight, so the variance is steadied more.
_SLOPE_PRIOR = 1e-3
_VARIANCE_PRIOR = 1.0


@dataclass(frozen=True)
class OptimalStep:
    """The ``state`` of a one-step estimate.

    Attributes
    ----------
    pilot : Estimate
        The "smd" estimate from which the step was taken.
    instruments : Array
        The B_i (n x q x k), as estimated there.
    """

    pilot: Estimate
    instruments: Array


class OptimalInstruments(KernelRegression):
    """The one-step estimator ``method="optimal"``.

    Attributes
    ----------
    pilot : Estimator
        The "smd" estimator, which takes the option ``scale_free``.
    kernel : Estimator
        A second "smd" estimator, with the regression's bandwidth. It is never fitted, and only
        sums over each row's neighbours. It leaves out the row itself and rows related to it, such
        as those of its cluster, or else a row's instrument would correlate with its error.
    """

    label = "Optimal instruments"
    kernel: SmoothMinimumDistance

    def __init__(self, bandwidth: float | None = None, scale_free: bool | None = None) -> None:
        super().__init__(bandwidth)
        self.pilot = SmoothMinimumDistance(scale_free=scale_free)

    def prepared(self, problem: Problem) -> Self:
        """Refuse bounds on the parameters, and return a copy with its kernels built."""
        if problem.source.box is not None:
            raise NotApplicableError(
                "Method 'optimal' takes a single Newton step, which cannot respect bounds. Use "
                "'smd' or 'sel', or remove bounds= from the model."
            )
        estimator = super().prepared(problem)
        estimator.kernel = estimator.pair_kernel(problem)
        return estimator

    def revised(self, problem: Problem, estimate: Estimate) -> Self | None:
        """Return a copy with a less biased pilot or kernel; None if neither needs a change."""
        pilot = self.pilot.revised(problem, estimate.state.pilot)
        kernel = self.kernel.without_related(problem, estimate.state.pilot)
        if pilot is None and kernel is None:
            return None
        estimator = copy.copy(self)
        if pilot is not None:
            estimator.pilot = pilot
        if kernel is not None:
            estimator.kernel = kernel
        return estimator

    @property
    def divides_by_scale(self) -> bool:
        """Whether the pilot, and so the step, is in the scale-free form."""
        return self.pilot.divides_by_scale

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """Return the pilot's bias from rescaling the residual, most of which the step shares."""
        return self.pilot.scale_bias(problem, estimate.state.pilot)

    def details(self, estimate: Estimate) -> list[str]:
        """Return the bandwidth, the form and the pairs left out, for the summary to print."""
        form = ["scale-free"] if self.divides_by_scale else []
        return [*super().details(estimate), *form, *self.kernel.details(estimate)]

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Fit the pilot, estimate the instruments there, and take the step."""
        pilot = self.pilot.fit(problem, None if warm is None else warm.state.pilot)
        residuals, slopes, sampling_weights = unweighted_residuals(problem, pilot.theta)
        weighted_mass = problem.mass * sampling_weights
        if self.divides_by_scale:
            slopes = _without_rescaling(residuals, slopes, weighted_mass)
        instruments = self._instruments(problem, residuals, slopes, weighted_mass)
        weighted = instruments * weighted_mass[:, None, None]
        bread = np.einsum("iak,ial->kl", weighted, slopes)
        step = inverse(bread) @ np.einsum("iak,ia->k", weighted, residuals)
        state = OptimalStep(pilot, instruments)
        return Estimate(pilot.theta - step, state, pilot.failure, warnings=pilot.warnings)

    def _instruments(
        self, problem: Problem, residuals: Array, slopes: Array, weighted_mass: Array
    ) -> Array:
        """Estimate the B_i (n x q x k), from the residuals (n x q) and their derivatives."""
        n = len(residuals)
        rows_per_cluster = n / max(problem.dependence.cluster_counts, default=n)
        mean_slopes = self._local_means(slopes, weighted_mass, _SLOPE_PRIOR * rows_per_cluster)
        squares = residuals[:, :, None] * residuals[:, None, :]
        variances = self._local_means(squares, weighted_mass, _VARIANCE_PRIOR * rows_per_cluster)
        if cholesky(variances.mean(axis=0)) is None:
            raise IdentificationError(
                "The residuals have a singular covariance. Drop a redundant equation, or use 'smd'."
            )
        return np.linalg.solve(variances, mean_slopes)

    def _local_means(self, values: Array, weighted_mass: Array, prior_rows: float) -> Array:
        """Return the kernel-weighted mean of each row's neighbours' values, in the same shape.

        The overall mean counts as ``prior_rows`` more neighbours, for rows that have few.
        """
        n = len(values)
        # The last column sums the weights themselves.
        columns = np.column_stack([values.reshape(n, -1), np.ones(n)])
        sums = self.kernel.pair_sums(columns, weighted_mass)
        sums = sums + prior_rows * (weighted_mass @ columns) / n
        return (sums[:, :-1] / sums[:, -1:]).reshape(values.shape)

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the influence rows of IV with the estimated instruments B_i."""
        return instrument_influence(problem, estimate.theta, estimate.state.instruments)

    def _has_ratio(self, problem: Problem) -> bool:
        """Whether ``ratio`` applies.

        The test must carry the pilot's parameters too, unless the pilot's criterion is a
        quadratic. It cannot do so under constraints, or unless each equation has one residual on
        every row.
        """
        if not has_score_ratio(problem):
            return False
        if self.pilot.criterion_of(problem).is_quadratic:
            return True
        return not problem.source.irregular_or_constrained_option

    @applies_if(_has_ratio)
    def ratio(self, solved: FittedProblem) -> Profile:
        """Return Berger's adjusted test: the EL ratio of the step's and the pilot's equations."""
        theta, state = solved.estimate.theta, solved.estimate.state
        scores = Scores(self.pilot, solved.problem, state.instruments)
        return score_ratio(solved, scores, np.concatenate([theta, state.pilot.theta]))

    def check(self, solved: FittedProblem) -> Check:
        """Return Berger's diagnostic: is the estimate inside the confidence region of "smd"?"""
        problem = solved.problem
        theta = solved.estimate.theta
        smd_test = score_ratio(solved, Scores(self.pilot, problem), theta)
        params_at_estimate = dict(enumerate(problem.source.coordinates.to_user(theta)))
        return Check(
            statistic=smd_test.evaluate(params_at_estimate).value,
            df=len(theta),
            passed="inside the 95% smd confidence region",
            failed="outside the 95% smd confidence region",
            advice="This estimate is one Newton step from that of 'smd', but it lies outside the "
            "confidence region of 'smd', so it is not reliable. Use method='smd'.",
        )


def _without_rescaling(residuals: Array, slopes: Array, weighted_mass: Array) -> Array:
    """Return the derivatives (n x q x k) less the part that only changes each residual's scale.

    That part is u times the ``growth``, the gradient of the logarithm of u's root mean square. Left
    in, it would pass the neighbours' errors into the instruments, and bias the step.
    """
    slopes_by_equation = list(np.moveaxis(slopes, 1, 0))
    growth = Scale.of(residuals, slopes_by_equation, weighted_mass).growth
    return slopes - residuals[:, :, None] * np.array(growth)
