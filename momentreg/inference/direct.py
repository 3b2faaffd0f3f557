"""Tests that need no fit under the null, and so invert themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from momentreg.estimators.estimate import Null
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array

Intervals = list[tuple[float, float]]
LINE = (-np.inf, np.inf)


class DirectTest(ABC):
    name: str
    note: str

    @abstractmethod
    def test(self, fixed: Null) -> HypothesisTest: ...

    @abstractmethod
    def intervals(self, j: int, alpha: float) -> Intervals:
        """The values of parameter j that it does not reject."""


def angle_grid(centre: float, scale: float, unit: float, size: int) -> Array:
    """Points out to infinity, even in the angle of the residual's direction.

    ``scale`` is a standard error, and ``unit`` the change that moves the residual by its own size.
    """
    angles = np.tan(np.pi * (np.arange(1, size) / size - 0.5))
    steps = [length * angles for length in (scale, np.sqrt(scale * unit), unit)]
    return centre + np.concatenate([*steps, [-1e7 * unit, 1e7 * unit]])


def between(roots: Array, centre: float, unit: float) -> Array:
    """A point in each stretch that the roots cut the line into."""
    roots = np.sort(roots)
    reach = 2 * np.abs(roots - centre).max(initial=unit)
    return np.concatenate([[centre - reach, centre + reach], (roots[1:] + roots[:-1]) / 2])
