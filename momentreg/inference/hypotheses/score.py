"""Score tests, plain or adjusted for locally invalid instruments and parameters (Zuo)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import choice, listing, position, several
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.estimate import Null, Profile
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.overidentification import moment_positions, require_identified
from momentreg.inference.profiles import borrowed_note
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement, quadratic_form
from momentreg.numerics.newton import Solution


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
    if (doubted or at_zero) and fit.problem.dependence.cosines is not None:
        raise NotApplicableError(
            "The adjusted score test has no known law under EWC. Use cov_type='HAC', or drop the "
            "suspect instruments."
        )
    if doubted:
        require_identified(fit, complement(shifts), listing(shown))

    def evaluate(fixed: Null) -> Solution:
        if set(fixed) & set(at_zero):
            raise OptionError("A parameter cannot be both tested and in local=.")
        at_null = fit.estimator.score(fit, {**fixed, **at_zero}, shifts, matched)
        found, score, weighted = at_null.found, at_null.gradient, at_null.root
        if score is None or weighted is None:
            return found
        nuisance = fit.built.source.coordinates.chart(fixed).matrix
        others = np.zeros((len(score), nuisance.shape[1] + len(doubted)))
        others[: len(nuisance), : nuisance.shape[1]] = nuisance
        others[len(nuisance) :, nuisance.shape[1] :] = np.eye(len(doubted))
        statistic = _explained(score, weighted) - _explained(score @ others, weighted @ others)
        return replace(found, value=statistic / fit.problem.width)

    adjusted = listing([*shown, *local])
    name = f"Score test, adjusted for {adjusted}" if adjusted else "Score test"
    return Profile(name, evaluate, note=borrowed_note(fit, "score"))


def _explained(score: Array, weighted: Array) -> float:
    return quadratic_form(score, weighted.T @ weighted) if len(score) else 0.0
