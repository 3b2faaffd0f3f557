"""Numerical derivatives whose steps adapt to the function, not to the parameters' units."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal

Function = Callable[[Array], Array]

# A good step changes the function by about this share of its size.
_CHANGE = 3e-4
# After a smaller change than this, what looks like curvature may be rounding.
_FAINT = 1e-6


def slope(function: Function, x: Array, value: Array, j: int, step: float) -> tuple[Array, float]:
    """Fourth-order derivative of a matrix function in coordinate ``j``, and the step it used.

    ``step`` is a first guess. At the edge of the function's domain the difference is one-sided
    and the step is returned with the sign of the side that works.
    """
    unit = np.zeros(len(x))
    unit[j] = 1.0
    per_column = reciprocal(np.abs(value).max(axis=0))
    # A guess that was made near zero says nothing about a point far from it.
    guess = step = max(abs(step), 1e-7 * abs(x[j]))
    shrunk = False
    for _ in range(14):
        step = max(step, 1e-11 * abs(x[j]))
        near = function(x + step * unit) - function(x - step * unit)
        far = function(x + 2 * step * unit) - function(x - 2 * step * unit)
        change = float((np.abs(near).max(axis=0) * per_column).max()) / 2
        bend = float((np.abs(far - 2 * near).max(axis=0) * per_column).max())
        estimate = (8 * near - far) / (12 * step)
        may_grow = not shrunk and step < 1e12 * guess
        bends = bend > 1e-5 * change + 1e-13 and not (may_grow and 0 < change < _FAINT)
        if bends or not np.isfinite(change + bend):
            step, shrunk = step / 10, True
        elif change < _CHANGE / 30 and may_grow:
            step *= min(_CHANGE / max(change, 1e-300), 1e3)
        else:
            return estimate, step
    for side in (guess / 10, -guess / 10):
        ahead = [function(x + count * side * unit) for count in (1, 2, 3)]
        one_sided = (-11 * value + 18 * ahead[0] - 9 * ahead[1] + 2 * ahead[2]) / (6 * side)
        if np.isfinite(one_sided).all():
            return one_sided, side
    return estimate, step


def hessian_steps(
    function: Function,
    x: Array,
    slopes: Iterable[tuple[Array, float]],
    least_size: Array | float = 0.0,
) -> Array:
    """Steps for second differences that depend on the function at ``x``, and on no earlier guess.

    ``slopes`` has what ``slope`` returns for each coordinate. A first difference tolerates a step
    that is far too short or too long, but a second difference does not. So each step is chosen to
    change some column by a fixed share of its size. That size counts the terms that cancel in the
    column, as they set its rounding, and is at least ``least_size``.
    """
    value = function(x)
    rates, given = zip(*((np.abs(rows).max(axis=0), step) for rows, step in slopes))
    size = np.maximum(np.abs(value).max(axis=0) + np.abs(x) @ np.array(rates), least_size)
    per_column, steps = reciprocal(size), np.array(given)

    def is_nearly_linear(j: int, step: float) -> bool:
        move = step * np.eye(len(x))[j]
        up, down = function(x + move), function(x - move)
        miss = np.abs(np.abs(up - down).max(axis=0) - 2 * step * rates[j]) * per_column
        bend = np.abs(up + down - 2 * value).max(axis=0) * per_column
        return bool(miss.max() <= 1e-4 * step * (rates[j] * per_column).max() and bend.max() < 1e-5)

    for j, known in enumerate(given):
        rate = (rates[j] * per_column).max()
        # A negative step marks the edge of the function's domain.
        if known < 0 or not rate > 0:
            continue
        step = min(_CHANGE / rate, 1e6 * known)
        while step > 5 * known and not is_nearly_linear(j, step):
            step /= 10
        if not known / 5 <= step <= 5 * known:
            steps[j] = step
    return steps


def hessian(function: Callable[[Array], float], x: Array, steps: Array) -> Array:
    """Second derivatives of a scalar function; off-centre where the centre is at an edge."""
    moves = np.diag(steps)
    for centre in (x, x + 1.5 * steps):
        middle = function(centre)
        own = [function(centre + move) + function(centre - move) - 2 * middle for move in moves]
        out = np.diag(own)
        for i in range(len(x)):
            for j in range(i):
                both = moves[i] + moves[j]
                joint = function(centre + both) + function(centre - both) - 2 * middle
                out[i, j] = out[j, i] = (joint - own[i] - own[j]) / 2
        if np.isfinite(out).all():
            break
    return out / np.outer(steps, steps)
