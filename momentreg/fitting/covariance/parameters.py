"""Compute the covariance of the estimates in the way that the user chose.

``check_covariance`` runs before a fit, and ``covariance`` after it. Most types of covariance are a
sandwich of the influence rows, and differ only in the dependence between the rows. The *adjusted*
types replace that sandwich: HC2, HC3 and CR2 use leverages, CR3 uses refits, and Bekker's has a
formula of its own. Each result is a ``Sandwich`` record, in the solvers' coordinates.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.base import Estimator, efficient_covariance
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.dependences import cluster_labels
from momentreg.fitting.covariance.jackknife import jackknife
from momentreg.fitting.covariance.leverage import by_leverage
from momentreg.fitting.covariance.options import Adjustment, CovarianceOptions
from momentreg.fitting.covariance.sandwich import Sandwich, WithDegrees, sandwich
from momentreg.fitting.refits import require_reweighting
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.moments.projected import Projected
from momentreg.numerics.arrays import Array


def check_covariance(estimator: Estimator, options: CovarianceOptions) -> None:
    """Refuse, before any work, a covariance that the method or its options exclude."""
    name = options.cov_type
    adjustment = options.type.adjustment
    # An estimator has a covariance label if its own option, windmeijer=, chose the covariance.
    if estimator.covariance_label and (options.misspecified or options.adjusted):
        other = "misspecified=True" if options.misspecified else f"cov_type={name!r}"
        raise OptionError(
            f"windmeijer= and {other} each choose the covariance, so they cannot be combined. "
            "Give one."
        )
    # ``conditions_on_strength`` marks LIML and Fuller.
    if adjustment is Adjustment.BEKKER and not estimator.conditions_on_strength:
        raise NotApplicableError(
            f"Bekker's standard errors are for 'liml' and 'fuller', not for {estimator.label}. "
            "Use one of those, or 'ujive' with its robust standard errors."
        )
    if options.adjusted:
        require_reweighting(estimator, name)  # It must be able to fit under any mass.
    if adjustment is Adjustment.LEVERAGE and options.misspecified:
        raise NotApplicableError(
            f"{name} assumes that the moments hold, so it does not go with misspecified=True. Use "
            "cov_type='CR3', which allows misspecification."
        )


def covariance(
    built: Built,
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    options: CovarianceOptions,
) -> Sandwich:
    """The covariance of an estimate, before any small-sample correction."""
    if not built.param_names:
        return Sandwich(np.zeros((0, 0)), np.zeros(0))
    # An adjusted covariance needs the plain one too, but only as a scale for judging rounding.
    misspecified = options.misspecified and not options.adjusted
    if misspecified and estimator.inverts_moment_covariance and problem.overidentified:
        # Some models refuse misspecified=True together with an estimated weight matrix.
        built.require(Feature.MISSPECIFIED_WEIGHTS)
    plain = sandwich(estimator, problem, estimate, misspecified)
    if problem.dependence.own_degrees is not None:
        return _with_own_degrees(estimator, problem, estimate, options, plain)

    adjustment = options.type.adjustment
    if adjustment is None:
        return plain
    if estimate.failure is not None:
        return replace(plain, matrix=plain.matrix * np.nan)
    match adjustment:
        case Adjustment.BEKKER:
            return replace(plain, matrix=_bekker(problem, estimate.theta))
        case Adjustment.LEVERAGE:
            root_weight = None if options.inverse_variance else built.sample.root_weight
            return by_leverage(options.cov_type, problem, estimate.theta, plain, root_weight)
        case Adjustment.JACKKNIFE:
            find_labels = partial(cluster_labels, built, options, problem.dependence.clusters[0])
            return jackknife(estimator, problem, estimate, plain, find_labels)


def _with_own_degrees(
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    options: CovarianceOptions,
    plain: Sandwich,
) -> Sandwich:
    """The covariance under a dependence with nu degrees of freedom, as EWC with nu cosines has.

    Usually it is the plain sandwich, with those degrees. But GMM's weight matrix is then noisy too.
    With m more moments than parameters, efficient GMM has the covariance
    ``(G'WG)^-1 (nu + J) / (nu - m)`` and nu - m degrees of freedom (Hwang and Sun 2017). G is the
    moments' Jacobian, W the weight matrix, and J the overidentification statistic.
    """
    nu = problem.dependence.own_degrees
    assert nu is not None
    matrix = plain.matrix
    df = nu
    # The likelihood methods work on independent units, so the dependence gives no weight matrix.
    if (
        estimator.inverts_moment_covariance
        and not estimator.needs_independent_units
        and problem.overidentified
    ):
        if obstacle := _rules_out_own_correction(estimator, problem, options):
            raise NotApplicableError(
                f"With a weight matrix from {options.type.label}, the covariance of "
                f"{estimator.label} has its own correction, which does not go with {obstacle}. "
                "Use fit('onestep'), which does not estimate a weight matrix."
            )
        df = nu - (problem.moments.q - problem.moments.k)
        matrix = efficient_covariance(problem, estimate.theta, estimate.state.root)
        matrix *= (nu + estimate.criterion) / df  # The criterion is J.
    return WithDegrees(matrix, plain.gross_variances, plain.perfect, df=df, hotelling=True)


def _bekker(problem: Problem, theta: Array) -> Array:
    """Bekker's (1994) covariance of LIML or Fuller, which allows for many instruments.

    There is one endogenous regressor x. With the controls partialled out of x and the residual u,
    let H project on the excluded instruments, and let ``M = I - H``. The variance of x's slope is

        s2 [(1 - a)^2 v'Hv + a^2 v'Mv] / (x'Hx - a x'x)^2,

    for ``s2 = u'u / (n - k)``, ``a = u'Hu / u'u`` and ``v = x - u (u'x) / u'u``.
    """
    # Its y and x have the controls partialled out, and ``position`` is that of x's slope.
    equation = Projected(problem.source, "Bekker's covariance")
    times_h = equation.explained
    x = equation.x
    slope = problem.source.coordinates.basis[equation.position] @ theta
    u = equation.y - slope * x
    n_controls = equation.on_controls.rank

    s2 = u @ u / (len(u) - n_controls - 1)
    a = u @ times_h(u) / (u @ u)
    v = x - u * (u @ x) / (u @ u)
    v_h_v = v @ times_h(v)
    numerator = (1 - a) ** 2 * v_h_v + a**2 * (v @ v - v_h_v)
    slope_variance = numerator / (x @ times_h(x) - a * (x @ x)) ** 2

    # The controls are fitted by least squares given the slope. So theta moves with the slope along
    # ``direction``. The controls add their own inverse cross-product, ``-control_response``.
    through_slope = slope_variance * np.outer(equation.direction, equation.direction)
    return s2 * (through_slope - equation.control_response)


def _rules_out_own_correction(
    estimator: Estimator, problem: Problem, options: CovarianceOptions
) -> str:
    """The name of what rules out Hwang and Sun's covariance, for a refusal; empty if nothing."""
    if options.misspecified:
        return "misspecified=True"
    if estimator.covariance_label:
        return "windmeijer="
    if problem.source.has_generated_regressors:
        return "an estimated first step, such as expect()"
    return ""
