"""Find moments that jump as the parameters move, as an indicator or a rank does.

Each row of such a moment has a derivative of zero almost everywhere, yet their mean has a slope.
A difference over a wide step estimates that slope.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import inverse
from momentreg.numerics.newton import Box

# A path gives the rows of the moments at each position from -1 to 1.
Path = Callable[[float], Array]

# Shares of a column's size: below the first a jump is rounding, and above the second it is no
# inaccuracy of an inner solver.
_ROUNDING, _CLEAR = 1e-8, 1e-3
_HALVINGS = 30


@dataclass(frozen=True)
class Jump:
    """A jump at some ``position`` of a path, by ``change`` in each row and column.

    ``size`` has each column's largest change, as a share of the column's own size.
    """

    position: float
    change: Array
    size: Array

    @property
    def columns(self) -> Array:
        return self.size > _ROUNDING

    @property
    def clear(self) -> Array:
        return self.size > _CLEAR


def jumps_on(path: Path) -> Iterator[Jump]:
    """One jump for each group of columns that has any.

    Halving an interval cuts a second difference to a quarter if the function is smooth, and to a
    half at a kink. Only a jump keeps its size. So the search follows the half with the larger
    second difference, until that vanishes or the interval is tiny.
    """
    for reach in 0.25 ** np.arange(6):
        values = [path(-reach), path(0.0), path(reach)]
        if all(np.isfinite(rows).all() for rows in values):
            break
    else:
        return
    per_column = reciprocal(np.sqrt(sum((rows**2).mean(axis=0) for rows in values) / 3))
    while (jump := _bisected(path, reach, values, per_column)) and jump.columns.any():
        yield jump
        per_column = np.where(jump.columns, 0.0, per_column)


def _bisected(path: Path, reach: float, values: list[Array], per_column: Array) -> Jump | None:
    """``values`` are the rows at ``-reach``, 0 and ``reach``."""

    def bend(left: Array, middle: Array, right: Array) -> Array:
        return np.nan_to_num(np.abs(left - 2 * middle + right).max(axis=0) * per_column, posinf=0)

    centre, history = 0.0, [bend(*values)]
    for _ in range(_HALVINGS):
        if history[-1].max() < _ROUNDING:
            return None
        reach /= 2
        lower = [values[0], path(centre - reach), values[1]]
        upper = [values[1], path(centre + reach), values[2]]
        below, above = bend(*lower), bend(*upper)
        if below.max() > above.max():
            centre, values, size = centre - reach, lower, below
        else:
            centre, values, size = centre + reach, upper, above
        history.append(size)
    # A pole grows as the interval shrinks, and a cusp fades.
    last, earlier = history[-1], history[-7]
    steady = (earlier < 3 * last) & (last < 3 * earlier)
    return Jump(centre, values[2] - values[0], np.where(steady, last, 0.0))


def path_of(rows_at: Callable[[Array], Array], theta: Array, move: Array, box: Box | None) -> Path:
    """The rows along ``theta + position * move``, within the bounds."""
    centre = rows_at(theta)

    def path(position: float) -> Array:
        point = theta + position * move
        if position == 0:
            return centre
        try:
            return rows_at(point if box is None else box.clip(point))
        except Exception:
            # The fit does not need this point, so a user's function may refuse it.
            return np.full(centre.shape, np.nan)

    return path


def reach_in_errors(n: int, k: int) -> float:
    """How many standard errors a wide difference spans on each side.

    The step then shrinks as ``n^(-1/3)``, the usual rate for estimating the density in
    a quantile's standard error. More parameters mean more noisy slopes, and so a wider step.
    """
    return float(max(2.0, min(n ** (1 / 6) * k**0.5, n**0.5 / 2)))


def moves_from_covariance(covariance: Array, n: int) -> Array:
    """A wide move in each column, along directions in which the estimates are uncorrelated."""
    errors = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
    root = (vectors * np.sqrt(np.maximum(values, 1e-10))) @ vectors.T
    return reach_in_errors(n, len(errors)) * errors[:, None] * root


def moves_from_effects(moments: Moments, theta: Array, box: Box | None) -> Array:
    """Without standard errors: for each parameter, a move that changes some moment by a quarter."""
    size = np.abs(moments.at(theta).rows()).mean(axis=0)

    def is_large(move: Array) -> bool:
        path = path_of(lambda point: moments.at(point).rows(), theta, move, box)
        change = np.maximum(np.abs(path(1.0) - path(0.0)), np.abs(path(-1.0) - path(0.0)))
        return not (change.mean(axis=0) * reciprocal(size) < 0.25).all()

    # A round step could be a multiple of the spacing of the jumps, which would hide them.
    moves = np.diag(np.pi / 30 * np.where(theta == 0, 1.0, np.abs(theta)))
    for j in range(len(theta)):
        too_large = is_large(moves[j])
        factor = 0.5 if too_large else 2.0
        for count in range(1, 60):
            if is_large(factor**count * moves[j]) != too_large:
                moves[j] *= factor ** (count - too_large)
                break
    return moves


@dataclass(frozen=True)
class Jumps:
    """Masks of the moments that jump near some point.

    The ``scattered`` ones jump in a few rows at a time, so that their mean is nearly smooth. The
    derivative misses the slope of that mean in the ``misleading`` ones among them. In the
    ``lumped`` ones so many rows jump at once, within three standard errors, that the mean jumps by
    more than its own standard error.
    """

    scattered: Array
    misleading: Array
    lumped: Array

    @classmethod
    def near(cls, moments: Moments, theta: Array, moves: Array, box: Box | None) -> Jumps:
        """Look along each column of ``moves``, unless one move of all parameters finds nothing."""

        def along(move: Array) -> Path:
            return path_of(lambda point: moments.at(point).rows(), theta, move, box)

        scattered, misleading, lumped = np.zeros((3, moments.q), dtype=bool)
        blend = np.cos(1.0 + np.arange(moments.k)) / 4 + (-1.0) ** np.arange(moments.k)
        if next(jumps_on(along(blend * np.linalg.norm(moves, axis=1))), None) is None:
            return cls(scattered, misleading, lumped)
        local = moments.at(theta)
        error = np.linalg.norm(local.rows(), axis=0)
        close = 3 / reach_in_errors(moments.n, moments.k)
        for move in moves.T:
            path = along(move)
            for jump in jumps_on(path):
                at_once = jump.clear & (np.abs(jump.change.sum(axis=0)) > error)
                if abs(jump.position) <= close:
                    lumped |= at_once
                for j in np.flatnonzero(jump.columns & ~at_once):
                    # Tiny jumps are dense, so a short step, which curvature cannot bias, will do.
                    share = 1.0 if jump.clear[j] else 0.1
                    secant = (path(share) - path(-share))[:, j] / (2 * share)
                    missed = secant - local.pull(np.eye(moments.q)[j]) @ move
                    matters = _is_systematic(missed, max(abs(secant.sum()), error[j]))
                    misleading[j] |= matters
                    scattered[j] |= matters or jump.clear[j]
        return cls(scattered, misleading, lumped)


def _is_systematic(missed: Array, size: float) -> bool:
    """Whether the rows add up to more than chance would give, and to some share of ``size``."""
    total = abs(missed.sum())
    by_chance = min(3 * np.linalg.norm(missed), 0.8 * np.abs(missed).sum())
    return bool(total > max(by_chance, 0.02 * size))


@dataclass(frozen=True)
class WideDifferences:
    """Central differences of some ``columns`` of the moments, along each column of ``moves``."""

    columns: Array
    moves: Array
    box: Box | None

    def slopes(self, rows_at: Callable[[Array], Array], theta: Array) -> Array:
        """Indexed (row, chosen column, parameter). One-sided where one side is not finite."""
        changes, spans = [], []
        for move in self.moves.T:
            path = path_of(rows_at, theta, move, self.box)
            ends = []
            for side in (1.0, -1.0):
                rows, point = path(side)[:, self.columns], theta + side * move
                if not np.isfinite(rows).all():
                    rows, point = path(0.0)[:, self.columns], theta
                ends.append((rows, point if self.box is None else self.box.clip(point)))
            changes.append(ends[0][0] - ends[1][0])
            spans.append(ends[0][1] - ends[1][1])
        # The change along move m is G @ span m, so G is the changes times the spans' inverse.
        return np.stack(changes, axis=2) @ inverse(np.array(spans).T)
