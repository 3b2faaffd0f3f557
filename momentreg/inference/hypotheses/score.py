"""The score test behind ``score_test``, plain or with Zuo's adjustment.

The plain test fits the model under the null, and asks whether the criterion's gradient there, the
*score*, is zero. Zuo's adjusted test (Essays on Misspecified Models, chapter 1) keeps its size when
the model is slightly wrong in known ways: the moments of *suspect* instruments may be slightly off
zero, and so may *local* parameters that the fit sets to zero.

The score D has an entry for each parameter, and one for a shift of each suspect moment. Let V be
its variance. Let the subscript o pick all that is not tested: the shifts, the local parameters and
the free parameters. The statistic is

    D'V^-1 D - D_o' V_oo^-1 D_o

which tests what D_o leaves of the tested entries. It is chi-squared, with a degree of freedom for
each parameter tested.
"""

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
    """The score statistic, as a function of a solved problem and a null.

    It holds no data, so that a bootstrap can apply it to each draw.

    Attributes
    ----------
    name : str
        The test's title.
    estimator : Estimator
        The method, which gives D and V.
    shifts : Array
        It has q rows. Its orthonormal columns span the directions in which violations of the
        suspect moments move the moments, in the solvers' coordinates.
    at_zero : mapping
        The value zero for the position of each local parameter.
    matched : bool
        Whether a likelihood method gives the rows the same probabilities in V as in D. If not, they
        are equal in V, as in Zuo's thesis.
    """

    name: str
    estimator: Estimator
    shifts: Array
    at_zero: Null
    matched: bool

    def __call__(self, solved: FittedProblem, fixed: Null) -> SearchResult:
        """Fit under the null ``fixed``, and return that search with the statistic as its value."""
        if set(fixed) & set(self.at_zero):
            raise OptionError(
                "A parameter cannot be both tested and in local=. Remove the tested parameter "
                "from local=."
            )
        score = self.estimator.score(solved, {**fixed, **self.at_zero}, self.shifts, self.matched)
        if score.gradient is None or score.root is None:  # The fit under the null gave no score.
            return score.search
        # The columns of ``untested`` span the moves of theta that keep the tested parameters.
        untested = solved.problem.source.coordinates.chart(fixed).matrix
        to_others = linalg.block_diag(untested, np.eye(self.shifts.shape[1]))
        # The gradient is D, and V is root'root. ``score_form`` gives D'V^-1 D from the two.
        of_all = score_form(score.gradient, score.root)
        of_others = score_form(score.gradient @ to_others, score.root @ to_others)
        # Moments that are averaged over a window of periods inflate the statistic by its width.
        return replace(score.search, value=(of_all - of_others) / solved.problem.width)

    def profile(self, fit: Fit) -> Profile:
        """The statistic on one fit, as a function of the null alone."""
        return Profile(self.name, partial(self, fit), note=borrowed_note(fit, "score"))


def score_statistic(
    fit: Fit, suspect: Any = None, local: Any = None, sigma: str = "matched"
) -> ScoreStatistic:
    """Check the options of ``score_test``, and return the statistic that they describe."""
    fit.require_unconditional("score_test", "Use lr_test().")
    matched = choice(sigma, ("matched", "plain"), "sigma") == "matched"
    local = several(local)
    at_zero = {position(name, fit.names, "parameter in local"): 0.0 for name in local}
    has_suspects = suspect is not None and len(suspect) > 0
    suspect_moments = moment_positions(fit, suspect) if has_suspects else []
    suspect_names = [fit.built.moment_names[j] for j in suspect_moments]
    to_solvers_moments = np.linalg.inv(fit.built.source.moment_basis)
    shifts, _ = np.linalg.qr(to_solvers_moments[:, suspect_moments])
    if suspect_moments or at_zero:
        fit.require_usual_law(
            "The adjusted score test", "Use cov_type='HAC', or leave out suspect= and local=."
        )
    if suspect_moments:
        # To first order the adjustment drops the suspect moments, so the others must suffice.
        require_identified(fit, complement(shifts), listing(suspect_names))
    adjusted_for = listing([*suspect_names, *local])
    name = f"Score test, adjusted for {adjusted_for}" if adjusted_for else "Score test"
    return ScoreStatistic(name, fit.estimator, shifts, at_zero, matched)
