"""Newton's method on a square system of equations, which needs no second derivatives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import SingularError, solve
from momentreg.numerics.newton import Box

# A squared distance from a root, in standard errors.
_CONVERGED = 1e-12
# The least standard error of an equation, as a share of its terms. Rounding is far below it.
_ROUNDING = 1e-9

# At a point: the equations, their standard errors, and a function that gives their Jacobian.
Equations = Callable[[Array], tuple[Array, Array, Callable[[], Array]]]


def newton_root(equations: Equations, x: Array, box: Box | None, maxiter: int) -> Array | None:
    """A regular root inside the box, or None if damped steps from x do not lead to one.

    A step is kept if the next Newton step under the same Jacobian would be shorter (Deuflhard's
    test). That depends on the units of neither equations nor parameters, as each parameter is
    measured by its effect on the standardised equations. The root must be reached quadratically:
    where the equations only fade towards infinity, the distance shrinks by a constant factor.
    """
    value, errors, slope = equations(x)
    previous = 0.0
    for _ in range(maxiter):
        jacobian = slope()
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            return None
        # An equation without data has no error once it holds, so its rounding sets the scale.
        per_error = reciprocal(np.maximum(errors, _ROUNDING * np.abs(jacobian) @ np.abs(x)))
        try:
            step = -solve(jacobian, value)
        except SingularError:
            return None
        size = float(np.sum((value * per_error) ** 2))
        scale = np.linalg.norm(jacobian * per_error[:, None], axis=0)
        length = np.linalg.norm(scale * step)
        settled = length <= 1e-12 * np.linalg.norm(scale * x) and size < _CONVERGED
        if settled or size < min(_CONVERGED, 1e-3 * previous):
            return None if box is not None and box.touches(x + step).any() else x + step
        for share in 0.5 ** np.arange(8):
            target = x + share * step
            if box is not None and box.touches(target).any():
                continue
            value, errors, slope = equations(target)
            if np.isfinite(value).all() and (
                np.linalg.norm(scale * solve(jacobian, value)) <= (1 - share / 4) * length
            ):
                break
        else:
            return None
        x, previous = target, size
    return None
