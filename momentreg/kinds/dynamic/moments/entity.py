"""An entity's moments: its instruments times its fields, and products of its residuals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.residuals import FieldsAt, PanelResidual
from momentreg.kinds.dynamic.moments.transforms import Coupling
from momentreg.moments.protocol import CrossProducts, Local, Metric, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, row_blocks, scaled, times


class _WithoutSteps(Moments):
    def shifted(self, shifts: Shifts) -> Moments:
        return self


@dataclass
class PanelMoments(_WithoutSteps):
    """``g_i = Z_i'(e_i; u_i)``. ``own`` gives the metric of the first step."""

    residual: PanelResidual
    instruments: PanelInstruments
    k: int
    own: Metric | None = None

    def __post_init__(self) -> None:
        self.n, self.q = self.instruments.bank.shape[1], self.instruments.q
        self.linear = self.residual.equation.linear

    def blocks(self) -> list[slice]:
        return [ALL] if self.residual.origin is None else row_blocks(self.n)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _PanelLocal(self.instruments, self.residual.at(theta, block), block)

    def metric(self) -> Metric | None:
        return self.own


class _PanelLocal(Local):
    def __init__(self, instruments: PanelInstruments, fields: FieldsAt, block: slice) -> None:
        self.z, self.fields, self.block = instruments, fields, block
        self._rows: Array | None = None

    def rows(self) -> Array:
        if self._rows is None:
            out = np.zeros((self.z.q, self.fields.value.shape[1]))
            for s, places, values in self.z.each(self.block):
                values *= self.fields.value[s]
                out[places] += values
            self._rows = out.T
        return self._rows

    def dot(self, direction: Array) -> Array:
        if self._rows is not None:
            return times(self._rows, direction)
        loadings = self.z.loadings(direction, self.block)
        return np.einsum("s...n,sn->...n", loadings, self.fields.value).T

    def total(self, weight: Array) -> Array:
        if self._rows is not None:
            return self._rows.T @ weight
        out = np.zeros((self.z.q, *weight.shape[1:]))
        for s, places, values in self.z.each(self.block):
            out[places] += values @ scaled(weight, self.fields.value[s])
        return out

    def jacobian(self, weight: Array) -> Array:
        out = np.zeros((self.z.q, self.fields.k))
        for s, places, values in self.z.each(self.block):
            out[places] += values @ (self.fields.slope[s] * weight).T
        return out

    def pull(self, direction: Array) -> Array:
        return np.einsum("sn,skn->kn", self.z.loadings(direction, self.block), self.fields.slope).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.fields.curvature(self.z.loadings(direction, self.block) * weight)


@dataclass
class Squares(_WithoutSteps):
    """One moment: the sum of an entity's squared fields, over the first ``count`` of them."""

    residual: PanelResidual
    count: int
    k: int

    def __post_init__(self) -> None:
        self.n, self.q, self.linear = len(self.residual.weight), 1, False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _SquaresLocal(self.residual.at(theta, ALL), self.count)


class _SquaresLocal(Local):
    def __init__(self, fields: FieldsAt, count: int) -> None:
        self.fields, self.count = fields, count
        self.e = scaled(fields.value, np.arange(len(fields.value)) < count)

    def rows(self) -> Array:
        return (self.e**2).sum(axis=0)[:, None]

    def pull(self, direction: Array) -> Array:
        return 2 * direction[0] * np.einsum("sn,skn->nk", self.e, self.fields.slope)

    def jacobian(self, weight: Array) -> Array:
        return (weight @ self.pull(np.ones(1)))[None]

    def curvature(self, weight: Array, direction: Array) -> Array:
        own = sum((slope * weight) @ slope.T for slope in self.fields.slope[: self.count])
        return 2 * direction[0] * (own + self.fields.curvature(self.e * weight))


@dataclass
class Products(_WithoutSteps):
    """Ahn and Schmidt's ``u_iL (u_it - u_i,t-1)``, for a linear residual.

    Each factor is held as its value at zero and then its slopes: ``last`` is indexed (1 + k,
    entity), and ``changes`` (moment, 1 + k, entity).
    """

    last: Array
    changes: Array

    def __post_init__(self) -> None:
        self.q, self.k, self.n = len(self.changes), len(self.last) - 1, self.last.shape[1]
        self.linear = False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _ProductsLocal(self.last[:, block], self.changes[..., block], np.append(1.0, theta))


class _ProductsLocal(Local):
    def __init__(self, last: Array, changes: Array, point: Array) -> None:
        self.a, self.b, self.da, self.db = point @ last, point @ changes, last[1:], changes[:, 1:]

    def rows(self) -> Array:
        return (self.b * self.a).T

    def jacobian(self, weight: Array) -> Array:
        return (self.b * weight) @ self.da.T + self.db @ (self.a * weight)

    def pull(self, direction: Array) -> Array:
        return (self.da * (direction @ self.b) + self.a * np.tensordot(direction, self.db, 1)).T

    def curvature(self, weight: Array, direction: Array) -> Array:
        half = (self.da * weight) @ np.tensordot(direction, self.db, 1).T
        return half + half.T


@dataclass
class PanelProducts(CrossProducts):
    """``A_i = w_i Z_i'HZ_i``. ``known`` is their sum at equal mass, if that is at hand."""

    instruments: PanelInstruments
    couplings: list[Coupling]
    weight: Array
    known: Array | None = None

    @cached_property
    def _plain(self) -> Array:
        return (
            self.instruments.gram(self.couplings, self.weight) if self.known is None else self.known
        )

    def total(self, mass: Array) -> Array:
        if (mass == 1).all():
            return self._plain
        return self.instruments.gram(self.couplings, mass * self.weight)

    def rows(self, left: Array, right: Array, block: slice) -> Array:
        return scaled(
            self.instruments.pairing(self.couplings, left, right, block), self.weight[block]
        )
