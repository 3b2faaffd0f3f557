"""Linear moments reduced to their sums by cluster, so that bootstrap draws need not read the rows.

A draw of clusters gives all rows of a cluster the same mass. If the moments are linear residuals
times instruments, GMM then needs only three sums for each cluster: of the q moments g_i, of their
q x k Jacobians G_i, and of the instruments' products z_i z_i'. They are found once, and each draw
then costs the same however many rows there are.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from momentreg.moments.protocol import CrossProducts, Local, Metric, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import ALL, Array, in_partitions, scale_rows
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.virtual.by_level import level_sums


class Summed(Moments):
    """Moments with a row for each cluster c: ``g_c = totals_c + slopes_c (theta - centre)``.

    ``inner`` must be linear and have a product form. ``codes`` gives the cluster of each of its
    rows, numbered from zero. ``centre`` is the theta at which the sums are taken.
    """

    linear = True

    def __init__(self, inner: Moments, centre: Array, codes: Array) -> None:
        form = inner.product_form()
        assert form is not None
        self.centre = centre
        self.n = int(codes.max()) + 1
        self.q, self.k = inner.q, inner.k
        require_memory(
            self.n * self.q * (self.q + self.k),
            f"The sums of {self.n:,} clusters",
            "Use fewer clusters or instruments.",
        )
        sum_by_cluster = _sums_of_partitions if in_partitions(codes) else _sums_in_memory
        sums = sum_by_cluster(inner, form, centre, codes)
        self.totals = sums.totals
        self.slopes = sums.slopes
        self.products = _StoredProducts(sums.cross_products)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The clusters' moments at theta. ``block`` is ignored, as they are one block."""
        return _SummedLocal(self.totals + self.slopes @ (theta - self.centre), self.slopes)

    def shifted(self, shifts: Shifts) -> Moments:
        """The same moments: the sums are fixed, and follow no first step."""
        return self

    def metric(self) -> Metric:
        """Each cluster's Z'Z, from which a draw makes the weight matrix of 2SLS."""
        # The sums give no homoskedastic variance, so ``squares`` and ``counts`` are placeholders.
        return Metric(
            self.products,
            size=self.q,
            squares=self,
            counts=np.ones(self.n),
            why_not_homoskedastic="clusters",
        )


class _SummedLocal(Local):
    """The clusters' rows at one theta, and their Jacobians: ``slopes``, clusters x q x k."""

    def __init__(self, rows: Array, slopes: Array) -> None:
        self._rows = rows
        self.slopes = slopes

    def rows(self) -> Array:
        """The clusters x q matrix with rows g_c."""
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum w_c G_c``."""
        return np.tensordot(weight, self.slopes, 1)

    def pull(self, direction: Array) -> Array:
        """The clusters x k matrix with rows ``G_c'a``, for the direction a."""
        return direction @ self.slopes

    def curvature(self, weight: Array, direction: Array) -> Array:
        """A k x k Hessian of zero, as the moments are linear."""
        k = self.slopes.shape[2]
        return np.zeros((k, k))


@dataclass
class _StoredProducts(CrossProducts):
    """Each cluster's Z'Z, held in ``values`` as a clusters x q x q array."""

    values: Array

    def total(self, mass: Array) -> Array:
        """The whole Z'Z, with each cluster counted by its mass."""
        return np.tensordot(mass, self.values, 1)

    def rows(self, left: Array, right: Array, block: slice) -> Array:
        """``left' Z_c'Z_c right`` for each cluster c in the block, from a vector and a matrix."""
        return left @ self.values[block] @ right


class _ClusterSums(NamedTuple):
    """The three sums for each cluster.

    Attributes
    ----------
    totals : array, clusters x q
        The sums of g_i.
    slopes : array, clusters x q x k
        The sums of G_i.
    cross_products : array, clusters x q x q
        The sums of z_i z_i', with zeros between the instruments of different equations.
    """

    totals: Array
    slopes: Array
    cross_products: Array


def _sums_in_memory(inner: Moments, form: ProductForm, theta: Array, codes: Array) -> _ClusterSums:
    """The sums at theta for data in memory, one cluster at a time."""
    ends = np.cumsum(np.bincount(codes))
    rows_by_cluster: list[Any] = np.split(np.argsort(codes, kind="stable"), ends[:-1])
    totals, slopes, cross_products = [], [], []
    for rows in rows_by_cluster:
        local = inner.at(theta, rows)
        ones = np.ones(len(rows))
        instruments = (z[rows] for z in form.instruments)
        cross_products.append(linalg.block_diag(*(z.T @ z for z in instruments)))
        totals.append(local.total(ones))
        slopes.append(local.jacobian(ones))
    return _ClusterSums(np.array(totals), np.array(slopes), np.array(cross_products))


def _sums_of_partitions(
    inner: Moments, form: ProductForm, theta: Array, codes: Any
) -> _ClusterSums:
    """The sums at theta for a Dask frame, in one pass over its partitions."""
    n_clusters = codes.max() + 1
    q, k = inner.q, inner.k

    def columns_to_sum(block: slice) -> Iterator[Array]:
        """For each moment j in turn, 1 + k + q columns: g_ij, its gradient, and ``z_ij z_i'``."""
        local = inner.at(theta, block)
        z = np.hstack([instruments[block] for instruments in form.instruments])
        for j, one_moment in enumerate(np.eye(q)):
            yield np.column_stack(
                [local.rows()[:, j], local.pull(one_moment), scale_rows(z, z[:, j])]
            )

    # The clusters are the levels of the one factor by which to sum.
    (sums,) = level_sums(codes.partitions, [codes], [n_clusters], columns_to_sum)
    sums = sums.reshape(n_clusters, q, 1 + k + q)
    widths = [z.shape[1] for z in form.instruments]
    same_equation = linalg.block_diag(*(np.ones((width, width)) for width in widths))
    return _ClusterSums(sums[..., 0], sums[..., 1 : 1 + k], sums[..., 1 + k :] * same_equation)
