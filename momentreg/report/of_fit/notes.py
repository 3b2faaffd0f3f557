"""What a reader should know about a fit's search and its covariance."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from momentreg.checks import listing
from momentreg.errors import MomentRegError, NeedsAllRowsError, quietly
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.sentences import of_summary

T = TypeVar("T")
# In standard errors.
FAR = 10


def optional(fit: Fit, diagnostic: Callable[[Fit], T]) -> T | None:
    """A diagnostic, or None where it does not exist. Reports say that without warnings."""
    try:
        with quietly(), explained(fit.built):
            return diagnostic(fit) if fit.estimate.failure is None else None
    except MomentRegError:
        return None


def search_notes(fit: Fit) -> list[str]:
    estimate, coordinates, notes = fit.estimate, fit.built.source.coordinates, []
    if estimate.failure is not None:
        notes.append(
            f"The fit did not converge: {estimate.failure}. This is the last iterate, not an "
            "estimate."
        )
    box = fit.built.source.box
    if box is not None and box.touches(estimate.theta).any():
        near = np.isclose(fit.params, [coordinates.lower, coordinates.upper], rtol=1e-9, atol=0)
        near |= np.abs(fit.params - [coordinates.lower, coordinates.upper]) <= 1e-9 * fit.errors
        names = listing(name for name, on in zip(fit.names, near.any(axis=0)) if on)
        notes.append(
            f"The estimate of {names} is on its bound, where standard errors and tests are "
            "not valid."
        )
    distance = optional(fit, fit.estimator.distance_from_start)
    if distance is not None and distance > FAR:
        notes.append(
            f"The estimate lies {distance:.3g} standard errors from the GMM estimate where its "
            "search began. This criterion can be lowest at absurd values; consider bounds=."
        )
    if estimate.optima:
        shown = (
            f"({listing((f'{value:.4g}' for value in coordinates.to_user(theta)), 6)}) with "
            f"{criterion:.4g}"
            for theta, criterion in estimate.optima
        )
        notes.append(f"Other local optima, with their criteria: {listing(shown, 3)}. See .optima.")
    return notes


def of_fit(fit: Fit, figures: Figures) -> list[str]:
    """The cautions on the p-values that a summary shows."""
    if not fit.names:
        return []

    def found(_: Fit) -> list[str]:
        try:
            return of_summary(figures)
        except NeedsAllRowsError:
            return ["Whether these p-values keep their size could not be checked on a Dask frame."]

    return optional(fit, found) or []


def covariance_notes(fit: Fit) -> list[str]:
    problem = fit.problem
    notes = [*fit.estimator.limits(problem, fit.estimate)]
    if fit.options.misspecified and problem.overidentified:
        notes += fit.estimator.robust_limits(problem)
        notes += filter(None, [fit.built.advice.if_misspecified])
    if not fit.options.misspecified and optional(
        fit, lambda _: bool(fit.estimator.priced(problem))
    ):
        notes.append(
            "If a factor is unrelated to the returns, or the model misprices them, these t tests "
            "reject too often. Use misspecified=True."
        )
    exact = fit.estimator.zeroes_moments and not problem.overidentified
    if fit.options.misspecified and problem.source.kinked and not exact:
        notes.append(
            "These standard errors leave out the curvature at the kink of abs(), which matters "
            "if the moments do not hold. The percentile intervals of bootstrap() include it."
        )
    if problem.homoskedastic and problem.source.weighted:
        notes.append(
            "Unadjusted errors treat the weights as inverse variances. For sampling weights use "
            "cov_type='robust'."
        )
    return notes
