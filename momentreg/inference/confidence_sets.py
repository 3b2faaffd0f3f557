"""Confidence sets by inverting a test."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import choice, listing, number
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.estimate import Null, Profile
from momentreg.fitting.fit import Fit
from momentreg.inference.direct import DirectTest
from momentreg.inference.hypotheses.ratio import ratio_test
from momentreg.inference.hypotheses.score import score_statistic
from momentreg.inference.instruments.tf import Tf
from momentreg.inference.instruments.weak_iv import (
    weak_iv,
)
from momentreg.inference.outcomes import ConfidenceSet, HypothesisTest
from momentreg.inference.profiles import profile_law, profile_notes, profile_test
from momentreg.inference.resampling.wild import WildTest
from momentreg.numerics.inversion import sublevel_set
from momentreg.numerics.linalg import SingularError

# Distances from the estimate, in standard errors, for tests that need a fit at each point.
_STEPS = np.concatenate([[0.0, 0.7, 1.4], 2 * 1.25 ** np.arange(15), [65, 100, 200, 500, 2e3, 1e4]])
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
        notes = profile_notes(fit, test)
        intervals = _profile_set(fit, test, j, alpha, notes)
    return ConfidenceSet(fit.names[j], test.name, alpha, intervals, " ".join(notes))


def _profile_set(
    fit: Fit, test: Profile, j: int, alpha: float, notes: list[str]
) -> list[tuple[float, float]]:
    coordinates, centre = fit.built.source.coordinates, fit.params[j]
    df, scale = 1 + test.extra_df, fit.scale(j)
    critical = profile_law(fit, test, df).critical(alpha, df) * fit.score_factor()
    doubtful: list[float] = []

    def margin(value: float) -> float:
        try:
            found = test.evaluate({j: value})
        except SingularError:
            return np.inf
        if found.failure is not None:
            if not found.value < 2 * critical:
                return np.inf
            doubtful.append(value)
        return found.value - critical

    ends = (coordinates.lower[j], coordinates.upper[j])
    if fit.conditional:
        # Walk outwards to the first rejection on each side.
        grid = [centre]
        for side in (-1, 1):
            for step in _STEPS[1:]:
                grid.append(float(np.clip(centre + side * step * scale, *ends)))
                if not margin(grid[-1]) <= 0:
                    break
        notes.append(
            "This is the piece around the estimate. The estimating equations can have other "
            "roots, which the test cannot reject."
        )
    else:
        steps = np.append(_STEPS, 1e6) if fit.problem.moments.linear else _STEPS
        if len(fit.names) == 1:
            # With nothing to profile out, a point is cheap.
            steps = np.interp(np.arange(0, len(steps) - 0.9, 0.125), np.arange(len(steps)), steps)
        others = [coordinates.to_user(theta)[j] for theta, _ in fit.estimate.optima]
        if np.isfinite(ends).all():
            others += np.linspace(*ends, 41).tolist()
        grid = np.clip(
            [*(centre + scale * steps), *(centre - scale * steps), *others], *ends
        ).tolist()
    intervals = sublevel_set(margin, np.array(grid), scale, ends, not fit.conditional)
    if doubtful:
        notes.append(
            f"The fit under the null did not converge at some values between {min(doubtful):.4g} "
            f"and {max(doubtful):.4g}; there the last iterate decided."
        )
    return intervals
