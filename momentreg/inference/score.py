"""Score tests, plain or adjusted for locally invalid instruments and parameters (Zuo)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.errors import OptionError, choice, listing, position, several
from momentreg.estimators import gmm
from momentreg.estimators.likelihood import Likelihood
from momentreg.estimators.problem import Pooling, Problem
from momentreg.estimators.quadratic import minimise_fixed
from momentreg.inference.fit import Fit
from momentreg.inference.overidentification import (
    is_efficient,
    moment_positions,
    require_identified,
)
from momentreg.inference.ratio import Profile, restricted_likelihood
from momentreg.inference.sandwich import moment_covariance
from momentreg.numerics.arrays import Array, gram
from momentreg.numerics.linalg import complement, inverse_root, quadratic_form
from momentreg.numerics.newton import Solution


def _as_likelihood(fit: Fit) -> tuple[Likelihood, Problem] | None:
    """The Cressie-Read member whose multipliers give the score, where the fit has one."""
    estimator, problem = fit.estimator, fit.problem
    if not is_efficient(fit):
        return None
    if isinstance(estimator, Likelihood):
        return (Likelihood("ET", False, 0.0) if estimator.tilted else estimator), problem
    if not isinstance(estimator, gmm.ContinuouslyUpdated) or problem.homoskedastic:
        return None
    pooled = replace(problem, pooling=Pooling.clusters(problem.dependence))
    return (Likelihood("CUE", False, 1.0), pooled) if pooled.has_independent_units else None


def score_profile(
    fit: Fit, suspect: Any = None, local: Any = None, sigma: str = "matched"
) -> Profile:
    fit.require_unconditional("score_test", "Use lr_test().")
    matched = choice(sigma, ("matched", "plain"), "sigma") == "matched"
    local = several(local)
    at_zero = {position(name, fit.names, "parameter in local"): 0.0 for name in local}
    basis = fit.built.source.moment_basis
    doubted = [] if suspect is None or not len(suspect) else moment_positions(fit, suspect)
    shown = [fit.built.moment_names[j] for j in doubted]
    # How a shift in each suspect moment shows in the internal moments.
    shifts = np.linalg.qr(np.linalg.inv(basis)[:, doubted])[0]
    if doubted:
        require_identified(fit, complement(shifts), listing(shown))
    likelihood = _as_likelihood(fit)

    def evaluate(fixed: Mapping[int, float]) -> Solution:
        if set(fixed) & set(at_zero):
            raise OptionError("A parameter cannot be both tested and in local=.")
        both = {**fixed, **at_zero}
        found, parts = (
            _gmm_score(fit, both, shifts)
            if likelihood is None
            else _likelihood_score(fit, both, shifts, matched, *likelihood)
        )
        if parts is None:
            return found
        score, weighted = parts
        nuisance = fit.built.source.coordinates.chart(fixed).matrix
        others = np.zeros((len(score), nuisance.shape[1] + len(doubted)))
        others[: len(nuisance), : nuisance.shape[1]] = nuisance
        others[len(nuisance) :, nuisance.shape[1] :] = np.eye(len(doubted))
        statistic = _explained(score, weighted) - _explained(score @ others, weighted @ others)
        return replace(found, value=statistic / fit.problem.width)

    adjusted = listing([*shown, *local])
    return Profile(f"Score test, adjusted for {adjusted}" if adjusted else "Score test", evaluate)


def _explained(score: Array, weighted: Array) -> float:
    return quadratic_form(score, weighted.T @ weighted) if len(score) else 0.0


def _likelihood_score(
    fit: Fit,
    fixed: Mapping[int, float],
    shifts: Array,
    matched: bool,
    estimator: Likelihood,
    problem: Problem,
) -> tuple[Solution, tuple[Array, Array] | None]:
    """The restricted fit; the score of parameters and shifts, and a root of its variance."""
    restricted, chart = fit.restricted(fixed, problem)
    estimate = restricted_likelihood(estimator, restricted)
    found = Solution(estimate.theta, estimate.criterion, estimate.failure)
    if not np.isfinite(estimate.criterion):
        return found, None
    local, mass = problem.units.at(chart.offset + chart.matrix @ estimate.theta), problem.unit_mass
    lam, ratio = estimate.state.dual, estimator.ratios(restricted, estimate)

    def columns(weight: Array) -> Array:
        return np.hstack([local.jacobian(weight), -weight.sum() * shifts])

    tilted, v = columns(mass * ratio), local.dot(lam)
    # These weights make the covariance times the multipliers exactly minus the moments.
    secant = np.divide(ratio - 1, v, out=np.ones(len(v)), where=np.abs(v) > 1e-8)
    root = inverse_root(gram(local.rows(), mass * secant if matched else mass))
    return found, (lam @ tilted, root @ (tilted if matched else columns(mass)))


def _gmm_score(
    fit: Fit, fixed: Mapping[int, float], shifts: Array
) -> tuple[Solution, tuple[Array, Array] | None]:
    """Newey and West's statistic, with the weights estimated under the null."""
    restricted, chart = fit.restricted(fixed)
    first = gmm.OneStep().fit(restricted)
    if first.failure is not None:
        return Solution(
            first.theta, np.inf if np.isinf(first.criterion) else np.nan, first.failure
        ), None
    root = inverse_root(
        moment_covariance(
            fit.problem, chart.offset + chart.matrix @ first.theta, fit.estimator.center
        )
    )
    found = minimise_fixed(restricted, root, [first.theta])[0]
    total, jacobian = fit.problem.sums(chart.offset + chart.matrix @ found.x)
    weighted = root @ np.hstack([jacobian, shifts])
    return found, ((root @ total) @ weighted, weighted)
