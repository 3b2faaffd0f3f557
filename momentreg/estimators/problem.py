"""What an estimator is given: moments, a mass, and how the rows depend on each other."""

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
from momentreg.numerics.arrays import Array, looked_up, scaled
from momentreg.numerics.groupings import membership


@dataclass(frozen=True)
class Pooling:
    """Observations that are sums of rows: clusters (with ``codes``) or windows of ``width``."""

    matrix: Any
    codes: Array | None = None
    width: int = 1

    @classmethod
    def clusters(cls, dependence: Dependence) -> Pooling | None:
        """The clusters as observations, if the dependence is one-way clustering."""
        codes = dependence.one_way_clusters
        return None if codes is None else cls(membership(codes), codes)

    def mass(self, row_mass: Array) -> Array:
        if self.codes is None:
            return row_mass
        return np.bincount(self.codes, row_mass) / np.bincount(self.codes)

    def spread(self, rows: Array) -> Array:
        """Share each observation's row equally among its data rows."""
        if self.codes is None:
            return rows
        return looked_up(scaled(rows, 1 / np.bincount(self.codes)), self.codes)


@dataclass(frozen=True)
class Observations:
    """Where influence rows are evaluated: on the data rows, and on the observations they form."""

    rows: Moments
    units: Moments
    spread: Callable[[Array], Array]


@dataclass(frozen=True)
class Problem:
    """Moments, a mass on their rows, and how those rows depend on each other.

    ``starts`` are further starting points, and ``pooling`` forms the observations of the methods
    that need independent ones. A ``rough`` problem is solved only to start another search.
    ``twin`` is a problem that lends its sums, for as long as the moments and the mass are its own.
    """

    source: Source
    mass: Array
    dependence: Dependence = field(default_factory=Independent)
    homoskedastic: bool = False
    pooling: Pooling | None = None
    starts: Sequence[Array] = ()
    maxiter: int = 200
    rough: bool = False
    twin: Problem | None = field(default=None, repr=False)

    @property
    def moments(self) -> Moments:
        return self.source.moments

    @property
    def overidentified(self) -> bool:
        return self.moments.q > self.moments.k

    @property
    def has_own_start(self) -> bool:
        """Whether the start says something; that of a linear model is zero unless it was given."""
        return not self.moments.linear or bool(self.source.start.any())

    @property
    def has_independent_units(self) -> bool:
        """Whether rows, clusters or windows carry all of the dependence."""
        return self.dependence.independent or self.pooling is not None

    @cached_property
    def units(self) -> Moments:
        return self.moments if self.pooling is None else Pooled(self.moments, self.pooling.matrix)

    @cached_property
    def unit_mass(self) -> Array:
        return self.mass if self.pooling is None else self.pooling.mass(self.mass)

    @cached_property
    def linear_sums(self) -> tuple[Array, Array]:
        """The total at zero and the Jacobian, which describe linear moments everywhere."""
        twin = self.twin
        if twin is not None and twin.moments is self.moments and twin.mass is self.mass:
            return twin.linear_sums
        return self.moments.sums(np.zeros(self.moments.k), self.mass)

    def sums(self, theta: Array) -> tuple[Array, Array]:
        """The total of the moments and of their Jacobians."""
        if not self.moments.linear:
            return self.moments.sums(theta, self.mass)
        total, jacobian = self.linear_sums
        return total + jacobian @ theta, jacobian

    @property
    def width(self) -> int:
        """How many times overlapping windows count each row in a statistic."""
        return 1 if self.pooling is None else self.pooling.width

    def covariance(self, center: bool = False) -> Covariance:
        """The moment covariance of the fit's covariance type."""
        if self.source.separable is not None and self.source.separable.published:
            return Known(Empirical(self.source.separable.data, self.mass, self.dependence, True))
        if not self.homoskedastic:
            return Empirical(self.moments, self.mass, self.dependence, center)
        if (metric := self.moments.metric()) is not None:
            return ScaledMetric(metric, self.mass)
        return Homoskedastic(self.moments, self.mass, self.source.inside)

    def unit_covariance(self) -> Covariance:
        """The uncentred moment covariance of the observations, taken as independent."""
        return Empirical(self.units, self.unit_mass, Independent())

    def unit_root(self, theta: Array) -> Array:
        return self.unit_covariance().root(theta)

    def first_weighting(self) -> Weighting:
        """The default weights of a first step: the model's own, or the inverse of ``Z'Z``."""
        if self.source.within is not None:
            return self.source.within.under(self.mass)
        if self.source.first_root is not None:
            return Fixed(self.source.first_root)
        if (metric := self.moments.metric()) is not None:
            return OwnMetric(metric, self.moments.q, self.mass)
        return InstrumentMetric(self.moments, self.mass)

    def solved_exactly(self, theta: Array) -> bool:
        """Whether the moments are zero at this estimate, so that no weight matrix matters."""
        box = self.source.box
        return not self.overidentified and (box is None or not box.touches(theta).any())

    def require_instruments(self, what: str) -> None:
        if self.moments.product_form() is None:
            raise NotApplicableError(
                f"{what} needs residuals and instruments, which a moment function, a QIF model, "
                "a dynamic panel, absorbed Poisson effects and data moments do not have. Use "
                "'onestep' or 'gmm' with robust errors."
            )

    def require_regular(self, what: str, or_constrained: bool = True) -> None:
        """Refuse unless each equation has one residual, on every row."""
        if option := self.source.irregular if or_constrained else self.source.departure:
            raise NotApplicableError(
                f"{what} does not go with {option}. Use '2sls' or 'gmm', with robust errors."
            )

    def require_homoskedastic(self, what: str) -> None:
        """Refuse unless the moments have a variance under homoskedasticity."""
        metric = self.moments.metric()
        if metric is None:
            self.require_instruments(what)
            if self.source.inside is None:
                self.require_regular(what)
        elif metric.why_not:
            raise NotApplicableError(
                f"{what} does not go with {metric.why_not}, as the first step's metric is then not "
                "the moments' variance. Use robust errors, and Hansen's j_test()."
            )
        if self.source.generated:
            raise NotApplicableError(f"{what} cannot include the effect of expect(). Use 'robust'.")

    def plain_units(self, what: str) -> Pooling | None:
        """The clusters as observations, where independent ones and no first step are needed."""
        if self.source.steps:
            raise NotApplicableError(
                f"{what} does not account for s(), expect() or absorbed effects, so it does not "
                "apply. Use wald_test() or bootstrap(), or write those terms out with bs() and C()."
            )
        codes = self.dependence.independent_groups(
            refusal=f"{what} needs independent rows or one-way clusters. Use wald_test() or "
            "bootstrap()."
        )
        return None if codes is None else Pooling(membership(codes), codes)

    def independent(self) -> Problem:
        """The problem that the likelihood methods solve: independent rows or clusters."""
        clustered = self.dependence.one_way_clusters is not None and self.pooling is not None
        if not self.homoskedastic and (clustered or self.dependence.independent):
            return self
        return replace(self, dependence=Independent(), homoskedastic=False)

    def reweighted(self, mass: Array) -> Problem:
        """Another mass, with the first steps refitted under it."""
        source = replace(self.source, moments=self.moments.under(mass))
        if source.separable is not None:
            separable = replace(source.separable, data=source.separable.data.under(mass))
            source = replace(source, separable=separable)
        if source.steps:
            moments, steps = first_steps.refit(source.moments, source.steps, mass)
            source = replace(source, moments=moments, steps=steps)
        return replace(self, source=source, mass=mass)

    def with_moments(self, moments: Moments, **changes: Any) -> Problem:
        if "first_root" in changes:
            changes["within"] = None
        return replace(self, source=replace(self.source, moments=moments, **changes), starts=())

    def restricted(self, fixed: Mapping[int, float], theta: Array) -> tuple[Problem, Chart]:
        """Fix some of the user's parameters; the rest start from ``theta``."""
        chart = self.source.coordinates.chart(fixed)
        moments = Reparametrised(self.moments, chart.offset, chart.matrix)
        return self.with_moments(moments, start=chart.back @ theta, box=chart.box), chart

    def observations(self, moved: Moments | None = None, row_by_row: bool = False) -> Observations:
        """``moved`` has other first-step values; ``row_by_row`` isolates each row's own effect."""
        rows, pooling = moved or self.moments, self.pooling
        if pooling is None:
            return Observations(rows, rows, _same)
        if row_by_row and pooling.codes is not None:
            return Observations(
                rows, OneRowMoved(self.moments, rows, pooling.matrix, pooling.codes), _same
            )
        return Observations(rows, Pooled(rows, pooling.matrix), pooling.spread)


def _same(rows: Array) -> Array:
    return rows
