"""How far each moment is from zero at the estimate, and the criterion that the fit minimised.

A fit works with totals of orthogonalised moments. This module maps them back to the user's own
moments, as means, for ``moment_table``, ``weight_matrix`` and ``criterion``.

Let g be the moments' total and G its Jacobian. The estimate absorbs part of the noise in g: to
first order, g at the estimate is g at the true theta plus G times the estimate's error. A test of
one moment needs this *net* variance. The *raw* variance is that of g at the true theta.

In minimum distance the moments are *separable*: each is a statistic of the data less its value in
the model. The table then shows those two parts as well.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.influence import centred, with_first_steps
from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import Array, reciprocal, times
from momentreg.numerics.distributions import two_sided
from momentreg.numerics.linalg import solve

# The estimate sets some moments to zero, and leaves them only rounding. A moment has no test if its
# net standard error is no more than this share of its raw one.
_SET_TO_ZERO = 1e-8


class _Totals(NamedTuple):
    """For each of the user's q moments, the variances of its total, and the total to test.

    Attributes
    ----------
    raw_variance, net_variance : arrays of q
        The variance at the true theta, and at the estimate.
    net_total : array of q
        The part of the total at the estimate that is of first order, and has the net variance. A
        likelihood method leaves a second-order remainder, which can dwarf a small variance.
    """

    raw_variance: Array
    net_variance: Array
    net_total: Array


def require_fixed_moments(fit: Fit) -> None:
    """Refuse a method that does not work with a fixed set of moments."""
    fit.require_unconditional("moment_table", "Use spec_test().")
    # UJIVE keeps its instruments as integer codes, and never forms a moment for each of them.
    if fit.built.source.coded_instruments is not None:
        raise NotApplicableError(
            f"{fit.estimator.label} has no fixed set of moments to list. Use moment_table() after "
            "fit('2sls') or fit('liml')."
        )


def moment_table(fit: Fit) -> dict[str, Array]:
    """The columns of a table with a line for each of the user's moments.

    ``mean`` is the moment at the estimate, and ``std_error`` its net standard error. ``statistic``
    and ``pvalue`` are the t test of the null that it holds. ``spread`` is its raw standard error.

    Separable moments have ``data``, ``data_std_error``, ``model`` and ``difference`` in place of
    ``mean``, and their ``spread`` is the data's standard error.
    """
    require_fixed_moments(fit)
    source = fit.built.source
    n = _total_weight(fit)
    total, _ = fit.problem.sums(fit.estimate.theta)
    mean = source.moment_basis @ total / n
    correction = fit.small_sample_correction(fit.n_equation_params)
    totals = _homoskedastic_totals(fit) if fit.problem.homoskedastic else _robust_totals(fit)
    raw_error = np.sqrt(np.maximum(correction * totals.raw_variance, 0.0)) / n
    net_error = np.sqrt(np.maximum(correction * totals.net_variance, 0.0)) / n
    has_test = net_error > _SET_TO_ZERO * raw_error
    statistic = np.where(has_test, totals.net_total / n * reciprocal(net_error), np.nan)
    pvalue = two_sided(statistic, fit.law(1, fit.n_equation_params).df_denom)
    tests = {"std_error": net_error, "statistic": statistic, "pvalue": pvalue}
    if source.separable is None:
        return {"mean": mean, **tests, "spread": raw_error}

    # The data's part does not depend on theta, so any value will do.
    data_rows = source.separable.data.at(np.zeros(source.separable.data.k)).rows()
    data_variance = _variances(fit, centred(fit.problem, data_rows))
    data_mean = data_rows.mean(axis=0)
    # The correction includes the noise of a simulated model, which the data do not have.
    data_error = np.sqrt(data_variance) / n * (correction / source.inflation) ** 0.5
    return {
        "data": data_mean,
        "data_std_error": data_error,
        "model": data_mean - mean,
        "difference": mean,
        **tests,
        "spread": data_error,
    }


def _homoskedastic_totals(fit: Fit) -> _Totals:
    """The totals and their variances, from the homoskedastic covariance of g.

    The estimate's error is ``-H g`` for the method's response H, which leaves ``(I - GH) g``.
    """
    problem = fit.problem
    total, jacobian = problem.sums(fit.estimate.theta)
    covariance = problem.covariance().matrix(fit.estimate.theta)
    to_raw = problem.source.moment_basis
    to_net = to_raw - to_raw @ jacobian @ fit.estimator.response(problem, fit.estimate)
    return _Totals(
        raw_variance=((to_raw @ covariance) * to_raw).sum(axis=1),
        net_variance=((to_net @ covariance) * to_net).sum(axis=1),
        net_total=to_net @ total,
    )


def _robust_totals(fit: Fit) -> _Totals:
    """The totals and their variances, from the moment rows g_i and the influence rows psi_i.

    The net rows are ``g_i + G psi_i``. Both parts include the noise of generated regressors.
    """
    problem = fit.problem
    theta = fit.estimate.theta
    basis = problem.source.moment_basis
    _, jacobian = problem.sums(theta)
    # ``with_first_steps`` evaluates a function of the data, and adds the first steps' noise to it.
    # Without ``all_steps`` it skips partialled steps and a pilot, which add none if the moments
    # hold. That is the null here.
    moment_rows = with_first_steps(
        problem, lambda observations: observations.rows.at(theta).rows(), all_steps=False
    )
    # Options such as ``windmeijer=`` are left out of these conventional influence rows.
    influence = fit.estimator.conventional_without_options(problem, fit.estimate)
    influence_rows = with_first_steps(problem, influence, all_steps=False)
    net_rows = times(moment_rows + times(influence_rows, jacobian.T), basis.T)
    raw_rows = times(moment_rows, basis.T)
    net_total = problem.mass @ net_rows
    if fit.estimator.center or problem.source.separable is not None:
        raw_rows = centred(problem, raw_rows)
        net_rows = centred(problem, net_rows)
    return _Totals(_variances(fit, raw_rows), _variances(fit, net_rows), net_total)


def _variances(fit: Fit, rows: Array) -> Array:
    """The variance of the total of each column, under the fit's dependence."""
    return fit.problem.dependence.outer(rows, fit.problem.mass).diagonal()


def weight_matrix(fit: Fit) -> Array:
    """The final (q, q) weight matrix W, for the means of the user's moments.

    A matrix that the user gave comes back as it was. An estimated one applies to the totals, and is
    rescaled so that the criterion is ``n gbar'W gbar``, or ``gbar'W gbar`` for separable moments.
    """
    root, is_given = fit.estimator.weight_root(fit.problem, fit.estimate)
    # The user's moments are ``moment_basis`` times the solvers', for which the root is.
    users_root = solve(fit.built.source.moment_basis.T, root.T).T
    rescaling = 1.0 if is_given else _total_weight(fit) ** 2 / _criterion_multiplier(fit)
    return users_root.T @ users_root * rescaling


def criterion(fit: Fit) -> float:
    """What the fit minimised: the method's own criterion if it has one, or else GMM's.

    GMM's is ``n gbar'W gbar`` in the mean moments gbar, without the n for separable moments.
    """
    of_method = fit.estimator.criterion(fit.problem, fit.estimate)
    if of_method is not None:
        return float(of_method)
    root, is_given = fit.estimator.weight_root(fit.problem, fit.estimate)
    total, _ = fit.problem.sums(fit.estimate.theta)
    weighted_total = root @ total
    # A given matrix is meant for the means, and an estimated one for the totals.
    rescaling = _criterion_multiplier(fit) / _total_weight(fit) ** 2 if is_given else 1.0
    return float(weighted_total @ weighted_total) * rescaling


def _total_weight(fit: Fit) -> float:
    """n, by which a total is divided to give the user's mean: the observations' total weight."""
    return float(fit.built.observation_shares().sum())


def _criterion_multiplier(fit: Fit) -> float:
    """What multiplies ``gbar'W gbar`` in the criterion: n, or one for separable moments."""
    return _total_weight(fit) if fit.built.source.separable is None else 1.0
