"""Influence rows with their first steps, from which every covariance is made."""

from __future__ import annotations

from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimate, Estimator, Influence
from momentreg.estimators.gmm import solved_exactly
from momentreg.estimators.problem import Problem
from momentreg.moments import first_steps
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array


def influence_rows(
    estimator: Estimator, problem: Problem, estimate: Estimate, misspecified: bool
) -> Array:
    """The change in the estimate per unit of each data row's mass."""
    if misspecified and not (estimator.zeroes_moments and solved_exactly(problem, estimate)):
        return with_first_steps(problem, estimator.robust(problem, estimate), every=True)
    rows_of = estimator.conventional(problem, estimate)
    rows = with_first_steps(problem, rows_of, every=not estimator.orthogonal)
    return _centred(problem, rows) if estimator.center else rows


def with_first_steps(problem: Problem, rows_of: Influence, every: bool) -> Array:
    """Evaluate rows and add the effect of the first steps; of the partialled ones if ``every``."""
    rows = rows_of(problem.view())
    for number, step in enumerate(problem.source.steps):
        if step.partialled and not every:
            continue
        if step.partialled and problem.width > 1:
            raise NotApplicableError(
                "smooth= with s() or absorbed effects has no misspecification-robust covariance "
                "or bootstrap. Write those terms out, or drop smooth= and use cov_type='HAC'."
            )

        def moved(moments: Moments, row_by_row: bool = step.partialled) -> Array:
            return rows_of(problem.view(moments, row_by_row))

        rows = rows + first_steps.effect(problem.moments, step, number, problem.mass, moved)
    return rows


def _centred(problem: Problem, rows: Array) -> Array:
    return rows - problem.mass @ rows / problem.mass.sum()


def moment_covariance(problem: Problem, theta: Array, center: bool) -> Array:
    """The variance of the moments' total, with what generated regressors add to it."""
    if not problem.source.generated:
        return problem.covariance(center).matrix(theta)
    rows = with_first_steps(problem, lambda view: view.rows.at(theta).rows(), every=False)
    return problem.dependence.outer(_centred(problem, rows) if center else rows, problem.mass)
