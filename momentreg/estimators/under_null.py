"""The fit under a null hypothesis, with further starting points if its search fails."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.estimators.estimate import OUTSIDE_HULL, FittedProblem, Null
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed, minimise_updated, one_step
from momentreg.estimators.runaway import opposite_starts
from momentreg.estimators.search import no_higher, scattered
from momentreg.moments.coordinates import Chart
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.newton import SearchResult

_SCATTERED = 8


@dataclass(frozen=True)
class NullFit:
    """The problem in the parameters that a null leaves free, their chart, and its solution."""

    problem: Problem
    chart: Chart
    found: SearchResult

    @property
    def theta(self) -> Array:
        """The solution in the coordinates of the unrestricted problem."""
        return self.chart.point(self.found.x)


def under_null(
    solved: FittedProblem,
    fixed: Null,
    search: Callable[[Problem], SearchResult],
    problem: Problem | None = None,
) -> NullFit:
    """Run ``search``, which begins at its problem's start, with some parameters fixed.

    The first start is the restricted Wald point. That is a linear extrapolation, which can be
    absurd or outside the model's domain when the null is far from the estimate, so other starts
    follow a failure. An optimum then counts only if no failed search got lower: a poor local
    optimum would overstate the statistic. If none counts, the lowest failure is returned.
    """
    restricted, chart = solved.restricted(fixed, problem)
    best = search(restricted)
    if best.failure is None or not restricted.moments.k:
        return NullFit(restricted, chart, best)
    for start in _other_starts(solved, restricted, chart, best):
        try:
            found = search(replace(restricted, source=replace(restricted.source, start=start)))
        except SingularError:
            continue  # The moments are degenerate at this start.
        if found.failure is None and no_higher(found.value, best.value):
            return NullFit(restricted, chart, found)
        if found.failure is not None and found.value < best.value:
            best = found
    return NullFit(restricted, chart, best)


def _other_starts(
    solved: FittedProblem, restricted: Problem, chart: Chart, failed: SearchResult
) -> Iterator[Array]:
    """The free parameters at their estimates, then at the model's start, then scattered."""
    outside_hull = failed.failure == OUTSIDE_HULL
    if outside_hull and restricted.moments.linear:
        return  # That search does not depend on its start.
    if restricted.moments.linear:
        # A weakly identified coefficient can have its restricted optimum beyond infinity. The
        # searches of nonlinear models look there themselves.
        yield from opposite_starts(restricted.source.start, failed.x)
    at_estimate = chart.back @ solved.estimate.theta
    yield at_estimate
    if outside_hull:
        return  # That search scatters points of its own.
    yield chart.back @ solved.problem.source.start
    if np.isinf(failed.value):
        yield from scattered(restricted.source, _SCATTERED, at_estimate)


def updated_under_null(solved: FittedProblem, fixed: Null, center: bool) -> NullFit:
    """Minimise half the continuously updated criterion, from each start and from one-step GMM."""

    def search(problem: Problem) -> SearchResult:
        starts, covariance = [problem.source.start], problem.covariance(center)
        if problem.source.jumps:
            return minimise_fixed(problem, covariance.root(starts[0]), starts)[0]
        if problem.moments.k:
            starts.append(one_step(problem).x)
        return minimise_updated(problem, covariance, starts)[0]

    return under_null(solved, fixed, search)
