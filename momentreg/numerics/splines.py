"""Series bases: cubic B-splines and power series, in one variable or jointly."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class SeriesBasis:
    """A basis without its constant. ``degree`` is None for splines."""

    knots: tuple[Array, ...]
    degree: int | None

    @classmethod
    def spline(cls, points: Array, df: int) -> SeriesBasis:
        """``df`` columns per variable, with ``df - 3`` interior knots at quantiles."""
        levels = np.linspace(0, 1, df - 1)
        return cls(tuple(np.unique(np.quantile(x, levels)) for x in points.T), None)

    @classmethod
    def power(cls, points: Array, degree: int) -> SeriesBasis:
        """All products of total degree up to ``degree``."""
        return cls(tuple(np.array([x.min(), x.max()]) for x in points.T), degree)

    def __call__(self, points: Array) -> Array:
        margins = [self._margin(x, knots) for x, knots in zip(points.T, self.knots)]
        columns = [
            np.prod([margin[:, j] for margin, j in zip(margins, orders)], axis=0)
            for orders in itertools.product(*(range(margin.shape[1]) for margin in margins))
            if any(orders) and (self.degree is None or sum(orders) <= self.degree)
        ]
        return np.array(columns).T

    def _margin(self, x: Array, knots: Array) -> Array:
        """The basis in one variable, constant first."""
        unit = (x - knots[0]) / (knots[-1] - knots[0])
        if self.degree is not None:
            return np.polynomial.legendre.legvander(2 * unit - 1, self.degree)
        from scipy.interpolate import BSpline

        inner = (knots - knots[0]) / (knots[-1] - knots[0])
        padded = np.concatenate([np.zeros(3), inner, np.ones(3)])
        out = BSpline(padded, np.eye(len(padded) - 4), 3, extrapolate=True)(unit)
        out[:, 0] = 1.0
        return out
