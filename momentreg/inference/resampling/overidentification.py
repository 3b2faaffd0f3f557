"""The overidentification test against its bootstrap law, in a world where the moments hold."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.checks import count
from momentreg.errors import NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, SolvedProblem
from momentreg.estimators.problem import Problem
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import refit, require_reweighting
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.outcomes import HypothesisTest
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.bootstrap import el_probabilities
from momentreg.inference.resampling.pvalues import (
    StatisticDraw,
    loses_a_moment,
    moment_span,
    with_bootstrap_pvalue,
)
from momentreg.inference.resampling.units import blocks_or_entities, independent_units
from momentreg.models.features import Feature
from momentreg.moments.variance.dependence import Clustered
from momentreg.moments.violations import Recentred
from momentreg.numerics.arrays import Array, scaled

_TRIAL_RESAMPLES = 200


def _drawn_statistic(
    estimator: Estimator, warm: Estimate, kind: str | None, problem: Problem
) -> float:
    """The statistic of a resampled problem; infinite if its fit fails."""
    estimate = refit(estimator, problem, warm)
    if estimate.failure is not None:
        return np.inf
    return estimator.overidentification(SolvedProblem(problem, estimate), kind).value


def _centre(problem: Problem, theta: Array, resampler: resamplers.MassResampler) -> Array:
    """What to subtract from the rows g_i of the moments, so that they sum to zero at ``theta``.

    That is their mean, unless resamples can miss every row of some moment, as with a rare dummy.
    Its mean would then be all that is left of that moment, and give the draw a huge statistic. So
    each row loses ``g_i g_i' (sum g g')^-1 sum g`` instead, which keeps its zeros.
    """
    span = moment_span(problem, theta)
    rng = np.random.default_rng(0)
    for _ in range(_TRIAL_RESAMPLES):
        mass = resampler.on_rows(resampler.unit_mass(rng))
        if loses_a_moment(span, mass):
            return scaled(np.asarray(problem.moments.at(theta).rows()), span @ span.sum(axis=0))
    return problem.sums(theta)[0] / len(span)


def _world(fit: Fit) -> tuple[Problem, resamplers.Resampler, str]:
    problem, theta = fit.problem, fit.estimate.theta
    fit.built.require(Feature.ROWS)
    if problem.dependence.serial:
        resampler, description = blocks_or_entities(fit, None)
        centre = _centre(problem, theta, resampler)
        root = problem.first_weighting().root(theta)
        problem = problem.with_moments(Recentred(problem.moments, centre), first_root=root)
        try:
            fit.estimator.prepared(problem)
        except NotApplicableError:
            raise NotApplicableError(
                f"With serial dependence, j_test(reps=) is not available for {fit.estimator.label}."
                " Fit 'gmm' or 'onestep', or use cov_type='EWC' without reps."
            ) from None
        return problem, resampler, f"{description}, recentred"
    units = independent_units(fit)
    try:
        return (
            problem,
            resamplers.Wild(problem, theta, units.size, units.codes, "rademacher"),
            "wild",
        )
    except NotApplicableError:
        pass  # The model is not linear.
    dependence = problem.dependence if units.codes is None else Clustered([units.codes])
    probabilities = el_probabilities(fit, dependence, "Fit 'el', whose estimate allows it.")
    return problem, resamplers.Counts(units.size, units.codes, probabilities), "EL probabilities"


def bootstrap_j(fit: Fit, kind: str | None, reps: int, seed: Any, n_jobs: int) -> HypothesisTest:
    require_reweighting(fit.estimator, "j_test(reps=)")
    fit.require_in_memory("j_test(reps=)", "Leave out reps=.")
    reps, test = count(reps, "reps"), j_test(fit, kind)
    if np.isnan(test.statistic):
        return test
    problem, resampler, description = _world(fit)
    statistic = partial(_drawn_statistic, fit.estimator, fit.estimate, kind)
    observed = fit.estimator.overidentification(fit, kind).value / problem.source.inflation
    return with_bootstrap_pvalue(
        replace(test, note=""),
        observed * (1 - 1e-9),  # A draw that equals the sample reaches it, despite rounding.
        StatisticDraw(statistic, problem, resampler),
        description,
        member="j_test",
        reps=reps,
        seed=seed,
        n_jobs=n_jobs,
    )
