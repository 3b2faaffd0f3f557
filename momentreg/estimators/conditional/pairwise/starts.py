"""Better starting points, from least squares on the parameters that enter a residual linearly.

The intercept and slope of a Box-Cox model, for example, depend on the power and on the scale of the
response. If they are far off, the misfit swamps the residual, and a search cannot see the power.
For any given power, least squares finds them at once.

The problem here is that of a conditional restriction, whose moments are the residuals themselves.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import inverse

# A derivative counts as constant if it changes by at most this share of its length.
_UNCHANGED = 1e-8
# A residual has shrunk if its length is under this share of what it was.
_SHRUNK = 0.1
# The search for a rough minimum: its first step in each nonlinear parameter, and its budget.
_FIRST_STEP = 0.1
_EVALUATIONS_PER_PARAMETER = 40


class LinearPart:
    """The parameters in which a problem's residuals are jointly linear, as found by trial.

    Attributes
    ----------
    moments : Moments
        The residuals.
    start : Array
        The model's starting value of theta.
    linear, nonlinear : Array
        Each column is the direction in which theta moves with one parameter. ``linear`` has those
        of the linear parameters, and ``nonlinear`` has the rest.
    """

    def __init__(self, problem: Problem) -> None:
        self.moments = problem.moments
        self.start = problem.source.start
        # Theta mixes the user's parameters, and it is those that may be linear. Under constraints
        # they cannot move one at a time, so the axes of theta stand in.
        coordinates = problem.source.coordinates
        if coordinates.constrained is None:
            axes = inverse(coordinates.basis)
        else:
            axes = np.eye(len(self.start))
        positions = self._linear_positions(axes)
        self.linear = axes[:, positions]
        self.nonlinear = np.delete(axes, positions, axis=1)

    def _linear_positions(self, axes: Array) -> list[int]:
        """Return the positions of some columns of ``axes`` in which the residuals are linear.

        Each parameter in turn is moved far enough to change the residuals by their own length. It
        joins the set if that changes neither its own derivative nor those of the set so far.
        """
        residuals, slopes = self._residuals_and_slopes(self.start, axes)
        slope_lengths = np.linalg.norm(slopes, axis=0)
        steps = np.linalg.norm(residuals) * reciprocal(slope_lengths)
        positions: list[int] = []
        for j in np.flatnonzero(steps > 0):
            _, moved_slopes = self._residuals_and_slopes(self.start + steps[j] * axes[:, j], axes)
            unchanged = np.linalg.norm(moved_slopes - slopes, axis=0) <= _UNCHANGED * slope_lengths
            if unchanged[j] and unchanged[positions].all():
                positions.append(int(j))
        return positions

    def _residuals_and_slopes(self, theta: Array, directions: Array) -> tuple[Array, Array]:
        """Return all equations' residuals as one vector, and its derivative in each direction."""
        residuals, slopes = self.moments.rows_and_slopes(theta)
        return residuals.T.ravel(), np.vstack(slopes) @ directions

    def fitted(self, theta: Array) -> Array:
        """Return theta with its linear parameters at their least-squares values, given the rest."""
        residuals, slopes = self._residuals_and_slopes(theta, self.linear)
        if not (slopes.size and np.isfinite(residuals).all() and np.isfinite(slopes).all()):
            return theta
        rescaling = reciprocal(np.abs(slopes).max(axis=0))
        # Any solution serves as a start, so collinear slopes do no harm.
        step = rescaling * np.linalg.lstsq(slopes * rescaling, -residuals, rcond=None)[0]
        return theta + self.linear @ step

    def has_shrunk(self, theta: Array, reference: Array) -> bool:
        """Whether some equation's residual is far smaller at ``theta`` than at ``reference``.

        The linear parameters are fitted at both, so only the nonlinear ones can be the cause.
        """
        lengths = self._fitted_lengths(theta)
        return bool((lengths < _SHRUNK * self._fitted_lengths(reference)).any())

    def _fitted_lengths(self, theta: Array) -> Array:
        """Return the length of each equation's residual, once the linear parameters are fitted."""
        return np.linalg.norm(self.moments.at(self.fitted(theta)).rows(), axis=0)

    def rough_minimum(self, criterion: Callable[[Array], float]) -> Array:
        """Return a rough minimum of a function of theta, near the model's start.

        Nelder and Mead's method moves the nonlinear parameters, and the linear ones are fitted at
        each step. This follows a narrow curved valley, where Newton's method makes little progress.
        """
        from scipy.optimize import minimize

        n_nonlinear = self.nonlinear.shape[1]
        if not n_nonlinear or not self.linear.size:
            return self.fitted(self.start)

        def theta_after(move: Array) -> Array:
            return self.fitted(self.start + self.nonlinear @ move)

        def value_after(move: Array) -> float:
            return np.nan_to_num(criterion(theta_after(move)), nan=np.inf)

        no_move = np.zeros(n_nonlinear)
        options = {
            "initial_simplex": np.vstack([no_move, _FIRST_STEP * np.eye(n_nonlinear)]),
            "maxfev": _EVALUATIONS_PER_PARAMETER * n_nonlinear,
        }
        result = minimize(value_after, no_move, method="Nelder-Mead", options=options)
        return theta_after(result.x)
