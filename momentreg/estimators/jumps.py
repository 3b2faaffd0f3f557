"""Minimise a GMM criterion that jumps, by Gauss-Newton steps.

Moments that hold an indicator, or a simulated discrete choice, are step functions of the
parameters. Their Jacobian G is then a difference over a wide step, and they have no Hessian, so
the usual Newton search cannot verify a minimum. This search goes on while its steps lower the
criterion, and succeeds if the step that remains is small beside the standard errors.

The criterion is ``g'Wg / 2``, for the total g of the moments and the weight matrix
``W = root'root``. The model's bounds on theta, if it has any, are ``problem.source.box``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, quadratic_form, sensitivity
from momentreg.numerics.newton import NOT_FINITE, SearchResult

# A step of fewer standard errors than this is not worth taking.
_NEGLIGIBLE = 0.01
# The search has failed if a step of this many standard errors remains.
_TOO_LONG = 1.0
# The shares of a step that are tried, in this order.
_SHARES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)


class Step(NamedTuple):
    """A step of the search.

    Attributes
    ----------
    move : Array
        The change in theta.
    length : float
        Its length in standard errors; NaN if the covariance of the estimate is singular.
    """

    move: Array
    length: float


def gauss_newton(problem: Problem, root: Array, theta: Array) -> SearchResult:
    """Minimise the criterion from ``theta``, within the bounds."""
    theta = _within_bounds(problem, theta)
    value = _criterion(problem, root, theta)
    if not np.isfinite(value):
        return SearchResult(theta, np.inf, NOT_FINITE)
    if not len(theta):
        return SearchResult(theta, value)

    length = 0.0
    for _ in range(problem.maxiter):
        try:
            move, length = remaining_step(problem, root, theta)
        except SingularError:
            return SearchResult(
                theta,
                value,
                "some parameter does not move the moments over the step that is used to take "
                "their slopes",
            )
        if length < _NEGLIGIBLE:
            break
        for share in _SHARES:
            trial = _within_bounds(problem, theta + share * move)
            trial_value = _criterion(problem, root, trial)
            if trial_value < value:
                theta, value = trial, trial_value
                break
        else:
            break  # No share of the step lowers the criterion.
    return SearchResult(theta, value, _failure(length))


def remaining_step(problem: Problem, root: Array, theta: Array) -> Step:
    """The Gauss-Newton step ``-(G'WG)^-1 G'W g`` from theta.

    A parameter stays where it is if it is on a bound and the gradient pushes it outwards.
    """
    total, jacobian = problem.sums(theta)
    box = problem.source.box
    free = np.ones(len(theta), dtype=bool)
    if box is not None:
        gradient = (root @ total) @ root @ jacobian
        held_at_lower = (theta <= box.lower) & (gradient > 0)
        held_at_upper = (theta >= box.upper) & (gradient < 0)
        free = ~(held_at_lower | held_at_upper)
    move = np.zeros(len(theta))
    if not free.any():
        return Step(move, 0.0)
    response = sensitivity(root, jacobian[:, free])
    move[free] = -response @ total
    covariance = response @ problem.covariance(center=True).matrix(theta) @ response.T
    # The inflation allows for the noise of a simulated model.
    squared_length = quadratic_form(move[free], covariance * problem.source.inflation)
    return Step(move, float(np.sqrt(squared_length)))


def _criterion(problem: Problem, root: Array, theta: Array) -> float:
    """``g'Wg / 2`` at theta."""
    weighted_total = root @ problem.moments.at(theta).total(problem.mass)
    return float(weighted_total @ weighted_total / 2)


def _within_bounds(problem: Problem, theta: Array) -> Array:
    """The point nearest to theta that respects the bounds."""
    box = problem.source.box
    return theta if box is None else box.clip(theta)


def _failure(length: float) -> str | None:
    """Why a search has failed, given the length of its last step; None if it has converged."""
    if np.isnan(length):
        return "it stopped where the moments are the same in every row"
    if length >= _TOO_LONG:
        return (
            f"it stopped {length:.2g} standard errors short of the minimum that the slopes of the "
            "moments predict"
        )
    return None
