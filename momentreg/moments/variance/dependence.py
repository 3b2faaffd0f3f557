"""How rows are correlated: the matrix K in every ``rows' K rows``.

The same object gives GMM's weight matrix and the covariance of any estimator. With a mass m,
the pair (i, j) counts ``sqrt(m_i m_j)`` times, which is exact for rows and for whole clusters.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import (
    Array,
    blocks_of,
    gram,
    group_sums,
    looked_up,
    products,
    reciprocal,
    scaled,
    squares,
)
from momentreg.numerics.groupings import crossed
from momentreg.numerics.runtime.passes import block_sum
from momentreg.numerics.virtual.base import Virtual
from momentreg.numerics.virtual.implicit import Implicit


@dataclass(frozen=True)
class Units:
    """``size`` groups of rows. ``codes`` gives each row's group, or None if it is its own."""

    name: str
    size: int
    codes: Array | None = None


@dataclass(frozen=True)
class CloseRows:
    """Groupings such that correlated rows share a group in one of them."""

    groupings: tuple[Array, ...]
    description: str


@dataclass(frozen=True)
class Memory:
    """The share of some columns' variance that K ``captured``. In time, also their highest
    autocorrelation, the ``degrees`` of freedom that K has, and the number of periods."""

    captured: float = np.nan
    autocorrelation: float = np.nan
    degrees: float = np.nan
    periods: int = 0


class Dependence(ABC):
    """A symmetric n x n matrix, known through its products.

    Attributes
    ----------
    independent : bool
        K is the identity.
    serial : bool
        K is a kernel in time.
    definite : bool
        K is positive semi-definite, so every covariance is.
    clusters : tuple of arrays
        Each row's cluster, in each dimension.
    cosines : int or None
        K is a sum of this many outer products, so statistics follow Hotelling's law.
    if_indefinite : str
        Why a covariance can have negative eigenvalues.
    why_all_cancels : str
        Set if K is all ones, so that rows which sum to zero have no variance.
    """

    independent = False
    serial = False
    definite = True
    clusters: tuple[Array, ...] = ()
    cosines: int | None = None
    if_indefinite = ""
    why_all_cancels = ""

    @cached_property
    def sizes(self) -> list[int]:
        """The number of clusters in each dimension."""
        return [int(codes.max()) + 1 for codes in self.clusters]

    def units(self, n: int) -> Units:
        """The groups whose number limits the rank of a covariance."""
        return Units("rows", n)

    def rank(self, n: int) -> int:
        """The highest rank of a covariance. Scores sum to zero, which costs one unit."""
        return self.units(n).size - 1

    @property
    def nests(self) -> tuple[Array, ...]:
        """Groupings within which any correlation is allowed."""
        return self.clusters

    def degrees_of_freedom(self, n: int, spare: int) -> int:
        """Those of t and F, for a regression that leaves ``spare`` rows."""
        units = self.units(n)
        return spare if units.codes is None else units.size - 1

    def small_factor(self, n: int, spare: int) -> float:
        """Stata's small-sample factor."""
        units = self.units(n)
        if units.codes is None:
            return n / spare
        return units.size / (units.size - 1) * (n - 1) / spare

    def resampled(self, n: int) -> Units:
        """The independent groups that a bootstrap can draw; a refusal if there are none."""
        return self.units(n)

    def shortest_block(self) -> float:
        """The periods that a block bootstrap should keep together; a refusal if it cannot."""
        return 1

    @property
    def one_way_clusters(self) -> Array | None:
        """Each row's cluster if K is that of clusters in one dimension, and otherwise None."""
        return self.clusters[0] if len(self.clusters) == 1 else None

    @property
    def has_independent_groups(self) -> bool:
        """Whether the rows are independent, or are clustered in one dimension."""
        return self.independent or self.one_way_clusters is not None

    def independent_groups(self, refusal: str) -> Array | None:
        """Each row's cluster, or None for independent rows. Anything else raises ``refusal``."""
        if not self.has_independent_groups:
            raise NotApplicableError(refusal)
        return self.one_way_clusters

    def limits_of_misspecified_gmm(self) -> list[str]:
        """Notes for a misspecification-robust GMM fit whose weight matrix comes from this K."""
        return []

    def close_rows(self) -> CloseRows | None:
        """The rows that may be correlated though they share no cluster; None if there are none."""
        return None

    def memory(self, values: Array, least: float = 0.0) -> Memory:
        """``least`` is an autocorrelation that is known from elsewhere."""
        return Memory()

    def trace(self, values: Array, factor: Array) -> float:
        """That of ``outer``, for the rows times a factor."""
        rows = scaled(values, factor)
        return float(np.einsum("ij,ij->", rows, self.apply(rows)))

    def describe(self) -> str:
        """Its settings, for the summary."""
        return ""

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """``K @ values``."""

    def neighbours(self, values: Array, mass: Array) -> Array:
        """The rows y for which ``sum(mass * x * y)`` is the covariance of x with ``values``."""
        root = np.sqrt(mass)
        return scaled(self.apply(scaled(values, root)), reciprocal(root))

    def outer(self, values: Array, mass: Array) -> Array:
        """``values' K values`` under a mass."""
        rooted = scaled(values, np.sqrt(mass))
        out = rooted.T @ self.apply(rooted)
        return (out + out.T) / 2

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        """``outer`` of the values times each column of ``factors``, side by side."""
        return self.outer(np.concatenate([values.T * column for column in factors.T]).T, mass)


class Independent(Dependence):
    """K is the identity."""

    independent = True

    def apply(self, values: Array) -> Array:
        return values

    def neighbours(self, values: Array, mass: Array) -> Array:
        return values

    def trace(self, values: Array, factor: Array) -> float:
        return float(
            block_sum(lambda b: squares(scaled(values[b], factor[b])).sum(), blocks_of(values))
        )

    def outer(self, values: Array, mass: Array) -> Array:
        def of_block(block: slice) -> Array:
            rooted = scaled(values[block], np.sqrt(mass[block]))
            return products(rooted, rooted)

        return block_sum(of_block, blocks_of(values))

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        if isinstance(values, Implicit):
            return np.block([[gram(values, a * b * mass) for a in factors.T] for b in factors.T])
        parent = super().outer_of_products
        return block_sum(lambda b: parent(values[b], factors[b], mass[b]), blocks_of(values))


class Entities(Independent):
    """Independent rows that each stand for an entity. If they are ``counted``, small-sample rules
    treat them as clusters of the data's rows."""

    def __init__(self, size: int, counted: bool) -> None:
        self.size, self.counted = size, counted

    def units(self, n: int) -> Units:
        return Units("entities", self.size)

    def degrees_of_freedom(self, n: int, spare: int) -> int:
        return self.size - 1 if self.counted else spare

    def small_factor(self, n: int, spare: int) -> float:
        return (self.size / (self.size - 1) * (n - 1) if self.counted else n) / spare

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the entities. Use kind='pairs' or 'multiplier'."
        )


class Clustered(Dependence):
    """K is one for rows that share a cluster in any dimension, by inclusion and exclusion."""

    def __init__(self, dimensions: Sequence[Array]) -> None:
        self.clusters, self.definite = tuple(dimensions), len(dimensions) == 1
        if len(dimensions) > 1:
            self.if_indefinite = (
                "Multi-way clustering subtracts one covariance from others, which allows that. "
                f"The smallest dimension has {min(self.sizes):,} clusters."
            )
        self.terms = []
        for count in range(1, len(dimensions) + 1):
            for chosen in itertools.combinations(dimensions, count):
                codes = chosen[0]
                for other in chosen[1:]:
                    codes = crossed(codes, other)
                self.terms.append((1.0 if count % 2 else -1.0, codes, int(codes.max()) + 1))

    def units(self, n: int) -> Units:
        fewest = int(np.argmin(self.sizes))
        return Units("clusters", self.sizes[fewest], self.clusters[fewest])

    def resampled(self, n: int) -> Units:
        if len(self.clusters) > 1:
            raise NotApplicableError(
                "The bootstrap resamples clusters in one dimension. Refit with one cluster "
                "variable."
            )
        return self.units(n)

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the clusters. Use kind='pairs' or 'multiplier'."
        )

    def apply(self, values: Array) -> Array:
        return reduce(
            np.add,
            (
                looked_up(s * group_sums(values, codes, size), codes)
                for s, codes, size in self.terms
            ),
        )

    def trace(self, values: Array, factor: Array) -> float:
        if isinstance(values, Virtual):
            return float(np.trace(self._outer(values, [factor])))
        sums = ((sign, np.bincount(c, x * factor)) for x in values.T for sign, c, _ in self.terms)
        return float(sum(sign * own @ own for sign, own in sums))

    def _outer(self, values: Array, factors: Sequence[Array]) -> Array:
        """For the values times each factor, side by side."""
        out = np.zeros((values.shape[1] * len(factors),) * 2)
        for sign, codes, size in self.terms:
            sums = np.hstack([group_sums(scaled(values, f), codes, size) for f in factors])
            out += sign * sums.T @ sums
        return out

    def outer(self, values: Array, mass: Array) -> Array:
        return self._outer(values, [np.sqrt(mass)])

    def outer_of_products(self, values: Array, factors: Array, mass: Array) -> Array:
        return self._outer(values, list(factors.T * np.sqrt(mass)))
