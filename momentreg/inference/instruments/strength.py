"""Montiel Olea and Pflueger's (2013) test of whether the instruments are weak: ``strength_test``.

The rule that the first-stage F should exceed 10 assumes homoskedastic errors. This test holds under
any covariance, for one endogenous regressor x. Let pi be the first-stage coefficients of
orthonormal excluded instruments, and W2 their covariance. The statistic is the *effective F*,
``pi'pi / tr(W2)``.

The null is that the estimator's approximate (Nagar) bias may exceed a share tau of its worst case.
At the border of that null, the effective F has the *noncentrality* ``B / tau``, where B bounds the
relative bias. The "exact" test computes B from the covariance, and the "simplified" test takes its
upper bound of one. The "jackknife" test is another one, Mikusheva and Sun's, for many instruments.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from momentreg.checks import choice, number
from momentreg.errors import NotApplicableError, OptionError
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.jackknife import f_tilde
from momentreg.inference.instruments.reduced_form import (
    ReducedForm,
    endogenous_forms,
    require_first_stage,
    stated_endogenous,
)
from momentreg.inference.outcomes import StrengthTest
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array

# The default of the user's ``tau``.
_DEFAULT_TAU = 0.1
# The search for B scans this many directions before it refines the best.
_N_ANGLES = 360
# The noncentral chi-squared distribution is evaluated no further out than this.
_LARGEST_CHI2 = 1e9
_LINEAR_FIRST_STAGE_NOTE = (
    "This test judges the linear first stage, as if the equation were fitted by 2SLS. This "
    "model's moments are nonlinear, so the test is only a rough guide to its bias. To test a "
    "coefficient in a way that allows weak instruments, use weak_iv_test()."
)


def strength_test(fit: Fit, kind: str | None, tau: float, alpha: float) -> StrengthTest:
    """Check the user's options, and run the test. UJIVE's default is the jackknife test."""
    if kind is None:
        # Only UJIVE keeps its instruments as codes.
        kind = "exact" if fit.built.source.coded_instruments is None else "jackknife"
    else:
        kind = choice(kind, ("exact", "simplified", "jackknife"), "kind of strength_test")
    alpha = number(alpha, "alpha", 0, 1)
    if kind == "jackknife":
        if tau != _DEFAULT_TAU:
            raise OptionError(
                "tau belongs to kind='exact' and 'simplified', not 'jackknife'. Leave out tau, or "
                "pass kind='exact'."
            )
        if fit.built.first_stage_model is not None:
            raise NotApplicableError(
                "The jackknife F is for one linear equation, and this model's moments are "
                "nonlinear. Leave out kind= to test its linear first stage by the effective F."
            )
        return f_tilde(fit, alpha)
    return _effective_f_test(fit, kind, number(tau, "tau", 0, 1), alpha)


def _effective_f_test(fit: Fit, kind: str, tau: float, alpha: float) -> StrengthTest:
    """The "exact" or "simplified" test, of LIML's bias after LIML or Fuller, or else of 2SLS's."""
    liml = fit.estimator.conditions_on_strength  # True for LIML and Fuller alone.
    note = "" if fit.built.first_stage_model is None else _LINEAR_FIRST_STAGE_NOTE
    fit = fit.first_stage_source  # The fit itself, or 2SLS if it has no linear first stage.
    form = endogenous_forms(fit, "strength_test")[0]
    _require_one_endogenous(fit.built, form.endogenous)
    # The reduced form's column 0 is the residual, and its column 1 is x.
    pi = form.coefficients.values[:, 1]
    covariance = form.coefficients.covariance[1, :, 1]
    if not np.trace(covariance) > 0:
        raise NotApplicableError(f"The first stage has no variance. {fit.why_degenerate}")
    bias_bound = _bias_bound(form, liml=liml) if kind == "exact" else 1.0
    noncentrality = bias_bound / tau
    statistic = pi @ pi / np.trace(covariance)
    df, critical_value = patnaik(covariance, noncentrality, alpha)
    below = scipy.special.chndtr(min(df * statistic, _LARGEST_CHI2), df, df * noncentrality)
    method = "LIML" if liml else "2SLS"
    return StrengthTest(
        name=f"Montiel Olea-Pflueger effective F test ({kind})",
        null=f"the bias of {method} may exceed {100 * tau:g}% of its worst case",
        statistic=float(statistic),
        pvalue=1 - float(below),
        df=df,
        distribution=f"chi2({df:.4g}, {df * noncentrality:.4g}) / {df:.4g}",
        note=note,
        critical_value=critical_value,
    )


class Approximation(NamedTuple):
    """The effective degrees of freedom of the effective F, and its critical value."""

    df: float
    critical_value: float


def patnaik(covariance: Array, noncentrality: float, alpha: float) -> Approximation:
    """Patnaik's approximation to the distribution of the effective F; NaN if W2 is zero.

    Let x0 be the noncentrality, and w the eigenvalues of the ``covariance`` W2 over their sum. With
    ``df = (1 + 2 x0) / (w'w + 2 x0 max(w))``, df times F is noncentral chi-squared(df, df x0).
    """
    if not np.trace(covariance) > 0:
        return Approximation(np.nan, np.nan)
    w = np.linalg.eigvalsh(covariance) / np.trace(covariance)
    df = (1 + 2 * noncentrality) / (w @ w + 2 * noncentrality * w.max())
    quantile = scipy.special.chndtrix(1 - alpha, df, df * noncentrality)
    return Approximation(float(df), float(quantile / df))


def _bias_bound(form: ReducedForm, *, liml: bool) -> float:
    """B, the supremum of the relative Nagar bias over all true values of x's coefficient.

    Each value makes the structural error some combination b of the reduced form's two columns. Let
    S1 be the covariance of that combination's coefficients, and S12 their covariance with pi. The
    relative bias is the larger of

        |tr(S12 - r S1) - l| / sqrt(tr(S1) tr(W2))

    at the two extreme eigenvalues l of ``S12 + S12' - r S1``. For 2SLS, r is zero. For LIML, it is
    the slope of the first-stage error on the structural error. The supremum is often at an infinite
    coefficient, so the search is over the angle of b.
    """
    from scipy import optimize

    covariance_of = form.coefficients.covariance_of
    x = np.array([0.0, 1.0])
    omega = form.residuals.T @ form.residuals  # n times the covariance of the columns' errors.
    # Any two independent columns give the same directions; uncorrelated ones spread them evenly.
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(omega))
    except np.linalg.LinAlgError:
        whitening = np.eye(2)
    trace_w2 = np.trace(covariance_of(x, x))

    def minus_bias(angle: float) -> float:
        b = np.array([np.cos(angle), np.sin(angle)]) @ whitening
        s1 = covariance_of(b, b)
        s12 = covariance_of(b, x)
        r = (b @ omega @ x) / (b @ omega @ b) if liml else 0.0
        extremes = np.linalg.eigvalsh(s12 + s12.T - r * s1)[[0, -1]]
        bias = np.abs(np.trace(s12 - r * s1) - extremes).max()
        return -float(np.nan_to_num(bias / np.sqrt(np.trace(s1) * trace_w2)))

    step = np.pi / _N_ANGLES
    best = min(step * np.arange(_N_ANGLES), key=minus_bias)
    bounds = (best - step, best + step)
    refined = optimize.minimize_scalar(minus_bias, bounds=bounds, method="bounded")
    return -min(refined.fun, minus_bias(best))


def require_strength_test(fit: Fit) -> None:
    """Refuse a fit to which plainly none of the tests of strength applies. It reads no data."""
    require_first_stage(fit, "strength_test")
    # A nonlinear kind of model has a linear one that stands in for its first stage.
    built = fit.built.first_stage_model or fit.built
    _require_one_endogenous(built, stated_endogenous(built, 0) or [])


def _require_one_endogenous(built: Built, endogenous: list[int]) -> None:
    if len(built.equations) > 1 or len(endogenous) > 1:
        raise NotApplicableError(
            "strength_test is for one equation with one endogenous regressor. With several, see "
            "the conditional F of each in result.first_stage.conditional_f."
        )
