"""The score test with a bootstrap p-value, for ``score_test(reps=)``.

The *adjusted* score test stays valid if some *suspect* moments are slightly wrong. It is from Zuo's
thesis, *Essays on Misspecified Models*. The plain test is the case with no suspect moment.

Zuo bootstraps the adjusted test in small samples (chapter 1, footnote 1), but does not give the
scheme. This is the one of his chapter 2 with equal probabilities: the draws resample the data as
they are, and test the value that is true in the sample. The suspect moments are therefore as
wrong in the draws as they are in the sample.

A ``ScoreStatistic`` is called with a solved problem and a null, which maps the positions of
parameters to values. It returns the search under that null, with the statistic as its ``value``.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from momentreg.checks import count
from momentreg.estimators.estimate import Estimate, Null, SolvedProblem, require_converged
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

# The steps of GMM on the trusted moments. The first has a weight matrix from an estimate that the
# suspect moments bias, so one is not enough.
_GMM_STEPS = 3


def bootstrap_score(
    fit: Fit, statistic: ScoreStatistic, fixed: Null, reps: int, seed: Any, n_jobs: int
) -> HypothesisTest:
    """The score test of the null ``fixed``, with its p-value from ``reps`` draws."""
    require_reweighting(fit.estimator, "score_test(reps=)")
    fit.require_in_memory("score_test(reps=)", "Leave out reps=.")
    fit.built.require(Feature.ROWS)
    reps = count(reps, "reps")
    test = profile_test(fit, statistic.profile(fit), fixed)  # With its large-sample p-value.
    if np.isnan(test.statistic):
        return test

    resampler, description = _pairs_or_blocks(fit)
    truth = replace(fit.estimate, theta=_trusted_estimate(fit, statistic.shifts))
    true_params = fit.built.source.coordinates.to_user(truth.theta)
    true_null = {j: float(true_params[j]) for j in fixed}
    drawn_statistic = partial(_drawn_statistic, statistic, truth, true_null)
    # Simulated moments have more variance than the draws show, by the multiplier ``inflation``.
    observed = statistic(fit, fixed).value / fit.problem.source.inflation
    return with_bootstrap_pvalue(
        test,
        observed,
        StatisticDraw(drawn_statistic, fit.problem, resampler),
        description,
        progress_label="score_test",
        reps=reps,
        seed=seed,
        n_jobs=n_jobs,
    )


def _pairs_or_blocks(fit: Fit) -> tuple[resamplers.Resampler, str]:
    """A resampler of what the fit's covariance takes as independent, and its description."""
    if fit.problem.dependence.serial:
        return blocks_or_entities(fit, length=None)
    units = independent_units(fit)
    return resamplers.Counts(units.size, units.codes), f"pairs of {units.size:,} {units.name}"


def _trusted_estimate(fit: Fit, shifts: Array) -> Array:
    """The theta of efficient GMM without the suspect moments.

    The sample's adjusted score is zero there, to first order, so it is the draws' true value. Each
    column of ``shifts`` shows how a violation of one suspect moment moves the q moments.
    """
    problem = fit.problem
    trusted = complement(shifts)  # The combinations of the moments that no violation moves.
    trusted_problem = problem.with_moments(Recombined(problem.moments, trusted))
    theta = fit.estimate.theta
    for _ in range(_GMM_STEPS):
        covariance = moment_covariance(problem, theta, fit.estimator.center)
        root = inverse_root(trusted.T @ covariance @ trusted)
        search = minimise_fixed(trusted_problem, root, starts=[theta]).best
        require_converged(search, "efficient GMM fit behind this bootstrap")
        theta = search.x
    return theta


def _drawn_statistic(
    statistic: ScoreStatistic, start: Estimate, null: Null, problem: Problem
) -> float:
    """The statistic of a drawn problem; infinite if its fit under the null fails."""
    search = statistic(SolvedProblem(problem, start), null)
    return search.value if search.failure is None else np.inf
