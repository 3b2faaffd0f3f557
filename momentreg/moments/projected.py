"""One linear equation as projections: on its controls W, and on all instruments (Z, W)."""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, scaled, times
from momentreg.numerics.leverage.blocks import Blocks, blocks
from momentreg.numerics.leverage.hat import MOST_LEVELS, Hat
from momentreg.numerics.linalg import inverse, solve, triangle


def is_one_linear_equation(source: Source, or_constrained: bool = False) -> bool:
    """``or_constrained`` admits linear constraints, for a use that needs only the free slopes."""
    factors = source.moments.product_form()
    plain = source.moments.linear and source.conditioning is None and not source.generated
    plain = plain and not (source.irregular if or_constrained else source.departure)
    return plain and factors is not None and len(factors.instruments) == 1


def equation_arrays(moments: Moments, theta: Array) -> tuple[Array, Array, Array]:
    """The residual, its derivative and the instruments."""
    factors = moments.product_form()
    assert factors is not None
    u, (slope,) = factors.residuals.rows_and_slopes(theta)
    return u[:, 0], slope, factors.instruments[0]


def hat_with(
    source: Source, columns: Array, most: int = MOST_LEVELS, orthonormal: bool = False
) -> Hat:
    """The projection on these columns, the absorbed effects and the smooth terms."""
    if not source.steps:
        return Hat((), columns, orthonormal=orthonormal)
    (step,) = source.steps
    root = np.sqrt(step.weight)
    if step.span.basis is not None:
        columns, orthonormal = np.hstack([scaled(step.span.basis, root), columns]), False
    return Hat(step.span.factors, columns, root, most, orthonormal)


class Projected:
    """For an equation with one endogenous regressor x, whose parameter is ``j``.

    ``y`` and ``x`` have W partialled out. The solvers' coordinates at a slope b, with the controls
    fitted by least squares, are ``origin + b * direction``. ``response`` takes a column's products
    with the residual's derivative to its effect on those coordinates, through the controls.
    """

    def __init__(self, source: Source, what: str) -> None:
        if not is_one_linear_equation(source) or source.box is not None:
            raise NotApplicableError(
                f"{what} is for one linear equation with instruments, and without expect(), "
                "bounds or constraints. Use 'cue' with misspecified=True, and "
                "weak_iv_test(kind='ar')."
            )
        u, self.slope, z = equation_arrays(source.moments, np.zeros(source.moments.k))
        if source.coded is not None:
            self.large = source.coded.hat
        else:
            factors = source.moments.product_form()
            ready = factors is not None and factors.orthogonal
            self.large = hat_with(source, z / np.sqrt(len(z)), orthonormal=ready)
        directions = inverse(source.coordinates.basis)
        outside, whole = (
            np.linalg.norm(triangle(columns) @ directions, axis=0)
            for columns in (self.large.residual(self.slope), self.slope)
        )
        endogenous = np.flatnonzero(outside > 1e-9 * whole)
        if len(endogenous) != 1:
            raise NotApplicableError(
                f"{what} needs exactly one endogenous regressor, and the model has "
                f"{len(endogenous)}. With several, use 'liml' and weak_iv_test(kind='ar')."
            )
        self.j = int(endogenous[0])
        chart, cross = source.coordinates.chart({self.j: 1.0}), self.slope.T @ self.slope
        free = chart.matrix
        self.response = -free @ solve(free.T @ cross @ free, free.T) if free.size else 0 * cross
        self.origin = self.response @ (u @ self.slope)
        self.direction = chart.offset + self.response @ (cross @ chart.offset)
        self.y, self.x = u + self.slope @ self.origin, -self.slope @ self.direction
        self.small = hat_with(source, times(self.slope, free))
        self.excluded = self.large.rank - self.small.rank
        self._own: dict[bool, OwnTerms] = {}

    def own_terms(self, codes: Array | None) -> OwnTerms:
        """For rows, or for the fit's clusters. Each is made once."""
        if (codes is None) not in self._own:
            self._own[codes is None] = OwnTerms(self, codes)
        return self._own[codes is None]

    def explained(self, values: Array) -> Array:
        """H times a column, for the projection H on what W leaves of Z."""
        return self.small.residual(values) - self.large.residual(values)


class OwnTerms:
    """The diagonal blocks of those projections, for rows or for clusters."""

    def __init__(self, projected: Projected, codes: Array | None) -> None:
        self.codes = codes
        self.large: Blocks = blocks(projected.large, codes)
        self.small: Blocks = blocks(projected.small, codes)

    def explained(self, values: Array) -> Array:
        """``H_cc values_c``."""
        return self.large.apply(np.asarray, values) - self.small.apply(np.asarray, values)

    @property
    def lone(self) -> int:
        """How many instruments, or combinations of them, live in one row or cluster."""
        return self.large.whole - self.small.whole
