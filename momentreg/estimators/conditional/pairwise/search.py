"""The search for the minimum of a pairwise criterion.

The ``Criterion`` is ``u'Wu / 2``, for the residuals u and a weight W on each pair of rows. In its
*scale-free* form, each residual is first divided by its root mean square.

A linear model's plain criterion is a quadratic, which one Newton step solves. Any other may have
several local minima, so it is searched from many starts. W need not be positive definite, so a
weakly identified model may have no minimum at all. The estimate is then a saddle point, with a
warning.
"""

from __future__ import annotations

from dataclasses import dataclass

from momentreg.estimators.conditional.pairwise.criterion import Criterion
from momentreg.estimators.conditional.pairwise.minima import PASSED_OVER, preferred_minimum
from momentreg.estimators.conditional.pairwise.starts import LinearPart
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.search import distinct, scattered_starts
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError, cholesky, solve
from momentreg.numerics.newton import Point, SearchResult, minimise

# The model's own start and scattered ones make this many, unless the user gave further starts.
DEFAULT_STARTS = 20
# The most Newton steps from one start: towards a minimum, and towards any stationary point.
_MOST_STEPS_TO_MINIMUM = 100
_MOST_STEPS_TO_STATIONARY_POINT = 50
# The second search ends when the square of a step, in standard errors, is below this.
_CONVERGED = 1e-14

NO_MINIMUM = (
    "Weak identification: the kernel criterion has no minimum, so the estimate is a saddle point "
    "and its standard errors are unreliable. The conditioning variables say little about the "
    "regressors."
)
NO_MINIMUM_FOUND = (
    "The search found no minimum of the kernel criterion, so the estimate is a saddle point and "
    "its standard errors are unreliable. Try starting values of the right size in start=. If that "
    "does not help, the model is weakly identified."
)


@dataclass(frozen=True)
class LinearInstruments:
    """The ``state`` of an estimate in closed form: what its standard errors need of W.

    In a linear model the residuals' derivative J does not depend on theta. Keeping these from the
    fit therefore saves a second product with W.

    Attributes
    ----------
    instruments : list of Array
        For each equation, ``WJ`` (n x k).
    bread : Array
        ``J'WJ``, summed over the equations.
    """

    instruments: list[Array]
    bread: Array


def find_estimate(
    criterion: Criterion, warm: Estimate | None, plain_theta: Array | None
) -> Estimate:
    """Minimise the criterion.

    ``warm`` is the estimate under a nearby mass, whose local minima replace the usual starts.
    ``plain_theta`` is the plain form's estimate, which is a further start for the scale-free form.
    """
    problem = criterion.problem
    first_start = problem.source.start if warm is None else warm.theta
    if criterion.is_quadratic:
        return _solve_quadratic(criterion, first_start)

    if warm is None:
        starts = _starts(criterion, plain_theta)
    else:
        starts = [warm.theta, *(theta for theta, _ in warm.optima)]
    attempts = [_minimise_from(criterion, start) for start in starts]
    minima = _distinct_minima(attempts)
    best = preferred_minimum(criterion, minima) if minima else attempts[0]
    # With no minimum, a saddle point will do. The search for one cannot respect bounds.
    if best.failure is not None and problem.source.box is None:
        stationary = _stationary_point(criterion, first_start)
        if stationary is not None:
            return stationary

    n_pairs = problem.mass.sum() ** 2 / 2
    return Estimate(
        best.x,
        failure=best.failure,
        criterion=best.value / n_pairs,
        optima=tuple((other.x, other.value / n_pairs) for other in minima if other is not best),
        notes=(PASSED_OVER,) if minima and best is not minima[0] else (),
    )


def _solve_quadratic(criterion: Criterion, start: Array) -> Estimate:
    """Take the one Newton step that solves a quadratic; search instead if it breaks a bound."""
    pairs = criterion.pairs(start)
    point = criterion.point(start, pairs)
    theta = start - solve(point.hessian, point.gradient)
    box = criterion.problem.source.box
    if box is not None and box.touches(theta).any():
        result = _minimise_from(criterion, theta)
        return Estimate(result.x, failure=result.failure, criterion=2 * result.value)
    state = LinearInstruments(pairs.instruments, pairs.bread(criterion.mass))
    return Estimate(theta, state, warnings=_saddle_warnings(criterion, point))


def _minimise_from(criterion: Criterion, start: Array) -> SearchResult:
    """Search for a local minimum within the bounds."""

    def objective(theta: Array, ceiling: float) -> Point | None:
        point = criterion.point(theta, criterion.pairs(theta))
        return point if point.value <= ceiling else None

    problem = criterion.problem
    maxiter = min(problem.maxiter, _MOST_STEPS_TO_MINIMUM)
    return minimise(objective, start, problem.source.box, maxiter)


def _distinct_minima(attempts: list[SearchResult]) -> list[SearchResult]:
    """Return one result for each minimum that the attempts reached, lowest first."""
    return distinct([attempt for attempt in attempts if attempt.failure is None])


def _stationary_point(criterion: Criterion, theta: Array) -> Estimate | None:
    """Solve the first-order conditions by full Newton steps from ``theta``; None if that fails."""
    for _ in range(min(criterion.problem.maxiter, _MOST_STEPS_TO_STATIONARY_POINT)):
        point = criterion.point(theta, criterion.pairs(theta))
        try:
            step = -solve(point.hessian, point.gradient)
        except SingularError:
            return None
        theta = theta + step
        if step @ point.metric @ step < _CONVERGED:
            return Estimate(theta, warnings=_saddle_warnings(criterion, point))
    return None


def _saddle_warnings(criterion: Criterion, point: Point) -> tuple[str, ...]:
    """Return the warning for a stationary point that is no minimum; nothing if it is one."""
    if cholesky(point.hessian) is not None:
        return ()
    return (NO_MINIMUM if criterion.problem.moments.linear else NO_MINIMUM_FOUND,)


def _starts(criterion: Criterion, plain_theta: Array | None) -> list[Array]:
    """Return the starting points of a search on all rows.

    In a large sample, the many starts are tried on a subsample. The minima that they reach there
    stand in for them, along with the first start.
    """
    problem = criterion.problem
    further_starts = list(problem.starts) or scattered_starts(problem.source, DEFAULT_STARTS - 1)
    subsample = criterion.on_subsample()
    if criterion.scale_free:
        starts = _scale_free_starts(subsample or criterion, further_starts, plain_theta)
    else:
        starts = [problem.source.start, *further_starts]
        if not problem.starts:
            starts.append(LinearPart(problem).fitted(problem.source.start))
    if subsample is None:
        return starts
    minima = _distinct_minima([_minimise_from(subsample, start) for start in starts])
    return [*(minimum.x for minimum in minima), starts[0]]


def _scale_free_starts(
    criterion: Criterion, further_starts: list[Array], plain_theta: Array | None
) -> list[Array]:
    """Return a rough minimum, the model's own start, and the further starts after improvement.

    The scale-free criterion is nearly flat wherever the misfit swamps the noise. So the parameters
    that enter the residual linearly are first fitted by least squares.
    """
    model_start = criterion.problem.source.start
    linear_part = LinearPart(criterion.problem)
    # Under a hypothesis there are fewer parameters, and the plain estimate does not apply.
    if plain_theta is not None and len(plain_theta) == len(model_start):
        further_starts = [*further_starts, plain_theta]

    def rough_value(theta: Array) -> float:
        pairs = criterion.pairs(theta)
        return float((pairs.residuals * pairs.neighbours).sum())

    rough_minimum = linear_part.rough_minimum(rough_value)
    return [rough_minimum, model_start, *map(linear_part.fitted, further_starts)]
