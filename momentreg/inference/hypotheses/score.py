"""Score tests, plain or adjusted for locally invalid instruments and parameters (Zuo)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import choice, listing, position, several
from momentreg.errors import OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import FittedProblem, Null, Profile, score_form
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.overidentification import moment_positions, require_identified
from momentreg.inference.profiles import borrowed_note
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import complement
from momentreg.numerics.newton import SearchResult


@dataclass(frozen=True)
class ScoreStatistic:
    """The score statistic of an estimator, as a function of a solved problem and a null.

    Each column of ``shifts`` shows how a violation of a suspect moment moves the internal
    moments. ``at_zero`` fixes the local parameters. For the score D with variance S, and the part
    D_o of the shifts and of the parameters that are not tested, the statistic is

        D'S^-1 D - D_o'S_oo^-1 D_o.
    """

    name: str
    estimator: Estimator
    shifts: Array
    at_zero: Null
    matched: bool

    def __call__(self, solved: FittedProblem, fixed: Null) -> SearchResult:
        if set(fixed) & set(self.at_zero):
            raise OptionError("A parameter cannot be both tested and in local=.")
        at_null = self.estimator.score(solved, {**fixed, **self.at_zero}, self.shifts, self.matched)
        found, score, weighted = at_null.found, at_null.gradient, at_null.root
        if score is None or weighted is None:
            return found
        nuisance = solved.problem.source.coordinates.chart(fixed).matrix
        others = linalg.block_diag(nuisance, np.eye(self.shifts.shape[1]))
        statistic = score_form(score, weighted) - score_form(score @ others, weighted @ others)
        return replace(found, value=statistic / solved.problem.width)

    def profile(self, fit: Fit) -> Profile:
        return Profile(self.name, partial(self, fit), note=borrowed_note(fit, "score"))


def score_statistic(
    fit: Fit, suspect: Any = None, local: Any = None, sigma: str = "matched"
) -> ScoreStatistic:
    """Check the options of ``score_test``, and return the statistic that they describe."""
    fit.require_unconditional("score_test", "Use lr_test().")
    matched = choice(sigma, ("matched", "plain"), "sigma") == "matched"
    local = several(local)
    at_zero = {position(name, fit.names, "parameter in local"): 0.0 for name in local}
    basis = fit.built.source.moment_basis
    doubted = [] if suspect is None or not len(suspect) else moment_positions(fit, suspect)
    shown = [fit.built.moment_names[j] for j in doubted]
    # How a shift in each suspect moment shows in the internal moments.
    shifts = np.linalg.qr(np.linalg.inv(basis)[:, doubted])[0]
    if doubted or at_zero:
        fit.require_usual_law(
            "The adjusted score test", "Use cov_type='HAC', or drop the suspect instruments."
        )
    if doubted:
        require_identified(fit, complement(shifts), listing(shown))
    adjusted = listing([*shown, *local])
    name = f"Score test, adjusted for {adjusted}" if adjusted else "Score test"
    return ScoreStatistic(name, fit.estimator, shifts, at_zero, matched)
