"""Tests that need no fit under the null, and the grids on which they find their confidence sets.

Most tests of a parameter's value fit the model again with that value imposed. In one linear
equation, some statistics (Anderson and Rubin's, for one) are instead explicit functions of the
tested value. Such a ``DirectTest`` finds its own confidence set. It evaluates the test on a grid,
and looks for an end of the set between any two neighbours whose decisions differ.

There are two grids. Some tests can solve for their *breakpoints*: all values at which the decision
can change. ``points_between`` then misses no piece of the set. The other tests scan ``angle_grid``.

Both grids are for a coefficient b in the residual ``y - x b``. Its *natural scale* is the change in
b that moves the residual by its own length, ``|y - x b| / |x|``. Unlike the standard error, it does
not shrink as the sample grows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from momentreg.estimators.estimate import Null
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array

# A set of numbers, as disjoint (low, high) pairs in increasing order. Ends may be infinite.
Intervals = list[tuple[float, float]]
WHOLE_LINE = (-np.inf, np.inf)

# A grid point that is this multiple of the natural scale from the estimate stands for infinity.
_AS_GOOD_AS_INFINITE = 1e7


class DirectTest(ABC):
    """A test of some parameters' values that can give its own confidence set.

    Attributes
    ----------
    name : str
        The test's title.
    note : str
        A note to print under the test and its confidence set, or the empty string.
    """

    name: str
    note: str

    @abstractmethod
    def test(self, fixed: Null) -> HypothesisTest:
        """Test the null ``fixed``, which maps positions of parameters to their values."""

    @abstractmethod
    def intervals(self, j: int, alpha: float) -> Intervals:
        """The values of parameter j that the test does not reject at significance alpha."""


def angle_grid(centre: float, std_error: float, natural_scale: float, n_angles: int) -> Array:
    """Unsorted values of a coefficient b that cover the whole line, most densely near ``centre``.

    The statistics depend only on the direction of the residual ``y - x b``, so the points are
    ``centre + length * tan(angle)`` for evenly spaced angles. Three lengths are used, since a set
    may be narrow or very wide: the standard error, the natural scale, and their geometric mean.
    """
    tangents = np.tan(np.pi * (np.arange(1, n_angles) / n_angles - 0.5))
    lengths = (std_error, np.sqrt(std_error * natural_scale), natural_scale)
    steps = [length * tangents for length in lengths]
    furthest = _AS_GOOD_AS_INFINITE * natural_scale
    return centre + np.concatenate([*steps, [-furthest, furthest]])


def points_between(breakpoints: Array, centre: float, natural_scale: float) -> Array:
    """Unsorted points, with one in each piece into which the breakpoints cut the line.

    The two outer points lie at least twice ``natural_scale`` from ``centre``.
    """
    breakpoints = np.sort(breakpoints)
    reach = 2 * np.abs(breakpoints - centre).max(initial=natural_scale)
    midpoints = (breakpoints[1:] + breakpoints[:-1]) / 2
    return np.concatenate([[centre - reach, centre + reach], midpoints])
