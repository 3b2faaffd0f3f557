"""Moments that are residuals times instruments, g_i = z_i u_i(theta), as in most models.

Such a model need only give its residual: it subclasses ``Equation``, and ``Residual`` for the
values at one theta. A ``Part`` pairs an equation with its instruments, and ``Instrumented`` makes
the moments of one part, or of a system of several.

With d_i = du_i/dtheta, the *slope* of the residual, the Jacobian of a row is G_i = z_i d_i'. So all
that estimators ask for is a product of thin matrices, and no G_i is ever formed. Let Z and D have
the rows z_i and d_i. For a ``weight`` w_i on each row, and a ``direction`` a of length q::

    jacobian    sum w_i G_i                  = Z' diag(w) D
    pull        G_i'a                        = d_i (z_i'a)
    curvature   Hessian of sum w_i g_i'a     = Hessian of sum (w_i z_i'a) u_i

With sampling weights, u_i and z_i each carry the square root of the weight. In an ``Equation`` or a
``Residual``, k counts only that equation's own parameters.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from momentreg.moments.columns import Columns
from momentreg.moments.protocol import Local, Moments, ProductForm, Shifts, consecutive_slices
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
    scale_rows,
    scale_rows_in_place,
    times,
)


class Residual(ABC):
    """One equation at one value of its k parameters, on a block of n rows.

    Attributes
    ----------
    value : array of n
        The residuals u_i.
    """

    value: Array

    @abstractmethod
    def slope(self) -> Array:
        """The n x k derivatives of the residuals in the equation's parameters."""

    def curvature(self, weight: Array) -> Array | float:
        """The k x k Hessian of ``sum weight[i] * u_i``, or a plain zero if there is none."""
        return 0.0


class Equation(ABC):
    """A residual as a function of its parameters, times the root of the sampling weights.

    Attributes
    ----------
    linear : bool
        Whether the residual is linear in the parameters.
    kinked : bool
        Whether its slope jumps, as that of an absolute value does.
    """

    linear: bool
    kinked = False

    @abstractmethod
    def at(self, theta: Array, block: slice) -> Residual:
        """The residual on a block of rows. ``theta`` has only this equation's parameters."""

    @abstractmethod
    def shifted(self, shifts: Shifts) -> Equation:
        """The same equation after ``shifts`` are added to the fitted values of first steps."""


@dataclass(frozen=True)
class LinearEquation(Equation):
    """The residual ``response + regressors @ theta``.

    This is the usual ``y - X b``: theta has the opposite sign to the coefficients b, and the map to
    the user's parameters turns it back. The stored regressors are then the slope itself, so they
    need no negated copy, and can share memory with the instruments.

    Attributes
    ----------
    response, regressors : Columns
        An n x 1 and an n x k matrix, each in ``values``, with its dependence on first steps.
    """

    response: Columns
    regressors: Columns
    linear = True

    def at(self, theta: Array, block: slice) -> Residual:
        """The residuals on a block of rows, whose slope is that block of the regressors."""
        slope = self.regressors.values[block]
        return _LinearResidual(self.response.values[block, 0] + slope @ theta, slope)

    def shifted(self, shifts: Shifts) -> Equation:
        """The same equation, with the columns that come from first steps moved by ``shifts``."""
        return LinearEquation(self.response.shifted(shifts), self.regressors.shifted(shifts))


class _LinearResidual(Residual):
    """A residual whose slope is constant, and so is known from the start."""

    def __init__(self, value: Array, slope: Array) -> None:
        self.value = value
        self._slope = slope

    def slope(self) -> Array:
        return self._slope


@dataclass(frozen=True)
class Part:
    """One residual with its instruments.

    Attributes
    ----------
    equation : Equation
        The residual.
    instruments : Columns
        The matrix Z, with a column for each of this part's moments.
    positions : array of int
        Where the equation's parameters are in the whole model's theta.
    """

    equation: Equation
    instruments: Columns
    positions: Array

    def at(self, theta: Array, block: slice) -> InstrumentedLocal:
        """Its moments on a block of rows. ``theta`` has only the equation's parameters."""
        return InstrumentedLocal(self.equation.at(theta, block), self.instruments.values[block])


class Instrumented(Moments):
    """The moments of one equation or of a system, linear or not, in k parameters.

    Attributes
    ----------
    parts : tuple of Part
        The residuals with their instruments. Their moments follow each other in this order.
    slices : list of slice
        For each part, the positions of its moments.
    part_of_moment : array of q
        For each moment, the position of its part.
    """

    def __init__(self, parts: Sequence[Part], k: int) -> None:
        widths = [part.instruments.values.shape[1] for part in parts]
        self.parts = tuple(parts)
        self.slices = consecutive_slices(widths)
        self.part_of_moment = np.repeat(np.arange(len(parts)), widths)
        self.n = len(parts[0].instruments.values)
        self.q = sum(widths)
        self.k = k
        self.linear = all(part.equation.linear for part in parts)
        # The way in which this array is stored decides how the rows are cut into blocks.
        self._layout = parts[0].instruments.values
        # A lone part that takes theta as it stands needs none of a system's bookkeeping.
        self._is_single = len(parts) == 1 and np.array_equal(parts[0].positions, np.arange(k))

    def __getstate__(self) -> dict[str, Any]:
        # The cached product form has a column of ones, which would be written out in full.
        return {name: value for name, value in vars(self).items() if name != "_product_form"}

    def blocks(self) -> list[slice]:
        """The ranges of rows in a pass. A system's are small, as its rows are written in full."""
        return blocks_of(self._layout) if len(self.parts) == 1 else dense_blocks(self._layout)

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta, on a block of rows."""
        if self._is_single:
            return self.parts[0].at(theta, block)
        return _SystemLocal(self, theta, block)

    def sums(self, theta: Array, mass: Array) -> tuple[Array, Array]:
        """The totals of the moments and of their Jacobians under a mass."""
        if self._sums_need_no_pass(mass):
            local = self.at(theta)
            return local.total(mass), local.jacobian(mass)
        return super().sums(theta, mass)

    def _sums_need_no_pass(self, mass: Array) -> bool:
        """Whether the sums follow from stored cross-products, without a pass over a Dask frame."""
        return all(
            isinstance(part.equation, LinearEquation)
            and has_known_products(part.instruments.values, mass)
            for part in self.parts
        )

    def shifted(self, shifts: Shifts) -> Moments:
        """The same moments after ``shifts`` move the fitted values of first steps."""
        parts = [
            Part(part.equation.shifted(shifts), part.instruments.shifted(shifts), part.positions)
            for part in self.parts
        ]
        return Instrumented(parts, self.k)

    def product_form(self) -> ProductForm:
        """The residuals and the instruments apart, as methods such as LIML need them."""
        return self._product_form

    @cached_property
    def _product_form(self) -> ProductForm:
        # The residuals are the moments of the same equations with a constant as the instrument.
        ones = Columns(ones_column_like(self._layout))
        residuals = Instrumented([replace(part, instruments=ones) for part in self.parts], self.k)
        residuals._layout = self._layout  # So that both have the same blocks.
        instruments = tuple(part.instruments.values for part in self.parts)
        orthogonal = self._is_single and self.parts[0].instruments.orthogonal
        return ProductForm(residuals, instruments, orthogonal)


class InstrumentedLocal(Local):
    """The rows z_i u_i of one equation at one theta, from its residual u and its instruments z.

    Only ``rows`` forms them. The other methods work from z and u.
    """

    def __init__(self, residual: Residual, instruments: Array) -> None:
        self.residual = residual
        self.u = residual.value
        self.z = instruments
        self._rows: Array | None = None

    def rows(self) -> Array:
        """The n x q matrix with rows ``z_i u_i``."""
        if self._rows is None:
            self._rows = scale_rows(self.z, self.u)
        return self._rows

    def dot(self, direction: Array) -> Array:
        """``u_i z_i'a`` for each row; with a column for each of ``direction``, if it has any."""
        return scale_rows_in_place(times(self.z, direction), self.u)

    def total(self, weight: Array) -> Array:
        """The total ``sum w_i z_i u_i``."""
        return products(self.z, scale_rows(weight, self.u))

    def gram(self, weight: Array) -> Array:
        """The q x q matrix ``sum w_i u_i^2 z_i z_i'``."""
        weighted_rows = scale_rows(self.z, np.sqrt(weight) * self.u)
        return products(weighted_rows, weighted_rows)

    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum w_i z_i d_i'``."""
        return products(self.z, scale_rows(self.residual.slope(), weight))

    def pull(self, direction: Array) -> Array:
        """The n x k matrix with rows ``(z_i'a) d_i``."""
        return scale_rows(self.residual.slope(), self.z @ direction)

    def pull_total(self, weight: Array, direction: Array) -> Array:
        """The k-vector ``sum w_i (z_i'a) d_i``, without forming its rows."""
        return products(self.residual.slope(), weight * (self.z @ direction))

    def joint_gram(self, weight: Array, direction: Array) -> Array:
        """``sum w_i v_i v_i'``, where v_i is ``(z_i'a) d_i`` followed by ``u_i z_i``."""
        return joint_gram(self.residual.slope(), self.z @ direction, self.z, self.u, weight)

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum (w_i z_i'a) u_i``."""
        k = self.residual.slope().shape[1]
        zeros = np.zeros((k, k))
        if isinstance(self.residual, _LinearResidual):
            return zeros  # This saves the product with the instruments.
        # The residual may give a plain 0.0, which the sum turns into a matrix.
        return zeros + self.residual.curvature(weight * (self.z @ direction))


class _PlacedLocal(NamedTuple):
    """One part at one theta, with the positions of its moments and parameters in the system."""

    local: InstrumentedLocal
    moments: slice
    parameters: Array


class _SystemLocal(Local):
    """The rows of several parts side by side, at one theta. Parts may share parameters."""

    def __init__(self, system: Instrumented, theta: Array, block: slice) -> None:
        self.q, self.k = system.q, system.k
        self.part_of_moment = system.part_of_moment
        self.parts = [
            _PlacedLocal(part.at(theta[part.positions], block), moments, part.positions)
            for part, moments in zip(system.parts, system.slices)
        ]
        self._rows: Array | None = None

    def rows(self) -> Array:
        """The n x q matrix of all parts' rows."""
        if self._rows is None:
            self._rows = np.concatenate([part.local.rows().T for part in self.parts]).T
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        """The q x k Jacobian: each part's own, in the places of its moments and parameters."""
        jacobian = np.zeros((self.q, self.k))
        for local, moments, parameters in self.parts:
            jacobian[moments, parameters] = local.jacobian(weight)
        return jacobian

    def pull(self, direction: Array) -> Array:
        """The n x k rows ``G_i'a``, added up over the parts that the direction a involves."""
        pulled = filled_like(self.parts[0].local.u, np.zeros(self.k))
        for local, moments, parameters in self._parts_in(direction):
            pulled = added_to_columns(pulled, parameters, local.pull(direction[moments]))
        return pulled

    def pull_along(self, direction: Array, moves: Array) -> Array:
        """The n x m derivatives of ``g_i'a`` along the m columns of ``moves``, which is k x m."""
        parts = self._parts_in(direction)
        if len(parts) != 1:
            return super().pull_along(direction, moves)
        # With one part, the parameters of all other equations can be skipped.
        local, moments, parameters = parts[0]
        return local.pull_along(direction[moments], moves[parameters])

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum w_i g_i'a``, added up over the parts."""
        hessian = np.zeros((self.k, self.k))
        for local, moments, parameters in self.parts:
            hessian[np.ix_(parameters, parameters)] += local.curvature(weight, direction[moments])
        return hessian

    def _parts_in(self, direction: Array) -> list[_PlacedLocal]:
        """The parts that have a moment for which ``direction`` is not zero."""
        return [self.parts[j] for j in np.unique(self.part_of_moment[direction != 0])]


def linear_moments(
    residuals: Array, slopes: Sequence[Array], instruments: Sequence[Array]
) -> Moments:
    """The moments of a linear system given as arrays, whose equations share all k parameters.

    Equation j has the residual ``residuals[:, j] + slopes[j] @ theta``, and ``instruments[j]``.
    """
    k = slopes[0].shape[1]
    parts = [
        Part(LinearEquation(Columns(u[:, None]), Columns(slope)), Columns(z), np.arange(k))
        for u, slope, z in zip(residuals.T, slopes, instruments)
    ]
    return Instrumented(parts, k)
