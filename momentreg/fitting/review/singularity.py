"""Why the covariance of the moments, or of an estimate, is singular.

Each cause that is given here has been checked on the rows. The checks run only after a failure.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from momentreg.checks import listing, plural
from momentreg.errors import IdentificationError
from momentreg.estimators.failures import PERFECT_FIT, rounding_only
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import one_step
from momentreg.models.built import Built
from momentreg.moments.variance.dependence import Dependence, Independent
from momentreg.moments.variance.weighting import Empirical
from momentreg.numerics.arrays import Array, group_sums, rows_at_hand, times
from momentreg.numerics.linalg import SingularCovarianceError, solve

# A variance below this share of its terms' variances counts as none.
_VANISHED = 1e-11
# Below this share, a covariance is refused as singular wherever it would be used.
_EXACT = 1e-14
# What rounded responses may leave of the residuals' variance: in any combination, and in a sum.
_ROUNDED_COMBINATION, _ROUNDED_SUM = 1e-8, 1e-3
_WITHOUT_WEIGHTS = "`model.fit('onestep')` gives estimates without those weights."


@contextmanager
def diagnosed(built: Built, problem: Problem, theta: Array | None = None) -> Iterator[None]:
    """Say why the moments' covariance is singular, at ``theta`` or else after a first step."""
    try:
        yield
    except SingularCovarianceError:
        cause = _constant_data_moments(built, problem)
        if not cause and problem.source.conditioning is None:
            theta = one_step(problem).x if theta is None else theta
            cause = why_moments_singular(built, problem, theta, built.advice.on_singular_moments)
        if not cause:
            raise
        raise IdentificationError(
            "The moments cannot be weighted for an efficient fit or a test, because their "
            f"covariance is not positive definite. {cause}"
        ) from None


def why_moments_singular(built: Built, problem: Problem, theta: Array, cure: str = "") -> str:
    """Why the moments' covariance is singular at this point; empty if it is not.

    ``cure`` follows any cause that has no cure of its own.
    """
    centred = problem.source.separable is not None
    independent = Empirical(problem.moments, problem.mass, Independent(), centred).matrix(theta)
    if not np.isfinite(independent).all():
        return "The moments are too large to square. Rescale the data, or change start=."
    if cause := "" if centred else _why_perfect(built, problem, theta):
        return cause
    if cause := why_residuals_dependent(built, problem, theta):
        return cause
    scale = independent.diagonal()
    if (directions := _vanishing(independent, scale)).size:
        cause = _why_rows_vanish(built, problem, directions)
        return f"It involves {moments_in(built, directions)}. {cause} {cure}".strip()
    if problem.homoskedastic:
        return ""
    matrix, dependence = problem.covariance(centred).matrix(theta), problem.dependence
    if not (directions := _vanishing(matrix, scale)).size:
        return ""
    if dependence.why_all_cancels:
        return dependence.why_all_cancels
    involved = f"It involves {moments_in(built, directions)}."
    if np.trace(directions.T @ matrix @ directions) < -_VANISHED:
        return (
            f"{involved} That combination's variance is estimated as negative. "
            f"{dependence.why_indefinite} {cure}"
        ).strip()
    rows = problem.moments.at(theta).dot(directions)
    cause = how_rows_cancel(dependence, rows)
    return f"{involved} The rows of that combination {cause} {cure}".strip()


def why_residuals_dependent(built: Built, problem: Problem, theta: Array) -> str:
    """A sentence on equations whose residuals cancel in every row; empty if none do."""
    names, left = _equations_that_add_up(built, problem, theta)
    if not names or left > _VANISHED:
        return ""
    return (
        f"The residuals of {listing(names)} are linearly dependent, as those of shares that add "
        "up to one are. Leave out one equation, and the constraints that only it needs."
    )


def fits_some_rows(problem: Problem, theta: Array) -> bool:
    """Whether some residuals, or else some whole rows of moments, are zero unlike the others."""
    factors = problem.moments.product_form()
    rows = np.abs((problem.moments if factors is None else factors.residuals).at(theta).rows())
    exact = rows < 1e-9 * rows.mean(axis=0)
    return bool(exact.all(axis=1).sum() if factors is None else exact.sum(axis=0).any())


def _constant_data_moments(built: Built, problem: Problem) -> str:
    """A sentence on the data moments that have no variance, if there are any."""
    separable = problem.source.separable
    if separable is None:
        return ""
    rows = separable.data.at(problem.source.start).rows()
    constant = np.ptp(rows, axis=0) <= 1e-14 * np.abs(rows).max(axis=0)
    if not constant.any():
        return ""
    return (
        f"The data give {listing(np.array(built.moment_names)[constant].tolist())} no variance. "
        "Leave out any moment that holds by construction, or use "
        "`model.fit('onestep', weight_matrix='identity')`."
    )


def perfect_at_first_step(built: Built, problem: Problem) -> str:
    """A sentence on what one-step GMM fits perfectly; empty if it fits nothing so."""
    try:
        first = one_step(problem)
    except IdentificationError:
        return ""
    return _why_perfect(built, problem, first.x) if np.isfinite(first.value) else ""


def _why_perfect(built: Built, problem: Problem, theta: Array) -> str:
    """A sentence on the equations or moments that are zero in every row; empty if none is."""
    exact = rounding_only(problem, theta)
    if not exact.any():
        return ""
    factors, weight = problem.moments.product_form(), rows_at_hand(built.sample.weights_or_ones())
    moments = problem.moments if factors is None else factors.residuals
    rows = rows_at_hand(moments.at(1.001 * theta + 1e-3).rows())[:, exact]
    if len(rows) == len(weight):
        rows = rows / (weight if factors is None else np.sqrt(weight))[:, None]
    names = built.moment_names if factors is None else list(built.equations)
    which = listing(np.array(names)[exact].tolist()) if len(names) == len(exact) else ""
    if len(exact) > 1 and (np.ptp(rows, axis=0) <= 1e-12 * np.abs(rows).max(axis=0)).all():
        kind = "moment" if factors is None else "equation"
        subject = f"The {kind} {which}" if which else f"One {kind}"
        return (
            f"{subject} is the same in every row near the estimate, so it has no variance once it "
            "holds. If it has no data, leave it out with the parameter that it defines, and use "
            "t_test() on that function of the others after the fit. Otherwise change start=."
        )
    where = f" That is so in {which}." if which and len(exact) > 1 else ""
    return f"{PERFECT_FIT}{where} {_WITHOUT_WEIGHTS}"


def _why_rows_vanish(built: Built, problem: Problem, directions: Array) -> str:
    """Why some combinations of the moments, one in each column, are zero in every row."""
    moments = problem.moments
    factors = moments.product_form()
    if problem.source.separable is not None:
        return "That combination has no variance, as with shares that add up to one."
    if moments.n <= moments.q:
        return f"There are only {moments.n:,} rows for {moments.q:,} moments."
    if factors is not None and not built.sample.table.partitioned:
        pieces = zip(factors.instruments, factors.slices)
        sizes = sum(np.abs(np.asarray(times(z, directions[own]))).sum(axis=1) for z, own in pieces)
        marked = int(np.sum(sizes > 1e-7 * np.max(sizes)))
        if marked <= directions.shape[1]:
            return (
                f"That combination is zero outside {marked:,} {plural('row', marked)}, "
                "which the model fits exactly, as it does a row with a dummy of its own. Leave "
                f"out {'that row' if marked == 1 else 'those rows'}."
            )
    return "At the estimate, that combination is zero in every row."


def how_rows_cancel(dependence: Dependence, rows: Array) -> str:
    """The end of a sentence on rows whose columns are not zero, yet have no variance."""
    units = dependence.units(len(rows))
    if units.codes is None:
        return f"cancel under this covariance ({dependence.describe()})."
    inside = group_sums((rows**2).sum(axis=1), units.codes, units.size)
    count = int((inside > _VANISHED * inside.max()).sum())
    sums = group_sums(rows, units.codes, units.size)
    if (sums**2).sum() > _VANISHED * inside.sum():
        settings = dependence.describe() or f"{units.size:,} {units.name}"
        return f"cancel under this covariance ({settings})."
    if count == units.size:
        return (
            f"sum to zero within each of the {units.size:,} {units.name}, as they do if the "
            f"model fits each separately. More {units.name} must share each effect."
        )
    return (
        f"are zero outside {count:,} of the {units.size:,} {units.name} and sum to zero there, as "
        f"those of a dummy for just one do. More {units.name} must share each effect."
    )


def nearly_adding_up(built: Built, problem: Problem, theta: Array, weighted: bool) -> str:
    """A warning if only rounding keeps the covariance of a system's residuals regular.

    If the fit is not ``weighted`` by that covariance, an exactly singular one does no harm.
    """
    if len(built.equations) < 2 or not problem.overidentified or not built.has_plain_residuals:
        return ""
    with np.errstate(all="ignore"):
        names, left = _equations_that_add_up(built, problem, theta)
    if not names or (left < _EXACT and not weighted):
        return ""
    return (
        f"The residuals of {listing(names)} are almost linearly dependent, as those of rounded "
        "shares that add up to one are. Efficient weights and the J test then count the rounding "
        "as information. If the responses add up by construction, leave out one equation."
    )


def _equations_that_add_up(built: Built, problem: Problem, theta: Array) -> tuple[list[str], float]:
    """The equations whose residuals nearly cancel, and the share of their variance that is left."""
    factors, names = problem.moments.product_form(), list(built.equations)
    if factors is None or factors.residuals.q != len(names) or len(names) < 2:
        return [], 1.0
    matrix = Empirical(factors.residuals, problem.mass, Independent()).matrix(theta)
    if not np.isfinite(matrix).all() or not matrix.diagonal().all():
        return [], 1.0
    # With as many equations as rows, any residuals are dependent.
    if problem.moments.n <= len(names) + problem.moments.k / len(names):
        return [], 1.0
    per_size = 1 / np.sqrt(matrix.diagonal())
    values, vectors = np.linalg.eigh(matrix * np.outer(per_size, per_size))
    involved = np.abs(vectors[:, 0]) > 0.02 * np.abs(vectors[:, 0]).max()
    weights = (vectors[:, 0] * per_size)[involved]
    is_sum = np.ptp(weights) < 0.05 * abs(weights.mean())
    if values[0] > (_ROUNDED_SUM if is_sum else _ROUNDED_COMBINATION):
        return [], 1.0
    return [name for name, used in zip(names, involved) if used], float(values[0])


def _vanishing(matrix: Array, scale: Array) -> Array:
    """As columns, the combinations whose variance is not positive next to those in ``scale``."""
    size = np.sqrt(np.where(scale > 0, scale, 1.0))
    values, vectors = np.linalg.eigh(matrix / np.outer(size, size))
    return vectors[:, values < _VANISHED] / size[:, None]


def moments_in(built: Built, directions: Array | None) -> str:
    """The user's moments in some combinations of the internal ones; empty if that is unknown."""
    basis = built.source.moment_basis
    if directions is None or len(directions) != len(built.moment_names):
        return ""
    weights = np.abs(solve(basis.T, directions)).reshape(len(basis), -1).max(axis=1)
    sizes = np.linalg.norm(basis, axis=1)
    if built.source.separable is not None:
        sizes = built.source.separable.data.at(built.source.start).rows().std(axis=0)
    return largest_shares(built.moment_names, weights * sizes)


def largest_shares(names: list[str], share: Array) -> str:
    """The names whose share in some combination is not negligible, in words."""
    return listing(name for name, own in zip(names, share) if own > 1e-3 * share.max())
