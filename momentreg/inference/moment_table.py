"""How far each moment is from zero at the estimate, and what the fit minimised."""

from __future__ import annotations

import numpy as np

from momentreg.errors import NotApplicableError
from momentreg.estimators.influence import centred, with_first_steps
from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import Array, reciprocal, times
from momentreg.numerics.distributions import two_sided
from momentreg.numerics.linalg import solve


def _observations(fit: Fit) -> float:
    """What a total is divided by to give the user's mean."""
    return float(fit.built.shares().sum())


def _totals(fit: Fit) -> tuple[Array, Array, Array]:
    """The variances of the user's moments' totals at the true parameter, and at the estimate, which
    takes up ``-G`` times its own error; and the totals that have the second variance."""
    problem, theta, estimator = fit.problem, fit.estimate.theta, fit.estimator
    basis, (total, jacobian) = problem.source.moment_basis, problem.sums(theta)
    if problem.homoskedastic:
        variance = problem.covariance().matrix(theta)
        left = basis - basis @ jacobian @ estimator.response(problem, fit.estimate)
        raw, net = (((own @ variance) * own).sum(axis=1) for own in (basis, left))
        return raw, net, left @ total
    rows = with_first_steps(problem, lambda where: where.rows.at(theta).rows(), every=False)
    moved = with_first_steps(problem, estimator.ordinary(problem, fit.estimate), every=False)
    both = [times(own, basis.T) for own in (rows, rows + times(moved, jacobian.T))]
    # A likelihood method leaves a second-order remainder, which can dwarf a small variance.
    linear = problem.mass @ both[1]
    if estimator.center or problem.source.separable is not None:
        both = [centred(problem, own) for own in both]
    raw, net = (problem.dependence.outer(own, problem.mass).diagonal() for own in both)
    return raw, net, linear


def require_fixed_moments(fit: Fit) -> None:
    """Refuse a method that does not work with a fixed set of moments."""
    fit.require_unconditional("moment_table", "Use spec_test().")
    if fit.built.source.coded is not None:
        raise NotApplicableError(
            f"{fit.estimator.label} has no fixed set of moments. Fit '2sls' or 'liml'."
        )


def moment_table(fit: Fit) -> dict[str, Array]:
    """``spread`` is each moment's own standard error, which ignores the estimate."""
    require_fixed_moments(fit)
    source, size, theta = fit.built.source, _observations(fit), fit.estimate.theta
    mean, factor = (
        source.moment_basis @ fit.problem.sums(theta)[0] / size,
        fit.small_factor(fit.width),
    )
    *variances, linear = _totals(fit)
    spread, error = (np.sqrt(np.maximum(factor * own, 0.0)) / size for own in variances)
    # The estimate sets some moments to zero, and leaves them only rounding.
    statistic = np.where(error > 1e-8 * spread, linear / size * reciprocal(error), np.nan)
    degrees = fit.law(1, fit.width).df_denom
    tests = {"std_error": error, "statistic": statistic, "pvalue": two_sided(statistic, degrees)}
    if source.separable is None:
        return {"mean": mean, **tests, "spread": spread}
    data = source.separable.data.at(np.zeros(source.separable.data.k)).rows()
    own = np.sqrt(
        fit.problem.dependence.outer(centred(fit.problem, data), fit.problem.mass).diagonal()
    )
    out = {
        "data": data.mean(axis=0),
        "data_std_error": own / size * (factor / source.inflation) ** 0.5,
    }
    return out | {
        "model": out["data"] - mean,
        "difference": mean,
        **tests,
        "spread": out["data_std_error"],
    }


def _scale(fit: Fit) -> float:
    """The criterion is n times a form in the means; for data moments, that form itself."""
    return 1.0 if fit.built.source.separable is not None else _observations(fit)


def weight_matrix(fit: Fit) -> Array:
    root, given = fit.estimator.weights(fit.problem, fit.estimate)
    half = solve(fit.built.source.moment_basis.T, root.T)
    return half @ half.T * (1.0 if given else _observations(fit) ** 2 / _scale(fit))


def criterion(fit: Fit) -> float:
    if (own := fit.estimator.criterion(fit.problem, fit.estimate)) is not None:
        return float(own)
    root, given = fit.estimator.weights(fit.problem, fit.estimate)
    gap = root @ fit.problem.sums(fit.estimate.theta)[0]
    return float(gap @ gap) * (_scale(fit) / _observations(fit) ** 2 if given else 1.0)
