"""Kitamura, Tripathi and Ahn's smoothed empirical likelihood (SEL), for ``E[u | Z] = 0``.

Each row is the *centre* of a neighbourhood, which weights all observations by a Gaussian kernel in
Z. Empirical likelihood measures how much a neighbourhood must be reweighted for its residuals u to
have a mean of zero. The estimate minimises the sum of those measures over the centres. With one-way
clusters, the observations in a neighbourhood are clusters.

``smoothed_likelihood`` evaluates that criterion. This module chooses the centres, searches for the
minimum, and refuses what the method cannot do. The base class ``KernelRegression`` supplies the
bandwidth, Z in the kernel's scale (``points``), and the ``pilot``: Berger's estimator "smd", from
which the search starts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from momentreg.applicability import applies_if, passes
from momentreg.checks import plural
from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.kernel_regression import (
    KernelRegression,
    instrument_influence,
)
from momentreg.estimators.conditional.neighbourhoods import Neighbourhoods
from momentreg.estimators.conditional.pairwise.related import (
    TOLERATED_BIAS,
    Related,
    beyond_clusters,
    in_clusters,
)
from momentreg.estimators.conditional.sel_criterion import smoothed_likelihood
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import USE_WALD_TEST, Pooling, Problem
from momentreg.estimators.search import best_of
from momentreg.numerics.arrays import Array
from momentreg.numerics.kernels import gaussian
from momentreg.numerics.newton import Point, SearchResult, minimise

# The most rows that the method takes, as each evaluation of its criterion takes quadratic time.
SEL_LIMIT = 4000
# For each equation. A row with fewer effective neighbours says nothing about its own conditional
# mean, so it is no centre.
_FEWEST_NEIGHBOURS = 5


@dataclass(frozen=True)
class SelState:
    """The ``state`` of an SEL estimate.

    Attributes
    ----------
    instruments : Array
        The optimal instruments that the neighbourhoods imply for each of n rows, q equations and
        k parameters (n x q x k). The standard errors are those of IV with these instruments.
    """

    instruments: Array


class SmoothedLikelihood(KernelRegression):
    """The smoothed empirical likelihood estimator, ``method="sel"``.

    Attributes
    ----------
    centres : Array
        The positions of the rows that have enough neighbours to be centres. ``prepared`` sets it.
    """

    label = "Smoothed EL"
    centres: Array

    def prepared(self, problem: Problem) -> Self:
        """Return a copy with its centres chosen; refuse too many rows, or too few centres."""
        n = problem.moments.n
        # A model without Z is left to the base class, whose refusal names that fault.
        if n > SEL_LIMIT and problem.source.conditioning is not None:
            raise NotApplicableError(
                f"'sel' is limited to {SEL_LIMIT:,} rows, because its time grows with the square "
                f"of their number. The data have {n:,}. Use method='smd' or 'optimal'."
            )
        estimator = super().prepared(problem)
        pooling = Pooling.clusters(problem.dependence)
        weights = Neighbourhoods(gaussian(estimator.points, estimator.points), pooling).weights
        effective_neighbours = weights.sum(axis=1) ** 2 / np.einsum("ij,ij->i", weights, weights)
        has_enough = effective_neighbours >= _FEWEST_NEIGHBOURS * problem.moments.q
        estimator.centres = np.flatnonzero(has_enough)
        n_isolated = n - len(estimator.centres)
        if n_isolated > n / 2:
            raise IdentificationError(
                f"At bandwidth {estimator.bandwidth:.3g}, {n_isolated:,} of {n:,} rows have "
                f"almost no neighbours{'' if pooling is None else ' in other clusters'}. Choose a "
                "larger bandwidth, or method='smd'."
            )
        return estimator

    def revised(self, problem: Problem, estimate: Estimate) -> None:
        """Refuse the estimate if pairs of rows with correlated errors could bias it.

        The likelihood corrects for each row's pair with itself, and for pairs within one-way
        clusters. The method has no form that leaves out any others, so it never returns one.
        """
        if estimate.failure is not None:
            return
        is_multi_way = len(problem.dependence.clusters) > 1
        if not is_multi_way and not any(beyond_clusters(problem)):
            return
        # Two rows meet in neighbourhoods under the kernel's convolution with itself. So the risk
        # is that of "smd" with this wider kernel: would it have to leave out more pairs?
        smd = self.pair_kernel(problem, n_bandwidths=np.sqrt(2))
        if is_multi_way:
            # Leave out only each row's pair with itself, as SEL keeps the pairs within clusters.
            smd = smd.without(Related())
        if smd.without_related(problem, estimate) is not None:
            sets = [in_clusters(problem)] if is_multi_way else []
            sets.extend(beyond_clusters(problem))
            descriptions = dict.fromkeys(text for pairs in sets for text in pairs.descriptions)
            related = f"the pairs {' or '.join(descriptions)}"
            raise NotApplicableError(
                "'sel' compares each row with its neighbours, and cannot leave out the pairs of "
                f"rows whose errors may be correlated: here, {related}. They could bias the "
                f"estimate by over {TOLERATED_BIAS} standard errors. Use method='smd' or "
                "'optimal', which leave them out."
            )

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        """Search from each local minimum of the pilot's criterion, or only from ``warm``."""
        if warm is not None:
            return self._search(problem, [warm.theta])
        _, pilot = self.pilot.fit_as_pilot(problem)
        estimate = self._search(problem, [pilot.theta, *(theta for theta, _ in pilot.optima)])
        n_isolated = problem.moments.n - len(self.centres)
        note = (
            f"The criterion leaves out the local likelihood of {n_isolated:,} "
            f"{plural('row', n_isolated)} with almost no neighbours. A larger bandwidth would "
            "include more of the rows."
        )
        return replace(estimate, warnings=pilot.warnings, notes=(note,) if n_isolated else ())

    def evaluate(self, problem: Problem, theta: Array, multipliers: Array) -> Point | None:
        """Return the criterion and its derivatives, given a guess at each centre's multipliers."""
        return smoothed_likelihood(problem, self.points, self.centres, theta, multipliers)

    def _search(self, problem: Problem, starts: list[Array]) -> Estimate:
        """Minimise from each start. The ``criterion`` of the result is twice the lowest minimum."""
        moments = problem.moments
        latest_multipliers = np.zeros((len(self.centres), moments.q))

        def objective(theta: Array, ceiling: float) -> Point | None:
            nonlocal latest_multipliers
            point = self.evaluate(problem, theta, latest_multipliers)
            if point is None or not point.value <= ceiling:
                return None
            latest_multipliers = point.state.multipliers
            return point

        box = problem.source.box
        attempts = [minimise(objective, start, box, problem.maxiter) for start in starts]
        best, other_optima = best_of(attempts)
        if best.state is None:  # The search failed, and has no point to report.
            instruments = np.zeros((moments.n, moments.q, len(best.x)))
        else:
            instruments = best.state.instruments
        return Estimate(
            best.x,
            SelState(instruments),
            best.failure,
            criterion=2 * best.value,
            optima=tuple((theta, 2 * value) for theta, value in other_optima),
        )

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        """Return the influence rows of IV with the instruments that the neighbourhoods imply."""
        return instrument_influence(problem, estimate.theta, estimate.state.instruments)

    @applies_if(lambda _, problem: passes(_require_chi2_ratio, problem))
    def ratio(self, solved: FittedProblem) -> Profile:
        """Return the rise in the criterion, as a function of the parameter values under test."""
        _require_chi2_ratio(solved.problem)

        def under_hypothesis(fixed: Null) -> SearchResult:
            problem, _ = solved.restricted(fixed)
            restricted = self._search(problem, [problem.source.start])
            rise = restricted.criterion - solved.estimate.criterion
            return SearchResult(restricted.theta, rise, restricted.failure)

        return Profile("Smoothed likelihood ratio test", under_hypothesis)


def _require_chi2_ratio(problem: Problem) -> None:
    """Refuse unless the rows are independent and have equal weights."""
    problem.require_plain_units("The smoothed likelihood ratio", USE_WALD_TEST)
    is_clustered = problem.dependence.one_way_clusters is not None
    if is_clustered or np.ptp(conditioning_of(problem).root_weight) > 0:
        raise NotApplicableError(
            "The smoothed likelihood ratio is chi-squared only for independent, unweighted "
            "rows. Use wald_test(), or method='smd'."
        )
