"""Montiel Olea and Pflueger's (2013) test of whether the instruments are weak."""

from __future__ import annotations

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

_ANGLES = 360


def patnaik(covariance: Array, level: float, alpha: float) -> tuple[float, float]:
    """The df and critical value of the effective F: ``df F`` is chi-squared(df, df level)."""
    if not np.trace(covariance) > 0:
        return np.nan, np.nan
    shares = np.linalg.eigvalsh(covariance) / np.trace(covariance)
    df = (1 + 2 * level) / (shares @ shares + 2 * level * shares.max())
    return float(df), float(scipy.special.chndtrix(1 - alpha, df, df * level) / df)


def worst_bias(form: ReducedForm, liml: bool) -> float:
    """The Nagar bias's bound B, as a supremum over the direction b of the structural error.

    With the covariances S1 of Q'(y, x)b and S12 of it with Q'x, it is
    ``|tr(S12 - r S1) - l| / sqrt(tr S1 tr W2)`` at an extreme eigenvalue l of
    ``S12 + S12' - r S1``. r is zero for 2SLS; for LIML, the slope of x's error on the other.
    """
    from scipy import optimize

    omega, variance, x = form.residuals.T @ form.residuals, form.coefficients.variance, np.eye(2)[1]
    # Any two independent columns give the same directions; uncorrelated ones spread them evenly.
    try:
        turn = np.linalg.inv(np.linalg.cholesky(omega))
    except np.linalg.LinAlgError:
        turn = np.eye(2)

    def loss(angle: float) -> float:
        b = np.array([np.cos(angle), np.sin(angle)]) @ turn
        own, cross = variance(b, b), variance(b, x)
        r = (b @ omega @ x) / (b @ omega @ b) if liml else 0.0
        extremes = np.linalg.eigvalsh(cross + cross.T - r * own)[[0, -1]]
        bias = np.abs(np.trace(cross - r * own) - extremes).max()
        return -float(np.nan_to_num(bias / np.sqrt(np.trace(own) * np.trace(variance(x, x)))))

    step = np.pi / _ANGLES
    best = min(step * np.arange(_ANGLES), key=loss)
    found = optimize.minimize_scalar(loss, bounds=(best - step, best + step), method="bounded")
    return -min(found.fun, loss(best))


def require_strength_test(fit: Fit) -> None:
    """Refuse a fit that plainly has no test of strength, of any kind. It reads no data."""
    require_first_stage(fit, "strength_test")
    built = fit.built.first_stage_model or fit.built
    _require_one_endogenous(built, stated_endogenous(built, 0) or [])


def _require_one_endogenous(built: Built, endogenous: list[int]) -> None:
    if len(built.equations) > 1 or len(endogenous) > 1:
        raise NotApplicableError(
            "strength_test is for one equation with one endogenous regressor. For several, see "
            "first_stage.conditional_f."
        )


def strength_test(fit: Fit, kind: str | None, tau: float, alpha: float) -> StrengthTest:
    default = "exact" if fit.built.source.coded is None else "jackknife"
    kinds = ("exact", "simplified", "jackknife")
    kind = default if kind is None else choice(kind, kinds, "kind of strength_test")
    alpha = number(alpha, "alpha", 0, 1)
    if kind == "jackknife":
        if tau != 0.1:
            raise OptionError("tau belongs to kind='exact' and 'simplified', not 'jackknife'.")
        return f_tilde(fit, alpha)
    tau, liml = number(tau, "tau", 0, 1), fit.estimator.conditions_on_strength
    fit = fit.first_stage_source
    form = endogenous_forms(fit, "strength_test")[0]
    _require_one_endogenous(fit.built, form.endogenous)
    values, covariance = form.coefficients.values[:, 1], form.coefficients.covariance[1, :, 1]
    if not np.trace(covariance) > 0:
        raise NotApplicableError(f"The first stage has no variance. {fit.why_degenerate}")
    level = (worst_bias(form, liml) if kind == "exact" else 1.0) / tau
    statistic, (df, critical) = (
        values @ values / np.trace(covariance),
        patnaik(covariance, level, alpha),
    )
    return StrengthTest(
        f"Montiel Olea-Pflueger effective F test ({kind})",
        f"the bias of {'LIML' if liml else '2SLS'} may exceed {100 * tau:g}% of its worst case",
        float(statistic),
        1 - float(scipy.special.chndtr(min(df * statistic, 1e9), df, df * level)),
        df,
        f"chi2({df:.4g}, {df * level:.4g}) / {df:.4g}",
        critical_value=critical,
    )
