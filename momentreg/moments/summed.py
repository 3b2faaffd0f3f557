"""Linear moments reduced to their sums by cluster, which is all that a draw of clusters needs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.moments.protocol import CrossProducts, Local, Metric, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array


@dataclass
class _Products(CrossProducts):
    values: Array

    def total(self, mass: Array) -> Array:
        return np.tensordot(mass, self.values, 1)

    def rows(self, left: Array, right: Array, block: slice) -> Array:
        return left @ self.values[block] @ right


class Summed(Moments):
    """``g_c = totals_c + slopes_c (theta - centre)``, for linear residuals times instruments."""

    linear = True

    def __init__(self, inner: Moments, centre: Array, codes: Array) -> None:
        factors, sizes = inner.factors(), np.bincount(codes)
        assert factors is not None
        self.centre, self.n, self.q, self.k = centre, len(sizes), inner.q, inner.k
        self.totals, self.slopes = np.empty((self.n, self.q)), np.empty((self.n, self.q, self.k))
        self.products = _Products(np.empty((self.n, self.q, self.q)))
        for c, rows in enumerate(np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])):
            local, ones = inner.at(centre, rows), np.ones(len(rows))  # type: ignore[arg-type]
            self.totals[c], self.slopes[c] = local.total(ones), local.jacobian(ones)
            own = (z[rows] for z in factors.instruments)
            self.products.values[c] = linalg.block_diag(*(z.T @ z for z in own))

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
