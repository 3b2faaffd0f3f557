"""Hansen and Jagannathan's distance for an asset pricing model, and the test that it is zero.

The moments g_t are the errors with which a discount factor prices some payoffs B_t in period t. Let
gbar be their mean, and let W be the inverse of the mean of ``B_t B_t'``. The *distance* delta has
``delta^2 = gbar'W gbar``. It is the root mean square by which the discount factor must change to
price every payoff. GMM with this weight matrix (``weight_matrix="hj"``) minimises it, and "hj-cov"
does the same with the payoffs less their means.

A sequential fit may first estimate other parameters, such as a risk factor's mean. Only the moments
of its last stage are then pricing errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.applicability import applies
from momentreg.checks import plural
from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, unavailable
from momentreg.moments.variance.weighting import Weighting
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.distributions import weighted_chi2_tail


class _PricingErrors(NamedTuple):
    """The pricing errors of m payoffs at the estimate, multiplied by a root of the weight matrix.

    Attributes
    ----------
    weighting : Weighting
        The weight matrix, with its derivative in each row's mass.
    root : array of shape (m, q)
        A root of ``W / n``, which is the weight matrix for the totals of the q moments.
    total : array of m
        The root times the moments' total. Its squared length is ``n delta^2``.
    net_rows : array of shape (n, m)
        The root times ``g_t + G psi_t``, for the estimate's influence rows psi. This is what period
        t adds to ``total``, once its effect on the parameters of every stage is counted.
    df : int
        The number of payoffs beyond the parameters that are fitted to price them.
    """

    weighting: Weighting
    root: Array
    total: Array
    net_rows: Array
    df: int


def hj_test(fit: Fit) -> HypothesisTest:
    """Test the null that the distance is zero, so that the model prices every payoff.

    The statistic is ``n delta^2``. W is not efficient, so this is not chi-squared.
    It is a sum of chi-squared(1) variables, weighted by the nonzero eigenvalues of the covariance
    of the weighted pricing errors at the estimate.
    """
    name = "Hansen-Jagannathan test"
    null = "the model prices every payoff"
    errors = _pricing_errors(fit, "hj_test")
    df = errors.df
    covariance = fit.problem.dependence.outer(errors.net_rows, fit.problem.mass)
    eigenvalues = np.linalg.eigvalsh(covariance * fit.score_correction())[-df:]
    if not fit.can_test(df) or not eigenvalues[0] > 0:
        return unavailable(name, null, df, fit.why_singular(df))
    statistic = float(errors.total @ errors.total)
    pvalue = weighted_chi2_tail(statistic, eigenvalues)
    return HypothesisTest(name, null, statistic, pvalue, df, f"weighted sum of {df} chi2(1)")


def hj_distance(fit: Fit) -> tuple[float, float]:
    """The distance delta, and a standard error that is valid only if delta is not zero.

    With ``lam = W gbar``, the influence of period t on ``delta^2`` is

        a_t = 2 lam'g_t - (lam'B_t)^2 - delta^2

    where the middle term comes from estimating W. The standard error of delta is that of the mean
    of a, divided by ``2 delta``.
    """
    errors = _pricing_errors(fit, "hj_distance")
    problem = fit.problem
    lam = errors.total @ errors.root
    delta_squared = float(errors.total @ errors.total) / fit.n
    # ``rows`` differentiates p'S on_g in each row's mass, here for S = sum B_t B_t'. With lam on
    # both sides of S, that gives (lam'B_t)^2.
    derivative_in_mass = errors.weighting.rows(fit.estimate.theta, p=lam, on_g=lam[:, None])
    squared_payoffs = np.asarray(derivative_in_mass(problem.moments, ALL))  # At all rows.
    weights = fit.built.sample.weights_or_ones()[:, None]
    # A net row times the total is lam'g_t. Netting out the estimate changes that only through
    # parameters of an earlier stage, since the others minimise the distance.
    a = 2 * errors.net_rows @ errors.total[:, None] - squared_payoffs - delta_squared * weights
    correction = fit.small_sample_correction(fit.n_equation_params)
    variance_of_sum = problem.dependence.outer(a, problem.mass)[0, 0] * correction
    return delta_squared**0.5, float(np.sqrt(variance_of_sum / delta_squared)) / (2 * fit.n)


def _pricing_errors(fit: Fit, what: str) -> _PricingErrors:
    """The weighted pricing errors. A fit that has none is refused, in the name of ``what``."""
    problem = fit.problem
    theta = fit.estimate.theta
    weighting = fit.estimator.pricing_weighting(problem)  # None with any other weight matrix.
    _require_pricing_fit(fit, what, has_weight_matrix=weighting is not None)
    assert weighting is not None
    root = weighting.root(theta)
    total, jacobian = problem.sums(theta)
    # The estimate's error is -H g for the method's response H, which leaves (I - G H) g.
    to_net = root - root @ jacobian @ fit.estimator.response(problem, fit.estimate)
    net_rows = problem.moments.at(theta).dot(to_net.T)
    df = _n_spare_payoffs(fit, len(root), what)
    return _PricingErrors(weighting, root, root @ total, net_rows, df)


def require_hj_distance(fit: Fit) -> None:
    """Refuse a fit that has no Hansen-Jagannathan distance, without computing its W."""
    problem = fit.problem
    source = problem.source
    # This asks whether ``pricing_weighting`` would give W, and does not call it.
    has_weight_matrix = applies(fit.estimator, "pricing_weighting", problem)
    _require_pricing_fit(fit, "hj_distance", has_weight_matrix=has_weight_matrix)
    # If some equation has no payoffs, the fit was sequential and priced its last stage alone.
    prices_all = all(payoff is not None for payoff in source.payoffs)
    n_payoffs = problem.moments.q if prices_all else len(source.stages[-1].moment_positions)
    _n_spare_payoffs(fit, n_payoffs, "hj_distance")


def _require_pricing_fit(fit: Fit, what: str, *, has_weight_matrix: bool) -> None:
    """Refuse a fit without Hansen and Jagannathan's W, or whose covariance does not suit."""
    problem = fit.problem
    if not has_weight_matrix:
        raise NotApplicableError(
            f"{what} needs fit('onestep') or fit('sequential'), with weight_matrix='hj' or "
            "'hj-cov'."
        )
    if problem.source.first_steps:
        raise NotApplicableError(
            f"{what} does not allow for a first step, such as absorbed effects, s() or expect(). "
            "Fit the model without it."
        )
    is_ewc = problem.dependence.has_own_law
    if problem.homoskedastic or is_ewc or fit.options.adjusted:
        raise NotApplicableError(
            f"{what} does not apply with cov_type={fit.options.cov_type!r}. Refit with robust, "
            "clustered or HAC standard errors, as with cov_type='robust'."
        )


def _n_spare_payoffs(fit: Fit, n_payoffs: int, what: str) -> int:
    """The number of payoffs less the parameters that price them. A fit with none is refused."""
    moments = fit.problem.moments
    if n_payoffs < moments.q:  # Only the last stage of a sequential fit prices payoffs.
        n_parameters = len(fit.problem.source.stages[-1].parameters)
    else:
        n_parameters = moments.k
    if n_payoffs <= n_parameters:
        raise NotApplicableError(
            f"{what} needs more payoffs than parameters. With {n_payoffs} "
            f"{plural('payoff', n_payoffs)}, the model prices each one exactly. Add payoffs."
        )
    return n_payoffs - n_parameters
