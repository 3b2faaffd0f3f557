"""Searches from several starting points."""

from __future__ import annotations

import numpy as np

from momentreg.moments.scales import natural_units
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import SearchResult

Optima = tuple[tuple[Array, float], ...]


def scattered(source: Source, count: int, centre: Array | None = None) -> list[Array]:
    """Sobol points: even within two-sided bounds, heavy-tailed about the start and zero."""
    from scipy.stats import qmc

    if count < 1 or not source.moments.k:
        return []
    start = source.start if centre is None else centre
    sobol = qmc.Sobol(len(start), scramble=True, seed=0)
    unit = sobol.random_base2(max(1, int(np.ceil(np.log2(count)))))[:count]
    natural = natural_units(source.moments, start)
    near_zero = np.arange(count)[:, None] % 3 == 2
    # A start far from zero says little about the scale, so some points ignore it.
    width = np.where(
        near_zero,
        np.minimum(natural, natural_units(source.moments, 0 * start)),
        np.maximum(natural, np.abs(start)),
    )
    points = np.where(near_zero, 0.0, start) + width * np.tan(
        0.92 * np.pi * (unit - 0.5)
    ) / np.sqrt(len(start))
    if source.box is not None:
        lower, upper = source.box.lower, source.box.upper
        closed = np.isfinite(lower) & np.isfinite(upper)
        points[:, closed] = lower[closed] + unit[:, closed] * (upper - lower)[closed]
        points = np.where(
            points < lower, 2 * lower - points, np.where(points > upper, 2 * upper - points, points)
        )
    return list(points)


def best_of(attempts: list[SearchResult]) -> tuple[SearchResult, Optima]:
    """The lowest verified optimum and the other distinct ones; the first attempt if all fail."""
    found = distinct([attempt for attempt in attempts if attempt.failure is None])
    if not found:
        return attempts[0], ()
    return found[0], tuple((other.x, other.value) for other in found[1:])


def no_higher(value: float, limit: float) -> bool:
    """Whether one value of a criterion is at most another, up to the accuracy of a search."""
    return value <= limit + 1e-6 * abs(limit)


def distinct(solutions: list[SearchResult]) -> list[SearchResult]:
    """One solution for each optimum, lowest first; ties keep the order of the starts."""
    out: list[SearchResult] = []
    for solution in solutions:
        if not any(
            np.abs(solution.x - seen.x).max(initial=0.0)
            <= 1e-5 * np.abs(seen.x).max(initial=0.0) + 1e-11
            for seen in out
        ):
            out.append(solution)
    if len(out) > 1:
        # Exact roots differ only by rounding, which must not choose among them.
        out.sort(key=lambda solution: solution.value if abs(solution.value) > 1e-14 else 0.0)
    return out
