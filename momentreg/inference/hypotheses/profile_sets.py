"""The confidence set of a test that needs a fit under the null at each value.

A value is *undecided* if that fit fails, unless the last iterate is enough to accept it. A failure
is no evidence against a value, so undecided values stay in the set. Where such a stretch begins is
found by bisection, so that the set does not take in its neighbours that the test rejects.

There is one exception. Far enough out, most nonlinear models overflow, saturate or leave their
domain, and keeping those values would make every set unbounded. A stretch of undecided values is
therefore left out if the test rejects the values next to it, and each of its own is far from the
estimate or has no finite criterion at any start. The set's note reports both kinds of stretch.
"""

from __future__ import annotations

from itertools import groupby, pairwise

import numpy as np

from momentreg.checks import listing
from momentreg.errors import ConvergenceError
from momentreg.estimators.estimate import Profile
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.null_failures import why_null_fails
from momentreg.inference.direct import Intervals
from momentreg.inference.profiles import is_impossible, profile_law
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.newton import SearchResult

# Distances from the estimate, in standard errors.
_STEPS = np.concatenate([[0.0, 0.7, 1.4], 2 * 1.25 ** np.arange(15), [65, 100, 200, 500, 2e3, 1e4]])
_FAR = 20
# The margin of a value that is in the set without a statistic.
_KEPT = -1.0
# The start of an undecided stretch is found to within 2^-10 of the grid's spacing.
_BISECTIONS = 10


class ProfileSet:
    """The values of parameter j that a test does not reject at the level alpha."""

    def __init__(self, fit: Fit, test: Profile, j: int, alpha: float) -> None:
        self.fit, self.test, self.j = fit, test, j
        self.centre, self.scale = fit.params[j], fit.scale(j)
        coordinates = fit.built.source.coordinates
        self.ends = (coordinates.lower[j], coordinates.upper[j])
        df = 1 + test.extra_df
        self.critical = profile_law(fit, test, df).critical(alpha, df) * fit.score_factor()
        # The statistic less its critical value at each value tried; NaN where it is undecided.
        self.margins: dict[float, float] = {}
        self.failed: set[float] = set()
        self.not_finite: set[float] = set()
        self.left_out: set[float] = set()
        # The searches that ended without an optimum, by the value tested.
        self.unfinished: dict[float, SearchResult] = {}
        self.grid = sorted(set(self._walk() if fit.conditional else self._whole_grid()))

    def intervals(self) -> Intervals:
        margins = {value: self._margin(value) for value in self.grid}
        for undecided, group in groupby(self.grid, lambda value: np.isnan(margins[value])):
            stretch = list(group)
            if undecided and self._can_leave_out(stretch):
                self.left_out.update(stretch)
        for left, right in pairwise(self.grid):
            if self.left_out.isdisjoint((left, right)):
                self._approach_failure(left, right)
        tried, hunt = np.array(list(self.margins)), not self.fit.conditional
        return sublevel_set(self._decision, tried, self.scale, self.ends, hunt)

    def _approach_failure(self, left: float, right: float) -> None:
        """If just one of two values is undecided, test values ever nearer to the first failure."""
        fails_on_left = np.isnan(self._margin(left))
        if fails_on_left == np.isnan(self._margin(right)):
            return
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            if np.isnan(self._margin(middle)) == fails_on_left:
                left = middle
            else:
                right = middle

    def notes(self) -> list[str]:
        """What a reader must know about the intervals. Call it after ``intervals``."""
        notes = []
        if self.fit.conditional:
            notes.append(
                "This is the piece around the estimate. The estimating equations can have other "
                "roots, which the test cannot reject."
            )
        if kept := self.failed - self.left_out:
            notes.append(
                "The fit under the null did not converge, or gave no statistic, "
                f"{self._where(kept)}. Those values are not rejected, so they are in the set, "
                "which may be too large."
            )
            nearest = min(kept, key=lambda value: abs(value - self.centre))
            if cause := why_null_fails(self.fit, {self.j: nearest}, self.unfinished.get(nearest)):
                notes.append(cause)
        if self.left_out:
            notes.append(
                "The fit under the null did not converge, or gave no statistic, "
                f"{self._where(self.left_out)}. Those values are untested. They lie beyond values "
                "that the test rejects, and the set does not extend to them."
            )
        return notes

    def _where(self, values: set[float]) -> str:
        """The range of some values on each side of the estimate, in words."""
        below = [value for value in values if value < self.centre]
        above = [value for value in values if value >= self.centre]
        ranges = [
            f"at {side[0]:.4g}"
            if len(side) == 1
            else f"at some values from {min(side):.4g} to {max(side):.4g}"
            for side in (below, above)
            if side
        ]
        return listing(ranges)

    def _whole_grid(self) -> list[float]:
        fit = self.fit
        steps = np.append(_STEPS, 1e6) if fit.problem.moments.linear else _STEPS
        if len(fit.names) == 1:
            # With nothing to profile out, a point is cheap.
            steps = np.interp(np.arange(0, len(steps) - 0.9, 0.125), np.arange(len(steps)), steps)
        to_user = fit.built.source.coordinates.to_user
        others = [to_user(theta)[self.j] for theta, _ in fit.estimate.optima]
        if np.isfinite(self.ends).all():
            others += np.linspace(*self.ends, 41).tolist()
        distances = self.scale * steps
        values = [*(self.centre + distances), *(self.centre - distances), *others]
        return np.clip(values, *self.ends).tolist()

    def _walk(self) -> list[float]:
        """The values out to the first rejection on each side."""
        grid = [float(self.centre)]
        for side in (-1, 1):
            for step in _STEPS[1:]:
                grid.append(float(np.clip(self.centre + side * step * self.scale, *self.ends)))
                if self._margin(grid[-1]) > 0:
                    break
        return grid

    def _margin(self, value: float) -> float:
        """The statistic less its critical value; NaN if the value is undecided."""
        if value not in self.margins:
            self.margins[value] = self._computed_margin(value)
        return self.margins[value]

    def _computed_margin(self, value: float) -> float:
        fixed = {self.j: value}
        try:
            found = self.test.evaluate(fixed)
        except (SingularError, ConvergenceError):
            self.failed.add(value)
            return np.nan
        if is_impossible(self.fit, fixed, found):
            return np.inf
        margin = found.value - self.critical
        if found.failure is None and not np.isnan(margin):
            return margin
        self.failed.add(value)
        if found.failure is not None:
            self.unfinished[value] = found
        if np.isinf(margin):
            self.not_finite.add(value)
        return margin if margin <= 0 else np.nan

    def _neighbours(self, low: float, high: float) -> list[float]:
        """The nearest values tried below ``low`` and above ``high``, where there are any."""
        below = sorted(value for value in self.margins if value < low)
        above = sorted(value for value in self.margins if value > high)
        return below[-1:] + above[:1]

    def _can_leave_out(self, stretch: list[float]) -> bool:
        """Whether these undecided values are the exception that the module describes."""
        neighbours = self._neighbours(stretch[0], stretch[-1])
        if not neighbours:
            return False
        if not all(self._margin(value) > 0 or value in self.left_out for value in neighbours):
            return False
        return all(
            value in self.not_finite or abs(value - self.centre) > _FAR * self.scale
            for value in stretch
        )

    def _decision(self, value: float) -> float:
        """A margin for every value, which is positive for those outside the set."""
        if value not in self.margins:
            # Failed searches are slow, so a stretch of them is not explored: it is taken to
            # reach the next value that was tried.
            neighbours = self._neighbours(value, value)
            undecided = [point for point in neighbours if np.isnan(self.margins[point])]
            if undecided:
                return np.inf if self.left_out.issuperset(undecided) else _KEPT
            if np.isnan(self._margin(value)) and self._can_leave_out([value]):
                self.left_out.add(value)
        if value in self.left_out:
            return np.inf
        margin = self._margin(value)
        return _KEPT if np.isnan(margin) else margin
