"""The fit under a null hypothesis that fixes some parameters, with retries if its search fails.

Ratio and score tests need this fit, and a confidence set needs it at many nulls, some of them far
from the estimate. There the first start can be poor, so other starts follow a failure.

Throughout, ``solved`` is the unrestricted problem with its estimate, and ``fixed`` maps positions
of the user's parameters to their values under the null. A ``Chart`` links the parameters that stay
free to theta: ``chart.point`` maps them to theta, and the matrix ``chart.back`` maps theta to them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.estimators.estimate import OUTSIDE_HULL, FittedProblem, Null
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed, minimise_updated, one_step
from momentreg.estimators.runaway import opposite_starts
from momentreg.estimators.search import no_higher, scattered_starts
from momentreg.moments.coordinates import Chart
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.newton import SearchResult

# How many scattered starts are tried if the criterion is not finite at the first start.
_N_SCATTERED = 8


@dataclass(frozen=True)
class NullFit:
    """A fit under a null.

    Attributes
    ----------
    problem : Problem
        The problem in the free parameters.
    chart : Chart
        The map between the free parameters and theta.
    search : SearchResult
        Where the search over the free parameters ended. Check its ``failure``.
    """

    problem: Problem
    chart: Chart
    search: SearchResult

    @property
    def theta(self) -> Array:
        """The solution in the coordinates of the unrestricted problem."""
        return self.chart.point(self.search.x)


def under_null(
    solved: FittedProblem,
    fixed: Null,
    search: Callable[[Problem], SearchResult],
    problem: Problem | None = None,
) -> NullFit:
    """Minimise a criterion under the null.

    ``search`` minimises it for the problem that it is given, from that problem's start. If
    ``problem`` is given, it is restricted in place of ``solved.problem``.

    The first start is a linear extrapolation from the estimate to the null. It can be absurd or
    outside the model's domain when the null is far away. An optimum from a later start counts
    only if no failed search got lower, because a poor local optimum would overstate the
    statistic. If none counts, the lowest failure is returned.
    """
    restricted, chart = solved.restricted(fixed, problem)
    first = search(restricted)
    if first.failure is None or not restricted.moments.k:
        return NullFit(restricted, chart, first)

    lowest_failure = first
    for start in _other_starts(solved, restricted, chart, first):
        try:
            retry = search(replace(restricted, source=replace(restricted.source, start=start)))
        except SingularError:
            continue  # The moments are degenerate at this start.
        if retry.failure is None and no_higher(retry.value, lowest_failure.value):
            return NullFit(restricted, chart, retry)
        if retry.failure is not None and retry.value < lowest_failure.value:
            lowest_failure = retry
    return NullFit(restricted, chart, lowest_failure)


def _other_starts(
    solved: FittedProblem, restricted: Problem, chart: Chart, failed: SearchResult
) -> Iterator[Array]:
    """The starts to try, in order, after the search that ``failed``."""
    # A likelihood method fails in this way if no reweighting of the rows satisfies the moments.
    outside_hull = failed.failure == OUTSIDE_HULL
    if restricted.moments.linear:
        if outside_hull:
            return  # That search does not depend on its start.
        # A weakly identified coefficient can run off to infinity while its restricted optimum has
        # the other sign. The searches of nonlinear models try the other sign themselves.
        yield from opposite_starts(restricted.source.start, failed.x)
    at_estimate = chart.back @ solved.estimate.theta
    yield at_estimate
    if outside_hull:
        return  # That search scatters points of its own.
    yield chart.back @ solved.problem.source.start
    if np.isinf(failed.value):
        yield from scattered_starts(restricted.source, _N_SCATTERED, at_estimate)


def updated_under_null(solved: FittedProblem, fixed: Null, center: bool) -> NullFit:
    """Continuously updated GMM under the null. The search's value is half of the criterion.

    With ``center``, the covariance of the moments is estimated from their rows less their mean.
    """

    def search(problem: Problem) -> SearchResult:
        start = problem.source.start
        covariance = problem.covariance(center)
        if problem.source.jumps:
            # Moments that jump can be searched only under a fixed weight matrix.
            return minimise_fixed(problem, covariance.root(start), [start]).best
        starts = [start]
        if problem.moments.k:
            starts.append(one_step(problem).x)
        return minimise_updated(problem, covariance, starts).best

    return under_null(solved, fixed, search)
