"""Searches from several starting points: where to start, and which result to keep.

The criterion of a nonlinear model can have several local minima. ``scattered_starts`` makes
starting points for ``multistart=`` and for retries, and ``best_of`` chooses among the searches from
them.

Each search ends in a ``SearchResult``: the point ``x``, the criterion's ``value`` there, and a
``failure`` that is None if the point is a verified minimum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.moments.scales import natural_units
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box, SearchResult

# Local optima, each as its theta and its value.
Optima = tuple[tuple[Array, float], ...]

# Starting points come from this central share of a Cauchy distribution.
_CAUCHY_SHARE = 0.92
# The relative accuracy of the value that a search finds.
_VALUE_TOLERANCE = 1e-6
# Two optima are the same if they differ by at most this share of the largest coordinate, plus
# the absolute tolerance.
_RELATIVE_TOLERANCE = 1e-5
_ABSOLUTE_TOLERANCE = 1e-11
# A criterion that is at most this is zero but for rounding.
_ZERO_VALUE = 1e-14


class Minima(NamedTuple):
    """The outcome of searching from several starts.

    Attributes
    ----------
    best : SearchResult
        The lowest verified minimum; if every search failed, the first search.
    others : Optima
        The other distinct minima, lowest first.
    """

    best: SearchResult
    others: Optima


def scattered_starts(source: Source, count: int, centre: Array | None = None) -> list[Array]:
    """``count`` starting points, from a Sobol sequence that is the same in every call.

    A parameter with two bounds is spread evenly between them. Any other has heavy tails: about
    ``centre`` (by default the model's start) in two points out of three, and about zero in the
    third. A start far from zero says little about the scale, which is why some points ignore it.
    """
    from scipy.stats import qmc

    if count < 1 or not source.moments.k:
        return []
    start = source.start if centre is None else centre
    sobol = qmc.Sobol(len(start), scramble=True, seed=0)
    # Sobol points are drawn in powers of two.
    exponent = max(1, int(np.ceil(np.log2(count))))
    uniform = sobol.random_base2(exponent)[:count]
    cauchy = np.tan(_CAUCHY_SHARE * np.pi * (uniform - 0.5))

    # For each parameter, a change that moves the moments by about their own size.
    scale_at_start = natural_units(source.moments, start)
    scale_at_zero = natural_units(source.moments, 0 * start)
    about_zero = np.arange(count)[:, None] % 3 == 2
    # About zero the smaller scale is used, so that a far start cannot widen those points. About
    # the start, the width is at least its distance from zero, so some points have the other sign.
    widths = np.where(
        about_zero,
        np.minimum(scale_at_start, scale_at_zero),
        np.maximum(scale_at_start, np.abs(start)),
    )
    # Dividing by sqrt(k) keeps the mean squared distance from the centre, in widths, the same for
    # any number k of parameters.
    points = np.where(about_zero, 0.0, start) + widths * cauchy / np.sqrt(len(start))
    if source.box is not None:
        points = _moved_into(source.box, points, uniform)
    return list(points)


def _moved_into(box: Box, points: Array, uniform: Array) -> Array:
    """The points, of shape (count, k), made to respect the bounds. It overwrites ``points``.

    A parameter with two bounds is drawn anew from ``uniform``, which has that shape and lies in
    [0, 1]. A parameter beyond its only bound is reflected in it.
    """
    lower, upper = box.lower, box.upper
    has_both = np.isfinite(lower) & np.isfinite(upper)
    points[:, has_both] = lower[has_both] + uniform[:, has_both] * (upper - lower)[has_both]
    below_upper = np.where(points > upper, 2 * upper - points, points)
    return np.where(points < lower, 2 * lower - points, below_upper)


def best_of(attempts: list[SearchResult]) -> Minima:
    """Choose the lowest minimum among the searches that converged."""
    minima = distinct([attempt for attempt in attempts if attempt.failure is None])
    if not minima:
        return Minima(attempts[0], others=())
    best, *others = minima
    return Minima(best, tuple((other.x, other.value) for other in others))


def no_higher(value: float, limit: float) -> bool:
    """Whether one value of a criterion is at most another, up to the accuracy of a search."""
    return value <= limit + _VALUE_TOLERANCE * abs(limit)


def distinct(solutions: list[SearchResult]) -> list[SearchResult]:
    """The first search to reach each optimum, lowest first. Ties keep the order of the starts."""
    kept: list[SearchResult] = []
    for solution in solutions:
        if not any(_is_same_point(solution.x, earlier.x) for earlier in kept):
            kept.append(solution)
    return sorted(kept, key=_sort_key)


def _is_same_point(point: Array, reference: Array) -> bool:
    """Whether two searches ended at the same point, up to their accuracy."""
    distance = np.abs(point - reference).max(initial=0.0)
    magnitude = np.abs(reference).max(initial=0.0)
    return bool(distance <= _RELATIVE_TOLERANCE * magnitude + _ABSOLUTE_TOLERANCE)


def _sort_key(solution: SearchResult) -> float:
    """The criterion's value, or zero if it is within rounding error of zero.

    Exact solutions then tie, so rounding errors cannot decide their order.
    """
    return solution.value if abs(solution.value) > _ZERO_VALUE else 0.0
