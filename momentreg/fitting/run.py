"""From a built model and the user's options to a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NotApplicableError,
    warn,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import OUTSIDE_HULL, Estimate
from momentreg.estimators.methods import make_estimator
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.covariance_options import CovarianceOptions
from momentreg.fitting.fit import Fit
from momentreg.fitting.grouping import cross_section, timeline
from momentreg.fitting.guard import explained
from momentreg.fitting.sandwich import sandwich
from momentreg.fitting.search_options import SEARCH_OPTIONS, SearchOptions, search_options
from momentreg.fitting.time_series import windows, with_lags
from momentreg.models.built import Built
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.runtime.threads import one_thread


def build(recipe: Recipe, gaps: Mapping[str, Array]) -> Built:
    with one_thread():
        return recipe.build(gaps)


def fit_model(
    recipe: Recipe,
    built: Built,
    method: Any,
    options: CovarianceOptions,
    start: Any,
    others: Mapping[str, Any],
) -> Fit:
    """Give each option to its owner, build the model again if they ask for that, and fit it."""
    own = {name: value for name, value in others.items() if name not in (*SEARCH_OPTIONS, "df")}
    search = search_options(start, **{n: others[n] for n in SEARCH_OPTIONS if n in others})
    if "weight_matrix" in own:
        own["weight_matrix"] = _in_order(own["weight_matrix"], built.moment_names)
    name, estimator = make_estimator(recipe.default_method if method is None else method, own)
    needed, gaps = recipe.for_method(estimator.conditional, others.get("df")), options.gaps()
    if needed is not recipe or any(built.sample.table.chosen(g).any() for g in gaps.values()):
        built = build(needed, gaps)
    return run(built, name, estimator, options, search)


def _in_order(matrix: Any, names: list[str]) -> Any:
    if isinstance(matrix, pd.DataFrame) and set(matrix) == set(matrix.index) == set(names):
        return matrix.loc[names, names]
    return matrix


def run(
    built: Built,
    method: str,
    estimator: Estimator,
    options: CovarianceOptions,
    search: SearchOptions,
) -> Fit:
    """Estimate, and compute the covariance so that any problem with it shows now."""
    with explained(built):
        problem = search.applied(built, _problem(built, estimator, options))
        estimator = estimator.prepared(problem)
        _require_enough_units(built, estimator, problem)
        if options.serial and estimator.needs_lags:
            problem = with_lags(built, options, problem, None)
        estimate = estimator.fit(problem)
        if (options.serial or estimator.reach) and not problem.dependence.serial:
            problem = with_lags(built, options, problem, (estimator, estimate))
        if estimate.failure is not None:
            _report_failure(built, estimator, estimate, search.on_failure)
        try:
            covariance = sandwich(estimator, problem, estimate, options.misspecified)
        except SingularError:
            if estimate.failure is None:
                raise
            covariance = np.full((problem.moments.k,) * 2, np.nan)
        fit = Fit(built, method, estimator, problem, estimate, options, covariance)
        if not np.isfinite(fit.inner_covariance).all() and estimate.failure is None:
            raise IdentificationError(
                "The covariance is not finite at the estimate. Rescale the data, or add bounds=."
            )
    for message in estimate.warnings:
        warn(message)
    return fit


def _problem(built: Built, estimator: Estimator, options: CovarianceOptions) -> Problem:
    source, dependence = built.source, cross_section(options, built)
    problem = Problem(source, np.ones(source.moments.n), dependence, options.kind == "unadjusted")
    if problem.homoskedastic:
        problem.require_instruments("cov_type='unadjusted'")
        if source.generated:
            raise NotApplicableError(
                "An unadjusted covariance cannot include the effect of expect(). Use 'robust'."
            )
    pooling = None
    if estimator.reach:
        if options.kind not in ("robust", "HC1", "HAC") or built.entities is not None:
            raise NotApplicableError(
                "smooth= models serial dependence itself, and goes with cov_type='robust' or "
                "'HAC'; not with clusters, entities as observations, or other types."
            )
        pooling = windows(timeline(built.sample.table), estimator.reach)
    elif estimator.on_units:
        pooling = Pooling.clusters(dependence)
    return replace(problem, pooling=pooling)


def _require_enough_units(built: Built, estimator: Estimator, problem: Problem) -> None:
    units, q = problem.dependence.units(problem.moments.n), problem.moments.q
    what = units.name if built.entities is None else "entities or clusters"
    if estimator.weights_moments and problem.overidentified and units.size <= q:
        raise IdentificationError(
            f"{estimator.label} needs more {what} than moments to weight them, but there are "
            f"{units.size:,} {what} and {q} moments. Use '2sls' or 'onestep', or fewer instruments."
            + built.sample.losses()
        )


def _report_failure(
    built: Built, estimator: Estimator, estimate: Estimate, on_failure: str
) -> None:
    failure = estimate.failure
    if failure == OUTSIDE_HULL:
        message = f"{estimator.label} has no solution: {failure}. Try method='m3s' or 'gmm'."
    else:
        message = (
            f"{estimator.label} did not converge: {failure}. Try other values in start=, "
            "multistart=20, bounds= on the model, or a larger maxiter=. If the estimate drifts "
            "without limit, the model is weakly identified or badly wrong."
        )
    if on_failure == "raise":
        last = built.source.coordinates.to_user(estimate.theta)
        raise ConvergenceError(message, pd.Series(last, index=built.param_names))
    warn(message)
