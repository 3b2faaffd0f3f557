"""From a built model and the user's options to a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.assembly.built import Built
from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NotApplicableError,
    OptionError,
    choice,
    count,
    number,
    position,
    warn,
)
from momentreg.estimators import gmm
from momentreg.estimators.base import Estimator
from momentreg.estimators.conditional import Conditional
from momentreg.estimators.likelihood import OUTSIDE_HULL, Likelihood
from momentreg.estimators.pairwise import NO_MINIMUM
from momentreg.estimators.problem import Pooling, Problem
from momentreg.estimators.search import scattered
from momentreg.inference.covariance_spec import CovarianceSpec, cross_section, timeline
from momentreg.inference.fit import Fit, explained
from momentreg.inference.time_series import windows, with_lags
from momentreg.moments.dependence import Clustered, Serial
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import SingularError


@dataclass(frozen=True)
class Search:
    """The options of the search, which every method takes."""

    start: Any = None
    multistart: int | None = None
    on_failure: str = "raise"
    maxiter: int = 200

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "on_failure", choice(self.on_failure, ("raise", "warn"), "on_failure")
        )
        count(self.maxiter, "maxiter")
        if self.multistart is not None:
            count(self.multistart, "multistart")


def run(
    built: Built, method: str, estimator: Estimator, spec: CovarianceSpec, search: Search
) -> Fit:
    """Estimate, and compute the covariance so that any problem with it shows now."""
    with explained(built):
        problem = _problem(built, estimator, spec, search)
        estimator = estimator.prepared(problem)
        _require_enough_units(built, estimator, problem)
        windowed = problem.width > 1
        if spec.serial and not (estimator.on_units or isinstance(estimator, Conditional)):
            problem = with_lags(built, spec, problem, None)
        estimate = estimator.fit(problem)
        if (spec.serial or windowed) and not isinstance(problem.dependence, Serial):
            problem = with_lags(built, spec, problem, (estimator, estimate))
        fit = Fit(built, method, estimator, problem, estimate, spec)
        if estimate.failure is not None:
            _report_failure(fit, search.on_failure)
        elif not np.isfinite(fit.inner_covariance).all():
            raise IdentificationError(
                "The covariance is not finite at the estimate. Rescale the data, or add bounds=."
            )
    if NO_MINIMUM in estimate.notes:
        warn(NO_MINIMUM)
    return fit


def _problem(built: Built, estimator: Estimator, spec: CovarianceSpec, search: Search) -> Problem:
    source, dependence = built.source, cross_section(spec, built)
    if search.start is not None:
        source = replace(source, start=_start(built, search.start))
    problem = Problem(
        source,
        np.ones(source.moments.n),
        dependence,
        spec.kind == "unadjusted",
        maxiter=search.maxiter,
    )
    if problem.homoskedastic:
        gmm.require_instruments(problem, "cov_type='unadjusted'")
        if source.generated:
            raise NotApplicableError(
                "An unadjusted covariance cannot include the effect of expect(). Use 'robust'."
            )
    pooling = None
    if isinstance(estimator, Likelihood) and estimator.smooth:
        if spec.kind not in ("robust", "HC1", "HAC") or built.entities is not None:
            raise NotApplicableError(
                "smooth= models serial dependence itself, and goes with cov_type='robust' or "
                "'HAC'; not with clusters, entities as observations, or other types."
            )
        pooling = windows(timeline(built.sample.table), estimator.smooth)
    elif estimator.on_units:
        pooling = Pooling.clusters(dependence)
    starts: list[Array] = []
    if search.multistart is not None:
        # A linear model's own start is arbitrary, so the points are scattered about its estimate.
        linear = source.moments.linear and source.conditioning is None
        centre = gmm.OneStep().fit(problem).theta if linear else None
        starts = scattered(source, search.multistart - 1, centre) or [source.start]
        starts += [source.start] if search.start is not None else []
    return replace(problem, pooling=pooling, starts=starts)


def _start(built: Built, start: Any) -> Array:
    coordinates, names = built.source.coordinates, built.param_names
    values = coordinates.to_user(built.source.start)
    if not hasattr(start, "items"):
        if np.shape(start) != (len(names),):
            raise OptionError(
                f"start must be a dict by name, or {len(names)} values in the order {names}."
            )
        start = dict(zip(names, np.asarray(start).tolist()))
    for name, value in start.items():
        j = position(name, names, "parameter in start")
        values[j] = number(value, f"The start of {name}")
        if not coordinates.lower[j] <= values[j] <= coordinates.upper[j]:
            raise OptionError(f"The start {value:g} of {name} is outside its bounds.")
    return coordinates.from_user(values)


def _require_enough_units(built: Built, estimator: Estimator, problem: Problem) -> None:
    weighted = estimator.on_units or gmm.is_weighted_gmm(estimator)
    dependence, q = problem.dependence, problem.moments.q
    units, what = problem.moments.n, "rows"
    if isinstance(dependence, Clustered):
        units = min(dependence.sizes)
        what = "clusters" if built.entities is None else "entities or clusters"
    if weighted and problem.overidentified and units <= q:
        raise IdentificationError(
            f"{estimator.label} needs more {what} than moments to weight them, but there are "
            f"{units:,} {what} and {q} moments. Use '2sls' or 'onestep', or fewer instruments."
            + built.sample.losses()
        )


def _report_failure(fit: Fit, on_failure: str) -> None:
    failure = fit.estimate.failure
    if failure == OUTSIDE_HULL:
        message = f"{fit.estimator.label} has no solution: {failure}. Try method='m3s' or 'gmm'."
    else:
        message = (
            f"{fit.estimator.label} did not converge: {failure}. Try other values in start=, "
            "multistart=20, bounds= on the model, or a larger maxiter=. If the estimate drifts "
            "without limit, the model is weakly identified or badly wrong."
        )
    if on_failure == "raise":
        raise ConvergenceError(message, pd.Series(fit.params, index=fit.names))
    warn(message)
    try:
        fit.inner_covariance  # noqa: B018
    except SingularError:
        fit.__dict__["inner_covariance"] = np.full((len(fit.names),) * 2, np.nan)
