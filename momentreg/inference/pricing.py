"""Hansen and Jagannathan's distance, and its test."""

from __future__ import annotations

import numpy as np

from momentreg.applicability import applies
from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.inference.outcomes import HypothesisTest, unavailable
from momentreg.moments.variance.weighting import Weighting
from momentreg.numerics.arrays import ALL, Array
from momentreg.numerics.distributions import weighted_chi2_tail


def require_hj_distance(fit: Fit) -> None:
    """Refuse a fit that has no Hansen-Jagannathan distance, without computing its weights."""
    problem, source = fit.problem, fit.problem.source
    _require_pricing_fit(fit, "hj_distance", has_weights=applies(fit.estimator, "priced", problem))
    # If some equation has no payoffs, the fit was sequential and priced its last block alone.
    prices_all = all(payoff is not None for payoff in source.payoffs)
    _spare(fit, problem.moments.q if prices_all else len(source.stages[-1].named), "hj_distance")


def _require_pricing_fit(fit: Fit, what: str, *, has_weights: bool) -> None:
    problem = fit.problem
    if not has_weights:
        raise NotApplicableError(
            f"{what} needs fit('onestep') or fit('sequential'), with weight_matrix='hj' or "
            "'hj-cov'."
        )
    if (
        problem.source.steps
        or problem.homoskedastic
        or problem.dependence.has_own_law
        or fit.options.adjusted
    ):
        raise NotApplicableError(
            f"{what} takes robust, clustered or HAC errors, and no first step or absorbed effects."
        )


def _errors(fit: Fit, what: str) -> tuple[Weighting, Array, Array, Array]:
    """The weighting and its root; the whitened pricing errors' total; and their rows, less what the
    estimate takes up, which includes the effect of any earlier block."""
    problem, theta = fit.problem, fit.estimate.theta
    weighting = fit.estimator.priced(problem)
    _require_pricing_fit(fit, what, has_weights=weighting is not None)
    assert weighting is not None
    root, (total, jacobian) = weighting.root(theta), problem.sums(theta)
    left = root - root @ jacobian @ fit.estimator.response(problem, fit.estimate)
    return weighting, root, root @ total, problem.moments.at(theta).dot(left.T)


def _spare(fit: Fit, n_payoffs: int, what: str) -> int:
    stages = fit.problem.source.stages
    own = len(stages[-1].parameters) if n_payoffs < fit.problem.moments.q else fit.problem.moments.k
    if n_payoffs <= own:
        raise NotApplicableError(
            f"{what} needs more payoffs than parameters, as these are priced exactly."
        )
    return n_payoffs - own


def hj_test(fit: Fit) -> HypothesisTest:
    """``n delta^2``, against a sum of chi-squared(1) weighted by the eigenvalues of its
    variance."""
    _, root, gap, rows = _errors(fit, "hj_test")
    df, name, null = (
        _spare(fit, len(root), "hj_test"),
        "Hansen-Jagannathan test",
        "the model prices every payoff",
    )
    variance = fit.problem.dependence.outer(rows, fit.problem.mass) * fit.score_factor()
    weights = np.linalg.eigvalsh(variance)[-df:]
    if not fit.can_test(df) or not weights[0] > 0:
        return unavailable(name, null, df, fit.why_singular(df))
    statistic = float(gap @ gap)
    pvalue = weighted_chi2_tail(statistic, weights)
    return HypothesisTest(name, null, statistic, pvalue, df, f"weighted sum of {df} chi2(1)")


def hj_distance(fit: Fit) -> tuple[float, float]:
    """delta, and its error from ``a_t = 2 lam'g_t - (lam'B_t)^2 - delta^2``."""
    weighting, root, gap, rows = _errors(fit, "hj_distance")
    _spare(fit, len(root), "hj_distance")
    problem, lam, squared = fit.problem, gap @ root, float(gap @ gap) / fit.n
    priced = np.asarray(weighting.rows(fit.estimate.theta, lam, lam[:, None])(problem.moments, ALL))
    a = 2 * rows @ gap[:, None] - priced - squared * fit.built.sample.weights_or_ones()[:, None]
    variance = problem.dependence.outer(a, problem.mass)[0, 0] * fit.small_factor(fit.width)
    return squared**0.5, float(np.sqrt(variance / squared)) / (2 * fit.n)
