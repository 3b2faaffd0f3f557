"""Find moments that jump as the parameters move, as an indicator or a rank does.

Each row of such a moment has a derivative of zero almost everywhere, yet their mean has a slope.
Ordinary numerical derivatives miss that slope, and the standard errors are then wrong. A *wide*
difference, over a few standard errors of the estimate, spans many jumps and so estimates it.

A *move* is a change in the k parameters theta, and ``moves`` is a k x k matrix with one in each
column. A *path* gives the n x q rows of the moments at ``theta + position * move``, for positions
from -1 to 1. A ``box`` holds the bounds on theta, if there are any.

``moves_from_covariance`` or ``moves_from_changes`` chooses the moves. ``Jumps.near`` looks along
them and sorts the moments by how they jump. ``WideDifferences`` then gives the slopes.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import inverse
from momentreg.numerics.newton import Box

Path = Callable[[float], Array]

# Sizes of a jump, as shares of its column's size. Below the first it is rounding. Above the second
# it is clear: too large to be the inaccuracy of a solver inside the user's function.
_ROUNDING = 1e-8
_CLEAR = 1e-3
# The half-widths of a path to try in turn, until the moments are finite at both ends.
_HALF_WIDTHS = 0.25 ** np.arange(6)
# The search halves its interval this often. It has found a jump if, over the last few halvings,
# the second difference changed by less than this ratio.
_HALVINGS = 30
_LAST_HALVINGS = 6
_STEADY_RATIO = 3
# A jump is close to the estimate within this many standard errors.
_CLOSE = 3
# A move is large if it changes some moment by this share of its size. The search for such a move
# doubles or halves its guess at most this often.
_LARGE_CHANGE = 0.25
_MOST_RESCALINGS = 59
# The floor on the eigenvalues of the estimates' correlation matrix, which keeps moves independent.
_LEAST_EIGENVALUE = 1e-10


def path_of(rows_at: Callable[[Array], Array], theta: Array, move: Array, box: Box | None) -> Path:
    """The path of ``rows_at`` through theta, kept within the bounds; NaN where it raises."""
    centre = rows_at(theta)

    def path(position: float) -> Array:
        if position == 0:
            return centre
        point = theta + position * move
        try:
            return rows_at(_within(box, point))
        except Exception:
            # The fit does not need this point, so a user's function may refuse it.
            return np.full(centre.shape, np.nan)

    return path


def _path_of_moments(moments: Moments, theta: Array, move: Array, box: Box | None) -> Path:
    """The path of the moment rows through theta."""
    return path_of(lambda point: moments.at(point).rows(), theta, move, box)


def _within(box: Box | None, point: Array) -> Array:
    """The point, clipped to the bounds if there are any."""
    return point if box is None else box.clip(point)


@dataclass(frozen=True)
class Jump:
    """One place on a path at which some rows jump.

    Attributes
    ----------
    position : float
        Where on the path it is.
    change : array, n x q
        How much each row and column changes across it.
    size : array of q
        Each column's largest jump in any row, as a share of the column's root mean square.
    """

    position: float
    change: Array
    size: Array

    @property
    def columns(self) -> Array:
        """A mask of the columns that jump by more than rounding."""
        return self.size > _ROUNDING

    @property
    def clear(self) -> Array:
        """A mask of the columns that jump by more than an inner solver's inaccuracy."""
        return self.size > _CLEAR


class _Interval(NamedTuple):
    """A stretch of a path, with the rows at its two ends and at its centre."""

    centre: float
    half_width: float
    left: Array
    middle: Array
    right: Array

    def bend(self, column_scale: Array) -> Array:
        """Each column's largest second difference, times its scale; zero if that is not finite."""
        second_difference = np.abs(self.left - 2 * self.middle + self.right).max(axis=0)
        return np.nan_to_num(second_difference * column_scale, posinf=0)

    def halves(self, path: Path) -> tuple[_Interval, _Interval]:
        """The lower and the upper half, which cost one evaluation of the path each."""
        width = self.half_width / 2
        below, above = self.centre - width, self.centre + width
        return (
            _Interval(below, width, self.left, path(below), self.middle),
            _Interval(above, width, self.middle, path(above), self.right),
        )


def jumps_on(path: Path) -> Iterator[Jump]:
    """Some jumps on a path: one for each group of columns that jump at the same place.

    Once a column has shown a jump, the search ignores it and goes on with the others.
    """
    for half_width in _HALF_WIDTHS:
        values = [path(-half_width), path(0.0), path(half_width)]
        if all(np.isfinite(rows).all() for rows in values):
            break
    else:
        return  # No stretch of the path has finite ends.
    whole = _Interval(0.0, half_width, *values)
    column_scale = reciprocal(np.sqrt(sum((rows**2).mean(axis=0) for rows in values) / 3))
    while True:
        jump = _jump_by_bisection(path, whole, column_scale)
        if jump is None or not jump.columns.any():
            return
        yield jump
        column_scale = np.where(jump.columns, 0.0, column_scale)


def _jump_by_bisection(path: Path, interval: _Interval, column_scale: Array) -> Jump | None:
    """Close in on the least smooth point of an interval; None if it turns out to be smooth.

    Halving an interval cuts a second difference to a quarter if the function is smooth, and to a
    half at a kink. Only a jump keeps its size. So the search follows the half with the larger
    second difference, until that vanishes or the interval is tiny.
    """
    bends = [interval.bend(column_scale)]
    for _ in range(_HALVINGS):
        if bends[-1].max() < _ROUNDING:
            return None
        lower, upper = interval.halves(path)
        lower_bend, upper_bend = lower.bend(column_scale), upper.bend(column_scale)
        if lower_bend.max() > upper_bend.max():
            interval = lower
            bends.append(lower_bend)
        else:
            interval = upper
            bends.append(upper_bend)
    # Neither of these is a jump: a pole grows as the interval shrinks, and a cusp fades.
    last, earlier = bends[-1], bends[-1 - _LAST_HALVINGS]
    is_steady = (earlier < _STEADY_RATIO * last) & (last < _STEADY_RATIO * earlier)
    return Jump(interval.centre, interval.right - interval.left, np.where(is_steady, last, 0.0))


def reach_in_errors(n: int, k: int) -> float:
    """How many standard errors a wide difference spans on each side, with n rows and k parameters.

    It is ``n^(1/6) sqrt(k)``, capped at ``sqrt(n) / 2``, and at least 2. The step then shrinks as
    ``n^(-1/3)``, the usual rate for estimating the density in a quantile's standard error. More
    parameters mean more noisy slopes, and so a wider step.
    """
    return float(max(2.0, min(n ** (1 / 6) * k**0.5, n**0.5 / 2)))


def moves_from_covariance(covariance: Array, n: int) -> Array:
    """Wide moves along k directions in which the estimates are uncorrelated.

    They are the columns of ``r D C^(1/2)``, where r is ``reach_in_errors``, D is diagonal with the
    standard errors, and C is the estimates' correlation matrix.
    """
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))) @ vectors.T
    return reach_in_errors(n, len(errors)) * errors[:, None] * root


def moves_from_changes(moments: Moments, theta: Array, box: Box | None) -> Array:
    """Wide moves for use without standard errors: one for each parameter on its own.

    Each is, to within a factor of two, the shortest that changes some moment by a quarter of its
    mean absolute value, or that leaves the function's domain.
    """
    column_scale = reciprocal(np.abs(moments.at(theta).rows()).mean(axis=0))

    def is_large(move: Array) -> bool:
        path = _path_of_moments(moments, theta, move, box)
        change = np.maximum(np.abs(path(1.0) - path(0.0)), np.abs(path(-1.0) - path(0.0)))
        return not (change.mean(axis=0) * column_scale < _LARGE_CHANGE).all()

    def multiple_of(guess: Array) -> float:
        """The least power of two that makes a guess large; one if the search finds none."""
        exponents = range(1, _MOST_RESCALINGS + 1)
        if is_large(guess):
            for exponent in exponents:
                if not is_large(0.5**exponent * guess):
                    return 0.5 ** (exponent - 1)
        else:
            for exponent in exponents:
                if is_large(2.0**exponent * guess):
                    return 2.0**exponent
        return 1.0

    # A round step could be a multiple of the spacing of the jumps, which would hide them.
    guesses = np.diag(np.pi / 30 * np.where(theta == 0, 1.0, np.abs(theta)))
    return np.array([guess * multiple_of(guess) for guess in guesses])


@dataclass(frozen=True)
class Jumps:
    """The moments that jump near some point, as masks of length q.

    Attributes
    ----------
    scattered : array
        Those that jump in a few rows at a time, so that their mean is nearly smooth.
    misleading : array
        The scattered ones whose ordinary derivative misses the slope of that mean.
    lumped : array
        Those in which so many rows jump at once, within three standard errors of the point, that
        the mean jumps by more than its own standard error.
    """

    scattered: Array
    misleading: Array
    lumped: Array

    @classmethod
    def near(cls, moments: Moments, theta: Array, moves: Array, box: Box | None) -> Jumps:
        """Look for jumps along each of the ``moves`` from theta."""
        scattered, misleading, lumped = np.zeros((3, moments.q), dtype=bool)
        if not _has_any_jump(moments, theta, moves, box):
            return cls(scattered, misleading, lumped)
        local = moments.at(theta)
        error_of_total = np.linalg.norm(local.rows(), axis=0)
        # The path ends at ``reach_in_errors`` standard errors from theta.
        close_position = _CLOSE / reach_in_errors(moments.n, moments.k)
        for move in moves.T:
            path = _path_of_moments(moments, theta, move, box)
            for jump in jumps_on(path):
                is_lump = jump.clear & (np.abs(jump.change.sum(axis=0)) > error_of_total)
                if abs(jump.position) <= close_position:
                    lumped |= is_lump
                for j in np.flatnonzero(jump.columns & ~is_lump):
                    # Tiny jumps are dense, so a short step, which curvature cannot bias, will do.
                    width = 1.0 if jump.clear[j] else 0.1
                    secant = (path(width) - path(-width))[:, j] / (2 * width)
                    tangent = local.pull(np.eye(moments.q)[j]) @ move
                    misleading[j] |= _misses_slope(tangent, secant, error_of_total[j])
                    scattered[j] |= misleading[j] or jump.clear[j]
        return cls(scattered, misleading, lumped)


def _has_any_jump(moments: Moments, theta: Array, moves: Array, box: Box | None) -> bool:
    """Whether one arbitrary move of all parameters finds a jump: a cheap first check."""
    blend = np.cos(1.0 + np.arange(moments.k)) / 4 + (-1.0) ** np.arange(moments.k)
    path = _path_of_moments(moments, theta, blend * np.linalg.norm(moves, axis=1), box)
    return next(jumps_on(path), None) is not None


def _misses_slope(tangent: Array, secant: Array, error_of_total: float) -> bool:
    """Whether a moment's derivative systematically misses its change over a wide move.

    ``tangent`` has each row's change by the derivative, and ``secant`` by a wide difference. The
    sum of their differences must exceed both of these:

    - What differences of random sign would give: three standard deviations, or 80% of their
      absolute sum if that is less, as it is when few rows jump.
    - 2% of the moment's total change, or of the total's standard error if that is more.
    """
    missed = secant - tangent
    by_chance = min(3 * np.linalg.norm(missed), 0.8 * np.abs(missed).sum())
    negligible = 0.02 * max(abs(secant.sum()), error_of_total)
    return bool(abs(missed.sum()) > max(by_chance, negligible))


@dataclass(frozen=True)
class WideDifferences:
    """Central differences over wide moves, which stand in for the derivatives of moments that jump.

    Attributes
    ----------
    columns : boolean array of q
        The moments that get them.
    moves : array, k x k
        Each column is one move, which is taken both ways.
    box : Box or None
        The bounds, at which a move is cut short.
    """

    columns: Array
    moves: Array
    box: Box | None

    def slopes(self, rows_at: Callable[[Array], Array], theta: Array) -> Array:
        """The slopes of the function ``rows_at`` at theta, as an n x chosen columns x k array."""
        changes, distances = [], []
        for move in self.moves.T:
            path = path_of(rows_at, theta, move, self.box)
            rows_ahead, point_ahead = self._end(path, theta, move, side=1.0)
            rows_behind, point_behind = self._end(path, theta, move, side=-1.0)
            changes.append(rows_ahead - rows_behind)
            distances.append(point_ahead - point_behind)
        # Each change is G times its distance, so G is the changes times the distances' inverse.
        return np.stack(changes, axis=2) @ inverse(np.array(distances).T)

    def _end(self, path: Path, theta: Array, move: Array, side: float) -> tuple[Array, Array]:
        """The chosen columns at one end of a path, and the parameters there.

        If they are not finite there, theta stands in for that end, so the difference is one-sided.
        """
        rows = path(side)[:, self.columns]
        if np.isfinite(rows).all():
            return rows, _within(self.box, theta + side * move)
        return path(0.0)[:, self.columns], _within(self.box, theta)
