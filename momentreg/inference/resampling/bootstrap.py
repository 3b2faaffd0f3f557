"""Studentised bootstrap draws of any fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.data.sample import compact
from momentreg.errors import (
    ConvergenceError,
    IdentificationError,
    NotApplicableError,
    OptionError,
    choice,
    count,
    number,
    warn,
)
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, converged
from momentreg.estimators.likelihood.cressie_read import multipliers
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.fit import Fit
from momentreg.fitting.grouping import timeline
from momentreg.fitting.sandwich import influence_rows
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.resampling import resamplers
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.replicates import replicate

KINDS = ("multiplier", "pairs", "el", "adaptive", "block", "wild")
_OPTIONS = {
    "weights": ("multiplier", "wild"),
    "block_length": ("block",),
    "pretest_alpha": ("adaptive",),
}


def studentising_errors(estimator: Estimator, problem: Problem, estimate: Estimate) -> Array:
    """Misspecification-robust standard errors, for every method that has them."""
    rows = influence_rows(estimator, problem, estimate, estimator.has_robust)
    basis = problem.source.coordinates.basis
    return np.sqrt(((basis @ problem.dependence.outer(rows, problem.mass)) * basis).sum(axis=1))


def refit(estimator: Estimator, problem: Problem, warm: Estimate) -> Estimate:
    """Search from the estimate and, if that fails, as a first fit would."""
    try:
        estimate = estimator.fit(problem, warm)
    except IdentificationError:
        return estimator.fit(problem)
    return estimate if estimate.failure is None else estimator.fit(problem)


@dataclass(frozen=True)
class _Draw:
    """One replicate, on arrays alone: the estimate above its standard errors."""

    estimator: Estimator
    problem: Problem
    warm: Estimate
    resampler: resamplers.Resampler

    def __call__(self, rng: np.random.Generator) -> Array | None:
        with np.errstate(all="ignore"):
            try:
                problem = self.resampler.draw(self.problem, rng)
                estimate = refit(self.estimator, problem, self.warm)
                if estimate.failure is not None:
                    return None
                errors = studentising_errors(self.estimator, problem, estimate)
            except (IdentificationError, ConvergenceError):
                return None
        out = np.array([problem.source.coordinates.basis @ estimate.theta, errors])
        return out if np.isfinite(out).all() and errors.all() else None


@dataclass(frozen=True)
class Draws:
    """The draws that succeeded, about the estimate; their t ratios; and the fit's robust errors."""

    values: Array
    ratios: Array
    errors: Array
    failures: int
    kind: str
    description: str


def block_resampler(fit: Fit, length: Any = None) -> resamplers.Blocks:
    shortest = fit.problem.dependence.shortest_block()
    codes = compact(timeline(fit.built.sample.table).period)
    size = int(codes.max()) + 1
    if length is None:
        length = max(1, min(int(np.ceil(max(1.5 * size ** (1 / 3), shortest))), size // 2))
    if count(length, "block_length") > size // 2:
        raise OptionError(f"block_length can be at most half of the {size:,} periods.")
    return resamplers.Blocks(size, codes, length)


def _el_probabilities(fit: Fit) -> Array:
    """Brown and Newey's: those that make the moments zero at the fit's estimate."""
    pooled = replace(fit.problem, pooling=Pooling.clusters(fit.problem.dependence))
    rows = pooled.units.at(fit.estimate.theta).rows()
    lam = multipliers(rows, np.ones(len(rows)), -1.0)
    if lam is None:
        raise NotApplicableError(
            "No reweighting of the observations satisfies the moments at this estimate. Use "
            "kind='pairs'."
        )
    ratios = 1 / (1 - rows @ lam)
    return ratios / ratios.sum()


def _resampler(
    fit: Fit, kind: str, options: dict[str, Any]
) -> tuple[resamplers.Resampler, str, str]:
    """The resampler, the kind in effect, and a description."""
    if kind == "block":
        blocks = block_resampler(fit, options.get("block_length"))
        return blocks, kind, f"circular blocks of {blocks.length} periods"
    units = fit.problem.dependence.resampled(fit.n)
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
            resamplers.Counts(size, codes, _el_probabilities(fit)),
            kind,
            f"EL probabilities on {what}{why}",
        )
    return resamplers.Counts(size, codes), kind, f"pairs, equal probabilities on {what}{why}"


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
    converged(fit.estimate, "fit to be resampled")
    estimator, problem, centre = fit.estimator, fit.problem, fit.estimate
    errors = studentising_errors(estimator, problem, centre)
    resampler, used, description = _resampler(fit, kind, options)
    if isinstance(resampler, resamplers.Counts) and resampler.probabilities is not None:
        # With a first step, or a fixed kappa, this population's own estimate is not the fit's.
        population = problem.reweighted(resampler.on_rows(resampler.size * resampler.probabilities))
        centre = estimator.fit(population, centre)
        converged(centre, "fit under the EL probabilities")
    task = _Draw(estimator, problem, centre, resampler)
    found = [draw for draw in replicate(task, reps, seed, n_jobs, "bootstrap") if draw is not None]
    failures = report_failures(len(found), reps, resampler.why_draws_fail)
    deviations = np.array([draw[0] for draw in found]) - fit.basis @ centre.theta
    ratios = deviations / np.array([draw[1] for draw in found])
    return Draws(fit.params + deviations, ratios, errors, failures, used, description)


def report_failures(successes: int, reps: int, cause: str) -> int:
    if not successes:
        raise ConvergenceError(f"All {reps} bootstrap draws failed. {cause}")
    if reps - successes > 0.01 * reps:
        warn(
            f"{reps - successes} of {reps} bootstrap draws failed and are left out, which can "
            f"bias the results. {cause}"
        )
    return reps - successes
