"""The map between the solvers' well-scaled coordinates and the user's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.errors import OptionError
from momentreg.numerics.arrays import Array, reciprocal, scaled
from momentreg.numerics.linalg import independent_columns, inverse, least_squares, solve
from momentreg.numerics.newton import Box


@dataclass(frozen=True)
class Chart:
    """New coordinates y with ``x = offset + matrix @ y``, and the bounds as a box in y."""

    offset: Array
    matrix: Array
    back: Array
    box: Box | None

    def point(self, y: Array) -> Array:
        return self.offset + self.matrix @ y


@dataclass(frozen=True)
class Coordinates:
    """The user's parameters are ``offset + basis @ x``, between ``lower`` and ``upper``.

    Under constraints the basis has fewer columns. ``constrained`` then holds the basis without
    them, and the orthonormal directions in it that they leave free.
    """

    basis: Array
    lower: Array
    upper: Array
    offset: Array | float = 0.0
    constrained: tuple[Array, Array] | None = None

    def fixed(self, gradients: Array) -> Array:
        """Which of these functions the constraints leave no freedom."""
        if self.constrained is None:
            return np.zeros(len(gradients), dtype=bool)
        whole = gradients @ self.constrained[0]
        return np.linalg.norm(whole @ self.constrained[1], axis=1) <= 1e-10 * np.linalg.norm(
            whole, axis=1
        )

    def to_user(self, x: Array) -> Array:
        # Clipping removes only the rounding of a value that sits on its bound.
        return np.clip(self.offset + self.basis @ x, self.lower, self.upper)

    def from_user(self, theta: Array) -> Array:
        if self.constrained is None:
            return solve(self.basis, theta)
        unit = reciprocal(np.linalg.norm(self.basis, axis=1))
        return least_squares(scaled(self.basis, unit))[0] @ (unit * (theta - self.offset))

    def chart(self, fixed: Mapping[int, float]) -> Chart:
        """Make each bounded or fixed parameter a coordinate of its own, then drop the fixed."""
        k, offset = self.basis.shape[1], self.offset + np.zeros(len(self.basis))
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        special = sorted({*fixed, *bounded.tolist()})
        length = np.linalg.norm(self.basis[special], axis=1)
        rows = scaled(self.basis[special], reciprocal(length))
        if self.constrained is not None and len(independent_columns(rows.T)[0]) < len(special):
            raise OptionError(
                "The model's constraints fix these parameters, or tie them to each other. Test "
                "only free ones."
            )
        slots = linalg.qr(rows, pivoting=True)[2][: len(special)] if special else []
        forward = np.eye(k)
        forward[slots] = rows
        lower, upper = np.full(k, -np.inf), np.full(k, np.inf)
        lower[slots], upper[slots] = (
            (ends - offset)[special] / length for ends in (self.lower, self.upper)
        )
        value, free = np.zeros(k), np.ones(k, dtype=bool)
        for slot, parameter, size in zip(slots, special, length):
            if parameter in fixed:
                value[slot], free[slot] = (fixed[parameter] - offset[parameter]) / size, False
        matrix = inverse(forward)
        boxed = np.isfinite(lower[free]).any() or np.isfinite(upper[free]).any()
        box = Box(lower[free], upper[free]) if boxed else None
        return Chart(matrix @ value, matrix[:, free], forward[free], box)
