"""Studentised bootstrap draws of any fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.applicability import passes
from momentreg.checks import choice, count, number
from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NotApplicableError,
    OptionError,
    warn,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, converged
from momentreg.estimators.likelihood.cressie_read import multipliers
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.covariance.sandwich import influence_rows
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import refit, require_reweighting
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.units import blocks_or_entities, by_clusters, independent_units
from momentreg.models.features import Feature
from momentreg.moments.variance.dependence import Clustered, Dependence
from momentreg.moments.variance.records import Units
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.replicates import replicate, require_serial

KINDS = ("multiplier", "pairs", "el", "adaptive", "block", "wild", "parametric")
_OPTIONS = {
    "weights": ("multiplier", "wild"),
    "block_length": ("block",),
    "pretest_alpha": ("adaptive",),
}


def studentising_errors(
    estimator: Estimator, problem: Problem, estimate: Estimate, dependence: Dependence
) -> Array:
    """Misspecification-robust standard errors, for every method that has them."""
    rows = influence_rows(estimator, problem, estimate, estimator.has_robust)
    basis = problem.source.coordinates.basis
    return np.sqrt(((basis @ dependence.outer(rows, problem.mass)) * basis).sum(axis=1))


@dataclass(frozen=True)
class _Draw:
    """One replicate, on arrays alone: the estimate above its standard errors.

    ``live`` marks the parameters that have a standard error in the fit.
    """

    estimator: Estimator
    problem: Problem
    warm: Estimate
    resampler: resamplers.Resampler
    dependence: Dependence
    live: Array

    def __call__(self, rng: np.random.Generator) -> Array | None:
        with np.errstate(all="ignore"):
            try:
                problem = self.resampler.draw(self.problem, rng)
                estimate = refit(self.estimator, problem, self.warm)
                if estimate.failure is not None:
                    return None
                errors = studentising_errors(self.estimator, problem, estimate, self.dependence)
            except (IdentificationError, ConvergenceError):
                return None
        out = np.array([problem.source.coordinates.basis @ estimate.theta, errors])
        usable = np.isfinite(out[:, self.live]).all() and errors[self.live].all()
        return np.where(self.live, out, np.nan) if usable else None


@dataclass(frozen=True)
class Draws:
    """The draws that succeeded, about the estimate; their t ratios; and the fit's robust errors."""

    values: Array
    ratios: Array
    errors: Array
    failures: int
    kind: str
    description: str


def el_probabilities(fit: Fit, dependence: Dependence, cure: str) -> Array:
    """Brown and Newey's: those that make the moments zero at the fit's estimate."""
    pooled = replace(fit.problem, pooling=Pooling.clusters(dependence))
    rows = pooled.units.at(fit.estimate.theta).rows()
    lam = multipliers(rows, np.ones(len(rows)), -1.0)
    if lam is None:
        raise NotApplicableError(
            f"No reweighting of the observations satisfies the moments at this estimate. {cure}"
        )
    ratios = 1 / (1 - rows @ lam)
    return ratios / ratios.sum()


def _resampler(
    fit: Fit, kind: str, options: dict[str, Any], units: Units, dependence: Dependence
) -> tuple[resamplers.Resampler, str, str]:
    """The resampler of independent units, the kind in effect, and a description."""
    size, codes, what = units.size, units.codes, f"{units.size:,} {units.name}"
    if kind == "multiplier":
        law = choice(
            options.get("weights", "two-point"), resamplers.MULTIPLIERS, "multiplier weights"
        )
        return resamplers.Multiplier(size, codes, law), kind, f"{law} multipliers on {what}"
    if kind == "wild":
        law = choice(options.get("weights", "rademacher"), resamplers.SIGNS, "wild weights")
        return (
            resamplers.Wild(fit.problem, fit.estimate.theta, size, codes, law),
            kind,
            f"wild, {law} weights on {what}",
        )
    why = ""
    if kind != "pairs":
        fit.require_unconditional(f"The {kind!r} bootstrap", "Use kind='multiplier' or 'pairs'.")
    if kind == "adaptive":
        level = number(options.get("pretest_alpha", 0.05), "pretest_alpha", 0, 1)
        pvalue = j_test(fit).pvalue if fit.problem.overidentified else 1.0
        kind = "el" if pvalue >= level else "pairs"
        why = (
            " (adaptive: the overidentification test "
            f"{'does not reject' if kind == 'el' else 'rejects'} at {level:g})"
        )
    if kind == "el":
        return (
            resamplers.Counts(size, codes, el_probabilities(fit, dependence, "Use kind='pairs'.")),
            kind,
            f"EL probabilities on {what}{why}",
        )
    return resamplers.Counts(size, codes), kind, f"pairs, equal probabilities on {what}{why}"


def can_bootstrap(fit: Fit) -> bool:
    """Whether some scheme suits the fit's method, model and covariance. It reads no data."""
    dependence, separable = fit.problem.dependence, fit.problem.source.separable
    if not passes(require_reweighting, fit.estimator, "The bootstrap"):
        return False
    if not dependence.clusters and not passes(fit.require_in_memory, "The bootstrap"):
        return False
    if not fit.built.allows(Feature.ROWS):
        return separable is not None and separable.published
    return passes(dependence.shortest_block) or passes(dependence.resampled_units, fit.n)


def bootstrap(
    fit: Fit, reps: int, kind: str, seed: Any, n_jobs: int, options: dict[str, Any]
) -> Draws:
    kind, reps = choice(kind, KINDS, "kind of bootstrap"), count(reps, "reps")
    for option in options:
        if kind not in _OPTIONS[option]:
            raise OptionError(
                f"{option} belongs to kind={' or '.join(map(repr, _OPTIONS[option]))}, not "
                f"{kind!r}."
            )
    if kind in ("wild", "block") or not fit.problem.dependence.clusters:
        fit.require_in_memory(
            "A wild or block bootstrap, or one of single rows,",
            "Fit with cluster=, and use kind='multiplier' or 'pairs'.",
        )
    converged(fit.estimate, "fit to be resampled")
    require_reweighting(fit.estimator, "The bootstrap")
    estimator, problem, centre = fit.estimator, fit.problem, fit.estimate
    live, dependence = fit.errors > 0, problem.dependence
    if not live.any():
        raise NotApplicableError(f"Resampling cannot estimate a variance. {fit.why_degenerate}")
    resampler: resamplers.Resampler
    if kind != "parametric":
        fit.built.require(Feature.ROWS)
    if kind == "parametric":
        used, resampler = kind, resamplers.Parametric(problem, centre.theta)
        description = "normal draws of the moments"
    elif kind == "block":
        used, (resampler, description) = kind, blocks_or_entities(fit, options.get("block_length"))
    else:
        units = independent_units(fit)
        if units.codes is not None and dependence.independent:
            dependence = Clustered([units.codes])
        resampler, used, description = _resampler(fit, kind, options, units, dependence)
    if isinstance(resampler, resamplers.Counts) and estimator.weights_moments:
        _warn_if_singular(fit, resampler.size)
    errors = np.where(live, studentising_errors(estimator, problem, centre, dependence), np.nan)
    if isinstance(resampler, resamplers.Counts) and resampler.probabilities is not None:
        # With a first step, or a fixed kappa, this population's own estimate is not the fit's.
        population = problem.reweighted(resampler.on_rows(resampler.size * resampler.probabilities))
        centre = estimator.fit(population, centre)
        converged(centre, "fit under the EL probabilities")
    if isinstance(resampler, resamplers.MassResampler) and (sums := by_clusters(fit)) is not None:
        problem, resampler, dependence = sums, replace(resampler, codes=None), sums.dependence
    elif fit.built.sample.table.partitioned:
        require_serial(n_jobs, "Each of these draws reads the Dask frame, on all its workers")
    task = _Draw(estimator, problem, centre, resampler, dependence, live)
    found = [draw for draw in replicate(task, reps, seed, n_jobs, "bootstrap") if draw is not None]
    failures = report_failures(len(found), reps, resampler.why_draws_fail)
    deviations = np.array([draw[0] for draw in found]) - fit.basis @ centre.theta
    deviations[:, fit.errors == 0] = 0.0
    ratios = deviations / np.array([draw[1] for draw in found])
    root = problem.source.inflation**0.5
    return Draws(fit.params + root * deviations, ratios, root * errors, failures, used, description)


def _warn_if_singular(fit: Fit, units: int) -> None:
    if fit.problem.overidentified and fit.problem.moments.q > 0.6 * units:
        warn(
            f"A draw with replacement holds about 63% of the {units:,} units, which is too few to "
            f"weight {fit.problem.moments.q:,} moments, so many draws will be singular. Use "
            "kind='multiplier', or fewer instruments."
        )


def report_failures(successes: int, reps: int, cause: str) -> int:
    if not successes:
        raise ConvergenceError(f"All {reps} bootstrap draws failed. {cause}")
    if reps - successes > 0.01 * reps:
        warn(
            f"{reps - successes} of {reps} bootstrap draws failed and are left out, which can "
            f"bias the results. {cause}"
        )
    return reps - successes
