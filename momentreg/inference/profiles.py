"""The test of a null from a statistic that is profiled over the other parameters."""

from __future__ import annotations

import numpy as np

from momentreg.errors import ConvergenceError, IdentificationError, NotApplicableError
from momentreg.estimators.estimate import OUTSIDE_HULL, Null, Profile, search_advice
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.null_failures import why_null_fails
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.distributions import Law
from momentreg.numerics.linalg import SingularError
from momentreg.numerics.newton import SearchResult

ASSUMES_MOMENTS = (
    "This test assumes that the moments hold; wald_test() does not with misspecified=True."
)
_SINGULAR_SCORE = "At the fit under the null, the covariance of the score is singular."


def borrowed_note(fit: Fit, test: str) -> str:
    """A sentence if the "ratio", "score" or "subset" statistic is another estimator's."""
    lender = fit.estimator.lender(fit, test)
    if lender is None:
        return ""
    return (
        f"This test uses the criterion of {lender}, not that of {fit.estimator.label}, so it is "
        "centred on that estimator's estimate."
    )


def profile_notes(fit: Fit, profile: Profile) -> list[str]:
    notes = [profile.note, ASSUMES_MOMENTS if fit.options.misspecified else ""]
    return [note for note in notes if note]


def require_cosines(fit: Fit) -> None:
    if not fit.problem.dependence.has_own_law or fit.conditional:
        return
    if reason := fit.why_untestable(fit.problem.moments.q):
        raise NotApplicableError(f"This test weights all moments. {reason} Or use wald_test().")


def profile_law(fit: Fit, profile: Profile, df: int) -> Law:
    """Under EWC, a statistic that holds J fixed has the law of the Wald test (Hwang and Sun)."""
    moments = fit.problem.moments
    if not fit.problem.dependence.has_own_law or fit.conditional:
        return fit.law(df)
    require_cosines(fit)
    if profile.extra_df or moments.q == moments.k:
        return fit.law(df)
    j = fit.estimator.overidentification(fit, "j").value
    return fit.law(df, spent=moments.q - moments.k, j=j)


def is_impossible(fit: Fit, fixed: Null, found: SearchResult) -> bool:
    """Whether an infinite statistic speaks against the null, and not against the search.

    It does if no reweighting satisfies the moments, or if there was no parameter to search over.
    """
    nothing_free = len(fixed) == fit.problem.moments.k
    return found.failure == OUTSIDE_HULL or (nothing_free and found.value == np.inf)


def _evaluated(fit: Fit, profile: Profile, fixed: Null) -> SearchResult:
    """The profile at a null. If a matrix is singular there, the error gives any known cause."""
    try:
        return profile.evaluate(fixed)
    except SingularError:
        if cause := why_null_fails(fit, fixed, None):
            raise IdentificationError(f"The fit under the null is singular. {cause}") from None
        raise


def profile_test(fit: Fit, profile: Profile, fixed: Null) -> HypothesisTest:
    df = len(fixed) + profile.extra_df
    if fit.sandwich.perfect:
        return unavailable(profile.name, fit.null(fixed), df, fit.why_singular(df))
    law = profile_law(fit, profile, df)
    found, notes = _evaluated(fit, profile, fixed), profile_notes(fit, profile)
    if found.failure == OUTSIDE_HULL:
        # The score of a parameter that drops out is zero, which is no evidence against the null.
        if fit.conditional and (cause := why_null_fails(fit, fixed, None)):
            raise IdentificationError(f"The fit under the null is singular. {cause}")
        notes.append("Under the null, zero is outside the convex hull of the moments.")
    elif is_impossible(fit, fixed, found):
        notes.append("Under the null, the moments or their weights are not finite.")
    elif found.failure is not None:
        advice = why_null_fails(fit, fixed, found) or (
            f"{search_advice(found.failure)} Or use wald_test(), which needs no such fit."
        )
        raise ConvergenceError(
            f"The fit under the null did not converge: {found.failure}. {advice}"
        )
    if np.isnan(found.value):
        return unavailable(profile.name, fit.null(fixed), df, _SINGULAR_SCORE)
    if found.value < -1e-6:
        notes.append(
            "The null fits better than the estimate, which is only a local optimum. Refit "
            "with multistart=."
        )
    statistic = found.value / fit.score_factor()
    return chi2_test(profile.name, fit.null(fixed), statistic, df, law, " ".join(notes))
