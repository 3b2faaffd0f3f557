"""The covariance of an estimate, made from its influence rows."""

from __future__ import annotations

import numpy as np

from momentreg.errors import warn
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import centred, with_first_steps
from momentreg.estimators.problem import Problem
from momentreg.moments.variance.dependence import Independent
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, solve


def influence_rows(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Array:
    """The change in the estimate per unit of each data row's mass."""
    if misspecified and not (estimator.zeroes_moments and problem.solved_exactly(estimate.theta)):
        return with_first_steps(problem, estimator.robust(problem, estimate), every=True)
    rows_of = estimator.conventional(problem, estimate)
    rows = with_first_steps(problem, rows_of, every=not estimator.orthogonal)
    return centred(problem, rows) if estimator.center else rows


def sandwich(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Array:
    """``sum_ij K_ij psi_i psi_j'`` in the solvers' coordinates, with no small-sample factor."""
    if problem.homoskedastic:
        out = estimator.unadjusted(problem, estimate)
    else:
        rows = influence_rows(estimator, problem, estimate, misspecified)
        out = problem.dependence.outer(rows, problem.mass)
        if not problem.dependence.definite and cholesky(out) is None:
            out = _without_negative_part(out, Independent().outer(rows, problem.mass))
    return (out + out.T) / 2


def _without_negative_part(covariance: Array, reference: Array) -> Array:
    """Zero the negative eigenvalues, measured against ``reference`` so that units do not matter."""
    factor = cholesky(reference)
    if factor is None:
        return covariance
    values, vectors = np.linalg.eigh(solve(factor, solve(factor, covariance).T))
    if values[0] < -1e-10:
        warn(
            "The multi-way cluster covariance is not positive semi-definite, so its negative "
            "eigenvalues were set to zero (Cameron, Gelbach and Miller 2011). A dimension "
            "probably has too few clusters."
        )
    return (factor @ vectors * np.maximum(values, 0.0)) @ (factor @ vectors).T
