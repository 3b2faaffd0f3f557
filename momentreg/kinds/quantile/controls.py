"""A linear quantile equation, solved through the convexity of its exogenous part.

The moments of the controls, the regressors that are their own instruments, are the gradient of a
convex function: the smoothed check loss. So they can be solved from any start, however few rows
lie near the fit. A search on the squared moments cannot do that, as it stalls where they are flat.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from momentreg.kinds.quantile.moments import Kernel
from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, gram, scaled, times
from momentreg.numerics.linalg import cholesky, cholesky_solve, inverse_root

# The length of moments that count as solved, in their standard errors.
_SOLVED = 1e-10
_MOST_NEWTON_STEPS = 200
_MOST_OUTER_STEPS = 30
# Moves of an endogenous coefficient, as the change that they make in the residuals' spread.
_GRID = np.tan(np.linspace(0.05, 1.4, 20))


class Controls:
    """For linear ``residuals`` and orthonormal instruments ``z``, both scaled by ``root_weight``.

    The columns of ``exogenous`` and ``endogenous`` are directions in theta. Each moves the
    residuals by a column of length one; the first kind by one that lies among the instruments.
    """

    def __init__(self, residuals: Moments, z: Array, root_weight: Array) -> None:
        self.residuals = residuals
        self.z = z
        self.root = root_weight
        self.slope = residuals.at(np.zeros(residuals.k)).pull(np.ones(1))
        whitener = inverse_root(self.slope.T @ self.slope).T
        _, cosines, directions = np.linalg.svd(z.T @ self.slope @ whitener)
        count = np.count_nonzero(cosines > 1 - 1e-12)
        self.exogenous = whitener @ directions[:count].T
        self.endogenous = whitener @ directions[count:].T
        self.columns = times(self.slope, self.exogenous)
        self.among_instruments = self.columns.T @ z

    def _u(self, theta: Array) -> Array:
        return self.residuals.at(theta).rows()[:, 0] / self.root

    def moments(self, kernel: Kernel, theta: Array) -> Array:
        return (self.root * kernel.value(self._u(theta))) @ self.z

    def jacobian(self, kernel: Kernel, theta: Array) -> Array:
        return self.z.T @ scaled(self.slope, kernel.density(self._u(theta)))

    def densities(self, kernel: Kernel, theta: Array) -> tuple[Array, Array]:
        """The density of the rows at the fit along each principal direction of the controls, from
        the greatest down; and as columns, the endogenous directions and then those."""
        values, vectors = np.linalg.eigh(gram(self.columns, kernel.density(self._u(theta))))
        return values[::-1], np.hstack([self.endogenous, self.exogenous @ vectors[:, ::-1]])

    def covering_bandwidth(self, kernel: Kernel, theta: Array) -> float:
        """The kernel's bandwidth, doubled until it reaches some rows in every direction."""
        for _ in range(100):
            kernel = replace(kernel, bandwidth=2 * kernel.bandwidth)
            densities = self.densities(kernel, theta)[0]
            if densities[-1] > 0.05 * densities[0]:
                break
        return kernel.bandwidth

    def is_root(self, kernel: Kernel, theta: Array) -> bool:
        return bool(np.linalg.norm(self.moments(kernel, theta)) <= 1e3 * _SOLVED * kernel.spread)

    def solve(self, kernel: Kernel, theta: Array, target: Array | float = 0.0) -> Array | None:
        """Move the controls' coefficients until their moments equal ``target``; else None.

        This is Newton's method with Levenberg's damping. By convexity, a step changes the loss by
        no more than the mean of its slopes at the middle and at the end of the step.
        """

        def gradient_at(residuals: Array) -> Array:
            return (self.root * kernel.value(residuals)) @ self.columns - target

        u, moved = self._u(theta), np.zeros(self.exogenous.shape[1])
        gradient, damping = gradient_at(u), 0.1
        for _ in range(_MOST_NEWTON_STEPS):
            length = np.linalg.norm(gradient)
            if length <= _SOLVED * kernel.spread:
                return theta + self.exogenous @ moved
            hessian = gram(self.columns, kernel.density(u))
            ridge = np.eye(len(moved)) * length / (np.sqrt(len(u)) * kernel.bandwidth)
            for _attempt in range(40):
                factor = cholesky(hessian + damping * ridge)
                if factor is not None:
                    step = -cholesky_solve(factor, gradient)
                    change = self.columns @ step / self.root
                    after = gradient_at(u + change)
                    if step @ after <= 0 or step @ (after + gradient_at(u + change / 2)) < 0:
                        break
                damping *= 4
            else:
                break
            u, moved, gradient, damping = u + change, moved + step, after, damping / 4
        # The rounding of large residuals can keep the moments from the last digits.
        is_close = np.linalg.norm(gradient) <= 1e3 * _SOLVED * kernel.spread
        return theta + self.exogenous @ moved if is_close else None

    def descend(self, kernel: Kernel, start: Array) -> Array:
        """Gauss-Newton steps on the squared moments, as far as they lower them.

        After each step the controls are solved for the moments that the step predicts for them.
        What remains is a search over the few endogenous coefficients.
        """
        theta = self.solve(kernel, start)
        if theta is None:
            return start
        moments = self.moments(kernel, theta)
        directions = np.hstack([self.exogenous, self.endogenous])
        for _ in range(_MOST_OUTER_STEPS):
            jacobian = self.jacobian(kernel, theta) @ directions
            step = -np.linalg.lstsq(jacobian, moments, rcond=1e-10)[0]
            predicted = jacobian @ step
            if np.linalg.norm(predicted) <= max(_SOLVED * kernel.spread, 1e-3 * _length(moments)):
                break
            move = self.endogenous @ step[self.exogenous.shape[1] :]
            for share in 0.3 ** np.arange(6):
                target = self.among_instruments @ (moments + share * predicted)
                trial = self.solve(kernel, theta + share * move, target)
                if trial is None:
                    continue
                after = self.moments(kernel, trial)
                if _length(after) < _length(moments):
                    break
            else:
                break
            theta, moments = trial, after
        return theta

    def starts(self, kernel: Kernel, centre: Array) -> Iterator[Array]:
        """The three lowest dips of the squared moments, on a grid along each endogenous direction,
        with the controls solved at each point. This is inverse quantile regression."""
        u = self._u(centre)
        spread = np.subtract(*np.quantile(u, [0.84, 0.16])) / 2 * np.sqrt(len(u))
        dips = []
        for direction in spread * self.endogenous.T:
            down, up = (self._along(kernel, centre, sign * direction) for sign in (-1, 1))
            points = [*down[::-1], *up]
            lengths = [np.inf, *(_length(self.moments(kernel, point)) for point in points), np.inf]
            for j, point in enumerate(points):
                if lengths[j + 1] <= min(lengths[j], lengths[j + 2]):
                    dips.append((lengths[j + 1], point))
        for _, point in sorted(dips, key=lambda dip: dip[0])[:3]:
            yield point

    def _along(self, kernel: Kernel, theta: Array, direction: Array) -> list[Array]:
        points = []
        for distance in np.diff(_GRID, prepend=0.0):
            found = self.solve(kernel, theta + distance * direction)
            if found is None:
                break
            theta = found
            points.append(theta)
        return points


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector))
