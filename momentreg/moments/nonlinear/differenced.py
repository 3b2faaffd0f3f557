"""Moments given as a Python function, with numerical derivatives where none are supplied."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from momentreg.moments.nonlinear.jumps import WideDifferences
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics import differences
from momentreg.numerics.arrays import ALL, Array

# Beyond this many cells the derivatives are recomputed, a parameter at a time, and not kept.
_KEPT_CELLS = 10_000_000


class RowFunction(Protocol):
    """A function from parameters to moment rows."""

    def __call__(self, theta: Array) -> Array: ...

    def jacobian(self, theta: Array) -> Array | None:
        """The n x q x k derivatives, their q x k mean, or None."""

    def shifted(self, shifts: Shifts) -> RowFunction: ...


class FunctionMoments(Moments):
    """``steps`` are first guesses at a good finite-difference step for each parameter.

    Moments that jump have ``wide`` differences in place of derivatives, and no curvature.
    """

    linear = False

    def __init__(
        self,
        function: RowFunction,
        shape: tuple[int, ...],
        steps: Array,
        wide: WideDifferences | None = None,
    ) -> None:
        self.function, self.steps, self.wide = function, steps, wide
        self.n, self.q, self.k = shape[0], shape[1], len(steps)

    @classmethod
    def calibrated(
        cls, function: RowFunction, theta: Array, wide: WideDifferences | None = None
    ) -> FunctionMoments:
        value, smooth = function(theta), _smooth_part(function, wide)
        guesses = 1e-4 * np.where(theta == 0, 1.0, np.abs(theta))
        centre = _without_jumps(value, wide)
        found = [differences.slope(smooth, theta, centre, j, h) for j, h in enumerate(guesses)]
        steps = [abs(step) if rows.any() else h for (rows, step), h in zip(found, guesses)]
        return cls(function, value.shape, np.array(steps), wide)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _FunctionLocal(self, theta) if self.wide is None else _JumpingLocal(self, theta)

    def shifted(self, shifts: Shifts) -> Moments:
        return FunctionMoments(
            self.function.shifted(shifts), (self.n, self.q), self.steps, self.wide
        )


def _without_jumps(rows: Array, wide: WideDifferences | None) -> Array:
    """The rows, with zero in the columns that jump."""
    return rows if wide is None else np.where(wide.columns, 0.0, rows)


def _smooth_part(function: RowFunction, wide: WideDifferences | None) -> differences.Function:
    return lambda theta: _without_jumps(function(theta), wide)


class _FunctionLocal(Local):
    def __init__(self, moments: FunctionMoments, theta: Array) -> None:
        self.function, self.theta = moments.function, theta
        self.steps = np.maximum(moments.steps, 1e-7 * np.abs(theta))
        self._rows = self.function(theta)
        self._kept: list[Array] | None = None
        self._given: Array | None = None

    def rows(self) -> Array:
        return self._rows

    def _supplied(self) -> Array | None:
        if self._given is None:
            self._given = self.function.jacobian(self.theta)
        return self._given

    def _slopes(self) -> Iterator[Array]:
        """The derivative of all rows in each parameter in turn."""
        given = self._supplied()
        if given is not None and given.ndim == 3:
            return iter(np.moveaxis(given, 2, 0))
        if self._kept is None and self._rows.size * len(self.theta) <= _KEPT_CELLS:
            self._kept = list(self._differences())
        return self._differences() if self._kept is None else iter(self._kept)

    def _differences(self) -> Iterator[Array]:
        for j, guess in enumerate(self.steps):
            rows, step = differences.slope(self.function, self.theta, self._rows, j, guess)
            if rows.any():
                self.steps[j] = step
            yield rows

    def jacobian(self, weight: Array) -> Array:
        given = self._supplied()
        if given is not None and given.ndim == 2 and (weight == weight[0]).all():
            return given * weight.sum()
        return np.array([weight @ rows for rows in self._slopes()]).T

    def pull(self, direction: Array) -> Array:
        return np.array([rows @ direction for rows in self._slopes()]).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        def scalar(theta: Array) -> float:
            return float(weight @ ((self.function(theta) - self._rows) @ direction))

        # Differencing a parameter updates its step, so each step is read after its slope.
        slopes = ((rows, self.steps[j]) for j, rows in enumerate(self._slopes()))
        steps = differences.hessian_steps(self._at, self.theta, slopes)
        return differences.hessian(scalar, self.theta, steps)

    def _at(self, theta: Array) -> Array:
        return self._rows if theta is self.theta else self.function(theta)


class _JumpingLocal(_FunctionLocal):
    def __init__(self, moments: FunctionMoments, theta: Array) -> None:
        super().__init__(moments, theta)
        assert moments.wide is not None
        self.wide = moments.wide

    def _supplied(self) -> None:
        return None

    def _differences(self) -> Iterator[Array]:
        wide = self.wide.slopes(self._at, self.theta)
        smooth = _smooth_part(self.function, self.wide)
        centre = _without_jumps(self._rows, self.wide)
        for j, guess in enumerate(self.steps):
            if self.wide.columns.all():
                rows = np.empty_like(centre)
            else:
                rows = differences.slope(smooth, self.theta, centre, j, guess)[0]
            rows[:, self.wide.columns] = wide[:, :, j]
            yield rows

    def curvature(self, weight: Array, direction: Array) -> Array:
        return np.zeros((len(self.theta),) * 2)
