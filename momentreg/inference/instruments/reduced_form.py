"""The reduced form of one linear equation, from which instrument diagnostics are made."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.fitting.sandwich import ROUNDING
from momentreg.numerics.arrays import Array, times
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


def _require_linear(fit: Fit, what: str) -> None:
    fit.require_unconditional(what, "Fit '2sls' to examine the spline instruments.")
    source = fit.built.source
    if source.moments.factors() is None or not source.moments.linear:
        raise NotApplicableError(
            f"{what} is for linear equations with instruments. For other models see weak_iv_test()."
        )
    if source.departure:
        raise NotApplicableError(f"{what} does not go with {source.departure}. Fit without it.")
    if source.generated:
        raise NotApplicableError(
            f"{what} does not account for the first step of expect(), so it does not apply."
        )


def reduced_form(
    fit: Fit, equation: int = 0, also: Collection[int] = (), under_null: bool = False
) -> ReducedForm:
    """``also`` lists exogenous regressors to treat as endogenous and their own instruments.

    With ``under_null``, a robust covariance uses the columns themselves and not their residuals,
    as a score test does. That keeps a test's size with few clusters or many lags.
    """
    factors, coordinates = fit.problem.moments.factors(), fit.built.source.coordinates
    assert factors is not None
    local = factors.residuals.at(fit.estimate.theta)
    u, slope = local.rows()[:, equation], local.pull(np.eye(factors.residuals.q)[equation])
    z = factors.instruments[equation]
    root = inverse_root(z.T @ z)
    explained = root @ (z.T @ slope)
    rest = slope - times(z, root.T @ explained)
    # A parameter's regressor is exogenous if the instruments span it, whatever its name.
    directions = inverse(fit.basis)
    outside = np.linalg.norm(triangle(rest) @ directions, axis=0)
    inside = np.linalg.norm(explained @ directions, axis=0)
    endogenous = [j for j in range(len(outside)) if outside[j] > 1e-9 * inside[j] or j in also]
    controls = explained @ coordinates.chart(dict.fromkeys(endogenous, 0.0)).matrix
    floor = np.full(controls.shape[1], 0.0)
    included = independent_columns(controls, floor)[1]
    excluded = complement(included)
    moves = (
        -np.array(
            [coordinates.chart({i: float(i == j) for i in endogenous}).offset for j in endogenous]
        )
        .reshape(-1, len(outside))
        .T
    )
    own = root @ (z.T @ u)
    values = excluded.T @ np.column_stack([own, explained @ moves])
    residuals = np.vstack([u - z @ (own @ root), times(rest, moves).T]).T
    scales = np.sqrt((values**2).sum(axis=0) + (residuals**2).sum(axis=0)) + 1e-300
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
        rows = np.concatenate([instruments.T * column for column in errors.T]).T
        covariance = fit.problem.dependence.outer(rows, fit.problem.mass)
        pooled = np.repeat((errors**2).sum(axis=0), size) / fit.n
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
    _require_linear(fit, what)
    forms = [reduced_form(fit, j) for j in range(len(fit.built.equations))]
    forms = [form for form in forms if form.endogenous]
    if not forms:
        raise NotApplicableError(f"{what} does not apply: the model has no endogenous regressor.")
    if any(len(form.coefficients.values) < len(form.endogenous) for form in forms):
        raise NotApplicableError(
            f"{what} needs each equation to be identified by its own instruments."
        )
    return forms
