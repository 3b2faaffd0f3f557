"""Confidence sets by inverting a test."""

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
from momentreg.inference.instruments.tf import Tf
from momentreg.inference.instruments.weak_iv import (
    weak_iv,
)
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.inference.profiles import profile_notes, profile_test
from momentreg.inference.resampling.wild import WildTest

_OPTIONS = {
    **dict.fromkeys(("lr", "jar", "tf"), ()),
    "score": ("suspect", "local", "sigma"),
    **dict.fromkeys(("ar", "k", "clr"), ("form",)),
    **dict.fromkeys(("wild", "wild-ar"), ("reps", "weights", "seed")),
}


def inverted(fit: Fit, j: int, kind: str, options: dict[str, Any]) -> Profile | DirectTest:
    """The test of one parameter that ``kind`` names."""
    kind = choice(kind, _OPTIONS, "kind of test")
    if unknown := [name for name in options if name not in _OPTIONS[kind]]:
        raise OptionError(
            f"kind={kind!r} has no option {listing(unknown)}. 'score' takes suspect, local and "
            "sigma; 'ar', 'k' and 'clr' take form; 'wild' and 'wild-ar' take reps, weights, seed."
        )
    if kind == "lr":
        return ratio_test(fit, [j])
    if kind == "score":
        return score_statistic(fit, **options).profile(fit)
    if kind == "tf":
        return Tf(fit, j)
    if kind in ("wild", "wild-ar"):
        return WildTest(fit, [j], "t" if kind == "wild" else "ar", **options)
    return weak_iv(fit, [j], kind, **options)


def evaluate_at(fit: Fit, test: Profile | DirectTest, fixed: Null) -> HypothesisTest:
    return test.test(fixed) if isinstance(test, DirectTest) else profile_test(fit, test, fixed)


def conf_set(fit: Fit, test: Profile | DirectTest, j: int, alpha: float) -> ConfidenceSet:
    alpha = number(alpha, "alpha", 0, 1)
    if fit.sandwich.perfect:
        raise NotApplicableError(f"No confidence set is available. {fit.why_degenerate}")
    if isinstance(test, DirectTest):
        intervals, notes = test.intervals(j, alpha), [test.note]
    else:
        inversion = ProfileSet(fit, test, j, alpha)
        intervals = inversion.intervals()
        notes = [*profile_notes(fit, test), *inversion.notes()]
    return ConfidenceSet(fit.names[j], test.name, alpha, intervals, " ".join(notes))
