"""Better starting points, from least squares on the parameters that enter a residual linearly.

The intercept and slope of a Box-Cox model, for example, depend on the power and on the units of the
response. If they are far off, the misfit swamps the residual, and a search cannot see the power.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import inverse

_UNCHANGED = 1e-8
_SHRUNK = 0.1
_EVALUATIONS_PER_PARAMETER = 40


class LinearPart:
    """The parameters in which a problem's residuals are jointly linear.

    The columns of ``linear`` move those parameters, and the columns of ``others`` move the rest.
    """

    def __init__(self, problem: Problem) -> None:
        self.moments, self.start = problem.moments, problem.source.start
        coordinates = problem.source.coordinates
        unconstrained = coordinates.constrained is None
        axes = inverse(coordinates.basis) if unconstrained else np.eye(len(self.start))
        residuals, slopes = self._stacked(self.start, axes)
        lengths = np.linalg.norm(slopes, axis=0)
        steps = np.linalg.norm(residuals) * reciprocal(lengths)
        chosen: list[int] = []
        for j in np.flatnonzero(steps > 0):
            change = self._stacked(self.start + steps[j] * axes[:, j], axes)[1] - slopes
            if (np.linalg.norm(change, axis=0) <= _UNCHANGED * lengths)[[*chosen, j]].all():
                chosen.append(int(j))
        self.linear, self.others = axes[:, chosen], np.delete(axes, chosen, axis=1)

    def _stacked(self, theta: Array, directions: Array) -> tuple[Array, Array]:
        """The residuals of all equations, and their derivatives along some directions."""
        residuals, slopes = self.moments.rows_and_slopes(theta)
        return residuals.T.ravel(), np.vstack(slopes) @ directions

    def fitted(self, theta: Array) -> Array:
        """The point with its linear parameters at their least-squares values, given the rest."""
        residuals, slopes = self._stacked(theta, self.linear)
        if not (slopes.size and np.isfinite(residuals).all() and np.isfinite(slopes).all()):
            return theta
        units = reciprocal(np.abs(slopes).max(axis=0))
        # Any solution serves as a start, so collinear slopes do no harm.
        step = units * np.linalg.lstsq(slopes * units, -residuals, rcond=None)[0]
        return theta + self.linear @ step

    def has_shrunk(self, theta: Array, reference: Array) -> bool:
        """Whether the other parameters make some residual far smaller than at a reference point."""
        points = (self.fitted(theta), self.fitted(reference))
        now, before = (np.linalg.norm(self.moments.at(point).rows(), axis=0) for point in points)
        return bool((now < _SHRUNK * before).any())

    def profiled(self, criterion: Callable[[Array], float]) -> Array:
        """A rough minimum near the model's start, with the linear parameters fitted at each step.

        This follows a narrow curved valley, along which Newton's method makes little progress.
        """
        from scipy.optimize import minimize

        size = self.others.shape[1]
        if not size or not self.linear.size:
            return self.fitted(self.start)

        def point(move: Array) -> Array:
            return self.fitted(self.start + self.others @ move)

        options = {
            "initial_simplex": np.vstack([np.zeros(size), 0.1 * np.eye(size)]),
            "maxfev": _EVALUATIONS_PER_PARAMETER * size,
        }
        found = minimize(
            lambda move: np.nan_to_num(criterion(point(move)), nan=np.inf),
            np.zeros(size),
            method="Nelder-Mead",
            options=options,
        )
        return point(found.x)
