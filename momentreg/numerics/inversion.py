"""The set on the line where a function is not positive."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np

from momentreg.numerics.arrays import Array

_HUGE = 1e12


def sublevel_set(
    margin: Callable[[float], float],
    grid: Array,
    scale: float,
    ends: tuple[float, float],
    hunt: bool,
) -> list[tuple[float, float]]:
    """Intervals whose ends are roots between grid points; NaN counts as positive.

    A piece that holds an outermost point runs on to ``ends``. With ``hunt``, every dip and bump
    on the grid is refined first, which finds pieces and gaps narrower than its spacing.
    """
    from scipy import optimize

    @cache
    def value(x: float) -> float:
        # Compressed, so that infinite values do not upset interpolation.
        return float(np.arcsinh(np.nan_to_num(margin(x), nan=_HUGE, posinf=_HUGE)))

    points = np.unique(grid).tolist()
    if hunt:
        for left, middle, right in zip(points[:], points[1:], points[2:]):
            if max(value(left), value(right)) >= np.arcsinh(_HUGE):
                continue
            sign = 1.0 if value(middle) > 0 else -1.0
            if sign * value(middle) < min(sign * value(left), sign * value(right)) - 1e-6:
                found = optimize.minimize_scalar(
                    lambda t, s=sign, m=middle: s * value(m + t),
                    bounds=(left - middle, right - middle),
                    method="bounded",
                    options={"xatol": 1e-7 * (right - left), "maxiter": 40},
                )
                points.append(middle + found.x)
        points.sort()
    edges = [ends[0]] if value(points[0]) <= 0 else []
    for left, right in pairwise(points):
        if (value(left) <= 0) != (value(right) <= 0):
            edges.append(
                optimize.brentq(value, left, right, xtol=1e-10 * scale, rtol=1e-12, maxiter=200)
            )
    if value(points[-1]) <= 0:
        edges.append(ends[1])
    return [(float(low), float(high)) for low, high in zip(edges[::2], edges[1::2])]
