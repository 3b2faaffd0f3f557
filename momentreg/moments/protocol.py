"""What an estimator may know about a model.

Everything is a sum over observations, never a mean, so ``total' gram^-1 total`` is already a
chi-squared statistic and a mass of two is a repeated row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.numerics.arrays import ALL, Array, filled, gram, times
from momentreg.numerics.runtime.passes import block_sum

# Changes in the fitted values of first steps, by the step's number.
Shifts = Mapping[int, Array]
# Under this key, ``Shifts`` holds a change in the model's pilot estimate instead.
PILOT = -1


class Local(ABC):
    """The rows g_i at one parameter value, and the contractions of their Jacobians G_i."""

    @abstractmethod
    def rows(self) -> Array:
        """The rows g_i. Callers must not change them."""

    @abstractmethod
    def jacobian(self, weight: Array) -> Array:
        """The sum of ``weight[i] * G_i``."""

    @abstractmethod
    def pull(self, direction: Array) -> Array:
        """The rows ``G_i' direction``."""

    @abstractmethod
    def curvature(self, weight: Array, direction: Array) -> Array:
        """The Hessian of the sum of ``weight[i] * g_i' direction``."""

    def dot(self, direction: Array) -> Array:
        """The rows times a vector or a matrix."""
        return times(self.rows(), direction)

    def total(self, weight: Array) -> Array:
        """The sum of ``weight[i] * g_i``; a column for each column of ``weight``."""
        return self.rows().T @ weight

    def pull_along(self, direction: Array, moves: Array) -> Array:
        """``pull`` times some moves of the parameters; a system skips the other equations'."""
        return times(self.pull(direction), moves)

    def gram(self, weight: Array) -> Array:
        """The sum of ``weight[i] * g_i g_i'``, for weights that are not negative."""
        return gram(self.rows(), weight)

    def pull_total(self, weight: Array, direction: Array) -> Array:
        """The sum of ``weight[i] * G_i' direction``."""
        return weight @ self.pull(direction)

    def joint_gram(self, weight: Array, direction: Array) -> Array:
        """As ``gram``, for the rows ``(G_i' direction, g_i)``."""
        rooted = np.concatenate([self.pull(direction).T, self.rows().T])
        rooted *= np.sqrt(weight)
        return rooted @ rooted.T


@dataclass(frozen=True)
class ProductForm:
    """Moments as residuals times instruments. ``residuals`` has one moment per equation.

    ``orthogonal`` says that the cross-product of all instruments is n times the identity.
    """

    residuals: Moments
    instruments: tuple[Array, ...]
    orthogonal: bool = False

    @cached_property
    def slices(self) -> list[slice]:
        """Which moments belong to each equation."""
        ends = np.cumsum([z.shape[1] for z in self.instruments])
        return [slice(end - z.shape[1], end) for end, z in zip(ends, self.instruments)]


class CrossProducts(ABC):
    """A matrix A_i for each row, which stands where ``z_i z_i'`` does in 2SLS."""

    @abstractmethod
    def total(self, mass: Array) -> Array:
        """The sum of ``mass[i] * A_i``."""

    @abstractmethod
    def rows(self, left: Array, right: Array, block: slice) -> Array:
        """The rows ``left'A_i right``, for a vector and a matrix."""


@dataclass(frozen=True)
class Metric:
    """The first step's metric A, for the first ``size`` moments; the others get no weight.

    Under homoskedasticity their variance is A times the total of ``squares`` over that of
    ``counts``, unless ``why_not`` names an obstacle.
    """

    products: CrossProducts
    size: int
    squares: Moments
    counts: Array
    why_not: str = ""


class Moments(ABC):
    """``n`` rows of ``q`` moments in ``k`` parameters; ``linear`` if the G_i are constant."""

    n: int
    q: int
    k: int
    linear: bool

    @abstractmethod
    def at(self, theta: Array, block: slice = ALL) -> Local:
        """Evaluate one of ``blocks()``, or all rows."""

    @abstractmethod
    def shifted(self, shifts: Shifts) -> Moments:
        """The same model after the fitted values of its first steps have moved."""

    def under(self, mass: Array) -> Moments:
        """The same model, with whatever it solves out refitted under a mass."""
        return self

    def pilot_influence(self) -> Array | None:
        """If the moments depend on a pilot estimate, its derivative in each row's mass."""
        return None

    def blocks(self) -> list[slice]:
        """Row ranges that can be evaluated on their own."""
        return [ALL]

    def filled(self, row: Any) -> Array:
        """The same number or vector for each row."""
        return filled(self.blocks(), self.n, row)

    def product_form(self) -> ProductForm | None:
        """The residuals and instruments, if the moments have that form."""
        return None

    def metric(self) -> Metric | None:
        """What takes the place of ``Z'Z``, for moments that have one but no ``factors``."""
        return None

    def sums(self, theta: Array, mass: Array) -> tuple[Array, Array]:
        """The total of the moments and of their Jacobians."""

        def of_block(block: slice) -> tuple[Array, Array]:
            local = self.at(theta, block)
            return local.total(mass[block]), local.jacobian(mass[block])

        return block_sum(of_block, self.blocks())

    def rows_and_slopes(self, theta: Array) -> tuple[Array, list[Array]]:
        """The rows and each moment's derivative. For residuals, which have few columns."""
        local = self.at(theta)
        return local.rows(), [local.pull(unit) for unit in np.eye(self.q)]
