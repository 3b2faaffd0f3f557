"""Numerical derivatives whose steps adapt to the function, not to the parameters' units."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal

Function = Callable[[Array], Array]

# A good step changes the function by about this share of its size.
_CHANGE = 3e-4


def slope(function: Function, x: Array, value: Array, j: int, step: float) -> tuple[Array, float]:
    """Fourth-order derivative of a matrix function in coordinate ``j``, and the step it used.

    ``step`` is a first guess. At the edge of the function's domain the difference is one-sided
    and the step is returned with the sign of the side that works.
    """
    unit = np.zeros(len(x))
    unit[j] = 1.0
    per_column = reciprocal(np.abs(value).max(axis=0))
    guess, shrunk = abs(step), False
    step = guess
    for _ in range(14):
        step = max(step, 1e-11 * abs(x[j]))
        near = function(x + step * unit) - function(x - step * unit)
        far = function(x + 2 * step * unit) - function(x - 2 * step * unit)
        change = float((np.abs(near).max(axis=0) * per_column).max()) / 2
        bend = float((np.abs(far - 2 * near).max(axis=0) * per_column).max())
        estimate = (8 * near - far) / (12 * step)
        if not np.isfinite(change + bend) or bend > 1e-5 * change + 1e-13:
            step, shrunk = step / 10, True
        elif change < _CHANGE / 30 and not shrunk and step < 1e12 * guess:
            step *= min(_CHANGE / max(change, 1e-300), 1e3)
        else:
            return estimate, step
    for side in (guess / 10, -guess / 10):
        ahead = [function(x + count * side * unit) for count in (1, 2, 3)]
        one_sided = (-11 * value + 18 * ahead[0] - 9 * ahead[1] + 2 * ahead[2]) / (6 * side)
        if np.isfinite(one_sided).all():
            return one_sided, side
    return estimate, step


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
