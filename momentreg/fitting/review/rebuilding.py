"""Fit a model again if its estimate shows that it should have been built another way.

A moment function is built at its starting values. Only the estimate shows whether its moments
jump there, and whether they are well conditioned. So a recipe that ``reconsiders`` is shown each
estimate, and may answer with a better recipe, which is built and fitted in turn.

Only one of these attempts is reported. Each therefore holds back its warnings and its error until
it is chosen.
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

# The most times that a fit is repeated.
_MOST_ROUNDS = 10

Fitter = Callable[[Built, SearchOptions], Fit]


@dataclass(frozen=True)
class _Attempt:
    """The outcome of trying to fit a model.

    Attributes
    ----------
    fit : Fit or None
        The fit, unless an error was raised. With ``on_failure="warn"`` it may not have converged.
    error : MomentRegError or None
        The error, if there is no fit.
    warnings : list of str
        The warnings that were held back.
    """

    fit: Fit | None
    error: MomentRegError | None
    warnings: list[str]

    @property
    def converged(self) -> bool:
        return self.fit is not None and self.fit.estimate.failure is None

    def report(self) -> Fit:
        """Give the warnings, and return the fit or raise the error."""
        for message in self.warnings:
            warn(message)
        if self.error is not None:
            raise self.error
        assert self.fit is not None
        return self.fit


def _attempt(fitter: Fitter, built: Built, search: SearchOptions) -> _Attempt:
    """Fit a model, and hold back its warnings and any failure or refusal."""
    with quietly() as withheld:
        try:
            return _Attempt(fit=fitter(built, search), error=None, warnings=withheld)
        except (ConvergenceError, IdentificationError, NotApplicableError) as error:
            return _Attempt(fit=None, error=error, warnings=withheld)


def fit_until_settled(
    recipe: Recipe,
    built: Built,
    search: SearchOptions,
    *,
    build: Callable[[Recipe], Built],
    fit_as_asked: Fitter,
    fit_one_step: Fitter,
) -> Fit:
    """Fit the model, and again for as long as its recipe wants a change in view of the estimate.

    If only the changed model fails, the first fit stands, with a warning of what the change was
    meant to cure.

    Parameters
    ----------
    recipe, built
        The model, and its build on the rows of this fit.
    search
        The user's start and other options of the search.
    build
        Builds a changed recipe on those rows.
    fit_as_asked
        Fits by the user's method.
    fit_one_step
        Fits by one-step GMM, which shows where the estimate lies if the user's method fails.
    """
    if not recipe.reconsiders:
        return fit_as_asked(built, search)
    first = latest = _attempt(fit_as_asked, built, search)
    for _ in range(_MOST_ROUNDS):
        if isinstance(latest.error, NotApplicableError):
            break  # A refusal is reported as it is.
        trial = latest.fit  # The estimate to show to the recipe.
        if trial is None:
            trial = _attempt(fit_one_step, built, replace(search, on_failure="warn")).fit
        if trial is None or not np.isfinite(trial.params).all():
            break

        if latest is first and first.error is not None and trial.estimate.failure is None:
            # The user's method may need no more than a better start.
            restarted = _attempt(fit_as_asked, built, replace(search, start=trial.params_by_name))
            if restarted.converged:
                first = latest = restarted
                continue

        with quietly(), np.errstate(all="ignore"):
            better = recipe.reconsidered(built, trial.params, trial.covariance, latest.converged)
            if better is None:
                break
            try:
                built = build(better)
            except MomentRegError:
                break  # The latest attempt stands if the change cannot be built.
        recipe = better
        search = replace(search, start=None)  # The changed recipe has its own start.
        latest = _attempt(fit_as_asked, built, search)

    if first.converged and not latest.converged:
        return with_warning(first.report(), built.advice.if_unsettled)
    return latest.report()
