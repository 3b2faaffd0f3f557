"""First steps: least-squares regressions whose fitted values enter the moments.

There are two sorts. One *generates* a variable, as ``expect(x | z)`` does. The other is
*partialled*: it takes absorbed effects or smooth terms out of every column of a linear equation.

Fitted values are estimates, so inference must allow for their noise. A bootstrap draw does so with
``refit``, and a standard error with ``effect``. Both move the fitted values through
``Moments.shifted``, and so need not know how those values enter the moments.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.linalg import triangular_inverse
from momentreg.numerics.projection import Projector, Span

# The width of a central difference on each side, as a share of the fitted column's typical size.
_RELATIVE_WIDTH = 1e-5


@dataclass(frozen=True)
class FirstStep:
    """A weighted regression of one or more columns on the same regressors, known by its residuals.

    Attributes
    ----------
    span : Span
        The regressors: factors as integer codes, and a matrix of other columns, its ``basis``. A
        ``Projector`` regresses any columns on them.
    residuals : array, n x columns
        The residuals, not multiplied by any weight.
    weight : array of n
        The sampling weights.
    scale : array
        The typical size of each column, which sets the width of numerical differences.
    partialled : bool
        Whether the step residualises every column of a linear equation. The moments are then
        orthogonal to the step, so it has no first-order effect while they hold.
    reach : float
        Zero if the moments are smooth in the fitted values. If they jump, the number of the step's
        standard errors that a difference spans on each side.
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
    """The moments and their first steps, after each step is fitted again under ``mass``.

    The regressors stay the same, so the fitted values move by the new fit of the old residuals.
    """
    if not steps:
        return moments, ()
    shifts = [Projector(step.span, mass * step.weight).fitted(step.residuals) for step in steps]
    refitted = (
        replace(step, residuals=step.residuals - shift) for step, shift in zip(steps, shifts)
    )
    return moments.shifted(dict(enumerate(shifts))), tuple(refitted)


def effect(
    moments: Moments, step: FirstStep, number: int, mass: Array, rows_of: Callable[[Moments], Array]
) -> Array:
    """What each row's mass does to the total ``mass @ rows_of(moments)`` by moving one first step.

    ``rows_of`` gives a matrix with n rows, such as an estimator's influence rows, and the result
    has its shape. ``number`` is the position of ``step`` among the model's first steps.

    Let B be the step's regressors, with rows b_i, and let M and W be diagonal with the masses m_i
    and the weights w_i. For one fitted column with residuals e_i, the derivative of the fitted
    values in m_i is ``B (B'MWB)^-1 b_i w_i e_i``. If the total moves by ``m_j d_j`` per unit of row
    j's fitted value, the effect of row i is therefore::

        w_i e_i b_i' (B'MWB)^-1 B'M d

    That is w_i e_i times the fitted value at i of the regression of d / w on B. The effects of the
    step's columns add up, and the derivatives are central differences.

    A partialled step finds d by moving all fitted values at once, which is what makes millions of
    absorbed levels feasible. Row i of ``rows_of`` must then hold the whole effect of row i's fitted
    values. Any other step finds B'M d one column of B at a time, and asks nothing of the rows.
    """
    projector = Projector(step.span, mass * step.weight)

    def derivative(column: int, direction: Any) -> Array:
        """The derivative of ``rows_of`` as one fitted column moves along ``direction``.

        That has a number for each row, or is one number for all.
        """
        if step.reach:
            width = step.reach * step.residuals[:, column].std()
        else:
            width = _RELATIVE_WIDTH * step.scale[column]
        in_one_column = width * np.eye(len(step.scale))[column]
        shift = scale_rows(moments.filled(in_one_column), direction)
        up, down = (rows_of(moments.shifted({number: sign * shift})) for sign in (1, -1))
        return (up - down) / (2 * width)

    def totals_along(basis: Array, column: int) -> Array:
        """B'M d, for the matrix B in ``basis``."""
        return np.array([mass @ derivative(column, regressor) for regressor in basis.T])

    def fitted_derivative(column: int) -> Array:
        """The rows ``b_i' (B'MWB)^-1 B'M d``."""
        if step.partialled:
            return projector.fitted(scale_rows(derivative(column, 1.0), 1 / step.weight))
        basis = projector.basis
        assert basis is not None
        if step.reach:
            # Divide B by the Cholesky factor of B'MWB, which makes that the identity. Each
            # coefficient's standard error is then the spread of the residuals, which is what
            # ``derivative`` multiplies by the reach.
            orthonormal = basis @ triangular_inverse(projector.basis_root)
            return orthonormal @ totals_along(orthonormal, column)
        return basis @ projector.solve_gram(totals_along(basis, column))

    by_column = (
        scale_rows(fitted_derivative(column), step.weight * residuals)
        for column, residuals in enumerate(step.residuals.T)
    )
    return sum(by_column, moments.filled([0.0]))
