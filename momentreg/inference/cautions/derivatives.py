"""How each row's moments respond to a function of the parameters, in any model.

In a regression, these derivatives give each row's leverage, and the noise in the first stage. They
are found by finite differences, so they give the same figures for any other moments.
"""

from __future__ import annotations

import contextlib

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import (
    ALL,
    Array,
    column_squares,
    reciprocal,
    times,
)
from momentreg.numerics.linalg import SingularError, inverse_root, solve

# The step of a finite difference, in standard errors.
_STEP = 1e-3


class MomentDerivatives:
    """Each row's derivative of the whitened moments, in the direction that a function measures.

    With G the whitened Jacobian, function j with the gradient c has the direction
    ``d = (G'G)^-1 c``, scaled so that Gd has length one.
    """

    def __init__(self, fit: Fit, in_theta: Array) -> None:
        self._moments = fit.problem.moments
        self._theta = fit.estimate.theta
        self._rows = self._moments.at(self._theta, ALL).rows()
        self._root = _whitener(self._rows, fit.problem)
        _, jacobian = fit.problem.sums(self._theta)
        self._jacobian = self._root @ jacobian
        directions = solve(self._jacobian.T @ self._jacobian, in_theta.T)
        lengths = np.linalg.norm(self._jacobian @ directions, axis=0)
        self._directions = directions * reciprocal(lengths)

    def _change(self, j: int) -> Array:
        """How each row's moments change with a small step in function j's direction."""
        moved = self._moments.at(self._theta + _STEP * self._directions[:, j], ALL)
        return moved.rows() - self._rows

    def by_row(self, j: int) -> Array:
        """The n by q derivatives, which sum to Gd."""
        return times(self._change(j), self._root.T / _STEP)

    def whitened_rows(self) -> Array:
        """The n by q moments themselves."""
        return times(self._rows, self._root.T)

    def leverages(self, j: int) -> Array:
        """The part of each row's derivative that lies along Gd. They sum to one."""
        along = self._root.T @ (self._jacobian @ self._directions[:, j])
        return self._change(j) @ (along / _STEP)


def _whitener(rows: Array, problem: Problem) -> Array:
    """A root of the first step's weight matrix, or else of the inverse covariance of ``rows``.

    If the rows cannot estimate that covariance, only its diagonal is used.
    """
    if problem.moments.metric() is None:
        covariance = rows.T @ rows
        if problem.moments.n >= 2 * len(covariance):
            with contextlib.suppress(SingularError):
                return inverse_root(covariance)
        return np.diag(reciprocal(np.sqrt(covariance.diagonal())))
    root = problem.first_weighting().root(problem.source.start)
    return root / np.sqrt(column_squares(rows) @ column_squares(root) / len(root))
