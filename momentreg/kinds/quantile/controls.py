"""Solve a linear quantile equation through its convexity in the exogenous coefficients.

The moments are ``Z'v(u)``, for instruments Z, residuals u and a smoothed sign v. A ``Kernel`` gives
``v(u) = Phi(u / h) - (1 - tau)`` for a quantile tau and a bandwidth h. Its derivative, the
*density*, is nearly zero for rows that lie more than a few bandwidths from the fit. A search on the
squared moments stalls where too few rows are near, since the moments are then flat.

The *controls* are the regressors that are their own instruments. Their moments are the gradient of
a convex function, the smoothed check loss, so they can be solved from any start. What remains is a
search over the few endogenous coefficients.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentreg.kinds.quantile.moments import Kernel
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, gram, scale_rows, times
from momentreg.numerics.linalg import cholesky, cholesky_solve, inverse_root

# Lengths of the moments, in their standard errors. A search aims for the first. It settles for the
# second, because the rounding of large residuals can keep the moments from the last digits.
_SOLVED = 1e-10
_NEARLY_SOLVED = 1e3 * _SOLVED
# A column lies among the instruments if the cosine of its angle with them exceeds this.
_SPANNED = 1 - 1e-12

_MOST_NEWTON_STEPS = 200
_MOST_DAMPINGS = 40
_MOST_OUTER_STEPS = 30
_MOST_DOUBLINGS = 100
# A Gauss-Newton step is not worth taking if it would change the moments by less than this share.
_LEAST_CHANGE = 1e-3
# The shares of a Gauss-Newton step that are tried in turn.
_STEP_SHARES = 0.3 ** np.arange(6)
# A bandwidth covers every direction if the least density exceeds this share of the greatest.
_COVERED = 0.05
# Moves of an endogenous coefficient, as the change that they make in the residuals over the
# residuals' spread.
_GRID = np.tan(np.linspace(0.05, 1.4, 20))
_MOST_GRID_STARTS = 3


class PrincipalDensities(NamedTuple):
    """How densely rows lie near the fit, along each principal direction of the controls.

    Attributes
    ----------
    densities : array of c
        The eigenvalues of the controls' Hessian ``X' diag(v'(u)) X``, from the greatest down.
    axes : array, k x k
        Directions in theta, as columns: the endogenous ones, and then one for each density.
    """

    densities: Array
    axes: Array


class _NewtonStep(NamedTuple):
    """A step in the controls' coefficients, with the residuals and the gradient after it."""

    move: Array
    u: Array
    gradient: Array


class Controls:
    """A linear equation, split into c directions of controls and k - c endogenous directions.

    Residuals, their slopes and instruments all carry the root of the sampling weights.

    Attributes
    ----------
    residuals : Moments
        The residual as a function of theta, in one column.
    z : array, n x q
        The orthonormal instruments.
    root_weight : array of n
        The roots of the sampling weights, or ones.
    slope : array, n x k
        The derivatives of the residuals in theta.
    exogenous, endogenous : arrays, k x c and k x (k - c)
        Directions in theta, as columns. Each moves the residuals by a column of length one. For an
        exogenous direction, that column lies among the instruments.
    x : array, n x c
        The controls X: the columns by which the exogenous directions move the residuals.
    to_control_moments : array, c x q
        X'Z, which turns the moments Z'v into those of the controls, X'v.
    """

    def __init__(self, residuals: Moments, z: Array, root_weight: Array) -> None:
        self.residuals = residuals
        self.z = z
        self.root_weight = root_weight
        # The equation is linear, so its slope is the same at every theta.
        self.slope = residuals.at(np.zeros(residuals.k)).pull(np.ones(1))

        # The singular values are the canonical correlations of the regressors and the instruments.
        whitener = inverse_root(self.slope.T @ self.slope).T
        _, cosines, directions = np.linalg.svd(z.T @ self.slope @ whitener)
        n_controls = np.count_nonzero(cosines > _SPANNED)
        self.exogenous = whitener @ directions[:n_controls].T
        self.endogenous = whitener @ directions[n_controls:].T
        self.x = times(self.slope, self.exogenous)
        self.to_control_moments = self.x.T @ z

    def _u(self, theta: Array) -> Array:
        """The residuals, unweighted."""
        return self.residuals.at(theta).rows()[:, 0] / self.root_weight

    def _moments(self, kernel: Kernel, theta: Array) -> Array:
        """The q-vector Z'v."""
        return (self.root_weight * kernel.value(self._u(theta))) @ self.z

    def is_solution(self, kernel: Kernel, theta: Array) -> bool:
        """Whether all the moments are zero at theta, but for rounding."""
        return _length(self._moments(kernel, theta)) <= _NEARLY_SOLVED * kernel.indicator_std

    # How many rows lie near the fit.

    def principal_densities(self, kernel: Kernel, theta: Array) -> PrincipalDensities:
        """The density of the rows at the fit, along each principal direction of the controls."""
        values, vectors = np.linalg.eigh(gram(self.x, kernel.density(self._u(theta))))
        axes = np.hstack([self.endogenous, self.exogenous @ vectors[:, ::-1]])
        return PrincipalDensities(values[::-1], axes)

    def covering_bandwidth(self, kernel: Kernel, theta: Array) -> float:
        """The kernel's bandwidth, doubled until it reaches some rows in every direction."""
        for _ in range(_MOST_DOUBLINGS):
            kernel = replace(kernel, bandwidth=2 * kernel.bandwidth)
            densities = self.principal_densities(kernel, theta).densities
            if densities[-1] > _COVERED * densities[0]:
                break
        return kernel.bandwidth

    # The convex problem in the controls' coefficients.

    def solve(self, kernel: Kernel, theta: Array, target: Array | float = 0.0) -> Array | None:
        """Move the controls' coefficients until their moments X'v equal ``target``.

        This is Newton's method with Levenberg's damping. It returns the new theta, or None if it
        fails.
        """

        def gradient_at(u: Array) -> Array:
            return (self.root_weight * kernel.value(u)) @ self.x - target

        u = self._u(theta)
        gradient = gradient_at(u)
        total_move = np.zeros(self.exogenous.shape[1])
        damping = 0.1
        for _ in range(_MOST_NEWTON_STEPS):
            length = np.linalg.norm(gradient)
            if length <= _SOLVED * kernel.indicator_std:
                break
            hessian = gram(self.x, kernel.density(u))
            # The ridge fades with the gradient, so that the last steps are Newton's own.
            ridge = np.eye(len(total_move)) * length / (np.sqrt(len(u)) * kernel.bandwidth)
            for _attempt in range(_MOST_DAMPINGS):
                step = self._downhill_step(hessian + damping * ridge, u, gradient, gradient_at)
                if step is not None:
                    break
                damping *= 4
            if step is None:
                break
            total_move = total_move + step.move
            u = step.u
            gradient = step.gradient
            damping /= 4

        if _length(gradient) <= _NEARLY_SOLVED * kernel.indicator_std:
            return theta + self.exogenous @ total_move
        return None

    def _downhill_step(
        self, hessian: Array, u: Array, gradient: Array, gradient_at: Callable[[Array], Array]
    ) -> _NewtonStep | None:
        """The Newton step from the residuals u, or None unless it is sure to lower the loss.

        The loss itself is never computed. By convexity, a step changes it by no more than its slope
        at the end of the step, and no more than the mean of its slopes at the middle and the end.
        """
        lower = cholesky(hessian)
        if lower is None:
            return None
        move = -cholesky_solve(lower, gradient)
        change = self.x @ move / self.root_weight
        new_u = u + change
        at_end = gradient_at(new_u)
        if move @ at_end <= 0 or move @ (at_end + gradient_at(u + change / 2)) < 0:
            return _NewtonStep(move, new_u, at_end)
        return None

    # The search over the endogenous coefficients.

    def descend(self, kernel: Kernel, start: Array) -> Array:
        """Take Gauss-Newton steps on the squared moments for as long as they lower them.

        A step is taken as it stands only in the endogenous directions. The controls are then solved
        for the moments that the step predicts for them. The theta that is returned may solve
        nothing.
        """
        theta = self.solve(kernel, start)
        if theta is None:
            return start
        moments = self._moments(kernel, theta)
        directions = np.hstack([self.exogenous, self.endogenous])
        n_controls = self.exogenous.shape[1]
        for _ in range(_MOST_OUTER_STEPS):
            density = kernel.density(self._u(theta))
            jacobian = self.z.T @ scale_rows(self.slope, density) @ directions
            step = -np.linalg.lstsq(jacobian, moments, rcond=1e-10)[0]
            predicted_change = jacobian @ step
            negligible = max(_SOLVED * kernel.indicator_std, _LEAST_CHANGE * _length(moments))
            if _length(predicted_change) <= negligible:
                break
            move = self.endogenous @ step[n_controls:]
            improved = self._line_search(kernel, theta, moments, move, predicted_change)
            if improved is None:
                break
            theta, moments = improved
        return theta

    def _line_search(
        self, kernel: Kernel, theta: Array, moments: Array, move: Array, predicted_change: Array
    ) -> tuple[Array, Array] | None:
        """Try ever smaller shares of an endogenous ``move``, until one shortens the moments.

        Returns the new theta and its moments, or None if no share does.
        """
        for share in _STEP_SHARES:
            target = self.to_control_moments @ (moments + share * predicted_change)
            trial = self.solve(kernel, theta + share * move, target)
            if trial is None:
                continue
            trial_moments = self._moments(kernel, trial)
            if _length(trial_moments) < _length(moments):
                return trial, trial_moments
        return None

    def grid_starts(self, kernel: Kernel, centre: Array) -> list[Array]:
        """A few promising values of theta, the best first, by inverse quantile regression.

        A grid runs through ``centre`` along each endogenous direction, and the controls are solved
        at each point. The starts are the lowest local minima of the moments' length on those grids.
        """
        u = self._u(centre)
        # For normal residuals, half of this range is their standard deviation.
        spread = np.subtract(*np.quantile(u, [0.84, 0.16])) / 2
        # A direction moves the residuals by 1 / sqrt(n) in root mean square. Scale each so that
        # it moves them by their spread.
        spread_moves = spread * np.sqrt(len(u)) * self.endogenous.T

        minima = []
        for spread_move in spread_moves:
            below = self._solved_along(kernel, centre, -spread_move)
            above = self._solved_along(kernel, centre, spread_move)
            points = [*reversed(below), *above]
            lengths = [_length(self._moments(kernel, point)) for point in points]
            padded = [np.inf, *lengths, np.inf]
            for point, length, before, after in zip(points, lengths, padded, padded[2:]):
                if length <= min(before, after):
                    minima.append((length, point))
        minima.sort(key=lambda length_and_point: length_and_point[0])
        return [point for _, point in minima[:_MOST_GRID_STARTS]]

    def _solved_along(self, kernel: Kernel, theta: Array, spread_move: Array) -> list[Array]:
        """The grid's points on one side of theta, for as far as the controls can be solved."""
        points = []
        for distance in np.diff(_GRID, prepend=0.0):
            solved = self.solve(kernel, theta + distance * spread_move)
            if solved is None:
                break
            points.append(solved)
            theta = solved
        return points


def _length(vector: Array) -> float:
    """The Euclidean length of a vector."""
    return float(np.linalg.norm(vector))
