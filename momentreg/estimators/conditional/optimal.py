"""One step with estimated optimal instruments."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.conditional.kernel_regression import (
    KernelRegression,
    instrument_influence,
    plain_residuals,
)
from momentreg.estimators.conditional.pairs import Scale
from momentreg.estimators.conditional.score_ratio import Scores, score_ratio
from momentreg.estimators.conditional.smd import FourierWeighted
from momentreg.estimators.estimate import Check, Estimate, FittedProblem, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, inverse

# In observations. A variance near zero would give one row all the weight, so it is steadied more.
_MEAN_PRIOR, _VARIANCE_PRIOR = 1e-3, 1.0


@dataclass(frozen=True)
class Optimal:
    """The pilot estimate, and the instruments (n x m x k) estimated there."""

    pilot: Estimate
    instruments: Array


class OptimalInstruments(KernelRegression):
    """One Newton step with Nadaraya-Watson estimates of the optimal instruments."""

    label = "Optimal instruments"
    kernel: FourierWeighted

    def __init__(self, bandwidth: float | None = None, scale_free: bool | None = None) -> None:
        super().__init__(bandwidth)
        self.pilot = FourierWeighted(scale_free=scale_free)

    def prepared(self, problem: Problem) -> Self:
        if problem.source.box is not None:
            raise NotApplicableError(
                "A single Newton step cannot respect bounds. Use 'smd' or 'sel'."
            )
        out = super().prepared(problem)
        out.kernel = out.pair_kernel(problem)
        return out

    def revised(self, problem: Problem, estimate: Estimate) -> Self | None:
        pilot = self.pilot.revised(problem, estimate.state.pilot)
        kernel = self.kernel.without_related(problem, estimate.state.pilot)
        if pilot is None and kernel is None:
            return None
        out = copy.copy(self)
        out.pilot, out.kernel = pilot or self.pilot, kernel or self.kernel
        return out

    @property
    def divides_by_scale(self) -> bool:
        return self.pilot.divides_by_scale

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        """The pilot's, as the step shares most of it."""
        return self.pilot.scale_bias(problem, estimate.state.pilot)

    def details(self, estimate: Estimate) -> list[str]:
        form = ["scale-free"] if self.divides_by_scale else []
        return [*super().details(estimate), *form, *self.kernel.details(estimate)]

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        pilot = self.pilot.fit(problem, None if warm is None else warm.state.pilot)
        u, slopes, weight = plain_residuals(problem, pilot.theta)
        (n, m, k), mass = slopes.shape, problem.mass * weight
        if self.divides_by_scale:
            slopes = _without_rescaling(u, slopes, mass)
        rows = n / max(problem.dependence.sizes, default=n)
        mean = self._local_mean(slopes.reshape(n, -1), mass, _MEAN_PRIOR * rows).reshape(n, m, k)
        products = (u[:, :, None] * u[:, None, :]).reshape(n, -1)
        variance = self._local_mean(products, mass, _VARIANCE_PRIOR * rows).reshape(n, m, m)
        if cholesky(variance.mean(axis=0)) is None:
            raise IdentificationError(
                "The residuals have a singular covariance. Drop a redundant equation, or use 'smd'."
            )
        instruments = np.linalg.solve(variance, mean)
        weighted = instruments * mass[:, None, None]
        step = inverse(np.einsum("iak,ial->kl", weighted, slopes)) @ np.einsum(
            "iak,ia->k", weighted, u
        )
        state = Optimal(pilot, instruments)
        return Estimate(pilot.theta - step, state, pilot.failure, warnings=pilot.warnings)

    def _local_mean(self, values: Array, mass: Array, prior: float) -> Array:
        """Related rows are left out, or a row's instrument would correlate with its error.

        The overall mean stands in with weight ``prior``, for rows that have few neighbours.
        """
        both = np.column_stack([values, np.ones(len(mass))])
        sums = self.kernel.pair_sums(both, mass) + prior * (mass @ both) / len(mass)
        return sums[:, :-1] / sums[:, -1:]

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return instrument_influence(problem, estimate.theta, estimate.state.instruments)

    def ratio(self, solved: FittedProblem) -> Profile:
        """Berger's adjusted ratio, which stacks the pilot's scores."""
        theta, state = solved.estimate.theta, solved.estimate.state
        scores = Scores(self.pilot, solved.problem, state.instruments)
        return score_ratio(solved, scores, np.concatenate([theta, state.pilot.theta]))

    def check(self, solved: FittedProblem) -> Check:
        """Berger's diagnostic: is the estimate inside the confidence region of ``smd``?"""
        problem, theta = solved.problem, solved.estimate.theta
        profile = score_ratio(solved, Scores(self.pilot, problem), theta)
        found = profile.evaluate(dict(enumerate(problem.source.coordinates.to_user(theta))))
        return Check(
            found.value,
            len(theta),
            "inside the 95% smd confidence region",
            "outside the 95% smd confidence region",
            "The one-step estimate is outside the confidence region of smd, so it is not "
            "reliable. Use method='smd'.",
        )


def _without_rescaling(residuals: Array, slopes: Array, mass: Array) -> Array:
    """The derivatives (n x m x k) less the part that only changes each residual's scale.

    Left in, that part would pass the neighbours' errors into the instruments, and bias the step.
    """
    by_equation = list(np.moveaxis(slopes, 1, 0))
    growth = Scale.of(residuals, by_equation, mass).growth
    return slopes - residuals[:, :, None] * np.array(growth)
