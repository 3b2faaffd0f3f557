"""Influence rows: how they are evaluated, and what earlier estimates add to them.

Influence row i is the derivative of the estimate in the mass of data row i. An estimator gives its
rows as a function of ``Observations``, which holds the moments of the data rows as ``rows``. All
sums inside that function are frozen at the estimate.

The moments may depend on earlier estimates: first steps, and a pilot. A row's mass moves those
too. Their effect is found here for any estimator, by evaluating its function on moments in which
the earlier estimate has been moved a little.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.problem import Observations, Problem
from momentreg.moments import first_steps
from momentreg.moments.protocol import PILOT, Moments
from momentreg.numerics.arrays import ALL, Array, reciprocal, scale_rows, stacked

# Gives the influence rows, of shape (n, k).
Influence = Callable[[Observations], Array]

# The step of the central difference in a pilot estimate, in its standard errors.
_PILOT_STEP = 1e-3


def by_blocks(moments: Moments, rows_of: Callable[[slice], Array], whole: bool = False) -> Array:
    """Stack ``rows_of(block)`` over the moments' blocks of rows; if ``whole``, use one block."""
    return stacked(rows_of, [ALL] if whole else moments.blocks(), moments.n)


def linear_influence(theta: Array, sensitivity: Array) -> Influence:
    """The influence rows ``-H g_i``, for the moment rows g_i at theta.

    They belong to an estimator that solves ``H sum g_i = 0``, where H is the (k, q) matrix
    ``sensitivity``, scaled so that H times the moments' Jacobian is the identity.
    """

    def rows(observations: Observations) -> Array:
        moments = observations.rows
        return by_blocks(moments, lambda block: moments.at(theta, block).dot(-sensitivity.T))

    return rows


def with_first_steps(problem: Problem, rows_of: Influence, all_steps: bool) -> Array:
    """Evaluate influence rows, and add the effect of the earlier estimates.

    Generated regressors always count. Partialled steps and a pilot have no first-order effect
    while the moments hold, so they count only if ``all_steps`` is true.
    """

    def rows_at(moved: Moments, row_by_row: bool) -> Array:
        return rows_of(problem.observations(moved, row_by_row=row_by_row))

    rows = rows_of(problem.observations())
    for number, step in enumerate(problem.source.first_steps):
        if step.partialled and not all_steps:
            continue
        has_windows = problem.width > 1
        if step.partialled and has_windows:
            raise NotApplicableError(
                "A fit with smooth= has no misspecification-robust covariance or bootstrap if the "
                "model has s() or absorbed effects. Write those terms out with bs() and C(), or "
                "drop smooth= and use cov_type='HAC'."
            )
        # A partialled step moves all rows at once, so each row must show only its own effect.
        moved_rows = partial(rows_at, row_by_row=step.partialled)
        rows = rows + first_steps.effect(problem.moments, step, number, problem.mass, moved_rows)
    if all_steps:
        pilot_influence = problem.moments.pilot_influence()
        if pilot_influence is not None:
            rows = rows + _through_pilot(problem, rows_of, pilot_influence)
    return rows


def _through_pilot(problem: Problem, rows_of: Influence, pilot_influence: Array) -> Array:
    """What each row's mass does to the estimate by moving the pilot.

    By the chain rule, that is the pilot's own influence rows times the derivative, in the pilot,
    of the total of ``rows_of``. The derivative is a central difference.
    """

    def total_after(move: Array) -> Array:
        moved = problem.moments.shifted({PILOT: move})
        return problem.mass @ rows_of(problem.observations(moved))

    steps = _PILOT_STEP * np.linalg.norm(pilot_influence, axis=0)
    differences = np.array([total_after(move) - total_after(-move) for move in np.diag(steps)])
    return pilot_influence @ scale_rows(differences, reciprocal(2 * steps))


def centred(problem: Problem, rows: Array) -> Array:
    """The rows less their mean under the problem's mass."""
    return rows - problem.mass @ rows / problem.mass.sum()


def moment_covariance(problem: Problem, theta: Array, center: bool) -> Array:
    """The (q, q) variance of the moments' total, with what generated regressors add to it.

    With ``center``, it is estimated from the moment rows less their mean.
    """
    if not problem.source.has_generated_regressors:
        return problem.covariance(center).matrix(theta)

    def moment_rows(observations: Observations) -> Array:
        return observations.rows.at(theta).rows()

    rows = with_first_steps(problem, moment_rows, all_steps=False)
    return problem.dependence.outer(centred(problem, rows) if center else rows, problem.mass)
