"""Numerical derivatives whose steps adapt to the function, not to the scale of its parameters.

They serve functions that the user supplies without derivatives. Such a function takes the
parameters x to a matrix, such as one with a row for each observation and a column for each moment.
A step that is too short magnifies rounding, and one that is too long picks up curvature. So steps
are judged by the change that they make in each column, as a share of its largest entry.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal

Function = Callable[[Array], Array]

# A good step changes some column by about this share.
_GOOD_CHANGE = 3e-4
# After a smaller change than this, what looks like curvature may be rounding.
_FAINT_CHANGE = 1e-6
# A step is too long if its third difference exceeds this share of its change, plus rounding.
_MOST_BEND = 1e-5
_ROUNDING = 1e-13
# How many steps ``slope`` tries before it takes x to be at the edge of the function's domain.
_MOST_ATTEMPTS = 14
# A step for second differences replaces that for first differences if they differ by this ratio.
_CLEARLY_DIFFERENT = 5


def slope(function: Function, x: Array, value: Array, j: int, step: float) -> tuple[Array, float]:
    """The derivative of a matrix function in coordinate j, and the step h that gave it.

    ``value`` is ``function(x)``, and ``step`` is a first guess at h. The formula is the
    fourth-order central difference ``(8 (f(h) - f(-h)) - (f(2h) - f(-2h))) / 12h``. At the edge of
    the function's domain it is one-sided, and h has the sign of the side that works.
    """
    axis = np.zeros(len(x))
    axis[j] = 1.0
    per_column_size = reciprocal(np.abs(value).max(axis=0))
    # A guess that was made near zero says nothing about a point far from it.
    guess = max(abs(step), 1e-7 * abs(x[j]))
    step = guess
    has_shrunk = False
    for _ in range(_MOST_ATTEMPTS):
        step = max(step, 1e-11 * abs(x[j]))  # A shorter one would hardly change x[j].
        near = function(x + step * axis) - function(x - step * axis)
        far = function(x + 2 * step * axis) - function(x - 2 * step * axis)
        derivative = (8 * near - far) / (12 * step)
        change = float((np.abs(near).max(axis=0) * per_column_size).max()) / 2
        # This third difference is zero for a quadratic.
        bend = float((np.abs(far - 2 * near).max(axis=0) * per_column_size).max())

        may_grow = not has_shrunk and step < 1e12 * guess
        may_be_rounding = may_grow and 0 < change < _FAINT_CHANGE
        is_too_long = bend > _MOST_BEND * change + _ROUNDING and not may_be_rounding
        if is_too_long or not np.isfinite(change + bend):
            step = step / 10
            has_shrunk = True
        elif change < _GOOD_CHANGE / 30 and may_grow:
            step *= min(_GOOD_CHANGE / max(change, 1e-300), 1e3)
        else:
            return derivative, step

    for signed_step in (guess / 10, -guess / 10):
        one_sided = _one_sided_slope(function, x, value, axis, signed_step)
        if np.isfinite(one_sided).all():
            return one_sided, signed_step
    return derivative, step


def _one_sided_slope(function: Function, x: Array, value: Array, axis: Array, step: float) -> Array:
    """The third-order forward difference ``(-11 f(0) + 18 f(h) - 9 f(2h) + 2 f(3h)) / 6h``."""
    first, second, third = (function(x + count * step * axis) for count in (1, 2, 3))
    return (-11 * value + 18 * first - 9 * second + 2 * third) / (6 * step)


def hessian_steps(
    function: Function,
    x: Array,
    slopes: Iterable[tuple[Array, float]],
    least_size: Array | float = 0.0,
) -> Array:
    """A step for each coordinate, for second differences at x.

    ``slopes`` has what ``slope`` returns for each coordinate. Its steps depend on earlier guesses,
    which a first difference tolerates but a second does not. So each step is chosen afresh, to
    change some column by a fixed share of its size. The size is at least ``least_size``. It
    includes ``|x_j|`` times each derivative, since amounts that large may cancel within the column
    and so set its rounding error.
    """
    value = function(x)
    # rates[j] has the largest derivative of each column in coordinate j.
    rates, slope_steps = zip(*((np.abs(rows).max(axis=0), step) for rows, step in slopes))
    column_sizes = np.maximum(np.abs(value).max(axis=0) + np.abs(x) @ np.array(rates), least_size)
    per_column_size = reciprocal(column_sizes)

    def is_nearly_linear(j: int, step: float) -> bool:
        """Whether a step each way changes the function as its slope predicts, with little bend."""
        move = step * np.eye(len(x))[j]
        up, down = function(x + move), function(x - move)
        miss = np.abs(np.abs(up - down).max(axis=0) - 2 * step * rates[j]) * per_column_size
        bend = np.abs(up + down - 2 * value).max(axis=0) * per_column_size
        tolerated_miss = 1e-4 * step * (rates[j] * per_column_size).max()
        return bool(miss.max() <= tolerated_miss and bend.max() < 1e-5)

    steps = np.array(slope_steps)
    for j, slope_step in enumerate(slope_steps):
        rate = (rates[j] * per_column_size).max()
        # A negative step marks the edge of the function's domain.
        if slope_step < 0 or not rate > 0:
            continue
        step = min(_GOOD_CHANGE / rate, 1e6 * slope_step)
        while step > _CLEARLY_DIFFERENT * slope_step and not is_nearly_linear(j, step):
            step /= 10
        if not slope_step / _CLEARLY_DIFFERENT <= step <= _CLEARLY_DIFFERENT * slope_step:
            steps[j] = step
    return steps


def hessian(function: Callable[[Array], float], x: Array, steps: Array) -> Array:
    """The second derivatives of a scalar function at x, by central differences.

    If those are not finite, x is at the edge of the function's domain. They are then taken one and
    a half steps further in, which is the direction that the signs of the steps give.
    """
    differences = _second_differences(function, x, steps)
    if not np.isfinite(differences).all():
        differences = _second_differences(function, x + 1.5 * steps, steps)
    return differences / np.outer(steps, steps)


def _second_differences(function: Callable[[Array], float], x: Array, steps: Array) -> Array:
    """The matrix of ``h_i h_j H_ij``, for the steps h and the Hessian H.

    A move m gives ``f(x + m) + f(x - m) - 2 f(x)``, which is about ``m'Hm``. Moves along one
    coordinate give the diagonal, and moves along two give the rest.
    """
    middle = function(x)

    def along(move: Array) -> float:
        return function(x + move) + function(x - move) - 2 * middle

    moves = np.diag(steps)
    diagonal = [along(move) for move in moves]
    differences = np.diag(diagonal)
    for i in range(len(x)):
        for j in range(i):
            mixed = (along(moves[i] + moves[j]) - diagonal[i] - diagonal[j]) / 2
            differences[i, j] = differences[j, i] = mixed
    return differences
