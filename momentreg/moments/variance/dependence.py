"""How the rows of the data depend on each other.

Every robust covariance in the package has the form ``V'KV``. V has n rows, such as the moments or
the influence rows, and the symmetric n x n matrix K says how much each pair of rows counts. K is
the identity for independent rows; for clusters it is one where two rows share a cluster. A
``Dependence`` stands for K without forming it, and one object gives both GMM's weight matrix and
the covariance of any estimator.

Under a mass m, the pair (i, j) counts ``sqrt(m_i m_j)`` times. That is the same as repeating
independent rows, or whole clusters, m times.

A ``Dependence`` also answers whatever else follows from K: degrees of freedom, the distribution of
a statistic, and what a bootstrap may draw. This module has the base class, independent rows and
clusters. Dependence in time is in ``serial``, and in space in ``spatial``.

In the small-sample rules, ``n_rows`` is n, and ``residual_df`` is n - k for a regression with k
columns, any absorbed effects included.
"""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.moments.variance.records import CapturedVariance, CloseRows, Units, WeightRequest
from momentreg.numerics.arrays import (
    Array,
    blocks_of,
    column_squares,
    gram_of_scaled_copies,
    group_sums,
    looked_up,
    products,
    reciprocal,
    scale_rows,
    squared_group_sums,
)
from momentreg.numerics.distributions import Law
from momentreg.numerics.groupings import crossed
from momentreg.numerics.runtime.passes import block_sum


class Dependence(ABC):
    """The matrix K, known through its products, and the rules of inference that go with it.

    Whatever has no answer that is right for every K is abstract, or refuses by default. Each
    attribute's default claims nothing, so never deduce one sort of K from not being the others.

    Attributes
    ----------
    independent : bool
        Whether K is the identity.
    serial : bool
        Whether K links rows by their distance in time. Bootstraps then draw runs of periods.
    spatial : bool
        Whether K links rows by their distance in space.
    clusters : tuple of arrays
        If K is that of clusters, each row's cluster in each dimension, as codes from zero.
    definite : bool
        Whether K is known to be positive semi-definite, so that every ``V'KV`` is.
    own_degrees : int or None
        Set if ``V'KV`` is taken as a mean of this many independent outer products, however large
        the sample. Statistics then follow Hotelling's law, and not chi-squared.
    why_indefinite : str
        For messages: why a covariance can have negative eigenvalues.
    why_all_cancels : str
        For messages: set if K is all ones, so that rows which sum to zero have no variance.
    """

    independent = False
    serial = False
    spatial = False
    clusters: tuple[Array, ...] = ()
    definite = False
    own_degrees: int | None = None
    why_indefinite = ""
    why_all_cancels = ""
    _why_no_bootstrap = (
        "No bootstrap here keeps the dependence between rows that this cov_type allows. Refit "
        "with cluster= to resample whole clusters."
    )

    # Products with K

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """``K @ values``, for a vector or a matrix with n rows."""

    def neighbours(self, values: Array, mass: Array) -> Array:
        """``K @ values`` under a mass: row i is ``sum_j sqrt(m_j / m_i) K_ij values_j``.

        For any x, ``sum_i m_i x_i result_i`` is then the covariance of x with ``values``.
        """
        root_mass = np.sqrt(mass)
        return scale_rows(self.apply(scale_rows(values, root_mass)), reciprocal(root_mass))

    def outer(self, values: Array, mass: Array, multipliers: Array | None = None) -> Array:
        """The covariance ``V'KV`` under a mass, where V is ``values``.

        With ``multipliers`` of shape (n, c), V is c copies of ``values`` side by side, each with
        its rows scaled by one column of multipliers, as in instruments times c residuals.
        """
        if multipliers is not None:
            values = np.concatenate([values.T * column for column in multipliers.T]).T
        rooted = scale_rows(values, np.sqrt(mass))
        covariance = rooted.T @ self.apply(rooted)
        return (covariance + covariance.T) / 2

    def trace(self, values: Array, multipliers: Array) -> float:
        """The trace of ``V'KV``, where V is ``values`` with each row times its multiplier."""
        rows = scale_rows(values, multipliers)
        return float(np.einsum("ij,ij->", rows, self.apply(rows)))

    # Groups of rows

    @abstractmethod
    def units(self, n_rows: int) -> Units:
        """The units whose number limits the rank of a covariance."""

    @abstractmethod
    def close_rows(self) -> CloseRows | None:
        """The rows that may be correlated though they share no cluster; None if there are none."""

    @property
    def nests(self) -> tuple[Array, ...]:
        """Groupings within which any correlation is allowed.

        The small-sample correction does not count absorbed effects that lie within these groups.
        """
        return self.clusters

    @cached_property
    def cluster_counts(self) -> list[int]:
        """The number of clusters in each dimension."""
        return [int(codes.max()) + 1 for codes in self.clusters]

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

    # Tests and weight matrices

    @abstractmethod
    def rank(self, n_rows: int) -> int:
        """The highest rank that the covariance of an estimate can have.

        This is often one less than the number of units, as influence rows sum to zero.
        """

    @abstractmethod
    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        """The degrees of freedom of t, and of F's denominator, under ``small=True``."""

    @abstractmethod
    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """The small-sample correction by which ``small=True`` multiplies a covariance."""

    @property
    def has_own_law(self) -> bool:
        """Whether statistics are not chi-squared even in large samples."""
        return self.own_degrees is not None

    def law(self, restrictions: int, df_denom: int | None, spent: int, j: float) -> Law:
        """The distribution of a statistic X that is made from the moments' covariance.

        Usually it is chi-squared, or F if ``df_denom`` is given. With nu ``own_degrees`` and r
        restrictions, ``X (nu - s - r + 1) / (r (nu + J))`` is ``F(r, nu - s - r + 1)`` (Hwang and
        Sun 2017). Here s, or ``spent``, counts the other moments that X weights efficiently, and
        J, or ``j``, is their overidentification statistic.
        """
        nu = self.own_degrees
        if nu is None:
            return Law(df_denom)
        hotelling = Law.hotelling(nu - spent, restrictions)
        return Law(hotelling.df_denom, hotelling.scale * (nu - spent) / (nu + j))

    def why_singular(self, n_rows: int, restrictions: int) -> str:
        """The message for a joint test of more restrictions than the covariance has ``rank``."""
        units = self.units(n_rows)
        return (
            f"With {units.size} {units.name}, the covariance of these {restrictions} restrictions "
            f"is singular. A joint test needs more {units.name} than restrictions."
        )

    def require_enough_to_weight(self, n_rows: int, request: WeightRequest) -> None:
        """Raise an error if there are too few units for the moments' covariance to be inverted."""
        if self.rank(n_rows) >= request.n_moments:
            return
        units = self.units(n_rows)
        name = request.unit_name or units.name
        raise IdentificationError(
            f"{request.label} needs more {name} than moments to weight them, but there are "
            f"{units.size:,} {name} and {request.n_moments} moments. {request.advice}"
        )

    # Resampling

    def resampled_units(self, n_rows: int) -> Units:
        """The independent units that a bootstrap may draw freely. By default it refuses."""
        raise NotApplicableError(self._why_no_bootstrap)

    def shortest_block(self) -> float:
        """How many periods a block bootstrap should keep together. By default it refuses."""
        raise NotApplicableError(self._why_no_bootstrap)

    # Summaries and cautions

    @abstractmethod
    def describe(self) -> str:
        """The settings to show in a summary, such as a kernel and its bandwidth; may be empty."""

    def limits_of_misspecified_gmm(self) -> list[str]:
        """Notes for a misspecification-robust GMM fit whose weight matrix comes from this K."""
        return []

    def captured_variance(self, values: Array, known_rho: float = 0.0) -> CapturedVariance:
        """How much of the variance of these columns' sums K captures. By default it is unknown.

        ``known_rho`` is a lower bound on their autocorrelation, from other evidence.
        """
        return CapturedVariance()


class Independent(Dependence):
    """Independent rows: K is the identity."""

    independent = True
    definite = True

    def apply(self, values: Array) -> Array:
        return values

    def neighbours(self, values: Array, mass: Array) -> Array:
        return values

    def outer(self, values: Array, mass: Array, multipliers: Array | None = None) -> Array:
        """``V' diag(mass) V``, in one pass."""
        if multipliers is not None:
            return gram_of_scaled_copies(values, multipliers, mass)

        def of_block(block: slice) -> Array:
            rooted = scale_rows(values[block], np.sqrt(mass[block]))
            return products(rooted, rooted)

        return block_sum(of_block, blocks_of(values))

    def trace(self, values: Array, multipliers: Array) -> float:
        """The sum of squares of the scaled rows, in one pass."""

        def of_block(block: slice) -> float:
            return column_squares(scale_rows(values[block], multipliers[block])).sum()

        return float(block_sum(of_block, blocks_of(values)))

    def units(self, n_rows: int) -> Units:
        return Units("rows", n_rows)

    def close_rows(self) -> None:
        return None

    def rank(self, n_rows: int) -> int:
        """One less than the number of units, as influence rows sum to zero."""
        return self.units(n_rows).size - 1

    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        return residual_df

    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """``n / (n - k)``."""
        return n_rows / residual_df

    def resampled_units(self, n_rows: int) -> Units:
        return self.units(n_rows)

    def shortest_block(self) -> float:
        """One period, as there is no dependence to keep."""
        return 1

    def describe(self) -> str:
        return ""


class Entities(Independent):
    """Independent rows of moments, each of which stands for one of a panel's ``size`` entities.

    If they are ``counted``, the small-sample rules treat them as clusters of the data's rows.
    """

    def __init__(self, size: int, counted: bool) -> None:
        self.size = size
        self.counted = counted

    def units(self, n_rows: int) -> Units:
        return Units("entities", self.size)

    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        """One less than the entities if they are ``counted``; else those of the residuals."""
        return self.size - 1 if self.counted else residual_df

    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """That of clusters if the entities are ``counted``; else ``n / (n - k)``."""
        if not self.counted:
            return n_rows / residual_df
        return self.units(n_rows).cluster_correction(n_rows, residual_df)

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the entities. Use kind='pairs' or 'multiplier'."
        )


class SignedGrouping(NamedTuple):
    """A summand of K that is ``sign`` where two rows have the same code, and zero elsewhere."""

    sign: float
    codes: Array
    n_groups: int


class Clustered(Dependence):
    """Clusters: K is one for rows that share a cluster in any of the ``dimensions``.

    K is a sum of signed groupings, by inclusion and exclusion (Cameron, Gelbach and Miller 2011).
    With firms and years, it is "same firm" plus "same year" less "same firm and same year".
    """

    def __init__(self, dimensions: Sequence[Array]) -> None:
        self.clusters = tuple(dimensions)
        self.definite = len(dimensions) == 1
        if len(dimensions) > 1:
            self.why_indefinite = (
                "That can happen because multi-way clustering subtracts one covariance from "
                f"others. The smallest dimension has {min(self.cluster_counts):,} clusters."
            )
        self.signed_groupings: list[SignedGrouping] = []
        for count in range(1, len(dimensions) + 1):
            sign = 1.0 if count % 2 else -1.0
            for chosen in itertools.combinations(dimensions, count):
                codes = reduce(crossed, chosen)
                self.signed_groupings.append(SignedGrouping(sign, codes, int(codes.max()) + 1))

    def apply(self, values: Array) -> Array:
        """Give each row the sum of its group, in each signed grouping, and add those up."""
        summands = (
            looked_up(sign * group_sums(values, codes, n_groups), codes)
            for sign, codes, n_groups in self.signed_groupings
        )
        return reduce(np.add, summands)

    def outer(self, values: Array, mass: Array, multipliers: Array | None = None) -> Array:
        """``V'KV`` under a mass, as the signed sum of the outer products of the groups' sums."""
        scales = [np.sqrt(mass)] if multipliers is None else list(multipliers.T * np.sqrt(mass))
        width = values.shape[1] * len(scales)
        covariance = np.zeros((width, width))
        for sign, codes, n_groups in self.signed_groupings:
            sums = np.hstack([group_sums(scale_rows(values, by), codes, n_groups) for by in scales])
            covariance += sign * sums.T @ sums
        return covariance

    def trace(self, values: Array, multipliers: Array) -> float:
        """The trace of ``V'KV``, as the signed sum of squares of the groups' sums."""
        return squared_group_sums(values, multipliers, self.signed_groupings)

    def units(self, n_rows: int) -> Units:
        """The clusters of the dimension that has the fewest."""
        fewest = int(np.argmin(self.cluster_counts))
        return Units("clusters", self.cluster_counts[fewest], self.clusters[fewest])

    def close_rows(self) -> None:
        return None

    def rank(self, n_rows: int) -> int:
        """One less than the fewest clusters, as influence rows sum to zero."""
        return self.units(n_rows).size - 1

    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        """One less than the fewest clusters."""
        return self.units(n_rows).size - 1

    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """``C / (C - 1) * (n - 1) / (n - k)``, for the fewest clusters C."""
        return self.units(n_rows).cluster_correction(n_rows, residual_df)

    def resampled_units(self, n_rows: int) -> Units:
        """The clusters, if they have one dimension."""
        if len(self.clusters) > 1:
            raise NotApplicableError(
                "The bootstrap resamples clusters in one dimension. Refit with one cluster "
                "variable."
            )
        return self.units(n_rows)

    def shortest_block(self) -> float:
        raise NotApplicableError(
            "Blocks of periods would break up the clusters. Use kind='pairs' or 'multiplier'."
        )

    def describe(self) -> str:
        return ""
