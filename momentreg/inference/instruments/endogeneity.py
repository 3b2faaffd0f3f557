"""The Durbin-Wu-Hausman test of whether some endogenous regressors need instruments at all.

It is computed as a control-function regression: do the first-stage residuals of the tested
regressors help to explain the response? Under the null those regressors are exogenous, and they do
not. Any other endogenous regressors stay instrumented.

Fit 2SLS under the null, with the tested regressors as instruments too, and let e be its residual.
Regress the tested regressors' original first-stage residuals on the fitted regressors of that 2SLS,
and let A be an orthonormal basis of the residuals of this regression.

Adding A to the regression gives it the coefficients ``a = A'e``, and leaves the residual
``v = e - Aa``. There are three statistics, each with a degree of freedom for each column of A:

- Durbin's ``n a'a / e'e``, for unadjusted errors;
- Wu and Hausman's ``n a'a / v'v``, for unadjusted errors with ``small=True``;
- the Wald statistic ``a'V^-1 a``, where V is any other covariance of the scores ``A_i v_i``.

They are chi-squared. With ``small=True`` the last two are corrected, and reported as an F.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import column_names, listing, position
from momentreg.errors import NotApplicableError
from momentreg.fitting.covariance.sandwich import ROUNDING
from momentreg.fitting.fit import Fit
from momentreg.inference.instruments.reduced_form import (
    ReducedForm,
    endogenous_forms,
    require_endogenous,
)
from momentreg.inference.outcomes import HypothesisTest, chi2_test, unavailable
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.linalg import (
    gram_root,
    independent_columns,
    quadratic_form,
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
    """Test the null that the named endogenous regressors, by default all, are exogenous."""
    fit = fit.with_dummies
    form = endogenous_forms(fit, "endogeneity_test")[0]
    _require_one_equation(fit)
    names = [fit.names[j] for j in form.endogenous]
    variables = names if variables is None else column_names(variables)
    tested = sorted({position(name, names, "endogenous regressor") for name in variables})
    if not tested:
        raise NotApplicableError("Name at least one endogenous regressor.")
    null = f"{listing(names[j] for j in tested)} can be treated as exogenous"

    e, added = _control_function(form, tested)
    a = added.T @ e
    df = added.shape[1]
    has_no_residual = fit.sandwich.perfect
    if has_no_residual or np.isnan(fit.errors[form.endogenous][tested]).any():
        return unavailable("Test of endogeneity", null, df, fit.why_singular(df))
    if fit.problem.homoskedastic and not fit.options.small:
        return chi2_test("Durbin test of endogeneity", null, fit.n * (a @ a) / (e @ e), df)

    v = e - added @ a
    if fit.problem.homoskedastic:
        name = "Wu-Hausman test of endogeneity"
        covariance = np.eye(df) * (v @ v) / fit.n
    else:
        name = "Robust Durbin-Wu-Hausman test"
        covariance = fit.problem.dependence.outer(scale_rows(added, v), fit.problem.mass)
    n_regressors = fit.n_equation_params + df
    statistic = quadratic_form(a, covariance) / fit.small_sample_correction(n_regressors)
    # Scores can cancel, as within clusters, and leave a variance that is only rounding noise.
    is_rounding = covariance.diagonal().min() < ROUNDING * (v @ v) / fit.n
    if np.isnan(statistic) or is_rounding or not fit.can_test(df):
        return unavailable(name, null, df, fit.why_singular(df))
    return chi2_test(name, null, statistic, df, fit.law(df, n_regressors))


def _control_function(form: ReducedForm, tested: list[int]) -> tuple[Array, Array]:
    """The residual e under the null, and the orthonormal added regressors A; both have n rows.

    ``tested`` holds positions among the endogenous regressors.
    """
    # The reduced form regresses the fit's residual u and the endogenous regressors x on the
    # instruments, with the controls partialled out. Fitted values plus residuals give (u, x) back.
    columns = form.instruments @ form.coefficients.values + form.residuals
    # As u = y - x b, regressing u on x leaves the same residual as regressing y. So u stands for y.
    y = columns[:, 0]
    x = columns[:, 1:]
    x_residuals = form.residuals[:, 1:]
    # Making the tested regressors instruments adds their first-stage residuals to the others.
    new_instruments = _orthonormal_basis(x_residuals[:, tested])
    fitted = x - x_residuals + new_instruments @ (new_instruments.T @ x_residuals)
    e = y - x @ np.linalg.solve(fitted.T @ fitted, fitted.T @ y)
    on_fitted = np.linalg.solve(fitted.T @ fitted, fitted.T @ new_instruments)
    return e, _orthonormal_basis(new_instruments - fitted @ on_fitted)


def _orthonormal_basis(tall: Array) -> Array:
    """An orthonormal basis of the columns of a matrix with n rows, which may be dependent."""
    kept, _, upper = independent_columns(gram_root(tall))
    return tall @ (np.eye(tall.shape[1])[:, kept] @ triangular_inverse(upper))
