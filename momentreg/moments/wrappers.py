"""Moments made from other moments: new parameters, new moments, or new observations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.moments.protocol import Local, Metric, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import ALL, Array, looked_up, times


class Reparametrised(Moments):
    """The inner model at ``offset + matrix @ theta``; fewer columns fix some parameters."""

    def __init__(self, inner: Moments, offset: Array, matrix: Array) -> None:
        self.inner, self.offset, self.matrix = inner, offset, matrix
        self.n, self.q, self.k, self.linear = inner.n, inner.q, matrix.shape[1], inner.linear

    def blocks(self) -> list[slice]:
        return self.inner.blocks()

    def at(self, theta: Array, block: slice = ALL) -> Local:
        local = self.inner.at(self.offset + self.matrix @ theta, block)
        return _ReparametrisedLocal(local, self.matrix)

    def shifted(self, shifts: Shifts) -> Moments:
        return Reparametrised(self.inner.shifted(shifts), self.offset, self.matrix)

    def under(self, mass: Array) -> Moments:
        return Reparametrised(self.inner.under(mass), self.offset, self.matrix)

    def pilot_influence(self) -> Array | None:
        return self.inner.pilot_influence()

    def product_form(self) -> ProductForm | None:
        inner = self.inner.product_form()
        if inner is None:
            return None
        return replace(inner, residuals=Reparametrised(inner.residuals, self.offset, self.matrix))

    def metric(self) -> Metric | None:
        inner = self.inner.metric()
        if inner is None:
            return None
        return replace(inner, squares=Reparametrised(inner.squares, self.offset, self.matrix))


class _ReparametrisedLocal(Local):
    def __init__(self, inner: Local, matrix: Array) -> None:
        self.inner, self.matrix = inner, matrix

    def rows(self) -> Array:
        return self.inner.rows()

    def dot(self, direction: Array) -> Array:
        return self.inner.dot(direction)

    def total(self, weight: Array) -> Array:
        return self.inner.total(weight)

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight) @ self.matrix

    def pull(self, direction: Array) -> Array:
        return times(self.inner.pull(direction), self.matrix)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.matrix.T @ self.inner.curvature(weight, direction) @ self.matrix


class Recombined(Moments):
    """The rows ``g_i' matrix``; fewer columns drop some moments."""

    def __init__(self, inner: Moments, matrix: Array) -> None:
        self.inner, self.matrix = inner, matrix
        self.n, self.q, self.k, self.linear = inner.n, matrix.shape[1], inner.k, inner.linear

    def blocks(self) -> list[slice]:
        return self.inner.blocks()

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _RecombinedLocal(self.inner.at(theta, block), self.matrix)

    def shifted(self, shifts: Shifts) -> Moments:
        return Recombined(self.inner.shifted(shifts), self.matrix)

    def under(self, mass: Array) -> Moments:
        return Recombined(self.inner.under(mass), self.matrix)

    def pilot_influence(self) -> Array | None:
        return self.inner.pilot_influence()

    def product_form(self) -> ProductForm | None:
        inner = self.inner.product_form()
        if inner is None:
            return None
        used = [self.matrix[own].any(axis=0) for own in inner.slices]
        if sum(columns.sum() for columns in used) > self.q:
            return None  # Some moment mixes equations.
        pieces = zip(inner.instruments, inner.slices, used)
        instruments = (times(z, self.matrix[own][:, columns]) for z, own, columns in pieces)
        return ProductForm(inner.residuals, tuple(instruments))


class _RecombinedLocal(Local):
    def __init__(self, inner: Local, matrix: Array) -> None:
        self.inner, self.matrix = inner, matrix
        self._rows = inner.dot(matrix)

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return self.matrix.T @ self.inner.jacobian(weight)

    def pull(self, direction: Array) -> Array:
        return self.inner.pull(self.matrix @ direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight, self.matrix @ direction)


class SideBySide(Moments):
    """The moments of one model and then those of another, on the same rows and parameters."""

    def __init__(self, first: Moments, second: Moments) -> None:
        self.first, self.second = first, second
        self.n, self.q, self.k = first.n, first.q + second.q, first.k
        self.linear = first.linear and second.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _SideBySideLocal(self.first.at(theta), self.second.at(theta), self.first.q)

    def shifted(self, shifts: Shifts) -> Moments:
        return SideBySide(self.first.shifted(shifts), self.second.shifted(shifts))

    def metric(self) -> Metric | None:
        return self.first.metric()


class _SideBySideLocal(Local):
    def __init__(self, first: Local, second: Local, cut: int) -> None:
        self.parts = ((first, slice(cut)), (second, slice(cut, None)))
        self._rows = np.concatenate([first.rows().T, second.rows().T]).T

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return np.vstack([local.jacobian(weight) for local, _ in self.parts])

    def pull(self, direction: Array) -> Array:
        return np.add(*(local.pull(direction[own]) for local, own in self.parts))

    def curvature(self, weight: Array, direction: Array) -> Array:
        return np.add(*(local.curvature(weight, direction[own]) for local, own in self.parts))


class Pooled(Moments):
    """Observations that are sums of rows: clusters, or windows in time.

    ``pool`` is a sparse matrix with a row for each new observation.
    """

    def __init__(self, inner: Moments, pool: Any) -> None:
        self.inner, self.pool = inner, pool
        self.n, self.q, self.k, self.linear = pool.shape[0], inner.q, inner.k, inner.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _PooledLocal(self.inner.at(theta), self.pool)

    def shifted(self, shifts: Shifts) -> Moments:
        return Pooled(self.inner.shifted(shifts), self.pool)


class _PooledLocal(Local):
    def __init__(self, inner: Local, pool: Any) -> None:
        self.inner, self.pool = inner, pool
        self._rows = pool @ inner.rows()

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight @ self.pool)

    def pull(self, direction: Array) -> Array:
        return self.pool @ self.inner.pull(direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight @ self.pool, direction)


class OneRowMoved(Moments):
    """Row i is what its cluster's sum would be if row i alone went from ``base`` to ``moved``.

    One evaluation thus gives every row's own effect on a nonlinear function of its cluster.
    """

    def __init__(self, base: Moments, moved: Moments, pool: Any, codes: Array) -> None:
        self.base, self.moved, self.pool, self.codes = base, moved, pool, codes
        self.n, self.q, self.k, self.linear = base.n, base.q, base.k, base.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _MovedLocal(self, self.base.at(theta), self.moved.at(theta))

    def shifted(self, shifts: Shifts) -> Moments:
        return OneRowMoved(self.base, self.moved.shifted(shifts), self.pool, self.codes)


class _MovedLocal(Local):
    def __init__(self, owner: OneRowMoved, base: Local, moved: Local) -> None:
        self.pool, self.codes, self.base, self.moved = owner.pool, owner.codes, base, moved
        self._rows = self._rest(base.rows()) + moved.rows()

    def _rest(self, values: Array) -> Array:
        """The sum over the other rows of each row's cluster."""
        return looked_up(np.asarray(self.pool @ values), self.codes) - values

    def rows(self) -> Array:
        return self._rows

    def pull(self, direction: Array) -> Array:
        return self._rest(self.base.pull(direction)) + self.moved.pull(direction)

    def jacobian(self, weight: Array) -> Array:
        return self.base.jacobian(self._rest(weight)) + self.moved.jacobian(weight)

    def curvature(self, weight: Array, direction: Array) -> Array:
        own = self.moved.curvature(weight, direction)
        return own + self.base.curvature(self._rest(weight), direction)
