"""The confidence set of a test that must fit the model under the null at each value tested.

The test is a ``Profile``: a function from a null to the search under it, whose ``value`` is the
statistic. The *margin* of a tested value is its statistic less the critical value, so the set is
where the margin is not positive. Margins are computed on a grid, and the ends of the set are then
found between neighbours whose margins differ in sign.

Most of this module deals with fits that fail. A value is *undecided* if its fit fails, unless the
last iterate is enough to accept it. A failure is no evidence against a value, so undecided values
stay in the set. Where a stretch of them begins is found by bisection, so that the set does not take
in its neighbours that the test rejects.

There is one exception. Far enough out, most nonlinear models overflow, saturate or leave their
domain, and keeping those values would make every set unbounded. A stretch of undecided values is
therefore *left out* if the test rejects the values next to it, and each of its own is far from the
estimate or has no finite criterion at any start. The set's note reports both sorts of stretch.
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

# The grid's distances from the estimate, in standard errors.
_DISTANCES = np.concatenate(
    [[0.0, 0.7, 1.4], 2 * 1.25 ** np.arange(15), [65, 100, 200, 500, 2e3, 1e4]]
)
# One more distance for a linear model, which can be evaluated anywhere.
_FURTHEST_IF_LINEAR = 1e6
# Each step of the grid is cut into this many if the model has just one parameter.
_REFINEMENT = 8
# The number of even points added across the range of a parameter that has two finite bounds.
_POINTS_ACROSS_BOUNDS = 41
# Beyond this many standard errors from the estimate, an undecided value may be left out.
_FAR = 20
# The margin given to an undecided value that stays in the set.
_MARGIN_IF_KEPT = -1.0
# The start of an undecided stretch is found to within 2^-10 of the grid's spacing.
_BISECTIONS = 10


class ProfileSet:
    """The search for the values of parameter j that a test does not reject at significance alpha.

    Call ``intervals`` for the set, and then ``notes``.

    Attributes
    ----------
    centre, scale : float
        The parameter's estimate, and its standard error or a length that stands in for it.
    bounds : (float, float)
        The parameter's bounds, which may be infinite.
    critical : float
        The critical value of the statistic.
    grid : list of float
        The values at which the search starts, in increasing order.
    margins : dict
        The margin of every value tried so far; NaN if the value is undecided.
    failed : set of float
        The values at which the fit under the null failed, or gave no statistic.
    not_finite : set of float
        The failed values at which the criterion was infinite.
    left_out : set of float
        The undecided values that are excluded from the set.
    unfinished : dict
        The searches that ended without an optimum, by the value tested.
    """

    def __init__(self, fit: Fit, test: Profile, j: int, alpha: float) -> None:
        self.fit = fit
        self.test = test
        self.j = j
        self.centre = fit.params[j]
        self.scale = fit.step_length(j)
        coordinates = fit.built.source.coordinates
        self.bounds = (coordinates.lower[j], coordinates.upper[j])
        df = 1 + test.extra_df  # Some statistics test the overidentifying restrictions too.
        # The profile's values have not been divided by the small-sample correction.
        self.critical = profile_law(fit, test, df).critical(alpha, df) * fit.score_correction()
        self.margins: dict[float, float] = {}
        self.failed: set[float] = set()
        self.not_finite: set[float] = set()
        self.left_out: set[float] = set()
        self.unfinished: dict[float, SearchResult] = {}
        # A conditional method's equations can have spurious solutions, which its test cannot
        # reject. So only the piece of the set around the estimate is wanted.
        values = self._grid_to_first_rejections() if fit.conditional else self._whole_grid()
        self.grid = sorted(set(values))

    def intervals(self) -> Intervals:
        """Find the set, as disjoint intervals in increasing order."""
        is_undecided = {value: np.isnan(self._margin(value)) for value in self.grid}
        for undecided, group in groupby(self.grid, is_undecided.get):
            stretch = list(group)
            if undecided and self._can_leave_out(stretch):
                self.left_out.update(stretch)
        for left, right in pairwise(self.grid):
            if self.left_out.isdisjoint((left, right)):
                self._approach_failure(left, right)
        tried = np.array(list(self.margins))
        # A hunt looks for narrow pieces between the values tried. A conditional method wants only
        # the piece around the estimate.
        hunt = not self.fit.conditional
        return sublevel_set(self._final_margin, tried, self.scale, self.bounds, hunt=hunt)

    def notes(self) -> list[str]:
        """What a reader must know about the set that ``intervals`` has found."""
        notes = []
        if self.fit.conditional:
            notes.append(
                "Only the piece of the set around the estimate is shown. The estimating equations "
                "can have other solutions, which the test could not reject either."
            )
        kept = self.failed - self.left_out
        if kept:
            notes.append(
                "The fit under the null did not converge, or gave no statistic, "
                f"{self._range_in_words(kept)}. Those values are not rejected, so they are in the "
                "set, which may be too large."
            )
            nearest = min(kept, key=lambda value: abs(value - self.centre))
            cause = why_null_fails(self.fit, {self.j: nearest}, self.unfinished.get(nearest))
            if cause:
                notes.append(cause)
        if self.left_out:
            notes.append(
                "The fit under the null did not converge, or gave no statistic, "
                f"{self._range_in_words(self.left_out)}. Those values are untested. They lie "
                "beyond values that the test rejects, and the set does not extend to them."
            )
        return notes

    def _range_in_words(self, values: set[float]) -> str:
        """A phrase that gives the range of some values on each side of the estimate."""
        below = [value for value in values if value < self.centre]
        above = [value for value in values if value >= self.centre]
        phrases = []
        for side in (below, above):
            if len(side) == 1:
                phrases.append(f"at {side[0]:.4g}")
            elif side:
                phrases.append(f"at some values from {min(side):.4g} to {max(side):.4g}")
        return listing(phrases)

    def _whole_grid(self) -> list[float]:
        """Values far out on both sides of the estimate, and at the fit's other local optima."""
        fit = self.fit
        distances = _DISTANCES
        if fit.problem.moments.linear:
            distances = np.append(distances, _FURTHEST_IF_LINEAR)
        if len(fit.names) == 1:
            # With no other parameter to search over, a point is cheap.
            indices = np.arange(len(distances))
            fine_indices = np.arange(_REFINEMENT * indices[-1] + 1) / _REFINEMENT
            distances = np.interp(fine_indices, indices, distances)
        steps = self.scale * distances
        values = [*(self.centre + steps), *(self.centre - steps)]
        to_user = fit.built.source.coordinates.to_user
        values += [to_user(theta)[self.j] for theta, _ in fit.estimate.optima]
        if np.isfinite(self.bounds).all():
            values += np.linspace(*self.bounds, _POINTS_ACROSS_BOUNDS).tolist()
        return np.clip(values, *self.bounds).tolist()

    def _grid_to_first_rejections(self) -> list[float]:
        """Test values outward from the estimate, until one on each side is rejected."""
        values = [float(self.centre)]
        for side in (-1, 1):
            for distance in _DISTANCES[1:]:
                value = float(np.clip(self.centre + side * distance * self.scale, *self.bounds))
                values.append(value)
                if self._margin(value) > 0:
                    break
        return values

    def _margin(self, value: float) -> float:
        """The margin of a value, or NaN if it is undecided. Each value is tested only once."""
        if value not in self.margins:
            self.margins[value] = self._test_value(value)
        return self.margins[value]

    def _test_value(self, value: float) -> float:
        """Fit under the null at this value, record any failure, and return the margin or NaN."""
        fixed = {self.j: value}
        try:
            search = self.test.evaluate(fixed)
        except (SingularError, ConvergenceError):
            self.failed.add(value)
            return np.nan
        if is_impossible(self.fit, fixed, search):  # The null itself is at fault, not the search.
            return np.inf
        margin = search.value - self.critical
        if search.failure is None and not np.isnan(margin):
            return margin
        self.failed.add(value)
        if search.failure is not None:
            self.unfinished[value] = search
        if np.isinf(margin):
            self.not_finite.add(value)
        # A search that stopped early can accept a value, but cannot reject it.
        return margin if margin <= 0 else np.nan

    def _approach_failure(self, left: float, right: float) -> None:
        """If just one of two values is undecided, bisect towards where the failures begin.

        The values tested on the way are kept in ``margins``.
        """
        fails_on_left = np.isnan(self._margin(left))
        if fails_on_left == np.isnan(self._margin(right)):
            return
        for _ in range(_BISECTIONS):
            middle = (left + right) / 2
            if np.isnan(self._margin(middle)) == fails_on_left:
                left = middle
            else:
                right = middle

    def _neighbours(self, low: float, high: float) -> list[float]:
        """The nearest values tried below ``low`` and above ``high``, where there are any."""
        below = sorted(value for value in self.margins if value < low)
        above = sorted(value for value in self.margins if value > high)
        return below[-1:] + above[:1]

    def _can_leave_out(self, stretch: list[float]) -> bool:
        """Whether a sorted stretch of undecided values may be excluded from the set.

        Its neighbours must be outside the set, and each of its values must be far from the
        estimate or have no finite criterion.
        """
        neighbours = self._neighbours(stretch[0], stretch[-1])
        if not neighbours:
            return False
        if not all(self._margin(value) > 0 or value in self.left_out for value in neighbours):
            return False
        return all(
            value in self.not_finite or abs(value - self.centre) > _FAR * self.scale
            for value in stretch
        )

    def _final_margin(self, value: float) -> float:
        """A margin that is never NaN: an undecided value gets a positive one if it is left out."""
        if value not in self.margins:
            # Failed searches are slow, so a stretch of them is not explored: it is taken to
            # reach the next value that was tried.
            neighbours = self._neighbours(value, value)
            undecided = [point for point in neighbours if np.isnan(self.margins[point])]
            if undecided:
                return np.inf if self.left_out.issuperset(undecided) else _MARGIN_IF_KEPT
            if np.isnan(self._margin(value)) and self._can_leave_out([value]):
                self.left_out.add(value)
        if value in self.left_out:
            return np.inf
        margin = self._margin(value)
        return _MARGIN_IF_KEPT if np.isnan(margin) else margin
