"""Series bases, which approximate an unknown function of one or more variables.

A basis is either cubic B-splines or polynomials. In several variables its columns are products of
one function of each. It keeps the knots of the sample, so it can be evaluated on new data.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from momentreg.numerics.arrays import Array

_CUBIC = 3


@dataclass(frozen=True)
class SeriesBasis:
    """A basis without its constant. Call it on points, of shape (n, variables), for its columns.

    Attributes
    ----------
    knots
        For each variable, its minimum, any interior knots and its maximum.
    degree
        The highest total degree of a polynomial basis; None for splines.
    """

    knots: tuple[Array, ...]
    degree: int | None

    @classmethod
    def spline(cls, points: Array, df: int) -> SeriesBasis:
        """Cubic splines with ``df - 3`` interior knots at each variable's quantiles.

        One variable then has ``df`` columns, or fewer if some quantiles are tied.
        """
        probabilities = np.linspace(0, 1, df - 1)
        knots = tuple(np.unique(np.quantile(x, probabilities)) for x in points.T)
        return cls(knots, degree=None)

    @classmethod
    def power(cls, points: Array, degree: int) -> SeriesBasis:
        """Polynomials of total degree up to ``degree``."""
        return cls(tuple(np.array([x.min(), x.max()]) for x in points.T), degree)

    def __call__(self, points: Array) -> Array:
        """The (n, columns) basis at the points."""
        bases = [self._in_one_variable(x, knots) for x, knots in zip(points.T, self.knots)]
        columns = []
        # A choice is one column of each variable's basis. For polynomials, column j has degree j.
        for choice in itertools.product(*(range(basis.shape[1]) for basis in bases)):
            is_constant = not any(choice)
            if is_constant or (self.degree is not None and sum(choice) > self.degree):
                continue
            columns.append(np.prod([basis[:, j] for basis, j in zip(bases, choice)], axis=0))
        return np.array(columns).T

    def _in_one_variable(self, x: Array, knots: Array) -> Array:
        """The basis in one variable, with a constant as its first column."""
        width = knots[-1] - knots[0]
        scaled_x = (x - knots[0]) / width
        if self.degree is not None:
            # Legendre's polynomials span the powers, and are far less collinear.
            return np.polynomial.legendre.legvander(2 * scaled_x - 1, self.degree)
        from scipy.interpolate import BSpline

        padded = np.concatenate([np.zeros(_CUBIC), (knots - knots[0]) / width, np.ones(_CUBIC)])
        n_splines = len(padded) - _CUBIC - 1
        basis = BSpline(padded, np.eye(n_splines), _CUBIC, extrapolate=True)(scaled_x)
        # B-splines sum to one, so a constant in place of the first leaves their span unchanged.
        basis[:, 0] = 1.0
        return basis
