"""Residuals times instruments: every contraction is a product of three thin matrices."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.moments.columns import Columns
from momentreg.moments.protocol import Local, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import (
    ALL,
    Array,
    added_to_columns,
    blocks_of,
    dense_blocks,
    filled_like,
    has_known_products,
    joint_gram,
    ones_column_like,
    products,
    scaled,
    scaled_in_place,
    times,
)


class Residual(ABC):
    """One equation at one value of its own parameters."""

    value: Array

    @abstractmethod
    def slope(self) -> Array:
        """The derivative of each row's residual."""

    def curvature(self, weight: Array) -> Array | float:
        """The Hessian of the weighted sum of residuals."""
        return 0.0


class Equation(ABC):
    """A residual, already multiplied by the root of the sampling weights."""

    linear: bool
    kinked = False

    @abstractmethod
    def at(self, theta: Array, block: slice) -> Residual: ...

    @abstractmethod
    def shifted(self, shifts: Shifts) -> Equation: ...


class _LinearResidual(Residual):
    def __init__(self, value: Array, slope: Array) -> None:
        self.value, self._slope = value, slope

    def slope(self) -> Array:
        return self._slope


@dataclass(frozen=True)
class LinearEquation(Equation):
    """The residual ``response + regressors @ theta``.

    The minus sign lives in the map to the user's parameters, so the stored regressors are the
    derivative and can share memory with the instruments.
    """

    response: Columns
    regressors: Columns
    linear = True

    def at(self, theta: Array, block: slice) -> Residual:
        slope = self.regressors.values[block]
        return _LinearResidual(self.response.values[block, 0] + slope @ theta, slope)

    def shifted(self, shifts: Shifts) -> Equation:
        return LinearEquation(self.response.shifted(shifts), self.regressors.shifted(shifts))


@dataclass(frozen=True)
class Part:
    """An equation, its instruments and the positions of its parameters."""

    equation: Equation
    instruments: Columns
    positions: Array


class InstrumentedLocal(Local):
    """The rows z_i u_i of one equation, from its residual u and its instruments z."""

    def __init__(self, residual: Residual, instruments: Array) -> None:
        self.residual, self.u, self.z = residual, residual.value, instruments
        self._rows: Array | None = None

    def rows(self) -> Array:
        if self._rows is None:
            self._rows = scaled(self.z, self.u)
        return self._rows

    def dot(self, direction: Array) -> Array:
        return scaled_in_place(times(self.z, direction), self.u)

    def total(self, weight: Array) -> Array:
        return products(self.z, scaled(weight, self.u))

    def gram(self, weight: Array) -> Array:
        rooted = scaled(self.z, np.sqrt(weight) * self.u)
        return products(rooted, rooted)

    def jacobian(self, weight: Array) -> Array:
        return products(self.z, scaled(self.residual.slope(), weight))

    def pull(self, direction: Array) -> Array:
        return scaled(self.residual.slope(), self.z @ direction)

    def pull_total(self, weight: Array, direction: Array) -> Array:
        return products(self.residual.slope(), weight * (self.z @ direction))

    def joint_gram(self, weight: Array, direction: Array) -> Array:
        return joint_gram(self.residual.slope(), self.z @ direction, self.z, self.u, weight)

    def curvature(self, weight: Array, direction: Array) -> Array:
        k = self.residual.slope().shape[1]
        if isinstance(self.residual, _LinearResidual):
            return np.zeros((k, k))
        return np.zeros((k, k)) + self.residual.curvature(weight * (self.z @ direction))


class _SystemLocal(Local):
    def __init__(self, system: Instrumented, locals_: list[InstrumentedLocal]) -> None:
        self.k, self.q, self.owners = system.k, system.q, system.owners
        self.parts = list(zip(locals_, system.slices, (part.positions for part in system.parts)))
        self._rows: Array | None = None

    def rows(self) -> Array:
        if self._rows is None:
            self._rows = np.concatenate([local.rows().T for local, _, _ in self.parts]).T
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        out = np.zeros((self.q, self.k))
        for local, own, positions in self.parts:
            out[own, positions] = local.jacobian(weight)
        return out

    def pull(self, direction: Array) -> Array:
        out = filled_like(self.parts[0][0].u, np.zeros(self.k))
        for j in np.unique(self.owners[direction != 0]):
            local, own, positions = self.parts[j]
            out = added_to_columns(out, positions, local.pull(direction[own]))
        return out

    def pull_along(self, direction: Array, moves: Array) -> Array:
        chosen = np.unique(self.owners[direction != 0])
        if len(chosen) != 1:
            return super().pull_along(direction, moves)
        local, own, positions = self.parts[chosen[0]]
        return local.pull_along(direction[own], moves[positions])

    def curvature(self, weight: Array, direction: Array) -> Array:
        out = np.zeros((self.k, self.k))
        for local, own, positions in self.parts:
            out[np.ix_(positions, positions)] += local.curvature(weight, direction[own])
        return out


class Instrumented(Moments):
    """The moments of one equation or a system, linear or not."""

    def __init__(self, parts: Sequence[Part], k: int) -> None:
        self.parts, self.k = tuple(parts), k
        widths = [part.instruments.values.shape[1] for part in parts]
        self.slices = [slice(end - width, end) for end, width in zip(np.cumsum(widths), widths)]
        self.n, self.q = len(parts[0].instruments.values), sum(widths)
        self.owners = np.repeat(np.arange(len(parts)), widths)
        self._lead = parts[0].instruments.values
        self.linear = all(part.equation.linear for part in parts)
        self._single = len(parts) == 1 and np.array_equal(parts[0].positions, np.arange(k))

    def __getstate__(self) -> dict[str, Any]:
        # The cached column of ones would be written out in full.
        return {name: value for name, value in vars(self).items() if name != "_factors"}

    def blocks(self) -> list[slice]:
        return blocks_of(self._lead) if len(self.parts) == 1 else dense_blocks(self._lead)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        if self._single:
            part = self.parts[0]
            return InstrumentedLocal(part.equation.at(theta, block), part.instruments.values[block])
        locals_ = [
            InstrumentedLocal(
                part.equation.at(theta[part.positions], block), part.instruments.values[block]
            )
            for part in self.parts
        ]
        return _SystemLocal(self, locals_)

    def sums(self, theta: Array, mass: Array) -> tuple[Array, Array]:
        if self._sums_need_no_pass(mass):
            local = self.at(theta)
            return local.total(mass), local.jacobian(mass)
        return super().sums(theta, mass)

    def _sums_need_no_pass(self, mass: Array) -> bool:
        """Whether its cross-products are known without a pass over partitions."""
        return all(
            isinstance(part.equation, LinearEquation)
            and has_known_products(part.instruments.values, mass)
            for part in self.parts
        )

    def shifted(self, shifts: Shifts) -> Moments:
        parts = [
            Part(part.equation.shifted(shifts), part.instruments.shifted(shifts), part.positions)
            for part in self.parts
        ]
        return Instrumented(parts, self.k)

    def product_form(self) -> ProductForm:
        return self._factors

    @cached_property
    def _factors(self) -> ProductForm:
        ones = Columns(ones_column_like(self._lead))
        residuals = Instrumented([replace(part, instruments=ones) for part in self.parts], self.k)
        residuals._lead = self._lead
        instruments = tuple(part.instruments.values for part in self.parts)
        return ProductForm(
            residuals, instruments, self._single and self.parts[0].instruments.orthogonal
        )


def linear_moments(
    residuals: Array, slopes: Sequence[Array], instruments: Sequence[Array]
) -> Moments:
    """The moments whose residuals are ``residuals + slope @ theta``, equation by equation."""
    k = slopes[0].shape[1]
    parts = [
        Part(LinearEquation(Columns(u[:, None]), Columns(slope)), Columns(z), np.arange(k))
        for u, slope, z in zip(residuals.T, slopes, instruments)
    ]
    return Instrumented(parts, k)
