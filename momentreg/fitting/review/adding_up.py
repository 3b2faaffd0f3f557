"""Equations of a system whose residuals cancel in every row.

If the responses add up by construction, as budget shares do, one equation repeats the others and
the residuals' covariance is singular. If the responses were rounded, it is only nearly singular.
The fit then runs, but an efficient weight matrix takes the rounding for information. This module
detects both cases, and words their messages.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.checks import listing
from momentreg.estimators.problem import Problem
from momentreg.models.built import Built
from momentreg.moments.variance.dependence import Independent
from momentreg.moments.variance.weighting import Empirical
from momentreg.numerics.arrays import Array

# These four are variances of a combination of residuals, each scaled to a variance of one.
# Up to this, the combination explains a covariance that has proved to be singular.
_DEPENDENT = 1e-11
# Below this, the covariance is refused as singular wherever it would be used.
_EXACTLY_DEPENDENT = 1e-14
# What rounded responses may leave of any combination, and of a plain sum.
_ROUNDED_COMBINATION = 1e-8
_ROUNDED_SUM = 1e-3

# An equation is in a combination if its coefficient exceeds this share of the largest.
_LEAST_COEFFICIENT = 0.02
# A combination is a plain sum if its coefficients differ by less than this share of their mean.
_EQUAL_COEFFICIENTS = 0.05


class _Cancellation(NamedTuple):
    """The ``equations`` whose residuals nearly cancel, and the share of variance ``left``."""

    equations: list[str]
    left: float


def why_residuals_dependent(built: Built, problem: Problem, theta: Array) -> str:
    """Sentences on equations whose residuals at theta cancel in every row; empty if none do."""
    cancellation = _find_cancellation(built, problem, theta)
    if cancellation is None or cancellation.left > _DEPENDENT:
        return ""
    return (
        f"The residuals of {listing(cancellation.equations)} are linearly dependent, as those of "
        "shares that add up to one are. Leave out one equation, and any constraints on its "
        "parameters."
    )


def adding_up_warning(
    built: Built, problem: Problem, theta: Array, *, inverts_moment_covariance: bool
) -> str:
    """A warning if only rounding keeps the covariance of a system's residuals regular; or empty.

    An exactly singular covariance does no harm unless the estimator weights the moments by its
    inverse, which is what ``inverts_moment_covariance`` says.
    """
    # Without overidentification there is no J test, and the weight matrix has no effect.
    if len(built.equations) < 2 or not problem.overidentified:
        return ""
    if not built.has_plain_residuals:  # Those of quantiles are smoothed indicators.
        return ""
    with np.errstate(all="ignore"):
        cancellation = _find_cancellation(built, problem, theta)
    if cancellation is None:
        return ""
    if cancellation.left < _EXACTLY_DEPENDENT and not inverts_moment_covariance:
        return ""
    return (
        f"The residuals of {listing(cancellation.equations)} are almost linearly dependent, as "
        "those of rounded shares that add up to one are. Efficient weights and the J test then "
        "count the rounding as information. If the responses add up by construction, leave out "
        "one equation."
    )


def _find_cancellation(built: Built, problem: Problem, theta: Array) -> _Cancellation | None:
    """The combination of the residuals with the least variance, if rounding could explain that.

    It is the first eigenvector of their uncentred correlation matrix.
    """
    product = problem.moments.product_form()
    names = list(built.equations)
    # The residuals can be named only if each equation has just one.
    if product is None or product.residuals.q != len(names) or len(names) < 2:
        return None
    # The residuals' cross-products, with a row and a column for each equation.
    covariance = Empirical(product.residuals, problem.mass, Independent()).matrix(theta)
    if not np.isfinite(covariance).all() or not covariance.diagonal().all():
        return None
    # With no more spare rows than equations, any residuals are dependent.
    if problem.moments.n <= len(names) + problem.moments.k / len(names):
        return None

    scaling = 1 / np.sqrt(covariance.diagonal())
    variances, combinations = np.linalg.eigh(covariance * np.outer(scaling, scaling))
    least_variance, combination = variances[0], combinations[:, 0]
    is_involved = np.abs(combination) > _LEAST_COEFFICIENT * np.abs(combination).max()
    coefficients = (combination * scaling)[is_involved]
    is_plain_sum = np.ptp(coefficients) < _EQUAL_COEFFICIENTS * abs(coefficients.mean())
    if least_variance > (_ROUNDED_SUM if is_plain_sum else _ROUNDED_COMBINATION):
        return None
    equations = [name for name, involved in zip(names, is_involved) if involved]
    return _Cancellation(equations, float(least_variance))
