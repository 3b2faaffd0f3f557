"""The overidentification test with a bootstrap p-value, for ``j_test(reps=)``.

The draws must come from a population in which the null is true, so that all moments hold. In the
sample itself they never hold exactly. There are three ways to such a population:

- with serial dependence, the moments are recentred, and runs of periods are drawn;
- otherwise, a linear model takes wild draws, which give its residuals random signs;
- any other model draws its units with the empirical likelihood (EL) probabilities, under which the
  moments are zero at the estimate.

Throughout, ``kind`` is the user's choice of statistic, such as "j" or "lr"; None means the method's
default.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
    orthonormal_moments,
    with_bootstrap_pvalue,
)
from momentreg.inference.resampling.units import blocks_or_entities, independent_units
from momentreg.models.features import Feature
from momentreg.moments.variance.dependence import Clustered
from momentreg.moments.violations import Recentred
from momentreg.numerics.arrays import Array, scale_rows

# How many draws are tried, to see whether any can lose a moment.
_TRIAL_DRAWS = 200
# A draw within this share of the sample's statistic reaches it, so that rounding breaks no tie.
_TIE = 1e-9


class _NullPopulation(NamedTuple):
    """A ``problem`` and a ``resampler`` in whose draws the moments hold, with a ``description``."""

    problem: Problem
    resampler: resamplers.Resampler
    description: str


def bootstrap_j(fit: Fit, kind: str | None, reps: int, seed: Any, n_jobs: int) -> HypothesisTest:
    """The fit's overidentification test, with its p-value from ``reps`` draws under the null."""
    require_reweighting(fit.estimator, "j_test(reps=)")
    fit.require_in_memory("j_test(reps=)", "Leave out reps=.")
    reps = count(reps, "reps")
    test = j_test(fit, kind)
    if np.isnan(test.statistic):
        return test
    fit.built.require(Feature.ROWS)
    population = _recentred_blocks(fit) if fit.problem.dependence.serial else _wild_or_el(fit)
    statistic = partial(_drawn_statistic, fit.estimator, fit.estimate, kind)
    # Simulated moments have more variance than the draws show, by the multiplier ``inflation``.
    observed = fit.estimator.overidentification(fit, kind).value / fit.problem.source.inflation
    return with_bootstrap_pvalue(
        replace(test, note=""),
        observed * (1 - _TIE),
        StatisticDraw(statistic, population.problem, population.resampler),
        population.description,
        progress_label="j_test",
        reps=reps,
        seed=seed,
        n_jobs=n_jobs,
    )


def _drawn_statistic(
    estimator: Estimator, warm: Estimate, kind: str | None, problem: Problem
) -> float:
    """The statistic of a drawn problem, refitted from ``warm``; infinite if that fit fails."""
    estimate = refit(estimator, problem, warm)
    if estimate.failure is not None:
        return np.inf
    return estimator.overidentification(SolvedProblem(problem, estimate), kind).value


def _wild_or_el(fit: Fit) -> _NullPopulation:
    """For independent rows or clusters: wild draws if the model allows them, and else EL draws."""
    problem = fit.problem
    units = independent_units(fit)
    try:
        wild = resamplers.Wild(problem, fit.estimate.theta, units.size, units.codes, "rademacher")
    except NotApplicableError:
        pass  # The model is not a plain linear one.
    else:
        return _NullPopulation(problem, wild, "wild")
    dependence = problem.dependence if units.codes is None else Clustered([units.codes])
    probabilities = el_probabilities(
        fit, dependence, "The bootstrap needs one. Leave out reps=, or refit with 'el'."
    )
    resampler = resamplers.Counts(units.size, units.codes, probabilities)
    return _NullPopulation(problem, resampler, "EL probabilities")


def _recentred_blocks(fit: Fit) -> _NullPopulation:
    """For serial dependence: runs, or entities, of moments that sum to zero at the estimate."""
    theta = fit.estimate.theta
    resampler, description = blocks_or_entities(fit, length=None)
    centre = _centre(fit.problem, theta, resampler)
    # Recentred moments are no longer residuals times instruments, so they must be given the root
    # of the one-step weight matrix. Methods that need the residuals refuse them.
    root = fit.problem.first_weighting().root(theta)
    problem = fit.problem.with_moments(Recentred(fit.problem.moments, centre), one_step_root=root)
    try:
        fit.estimator.prepared(problem)  # It is called only to see whether it refuses.
    except NotApplicableError:
        raise NotApplicableError(
            f"With serial dependence, j_test(reps=) is not available for {fit.estimator.label}."
            " Fit 'gmm' or 'onestep', or use cov_type='EWC' without reps."
        ) from None
    return _NullPopulation(problem, resampler, f"{description}, recentred")


def _centre(problem: Problem, theta: Array, resampler: resamplers.MassResampler) -> Array:
    """What to subtract from the moment rows g_i so that they sum to zero at theta: q, or n x q.

    That is their mean, unless draws can miss every row of some moment, as with a rare dummy. Its
    mean would then be all that is left of that moment, and give the draw a huge statistic. So each
    row loses ``g_i g_i' (sum g g')^-1 sum g`` instead, which keeps its zeros.
    """
    basis = orthonormal_moments(problem, theta)
    rng = np.random.default_rng(0)
    for _ in range(_TRIAL_DRAWS):
        mass = resampler.on_rows(resampler.unit_mass(rng))
        if loses_a_moment(basis, mass):
            shares = basis @ basis.sum(axis=0)  # g_i' (sum g g')^-1 sum g, for each row.
            return scale_rows(np.asarray(problem.moments.at(theta).rows()), shares)
    total, _ = problem.sums(theta)
    return total / len(basis)
