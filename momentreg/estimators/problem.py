"""What an estimator is given: moments, a mass, and how the rows depend on each other."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.moments import first_steps
from momentreg.moments.coordinates import Chart
from momentreg.moments.dependence import Clustered, Dependence, Independent
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.weighting import Covariance, Empirical, Homoskedastic
from momentreg.moments.wrappers import OneRowMoved, Pooled, Reparametrised
from momentreg.numerics.arrays import Array, scaled


@dataclass(frozen=True)
class Pooling:
    """Observations that are sums of rows: clusters (with ``codes``) or windows of ``width``."""

    matrix: Any
    codes: Array | None = None
    width: int = 1

    @classmethod
    def clusters(cls, dependence: Dependence) -> Pooling | None:
        """The clusters as observations, if the dependence is one-way clustering."""
        if not isinstance(dependence, Clustered) or len(dependence.dimensions) > 1:
            return None
        codes = dependence.dimensions[0]
        return cls(sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes))))), codes)

    def mass(self, row_mass: Array) -> Array:
        if self.codes is None:
            return row_mass
        return np.bincount(self.codes, row_mass) / np.bincount(self.codes)

    def spread(self, rows: Array) -> Array:
        """Share each observation's row equally among its data rows."""
        if self.codes is None:
            return rows
        return scaled(rows, 1 / np.bincount(self.codes))[self.codes]


@dataclass(frozen=True)
class View:
    """Where influence rows are evaluated: on the data rows, and on the observations they form."""

    rows: Moments
    units: Moments
    spread: Callable[[Array], Array]


@dataclass(frozen=True)
class Problem:
    """Moments, a mass on their rows, and how those rows depend on each other.

    ``starts`` are further starting points, and ``pooling`` forms the observations of the methods
    that need independent ones. A ``rough`` problem is solved only to start another search.
    """

    source: Source
    mass: Array
    dependence: Dependence = field(default_factory=Independent)
    homoskedastic: bool = False
    pooling: Pooling | None = None
    starts: Sequence[Array] = ()
    maxiter: int = 200
    rough: bool = False

    @property
    def moments(self) -> Moments:
        return self.source.moments

    @property
    def overidentified(self) -> bool:
        return self.moments.q > self.moments.k

    @property
    def has_independent_units(self) -> bool:
        """Whether rows, clusters or windows carry all of the dependence."""
        return isinstance(self.dependence, Independent) or self.pooling is not None

    @cached_property
    def units(self) -> Moments:
        return self.moments if self.pooling is None else Pooled(self.moments, self.pooling.matrix)

    @cached_property
    def unit_mass(self) -> Array:
        return self.mass if self.pooling is None else self.pooling.mass(self.mass)

    @cached_property
    def linear_sums(self) -> tuple[Array, Array]:
        """The total at zero and the Jacobian, which describe linear moments everywhere."""
        return self.moments.sums(np.zeros(self.moments.k), self.mass)

    def share_sums(self, twin: Problem) -> None:
        """Take over what a problem with the same moments and mass has already summed."""
        if "linear_sums" in twin.__dict__:
            self.__dict__["linear_sums"] = twin.linear_sums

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
        if self.homoskedastic:
            return Homoskedastic(self.moments, self.mass)
        return Empirical(self.moments, self.mass, self.dependence, center)

    def independent(self) -> Problem:
        """The problem that the likelihood methods solve: independent rows or clusters."""
        clustered = isinstance(self.dependence, Clustered) and self.pooling is not None
        if not self.homoskedastic and (clustered or isinstance(self.dependence, Independent)):
            return self
        return replace(self, dependence=Independent(), homoskedastic=False)

    def reweighted(self, mass: Array) -> Problem:
        """Another mass, with the first steps refitted under it."""
        source = self.source
        if source.steps:
            moments, steps = first_steps.refit(source.moments, source.steps, mass)
            source = replace(source, moments=moments, steps=steps)
        return replace(self, source=source, mass=mass)

    def with_moments(self, moments: Moments, **changes: Any) -> Problem:
        return replace(self, source=replace(self.source, moments=moments, **changes), starts=())

    def restricted(self, fixed: Mapping[int, float], theta: Array) -> tuple[Problem, Chart]:
        """Fix some of the user's parameters; the rest start from ``theta``."""
        chart = self.source.coordinates.chart(fixed)
        moments = Reparametrised(self.moments, chart.offset, chart.matrix)
        return self.with_moments(moments, start=chart.back @ theta, box=chart.box), chart

    def view(self, moved: Moments | None = None, row_by_row: bool = False) -> View:
        """``moved`` has other first-step values; ``row_by_row`` isolates each row's own effect."""
        rows, pooling = moved or self.moments, self.pooling
        if pooling is None:
            return View(rows, rows, _same)
        if row_by_row and pooling.codes is not None:
            return View(rows, OneRowMoved(self.moments, rows, pooling.matrix, pooling.codes), _same)
        return View(rows, Pooled(rows, pooling.matrix), pooling.spread)


def _same(rows: Array) -> Array:
    return rows
