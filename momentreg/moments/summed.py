"""Linear moments reduced to their sums by cluster, which is all that a draw of clusters needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.moments.protocol import CrossProducts, Local, Metric, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import ALL, Array, in_partitions, scaled
from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.virtual.by_level import level_sums


@dataclass
class _Products(CrossProducts):
    values: Array

    def total(self, mass: Array) -> Array:
        return np.tensordot(mass, self.values, 1)

    def rows(self, left: Array, right: Array, block: slice) -> Array:
        return left @ self.values[block] @ right


def _from_rows(
    inner: Moments, factors: ProductForm, centre: Array, codes: Array
) -> tuple[Array, ...]:
    """By cluster: the total, the Jacobian and ``Z'Z``."""
    sizes, found = np.bincount(codes), []
    for rows in np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1]):
        local, ones = inner.at(centre, rows), np.ones(len(rows))  # type: ignore[arg-type]
        cross = linalg.block_diag(*(z.T @ z for z in (own[rows] for own in factors.instruments)))
        found.append((local.total(ones), local.jacobian(ones), cross))
    return tuple(map(np.array, zip(*found)))


def _from_partitions(
    inner: Moments, factors: ProductForm, centre: Array, codes: Any
) -> tuple[Array, ...]:
    """The same in one pass, a moment at a time."""
    size, q, k = codes.max() + 1, inner.q, inner.k

    def columns(block: slice) -> Iterator[Array]:
        local, z = inner.at(centre, block), np.hstack([own[block] for own in factors.instruments])
        for j, unit in enumerate(np.eye(q)):
            yield np.column_stack([local.rows()[:, j], local.pull(unit), scaled(z, z[:, j])])

    sums = level_sums(codes.partitions, [codes], [size], columns)[0].reshape(size, q, 1 + k + q)
    within = linalg.block_diag(*(np.ones((z.shape[1],) * 2) for z in factors.instruments))
    return sums[..., 0], sums[..., 1 : 1 + k], sums[..., 1 + k :] * within


class Summed(Moments):
    """``g_c = totals_c + slopes_c (theta - centre)``, for linear residuals times instruments."""

    linear = True

    def __init__(self, inner: Moments, centre: Array, codes: Array) -> None:
        factors, size = inner.product_form(), int(codes.max()) + 1
        assert factors is not None
        self.centre, self.n, self.q, self.k = centre, size, inner.q, inner.k
        cure = "Use fewer clusters or instruments."
        require_memory(size * self.q * (self.q + self.k), f"The sums of {size:,} clusters", cure)
        gather = _from_partitions if in_partitions(codes) else _from_rows
        self.totals, self.slopes, products = gather(inner, factors, centre, codes)
        self.products = _Products(products)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _SummedLocal(self.totals + self.slopes @ (theta - self.centre), self.slopes)

    def shifted(self, shifts: Shifts) -> Moments:
        return self

    def metric(self) -> Metric:
        return Metric(self.products, self.q, self, np.ones(self.n), "clusters")


class _SummedLocal(Local):
    def __init__(self, rows: Array, slopes: Array) -> None:
        self._rows, self.slopes = rows, slopes

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return np.tensordot(weight, self.slopes, 1)

    def pull(self, direction: Array) -> Array:
        return direction @ self.slopes

    def curvature(self, weight: Array, direction: Array) -> Array:
        return np.zeros((self.slopes.shape[2],) * 2)
