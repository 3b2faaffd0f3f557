"""The bootstrap of any fit's estimates, for ``Results.bootstrap``.

Each draw estimates the model again on a random version of the problem, first steps included. The
moments are not recentred. Each draw is also *studentised*: its deviation from the estimate is
divided by its own misspecification-robust standard error, so that percentile-t intervals do not
assume that the moments hold.

The *scheme*, which the user calls ``kind``, says how the problem is drawn. The first five draw
independent units, which are rows, clusters or small absorbed levels.

- "multiplier" gives each unit a random positive mass.
- "pairs" draws them with replacement.
- "el" does so with the empirical likelihood (EL) probabilities, under which the moments hold.
- "adaptive" is "el" unless the overidentification test rejects, and then "pairs".
- "wild" gives each unit's residuals a random sign.
- "block" draws runs of consecutive periods.
- "parametric" draws a published vector of moments from its normal distribution.

Start reading at ``bootstrap``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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
from momentreg.estimators.estimate import Estimate, require_converged
from momentreg.estimators.likelihood.cressie_read import solve_multipliers
from momentreg.estimators.problem import Pooling, Problem
from momentreg.fitting.covariance.sandwich import influence_rows
from momentreg.fitting.fit import Fit
from momentreg.fitting.refits import refit, require_reweighting
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.resampling import resamplers
from momentreg.inference.resampling.units import blocks_or_entities, by_clusters, independent_units
from momentreg.models.features import Feature
from momentreg.moments.variance.dependence import Clustered, Dependence
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.replicates import replicate, require_serial

_SCHEMES = ("multiplier", "pairs", "el", "adaptive", "block", "wild", "parametric")
_SCHEMES_OF_OPTION = {
    "weights": ("multiplier", "wild"),
    "block_length": ("block",),
    "pretest_alpha": ("adaptive",),
}
# More failed draws than this share give a warning.
_TOLERATED_FAILURES = 0.01
# A draw with replacement holds about 63% of the units. More moments per unit than this get a
# warning, as their covariance is then often singular.
_MOST_MOMENTS_PER_UNIT = 0.6


@dataclass(frozen=True)
class Draws:
    """The bootstrap draws that succeeded, in the user's parameters.

    Attributes
    ----------
    values : array, draws x parameters
        The fit's estimate, plus each draw's deviation from the value that is true for the draws.
    ratios : array, draws x parameters
        Each deviation over that draw's standard error.
    errors : array of parameters
        The fit's own standard errors, computed as those of the draws are.
    failures : int
        How many draws were left out.
    kind : str
        The scheme that was used. For "adaptive" it is the one that the pretest chose.
    description : str
        The scheme and its units, in words.
    """

    values: Array
    ratios: Array
    errors: Array
    failures: int
    kind: str
    description: str


class _Scheme(NamedTuple):
    """A scheme as set up for one fit.

    Attributes
    ----------
    name, description : str
        The value of ``kind`` in effect, and the scheme in words.
    resampler : Resampler
        Makes the random problems.
    dependence : Dependence
        The dependence between the rows that the standard errors must allow for.
    """

    name: str
    description: str
    resampler: resamplers.Resampler
    dependence: Dependence


def can_bootstrap(fit: Fit) -> bool:
    """Whether some scheme suits the fit's method, model and covariance. It reads no data.

    ``passes(check, *arguments)`` is true if that call raises no refusal.
    """
    dependence = fit.problem.dependence
    if not passes(require_reweighting, fit.estimator, "The bootstrap"):
        return False
    if not dependence.clusters and not passes(fit.require_in_memory, "The bootstrap"):
        return False
    if not fit.built.allows(Feature.ROWS):  # Without rows, only "parametric" can apply.
        separable = fit.problem.source.separable
        return separable is not None and separable.published
    # The first asks for the "block" scheme, and the second for those on independent units.
    return passes(dependence.shortest_block) or passes(dependence.resampled_units, fit.n)


def bootstrap(
    fit: Fit, reps: int, kind: str, seed: Any, n_jobs: int, options: dict[str, Any]
) -> Draws:
    """Check the arguments, and make ``reps`` studentised draws by the scheme ``kind``.

    ``options`` has those of ``weights``, ``block_length`` and ``pretest_alpha`` that were given.
    """
    kind = choice(kind, _SCHEMES, "kind of bootstrap")
    reps = count(reps, "reps")
    _check_request(fit, kind, options)
    scheme = _set_up_scheme(fit, kind, options)
    _warn_if_too_many_moments(fit, scheme.resampler)

    has_error = fit.errors > 0
    errors = _studentising_errors(fit.estimator, fit.problem, fit.estimate, scheme.dependence)
    errors = np.where(has_error, errors, np.nan)
    truth = _population_estimate(fit, scheme.resampler)
    task = _DrawTask(
        fit.estimator, fit.problem, truth, scheme.resampler, scheme.dependence, has_error
    )
    summed_task = _on_cluster_sums(fit, task)
    if summed_task is not None:
        task = summed_task
    elif fit.built.sample.table.partitioned:
        require_serial(n_jobs, "Each of these draws reads the Dask frame, on all its workers")

    draws = [draw for draw in replicate(task, reps, seed, n_jobs, "bootstrap") if draw is not None]
    cause = scheme.resampler.why_draws_fail
    if fit.built.takes_bounds and not fit.problem.moments.linear:
        cause += " If the search drifts in some draws, bounds= on the model can stop that."
    failures = report_failures(len(draws), reps, cause)
    deviations = np.array([draw.linear_part for draw in draws]) - fit.basis @ truth.theta
    deviations[:, fit.errors == 0] = 0.0  # Constraints fix these parameters.
    # Simulated moments add noise that resampling the data does not show.
    root_inflation = fit.problem.source.inflation**0.5
    return Draws(
        values=fit.params + root_inflation * deviations,
        ratios=deviations / np.array([draw.errors for draw in draws]),
        errors=root_inflation * errors,
        failures=failures,
        kind=scheme.name,
        description=scheme.description,
    )


def _check_request(fit: Fit, kind: str, options: dict[str, Any]) -> None:
    """Refuse options of another scheme, and a fit that cannot be resampled."""
    for option in options:
        owners = _SCHEMES_OF_OPTION[option]
        if kind not in owners:
            raise OptionError(
                f"{option} belongs to kind={' or '.join(map(repr, owners))}, not {kind!r}."
            )
    # On a Dask frame, a draw can only put a mass on clusters.
    if kind in ("wild", "block") or not fit.problem.dependence.clusters:
        fit.require_in_memory(
            f"The {kind} bootstrap" if kind in ("wild", "block") else "A bootstrap of single rows",
            "Fit with cluster=, and use kind='multiplier' or 'pairs'.",
        )
    require_converged(fit.estimate, "fit to be resampled")
    require_reweighting(fit.estimator, "The bootstrap")
    if not (fit.errors > 0).any():
        raise NotApplicableError(f"Resampling cannot estimate a variance. {fit.why_degenerate}")
    if kind != "parametric":
        fit.built.require(Feature.ROWS)


def report_failures(successes: int, reps: int, cause: str) -> int:
    """Return the number of failed draws. Raise an error if all failed, and warn if many did."""
    if not successes:
        raise ConvergenceError(f"All {reps} bootstrap draws failed. {cause}")
    failures = reps - successes
    if failures > _TOLERATED_FAILURES * reps:
        warn(
            f"{failures} of {reps} bootstrap draws failed and are left out, which can "
            f"bias the results. {cause}"
        )
    return failures


# The schemes.


def _set_up_scheme(fit: Fit, kind: str, options: dict[str, Any]) -> _Scheme:
    """The scheme called ``kind``, on the units that suit this fit."""
    resampler: resamplers.Resampler
    if kind == "parametric":
        resampler = resamplers.Parametric(fit.problem, fit.estimate.theta)
        return _Scheme(kind, "normal draws of the moments", resampler, fit.problem.dependence)
    if kind == "block":
        resampler, description = blocks_or_entities(fit, options.get("block_length"))
        return _Scheme(kind, description, resampler, fit.problem.dependence)
    return _scheme_on_independent_units(fit, kind, options)


def _scheme_on_independent_units(fit: Fit, kind: str, options: dict[str, Any]) -> _Scheme:
    """The multiplier, wild, pairs, EL or adaptive scheme."""
    units = independent_units(fit)
    on_units = f"on {units.size:,} {units.name}"
    dependence = fit.problem.dependence
    if units.codes is not None and dependence.independent:
        dependence = Clustered([units.codes])  # Absorbed levels are drawn whole, as clusters are.

    resampler: resamplers.Resampler
    if kind == "multiplier":
        weights = options.get("weights", "two-point")
        weights = choice(weights, resamplers.MULTIPLIERS, "multiplier weights")
        resampler = resamplers.Multiplier(units.size, units.codes, weights)
        return _Scheme(kind, f"{weights} multipliers {on_units}", resampler, dependence)
    if kind == "wild":
        weights = choice(options.get("weights", "rademacher"), resamplers.SIGNS, "wild weights")
        theta = fit.estimate.theta
        resampler = resamplers.Wild(fit.problem, theta, units.size, units.codes, weights)
        return _Scheme(kind, f"wild, {weights} weights {on_units}", resampler, dependence)

    if kind != "pairs":
        fit.require_unconditional(f"The {kind!r} bootstrap", "Use kind='multiplier' or 'pairs'.")
    remark = ""
    if kind == "adaptive":
        kind, remark = _pretest(fit, options.get("pretest_alpha", 0.05))
    if kind == "el":
        probabilities = el_probabilities(fit, dependence, "Use kind='pairs'.")
        resampler = resamplers.Counts(units.size, units.codes, probabilities)
        return _Scheme(kind, f"EL probabilities {on_units}{remark}", resampler, dependence)
    resampler = resamplers.Counts(units.size, units.codes)
    return _Scheme(kind, f"pairs, equal probabilities {on_units}{remark}", resampler, dependence)


def _pretest(fit: Fit, alpha: Any) -> tuple[str, str]:
    """The adaptive scheme's choice of "el" or "pairs", and a remark for its description.

    The rule is from chapter 2 of Zuo's thesis, *Essays on Misspecified Models*.
    """
    alpha = number(alpha, "pretest_alpha", 0, 1)
    pvalue = j_test(fit).pvalue if fit.problem.overidentified else 1.0
    if pvalue >= alpha:
        return "el", f" (adaptive: the overidentification test does not reject at {alpha:g})"
    return "pairs", f" (adaptive: the overidentification test rejects at {alpha:g})"


def el_probabilities(fit: Fit, dependence: Dependence, advice: str) -> Array:
    """Brown and Newey's probabilities, under which the moments are zero at the fit's estimate.

    There is one for each row, or for each cluster of ``dependence``. They are proportional to
    ``1 / (1 - lam'g_i)``, for the moments g_i and empirical likelihood's multipliers lam.
    ``advice`` ends the refusal if there are none.
    """
    pooled = replace(fit.problem, pooling=Pooling.clusters(dependence))
    unit_rows = pooled.units.at(fit.estimate.theta).rows()  # The moments of each row or cluster.
    lam = solve_multipliers(unit_rows, np.ones(len(unit_rows)), gamma=-1.0)
    if lam is None:
        raise NotApplicableError(
            f"No reweighting of the observations satisfies the moments at this estimate. {advice}"
        )
    unscaled = 1 / (1 - unit_rows @ lam)
    return unscaled / unscaled.sum()


def _warn_if_too_many_moments(fit: Fit, resampler: resamplers.Resampler) -> None:
    """Warn if draws with replacement will often hold too few units for a weight matrix."""
    if not isinstance(resampler, resamplers.Counts) or not fit.estimator.inverts_moment_covariance:
        return
    n_units = resampler.n_units
    n_moments = fit.problem.moments.q
    if fit.problem.overidentified and n_moments > _MOST_MOMENTS_PER_UNIT * n_units:
        warn(
            f"A draw with replacement holds only about 63% of the {n_units:,} observations or "
            f"clusters. That is too few to estimate the weight matrix of {n_moments:,} moments, so "
            "many draws will be singular. Use kind='multiplier', or fewer instruments."
        )


def _population_estimate(fit: Fit, resampler: resamplers.Resampler) -> Estimate:
    """The estimate in the population that the draws come from, which is their true value.

    It is the fit's, unless units are drawn with EL probabilities. That population has an estimate
    of its own if there is a first step, or if the method is k-class with a fixed kappa.
    """
    if not isinstance(resampler, resamplers.Counts) or resampler.probabilities is None:
        return fit.estimate
    mass = resampler.on_rows(resampler.n_units * resampler.probabilities)
    estimate = fit.estimator.fit(fit.problem.reweighted(mass), fit.estimate)
    require_converged(estimate, "fit under the EL probabilities")
    return estimate


# The draws.


class _Draw(NamedTuple):
    """One draw's estimates and standard errors; NaN where the fit itself has no standard error.

    ``linear_part`` is the user's parameters less any constant that constraints add to them.
    """

    linear_part: Array
    errors: Array


@dataclass(frozen=True)
class _DrawTask:
    """Makes one draw, or None if that fails. It holds no data frame, so workers get it cheaply.

    Attributes
    ----------
    estimator, problem, resampler
        The method, the problem that is resampled, and the scheme that does so.
    warm : Estimate
        Where each search starts.
    dependence : Dependence
        The dependence between the rows, for the standard errors.
    has_error : boolean array of parameters
        Which parameters have a standard error in the fit. A draw must have one for each of those.
    """

    estimator: Estimator
    problem: Problem
    warm: Estimate
    resampler: resamplers.Resampler
    dependence: Dependence
    has_error: Array

    def __call__(self, rng: np.random.Generator) -> _Draw | None:
        with np.errstate(all="ignore"):
            try:
                problem = self.resampler.draw(self.problem, rng)
                estimate = refit(self.estimator, problem, self.warm)
                if estimate.failure is not None:
                    return None
                errors = _studentising_errors(self.estimator, problem, estimate, self.dependence)
            except (IdentificationError, ConvergenceError):
                return None
        linear_part = problem.source.coordinates.basis @ estimate.theta
        is_usable = np.isfinite(linear_part) & np.isfinite(errors) & (errors != 0)
        if not is_usable[self.has_error].all():
            return None
        return _Draw(
            np.where(self.has_error, linear_part, np.nan), np.where(self.has_error, errors, np.nan)
        )


def _on_cluster_sums(fit: Fit, task: _DrawTask) -> _DrawTask | None:
    """A faster task with the same draws, which has one row for each cluster; None if none is."""
    if not isinstance(task.resampler, resamplers.MassResampler):
        return None
    summed = by_clusters(fit)
    if summed is None:
        return None
    resampler = replace(task.resampler, codes=None)
    return replace(task, problem=summed, resampler=resampler, dependence=summed.dependence)


def _studentising_errors(
    estimator: Estimator, problem: Problem, estimate: Estimate, dependence: Dependence
) -> Array:
    """The standard errors of the user's parameters, misspecification-robust if the method can."""
    rows = influence_rows(estimator, problem, estimate, misspecified=estimator.has_robust)
    basis = problem.source.coordinates.basis
    return np.sqrt(((basis @ dependence.outer(rows, problem.mass)) * basis).sum(axis=1))
