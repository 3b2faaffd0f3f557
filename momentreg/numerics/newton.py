"""Minimise a smooth criterion within bounds, by Newton's method with a trust region.

Each iteration approximates the criterion by a quadratic, and moves to the quadratic's minimum
among the points that are near enough for it to be trusted. The search is written here because an
estimator must know that it has reached a minimum, and not a plateau or a slope that runs on to
infinity, whatever the scale of its parameters.

A step s is measured in two ways:

- Its *size* is ``s' metric s``, its squared length in standard errors. This decides convergence.
  It changes from point to point, as the standard errors do.
- Its *length* is ``|scale * s|``, where ``scale`` has a number for each coordinate that never
  falls during the search. The trust region limits this.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import plural
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import accurate_root, cholesky, cholesky_solve

# Sizes of steps. The last step is still taken, which squares the error.
_CONVERGED = 1e-12  # A Newton step below this ends the search.
_STALLED = 1e-8  # So does one below this, if the steps have stopped shrinking.
_ROUGH = 1e-2  # And one below this, in a rough search.
_NEGLIGIBLE = 1e-10  # Steps below this may belong to a drift; see ``_Drift``.

# A step shorter than this share of the length of x is lost in the rounding of x.
_ROUNDING = 1e-13
# A move must achieve this share of the gain that the quadratic predicts.
_LEAST_GAIN = 1e-4
# The curvature is steady if a move changes it by no more than this share.
_STEADY = 0.1
# How many ever shorter moves an iteration tries.
_MOST_ATTEMPTS = 40
# How many fading steps in a row show a drift.
_FADING_STEPS = 3


class Failure(str):
    """Why a search failed, as a clause, if that cause has a cure of its own.

    Attributes
    ----------
    advice : str
        A sentence that says what to try next.
    advice_on_bounds : str
        A better one for a kind of model that takes bounds; or empty.
    """

    advice: str
    advice_on_bounds: str

    def __new__(cls, clause: str, advice: str = "", advice_on_bounds: str = "") -> Failure:
        failure = super().__new__(cls, clause)
        failure.advice = advice
        failure.advice_on_bounds = advice_on_bounds
        return failure


NOT_FINITE = "the criterion is not finite at the starting values"
DRIFTS = Failure(
    "the estimate drifts without limit while the criterion levels off",
    "Fit again with other values in start=, or with stronger instruments.",
    "Finite bounds= on the model stop the drift, at an estimate that depends on them.",
)
_NOT_CONVEX = "the criterion is flat, or curves the wrong way, where the search stopped"
_NO_DESCENT = "no step lowers the criterion, although its gradient is not zero"


@dataclass(frozen=True)
class Box:
    """Lower and upper bounds on each coordinate. They may be infinite."""

    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        """The point of the box that is nearest to x."""
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def touches(self, x: Array) -> Array:
        """For each coordinate of x, whether it is on or beyond a bound."""
        return (x <= self.lower) | (x >= self.upper)


@dataclass
class Point:
    """The criterion at one value of the k parameters.

    Attributes
    ----------
    value, gradient, hessian
        The criterion, and its first (k,) and second (k, k) derivatives.
    metric
        A (k, k) matrix such that ``s' metric s`` is a step's squared length in standard errors.
    reach
        The longest first step, in standard errors.
    noise
        The rounding error of ``value``.
    state
        Anything that the caller wants back with the result.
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
    """Where a search ended.

    Attributes
    ----------
    x, value
        The parameters, and the criterion there.
    failure
        Why x is not a verified minimum, or None if it is one.
    state
        The ``state`` of the last ``Point`` that the search accepted.
    narrow
        Whether the parameters are nearly collinear at this minimum, so that it lies in a narrow
        valley. If the valley is curved, the steps along it can be negligible although the true
        minimum is far away.
    """

    x: Array
    value: float
    failure: str | None = None
    state: Any = None
    narrow: bool = False


# ``objective(x, ceiling)`` evaluates the criterion at x. It returns None if the value is not finite
# or exceeds the ceiling, which saves the derivatives at a point that would be rejected.
Objective = Callable[[Array, float], Point | None]


def minimise(
    objective: Objective, x: Array, box: Box | None, maxiter: int, rough: bool = False
) -> SearchResult:
    """Search from x for a local minimum.

    A point counts as one when the Hessian is positive definite, the Newton step is negligible,
    and the last move left the curvature unchanged. The third condition tells a minimum from a
    plateau, where the gradient vanishes too. A ``rough`` search drops that condition, and stops
    once the Newton step is below a tenth of a standard error.
    """
    x = _clipped(x, box)
    point = _if_finite(objective(x, np.inf))
    if point is None:
        return SearchResult(x, np.inf, NOT_FINITE)
    if not len(x):
        return SearchResult(x, point.value, state=point.state)

    region = _TrustRegion(len(x))
    drift = _Drift()
    is_steady = False
    previous_size = np.inf
    for _ in range(maxiter):
        region.update_scale(point)
        newton = _newton_step(point, x, box, region)
        if newton.step is not None:
            is_close_enough = (rough and newton.size < _ROUGH) or not newton.step.any()
            if is_close_enough or (is_steady and _is_negligible(newton, previous_size, region, x)):
                return _after_last_step(point, x, newton.step, box, rough=rough)
            previous_size = newton.size
        if np.isnan(region.radius):
            region.set_first_radius(point, newton)

        move = _find_move(objective, point, x, box, newton, region)
        if move is None:
            failure = _NOT_CONVEX if newton.step is None else _NO_DESCENT
            return SearchResult(x, point.value, failure, point.state)

        gain = point.value - move.point.value
        region.update_radius(move, gain, point.noise)
        is_steady = move.is_newton and _has_steady_curvature(move.step, point, move.point)
        size = float(move.step @ point.metric @ move.step)
        drift.record(move.length, size, gained=gain > point.noise)
        if drift.n_fading == _FADING_STEPS:
            return SearchResult(move.x, move.point.value, DRIFTS, move.point.state)
        x, point = move.x, move.point
    return SearchResult(x, point.value, _still_moving(maxiter), point.state)


def _still_moving(maxiter: int) -> Failure:
    """The failure of a search that used all of its iterations."""
    return Failure(
        f"it was still moving after {maxiter} {plural('iteration', maxiter)}",
        "Fit again with a larger maxiter=, or with other values in start=.",
    )


class _NewtonStep(NamedTuple):
    """The step to the quadratic's minimum, however far that is.

    Attributes
    ----------
    free
        A mask of the coordinates that the gradient does not press against a bound. None means all.
    step
        None if the Hessian of the free coordinates is not positive definite.
    size, length
        The step's two measures, or NaN without a step.
    """

    free: Array | None
    step: Array | None
    size: float = np.nan
    length: float = np.nan


class _Move(NamedTuple):
    """A step that the search has accepted.

    Attributes
    ----------
    step, length
        The change in the parameters, and its length.
    x, point
        The parameters after it, and the criterion there.
    predicted_gain
        The fall in the criterion according to the quadratic.
    is_newton
        Whether it is the Newton step, which the trust region did not shorten.
    """

    step: Array
    length: float
    x: Array
    point: Point
    predicted_gain: float
    is_newton: bool


class _TrustRegion:
    """The steps s with ``|scale * s| <= radius``. The radius is NaN until it is first set."""

    def __init__(self, n_coordinates: int) -> None:
        self.scale = np.zeros(n_coordinates)
        self.radius = np.nan

    def length(self, step: Array) -> float:
        return _norm(self.scale * step)

    def update_scale(self, point: Point) -> None:
        """Raise each coordinate's scale to the root of the metric's diagonal, if that is larger."""
        self.scale = np.maximum(self.scale, np.sqrt(np.abs(point.metric.diagonal())))
        if not self.scale.all():
            # A parameter with no first-order effect can still sit on a maximum. Its downward
            # curvature gives it a scale, without which it could not move.
            downward = np.maximum(-point.hessian.diagonal(), 0.0) / (abs(point.value) or 1.0)
            self.scale = np.where(self.scale > 0, self.scale, point.reach * np.sqrt(downward) / 4)

    def set_first_radius(self, point: Point, newton: _NewtonStep) -> None:
        """Allow ``point.reach`` standard errors along the Newton step, if there is one."""
        if newton.size > 0:
            self.radius = newton.length * point.reach / np.sqrt(newton.size)
        if np.isnan(self.radius):
            self.radius = point.reach / 4

    def update_radius(self, move: _Move, gain: float, noise: float) -> None:
        """Widen the region if the quadratic predicted the gain well, and narrow it if badly."""
        if gain > move.predicted_gain / 2:
            self.radius = max(self.radius, 2.5 * move.length)
        elif move.predicted_gain > noise and gain < move.predicted_gain / 10:
            self.radius = move.length / 2

    def best_step(self, point: Point, free: Array | None) -> Array:
        """The step of the free coordinates that minimises the quadratic within the region."""
        movable = self.scale > 0
        if free is not None:
            movable &= free
        step = np.zeros(len(self.scale))
        if movable.any():
            scale = self.scale[movable]
            hessian = point.hessian[np.ix_(movable, movable)] / np.outer(scale, scale)
            gradient = point.gradient[movable] / scale
            step[movable] = _minimum_in_ball(gradient, hessian, self.radius) / scale
        return step


class _Drift:
    """Tells a criterion that falls towards a limit at infinity from one that has a minimum.

    Near a minimum the steps shrink. On the way to infinity they do not, and they look negligible
    only because the standard errors grow faster still. The search must stop there: further out
    the derivatives are rounding errors, which can pass for those of a minimum.
    """

    def __init__(self) -> None:
        self.n_fading = 0
        self.last_length = np.inf
        self.last_information = 0.0

    def record(self, length: float, size: float, gained: bool) -> None:
        """Note one more move. It *fades* if it is hardly shorter, while its standard error grows.

        ``gained`` says whether the move lowered the criterion by more than its rounding.
        """
        # This falls as the standard error in the direction of the move grows.
        information = size / length**2 if length**2 > 0 else 0.0
        is_fading = length > 0.9 * self.last_length and information < 0.7 * self.last_information
        if is_fading and (size < _NEGLIGIBLE or not gained):
            self.n_fading += 1
        else:
            self.n_fading = 0
        self.last_length = length
        self.last_information = information


def _newton_step(point: Point, x: Array, box: Box | None, region: _TrustRegion) -> _NewtonStep:
    """The Newton step from x. Coordinates that it would push through their bound stay put."""
    if box is None or not box.touches(x).any():
        free = None
        lower = cholesky(point.hessian)
        step = None if lower is None else -cholesky_solve(lower, point.gradient)
    else:
        free, step = _newton_step_on_bounds(point, x <= box.lower, x >= box.upper)
    if step is None:
        return _NewtonStep(free, step=None)
    return _NewtonStep(free, step, float(step @ point.metric @ step), region.length(step))


def _newton_step_on_bounds(
    point: Point, at_lower: Array, at_upper: Array
) -> tuple[Array, Array | None]:
    """The ``free`` and ``step`` of a ``_NewtonStep``, given masks of the coordinates on a bound."""
    free = ~((at_lower & (point.gradient > 0)) | (at_upper & (point.gradient < 0)))
    moving = free.copy()
    while moving.any():
        lower = cholesky(point.hessian[np.ix_(moving, moving)])
        if lower is None:
            return free, None
        step = np.zeros(len(free))
        step[moving] = -cholesky_solve(lower, point.gradient[moving])
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            return free, step
        moving &= ~blocked
    return free, np.zeros(len(free))


def _is_negligible(
    newton: _NewtonStep, previous_size: float, region: _TrustRegion, x: Array
) -> bool:
    """Whether the Newton step is tiny, or small and no longer shrinking, or lost in rounding."""
    has_stalled = previous_size / 4 < newton.size < _STALLED
    return newton.size < _CONVERGED or has_stalled or newton.length <= _ROUNDING * region.length(x)


def _after_last_step(
    point: Point, x: Array, step: Array, box: Box | None, rough: bool
) -> SearchResult:
    """The minimum one Newton step from x. Its value is the quadratic's, to save an evaluation."""
    value = point.value + step @ point.gradient / 2
    # ``accurate_root`` gives None for a matrix that is close to singular.
    narrow = not rough and accurate_root(point.metric) is None
    return SearchResult(_clipped(x + step, box), value, state=point.state, narrow=narrow)


def _find_move(
    objective: Objective,
    point: Point,
    x: Array,
    box: Box | None,
    newton: _NewtonStep,
    region: _TrustRegion,
) -> _Move | None:
    """Shrink the region until its best step is acceptable. None if no step is."""
    for _ in range(_MOST_ATTEMPTS):
        if newton.step is not None and newton.length <= region.radius:
            is_newton = True
            target = _clipped(x + newton.step, box)
        else:
            is_newton = False
            target = _clipped(x + region.best_step(point, newton.free), box)
        step = target - x
        length = region.length(step)
        predicted_gain = -float(step @ point.gradient) - float(step @ point.hessian @ step) / 2

        # Near a minimum the gain drowns in rounding, so a Newton step may seem to lose that much.
        if predicted_gain > 0 or (is_newton and predicted_gain > -point.noise):
            ceiling = point.value - _LEAST_GAIN * predicted_gain
            if is_newton:
                ceiling += point.noise
            # A very short step gains less than the rounding of sums that cancel, as with a year
            # and its square. Steady curvature then vouches for it, in place of the value.
            is_very_short = is_newton and newton.size < _STALLED
            trial = _if_finite(objective(target, np.inf if is_very_short else ceiling))
            if trial is not None:
                is_too_high = trial.value > ceiling
                if not is_too_high or _has_steady_curvature(step, point, trial):
                    return _Move(step, length, target, trial, predicted_gain, is_newton)

        region.radius = min(region.radius, length) / 4
        if not region.radius > 0:
            break
    return None


def _minimum_in_ball(gradient: Array, hessian: Array, radius: float) -> Array:
    """The s that minimises ``g's + s'Hs / 2`` with ``|s| <= radius``, to 5% of the radius.

    It is ``-(H + mu I)^-1 g`` for the least mu >= 0 that makes the matrix positive definite and
    the step short enough. The work is done in the eigenvectors of H, where the matrix is diagonal.
    """
    curvatures, axes = np.linalg.eigh(hessian)
    slopes = axes.T @ gradient
    largest = np.abs(curvatures).max()
    is_indefinite = curvatures[0] < -1e-10 * largest
    # The least mu that leaves every curvature positive.
    curvatures = curvatures - min(curvatures[0], 0.0) + 1e-14 * max(largest, 1e-280)
    step = -slopes / curvatures
    if is_indefinite and _norm(step) < radius:
        # At a saddle the gradient gives no direction, but the curvature does.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    for _ in range(30):
        length = _norm(step)
        if length <= 1.05 * radius:
            break
        # Raise mu by a Newton step on the equation 1 / |s| = 1 / radius.
        curvatures = curvatures + (length / radius - 1) / ((step / length) ** 2 / curvatures).sum()
        step = -slopes / curvatures
    return axes @ step


def _has_steady_curvature(step: Array, before: Point, after: Point) -> bool:
    """Whether the curvature along the step is nearly the same at both of its ends."""
    curvature = step @ before.hessian @ step
    return bool(abs(step @ after.hessian @ step - curvature) <= _STEADY * curvature)


def _if_finite(point: Point | None) -> Point | None:
    """The point, or None if any of its numbers is infinite or NaN."""
    if point is None:
        return None
    total = point.value + point.gradient.sum() + point.hessian.sum() + point.metric.sum()
    return point if np.isfinite(total) else None


def _clipped(x: Array, box: Box | None) -> Array:
    return x if box is None else box.clip(x)


def _norm(vector: Array) -> float:
    return float(np.sqrt(vector @ vector))
