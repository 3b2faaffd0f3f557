"""Tests of whether the moments hold: all of them (J and Sargan's), or some of them (C).

With q moments and k parameters, the estimate can set only k combinations of the moments to zero.
If the model is right, the other q - k, the *overidentifying restrictions*, are near zero too.

Each method has its own statistic, which its ``Estimator`` computes. This module checks that the
test applies and can be computed, makes the small-sample correction, and finds the p-value. In the
formulas, g is the total of the moments at the estimate, and S is its variance.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import column_names, listing, plural
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.estimators.efficient import projected_j
from momentreg.estimators.estimate import require_converged
from momentreg.estimators.quadratic import one_step
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.inference.profiles import borrowed_note
from momentreg.numerics.arrays import Array, reciprocal
from momentreg.numerics.linalg import cholesky, independent_columns

_ALL_HOLD = "all moment conditions hold"
# A moment is named as part of a dependent combination of length one if its entry is above this.
_INVOLVED = 1e-3
# A parameter is unidentified if no more than this share of its Jacobian's length is left.
_UNIDENTIFIED_SHARE = 1e-10


def require_overidentified(fit: Fit) -> None:
    """Refuse a fit that has no overidentifying restrictions. Its instruments must be columns."""
    fit.require_unconditional("j_test", "Use spec_test().")
    moments = fit.problem.moments
    if moments.q == moments.k:
        raise NotApplicableError(
            f"The model is exactly identified, with as many moments as parameters ({moments.q}), "
            "so it has no overidentifying restrictions to test."
        )


def j_test(fit: Fit, kind: str | None = None) -> HypothesisTest:
    """Test the null that all moments hold, against chi-squared(q - k).

    For efficient GMM the statistic is Hansen's ``J = g'S^-1 g``. ``kind`` is "j", "lr" (the
    likelihood ratio), "lm" (the Lagrange multiplier), "sargan", or None for the method's own.
    """
    fit = fit.with_dummies
    require_overidentified(fit)
    problem = fit.problem
    df = problem.moments.q - problem.moments.k
    if kind == "sargan":
        return _sargan_test(fit, df)
    statistic = fit.estimator.overidentification(fit, kind)
    dependent = _dependent_data_moments(fit)
    if dependent:
        reason = (
            f"The covariance of the moments is singular, because a combination of {dependent} does "
            "not vary in the data. Drop one of those moments."
        )
        return unavailable(statistic.name, _ALL_HOLD, df, reason)
    # J usually needs S only in the q - k directions that the estimate leaves over. A dynamic
    # panel's J is its two-step criterion, which inverts all of S.
    rank_needed = problem.moments.q if fit.built.j_test_needs_full_rank else df
    # A homoskedastic S is not made from the units' scores, so few units cannot lower its rank.
    is_exempt = problem.homoskedastic and rank_needed > df
    if np.isnan(statistic.value) or not (fit.can_test(rank_needed) or is_exempt):
        return unavailable(statistic.name, _ALL_HOLD, df, fit.why_singular(rank_needed))
    corrected = statistic.value / fit.score_correction()
    return chi2_test(statistic.name, _ALL_HOLD, corrected, df, fit.law(df))


def _dependent_data_moments(fit: Fit) -> str:
    """The names of the data moments that make S singular, for a message; empty if none do.

    This is for minimum distance, whose moments are statistics of the data less their values in the
    model. Those are never dropped as redundant, since their models may differ.
    """
    if fit.problem.source.separable is None:
        return ""
    covariance = fit.problem.covariance(center=True).matrix(fit.estimate.theta)
    if cholesky(covariance) is not None:
        return ""
    per_std_error = reciprocal(np.sqrt(covariance.diagonal()))
    _, eigenvectors = np.linalg.eigh(covariance * np.outer(per_std_error, per_std_error))
    is_involved = np.abs(eigenvectors[:, 0]) > _INVOLVED
    return listing(np.array(fit.built.moment_names)[is_involved])


def _sargan_test(fit: Fit, df: int) -> HypothesisTest:
    """Sargan's test, which is J under homoskedasticity, whatever the fit's method and covariance.

    For one equation with instruments Z it is ``g'(Z'Z)^-1 g / sigma^2``, at the one-step estimate.
    """
    fit.problem.require_homoskedastic("Sargan's test")
    # As a twin, the new problem shares the sums that the fit's own has computed.
    problem = replace(fit.problem, homoskedastic=True, twin=fit.problem)
    search = one_step(problem)
    require_converged(search, "one-step fit behind this test")
    # This form of J is valid at any consistent estimate, whether efficient or not.
    statistic = projected_j(problem, search.x, center=False)
    if np.isnan(statistic.value) or fit.sandwich.perfect:
        return unavailable(statistic.name, _ALL_HOLD, df, fit.why_singular(df))
    note = fit.built.advice.on_sargan_test  # A kind of model may have a caution of its own.
    if not note and not fit.problem.homoskedastic:
        note = (
            "Sargan's test assumes independent, homoskedastic errors, although this fit's "
            "standard errors do not."
        )
    return chi2_test(
        statistic.name, _ALL_HOLD, statistic.value / fit.score_correction(), df, note=note
    )


def require_c_test(fit: Fit) -> None:
    """Refuse a method that has no criterion to compare with and without some instruments."""
    fit.require_unconditional("c_test", "Use spec_test().")
    if fit.built.source.coded_instruments is not None:  # As for UJIVE.
        raise NotApplicableError(
            "c_test compares the criterion with and without the suspect instruments, and "
            f"{fit.estimator.label} has no criterion. Use j_test(), or refit with 'liml'."
        )


def c_test(fit: Fit, instruments: Any) -> HypothesisTest:
    """Test the null that the moments of some instruments hold, given that the others do.

    The statistic is J less the J of the other moments alone, which are fitted again with their own
    block of S. For a likelihood method it is the difference of the likelihood ratios. It is
    chi-squared, with a degree of freedom for each moment tested.
    """
    require_c_test(fit)
    moments = fit.problem.moments
    # The (q, n_trusted) orthonormal columns of ``trusted`` combine the moments into those left.
    trusted, suspect_names = fit.built.moments_without(_instrument_names(instruments))
    n_moments, n_trusted = trusted.shape
    df = n_moments - n_trusted
    require_identified(fit, trusted, suspect_names)
    null = f"the moments of {suspect_names} hold, given that the others do"
    reason = fit.why_untestable(moments.q)
    if reason:
        return unavailable("C test", null, df, reason)
    statistic = fit.estimator.subset(fit, trusted)
    note = borrowed_note(fit, "subset")  # Says so if the criterion is another method's.

    # Under the EWC covariance, which alone has its own law, the distribution depends on the J of
    # the trusted moments. Weighting them has also *spent* one of the covariance's degrees of
    # freedom for each of their overidentifying restrictions.
    df_of_trusted = n_trusted - moments.k
    j_of_trusted = 0.0
    if df_of_trusted and fit.problem.dependence.has_own_law:
        j_of_trusted = max(fit.estimator.efficient_gmm(fit).criterion - statistic.value, 0.0)
    law = fit.law(df, spent=df_of_trusted, j=j_of_trusted)
    return chi2_test(statistic.name, null, statistic.value / fit.score_correction(), df, law, note)


def moment_positions(fit: Fit, instruments: Any) -> list[int]:
    """The positions of the moments of the instruments that a user names."""
    return fit.built.moment_positions(_instrument_names(instruments))


def _instrument_names(instruments: Any) -> list[Any]:
    """The user's instrument or instruments as a list, which must not be empty."""
    names = column_names(instruments)
    if not names:
        raise OptionError("Name at least one instrument.")
    return names


def require_identified(fit: Fit, trusted: Array, suspect_names: str) -> None:
    """Raise an error unless the trusted moments identify every parameter.

    ``trusted`` has q rows, and a column for each trusted combination of the moments.
    ``suspect_names`` lists what was left out, for the message.
    """
    k = fit.problem.moments.k
    _, jacobian = fit.problem.sums(fit.estimate.theta)
    trusted_jacobian = trusted.T @ jacobian
    n_trusted = len(trusted_jacobian)
    if n_trusted >= k:
        floor = _UNIDENTIFIED_SHARE * np.linalg.norm(jacobian, axis=0)
        identified, _, _ = independent_columns(trusted_jacobian, floor)
        if len(identified) == k:
            return
    raise IdentificationError(
        f"Too few valid instruments: without {suspect_names}, the model has {n_trusted} "
        f"{plural('moment', n_trusted)} for {k} {plural('parameter', k)}, and is not identified. "
        "Name fewer instruments as suspect."
    )
