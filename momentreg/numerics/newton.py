"""Trust-region Newton minimisation within bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import accurate_root, cholesky, cholesky_solve

# Squared step lengths, in standard errors. The last step is still taken, which squares the error.
_CONVERGED = 1e-12
_STALLED = 1e-8
_ROUGH = 1e-2
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Box:
    """Lower and upper limits on each coordinate."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def touches(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)


@dataclass
class Point:
    """A criterion and its derivatives.

    ``metric`` measures steps in standard errors, ``reach`` is the longest first step in that
    metric, and ``noise`` is the rounding error of ``value``. ``state`` is the caller's.
    """

    value: float
    gradient: Array
    hessian: Array
    metric: Array
    reach: float
    noise: float
    state: Any = None


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended; ``failure`` says why it is not a verified optimum.

    An optimum is ``narrow`` if the parameters are nearly collinear there. Should that valley be
    curved, the steps along it can be negligible although the minimum is far away.
    """

    x: Array
    value: float
    failure: str | None = None
    state: Any = None
    narrow: bool = False


# Returns None where the criterion is not finite or exceeds the ceiling.
Objective = Callable[[Array, float], Point | None]

NOT_FINITE = "the criterion is not finite at the starting values"
DRIFTS = "the estimate drifts without limit while the criterion levels off"
STILL_MOVING = "it was still moving"


class _Drift:
    """Tells a criterion that falls towards a limit at infinity from one that has a minimum.

    Near a minimum the steps shrink. On the way to infinity they do not, and they look negligible
    only because the standard errors grow faster still. The search must stop there: further out
    the derivatives are rounding errors, which can pass for those of a minimum.
    """

    def __init__(self) -> None:
        self.steps, self.length, self.information = 0, np.inf, 0.0

    def after(self, length: float, size: float, gained: bool) -> bool:
        """``length`` is a step in fixed units, and ``size`` its square in standard errors."""
        information = size / length**2 if length**2 > 0 else 0.0
        fading = length > 0.9 * self.length and information < 0.7 * self.information
        self.steps = self.steps + 1 if fading and (size < _NEGLIGIBLE or not gained) else 0
        self.length, self.information = length, information
        return self.steps == 3


def minimise(
    objective: Objective, x: Array, box: Box | None, maxiter: int, rough: bool = False
) -> SearchResult:
    """Find a local minimum; if ``rough``, only to a tenth of a standard error.

    A point counts as one when the Hessian is positive definite, the Newton step is negligible,
    and the last step left the curvature unchanged. The third condition tells an optimum from a
    plateau, where the gradient vanishes too.
    """
    x = x if box is None else box.clip(x)
    point = _finite(objective(x, np.inf))
    if point is None:
        return SearchResult(x, np.inf, NOT_FINITE)
    if not len(x):
        return SearchResult(x, point.value, None, point.state)
    scale, radius = np.zeros(len(x)), np.nan
    steady, previous, drift = False, np.inf, _Drift()
    for _ in range(maxiter):
        scale = np.maximum(scale, np.sqrt(np.abs(point.metric.diagonal())))
        if not scale.all():
            # A parameter with no first-order effect can still sit on a maximum.
            falling = np.maximum(-point.hessian.diagonal(), 0.0) / (abs(point.value) or 1.0)
            scale = np.where(scale > 0, scale, point.reach * np.sqrt(falling) / 4)
        free, step = _newton_step(point, x, box)
        if step is not None:
            size, length = float(step @ point.metric @ step), _norm(scale * step)
            tiny = size < _CONVERGED or previous / 4 < size < _STALLED
            if (
                (rough and size < _ROUGH)
                or not step.any()
                or (steady and (tiny or length <= 1e-13 * _norm(scale * x)))
            ):
                end = x + step if box is None else box.clip(x + step)
                value = point.value + step @ point.gradient / 2
                narrow = not rough and accurate_root(point.metric) is None
                return SearchResult(end, value, None, point.state, narrow)
            previous = size
            if np.isnan(radius) and size > 0:
                radius = length * point.reach / np.sqrt(size)
        if np.isnan(radius):
            radius = point.reach / 4
        for _attempt in range(40):
            full = step is not None and _norm(scale * step) <= radius
            move = step if full and step is not None else _bounded(point, scale, radius, free)
            target = x + move if box is None else box.clip(x + move)
            move = target - x
            bend = float(move @ point.hessian @ move)
            gain = -float(move @ point.gradient) - bend / 2
            trial = None
            if gain > 0 or (full and gain > -point.noise):
                ceiling = point.value - 1e-4 * gain + (point.noise if full else 0.0)
                # So short a step gains less than the rounding of terms that cancel, as a year and
                # its square do. Steady curvature then vouches for it, in place of the value.
                short = full and size < _STALLED
                trial = _finite(objective(target, np.inf if short else ceiling))
                if trial is not None and trial.value > ceiling and not _steady(move, point, trial):
                    trial = None
            if trial is not None:
                break
            radius = min(radius, _norm(scale * move)) / 4
            if not radius > 0:
                break
        if trial is None:
            return SearchResult(x, point.value, _stuck(step), point.state)
        if point.value - trial.value > gain / 2:
            radius = max(radius, 2.5 * _norm(scale * move))
        elif gain > point.noise and point.value - trial.value < gain / 10:
            radius = _norm(scale * move) / 2
        steady = full and _steady(move, point, trial)
        gained = point.value - trial.value > point.noise
        if drift.after(_norm(scale * move), float(move @ point.metric @ move), gained):
            return SearchResult(target, trial.value, DRIFTS, trial.state)
        x, point = target, trial
    return SearchResult(x, point.value, f"{STILL_MOVING} after {maxiter} iterations", point.state)


def _steady(move: Array, before: Point, after: Point) -> bool:
    bend = move @ before.hessian @ move
    return bool(abs(move @ after.hessian @ move - bend) <= 0.1 * bend)


def _norm(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))


def _finite(point: Point | None) -> Point | None:
    if point is None:
        return None
    total = point.value + point.gradient.sum() + point.hessian.sum() + point.metric.sum()
    return point if np.isfinite(total) else None


def _stuck(step: Array | None) -> str:
    if step is None:
        return "the criterion is flat, or curves the wrong way, where the search stopped"
    return "no step lowers the criterion, although its gradient is not zero"


def _newton_step(point: Point, x: Array, box: Box | None) -> tuple[Array | None, Array | None]:
    """The free coordinates (None for all), and the Newton step if their Hessian is definite."""
    if box is None or not box.touches(x).any():
        factor = cholesky(point.hessian)
        return None, None if factor is None else -cholesky_solve(factor, point.gradient)
    low, high = x <= box.lower, x >= box.upper
    free = ~((low & (point.gradient > 0)) | (high & (point.gradient < 0)))
    moving = free.copy()
    while moving.any():
        factor = cholesky(point.hessian[np.ix_(moving, moving)])
        if factor is None:
            return free, None
        step = np.zeros(len(x))
        step[moving] = -cholesky_solve(factor, point.gradient[moving])
        blocked = (low & (step < 0)) | (high & (step > 0))
        if not blocked.any():
            return free, step
        moving &= ~blocked
    return free, np.zeros(len(x))


def _bounded(point: Point, scale: Array, radius: float, free: Array | None) -> Array:
    """Minimise the quadratic model within the trust region."""
    use = scale > 0 if free is None else free & (scale > 0)
    step = np.zeros(len(scale))
    if not use.any():
        return step
    unit = scale[use]
    values, vectors = np.linalg.eigh(point.hessian[np.ix_(use, use)] / np.outer(unit, unit))
    slope = vectors.T @ (point.gradient[use] / unit)
    indefinite = values[0] < -1e-10 * np.abs(values).max()
    values = values - min(values[0], 0.0) + 1e-14 * max(np.abs(values).max(), 1e-280)
    move = -slope / values
    if indefinite and _norm(move) < radius:
        # At a saddle the gradient gives no direction, but the curvature does.
        move[0] = np.copysign(np.sqrt(radius**2 - move[1:] @ move[1:]), move[0])
    for _ in range(30):
        length = _norm(move)
        if length <= 1.05 * radius:
            break
        values = values + (length / radius - 1) / ((move / length) ** 2 / values).sum()
        move = -slope / values
    step[use] = vectors @ move / unit
    return step
