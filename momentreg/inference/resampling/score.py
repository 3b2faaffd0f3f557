"""The score test, plain or adjusted, against its bootstrap law.

Zuo bootstraps the adjusted test in small samples (chapter 1, footnote 1), but does not give the
scheme. This is the one of his chapter 2 with equal probabilities: the draws resample the data as
they are, and test the value that is true in the sample. The suspect moments are therefore as
wrong in the draws as they are in the sample.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.checks import count
from momentreg.estimators.estimate import Estimate, Null, SolvedProblem, converged
from momentreg.estimators.influence import moment_covariance
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import require_reweighting
from momentreg.inference.hypotheses.score import ScoreStatistic
from momentreg.inference.outcomes import HypothesisTest
from momentreg.inference.profiles import profile_test
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.pvalues import StatisticDraw, with_bootstrap_pvalue
from momentreg.inference.resampling.units import blocks_or_entities, independent_units
from momentreg.models.features import Feature
from momentreg.moments.wrappers import Recombined
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement, inverse_root


def _drawn_statistic(
    statistic: ScoreStatistic, centre: Estimate, null: Null, problem: Problem
) -> float:
    """The statistic of a resampled problem; infinite if its fit under the null fails."""
    found = statistic(SolvedProblem(problem, centre), null)
    return found.value if found.failure is None else np.inf


def _trusted_estimate(fit: Fit, shifts: Array) -> Array:
    """Iterated GMM without the suspect moments, where the adjusted score is zero to first order."""
    problem, theta = fit.problem, fit.estimate.theta
    trusted = complement(shifts)
    smaller = problem.with_moments(Recombined(problem.moments, trusted))
    # The first weights come from an estimate that the suspect moments bias, so they are renewed.
    for _ in range(3):
        covariance = moment_covariance(problem, theta, fit.estimator.center)
        root = inverse_root(trusted.T @ covariance @ trusted)
        found = minimise_fixed(smaller, root, [theta])[0]
        converged(found, "efficient GMM fit behind this bootstrap")
        theta = found.x
    return theta


def _resampler(fit: Fit) -> tuple[resamplers.Resampler, str]:
    """Resample what the fit's covariance takes as independent; with a description."""
    if fit.problem.dependence.serial:
        return blocks_or_entities(fit, None)
    units = independent_units(fit)
    return resamplers.Counts(units.size, units.codes), f"pairs of {units.size:,} {units.name}"


def bootstrap_score(
    fit: Fit, statistic: ScoreStatistic, fixed: Null, reps: int, seed: Any, n_jobs: int
) -> HypothesisTest:
    """The p-value is the share of all statistics, the sample's included, that reach its own."""
    require_reweighting(fit.estimator, "score_test(reps=)")
    fit.require_in_memory("score_test(reps=)", "Leave out reps=.")
    fit.built.require(Feature.ROWS)
    reps = count(reps, "reps")
    test = profile_test(fit, statistic.profile(fit), fixed)
    if np.isnan(test.statistic):
        return test
    resampler, description = _resampler(fit)
    centre = replace(fit.estimate, theta=_trusted_estimate(fit, statistic.shifts))
    true_values = fit.built.source.coordinates.to_user(centre.theta)
    null = {j: float(true_values[j]) for j in fixed}
    draw = StatisticDraw(partial(_drawn_statistic, statistic, centre, null), fit.problem, resampler)
    observed = statistic(fit, fixed).value / fit.problem.source.inflation
    return with_bootstrap_pvalue(
        test, observed, draw, description, member="score_test", reps=reps, seed=seed, n_jobs=n_jobs
    )
