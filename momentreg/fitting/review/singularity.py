"""Why the covariance of the moments is singular, in sentences for an error message.

An efficient fit and most tests invert that covariance. The solver that fails to do so knows only
that a matrix was singular. This module looks at the rows to find the cause, so that the message
need not guess. The checks cost passes over the data, and run only after a failure.

Three things recur:

- ``directions`` is a matrix with q rows. Each column is a combination of the solvers' moments that
  has no variance.
- The moments' ``product_form()`` gives them as residuals times instruments, or is None.
- A *separable* model has the moments ``d_i - mu(theta)``, as in minimum distance. The d_i are its
  *data moments*.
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
from momentreg.fitting.review.adding_up import why_residuals_dependent
from momentreg.models.built import Built
from momentreg.models.features import USE_ONE_STEP
from momentreg.moments.protocol import ProductForm
from momentreg.moments.variance.dependence import Dependence, Independent
from momentreg.moments.variance.weighting import Empirical
from momentreg.numerics.arrays import Array, group_sums, rows_at_hand, times
from momentreg.numerics.linalg import SingularCovarianceError, solve

# A variance below this share of its terms' variances counts as none.
_VANISHED = 1e-11
# A column is constant if its range is within this share of its largest absolute value.
_CONSTANT_DATA = 1e-14
_CONSTANT_RESIDUAL = 1e-12
# A combination of the instruments is zero in a row below this share of its largest absolute value.
_ZERO_INSTRUMENT = 1e-7
# A message leaves out a name whose size in a combination is within this share of the largest.
_NEGLIGIBLE_SIZE = 1e-3


@contextmanager
def explaining_singular_moments(
    built: Built, problem: Problem, theta: Array | None = None
) -> Iterator[None]:
    """A context in which a singular covariance of the moments raises an error that says why.

    The cause is sought at ``theta``, or else at the one-step GMM estimate. If none is found, the
    original error passes through.
    """
    try:
        yield
    except SingularCovarianceError:
        cause = _why_data_moments_constant(built, problem)
        # A conditional restriction has no fixed set of moments to examine.
        if not cause and problem.source.conditioning is None:
            if theta is None:
                theta = one_step(problem).x
            cause = why_moments_singular(built, problem, theta, built.advice.on_singular_moments)
        if not cause:
            raise
        raise IdentificationError(
            "The moments cannot be weighted for an efficient fit or a test, because their "
            f"covariance is not positive definite. {cause}"
        ) from None


def why_moments_singular(built: Built, problem: Problem, theta: Array, advice: str = "") -> str:
    """Sentences on why the moments' covariance is singular at theta; empty if it is not.

    ``advice`` is added to the causes that concern some combination of the moments.
    """
    is_separable = problem.source.separable is not None
    # The moments' covariance if the rows were independent.
    if_independent = Empirical(
        problem.moments, problem.mass, Independent(), center=is_separable
    ).matrix(theta)
    if not np.isfinite(if_independent).all():
        return "The moments are too large to square. Rescale the data, or change start=."
    if not is_separable and (cause := _why_perfect(built, problem, theta)):
        return cause
    if cause := why_residuals_dependent(built, problem, theta):
        return cause

    variances = if_independent.diagonal()
    directions = _directions_without_variance(if_independent, variances)
    if directions.size:
        cause = _why_rows_vanish(built, problem, directions)
        return f"It involves {moments_in(built, directions)}. {cause} {advice}".strip()
    if problem.homoskedastic:  # It has no clusters or lags under which rows could cancel.
        return ""
    return _why_singular_under_dependence(built, problem, theta, variances, advice)


def _directions_without_variance(covariance: Array, variances: Array) -> Array:
    """As columns, the combinations whose variance is negative, or tiny beside ``variances``."""
    lengths = np.sqrt(np.where(variances > 0, variances, 1.0))
    shares, combinations = np.linalg.eigh(covariance / np.outer(lengths, lengths))
    return combinations[:, shares < _VANISHED] / lengths[:, None]


# Moments that are constant, or that the model fits perfectly.


def _why_data_moments_constant(built: Built, problem: Problem) -> str:
    """Sentences on the data moments that are the same in every row; empty if there are none."""
    separable = problem.source.separable
    if separable is None:
        return ""
    is_constant = _is_constant(separable.data.at(problem.source.start).rows(), _CONSTANT_DATA)
    if not is_constant.any():
        return ""
    names = np.array(built.moment_names)[is_constant].tolist()
    return (
        f"The data give {listing(names)} no variance. Leave out any moment that holds by "
        "construction, or use `model.fit('onestep', weight_matrix='identity')`."
    )


def perfect_at_one_step(built: Built, problem: Problem) -> str:
    """Sentences on what one-step GMM fits perfectly; empty if it fits nothing so, or fails."""
    try:
        search = one_step(problem)
    except IdentificationError:
        return ""
    return _why_perfect(built, problem, search.x) if np.isfinite(search.value) else ""


def _why_perfect(built: Built, problem: Problem, theta: Array) -> str:
    """Sentences on the equations that hold in every row at theta; empty if none does.

    In a model without residuals, each moment counts as an equation.
    """
    is_perfect = rounding_only(problem, theta)
    if not is_perfect.any():
        return ""
    has_residuals = problem.moments.product_form() is not None
    names = list(built.equations) if has_residuals else built.moment_names
    perfect_names = ""
    if len(names) == len(is_perfect):
        perfect_names = listing(np.array(names)[is_perfect].tolist())
    has_several = len(is_perfect) > 1

    nearby_rows = _unweighted_rows_near(built, problem, theta, is_perfect)
    if has_several and _is_constant(nearby_rows, _CONSTANT_RESIDUAL).all():
        noun = "equation" if has_residuals else "moment"
        subject = f"The {noun} {perfect_names}" if perfect_names else f"One {noun}"
        return (
            f"{subject} is the same in every row near the estimate, so it has no variance once it "
            "holds. If it only defines a parameter from the others, leave out both, and test that "
            "function of the others with t_test() after the fit. Otherwise try other values in "
            "start=."
        )
    location = f"The perfect fit is in {perfect_names}." if perfect_names and has_several else ""
    return f"{PERFECT_FIT}{location} {USE_ONE_STEP}"


def _unweighted_rows_near(built: Built, problem: Problem, theta: Array, chosen: Array) -> Array:
    """The ``chosen`` residuals, or else moments, slightly away from theta and without weights.

    At theta they are zero. Nearby, those that involve no data are still the same in every row.
    """
    product = problem.moments.product_form()
    # Of a Dask frame, ``rows_at_hand`` takes only the first few rows, which need no pass.
    weights = rows_at_hand(built.sample.weights_or_ones())
    residuals = problem.moments if product is None else product.residuals
    rows = rows_at_hand(residuals.at(1.001 * theta + 1e-3).rows())[:, chosen]
    if len(rows) != len(weights):  # The moments have a row for each entity.
        return rows
    # A moment carries its row's whole weight; a residual shares it with the instruments.
    carried = weights if product is None else np.sqrt(weights)
    return rows / carried[:, None]


def _is_constant(rows: Array, tolerance: float) -> Array:
    """For each column, whether its range is within a share ``tolerance`` of its largest size."""
    return np.ptp(rows, axis=0) <= tolerance * np.abs(rows).max(axis=0)


# Combinations of the moments that are zero in every row.


def _why_rows_vanish(built: Built, problem: Problem, directions: Array) -> str:
    """Sentences on why the combinations in ``directions`` are zero in every row."""
    moments = problem.moments
    product = moments.product_form()
    if problem.source.separable is not None:
        return "That combination has no variance, as with shares that add up to one."
    if moments.n <= moments.q:
        return (
            f"The data have only {moments.n:,} {plural('row', moments.n)} for {moments.q:,} "
            f"{plural('moment', moments.q)}."
        )
    if product is not None and not built.sample.table.partitioned:
        n_marked = _count_marked_rows(product, directions)
        if n_marked <= directions.shape[1]:  # So few rows can all be fitted exactly.
            return (
                f"That combination is zero outside {n_marked:,} {plural('row', n_marked)}, which "
                "the model fits exactly, as happens when a row has a dummy of its own. Leave out "
                f"{'that row' if n_marked == 1 else 'those rows'}."
            )
    return "At the estimate, that combination is zero in every row."


def _count_marked_rows(product: ProductForm, directions: Array) -> int:
    """The number of rows in which these combinations of the instruments are not all zero."""
    row_sizes = sum(
        np.abs(np.asarray(times(instruments, directions[its_moments]))).sum(axis=1)
        for instruments, its_moments in zip(product.instruments, product.slices)
    )
    return int(np.sum(row_sizes > _ZERO_INSTRUMENT * np.max(row_sizes)))


# Combinations whose rows are not zero, but cancel under clusters or lags.


def _why_singular_under_dependence(
    built: Built, problem: Problem, theta: Array, variances: Array, advice: str
) -> str:
    """Sentences on why the fit's dependence makes the covariance singular; empty if it does not.

    ``variances`` are those that the moments would have if the rows were independent.
    """
    dependence = problem.dependence
    covariance = problem.covariance(center=problem.source.separable is not None).matrix(theta)
    directions = _directions_without_variance(covariance, variances)
    if not directions.size:
        return ""
    if dependence.why_all_cancels:  # The whole sample acts as one cluster.
        return dependence.why_all_cancels
    involved = f"It involves {moments_in(built, directions)}."
    if np.trace(directions.T @ covariance @ directions) < -_VANISHED:
        return (
            f"{involved} That combination's variance is estimated as negative. "
            f"{dependence.why_indefinite} {advice}"
        ).strip()
    cause = how_rows_cancel(dependence, problem.moments.at(theta).dot(directions))
    return f"{involved} The rows of that combination {cause} {advice}".strip()


def how_rows_cancel(dependence: Dependence, rows: Array) -> str:
    """How rows that are not zero come to have no variance: text to follow "The rows ..."."""
    units = dependence.units(len(rows))
    if units.codes is None:  # The units are not groups of rows, so none can be blamed.
        return f"cancel under this covariance ({dependence.describe()})."
    unit_squares = group_sums((rows**2).sum(axis=1), units.codes, units.size)
    n_nonzero_units = int((unit_squares > _VANISHED * unit_squares.max()).sum())
    unit_sums = group_sums(rows, units.codes, units.size)
    if (unit_sums**2).sum() > _VANISHED * unit_squares.sum():
        # They do not cancel within each unit, so they do between units.
        settings = dependence.describe() or f"{units.size:,} {units.name}"
        return f"cancel under this covariance ({settings})."
    if n_nonzero_units == units.size:
        return (
            f"sum to zero within each of the {units.size:,} {units.name}, as they do if the model "
            f"fits each separately. Each coefficient must be estimated from several {units.name}."
        )
    return (
        f"are zero outside {n_nonzero_units:,} of the {units.size:,} {units.name} and sum to zero "
        "there, as happens with a dummy for just one of them. Each coefficient must be estimated "
        f"from several {units.name}."
    )


# The user's names for a combination.


def moments_in(built: Built, directions: Array | None) -> str:
    """A list of the user's moments that take part in ``directions``; empty if that is unknown."""
    if directions is None or len(directions) != len(built.moment_names):
        return ""
    source = built.source
    basis = source.moment_basis
    coefficients = np.abs(solve(basis.T, directions)).reshape(len(basis), -1).max(axis=1)
    # A moment's size in a combination is its coefficient times its scale.
    if source.separable is None:
        scales = np.linalg.norm(basis, axis=1)
    else:
        scales = source.separable.data.at(source.start).rows().std(axis=0)
    return names_involved(built.moment_names, coefficients * scales)


def names_involved(names: list[str], sizes: Array) -> str:
    """A list, as text, of the names whose size in some combination is not negligible."""
    return listing(
        name for name, size in zip(names, sizes) if size > _NEGLIGIBLE_SIZE * sizes.max()
    )
