"""From a built model and the user's options to a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import labelled
from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NeedsAllRowsError,
    NotApplicableError,
    quietly,
    warn,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import OUTSIDE_HULL, Estimate
from momentreg.estimators.failures import strong_rejection
from momentreg.estimators.gmm.effects_only import EffectsOnly
from momentreg.estimators.methods import has_option, make_estimator
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.covariance.dependences import dependence_for
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.parameters import check_covariance, covariance
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.fitting.covariance.time_series import windows, with_lags
from momentreg.fitting.covariance.types import for_companion
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.fitting.review.estimate_warnings import with_estimate_warnings
from momentreg.fitting.review.rebuilding import settled
from momentreg.fitting.review.singularity import diagnosed, perfect_at_first_step
from momentreg.fitting.search_options import SEARCH_OPTIONS, SearchOptions, search_options
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.models.recipe import Recipe
from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import WeightRequest
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.runtime.progress import counting
from momentreg.numerics.runtime.threads import one_thread


def build(recipe: Recipe, gaps: Mapping[str, Array]) -> Built:
    with counting(), one_thread():
        return recipe.build(gaps)


def fit_model(
    recipe: Recipe,
    whole: Callable[[], Built],
    method: Any,
    options: CovarianceOptions,
    start: Any,
    others: Mapping[str, Any],
) -> Fit:
    """Give each option to its owner, build the model again if they ask for that, and fit it.

    ``whole`` gives the recipe as built on all its rows.
    """
    own = {name: value for name, value in others.items() if name not in (*SEARCH_OPTIONS, "df")}
    search = search_options(start, **{n: others[n] for n in SEARCH_OPTIONS if n in others})
    if isinstance(own.get("weight_matrix"), pd.DataFrame):
        own["weight_matrix"] = _in_order(own["weight_matrix"], whole().moment_names)
    name, estimator = make_estimator(recipe.default_method if method is None else method, own)
    chosen = options.misspecified or options.adjusted or options.homoskedastic
    defaults = recipe.method_defaults(chosen).items()
    if unset := {k: value for k, value in defaults if own.get(k) is None and has_option(name, k)}:
        estimator = make_estimator(name, own | unset)[1]
    recipe.check_method(name, estimator.on_units, estimator.center)
    check_covariance(estimator, options)
    if recipe.table.partitioned and (option := estimator.needs_all_rows):
        raise NeedsAllRowsError(option)
    needed = recipe.for_method(estimator.instruments, others.get("df")).for_clusters(options.terms)
    gaps = options.gaps()
    same = needed is recipe and not any(whole().sample.table.chosen(g).any() for g in gaps.values())
    built = whole() if same else build(needed, gaps)
    if options.misspecified:
        built.require(Feature.MISSPECIFIED)
    if options.type.needs_rows or options.small:
        built.require(Feature.ROWS)
    while needed.rounds:
        with quietly():
            pilot = run(built, name, estimator, options, replace(search, on_failure="warn"))
        needed, search = needed.refined(pilot.params, pilot.errors), replace(search, start=None)
        built = build(needed, gaps)

    def fit_as_asked(built: Built, search: SearchOptions) -> Fit:
        if name not in ("onestep", "gmm"):
            built.require(Feature.DERIVATIVES)
        if options.misspecified:
            built.require(Feature.MISSPECIFIED)
        return run(built, name, estimator, options, search)

    def fit_one_step(built: Built, search: SearchOptions) -> Fit:
        plain = replace(options, misspecified=False)
        return run(built, "onestep", make_estimator("onestep", {})[1], plain, search)

    fit = settled(needed, built, search, partial(build, gaps=gaps), fit_as_asked, fit_one_step)
    return fit if fit.estimate.failure else with_estimate_warnings(fit, needed)


def companion(fit: Fit, built: Built, method: str) -> Fit:
    """Another model on a fit's rows, with its covariance type and its lags."""
    options = for_companion(fit.options)
    lags = fit.problem.dependence
    estimator, search = make_estimator(method, {})[1], search_options(None)
    return run(built, method, estimator, options, search, lags if lags.serial else None)


def _in_order(matrix: pd.DataFrame, names: list[str]) -> Array:
    rows, columns = (labelled(axis, names, "moment in weight_matrix") for axis in matrix.axes)
    # A matrix that is labelled on one side only has the same order on the other.
    if rows is None and not set(matrix.index) & set(names):
        rows = columns
    if columns is None and not set(matrix.columns) & set(names):
        columns = rows
    values = matrix.to_numpy()
    values = values if rows is None or len(rows) != len(values) else values[np.argsort(rows)]
    square = columns is not None and len(columns) == values.shape[1]
    return values if columns is None or not square else values[:, np.argsort(columns)]


def run(
    built: Built,
    method: str,
    estimator: Estimator,
    options: CovarianceOptions,
    search: SearchOptions,
    lags: Dependence | None = None,
) -> Fit:
    """Estimate, and compute the covariance so that any problem with it shows now."""
    if not built.param_names:
        estimator = EffectsOnly()
    with explained(built):
        problem = search.applied(built, _problem(built, estimator, options))
        estimator = estimator.prepared(problem)
        if lags is not None:
            problem = replace(problem, dependence=lags)
        elif options.type.has_lags and estimator.needs_lags:
            problem = with_lags(built, options, problem, None)
        _require_enough_units(built, estimator, problem)
        with diagnosed(built, problem):
            estimate = estimator.fit(problem)
        if (options.type.has_lags or estimator.reach) and not problem.dependence.serial:
            problem = with_lags(built, options, problem, (estimator, estimate))
        if (revised := estimator.revised(problem, estimate)) is not None:
            estimator, estimate = revised, revised.fit(problem)
        if estimate.failure is not None:
            _report_failure(built, estimator, problem, estimate, search.on_failure)
        try:
            found = covariance(built, estimator, problem, estimate, options)
        except SingularError:
            if estimate.failure is None:
                raise
            unknown = np.full((problem.moments.k,) * 2, np.nan)
            found = Sandwich(unknown, unknown[0])
        fit = Fit(built, method, estimator, problem, estimate, options, found, companion)
        if not np.isfinite(fit.inner_covariance).all() and estimate.failure is None:
            raise IdentificationError(
                "The covariance is not finite at the estimate. Rescale the data, or add bounds=."
            )
    for message in fit.warnings:
        warn(message)
    return fit


def _problem(built: Built, estimator: Estimator, options: CovarianceOptions) -> Problem:
    source, dependence = built.source, dependence_for(options, built)
    problem = Problem(source, source.moments.filled(1.0), dependence, options.homoskedastic)
    if problem.homoskedastic:
        problem.require_homoskedastic("cov_type='unadjusted'")
    pooling = None
    if estimator.reach:
        if not options.type.allows_smoothing or built.observation_codes() is not None:
            raise NotApplicableError(
                "smooth= models serial dependence itself, and goes with cov_type='robust' or "
                "'HAC'; not with clusters, entities as observations, or other types."
            )
        pooling = windows(timeline(built.sample.table), estimator.reach)
    elif estimator.on_units:
        pooling = Pooling.clusters(dependence)
    return replace(problem, pooling=pooling)


def _require_enough_units(built: Built, estimator: Estimator, problem: Problem) -> None:
    """A sum of outer products has no more rank than terms; ``Sigma`` times ``Z'Z`` has more."""
    if problem.homoskedastic and not estimator.on_units:
        return
    if not (estimator.weights_moments and problem.overidentified):
        return
    request = WeightRequest(
        label=estimator.label,
        n_moments=problem.moments.q,
        on_units=estimator.on_units,
        unit_name=None if built.observation_codes() is None else "entities or clusters",
        advice=built.advice.on_too_many_moments + built.sample.losses(),
    )
    problem.dependence.require_enough_to_weight(problem.moments.n, request)


def _report_failure(
    built: Built, estimator: Estimator, problem: Problem, estimate: Estimate, on_failure: str
) -> None:
    failure, label = estimate.failure, estimator.label
    plain = problem.independent() if estimator.on_units else problem
    cause = strong_rejection(plain) if estimator.weights_moments else ""
    if estimator.weights_moments and (perfect := perfect_at_first_step(built, problem)):
        message = f"{label} has no solution. {perfect}"
    elif failure == OUTSIDE_HULL:
        message = f"{label} has no solution: {failure}. Try method='m3s' or 'gmm'. {cause}".strip()
    else:
        cause = cause or (
            "If the estimate drifts without limit, the model is weakly identified or badly wrong."
        )
        cause = f"{cause} {built.advice.on_failure}".strip()
        message = (
            f"{label} did not converge: {failure}. {cause} For the search, try other values in "
            "start=, multistart=20, bounds= on the model, or a larger maxiter=."
        )
    if on_failure == "raise":
        last = built.source.coordinates.to_user(estimate.theta)
        raise ConvergenceError(message, pd.Series(last, index=built.param_names))
    warn(message)
