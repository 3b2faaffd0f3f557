"""Solve as many equations as unknowns by Newton's method.

An exactly identified model can be fitted this way without second derivatives, which minimising a
criterion would need. The solver gives up readily, since its caller can still minimise.

Progress is measured so that the scale of neither equations nor parameters matters. Each equation
is divided by its standard error, and each parameter is weighted by its effect on those ratios.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import SingularError, solve
from momentreg.numerics.newton import Box

# The equations hold once the sum of their squares, in standard errors, is below this.
_CONVERGED = 1e-12
# The last step must also have cut that sum to this share, or the next be lost in rounding.
_FAST_FALL = 1e-3
# A step shorter than this share of the length of x is lost in rounding.
_NEGLIGIBLE_STEP = 1e-12
# The least standard error of an equation, as a share of ``|jacobian| @ |x|``.
# Rounding is far below it.
_LEAST_ERROR = 1e-9
# The shares of a Newton step that are tried: 1, 1/2, 1/4 and so on.
_STEP_SHARES = 0.5 ** np.arange(8)

# At a point: the equations' values, their standard errors, and a function for their Jacobian.
Equations = Callable[[Array], tuple[Array, Array, Callable[[], Array]]]


def newton_root(equations: Equations, x: Array, box: Box | None, maxiter: int) -> Array | None:
    """A solution strictly inside the box, or None if damped steps from x do not lead to one.

    The Jacobian must not be singular there, and the solution must be reached as fast as Newton's
    method does near a true one. Where the equations only fade towards infinity, each step shrinks
    them by a constant ratio, which does not count.
    """
    values, errors, jacobian_of = equations(x)
    previous_miss = 0.0
    for _ in range(maxiter):
        jacobian = jacobian_of()
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return None
        # An equation without data has no error once it holds, so its rounding sets the scale.
        per_error = reciprocal(np.maximum(errors, _LEAST_ERROR * np.abs(jacobian) @ np.abs(x)))
        try:
            step = -solve(jacobian, values)
        except SingularError:
            return None

        # The equations' sum of squares, in standard errors.
        miss = float(np.sum((values * per_error) ** 2))
        scale = np.linalg.norm(jacobian * per_error[:, None], axis=0)
        length = np.linalg.norm(scale * step)
        is_negligible = length <= _NEGLIGIBLE_STEP * np.linalg.norm(scale * x)
        if miss < _CONVERGED and (is_negligible or miss < _FAST_FALL * previous_miss):
            return x + step if _is_inside(x + step, box) else None

        # Deuflhard's test: halve the step until the next Newton step, under the same Jacobian,
        # would be shorter than this one.
        for share in _STEP_SHARES:
            target = x + share * step
            if not _is_inside(target, box):
                continue
            values, errors, jacobian_of = equations(target)
            if not np.isfinite(values).all():
                continue
            next_length = np.linalg.norm(scale * solve(jacobian, values))
            if next_length <= (1 - share / 4) * length:
                break
        else:
            return None
        x = target
        previous_miss = miss
    return None


def _is_inside(x: Array, box: Box | None) -> bool:
    """Whether x is strictly within the bounds, if there are any."""
    return box is None or not box.touches(x).any()
