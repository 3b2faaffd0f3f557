"""One fit of a built model by one estimator: the estimate, its covariance and its warnings.

The options have been checked, and the model has been built on the right rows. ``run`` poses the
``Problem``, has the estimator solve it, reports a search that failed, and computes the covariance.
Start reading there. ``companion`` uses it to fit a related model in the same way.

A HAC covariance needs a bandwidth, which may have to be chosen from the data. So the problem starts
without lags, and ``with_lags`` replaces its dependence by a kernel over lags. That happens before
the fit if the estimate depends on the kernel, as GMM's does through its weight matrix. For other
estimators it happens afterwards, so that the bandwidth can be chosen at the estimate.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from momentreg.errors import ConvergenceError, IdentificationError, NotApplicableError, warn
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import OUTSIDE_HULL, Estimate
from momentreg.estimators.failures import strong_rejection
from momentreg.estimators.gmm.effects_only import EffectsOnly
from momentreg.estimators.methods import make_estimator
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.covariance.dependences import dependence_for
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.parameters import covariance
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.covariance.sandwich import Sandwich
from momentreg.fitting.covariance.time_series import windows, with_lags
from momentreg.fitting.covariance.types import for_companion
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.fitting.review.singularity import explaining_singular_moments, perfect_at_one_step
from momentreg.fitting.search_options import SearchOptions, search_options
from momentreg.models.built import Built
from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import WeightRequest
from momentreg.numerics.linalg import SingularError


def run(
    built: Built,
    method: str,
    estimator: Estimator,
    options: CovarianceOptions,
    search: SearchOptions,
    serial_dependence: Dependence | None = None,
) -> Fit:
    """Estimate the model, and compute the covariance at once so that any fault in it shows now.

    ``method`` is the name of ``estimator``. ``serial_dependence`` is another fit's kernel over
    lags, to be used as it is, so that no new bandwidth is chosen.
    """
    if not built.param_names:
        estimator = EffectsOnly()  # The model has nothing but absorbed effects.
    # These two contexts turn a singular matrix into an error with the user's names and a cause.
    with guarded(built):
        problem = search.apply_to(built, _pose_problem(built, estimator, options))
        estimator = estimator.prepared(problem)  # It refuses a problem that it cannot solve.
        problem = _with_lags_for_estimate(built, estimator, options, problem, serial_dependence)
        _require_enough_units(built, estimator, problem)
        with explaining_singular_moments(built, problem):
            estimate = estimator.fit(problem)

        problem = _with_lags_for_covariance(built, estimator, options, problem, estimate)
        # A conditional method may learn from its estimate that it is biased, as by pairs of rows
        # with correlated errors. It then gives a form of itself without that bias, to fit instead.
        revised = estimator.revised(problem, estimate)
        if revised is not None:
            estimator = revised
            estimate = revised.fit(problem)
        if estimate.failure is not None:
            _report_failure(built, estimator, problem, estimate, search.on_failure)

        sandwich = _covariance_or_nan(built, estimator, problem, estimate, options)
        fit = Fit(built, method, estimator, problem, estimate, options, sandwich, companion)
        if not np.isfinite(fit.theta_covariance).all() and estimate.failure is None:
            cure = (
                "Rescale the data, or add bounds=." if built.takes_bounds else "Rescale the data."
            )
            raise IdentificationError(f"The covariance is not finite at the estimate. {cure}")
    for message in fit.warnings:
        warn(message)
    return fit


def companion(fit: Fit, built: Built, method: str) -> Fit:
    """Fit another model on a fit's rows, such as its first stage, with its covariance and lags."""
    options = for_companion(fit.options)
    _, estimator = make_estimator(method, {})
    dependence = fit.problem.dependence
    serial_dependence = dependence if dependence.serial else None
    return run(built, method, estimator, options, search_options(), serial_dependence)


def _pose_problem(built: Built, estimator: Estimator, options: CovarianceOptions) -> Problem:
    """The model's moments with a mass of one on each row, and their dependence, still without lags.

    For an estimator that needs independent observations, the problem also says how to pool the
    rows: in windows of periods for ``smooth=``, or else by cluster.
    """
    dependence = dependence_for(options, built)
    mass = built.source.moments.filled(1.0)
    problem = Problem(built.source, mass, dependence, options.homoskedastic)
    if problem.homoskedastic:
        problem.require_homoskedastic("cov_type='unadjusted'")
    pooling = None
    if estimator.smoothing_periods:
        if built.observation_codes() is not None:
            raise NotApplicableError(
                f"smooth= averages over periods, so it does not apply to "
                f"{built.source.model_name}, whose observations are entities. Leave it out."
            )
        if not options.type.allows_smoothing:
            raise NotApplicableError(
                "smooth= allows for serial correlation itself, so it does not go with "
                f"cov_type={options.cov_type!r}. Use cov_type='robust' or 'HAC', without clusters."
            )
        pooling = windows(timeline(built.sample.table), estimator.smoothing_periods)
    elif estimator.needs_independent_units:
        pooling = Pooling.clusters(dependence)
    return replace(problem, pooling=pooling)


def _with_lags_for_estimate(
    built: Built,
    estimator: Estimator,
    options: CovarianceOptions,
    problem: Problem,
    serial_dependence: Dependence | None,
) -> Problem:
    """The problem with the given kernel over lags, or a new one if the estimate depends on it."""
    if serial_dependence is not None:
        return replace(problem, dependence=serial_dependence)
    if options.type.has_lags and estimator.needs_lags:
        return with_lags(built, options, problem, fitted=None)
    return problem


def _with_lags_for_covariance(
    built: Built,
    estimator: Estimator,
    options: CovarianceOptions,
    problem: Problem,
    estimate: Estimate,
) -> Problem:
    """The problem with any lags that HAC or ``smooth=`` still needs, chosen at the estimate."""
    needs_lags = options.type.has_lags or estimator.smoothing_periods
    if needs_lags and not problem.dependence.serial:
        return with_lags(built, options, problem, fitted=(estimator, estimate))
    return problem


def _require_enough_units(built: Built, estimator: Estimator, problem: Problem) -> None:
    """Refuse to invert the moments' covariance if there are too few clusters or other units.

    That covariance is a sum with one outer product for each unit, which limits its rank.
    """
    if problem.homoskedastic and not estimator.needs_independent_units:
        return  # The covariance is then a residual variance times Z'Z, which has no such limit.
    if not (estimator.inverts_moment_covariance and problem.overidentified):
        return
    observes_entities = built.observation_codes() is not None
    request = WeightRequest(
        label=estimator.label,
        n_moments=problem.moments.q,
        needs_independent_units=estimator.needs_independent_units,
        unit_name="entities or clusters" if observes_entities else None,
        advice=built.advice.on_too_many_moments + built.sample.missing_note(),
    )
    problem.dependence.require_enough_to_weight(problem.moments.n, request)


def _report_failure(
    built: Built, estimator: Estimator, problem: Problem, estimate: Estimate, on_failure: str
) -> None:
    """Raise an error that holds the last point of a failed search, or only warn if so asked."""
    message = _failure_message(built, estimator, problem, estimate.failure)
    if on_failure == "raise":
        last_params = built.source.coordinates.to_user(estimate.theta)
        raise ConvergenceError(message, pd.Series(last_params, index=built.param_names))
    warn(message)


def _failure_message(
    built: Built, estimator: Estimator, problem: Problem, failure: str | None
) -> str:
    """The message for a failed search: the solver's clause ``failure``, a cause, and advice."""
    label = estimator.label
    cause = ""
    if estimator.inverts_moment_covariance:
        # A sentence, if the overidentification test rejects the moments by a wide margin. A
        # likelihood method is judged under the independent rows or clusters that it assumes.
        cause = strong_rejection(
            problem.independent() if estimator.needs_independent_units else problem
        )
        if perfect_fit := perfect_at_one_step(built, problem):
            return f"{label} has no solution. {perfect_fit}"
    if failure == OUTSIDE_HULL:  # No probabilities on the rows make the moments zero.
        advice = "Try method='m3s' or 'gmm', which do not need such weights."
        return f"{label} has no solution: {failure}. {advice} {cause}".strip()
    if not cause:
        cause = "That can happen if the model is weakly identified or badly wrong."
    cause = f"{cause} {built.advice.on_failure}".strip()
    bounds = "bounds= on the model, " if built.takes_bounds else ""
    return (
        f"{label} did not converge: {failure}. {cause} To help the search, try other values in "
        f"start=, or multistart=20, {bounds}or a larger maxiter=."
    )


def _covariance_or_nan(
    built: Built,
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    options: CovarianceOptions,
) -> Sandwich:
    """The covariance of theta. After a failed search, a singular matrix gives NaN and no error.

    A ``Sandwich`` also holds *gross variances*: what each variance would be if nothing cancelled.
    They are the yardstick for rounding noise.
    """
    try:
        return covariance(built, estimator, problem, estimate, options)
    except SingularError:
        if estimate.failure is None:
            raise
        k = problem.moments.k
        return Sandwich(matrix=np.full((k, k), np.nan), gross_variances=np.full(k, np.nan))
