"""Influence rows: how they are evaluated, and what first steps add to them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Observations, Problem
from momentreg.moments import first_steps
from momentreg.moments.protocol import PILOT, Moments
from momentreg.numerics.arrays import ALL, Array, reciprocal, scaled, stacked

# Derivatives of the estimate in each data row's mass, with all sums frozen at the estimate.
Influence = Callable[[Observations], Array]
_PILOT_STEP = 1e-3


def by_blocks(moments: Moments, rows_of: Callable[[slice], Array], whole: bool = False) -> Array:
    return stacked(rows_of, [ALL] if whole else moments.blocks(), moments.n)


def linear_influence(theta: Array, sensitivity: Array) -> Influence:
    """The rows ``-H g_i`` of an estimator that sets ``H`` times the moments to zero."""

    def rows(where: Observations) -> Array:
        return by_blocks(where.rows, lambda block: where.rows.at(theta, block).dot(-sensitivity.T))

    return rows


def with_first_steps(problem: Problem, rows_of: Influence, every: bool) -> Array:
    """Evaluate rows and add the effect of the first steps.

    Partialled steps and pilot estimates have no first-order effect while the moments hold, so they
    count only if ``every`` is set.
    """
    rows = rows_of(problem.observations())
    for number, step in enumerate(problem.source.steps):
        if step.partialled and not every:
            continue
        if step.partialled and problem.width > 1:
            raise NotApplicableError(
                "smooth= with s() or absorbed effects has no misspecification-robust covariance "
                "or bootstrap. Write those terms out, or drop smooth= and use cov_type='HAC'."
            )

        def moved(moments: Moments, row_by_row: bool = step.partialled) -> Array:
            return rows_of(problem.observations(moments, row_by_row))

        rows = rows + first_steps.effect(problem.moments, step, number, problem.mass, moved)
    if every and (influence := problem.moments.pilot_influence()) is not None:
        rows = rows + _through_pilot(problem, rows_of, influence)
    return rows


def _through_pilot(problem: Problem, rows_of: Influence, influence: Array) -> Array:
    """What each row's mass does to the total of the rows by moving a pilot estimate.

    That is the pilot's own ``influence`` times the derivative of the total in the pilot, which is
    a central difference over a small part of the pilot's standard error.
    """

    def total(move: Array) -> Array:
        return problem.mass @ rows_of(problem.observations(problem.moments.shifted({PILOT: move})))

    steps = _PILOT_STEP * np.linalg.norm(influence, axis=0)
    differences = np.array([total(move) - total(-move) for move in np.diag(steps)])
    return influence @ scaled(differences, reciprocal(2 * steps))


def centred(problem: Problem, rows: Array) -> Array:
    return rows - problem.mass @ rows / problem.mass.sum()


def moment_covariance(problem: Problem, theta: Array, center: bool) -> Array:
    """The variance of the moments' total, with what generated regressors add to it."""
    if not problem.source.generated:
        return problem.covariance(center).matrix(theta)
    rows = with_first_steps(problem, lambda where: where.rows.at(theta).rows(), every=False)
    return problem.dependence.outer(centred(problem, rows) if center else rows, problem.mass)
