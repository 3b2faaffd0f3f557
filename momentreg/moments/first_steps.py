"""First steps: least-squares fits whose fitted values enter the moments."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.linalg import triangular_inverse
from momentreg.numerics.projection import Projector, Span

_STEP = 1e-5


@dataclass(frozen=True)
class FirstStep:
    """A regression on ``span`` under sampling weights, known by its residuals.

    ``partialled`` marks a step that residualises every column of a linear equation. Such moments
    are orthogonal to the step, so it has no first-order effect while they hold. ``scale`` is the
    typical size of each fitted column. If the moments jump in the fitted values, they are
    differenced over ``reach`` standard errors of those values.
    """

    span: Span
    residuals: Array
    weight: Array
    scale: Array
    partialled: bool
    reach: float = 0.0


def refit(
    moments: Moments, steps: Sequence[FirstStep], mass: Array
) -> tuple[Moments, tuple[FirstStep, ...]]:
    """Fit the steps again under a mass, on the same bases."""
    if not steps:
        return moments, ()
    shifts = [Projector(step.span, mass * step.weight).fitted(step.residuals) for step in steps]
    moved = (replace(step, residuals=step.residuals - shift) for step, shift in zip(steps, shifts))
    return moments.shifted(dict(enumerate(shifts))), tuple(moved)


def effect(
    moments: Moments, step: FirstStep, number: int, mass: Array, rows_of: Callable[[Moments], Array]
) -> Array:
    """The derivative in each row's mass, through one step, of the total of ``rows_of``.

    In m_i the fitted values move by ``B (B'MWB)^-1 b_i w_i e_i``, for the basis B, the mass M, the
    weights W and the residuals e. If the total moves by ``m_j d_j`` per unit of row j's fitted
    value, row i's effect is ``w_i e_i`` times the fitted value at i of the regression of ``d / w``
    on B. The d_j are central differences.

    For a partialled step, row i of ``rows_of`` must hold the whole effect of row i's fitted
    values. All rows then move at once, which is what makes millions of absorbed levels feasible.
    Any other step moves one basis function at a time and asks nothing of the rows.
    """
    projector = Projector(step.span, mass * step.weight)

    def derivative(column: int, direction: Any) -> Array:
        size = _STEP * step.scale[column]
        if step.reach:
            size = step.reach * step.residuals[:, column].std()
        shift = scaled(moments.filled(size * np.eye(len(step.scale))[column]), direction)
        up, down = (rows_of(moments.shifted({number: sign * shift})) for sign in (1, -1))
        return (up - down) / (2 * size)

    def projected(column: int) -> Array:
        if step.partialled:
            return projector.fitted(scaled(derivative(column, 1.0), 1 / step.weight))
        basis = projector.basis
        assert basis is not None
        if step.reach:
            # Each coefficient of an orthonormal basis has the residuals' spread as its error.
            basis = basis @ triangular_inverse(projector.factor.T)
            return basis @ np.array([mass @ derivative(column, function) for function in basis.T])
        totals = np.array([mass @ derivative(column, function) for function in basis.T])
        return basis @ projector.unscale(totals)

    pieces = (scaled(projected(j), step.weight * e) for j, e in enumerate(step.residuals.T))
    return sum(pieces, moments.filled([0.0]))
