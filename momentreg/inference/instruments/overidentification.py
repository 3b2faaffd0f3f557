"""Tests of all overidentifying restrictions, and of some of the instruments."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import column_names, listing
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.estimators.efficient import projected_j
from momentreg.estimators.estimate import converged
from momentreg.estimators.quadratic import one_step
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.inference.profiles import borrowed_note
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import cholesky, independent_columns

ALL_HOLD = "all moment conditions hold"


def require_overidentified(fit: Fit) -> None:
    """Refuse a fit that has no overidentifying restrictions. Its instruments must be columns."""
    fit.require_unconditional("j_test", "Use spec_test().")
    moments = fit.problem.moments
    if moments.q == moments.k:
        raise NotApplicableError(
            f"The model is exactly identified ({moments.q} moments and parameters), so it "
            "has no overidentifying restrictions to test."
        )


def j_test(fit: Fit, kind: str | None = None) -> HypothesisTest:
    fit = fit.with_dummies
    require_overidentified(fit)
    problem = fit.problem
    df = problem.moments.q - problem.moments.k
    if kind == "sargan":
        return _sargan(fit, df)
    found = fit.estimator.overidentification(fit, kind)
    needed = problem.moments.q if fit.built.j_test_needs_full_rank else df
    if dependent := _dependent_data_moments(fit):
        reason = f"The covariance of the moments is singular, through {dependent}. Drop one."
        return unavailable(found.name, ALL_HOLD, df, reason)
    if np.isnan(found.value) or not (
        fit.can_test(needed) or (problem.homoskedastic and needed > df)
    ):
        return unavailable(found.name, ALL_HOLD, df, fit.why_singular(needed))
    return chi2_test(found.name, ALL_HOLD, found.value / fit.score_factor(), df, fit.law(df))


def _dependent_data_moments(fit: Fit) -> str:
    """Data moments are never dropped as redundant, since their models may differ."""
    if fit.problem.source.separable is None:
        return ""
    variance = fit.problem.covariance(center=True).matrix(fit.estimate.theta)
    if cholesky(variance) is not None:
        return ""
    unit = reciprocal(np.sqrt(variance.diagonal()))
    direction = np.abs(np.linalg.eigh(variance * np.outer(unit, unit))[1][:, 0])
    return listing(np.array(fit.built.moment_names)[direction > 1e-3])


def _sargan(fit: Fit, df: int) -> HypothesisTest:
    """``g'A^-1 g / sigma^2`` at the one-step estimate, whatever the fit's method and covariance."""
    fit.problem.require_homoskedastic("Sargan's test")
    problem = replace(fit.problem, homoskedastic=True, twin=fit.problem)
    first = one_step(problem)
    converged(first, "one-step fit behind this test")
    found = projected_j(problem, first.x, False)
    if np.isnan(found.value) or fit.sandwich.perfect:
        return unavailable(found.name, ALL_HOLD, df, fit.why_singular(df))
    note = "" if fit.problem.homoskedastic else "It assumes independent, homoskedastic errors."
    note = fit.built.advice.on_sargan_test or note
    return chi2_test(found.name, ALL_HOLD, found.value / fit.score_factor(), df, note=note)


def moment_positions(fit: Fit, instruments: Any) -> list[int]:
    """The positions of the moments of the instruments that a user names."""
    return fit.built.moment_positions(_instrument_names(instruments))


def _instrument_names(instruments: Any) -> list[Any]:
    """The user's instrument or instruments as a list, which must not be empty."""
    names = column_names(instruments)
    if not names:
        raise OptionError("Name at least one instrument.")
    return names


def require_c_test(fit: Fit) -> None:
    """Refuse a method that has no criterion to compare with and without some instruments."""
    fit.require_unconditional("c_test", "Use spec_test().")
    if fit.built.source.coded is not None:
        raise NotApplicableError(
            f"c_test compares criteria, and {fit.estimator.label} has none. Use j_test(), or fit "
            "'liml'."
        )


def c_test(fit: Fit, instruments: Any) -> HypothesisTest:
    require_c_test(fit)
    kept, shown = fit.built.moments_without(_instrument_names(instruments))
    df = len(kept) - kept.shape[1]
    require_identified(fit, kept, shown)
    null = f"the moments of {shown} hold, given that the others do"
    if reason := fit.why_untestable(fit.problem.moments.q):
        return unavailable("C test", null, df, reason)
    found, note = fit.estimator.subset(fit, kept), borrowed_note(fit, "subset")
    spent, rest = kept.shape[1] - fit.problem.moments.k, 0.0
    if spent and fit.problem.dependence.has_own_law:
        rest = max(fit.estimator.efficient_gmm(fit).criterion - found.value, 0.0)
    law = fit.law(df, spent=spent, j=rest)
    return chi2_test(found.name, null, found.value / fit.score_factor(), df, law, note)


def require_identified(fit: Fit, kept: Array, shown: str) -> None:
    """Refuse unless the combinations ``kept`` of the moments identify every parameter."""
    k, jacobian = fit.problem.moments.k, fit.problem.sums(fit.estimate.theta)[1]
    left = kept.T @ jacobian
    if (
        len(left) < k
        or len(independent_columns(left, 1e-10 * np.linalg.norm(jacobian, axis=0))[0]) < k
    ):
        raise IdentificationError(
            f"Too few valid instruments: without {shown}, {len(left)} moments are left, and they "
            f"do not identify the {k} parameters. Suspect fewer instruments."
        )
