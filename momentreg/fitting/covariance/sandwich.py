"""The sandwich covariance of an estimate, and the record that holds any covariance.

Each estimator gives influence rows psi_i: the change in the estimate per unit of row i's mass. The
sandwich is ``sum_ij K_ij psi_i psi_j'``, where K is the dependence between the rows.

A variance can be zero in truth, as when the model fits exactly the rows that identify a parameter.
Floating point then gives a tiny number, and a t statistic that means nothing. So a ``Sandwich``
also keeps *gross variances*: what each variance would be if nothing cancelled. A variance that is
a tiny share of its gross variance is *degenerate*, and is reported as unavailable.

Everything here is in the solvers' coordinates, theta. An argument called ``functions`` is a matrix
with k columns, each row of which is a linear function of theta.
"""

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
from momentreg.numerics.arrays import Array, column_squares, reciprocal
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import cholesky, sensitivity, solve

#: A variance below this share of its gross variance is what rounding leaves of zero.
ROUNDING = 1e-13
# A gross standard error below this share of the largest parameter suggests a perfect fit.
_SUSPECT_PERFECT_FIT = 1e-9
# In a perfect fit, gross standard errors are raised to this share of the largest parameter.
_LEAST_ERROR_IF_PERFECT = 1e-5
# A gross variance below this share of the largest one may itself be rounding.
_SUSPECT_GROSS_VARIANCE = 1e-12
# An eigenvalue counts as negative below this, relative to the covariance of independent rows.
_NEGATIVE = -1e-10


def influence_rows(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Array:
    """The change in the estimate per unit of each row's mass, of shape (n, k).

    With ``misspecified``, the rows do not assume that the moments hold. Either way they include
    the effect of any first steps.
    """
    # Where the estimate sets the moments to zero, the two forms of the rows agree.
    if misspecified and not (estimator.zeroes_moments and problem.solved_exactly(estimate.theta)):
        return _robust_rows(estimator, problem, estimate)
    rows_of = estimator.conventional(problem, estimate)
    # An ``orthogonal`` method uses instruments that are free of any partialled step, so that
    # estimating such a step adds nothing to its rows.
    rows = with_first_steps(problem, rows_of, all_steps=not estimator.orthogonal)
    return centred(problem, rows) if estimator.center else rows


def _robust_rows(estimator: Estimator, problem: Problem, estimate: Estimate) -> Array:
    """The misspecification-robust influence rows, with the effect of any first steps."""
    rows_of = estimator.robust(problem, estimate)
    steps = problem.source.first_steps
    if steps and steps[0].partialled and is_one_linear_equation(problem.source):
        # The estimator may know the effect of partialling out, which saves numerical differences.
        effect = estimator.effect_of_partialling(problem, estimate)
        if effect is not None:
            return rows_of(problem.observations()) + effect
    # ``all_steps`` also counts partialled steps and a pilot, which matter if the moments fail.
    return with_first_steps(problem, rows_of, all_steps=estimator.reweights)


@dataclass(frozen=True)
class Sandwich:
    """The covariance of theta, before any small-sample correction.

    Attributes
    ----------
    matrix : array of shape (k, k)
        The covariance.
    gross_variances : array of shape (k,)
        What each variance would be if nothing cancelled. Rounding is judged against these.
    perfect : bool
        Whether some equation or moment is fitted without any residual.
    hotelling : bool
        Whether Wald statistics follow Hotelling's law.
    cause : str
        Why some variances are missing, if the covariance itself found that out.
    """

    matrix: Array
    gross_variances: Array
    perfect: bool = False
    hotelling: bool = False
    cause: str = ""

    def degrees(self, functions: Array) -> Any:
        """The degrees of freedom of t: one number, or one for each function.

        None means that this covariance has none of its own, and leaves them to ``small=``.
        """
        return None

    def law(self, functions: Array) -> Law | None:
        """The distribution of the functions' joint Wald statistic; None leaves it to ``small=``."""
        return None

    def degenerate(self, functions: Array) -> Array:
        """For each function, whether its variance is only rounding noise."""
        variances = ((functions @ self.matrix) * functions).sum(axis=1)
        return variances <= ROUNDING * (functions**2 @ self.gross_variances)

    def spanning(self, functions: Array) -> tuple[Array, Array]:
        """A well-conditioned basis F of these functions, and the R for which ``R'F`` gives them.

        The rows of F are orthonormal when each parameter is measured in gross standard errors.
        """
        gross_errors = np.sqrt(self.gross_variances)
        basis, upper = np.linalg.qr((functions * gross_errors).T)
        return basis.T * reciprocal(gross_errors), upper

    def singular(self, functions: Array) -> bool:
        """Whether some combination of the functions is degenerate."""
        basis, _ = self.spanning(functions)
        least_variance = np.linalg.eigvalsh(basis @ self.matrix @ basis.T)[0]
        return not least_variance > ROUNDING  # NaN counts as singular.


@dataclass(frozen=True, kw_only=True)
class WithDegrees(Sandwich):
    """A covariance with ``df`` degrees of freedom of its own.

    A single function gives t(df). A test of r functions gives F(r, df), or else Hotelling's law.
    """

    df: int

    def degrees(self, functions: Array) -> int:
        """``df``, which is the same for every function."""
        return self.df

    def law(self, functions: Array) -> Law:
        """The F or Hotelling law of a joint test of these functions."""
        return Law.hotelling(self.df, len(functions)) if self.hotelling else Law(self.df)


def sandwich(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Sandwich:
    """The sandwich covariance; or, under homoskedasticity, the estimator's unadjusted one."""
    if problem.homoskedastic:
        matrix = estimator.unadjusted(problem, estimate)
        gross = matrix.diagonal()
    else:
        dependence = problem.dependence
        rows = influence_rows(estimator, problem, estimate, misspecified)
        matrix = dependence.outer(rows, problem.mass)
        gross = matrix.diagonal()
        if not dependence.independent:
            # Correlated rows can cancel each other, which their own squares cannot.
            gross = np.maximum(gross, column_squares(rows))
        if not dependence.definite and cholesky(matrix) is None:
            if_independent = Independent().outer(rows, problem.mass)
            matrix = _without_negative_part(matrix, if_independent, dependence)

    # If the residuals are themselves rounding noise, so are the gross variances, and they need a
    # floor. Each check costs a pass over the rows, so it waits for a variance that is tiny.
    theta = estimate.theta
    largest = np.abs(theta).max()
    is_suspect = gross.min() <= (_SUSPECT_PERFECT_FIT * largest) ** 2
    perfect = is_suspect and fits_perfectly(problem, theta)
    if perfect:
        gross = np.maximum(gross, (_LEAST_ERROR_IF_PERFECT * largest) ** 2)
    elif gross.min() <= _SUSPECT_GROSS_VARIANCE * gross.max():
        gross = np.maximum(gross, _pooled_variances(problem, theta))
    return Sandwich((matrix + matrix.T) / 2, gross, perfect)


def _pooled_variances(problem: Problem, theta: Array) -> Array | float:
    """The variances of 2SLS if every row had the mean squared residual of its equation.

    The result is zero for a model without a product form, or with a conditional restriction.
    """
    if problem.moments.product_form() is None or problem.source.conditioning is not None:
        return 0.0
    weight_root = problem.first_weighting().root(theta)  # One-step GMM's, as in 2SLS.
    _, jacobian = problem.sums(theta)
    response = sensitivity(weight_root, jacobian)
    moment_covariance = Homoskedastic(problem.moments, problem.mass).matrix(theta)
    return ((response @ moment_covariance) * response).sum(axis=1)


def _without_negative_part(covariance: Array, reference: Array, dependence: Dependence) -> Array:
    """The covariance with its negative eigenvalues set to zero (Cameron, Gelbach and Miller 2011).

    The eigenvalues are taken relative to ``reference``, so that the parameters' scales do not
    matter. If that is singular, the covariance is returned as it is.
    """
    lower = cholesky(reference)
    if lower is None:
        return covariance
    eigenvalues, eigenvectors = np.linalg.eigh(solve(lower, solve(lower, covariance).T))
    if eigenvalues[0] < _NEGATIVE:
        warn(
            "The covariance is not positive semi-definite, so its negative eigenvalues were set "
            f"to zero (Cameron, Gelbach and Miller 2011). {dependence.why_indefinite}"
        )
    directions = lower @ eigenvectors
    return (directions * np.maximum(eigenvalues, 0.0)) @ directions.T
