"""The reduced form of one linear equation, from which instrument diagnostics are made."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.fitting.covariance.sandwich import ROUNDING
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.models.built import Built
from momentreg.moments.protocol import Local
from momentreg.numerics.arrays import Array, beside, squares, times
from momentreg.numerics.linalg import (
    cholesky,
    cholesky_solve,
    complement,
    independent_columns,
    inverse,
    inverse_root,
    quadratic_form,
    triangle,
)
from momentreg.numerics.newton import Point, minimise


@dataclass(frozen=True)
class Coefficients:
    """A matrix of estimates and their covariance, indexed (column, row, column, row)."""

    values: Array
    covariance: Array

    def variance(self, left: Array, right: Array) -> Array:
        """The covariance of two combinations of the columns."""
        return np.einsum("a,aibj,b->ij", left, self.covariance, right)

    def ratio(self, combination: Array) -> float:
        """The Wald statistic that a combination of the columns is zero."""
        return quadratic_form(self.values @ combination, self.variance(combination, combination))

    def within(self, span: Array) -> Coefficients:
        """The coefficients of the combinations in the columns of ``span``."""
        return Coefficients(
            self.values @ span, np.einsum("ac,aibj,bd->cidj", span, self.covariance, span)
        )

    def smallest(self) -> float:
        """The least ratio of any combination, searched from each homoskedastic stationary one."""
        size = self.values.shape[1]
        if size == 1:
            return self.ratio(np.ones(1))
        cross, noise = self.values.T @ self.values, np.einsum("aibi->ab", self.covariance)
        vectors = linalg.eigh(cross, cross + noise)[1]
        found = [self.within(np.roll(vectors, -j, axis=1))._descend() for j in range(size)]
        return min((value for value in found if np.isfinite(value)), default=np.nan)

    def _descend(self) -> float:
        """Minimise the ratio of the first column plus any multiple of the others."""

        def objective(x: Array, ceiling: float) -> Point | None:
            b = np.append(1.0, x)
            factor = cholesky(self.variance(b, b))
            if factor is None:
                return None
            p = cholesky_solve(factor, self.values @ b)
            value = float(p @ self.values @ b) / 2
            if not value <= ceiling:
                return None
            slope = np.einsum("aibj,b,j->ia", self.covariance, b, p) + np.einsum(
                "aibj,a,j->ib", self.covariance, b, p
            )
            net = self.values - slope
            hessian = net.T @ cholesky_solve(factor, net) - np.einsum(
                "i,aibj,j->ab", p, self.covariance, p
            )
            gradient = p @ (self.values - slope / 2)
            return Point(
                value, gradient[1:], hessian[1:, 1:], np.eye(len(x)), 0.5, 1e-12 * (1 + value)
            )

        return 2 * minimise(objective, np.zeros(self.values.shape[1] - 1), None, 30).value


@dataclass(frozen=True)
class ReducedForm:
    """The regression of (residual, endogenous regressors) on the instruments.

    The exogenous regressors are partialled out, the excluded instruments are orthonormal, and the
    columns are divided by ``scales``. ``endogenous`` holds parameter positions; ``residuals`` is
    what the instruments leave, and ``columns`` counts all instruments. The equation's own
    instruments times ``controls`` are an orthonormal basis of the exogenous regressors.
    """

    endogenous: list[int]
    scales: Array
    coefficients: Coefficients
    residuals: Array
    instruments: Array
    columns: int
    controls: Array

    def contrast(self, fit: Fit, fixed: dict[int, float]) -> Array:
        """The combination of the columns that is the residual under a hypothesis."""
        gaps = [fit.params[j] - fixed[j] if j in fixed else 0.0 for j in self.endogenous]
        out = np.append(1.0, gaps) * self.scales
        return out / np.linalg.norm(out)

    def unit(self, j: int) -> float:
        """The change in a coefficient that moves the residual by its own size."""
        return self.scales[0] / self.scales[1 + self.endogenous.index(j)]


def require_first_stage(fit: Fit, what: str = "first_stage") -> None:
    """Refuse as ``require_endogenous(fit.first_stage_source)`` would, without making that fit."""
    if fit.built.first_stage_model is None:
        require_endogenous(fit, what)
    else:
        _require_endogenous_model(fit.built.first_stage_model, what)


def require_endogenous(fit: Fit, what: str) -> None:
    """Refuse unless a fit is of linear equations that may have an endogenous regressor.

    It reads no data, so an equation that does not state its regressors' roles passes.
    """
    fit.require_unconditional(what, "Fit '2sls' to examine the spline instruments.")
    # Instruments are kept as codes only for one linear equation with an endogenous regressor.
    if fit.built.with_dummies is None:
        _require_endogenous_model(fit.built, what)


def _no_endogenous_regressor(what: str) -> NotApplicableError:
    return NotApplicableError(f"{what} does not apply: the model has no endogenous regressor.")


def _require_endogenous_model(built: Built, what: str) -> None:
    source = built.source
    if source.moments.product_form() is None or not source.moments.linear:
        raise NotApplicableError(
            f"{what} is for linear equations with instruments. For other models see weak_iv_test()."
        )
    if source.departure:
        raise NotApplicableError(f"{what} does not go with {source.departure}. Fit without it.")
    if source.generated:
        raise NotApplicableError(
            f"{what} does not account for the first step of expect(), so it does not apply."
        )
    if all(stated_endogenous(built, j) == [] for j in range(len(built.equations))):
        raise _no_endogenous_regressor(what)


def stated_endogenous(built: Built, equation: int) -> list[int] | None:
    """The endogenous coefficients, if the equation found them when it was built."""
    name, view = list(built.equations.items())[equation]
    if not view.states_roles or built.source.conditioning is not None:
        return None
    return [built.param_names.index(prefix_of(name) + own) for own in view.endogenous]


def _outside(fit: Fit, rest: Array, explained: Array) -> list[int]:
    """A parameter's regressor is exogenous if the instruments span it, whatever its name."""
    directions = inverse(fit.basis)
    outside, inside = (
        np.linalg.norm(own @ directions, axis=0) for own in (triangle(rest), explained)
    )
    return np.flatnonzero(outside > 1e-9 * inside).tolist()


def reduced_form(
    fit: Fit,
    equation: int = 0,
    also: Collection[int] = (),
    under_null: bool = False,
    local: Local | None = None,
) -> ReducedForm:
    """``also`` lists exogenous regressors to treat as endogenous and their own instruments.

    With ``under_null``, a robust covariance uses the columns themselves and not their residuals,
    as a score test does. That keeps a test's size with few clusters or many lags.
    ``local`` has the residuals at the estimate, if they are at hand.
    """
    factors, theta = fit.problem.moments.product_form(), fit.estimate.theta
    assert factors is not None
    local = local or factors.residuals.at(theta)
    u, unit = local.rows()[:, equation], 1.0 * (np.arange(factors.residuals.q) == equation)
    z, moments = factors.instruments[equation], factors.slices[equation]
    root = np.eye(z.shape[1]) / fit.n**0.5 if factors.orthogonal else inverse_root(z.T @ z)
    total, jacobian = fit.problem.linear_sums
    explained = root @ jacobian[moments]
    own = root @ total[moments] + explained @ theta

    endogenous = stated_endogenous(fit.built, equation)
    if endogenous is None:
        endogenous = _outside(fit, local.pull(unit) - times(z, root.T @ explained), explained)
    endogenous = sorted({*endogenous, *also})
    # The directions that move one endogenous coefficient each, and those that move none.
    used = explained.any(axis=0) | fit.basis[endogenous].any(axis=0)
    spanned, upper = np.linalg.qr(fit.basis[endogenous][:, used].T)
    moves = np.zeros((len(theta), len(endogenous)))
    moves[used] = -spanned @ np.linalg.inv(upper).T
    controls = explained[:, used] @ complement(spanned)
    included = independent_columns(controls, np.zeros(controls.shape[1]))[1]
    excluded = complement(included)
    fitted = np.column_stack([own, explained @ moves])
    values, residuals = excluded.T @ fitted, times(z, -root.T @ fitted)
    residuals += beside(u[:, None], local.pull_along(unit, moves))
    scales = np.sqrt((values**2).sum(axis=0) + squares(residuals)) + 1e-300
    values, residuals, instruments = (
        values / scales,
        residuals / scales,
        times(z, root.T @ excluded),
    )
    size, width = values.shape
    if fit.problem.homoskedastic:
        covariance = np.kron(residuals.T @ residuals / fit.n, np.eye(size))
    else:
        errors = residuals + times(instruments, values) if under_null else residuals
        covariance = fit.problem.dependence.outer(instruments, fit.problem.mass, multipliers=errors)
        pooled = np.repeat(squares(errors), size) / fit.n
        lost = covariance.diagonal() < ROUNDING * pooled
        covariance[lost], covariance[:, lost] = 0.0, 0.0
    if under_null and fit.options.small and fit.options.corrected and not fit.problem.homoskedastic:
        covariance *= fit.score_factor(z.shape[1] - size)
    else:
        covariance *= fit.small_factor(z.shape[1])
    coefficients = Coefficients(values, covariance.reshape(width, size, width, size))
    return ReducedForm(
        endogenous, scales, coefficients, residuals, instruments, z.shape[1], root.T @ included
    )


def endogenous_forms(fit: Fit, what: str) -> list[ReducedForm]:
    require_endogenous(fit, what)
    factors = fit.problem.moments.product_form()
    assert factors is not None
    wanted = [j for j in range(len(fit.built.equations)) if stated_endogenous(fit.built, j) != []]
    local = factors.residuals.at(fit.estimate.theta) if wanted else None
    forms = [reduced_form(fit, j, local=local) for j in wanted]
    forms = [form for form in forms if form.endogenous]
    if not forms:
        raise _no_endogenous_regressor(what)
    if any(len(form.coefficients.values) < len(form.endogenous) for form in forms):
        raise NotApplicableError(
            f"{what} needs each equation to be identified by its own instruments."
        )
    return forms
