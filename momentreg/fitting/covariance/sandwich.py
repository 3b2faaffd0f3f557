"""The covariance of an estimate, made from its influence rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.errors import warn
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.failures import fits_perfectly
from momentreg.estimators.influence import centred, with_first_steps
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import is_one_linear_equation
from momentreg.moments.variance.dependence import Dependence, Independent
from momentreg.moments.variance.homoskedastic import Homoskedastic
from momentreg.numerics.arrays import Array, reciprocal, squares
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import cholesky, sensitivity, solve

# A variance below this share of its terms' sizes is what rounding leaves of zero.
ROUNDING = 1e-13


def influence_rows(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Array:
    """The change in the estimate per unit of each data row's mass."""
    if misspecified and not (estimator.zeroes_moments and problem.solved_exactly(estimate.theta)):
        rows_of, steps = estimator.robust(problem, estimate), problem.source.steps
        if steps and steps[0].partialled and is_one_linear_equation(problem.source):
            effect = estimator.through_projection(problem, estimate)
            if effect is not None:
                return rows_of(problem.observations()) + effect
        return with_first_steps(problem, rows_of, estimator.reweights)
    rows_of = estimator.conventional(problem, estimate)
    rows = with_first_steps(problem, rows_of, every=not estimator.orthogonal)
    return centred(problem, rows) if estimator.center else rows


@dataclass(frozen=True)
class Sandwich:
    """A covariance in the solvers' coordinates, with no small-sample factor.

    ``size`` is what each variance would be if nothing cancelled, against which rounding is
    judged. ``perfect`` says that some equation or moment has no error at all. Wald statistics of a
    ``hotelling`` one follow that law. ``cause`` says why some variances are missing, if the
    covariance itself found that out.
    """

    matrix: Array
    size: Array
    perfect: bool = False
    hotelling: bool = False
    cause: str = ""

    def degrees(self, functions: Array) -> Any:
        """The degrees of freedom of each function's t, if the covariance has its own."""
        return None

    def law(self, functions: Array) -> Law | None:
        """That of their Wald statistic, if the covariance has its own."""
        return None

    def degenerate(self, functions: Array) -> Array:
        """Which of these linear functions have a variance that is rounding noise."""
        variances = ((functions @ self.matrix) * functions).sum(axis=1)
        return variances <= ROUNDING * (functions**2 @ self.size)

    def spanning(self, functions: Array) -> tuple[Array, Array]:
        """Functions F that are orthonormal in units of ``size``, and R, with ``R'F`` the given."""
        reach = np.sqrt(self.size)
        basis, upper = np.linalg.qr((functions * reach).T)
        return basis.T * reciprocal(reach), upper

    def singular(self, functions: Array) -> bool:
        """Whether some combination of them is degenerate."""
        spanning = self.spanning(functions)[0]
        return not np.linalg.eigvalsh(spanning @ self.matrix @ spanning.T)[0] > ROUNDING


@dataclass(frozen=True, kw_only=True)
class WithDegrees(Sandwich):
    """One that gives t(df), and F(r, df) or else Hotelling's law."""

    df: int

    def degrees(self, functions: Array) -> int:
        return self.df

    def law(self, functions: Array) -> Law:
        return Law.hotelling(self.df, len(functions)) if self.hotelling else Law(self.df)


def sandwich(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Sandwich:
    """``sum_ij K_ij psi_i psi_j'``, or the method's unadjusted covariance."""
    theta, dependence = estimate.theta, problem.dependence
    if problem.homoskedastic:
        out = estimator.unadjusted(problem, estimate)
        size = out.diagonal()
    else:
        rows = influence_rows(estimator, problem, estimate, misspecified)
        out = dependence.outer(rows, problem.mass)
        size = out.diagonal()
        if not dependence.independent:
            size = np.maximum(size, squares(rows))
        if not dependence.definite and cholesky(out) is None:
            out = _without_negative_part(out, Independent().outer(rows, problem.mass), dependence)
    # The checks below cost a pass over the rows, so they wait for a variance that is tiny.
    magnitude = np.abs(theta).max()
    perfect = size.min() <= (1e-9 * magnitude) ** 2 and fits_perfectly(problem, theta)
    if perfect:
        size = np.maximum(size, (1e-5 * magnitude) ** 2)
    elif size.min() <= 1e-12 * size.max():
        size = np.maximum(size, _pooled_variances(problem, theta))
    return Sandwich((out + out.T) / 2, size, perfect)


def _pooled_variances(problem: Problem, theta: Array) -> Array | float:
    """The variances of 2SLS if every row had the mean squared residual of its equation."""
    if problem.moments.product_form() is None or problem.source.conditioning is not None:
        return 0.0
    response = sensitivity(problem.first_weighting().root(theta), problem.sums(theta)[1])
    variance = Homoskedastic(problem.moments, problem.mass).matrix(theta)
    return ((response @ variance) * response).sum(axis=1)


def _without_negative_part(covariance: Array, reference: Array, dependence: Dependence) -> Array:
    """Zero the negative eigenvalues, measured against ``reference`` so that units do not matter."""
    factor = cholesky(reference)
    if factor is None:
        return covariance
    values, vectors = np.linalg.eigh(solve(factor, solve(factor, covariance).T))
    if values[0] < -1e-10:
        warn(
            "The covariance is not positive semi-definite, so its negative eigenvalues were set "
            f"to zero (Cameron, Gelbach and Miller 2011). {dependence.why_indefinite}"
        )
    return (factor @ vectors * np.maximum(values, 0.0)) @ (factor @ vectors).T
