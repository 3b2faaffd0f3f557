"""What an estimator is given: moments, a mass on their rows, and how the rows depend on each other.

A ``Problem`` holds only arrays. It answers what most estimators ask: the totals of the moments,
their covariance, and the default weight matrix. It also makes the related problems that bootstraps
and tests solve, under another mass or with some parameters fixed.

Most estimators work on the data rows, and leave their dependence to the covariance. The likelihood
methods need independent *units*. For those, a ``Pooling`` combines the rows of each cluster, or of
each window of periods, into one unit. Without a pooling, the units are the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.moments import first_steps
from momentreg.moments.coordinates import Chart
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.variance.dependence import Dependence, Independent
from momentreg.moments.variance.homoskedastic import Homoskedastic
from momentreg.moments.variance.metric import OwnMetric, ScaledMetric
from momentreg.moments.variance.weighting import (
    Covariance,
    Empirical,
    Fixed,
    InstrumentMetric,
    Known,
    Weighting,
)
from momentreg.moments.wrappers import OneRowMoved, Pooled, Reparametrised
from momentreg.numerics.arrays import Array, looked_up, scale_rows
from momentreg.numerics.groupings import membership

# The most iterations of a search, unless the user sets maxiter=.
DEFAULT_MAXITER = 200
# The advice of a refused likelihood ratio test.
USE_WALD_TEST = "Use wald_test() or bootstrap()."


@dataclass(frozen=True)
class Pooling:
    """A way to combine data rows into units: by cluster, or by a window around each period.

    Attributes
    ----------
    matrix : sparse array
        Of shape (units, rows). It multiplies the moment rows to give those of the units.
    codes : Array or None
        The cluster of each row. It is None for windows, of which there is one for each row.
    width : int
        The number of periods in a window; one for clusters.
    """

    matrix: Any
    codes: Array | None = None
    width: int = 1

    @classmethod
    def clusters(cls, dependence: Dependence) -> Pooling | None:
        """The pooling by cluster if the dependence is one-way clustering, and otherwise None."""
        codes = dependence.one_way_clusters
        return None if codes is None else cls(membership(codes), codes)

    def mass(self, row_mass: Array) -> Array:
        """The mass of each unit. A cluster has the mean of its rows, and a window its own row's."""
        if self.codes is None:
            return row_mass
        return np.bincount(self.codes, row_mass) / np.bincount(self.codes)

    def spread(self, unit_rows: Array) -> Array:
        """Turn a row for each unit into one for each data row, sharing a cluster's equally."""
        if self.codes is None:
            return unit_rows
        return looked_up(scale_rows(unit_rows, 1 / np.bincount(self.codes)), self.codes)


@dataclass(frozen=True)
class Observations:
    """The moments on which an estimator's influence rows are evaluated.

    They may differ slightly from the problem's, which is how the effect of a first step is found.

    Attributes
    ----------
    rows : Moments
        The moments of the data rows.
    units : Moments
        The moments of the units, for an estimator that works on those.
    spread : callable
        Turns influence rows computed from ``units`` into one for each data row.
    """

    rows: Moments
    units: Moments
    spread: Callable[[Array], Array]


@dataclass(frozen=True)
class Problem:
    """Moments, a mass on their rows, and how those rows depend on each other.

    In the methods that refuse, ``what`` names the method or test that is being refused.

    Attributes
    ----------
    source : Source
        The model's moments, start, bounds and first steps, in the solvers' coordinates.
    mass : Array
        How often each row counts.
    dependence : Dependence
        Which rows may be correlated.
    homoskedastic : bool
        Whether the fit has ``cov_type="unadjusted"``.
    pooling : Pooling or None
        How rows form units, for the methods that need independent ones.
    starts : sequence of Array
        Starting points to try besides ``source.start``.
    maxiter : int
        The most iterations of a search.
    rough : bool
        Whether a search may stop early, as when its result only starts another search.
    twin : Problem or None
        A problem whose ``linear_sums`` are reused, if it has the same moments and mass.
    """

    source: Source
    mass: Array
    dependence: Dependence = field(default_factory=Independent)
    homoskedastic: bool = False
    pooling: Pooling | None = None
    starts: Sequence[Array] = ()
    maxiter: int = DEFAULT_MAXITER
    rough: bool = False
    twin: Problem | None = field(default=None, repr=False)

    @property
    def moments(self) -> Moments:
        return self.source.moments

    @property
    def overidentified(self) -> bool:
        """Whether there are more moments than parameters."""
        return self.moments.q > self.moments.k

    @property
    def has_own_start(self) -> bool:
        """Whether the start is informative. A linear model's is just zero, unless it was given."""
        return not self.moments.linear or bool(self.source.start.any())

    def solved_exactly(self, theta: Array) -> bool:
        """Whether an estimate should make the moments zero, so that no weight matrix matters.

        It should if the model is exactly identified and the estimate is on no bound.
        """
        box = self.source.box
        return not self.overidentified and (box is None or not box.touches(theta).any())

    # The totals of the moments, and their weight matrices.

    def sums(self, theta: Array) -> tuple[Array, Array]:
        """The total of the moments at theta, and its (q, k) Jacobian."""
        if not self.moments.linear:
            return self.moments.sums(theta, self.mass)
        total_at_zero, jacobian = self.linear_sums
        return total_at_zero + jacobian @ theta, jacobian

    @cached_property
    def linear_sums(self) -> tuple[Array, Array]:
        """The total at a theta of zero and its Jacobian, which give linear moments at any theta."""
        twin = self.twin
        if twin is not None and twin.moments is self.moments and twin.mass is self.mass:
            return twin.linear_sums
        return self.moments.sums(np.zeros(self.moments.k), self.mass)

    def covariance(self, center: bool = False) -> Covariance:
        """The estimator of the variance of the moments' total that the fit's ``cov_type`` implies.

        ``center`` makes a robust one subtract the mean of the moment rows.
        """
        separable = self.source.separable
        if separable is not None and separable.published:
            # Only a mean and its variance were given. ``separable.data`` holds artificial rows
            # that reproduce that variance.
            return Known(Empirical(separable.data, self.mass, self.dependence, center=True))
        if not self.homoskedastic:
            return Empirical(self.moments, self.mass, self.dependence, center)
        metric = self.moments.metric()  # What a dynamic panel has in place of Z'Z.
        if metric is not None:
            return ScaledMetric(metric, self.mass)
        return Homoskedastic(self.moments, self.mass, self.source.equation_rows)

    def first_weighting(self) -> Weighting:
        """The default weighting of one-step GMM: the model's own, or the inverse of ``Z'Z``."""
        if self.source.within_weighting is not None:
            # The instruments less their absorbed effects, which depend on the mass.
            return self.source.within_weighting.under(self.mass)
        if self.source.one_step_root is not None:
            return Fixed(self.source.one_step_root)
        metric = self.moments.metric()
        if metric is not None:
            return OwnMetric(metric, self.moments.q, self.mass)
        return InstrumentMetric(self.moments, self.mass)

    # The units.

    @property
    def has_independent_units(self) -> bool:
        """Whether the rows are independent, or are pooled to account for their dependence."""
        return self.dependence.independent or self.pooling is not None

    @cached_property
    def units(self) -> Moments:
        """The moments with one row for each unit."""
        return self.moments if self.pooling is None else Pooled(self.moments, self.pooling.matrix)

    @cached_property
    def unit_mass(self) -> Array:
        """The mass of each unit."""
        return self.mass if self.pooling is None else self.pooling.mass(self.mass)

    @property
    def width(self) -> int:
        """How many times overlapping windows count each row in a statistic; one without windows."""
        return 1 if self.pooling is None else self.pooling.width

    def unit_covariance(self) -> Covariance:
        """The uncentred estimator of the moments' variance that takes the units as independent."""
        return Empirical(self.units, self.unit_mass, Independent())

    def unit_root(self, theta: Array) -> Array:
        """A root of the inverse of ``unit_covariance`` at theta."""
        return self.unit_covariance().root(theta)

    def observations(self, moved: Moments | None = None, row_by_row: bool = False) -> Observations:
        """The argument for an estimator's influence function.

        By default it has this problem's moments. ``moved`` replaces them by the same moments with
        slightly different first steps. With ``row_by_row`` and clusters, ``units`` then has a row
        for each data row: its cluster's sum if that row alone had moved.
        """
        rows = self.moments if moved is None else moved
        pooling = self.pooling
        if pooling is None:
            return Observations(rows, units=rows, spread=_unchanged)
        if row_by_row and pooling.codes is not None:
            units = OneRowMoved(self.moments, rows, pooling.matrix, pooling.codes)
            return Observations(rows, units, spread=_unchanged)
        return Observations(rows, Pooled(rows, pooling.matrix), pooling.spread)

    # Refusals. In each, ``what`` names the method or test that was asked for, and ``instead`` is a
    # sentence that says what to use in its place.

    def require_instruments(self, what: str, instead: str) -> None:
        """Refuse unless the moments are residuals times instruments."""
        if self.moments.product_form() is None:
            raise NotApplicableError(
                f"{what} does not apply to {self.source.model_name}. {instead}"
            )

    def require_regular(self, what: str, instead: str, or_constrained: bool = True) -> None:
        """Refuse unless each equation has one residual, on every row.

        If ``or_constrained`` is false, refuse a model with ``constraints=`` too.
        """
        # Each of these is the name of the model's offending option, or is empty.
        option = (
            self.source.irregular_option
            if or_constrained
            else self.source.irregular_or_constrained_option
        )
        if option:
            raise NotApplicableError(f"{what} does not go with {option}. {instead}")

    def require_homoskedastic(self, what: str) -> None:
        """Refuse unless the moments' variance has a formula under homoskedasticity."""
        # Either the fit itself asks for that variance, or Sargan's test does after a robust fit.
        instead = "Use cov_type='robust'." if self.homoskedastic else "Use Hansen's j_test()."
        metric = self.moments.metric()
        if metric is None:
            self.require_instruments(what, instead)
            # The formula covers equations with rows of their own, if ``equation_rows`` marks them.
            if self.source.equation_rows is None:
                self.require_regular(what, instead)
        elif metric.why_not_homoskedastic:
            raise NotApplicableError(
                f"{what} does not go with {metric.why_not_homoskedastic}, because the one-step "
                "weight matrix is then not efficient even if the errors are homoskedastic. "
                f"{instead}"
            )
        if self.source.has_generated_regressors:
            raise NotApplicableError(
                f"{what} cannot include the effect of expect() or any other estimated first step. "
                f"{instead}"
            )

    def require_plain_units(self, what: str, instead: str = "") -> None:
        """Refuse a model with a first step, and any dependence but one-way clusters."""
        if self.source.first_steps:
            terms, cure = _describe_first_steps(self.source)
            advice = instead
            if cure:
                advice = f"{instead} Or {cure}." if instead else f"To use it, {cure}."
            raise NotApplicableError(
                f"{what} does not account for {terms}, so it does not apply. {advice}".strip()
            )
        if not self.dependence.has_independent_groups:
            advice = instead or "Refit with cov_type='robust', or with one variable in cluster=."
            raise NotApplicableError(
                f"{what} needs independent rows or one-way clusters, which this fit's covariance "
                f"does not assume. {advice}"
            )

    def plain_units(self, what: str, instead: str = "") -> Pooling | None:
        """The pooling by one-way clusters, or None for independent rows.

        It refuses any other dependence, and any model with a first step.
        """
        self.require_plain_units(what, instead)
        return Pooling.clusters(self.dependence)

    # Related problems.

    def independent(self) -> Problem:
        """The problem as the likelihood methods see it, with a robust covariance.

        Pooled one-way clusters stay. Any other dependence is replaced by independent rows.
        """
        pools_clusters = self.dependence.one_way_clusters is not None and self.pooling is not None
        if not self.homoskedastic and (pools_clusters or self.dependence.independent):
            return self
        return replace(self, dependence=Independent(), homoskedastic=False)

    def reweighted(self, mass: Array) -> Problem:
        """The problem under another mass, with the earlier estimates in its moments refitted."""
        # ``under`` gives the same moments, with whatever they estimate redone under that mass.
        source = replace(self.source, moments=self.moments.under(mass))
        if source.separable is not None:
            separable = replace(source.separable, data=source.separable.data.under(mass))
            source = replace(source, separable=separable)
        if source.first_steps:
            moments, steps = first_steps.refit(source.moments, source.first_steps, mass)
            source = replace(source, moments=moments, first_steps=steps)
        return replace(self, source=source, mass=mass)

    def with_moments(self, moments: Moments, **changes: Any) -> Problem:
        """The problem with other moments and no extra starts. ``changes`` are to its ``Source``."""
        if "one_step_root" in changes:
            # Otherwise ``first_weighting`` would prefer the old weighting to the new root.
            changes["within_weighting"] = None
        return replace(self, source=replace(self.source, moments=moments, **changes), starts=())

    def restricted(self, fixed: Mapping[int, float], theta: Array) -> tuple[Problem, Chart]:
        """The problem with some of the user's parameters, by position, fixed at given values.

        The other parameters start from ``theta``. The ``Chart`` maps them back to this problem's
        coordinates.
        """
        chart = self.source.coordinates.chart(fixed)
        moments = Reparametrised(self.moments, chart.offset, chart.matrix)
        return self.with_moments(moments, start=chart.back @ theta, box=chart.box), chart


def _unchanged(rows: Array) -> Array:
    """The ``spread`` for influence rows that are already one for each data row."""
    return rows


def _describe_first_steps(source: Source) -> tuple[str, str]:
    """The user's name for the model's first steps, and a clause on how to avoid them, if any."""
    if source.has_generated_regressors:
        return "the estimated first step of expect() or first_step=", ""
    has_effects = any(step.span.factors for step in source.first_steps)
    has_smooths = any(step.span.basis is not None for step in source.first_steps)
    if not has_smooths:
        return "absorbed effects", "write the effects as dummies, with C()"
    if not has_effects:
        return "s()", "write the spline with bs()"
    return "s() or absorbed effects", "write those terms out with bs() and C()"
