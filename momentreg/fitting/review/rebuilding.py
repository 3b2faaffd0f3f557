"""Fit a model again if its estimate shows that it should have been built another way.

A moment function is built at its starting values. Only the estimate shows whether its moments
jump there, and whether they are well conditioned.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    MomentRegError,
    NotApplicableError,
    quietly,
    warn,
)
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.estimate_warnings import with_warning
from momentreg.fitting.search_options import SearchOptions
from momentreg.models.built import Built
from momentreg.models.recipe import Recipe

_MOST_ROUNDS = 10


@dataclass(frozen=True)
class _Attempt:
    """A fit with the warnings that it withheld, or else the error that it raised."""

    fit: Fit | None
    error: MomentRegError | None
    warnings: list[str]

    @classmethod
    def of(
        cls, fitter: Callable[[Built, SearchOptions], Fit], built: Built, search: SearchOptions
    ) -> _Attempt:
        with quietly() as withheld:
            try:
                return cls(fitter(built, search), None, withheld)
            except (ConvergenceError, IdentificationError, NotApplicableError) as error:
                return cls(None, error, withheld)

    @property
    def converged(self) -> bool:
        return self.fit is not None and self.fit.estimate.failure is None

    def released(self) -> Fit:
        """Give the warnings, and return the fit or raise the error."""
        for message in self.warnings:
            warn(message)
        if self.error is not None:
            raise self.error
        assert self.fit is not None
        return self.fit


def settled(
    recipe: Recipe,
    built: Built,
    search: SearchOptions,
    build: Callable[[Recipe], Built],
    fit_as_asked: Callable[[Built, SearchOptions], Fit],
    fit_one_step: Callable[[Built, SearchOptions], Fit],
) -> Fit:
    """Fit the model, and again for as long as its recipe wants a change in view of the estimate.

    If the method that was asked for fails, one-step GMM shows where the estimate lies. If only the
    changed model fails, the first fit stands, with a warning of what the change was to cure.
    """
    if not recipe.reconsiders:
        return fit_as_asked(built, search)
    first = last = _Attempt.of(fit_as_asked, built, search)
    for _ in range(_MOST_ROUNDS):
        if isinstance(last.error, NotApplicableError):
            break
        pilot = last.fit or _Attempt.of(fit_one_step, built, replace(search, on_failure="warn")).fit
        if pilot is None or not np.isfinite(pilot.params).all():
            break
        if last is first and last.error is not None and pilot.estimate.failure is None:
            # The method may need no more than a better start.
            again = _Attempt.of(fit_as_asked, built, replace(search, start=pilot.named))
            if again.converged:
                first = last = again
                continue
        with quietly(), np.errstate(all="ignore"):
            better = recipe.reconsidered(built, pilot.params, pilot.covariance, last.converged)
            if better is None:
                break
            try:
                recipe, built = better, build(better)
            except MomentRegError:
                break
        search = replace(search, start=None)
        last = _Attempt.of(fit_as_asked, built, search)
    if last.converged or not first.converged:
        return last.released()
    return with_warning(first.released(), built.advice.if_unsettled)
