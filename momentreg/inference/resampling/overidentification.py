"""The overidentification test against its bootstrap law, in a world where the moments hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import count
from momentreg.errors import ConvergenceError, IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate, SolvedProblem
from momentreg.estimators.problem import Problem
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import refit, require_reweighting
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.outcomes import HypothesisTest
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.bootstrap import el_probabilities
from momentreg.inference.resampling.units import blocks_or_entities, independent_units
from momentreg.moments.variance.dependence import Clustered
from momentreg.moments.violations import Recentred
from momentreg.numerics.runtime.replicates import replicate


@dataclass(frozen=True)
class _Draw:
    """One statistic; infinite if the draw has no solution."""

    estimator: Estimator
    problem: Problem
    warm: Estimate
    resampler: resamplers.Resampler
    kind: str | None

    def __call__(self, rng: np.random.Generator) -> float:
        with np.errstate(all="ignore"):
            try:
                problem = self.resampler.draw(self.problem, rng)
                estimate = refit(self.estimator, problem, self.warm)
                if estimate.failure is not None:
                    return np.inf
                found = self.estimator.overidentification(
                    SolvedProblem(problem, estimate), self.kind
                )
            except (IdentificationError, ConvergenceError):
                return np.inf
        return np.inf if np.isnan(found.value) else found.value


def _world(fit: Fit) -> tuple[Problem, resamplers.Resampler, str]:
    problem, theta = fit.problem, fit.estimate.theta
    fit.built.require("rows")
    if problem.dependence.serial:
        resampler, description = blocks_or_entities(fit, None)
        centre = problem.sums(theta)[0] / fit.n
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
    task = _Draw(fit.estimator, problem, fit.estimate, resampler, kind)
    draws = np.array(list(replicate(task, reps, seed, n_jobs, "j_test")))
    own, failed = fit.estimator.overidentification(fit, kind).value, int(np.isinf(draws).sum())
    note = f"{failed} of {reps} draws have no solution, and count as infinite." if failed else ""
    pvalue = (1 + int((draws >= own / problem.source.inflation * (1 - 1e-9)).sum())) / (reps + 1)
    return replace(test, pvalue=pvalue, distribution=f"{reps} draws, {description}", note=note)
