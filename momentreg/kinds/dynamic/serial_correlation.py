"""Arellano and Bond's (1991) test for serial correlation in a dynamic panel's residuals."""

from __future__ import annotations

import numpy as np

from momentreg.checks import plural
from momentreg.fitting.covariance.sandwich import influence_rows
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, unavailable
from momentreg.kinds.dynamic.built import BuiltPanel
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.distributions import two_sided
from momentreg.numerics.linalg import solve


def ar_test(fit: Fit, panel: BuiltPanel, order: int) -> HypothesisTest:
    """Arellano and Bond's ``z = sum r_i / sqrt(sum r_i^2 + 2 sum r_i d'psi_i + d'Vd)``.

    r_i is an entity's sum of products of differences ``order`` apart, and d the derivative of their
    total through the later factor.
    """
    residual, fields = panel.residual, panel.residual.fields
    what = "residuals" if fields.transform.kind == "none" else "differenced residuals"
    name, null = f"Arellano-Bond AR({order}) test", f"the {what} are uncorrelated at lag {order}"
    change = fields.differences
    if not (change.present[order:] & change.present[:-order]).any():
        reason = f"No entity has two {what} that are {order} {plural('period', order)} apart."
        return unavailable(name, null, 1, reason)
    inward = solve(panel.residual_basis, fit.basis)
    at = residual.equation.at(inward @ fit.estimate.theta, ALL)
    now, before = change.forward(fields.grid(at.value)), np.zeros(fields.shape)
    before[order:] = now[:-order] * residual.weight
    r = np.einsum("tn,tn->n", now, before)
    variance = _variance(fit, r, fields.rows(change.backward(before)) @ at.slope() @ inward)
    if fit.sandwich.perfect or not variance > 1e-12 * (r @ r):
        return unavailable(name, null, 1, fit.why_singular(1))
    z = float(r.sum() / np.sqrt(variance))
    return HypothesisTest(name, null, z, float(two_sided(z)), 1, "N(0, 1)")


def _variance(fit: Fit, r: Array, d: Array) -> float:
    problem, estimator = fit.problem, fit.estimator

    def outer(*columns: Array) -> Array:
        return problem.dependence.outer(np.array(columns).T, problem.mass)

    if not fit.options.misspecified:
        both = outer(r, estimator.ordinary(problem, fit.estimate)(problem.observations()) @ d)
        own = both[1, 1] if problem.homoskedastic else d @ fit.sandwich.matrix @ d
        if (variance := both[0, 0] + 2 * both[0, 1] + own) > 0:
            return float(variance)
    # With the rows behind V, it is a sum of squares.
    rows = influence_rows(estimator, problem, fit.estimate, fit.options.misspecified)
    return float(outer(r + rows @ d)[0, 0])
