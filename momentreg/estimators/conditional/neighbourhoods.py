"""The observations near each of some rows, and their empirical likelihoods."""

from __future__ import annotations

import numpy as np

from momentreg.estimators.problem import Pooling
from momentreg.numerics.arrays import Array, reciprocal


def pseudo_log(x: Array, floor: float) -> tuple[Array, Array, Array]:
    """The logarithm, continued below ``floor`` as a quadratic; its slope; minus its curvature."""
    inside = np.maximum(x, floor)
    gap, slope = (x - inside) / floor, 1 / inside
    return np.log(inside) + gap - gap * gap / 2, slope * (1 - gap), slope * slope


def local_sums(weights: Array, values: Array) -> Array:
    """``sum_j weights_ij values_j``, or ``values_ij`` if each neighbourhood has its own."""
    return weights @ values if values.ndim == 2 else (weights[:, None, :] @ values)[:, 0]


def inner(lam: Array, values: Array) -> Array:
    """``lam_i' values_j``, or ``values_ij``."""
    return lam @ values.T if values.ndim == 2 else (values @ lam[:, :, None])[..., 0]


def outer(left: Array, right: Array) -> Array:
    """The outer product along the last axis, flattened."""
    return (left[..., :, None] * right[..., None, :]).reshape(
        *left.shape[:-1], left.shape[-1] * right.shape[-1]
    )


class Neighbourhoods:
    """From kernel weights on the rows to those on the observations: rows, or clusters.

    A cluster has the sum of its rows' weights, and their weighted mean as its value. That value
    differs by neighbourhood, so it gets a leading axis.
    """

    def __init__(self, on_rows: Array, pooling: Pooling | None) -> None:
        self.pooling, self.on_rows, self.weights = pooling, on_rows, on_rows
        if pooling is not None:
            self.weights = (pooling.matrix @ on_rows.T).T
            self.shares = on_rows * reciprocal(self.weights)[:, pooling.codes]

    def means(self, values: Array) -> Array:
        if self.pooling is None:
            return values
        spread = (self.shares.T[:, :, None] * values[:, None, :]).reshape(len(values), -1)
        sums = self.pooling.matrix @ spread
        return sums.reshape(len(sums), len(self.shares), -1).transpose(1, 0, 2)

    def to_rows(self, loadings: Array) -> Array:
        """The loadings on the rows of a sum with these loadings on the observations."""
        return loadings if self.pooling is None else loadings[:, self.pooling.codes] * self.shares


def local_multipliers(weights: Array, u: Array, products: Array, start: Array) -> Array:
    """Maximise each ``sum_j weights_ij log(1 + lam_i' u_j)`` by damped Newton steps."""
    m, floor = u.shape[-1], 1 / weights.shape[1]
    lam, active = start.copy(), np.arange(len(weights))

    def of(values: Array, chosen: Array) -> Array:
        return values if values.ndim == 2 else values[chosen]

    for _ in range(100):
        w = weights[active]
        logs, first, second = pseudo_log(1 + inner(lam[active], of(u, active)), floor)
        value, gradient = (w * logs).sum(axis=1), local_sums(w * first, of(u, active))
        hessian = local_sums(w * second, of(products, active)).reshape(-1, m, m)
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        gain = (gradient * step).sum(axis=1)
        doubtful = np.flatnonzero(gain > 1e-9)
        for _ in range(60):
            moved = inner((lam[active] + step)[doubtful], of(u, active[doubtful]))
            trial = pseudo_log(1 + moved, floor)[0]
            doubtful = doubtful[~((w[doubtful] * trial).sum(axis=1) >= value[doubtful])]
            if not len(doubtful):
                break
            step[doubtful] /= 2
        lam[active] += step
        active = active[~(gain <= 1e-15)]
        if not len(active):
            return lam
    return lam * np.nan
