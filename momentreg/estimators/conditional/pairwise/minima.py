"""Which of several local minima of a pairwise criterion is the estimate.

The criterion is ``u'Wu``, for the residuals u and a weight W on each pair of rows. The lowest
minimum is normally the estimate. But the population's criterion is never negative, so a negative
value is no evidence of a better fit. Near a pole of the residual, huge residuals of opposite signs
can give a very negative one. Such a minimum must give way to a sensible one.
"""

from __future__ import annotations

import numpy as np

from momentreg.estimators.conditional.pairwise.criterion import Criterion
from momentreg.numerics.newton import SearchResult

# A point is consistent with the restriction if the criterion there, divided by its standard
# deviation, is below this.
CONSISTENT_BELOW = 2.0
# A minimum's residuals are inflated if their variance is over this many times that at another.
_INFLATED = 3.0

PASSED_OVER = (
    "Another local minimum has a lower criterion, but only because its residuals are far larger, "
    "as they are where a denominator is almost zero. It was passed over, and is not the estimate."
)


def preferred_minimum(criterion: Criterion, minima: list[SearchResult]) -> SearchResult:
    """Choose the estimate from some local minima, which come lowest first.

    If the lowest is negative, it competes with the others that are consistent with the restriction.
    The first whose residuals are not inflated in any equation wins, or failing that the lowest.
    """
    lowest, *others = minima
    if not others or lowest.value >= 0:
        return lowest
    consistent = [other for other in others if criterion.studentised(other.x) < CONSISTENT_BELOW]
    candidates = [lowest, *consistent]
    problem = criterion.problem
    # A row for each candidate, and a column for each equation.
    sums_of_squares = np.array(
        [problem.mass @ problem.moments.at(candidate.x).rows() ** 2 for candidate in candidates]
    )
    limits = _INFLATED * sums_of_squares.min(axis=0)
    for candidate, squares in zip(candidates, sums_of_squares):
        if (squares <= limits).all():
            return candidate
    return lowest
