"""The reduced form of a linear equation, from which most diagnostics of its instruments are made.

The equation is ``y = X b + W c + u``, with m endogenous regressors X, controls W and L excluded
instruments. Its *reduced form* here is the regression of the 1 + m *columns* (u, X) on all
instruments, where u is the residual at the estimate. The residual at any other b is a combination
of those columns, so this one regression serves the first stage and the test of every null.

A fit holds neither X nor W, but only the residual's derivative in theta, which is minus the
regressors in the solvers' coordinates. The columns are recovered from that derivative.

The ``require_`` functions refuse a model that has no reduced form. Their argument ``what`` is the
name of the member that asked, for the message.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.fitting.covariance.sandwich import ROUNDING
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.inference.instruments.coefficients import Coefficients
from momentreg.models.built import Built
from momentreg.moments.protocol import Local, ProductForm
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, beside, column_squares, times
from momentreg.numerics.linalg import (
    complement,
    gram_root,
    independent_columns,
    inverse,
    inverse_root,
)

# A regressor is exogenous if what the instruments leave of it is at most this share of what they
# explain, in length.
_EXOGENOUS_SHARE = 1e-9
# Keeps the scale of a column of zeros above zero.
_TINY = 1e-300


@dataclass(frozen=True)
class ReducedForm:
    """The regression of the columns (u, X) on the excluded instruments, net of the controls.

    Each column is divided by its length. So divided, and with the controls partialled out, the
    columns equal ``instruments @ coefficients.values + residuals``.

    Attributes
    ----------
    endogenous : list of int
        The positions of X's coefficients among the user's parameters, in increasing order.
    scales : array of 1 + m
        The length by which each column was divided.
    coefficients : Coefficients
        The (L, 1 + m) coefficients of the excluded instruments, and their covariance under the
        fit's ``cov_type``, with any small-sample correction.
    residuals : array of shape (n, 1 + m)
        What all the instruments leave of the columns.
    instruments : array of shape (n, L)
        An orthonormal basis of what the controls leave of the excluded instruments.
    n_instruments : int
        The number of all instruments, with the controls.
    controls : Array
        The equation's instruments times this matrix are an orthonormal basis of the controls.
    """

    endogenous: list[int]
    scales: Array
    coefficients: Coefficients
    residuals: Array
    instruments: Array
    n_instruments: int
    controls: Array

    @property
    def n_excluded(self) -> int:
        """L, the number of excluded instruments."""
        return len(self.coefficients.values)

    def column_of(self, j: int) -> int:
        """The position among the columns of the regressor that has parameter j."""
        return 1 + self.endogenous.index(j)

    def null_combination(self, fit: Fit, fixed: dict[int, float]) -> Array:
        """The combination of the columns, of length one, that is the residual under a null.

        That residual is ``u + X (estimate - value)``. ``fixed`` gives the values by position, and
        an endogenous coefficient that it lacks stays at its estimate.
        """
        distances = [fit.params[j] - fixed[j] if j in fixed else 0.0 for j in self.endogenous]
        combination = np.append(1.0, distances) * self.scales
        return combination / np.linalg.norm(combination)

    def natural_scale(self, j: int) -> float:
        """The change in parameter j that moves the residual by its own length."""
        return self.scales[0] / self.scales[self.column_of(j)]


def endogenous_forms(fit: Fit, what: str) -> list[ReducedForm]:
    """The reduced form of each equation that has an endogenous regressor; at least one."""
    require_endogenous(fit, what)
    product_form = fit.problem.moments.product_form()
    assert product_form is not None
    # An equation that does not state its regressors' roles gives None, and must be examined.
    equations = [
        j for j in range(len(fit.built.equations)) if stated_endogenous(fit.built, j) != []
    ]
    at_estimate = product_form.residuals.at(fit.estimate.theta) if equations else None
    forms = [reduced_form(fit, j, at_estimate=at_estimate) for j in equations]
    forms = [form for form in forms if form.endogenous]
    if not forms:
        raise _no_endogenous_regressor(what)
    if any(form.n_excluded < len(form.endogenous) for form in forms):
        raise NotApplicableError(
            f"{what} needs each equation to be identified by its own instruments, but one has "
            "fewer excluded instruments than endogenous regressors."
        )
    return forms


def reduced_form(
    fit: Fit,
    equation: int = 0,
    *,
    also: Collection[int] = (),
    under_null: bool = False,
    at_estimate: Local | None = None,
) -> ReducedForm:
    """Compute the reduced form of one equation of a linear model.

    Parameters
    ----------
    equation : int
        The position of the equation.
    also : collection of int
        Parameters of exogenous regressors that are to be tested. Each such regressor joins X, and
        becomes an excluded instrument for itself.
    under_null : bool
        Whether a robust covariance uses the columns themselves and not their residuals, as a score
        test does. That keeps a test's size with few clusters or many lags.
    at_estimate : Local, optional
        All equations' residuals and their derivatives at the estimate, if they are at hand.
    """
    product_form = fit.problem.moments.product_form()
    assert product_form is not None
    if at_estimate is None:
        at_estimate = product_form.residuals.at(fit.estimate.theta)
    u = at_estimate.rows()[:, equation]
    this_equation = np.eye(product_form.residuals.q)[equation]

    # Q = z @ root.T is an orthonormal basis of all instruments, and q_x stands for Q'x.
    z = product_form.instruments[equation]
    root, q_u, q_slope = _on_orthonormal_instruments(fit, product_form, equation)

    endogenous = stated_endogenous(fit.built, equation)
    if endogenous is None:
        endogenous = _unspanned_regressors(
            fit, at_estimate.pull(this_equation) - times(z, root.T @ q_slope), q_slope
        )
    endogenous = sorted({*endogenous, *also})
    to_endogenous, q_controls = _split_regressors(fit, endogenous, q_slope)
    q_excluded = complement(q_controls)

    q_columns = np.column_stack([q_u, q_slope @ to_endogenous])
    values = q_excluded.T @ q_columns
    # The columns less their fitted values. Adding in place saves a copy of n rows.
    residuals = times(z, -root.T @ q_columns)
    # ``pull_along`` gives the residual's derivative in these directions, which is X.
    residuals += beside(u[:, None], at_estimate.pull_along(this_equation, to_endogenous))
    scales = np.sqrt((values**2).sum(axis=0) + column_squares(residuals)) + _TINY
    values = values / scales
    residuals = residuals / scales
    instruments = times(z, root.T @ q_excluded)

    n_instruments = z.shape[1]
    covariance = _covariance(fit, values, residuals, instruments, under_null=under_null)
    covariance *= _correction(fit, n_instruments, len(values), under_null=under_null)
    coefficients = Coefficients(values, covariance)
    controls = root.T @ q_controls
    return ReducedForm(
        endogenous, scales, coefficients, residuals, instruments, n_instruments, controls
    )


def _on_orthonormal_instruments(
    fit: Fit, product_form: ProductForm, equation: int
) -> tuple[Array, Array, Array]:
    """R, ``Q'u`` and ``Q' du/dtheta``, where ``Q = Z R'`` makes the instruments Z orthonormal.

    The last two come from the moments' sums, and so need no pass over the data.
    """
    z = product_form.instruments[equation]
    # Orthogonal instruments are known to have Z'Z = n I.
    root = np.eye(z.shape[1]) / fit.n**0.5 if product_form.orthogonal else inverse_root(z.T @ z)
    total_at_zero, jacobian = fit.problem.linear_sums
    its_moments = product_form.slices[equation]
    q_slope = root @ jacobian[its_moments]
    q_u = root @ total_at_zero[its_moments] + q_slope @ fit.estimate.theta
    return root, q_u, q_slope


def stated_endogenous(built: Built, equation: int) -> list[int] | None:
    """The positions of an equation's endogenous coefficients; None if it does not state them."""
    name, view = list(built.equations.items())[equation]
    if not view.states_roles or built.source.conditioning is not None:  # The latter is given=.
        return None
    return [built.param_names.index(prefix_of(name) + regressor) for regressor in view.endogenous]


def _unspanned_regressors(fit: Fit, unexplained_slope: Array, q_slope: Array) -> list[int]:
    """The parameters whose regressors the instruments do not span, whatever their names.

    ``unexplained_slope`` (n, k) is what the instruments leave of the residual's derivative in
    theta, and ``q_slope`` has that derivative's coefficients on the orthonormal instruments.
    """
    to_regressors = inverse(fit.basis)  # From derivatives in theta to those in the user's params.
    # The root has only k rows, and keeps the length of every combination.
    unexplained = np.linalg.norm(gram_root(unexplained_slope) @ to_regressors, axis=0)
    explained = np.linalg.norm(q_slope @ to_regressors, axis=0)
    return np.flatnonzero(unexplained > _EXOGENOUS_SHARE * explained).tolist()


def _split_regressors(fit: Fit, endogenous: list[int], q_slope: Array) -> tuple[Array, Array]:
    """Separate X from the controls, by the directions of theta that do and do not move b.

    ``q_slope`` has the coefficients of the residual's derivative on the orthonormal instruments Q.

    Returns
    -------
    to_endogenous : array of shape (k, m)
        Column j lowers the j-th endogenous coefficient by one, and keeps the others. So the
        residual's derivative times this matrix is X, plus some combination of the controls.
    q_controls : Array
        Q times this matrix is an orthonormal basis of the controls.
    """
    gradients = fit.basis[endogenous]
    in_equation = q_slope.any(axis=0) | gradients.any(axis=0)
    moving_b, upper = np.linalg.qr(gradients[:, in_equation].T)
    to_endogenous = np.zeros((q_slope.shape[1], len(endogenous)))
    to_endogenous[in_equation] = -moving_b @ np.linalg.inv(upper).T
    controls = q_slope[:, in_equation] @ complement(moving_b)
    _, q_controls, _ = independent_columns(controls, np.zeros(controls.shape[1]))
    return to_endogenous, q_controls


def _covariance(
    fit: Fit, values: Array, residuals: Array, instruments: Array, *, under_null: bool
) -> Array:
    """The uncorrected covariance of the (L, 1 + m) coefficients ``values``.

    Its shape is (1 + m, L, 1 + m, L).
    """
    n_excluded, n_columns = values.shape
    shape = (n_columns, n_excluded, n_columns, n_excluded)
    if fit.problem.homoskedastic:
        return np.kron(residuals.T @ residuals / fit.n, np.eye(n_excluded)).reshape(shape)
    errors = residuals + times(instruments, values) if under_null else residuals
    # The scores are the products of each column of ``errors`` with each instrument.
    covariance = fit.problem.dependence.outer(instruments, fit.problem.mass, multipliers=errors)
    # Where the scores cancel, as within clusters, make sure that the variance is seen as singular.
    homoskedastic_variances = np.repeat(column_squares(errors), n_excluded) / fit.n
    is_rounding = covariance.diagonal() < ROUNDING * homoskedastic_variances
    covariance[is_rounding] = 0.0
    covariance[:, is_rounding] = 0.0
    return covariance.reshape(shape)


def _correction(fit: Fit, n_instruments: int, n_excluded: int, *, under_null: bool) -> float:
    """The small-sample correction that multiplies the coefficients' covariance."""
    if under_null and fit.options.small and fit.options.corrected and not fit.problem.homoskedastic:
        # The excluded instruments are not fitted under the null, so only the controls count.
        return fit.score_correction(n_instruments - n_excluded)
    return fit.small_sample_correction(n_instruments)


def require_first_stage(fit: Fit, what: str = "first_stage") -> None:
    """Refuse if ``fit.first_stage_source`` plainly has no endogenous regressor, but do not fit it.

    That is the fit itself, or a linear fit that has the same first stage.
    """
    if fit.built.first_stage_model is None:
        require_endogenous(fit, what)
    else:
        _require_endogenous_model(fit.built.first_stage_model, what)


def require_endogenous(fit: Fit, what: str) -> None:
    """Refuse unless a fit is of linear equations that may have an endogenous regressor.

    It reads no data, so an equation that does not state its regressors' roles passes.
    """
    fit.require_unconditional(
        what, "Use it after fit('2sls'), whose instruments are splines of given=."
    )
    # Instruments are kept as codes only for one linear equation with an endogenous regressor.
    if fit.built.with_dummies is None:
        _require_endogenous_model(fit.built, what)


def _require_endogenous_model(built: Built, what: str) -> None:
    """Refuse a model that is not plain linear IV, or states that all regressors are exogenous."""
    source = built.source
    if source.moments.product_form() is None or not source.moments.linear:
        raise NotApplicableError(
            f"{what} is for linear equations with instruments, and does not apply to "
            f"{model_in_words(source)}. For a test that allows weak instruments, use "
            "weak_iv_test()."
        )
    if source.irregular_or_constrained_option:
        raise NotApplicableError(
            f"{what} does not apply to a model with {source.irregular_or_constrained_option}. "
            "Build the model without that."
        )
    if source.has_generated_regressors:
        raise NotApplicableError(
            f"{what} does not account for the first step of expect(), so it does not apply."
        )
    if all(stated_endogenous(built, j) == [] for j in range(len(built.equations))):
        raise _no_endogenous_regressor(what)


def _no_endogenous_regressor(what: str) -> NotApplicableError:
    return NotApplicableError(f"{what} does not apply: the model has no endogenous regressor.")


def model_in_words(source: Source) -> str:
    """A phrase for a refusal, which says how a model differs from one plain linear equation."""
    product_form = source.moments.product_form()
    if product_form is None:
        return "this kind of model"
    if not source.moments.linear:
        return "a model with nonlinear moments"
    if source.irregular_or_constrained_option:
        return f"a model with {source.irregular_or_constrained_option}"
    if source.has_generated_regressors:
        return "a model with expect()"
    if len(product_form.instruments) > 1:
        return "a system of equations"
    return "a model with given=" if source.box is None else "a model with bounds="
