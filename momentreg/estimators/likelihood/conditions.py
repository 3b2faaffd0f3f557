"""What the solvers need to know about the criterion of a likelihood method.

A likelihood method reweights the observations so that the moments have mean zero, and chooses the
parameters theta that need the least reweighting. That is a constrained problem, so the estimate is
a saddle point of a Lagrangian, which is a sum over the observations. Its arguments are theta (k
values) and the *dual* variables. The first q of those are the moments' Lagrange multipliers, and a
family of criteria may add more.

``Conditions`` is the interface through which one solver serves every family, and ``System`` holds
the Lagrangian and its derivatives at one point.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from momentreg.moments.protocol import Local, Moments
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import cholesky, cholesky_solve
from momentreg.numerics.runtime.passes import block_sum


@dataclass
class System:
    """The Lagrangian and its derivatives at one point, summed over some rows.

    Attributes
    ----------
    value : float
        The Lagrangian. Where the dual is solved for, it is half the likelihood ratio.
    score, hessian : Array
        Its gradient and Hessian in theta and then the dual.
    covariance, jacobian : Array
        The reweighted covariance S (q x q) and Jacobian G (q x k) of the moments. The solvers use
        them to measure steps in standard errors.
    """

    value: float
    score: Array
    hessian: Array
    covariance: Array
    jacobian: Array

    def __add__(self, other: System) -> System:
        """Add the systems of two blocks of rows."""
        return System(
            self.value + other.value,
            self.score + other.score,
            self.hessian + other.hessian,
            self.covariance + other.covariance,
            self.jacobian + other.jacobian,
        )

    def updated(self, value: float, score: Array) -> System:
        """Return a system with a new value and score, which shares this one's matrices."""
        return System(value, score, self.hessian, self.covariance, self.jacobian)

    def information(self) -> Array | None:
        """Return ``G'S^-1 G``, the inverse of theta's covariance; None if S is singular."""
        triangle = cholesky(self.covariance)
        if triangle is None:
            return None
        return self.jacobian.T @ cholesky_solve(triangle, self.jacobian)


class Conditions(ABC):
    """The first-order conditions of one family of criteria, in theta and the dual.

    Attributes
    ----------
    moments : Moments
        The moments, with a row for each independent observation.
    mass : Array
        How often each observation counts.
    gamma : float
        The Cressie-Read parameter, which picks a member of the family.
    has_mass : Array or None
        Which observations have any mass; None if all do.
    """

    def __init__(self, moments: Moments, mass: Array, gamma: float) -> None:
        self.moments = moments
        self.mass = mass
        self.gamma = gamma
        self.has_mass = None if mass.all() else mass > 0

    def zeroed_without_mass(self, values: Array, block: slice) -> Array:
        """Return a block's values, with zero for the rows that have no mass.

        Such rows are out of the sample. They must not limit the multipliers, as they would by
        falling outside the criterion's domain.
        """
        return values if self.has_mass is None else values * self.has_mass[block]

    @abstractmethod
    def starting_dual(self, multipliers: Array) -> Array:
        """Complete approximate multipliers (q values) to a starting point for the whole dual."""

    @abstractmethod
    def solve_dual(self, local: Local, start: Array) -> Array | None:
        """Solve the conditions for the dual, at the theta of ``local``.

        Returns None if zero is outside the convex hull of the moment rows, so that no reweighting
        gives them a mean of zero.
        """

    @abstractmethod
    def block_system(
        self, local: Local, dual: Array, block: slice, stale: System | None
    ) -> System | None:
        """Return one block's share of ``system``; None outside the criterion's domain."""

    @abstractmethod
    def score_rows(
        self, local: Local, dual: Array, block: slice | None, combination: Array
    ) -> Array:
        """Return each row's own score, times the matrix ``combination``.

        ``block`` says which of our observations ``local`` holds. It is None if the rows of
        ``local`` are not these observations, so that ``mass`` says nothing about them.
        """

    @abstractmethod
    def ratios(self, local: Local, dual: Array) -> Array:
        """Return each observation's implied probability over its mass, up to a constant."""

    def system(self, theta: Array, dual: Array, stale: System | None = None) -> System | None:
        """Return the Lagrangian and its derivatives over all rows; None if it is not finite.

        Given the ``stale`` system of a nearby point, this computes only the value and the score,
        and reuses the matrices, which cost far more.
        """

        def of_block(block: slice) -> System | None:
            in_block = self.block_system(self.moments.at(theta, block), dual, block, stale)
            if in_block is None or not np.isfinite(in_block.value):
                return None
            return in_block

        def value_and_score(block: slice) -> tuple[float, Array] | None:
            in_block = of_block(block)
            return None if in_block is None else (in_block.value, in_block.score)

        if stale is None:
            return block_sum(of_block, self.moments.blocks())
        # The reused matrices are totals already, so they must not be summed over the blocks.
        totals = block_sum(value_and_score, self.moments.blocks())
        return None if totals is None else stale.updated(*totals)
