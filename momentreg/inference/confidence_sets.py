"""Confidence sets for one parameter, as the values that a test does not reject.

Unlike an estimate plus or minus some standard errors, such a set inherits whatever its test is
robust to, such as weak instruments or few clusters. This module turns the user's ``kind=`` into a
test, and hides the difference between the two forms of test. A ``DirectTest`` finds its own set.
A ``Profile`` needs a fit under the null at each value, and ``ProfileSet`` searches over those.
"""

from __future__ import annotations

from typing import Any

from momentreg.checks import choice, listing, number
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.estimate import Null, Profile
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import DirectTest
from momentreg.inference.hypotheses.profile_sets import ProfileSet
from momentreg.inference.hypotheses.ratio import ratio_test
from momentreg.inference.hypotheses.score import score_statistic
from momentreg.inference.instruments.tf import TfInterval
from momentreg.inference.instruments.weak_iv import weak_iv
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.inference.profiles import profile_notes, profile_test
from momentreg.inference.resampling.wild import WildTest

# The tests that can be inverted, each with the options that it takes.
_OPTIONS_BY_TEST: dict[str, tuple[str, ...]] = {
    "lr": (),  # likelihood ratio
    "jar": (),  # jackknife Anderson-Rubin
    "tf": (),  # the t test, with a critical value that depends on the first-stage F
    "score": ("suspect", "local", "sigma"),
    "ar": ("form",),  # Anderson-Rubin
    "k": ("form",),  # Kleibergen's K
    "clr": ("form",),  # conditional likelihood ratio
    "wild": ("reps", "weights", "seed"),  # the wild bootstrap of t
    "wild-ar": ("reps", "weights", "seed"),  # the wild bootstrap of Anderson-Rubin
}


def invertible_test(fit: Fit, j: int, kind: str, options: dict[str, Any]) -> Profile | DirectTest:
    """Check the user's ``kind`` and options, and set up that test of parameter j."""
    kind = choice(kind, _OPTIONS_BY_TEST, "kind of test")
    unknown = [name for name in options if name not in _OPTIONS_BY_TEST[kind]]
    if unknown:
        valid = _OPTIONS_BY_TEST[kind]
        takes = f"It takes only {listing(valid)}." if valid else "That test takes no options."
        raise OptionError(f"kind={kind!r} has no option {listing(unknown)}. {takes}")
    if kind == "lr":
        return ratio_test(fit, [j])
    if kind == "score":
        return score_statistic(fit, **options).profile(fit)
    if kind == "tf":
        return TfInterval(fit, j)
    if kind == "wild":
        return WildTest(fit, [j], kind="t", **options)
    if kind == "wild-ar":
        return WildTest(fit, [j], kind="ar", **options)
    return weak_iv(fit, [j], kind, **options)


def evaluate_at(fit: Fit, test: Profile | DirectTest, fixed: Null) -> HypothesisTest:
    """Run a test of either form on the null ``fixed``, which maps positions to values."""
    if isinstance(test, DirectTest):
        return test.test(fixed)
    return profile_test(fit, test, fixed)


def conf_set(fit: Fit, test: Profile | DirectTest, j: int, alpha: float) -> ConfidenceSet:
    """The values of parameter j that ``test`` does not reject at significance alpha."""
    alpha = number(alpha, "alpha", 0, 1)
    if fit.sandwich.perfect:  # There is no residual.
        raise NotApplicableError(f"No confidence set is available. {fit.why_degenerate}")
    if isinstance(test, DirectTest):
        intervals = test.intervals(j, alpha)
        notes = [test.note]
    else:
        search = ProfileSet(fit, test, j, alpha)
        intervals = search.intervals()
        notes = [*profile_notes(fit, test), *search.notes()]
    return ConfidenceSet(fit.names[j], test.name, alpha, intervals, " ".join(notes))
