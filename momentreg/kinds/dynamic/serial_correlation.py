"""Arellano and Bond's (1991) test for serial correlation in a dynamic panel's residuals.

Lags are valid instruments only if the errors in levels are not serially correlated. Their first
differences then are correlated at lag 1, but at no longer lag. So the test at lag 2 checks the
instruments.

Let du_it be the differenced residual, w_i the entity's weight, and m the lag. The statistic

    z = sum_i r_i / sqrt(sum_i r_i^2 + 2 sum_i r_i d'psi_i + d'Vd)

is standard normal under the null. It uses

    r_i = w_i sum_t du_it du_i,t-m,
    d = sum_i w_i sum_t du_i,t-m (the derivative of du_it in theta),

the estimate's influence rows psi_i, and its covariance V. The last two terms under the square root
allow for the noise in the estimate. With clusters, r_i and psi_i are first summed within them.
"""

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

# A variance below this share of sum_i r_i^2 counts as zero.
_ZERO_VARIANCE = 1e-12


def ar_test(fit: Fit, panel: BuiltPanel, order: int) -> HypothesisTest:
    """Test that the differenced residuals are uncorrelated at the lag ``order``.

    It uses first differences even if the fit used forward deviations. Under ``transform="none"`` it
    uses the residuals themselves.
    """
    what = "differenced residuals" if panel.is_transformed else "residuals"
    name = f"Arellano-Bond AR({order}) test"
    null = f"the {what} are uncorrelated at lag {order}"
    has_difference = panel.residual.stacking.differences.present  # (periods, entities)
    if not (has_difference[order:] & has_difference[:-order]).any():
        reason = f"No entity has two {what} that are {order} {plural('period', order)} apart."
        return unavailable(name, null, df=1, reason=reason)

    r, d = _products_and_derivative(fit, panel, order)
    variance = _variance(fit, r, d)
    # A perfect fit has no residuals to test. The "not" makes a variance of NaN fail too.
    if fit.sandwich.perfect or not variance > _ZERO_VARIANCE * (r @ r):
        return unavailable(name, null, df=1, reason=fit.why_singular(restrictions=1))
    z = float(r.sum() / np.sqrt(variance))
    return HypothesisTest(name, null, z, pvalue=float(two_sided(z)), df=1, distribution="N(0, 1)")


def _products_and_derivative(fit: Fit, panel: BuiltPanel, order: int) -> tuple[Array, Array]:
    """The r_i of all entities, and the vector d, at the fit's estimate."""
    stacking = panel.residual.stacking
    differences = stacking.differences
    # The residual has internal parameters of its own, which are this matrix times the fit's theta.
    # The two bases turn those parameters, and theta, into the user's.
    from_theta = solve(panel.residual_basis, fit.basis)
    # The residual in levels of each row, with its (rows, parameters) derivative as slope().
    in_levels = panel.residual.equation.at(from_theta @ fit.estimate.theta, ALL)

    # These two have shape (periods, entities), and are zero where there is no difference.
    current = differences.apply(stacking.grid(in_levels.value))
    weighted_lag = np.zeros(current.shape)
    weighted_lag[order:] = current[:-order] * panel.residual.weight
    r = np.einsum("tn,tn->n", current, weighted_lag)

    # Transposing the difference gives the multiplier of each row's residual in levels.
    row_multipliers = stacking.at_rows(differences.apply_transpose(weighted_lag))
    return r, row_multipliers @ in_levels.slope() @ from_theta


def _variance(fit: Fit, r: Array, d: Array) -> float:
    """The variance of ``sum_i r_i``, which stands under the square root of the statistic.

    The formula takes psi_i at the final estimate, without Windmeijer's correction, while V may have
    it. So the result can be negative. Then, and under ``misspecified=True``, this uses the
    influence rows behind V, which makes the variance ``sum_i (r_i + d'psi_i)^2``.
    """
    problem = fit.problem
    estimator = fit.estimator

    def covariance_of_sums(*columns: Array) -> Array:
        """The covariance matrix of the columns' totals, under the fit's dependence."""
        return problem.dependence.outer(np.array(columns).T, problem.mass)

    if not fit.options.misspecified:
        uncorrected_rows = estimator.conventional_without_options(problem, fit.estimate)
        psi = uncorrected_rows(problem.observations())
        covariance = covariance_of_sums(r, psi @ d)
        # A fit with unadjusted standard errors gets the robust test, so its own V is not used.
        d_v_d = covariance[1, 1] if problem.homoskedastic else d @ fit.sandwich.matrix @ d
        variance = covariance[0, 0] + 2 * covariance[0, 1] + d_v_d
        if variance > 0:
            return float(variance)
    psi = influence_rows(estimator, problem, fit.estimate, fit.options.misspecified)
    return float(covariance_of_sums(r + psi @ d)[0, 0])
