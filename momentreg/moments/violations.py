"""Moments less an amount that does not depend on the parameters."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from momentreg.moments.protocol import Local, Metric, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import ALL, Array, scaled


class Recentred(Moments):
    """The rows ``g_i - share_i centre``. A ``centre`` with a row for each takes no shares."""

    def __init__(self, inner: Moments, centre: Array, share: Array | None = None) -> None:
        self.inner, self.centre, self.share = inner, centre, share
        self.n, self.q, self.k, self.linear = inner.n, inner.q, inner.k, inner.linear

    def blocks(self) -> list[slice]:
        return self.inner.blocks()

    def removed(self, block: slice) -> Array:
        if self.centre.ndim == 2:
            return self.centre[block]
        return (
            self.centre if self.share is None else np.multiply.outer(self.share[block], self.centre)
        )

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _RecentredLocal(self.inner.at(theta, block), self.removed(block))

    def shifted(self, shifts: Shifts) -> Moments:
        out = copy.copy(self)
        out.inner = self.inner.shifted(shifts)
        return out

    def under(self, mass: Array) -> Moments:
        out = copy.copy(self)
        out.inner = self.inner.under(mass)
        return out

    def metric(self) -> Metric | None:
        return self.inner.metric()


class Violated(Recentred):
    """Residuals times instruments, where the residuals lose ``z'loadings`` by equation.

    With ``share``, the rows lose that much of ``centre`` instead, which must have the same total.
    Only what needs residuals, as LIML does, then sees the loadings.
    """

    def __init__(self, inner: Moments, loadings: Array, centre: Array, share: Array | None) -> None:
        super().__init__(inner, centre, share)
        self.loadings = loadings

    def _effects(self, block: slice) -> tuple[ProductForm, list[Array]]:
        factors = self.inner.product_form()
        assert factors is not None
        pieces = zip(factors.instruments, factors.slices)
        return factors, [z[block] @ self.loadings[own] for z, own in pieces]

    def removed(self, block: slice) -> Array:
        if self.share is not None:
            return super().removed(block)
        factors, effects = self._effects(block)
        return np.column_stack(
            [scaled(z[block], own) for z, own in zip(factors.instruments, effects)]
        )

    def product_form(self) -> ProductForm:
        factors, effects = self._effects(ALL)
        return replace(factors, residuals=Recentred(factors.residuals, np.column_stack(effects)))


class _RecentredLocal(Local):
    def __init__(self, inner: Local, centre: Array) -> None:
        self.inner, self.centre = inner, centre

    def rows(self) -> Array:
        return self.inner.rows() - self.centre

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight)

    def pull(self, direction: Array) -> Array:
        return self.inner.pull(direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight, direction)
