"""The sentences under a summary that say how far a fit can be trusted.

``search_notes`` are about the estimate, ``covariance_notes`` about what its standard errors assume,
and the cautions about its p-values. Some of them rest on a diagnostic that not every fit can give.
A summary must print all the same, so every such diagnostic is run through ``if_available``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from momentreg.checks import listing
from momentreg.errors import MomentRegError, NeedsAllRowsError, quietly
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.inference.cautions.checks import unchecked
from momentreg.inference.cautions.records import Caution

T = TypeVar("T")

# An estimate gets a note if it is more than so many standard errors from the start of its search.
_FAR_FROM_START = 10
# An estimate is on a bound if it is within this share of the bound or of its standard error.
_BOUND_TOLERANCE = 1e-9
# The most local optima that a note lists, and the most parameters that it shows of each.
_MOST_OPTIMA_SHOWN = 3
_MOST_PARAMETERS_SHOWN = 6


def if_available(fit: Fit, diagnostic: Callable[[Fit], T]) -> T | None:
    """Run ``diagnostic(fit)`` without warnings, and return None if this fit cannot give it.

    That is so if the fit did not converge, or if the diagnostic raises any of the package's errors.
    """
    try:
        # guarded() turns failures of linear algebra into the package's errors.
        with quietly(), guarded(fit.built):
            return diagnostic(fit) if fit.estimate.failure is None else None
    except MomentRegError:
        return None


def search_notes(fit: Fit) -> list[str]:
    """Notes on a search that failed, stopped on a bound, went far, or found several optima."""
    estimate = fit.estimate
    notes = []
    if estimate.failure is not None:
        notes.append(
            f"The fit did not converge: {estimate.failure}. The table shows where the search "
            "stopped, which is not an estimate."
        )
    bounds = fit.built.source.box
    if bounds is not None and bounds.touches(estimate.theta).any():
        notes.append(
            f"The estimate of {listing(_names_on_bounds(fit))} is on its bound, where standard "
            "errors and tests are not valid."
        )
    distance = if_available(fit, fit.estimator.distance_from_start)
    if distance is not None and distance > _FAR_FROM_START:
        advice = "Compare fit('gmm')."
        if fit.built.takes_bounds:
            advice = "Give the model bounds= to rule those out."
        notes.append(
            f"The estimate lies {distance:.3g} standard errors from the GMM estimate where its "
            f"search began. This method's criterion can be lowest at absurd values. {advice}"
        )
    if estimate.optima:
        notes.append(
            f"Other local optima were found. With their criteria, they are {_other_optima(fit)}. "
            "See result.optima."
        )
    return notes


def _names_on_bounds(fit: Fit) -> list[str]:
    """The parameters whose estimates equal their lower or upper bound, apart from rounding."""
    coordinates = fit.built.source.coordinates
    # Shape (2, k), for k parameters.
    bounds = np.array([coordinates.lower, coordinates.upper])
    is_close = np.isclose(fit.params, bounds, rtol=_BOUND_TOLERANCE, atol=0)
    # A relative tolerance is of no use at a bound of zero, so the standard error gives a scale too.
    is_close |= np.abs(fit.params - bounds) <= _BOUND_TOLERANCE * fit.errors
    return [name for name, on_bound in zip(fit.names, is_close.any(axis=0)) if on_bound]


def _other_optima(fit: Fit) -> str:
    """The other local optima in words, each like "(0.98, 2.1) with 14.2" for its criterion."""
    descriptions = []
    for theta, criterion in fit.estimate.optima:
        params = [f"{value:.4g}" for value in fit.built.source.coordinates.to_user(theta)]
        descriptions.append(f"({listing(params, _MOST_PARAMETERS_SHOWN)}) with {criterion:.4g}")
    return listing(descriptions, _MOST_OPTIMA_SHOWN)


def covariance_notes(fit: Fit) -> list[str]:
    """Notes on the limits of this estimator, and on what its standard errors assume or omit."""
    # limits() gives the method's own sentences on why this estimate may not be reliable.
    notes = list(fit.estimator.limits(fit.problem, fit.estimate))
    if fit.options.misspecified:
        notes += _misspecification_notes(fit)
    elif if_available(fit, _is_pricing_model):
        notes.append(
            "If a risk factor is unrelated to the returns, or the model misprices the assets, "
            "these t tests reject too often. Fit with misspecified=True to allow for that."
        )
    if fit.problem.homoskedastic and fit.problem.source.weighted:
        notes.append(
            "Unadjusted standard errors treat the weights as inverse variances. For sampling "
            "weights use cov_type='robust'."
        )
    return notes


def _misspecification_notes(fit: Fit) -> list[str]:
    """Notes on where the standard errors of ``misspecified=True`` fall short."""
    problem = fit.problem
    notes = []
    if problem.overidentified:
        # The method, and then the kind of model, may each have sentences on this.
        notes += fit.estimator.robust_limits(problem)
        if fit.built.advice.if_misspecified:
            notes.append(fit.built.advice.if_misspecified)
    # The moments' curvature enters the covariance only if they are not zero at the estimate.
    moments_are_zero = fit.estimator.zeroes_moments and not problem.overidentified
    has_kink = problem.source.kinked  # The moments take abs() of parameters and data.
    if has_kink and not moments_are_zero:
        notes.append(
            "These standard errors leave out the curvature at the kink of abs(), which matters "
            "if the moments do not hold. The percentile intervals of bootstrap() include it."
        )
    return notes


def _is_pricing_model(fit: Fit) -> bool:
    """Whether the fit uses Hansen and Jagannathan's weight matrix, as asset pricing models do."""
    return fit.estimator.pricing_weighting(fit.problem) is not None


def available_cautions(fit: Fit, find: Callable[[], list[Caution]]) -> list[Caution]:
    """The cautions that ``find`` gives; none if this fit's diagnostics cannot be computed."""
    if not fit.names:
        return []

    def cautions(_: Fit) -> list[Caution]:
        try:
            return find()
        except NeedsAllRowsError:
            return [unchecked(fit.names[-1])]

    return if_available(fit, cautions) or []
