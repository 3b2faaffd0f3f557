"""Why a fit has no standard error for some parameter, or for some combination of them.

A variance can be zero in truth, as when a dummy marks a single row, which the model then fits
exactly. What is computed is then rounding noise, and is reported as unavailable. This module finds
the cause in the data, so that the message need not guess. Its checks cost passes over the rows,
and run only once a variance is known to be missing.

The fit's ``sandwich`` holds the covariance of theta and its *gross variances*: what each variance
would be if nothing cancelled. A variance is *degenerate* if it is under the share ``ROUNDING`` of
its gross variance. Below, ``functions`` is a matrix whose rows are linear functions of theta. One
such matrix is ``fit.basis``, whose rows give the user's parameters.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.checks import listing
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.failures import PERFECT_FIT
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.sandwich import ROUNDING, Sandwich, influence_rows
from momentreg.fitting.review.adding_up import why_residuals_dependent
from momentreg.fitting.review.singularity import how_rows_cancel, why_moments_singular
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array, column_squares, reciprocal, times

# A residual or a moment counts as zero below this share of its mean absolute value over the rows.
_ZERO_SHARE = 1e-9
_ONLY_ROUNDING = "Its variance is zero, apart from rounding."


class FitPieces(NamedTuple):
    """The fields of a ``Fit`` that this module reads. ``Fit`` itself imports this module."""

    built: Built
    estimator: Estimator
    problem: Problem
    estimate: Estimate
    options: CovarianceOptions
    sandwich: Sandwich

    @property
    def basis(self) -> Array:
        """The derivative of the user's parameters in theta, with a row for each parameter."""
        return self.built.source.coordinates.basis


def missing_errors_warning(fit: FitPieces) -> str:
    """A warning that names the parameters without a standard error, and why; empty if none is."""
    names = [fit.built.param_names[j] for j in np.flatnonzero(_lacks_error(fit))]
    if not names:
        return ""
    return f"No standard error is available for {listing(names)}. {why_no_variance(fit)}"


def why_no_variance(fit: FitPieces) -> str:
    """Sentences on why the fit has a degenerate variance. The first cause that holds is given."""
    problem, theta = fit.problem, fit.estimate.theta
    if fit.sandwich.perfect:  # Some equation or moment holds exactly in every row.
        return PERFECT_FIT
    if fit.sandwich.cause:  # CR3 has found a parameter that one cluster alone identifies.
        return fit.sandwich.cause
    if problem.dependence.why_all_cancels:  # The whole sample acts as one cluster.
        return problem.dependence.why_all_cancels
    functions = _degenerate_functions(fit)
    with np.errstate(all="ignore"):
        if cause := why_residuals_dependent(fit.built, problem, theta):
            return cause
        # A homoskedastic covariance is not a sum over influence rows, so they cannot explain it.
        if len(functions) and not problem.homoskedastic:
            return _cause_in_influence_rows(fit, functions)
        # A conditional method has no fixed set of moments whose covariance could be examined.
        if fit.estimator.conditional:
            return _ONLY_ROUNDING
        return why_moments_singular(fit.built, problem, theta) or _ONLY_ROUNDING


def _lacks_error(fit: FitPieces) -> Array:
    """For each of the user's parameters, whether it is free and yet its variance is degenerate."""
    is_free = fit.basis.any(axis=1)  # A parameter that constraints fix does not move with theta.
    return fit.sandwich.degenerate(fit.basis) & is_free


def _degenerate_functions(fit: FitPieces) -> Array:
    """As rows, the functions of theta that have no variance. There may be none.

    They are the user's parameters that lack a standard error. If each has one, a joint test may
    still be singular, so they are then the combinations of parameters that have no variance.
    """
    sandwich = fit.sandwich
    lacks_error = _lacks_error(fit)
    # A matrix that is not finite has no eigenvectors in which to seek combinations.
    if lacks_error.any() or not np.isfinite(sandwich.matrix).all():
        return fit.basis[lacks_error]
    scaling = reciprocal(np.sqrt(sandwich.gross_variances))
    shares, combinations = np.linalg.eigh(sandwich.matrix * np.outer(scaling, scaling))
    return combinations.T[shares <= ROUNDING] * scaling


def _cause_in_influence_rows(fit: FitPieces, functions: Array) -> str:
    """Why these functions have no variance, as their influence rows show it.

    Either the rows are all zero, or their variance is negative, or the covariance's adjustment
    removes it, or they cancel.
    """
    problem, dependence = fit.problem, fit.problem.dependence
    rows = influence_rows(fit.estimator, problem, fit.estimate, fit.options.misspecified)
    # In units of gross standard errors, the variances below are shares.
    scaling = reciprocal(np.sqrt(functions**2 @ fit.sandwich.gross_variances))
    rows = times(rows, functions.T * scaling)
    if (column_squares(rows) <= ROUNDING).all():
        return _why_no_row_has_influence(problem, fit.estimate.theta)
    variances = dependence.outer(rows, problem.mass).diagonal()
    if variances.min() < -ROUNDING:
        return f"Its variance is estimated as negative. {dependence.why_indefinite}"
    if fit.options.adjusted and variances.min() > ROUNDING:
        # The plain sandwich has a variance, so an adjustment such as HC3 or CR2 has removed it.
        unit = "cluster" if fit.options.type.takes_clusters else "row"
        return (
            f"It rests on a {unit} that the model fits exactly, as when a dummy or a treatment "
            f"marks just one {unit}. A standard error needs more {unit}s with that dummy or "
            "treatment."
        )
    return f"Its scores {how_rows_cancel(dependence, rows)}"


def _why_no_row_has_influence(problem: Problem, theta: Array) -> str:
    """A sentence on why a function's influence rows are all zero."""
    if problem.source.separable is not None:  # The moments are data less a model of their mean.
        return "It depends only on data moments that have no variance."
    if _fits_some_rows_exactly(problem, theta):
        return "The model fits exactly the rows that identify it, as a dummy for one row does."
    return "No row has any influence on it, so the model's equations fix its value."


def _fits_some_rows_exactly(problem: Problem, theta: Array) -> bool:
    """Whether some residual is zero; in a model without residuals, some whole row of moments."""
    product = problem.moments.product_form()
    residuals = problem.moments if product is None else product.residuals
    sizes = np.abs(residuals.at(theta).rows())
    is_zero = sizes < _ZERO_SHARE * sizes.mean(axis=0)
    if product is None:
        return bool(is_zero.all(axis=1).any())
    return bool(is_zero.any())
