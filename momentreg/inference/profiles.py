"""From a statistic that needs a fit under the null to the test that the user sees.

The likelihood ratio and score tests fix some parameters, and fit the model again over the others.
Such a statistic is a ``Profile``. Its ``evaluate`` takes a null, which maps the positions of the
fixed parameters to their values. It returns a ``SearchResult``, whose ``value`` is the statistic,
and whose ``failure`` says why the search did not converge, or is None.

This module finds the statistic's distribution, writes the notes, and decides what a failed search
means: evidence against the null, or an error.

The distribution is chi-squared, except under the equal-weighted cosine (EWC) covariance for time
series. That is the one dependence that ``has_own_law``, and it gives a scaled F.
"""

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
    "This test assumes that the moments hold, even after a fit with misspecified=True. Use "
    "wald_test() for a test that does not."
)
_SINGULAR_SCORE = "At the fit under the null, the covariance of the score is singular."
_OUTSIDE_HULL_NOTE = (
    "Under the null, zero is outside the convex hull of the moments: no reweighting of the "
    "observations satisfies them. The statistic is therefore infinite."
)
# A statistic below this is negative by more than the searches' tolerance.
_CLEARLY_NEGATIVE = -1e-6


def profile_test(fit: Fit, profile: Profile, fixed: Null) -> HypothesisTest:
    """Fit under the null ``fixed``, and return the test with its p-value and notes."""
    # A statistic that also tests the overidentifying restrictions has extra degrees of freedom.
    df = len(fixed) + profile.extra_df
    null = fit.describe_null(fixed)
    if fit.sandwich.perfect:  # There is no residual.
        return unavailable(profile.name, null, df, fit.why_singular(df))
    law = profile_law(fit, profile, df)
    try:
        search = profile.evaluate(fixed)
    except SingularError:
        _raise_if_known_singular(fit, fixed)
        raise
    notes = [*profile_notes(fit, profile), *_check_search(fit, fixed, search)]
    if np.isnan(search.value):
        return unavailable(profile.name, null, df, _SINGULAR_SCORE)
    if search.value < _CLEARLY_NEGATIVE:
        notes.append(
            "The null fits better than the estimate, which is therefore only a local optimum. "
            "Refit with more starting points, as with multistart=20."
        )
    statistic = search.value / fit.score_correction()
    return chi2_test(profile.name, null, statistic, df, law, " ".join(notes))


def _check_search(fit: Fit, fixed: Null, search: SearchResult) -> list[str]:
    """Raise an error if the search under the null failed; explain it if the null is impossible."""
    if search.failure == OUTSIDE_HULL:  # No reweighting of the rows satisfies the moments.
        if fit.conditional:
            # A parameter that drops out has a score of zero, which is no evidence against the null.
            _raise_if_known_singular(fit, fixed)
        return [_OUTSIDE_HULL_NOTE]
    if is_impossible(fit, fixed, search):
        return ["Under the null, the moments or their weights are not finite."]
    if search.failure is None:
        return []
    advice = why_null_fails(fit, fixed, search)
    if not advice:
        advice = search_advice(search.failure, takes_bounds=fit.built.takes_bounds)
        advice = f"{advice} Or use wald_test(), which needs no such fit."
    raise ConvergenceError(f"The fit under the null did not converge: {search.failure}. {advice}")


def _raise_if_known_singular(fit: Fit, fixed: Null) -> None:
    """Raise an error that gives the cause, if one is found for a singular fit under this null."""
    cause = why_null_fails(fit, fixed, None)
    if cause:
        raise IdentificationError(f"The fit under the null is singular. {cause}") from None


def is_impossible(fit: Fit, fixed: Null, search: SearchResult) -> bool:
    """Whether an infinite statistic speaks against the null, and not against the search.

    It does if no reweighting satisfies the moments, or if there was no parameter to search over.
    """
    nothing_free = len(fixed) == fit.problem.moments.k
    return search.failure == OUTSIDE_HULL or (nothing_free and search.value == np.inf)


def profile_law(fit: Fit, profile: Profile, df: int) -> Law:
    """The distribution of a profile's statistic under the null, with ``df`` degrees of freedom.

    Under EWC, a test of the parameters alone has the distribution of the Wald test. That depends on
    the number of overidentifying restrictions and on their J statistic (Hwang and Sun 2017).
    """
    if not _weights_by_cosines(fit):
        return fit.law(df)
    require_enough_cosines(fit)
    n_overidentifying = fit.problem.moments.q - fit.problem.moments.k
    # A statistic with extra degrees of freedom tests the overidentifying restrictions too.
    if profile.extra_df or n_overidentifying == 0:
        return fit.law(df)
    j_statistic = fit.estimator.overidentification(fit, "j").value
    return fit.law(df, spent=n_overidentifying, j=j_statistic)


def require_enough_cosines(fit: Fit) -> None:
    """Refuse if an EWC covariance has too few cosines to be inverted for all the moments."""
    if not _weights_by_cosines(fit):
        return
    reason = fit.why_untestable(fit.problem.moments.q)
    if reason:
        raise NotApplicableError(
            f"This test needs to invert the covariance of all the moments. {reason} Or use "
            "wald_test()."
        )


def _weights_by_cosines(fit: Fit) -> bool:
    """Whether the fit's tests weight a fixed set of moments by their EWC covariance."""
    return fit.problem.dependence.has_own_law and not fit.conditional


def profile_notes(fit: Fit, profile: Profile) -> list[str]:
    """The notes that a profile's test and confidence set carry, whatever the null."""
    notes = []
    if profile.note:
        notes.append(profile.note)
    if fit.options.misspecified:
        notes.append(ASSUMES_MOMENTS)
    return notes


def borrowed_note(fit: Fit, test: str) -> str:
    """A note if a test uses the criterion of another method than the fit's; otherwise empty.

    ``test`` is "ratio", "score" or "subset" (the C test).
    """
    other_method = fit.estimator.borrows_from(fit, test)
    if other_method is None:
        return ""
    return (
        f"This test uses the criterion of {other_method}, not that of {fit.estimator.label}, so it "
        f"is centred on the estimate of {other_method} and not on the one reported."
    )
