"""Which of several local minima of a kernel criterion is the estimate."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from momentreg.estimators.problem import Problem
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import SearchResult

# A minimum is consistent with the restriction if its studentised criterion is below this.
REJECTED = 2.0
# Its residuals are inflated if their variance is this many times that of another such minimum.
_INFLATED = 3.0

PASSED_OVER = (
    "Another local minimum has a lower criterion, but only because its residuals are far larger, "
    "as they are near a pole. It was passed over."
)


def preferred(
    problem: Problem, minima: list[SearchResult], studentised: Callable[[Array], float]
) -> SearchResult:
    """The first of some minima, which come lowest first, unless huge residuals made it so low.

    The population's criterion is never negative, so a negative value is no evidence of a better
    fit. Near a pole, large residuals of opposite signs give one. Such a minimum gives way to
    another that is consistent with the restriction and has far smaller residuals.
    ``studentised`` gives the criterion over its standard deviation at a parameter value.
    """
    if len(minima) == 1 or minima[0].value >= 0:
        return minima[0]
    others = [found for found in minima[1:] if studentised(found.x) < REJECTED]
    plausible = [minima[0], *others]
    squares = np.array(
        [problem.mass @ problem.moments.at(found.x).rows() ** 2 for found in plausible]
    )
    modest = (squares <= _INFLATED * squares.min(axis=0)).all(axis=1)
    return plausible[int(modest.argmax())]
