"""Moments given as a Python function, with numerical derivatives where none are supplied.

The function maps the k parameters theta to an n x q matrix of rows g_i. Estimators need products
with the Jacobians G_i. Those are built here from the *slopes*: for each parameter in turn, the
n x q derivative of all rows. So the whole n x q x k array need never be in memory.

``differences.slope`` computes one such slope. It adapts its step to the function, starting from a
guess, and returns the step that it settled on. A good guess saves calls of the function, so the
steps are found once at the starting values and then kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from momentreg.moments.nonlinear.jumps import WideDifferences
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics import differences
from momentreg.numerics.arrays import ALL, Array

# If the slopes have more cells than this in all, they are computed again at each use, not kept.
_KEPT_CELLS = 10_000_000
# The first guess at a step, and the shortest guess, as shares of the parameter's absolute value.
_FIRST_STEP = 1e-4
_SHORTEST_STEP = 1e-7


class RowFunction(Protocol):
    """A function from parameters to moment rows. A subclass need only write ``__call__``."""

    def __call__(self, theta: Array) -> Array:
        """The n x q rows."""

    def jacobian(self, theta: Array) -> Array | None:
        """The n x q x k derivatives, or their q x k mean over the rows; None if not known."""
        return None

    def shifted(self, shifts: Shifts) -> RowFunction:
        """The same function after the fitted values of its first steps have moved by ``shifts``."""
        return self


class FunctionMoments(Moments):
    """The moments that a ``RowFunction`` returns, as a matrix of the given ``shape``.

    Attributes
    ----------
    function : RowFunction
        It is always called on all rows.
    steps : array of k
        For each parameter, a guess at a good step for finite differences.
    wide : WideDifferences or None
        If some moments jump, their mask ``columns``, and the wide moves that give their slopes.
    """

    linear = False

    def __init__(
        self,
        function: RowFunction,
        shape: tuple[int, ...],
        steps: Array,
        wide: WideDifferences | None = None,
    ) -> None:
        self.function = function
        self.steps = steps
        self.wide = wide
        self.n, self.q = shape[0], shape[1]
        self.k = len(steps)

    @classmethod
    def calibrated(
        cls, function: RowFunction, theta: Array, wide: WideDifferences | None = None
    ) -> FunctionMoments:
        """The function's moments, with the steps that suit it at ``theta``."""
        rows = function(theta)
        smooth_function = _function_without_jumps(function, wide)
        smooth_rows = _without_jumps(rows, wide)
        guesses = _FIRST_STEP * np.where(theta == 0, 1.0, np.abs(theta))
        steps = []
        for j, guess in enumerate(guesses):
            slope, step = differences.slope(smooth_function, theta, smooth_rows, j, guess)
            # Where a parameter has no effect, its step has grown without learning anything.
            steps.append(abs(step) if slope.any() else guess)
        return cls(function, rows.shape, np.array(steps), wide)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta. ``block`` is ignored, as the function gives all rows at once."""
        if self.wide is None:
            return _SmoothLocal(self, theta)
        return _JumpingLocal(self, theta, self.wide)

    def shifted(self, shifts: Shifts) -> Moments:
        """The same moments after ``shifts`` move the fitted values of first steps."""
        return FunctionMoments(
            self.function.shifted(shifts), (self.n, self.q), self.steps, self.wide
        )


def _without_jumps(rows: Array, wide: WideDifferences | None) -> Array:
    """The rows, with zero in the columns that jump."""
    return rows if wide is None else np.where(wide.columns, 0.0, rows)


def _function_without_jumps(
    function: RowFunction, wide: WideDifferences | None
) -> differences.Function:
    """The function, with zero in the columns that jump, which would upset the choice of a step."""
    return lambda theta: _without_jumps(function(theta), wide)


class _SmoothLocal(Local):
    """A function's rows at one theta. Their slopes are computed when they are first needed."""

    def __init__(self, moments: FunctionMoments, theta: Array) -> None:
        self.function = moments.function
        self.theta = theta
        self.steps = np.maximum(moments.steps, _SHORTEST_STEP * np.abs(theta))
        self._rows = self.function(theta)
        self._kept_slopes: list[Array] | None = None
        self._kept_jacobian: Array | None = None

    def rows(self) -> Array:
        """The n x q rows g_i."""
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum w_i G_i``."""
        supplied = self._supplied_jacobian()
        # A Jacobian that is a mean over the rows serves only if they all have the same weight.
        if supplied is not None and supplied.ndim == 2 and (weight == weight[0]).all():
            return supplied * weight.sum()
        return np.array([weight @ slope for slope in self._slopes()]).T

    def pull(self, direction: Array) -> Array:
        """The n x k matrix with rows ``G_i'a``, for the direction a."""
        return np.array([slope @ direction for slope in self._slopes()]).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum w_i g_i'a``, by second differences."""

        def weighted_change(theta: Array) -> float:
            return float(weight @ ((self.function(theta) - self._rows) @ direction))

        # Differencing a parameter updates its step, so each step is read after its slope.
        slopes_and_steps = ((slope, self.steps[j]) for j, slope in enumerate(self._slopes()))
        steps = differences.hessian_steps(self._rows_at, self.theta, slopes_and_steps)
        return differences.hessian(weighted_change, self.theta, steps)

    def _rows_at(self, theta: Array) -> Array:
        """The function's rows at any point, without a second call at this object's own."""
        return self._rows if theta is self.theta else self.function(theta)

    def _supplied_jacobian(self) -> Array | None:
        """The derivatives that the function itself gives, by row or as a mean; or None."""
        if self._kept_jacobian is None:
            self._kept_jacobian = self.function.jacobian(self.theta)
        return self._kept_jacobian

    def _slopes(self) -> Iterator[Array]:
        """The n x q derivative of the rows in each parameter in turn, supplied or numerical."""
        supplied = self._supplied_jacobian()
        if supplied is not None and supplied.ndim == 3:
            return iter(np.moveaxis(supplied, 2, 0))
        if self._rows.size * len(self.theta) > _KEPT_CELLS:
            return self._numerical_slopes()
        if self._kept_slopes is None:
            self._kept_slopes = list(self._numerical_slopes())
        return iter(self._kept_slopes)

    def _numerical_slopes(self) -> Iterator[Array]:
        """Difference the rows in each parameter in turn, and remember each step that served."""
        for j, guess in enumerate(self.steps):
            slope, step = differences.slope(self.function, self.theta, self._rows, j, guess)
            if slope.any():  # Otherwise the step has grown without learning anything.
                self.steps[j] = step
            yield slope


class _JumpingLocal(_SmoothLocal):
    """The rows at one theta of a function that jumps in some columns.

    Those columns get wide differences, and the others ordinary ones. The curvature is taken as
    zero. A supplied Jacobian is ignored, as it cannot show the jumps.
    """

    def __init__(self, moments: FunctionMoments, theta: Array, wide: WideDifferences) -> None:
        super().__init__(moments, theta)
        self.wide = wide

    def curvature(self, weight: Array, direction: Array) -> Array:
        k = len(self.theta)
        return np.zeros((k, k))

    def _supplied_jacobian(self) -> None:
        return None

    def _numerical_slopes(self) -> Iterator[Array]:
        """The n x q slope in each parameter in turn, with wide differences where columns jump."""
        wide_slopes = self.wide.slopes(self._rows_at, self.theta)
        smooth_function = _function_without_jumps(self.function, self.wide)
        smooth_rows = _without_jumps(self._rows, self.wide)
        for j, guess in enumerate(self.steps):
            if self.wide.columns.all():  # No column needs an ordinary difference.
                slope = np.empty_like(smooth_rows)
            else:
                slope, _ = differences.slope(smooth_function, self.theta, smooth_rows, j, guess)
            slope[:, self.wide.columns] = wide_slopes[:, :, j]
            yield slope
