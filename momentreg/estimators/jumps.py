"""The search of a criterion that jumps, by Gauss-Newton steps on wide differences."""

from __future__ import annotations

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, quadratic_form, sensitivity
from momentreg.numerics.newton import NOT_FINITE, SearchResult

# In standard errors: a step that is not worth taking, and one that means no convergence.
_NEGLIGIBLE, _TOO_LONG = 0.01, 1.0


def remaining_step(problem: Problem, root: Array, theta: Array) -> tuple[Array, float]:
    """The Gauss-Newton step, and its length in standard errors. Bounds that bind stay."""
    (total, jacobian), box = problem.sums(theta), problem.source.box
    free = np.ones(len(theta), dtype=bool)
    if box is not None:
        gradient = (root @ total) @ root @ jacobian
        free = ~(((theta <= box.lower) & (gradient > 0)) | ((theta >= box.upper) & (gradient < 0)))
    step = np.zeros(len(theta))
    if not free.any():
        return step, 0.0
    response = sensitivity(root, jacobian[:, free])
    step[free] = -response @ total
    covariance = response @ problem.covariance(center=True).matrix(theta) @ response.T
    return step, float(np.sqrt(quadratic_form(step[free], covariance * problem.source.inflation)))


def gauss_newton(problem: Problem, root: Array, theta: Array) -> SearchResult:
    """Take the first of a step, its half, ..., its 32nd that lowers the criterion."""
    box = problem.source.box

    def value(x: Array) -> float:
        gap = root @ problem.moments.at(x).total(problem.mass)
        return float(gap @ gap / 2)

    theta = theta if box is None else box.clip(theta)
    least, length = value(theta), 0.0
    if not np.isfinite(least):
        return SearchResult(theta, np.inf, NOT_FINITE)
    for _ in range(problem.maxiter * bool(len(theta))):
        try:
            step, length = remaining_step(problem, root, theta)
        except SingularError:
            return SearchResult(
                theta, least, "over its step, some parameter does not move the moments"
            )
        points = (theta + step / 2**j for j in range(6 * (not length < _NEGLIGIBLE)))
        trials = ((value(x), x) for x in (points if box is None else map(box.clip, points)))
        if (found := next((pair for pair in trials if pair[0] < least), None)) is None:
            break
        least, theta = found
    if np.isnan(length):
        return SearchResult(theta, least, "it stopped where the moments are the same in every row")
    if not length < _TOO_LONG:
        return SearchResult(
            theta, least, f"it stopped {length:.2g} standard errors short of its target"
        )
    return SearchResult(theta, least)
