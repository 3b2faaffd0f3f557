"""The Durbin-Wu-Hausman test of whether instruments are needed at all."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import column_names, listing, position
from momentreg.errors import NotApplicableError
from momentreg.fitting.covariance.sandwich import ROUNDING
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.reduced_form import (
    endogenous_forms,
    require_endogenous,
)
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.linalg import (
    independent_columns,
    quadratic_form,
    triangle,
    triangular_inverse,
)


def require_endogeneity_test(fit: Fit) -> None:
    """Refuse a fit that plainly has no test of endogeneity. It reads no data."""
    require_endogenous(fit, "endogeneity_test")
    _require_one_equation(fit)


def _require_one_equation(fit: Fit) -> None:
    if len(fit.built.equations) > 1:
        raise NotApplicableError(
            "endogeneity_test is for one equation. Fit the equation on its own."
        )


def endogeneity_test(fit: Fit, variables: Any = None) -> HypothesisTest:
    """The control-function regression: do the first-stage residuals explain the response?"""
    fit = fit.with_dummies
    form = endogenous_forms(fit, "endogeneity_test")[0]
    _require_one_equation(fit)
    names = [fit.names[j] for j in form.endogenous]
    variables = names if variables is None else column_names(variables)
    tested = sorted({position(name, names, "endogenous regressor") for name in variables})
    if not tested:
        raise NotApplicableError("Name at least one endogenous regressor.")
    both = form.instruments @ form.coefficients.values + form.residuals
    y, x, controls = both[:, 0], both[:, 1:], form.residuals[:, 1:][:, tested]
    # Under the null the tested regressors are instruments, so only the others are projected.
    controls = controls @ _orthonormaliser(controls)
    fitted = x - form.residuals[:, 1:] + controls @ (controls.T @ form.residuals[:, 1:])
    restricted = y - x @ np.linalg.solve(fitted.T @ fitted, fitted.T @ y)
    added = controls - fitted @ np.linalg.solve(fitted.T @ fitted, fitted.T @ controls)
    added = added @ _orthonormaliser(added)
    score, df = added.T @ restricted, added.shape[1]
    null, columns = (
        f"{listing(names[j] for j in tested)} can be treated as exogenous",
        fit.width + df,
    )
    if fit.sandwich.perfect or np.isnan(fit.errors[form.endogenous][tested]).any():
        return unavailable("Test of endogeneity", null, df, fit.why_singular(df))
    if fit.problem.homoskedastic and not fit.options.small:
        return chi2_test(
            "Durbin test of endogeneity",
            null,
            fit.n * (score @ score) / (restricted @ restricted),
            df,
        )
    left = restricted - added @ score
    if fit.problem.homoskedastic:
        name, variance = "Wu-Hausman test of endogeneity", np.eye(df) * (left @ left) / fit.n
    else:
        name, variance = (
            "Robust Durbin-Wu-Hausman test",
            fit.problem.dependence.outer(scaled(added, left), fit.problem.mass),
        )
    statistic = quadratic_form(score, variance) / fit.small_factor(columns)
    noise = variance.diagonal().min() < ROUNDING * (left @ left) / fit.n
    if np.isnan(statistic) or noise or not fit.can_test(df):
        return unavailable(name, null, df, fit.why_singular(df))
    return chi2_test(name, null, statistic, df, fit.law(df, columns))


def _orthonormaliser(tall: Array) -> Array:
    kept, _, upper = independent_columns(triangle(tall))
    return np.eye(tall.shape[1])[:, kept] @ triangular_inverse(upper)
