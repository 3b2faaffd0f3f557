"""Invert a test: find the intervals of the real line where a function is not positive.

The function is a test's *margin* at a value of one parameter, such as the statistic less its
critical value. The values that the test does not reject form a confidence set. With weak
instruments that set can be empty, unbounded or in several pieces, so a whole grid is searched.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from momentreg.numerics.arrays import Array

# Stands in for a margin that is NaN or infinitely large.
_HUGE = 1e12
# A grid point is a dip or a bump only if it differs from both neighbours by more than this.
_LEAST_DEPTH = 1e-6


def sublevel_set(
    margin: Callable[[float], float],
    grid: Array,
    scale: float,
    ends: tuple[float, float],
    hunt: bool,
) -> list[tuple[float, float]]:
    """The intervals, in order, on which ``margin`` is not positive. NaN counts as positive.

    Parameters
    ----------
    grid
        The points to try. An interval ends where the margin is zero between two of them.
    scale
        A typical distance, such as a standard error. The ends are found to a tiny share of it.
    ends
        The lowest and highest possible values. An interval that holds the grid's first or last
        point runs on to them.
    hunt
        Whether to look between the grid's points for intervals, or holes in them, that are too
        narrow to contain a point of the grid.
    """
    from scipy import optimize

    @cache
    def compressed(x: float) -> float:
        """The margin's arcsinh: it has the same sign, and no huge values to upset a search."""
        return float(np.arcsinh(np.nan_to_num(margin(x), nan=_HUGE, posinf=_HUGE)))

    points = np.unique(grid).tolist()
    if hunt:
        points = sorted(points + _turning_points(compressed, points))

    edges = []
    if compressed(points[0]) <= 0:
        edges.append(ends[0])
    for left, right in pairwise(points):
        if (compressed(left) <= 0) != (compressed(right) <= 0):
            edges.append(
                optimize.brentq(
                    compressed, left, right, xtol=1e-10 * scale, rtol=1e-12, maxiter=200
                )
            )
    if compressed(points[-1]) <= 0:
        edges.append(ends[1])
    return [(float(low), float(high)) for low, high in zip(edges[::2], edges[1::2])]


def _turning_points(compressed: Callable[[float], float], points: list[float]) -> list[float]:
    """The bottom of each positive dip on the grid, and the top of each negative bump.

    These are the places where the margin may cross zero and come back between two grid points.
    """
    from scipy import optimize

    turning = []
    for left, middle, right in zip(points, points[1:], points[2:]):
        if max(compressed(left), compressed(right)) >= np.arcsinh(_HUGE):
            continue
        # Times this sign, a bump is a dip too.
        sign = 1.0 if compressed(middle) > 0 else -1.0
        lower_neighbour = min(sign * compressed(left), sign * compressed(right))
        if sign * compressed(middle) < lower_neighbour - _LEAST_DEPTH:
            bottom = optimize.minimize_scalar(
                lambda shift, sign=sign, middle=middle: sign * compressed(middle + shift),
                bounds=(left - middle, right - middle),
                method="bounded",
                options={"xatol": 1e-7 * (right - left), "maxiter": 40},
            )
            turning.append(middle + bottom.x)
    return turning
