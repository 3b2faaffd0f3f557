"""The map between the solvers' well-scaled coordinates and the user's parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import inverse, solve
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
    """The user's parameters are ``basis @ x``, between ``lower`` and ``upper``."""

    basis: Array
    lower: Array
    upper: Array

    def to_user(self, x: Array) -> Array:
        # Clipping removes only the rounding of a value that sits on its bound.
        return np.clip(self.basis @ x, self.lower, self.upper)

    def from_user(self, theta: Array) -> Array:
        return solve(self.basis, theta)

    def chart(self, fixed: Mapping[int, float]) -> Chart:
        """Make each bounded or fixed parameter a coordinate of its own, then drop the fixed."""
        k = len(self.basis)
        bounded = np.flatnonzero(np.isfinite(self.lower) | np.isfinite(self.upper))
        special = sorted({*fixed, *bounded.tolist()})
        length = np.linalg.norm(self.basis[special], axis=1)
        rows = self.basis[special] / length[:, None]
        slots = linalg.qr(rows, pivoting=True)[2][: len(special)] if special else []
        forward = np.eye(k)
        forward[slots] = rows
        lower, upper = np.full(k, -np.inf), np.full(k, np.inf)
        lower[slots], upper[slots] = self.lower[special] / length, self.upper[special] / length
        value, free = np.zeros(k), np.ones(k, dtype=bool)
        for slot, parameter, size in zip(slots, special, length):
            if parameter in fixed:
                value[slot], free[slot] = fixed[parameter] / size, False
        matrix = inverse(forward)
        boxed = np.isfinite(lower[free]).any() or np.isfinite(upper[free]).any()
        box = Box(lower[free], upper[free]) if boxed else None
        return Chart(matrix @ value, matrix[:, free], forward[free], box)
