"""The covariance of the parameters, for each of the user's choices."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from momentreg.data.groups import first_rows, grouping_of
from momentreg.errors import NotApplicableError, OptionError
from momentreg.estimators.base import Estimator, efficient_covariance
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.jackknife import jackknife
from momentreg.fitting.covariance.leverage import by_leverage
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.sandwich import Sandwich, WithDegrees, sandwich
from momentreg.fitting.refits import require_reweighting
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.moments.projected import Projected
from momentreg.numerics.arrays import Array


def check_covariance(estimator: Estimator, options: CovarianceOptions) -> None:
    """Refuse, before any work, a covariance that the method or its options exclude."""
    kind = options.cov_type
    if estimator.covariance_label and (options.misspecified or options.adjusted):
        other = "misspecified=True" if options.misspecified else f"cov_type={kind!r}"
        raise OptionError(f"windmeijer= and {other} each choose the covariance. Give one.")
    if kind == "bekker" and not estimator.conditions_on_strength:
        raise NotApplicableError(
            f"Bekker's errors are for 'liml' and 'fuller', not for {estimator.label}. Use one of "
            "those, or 'ujive' with its robust errors."
        )
    if options.adjusted:
        require_reweighting(estimator, kind)
    if kind in ("HC2", "HC3", "CR2") and options.misspecified:
        raise NotApplicableError(
            f"{kind} assumes that the moments hold. cov_type='CR3' allows misspecification."
        )


def covariance(
    built: Built,
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    options: CovarianceOptions,
) -> Sandwich:
    if not built.param_names:
        return Sandwich(np.zeros((0, 0)), np.zeros(0))
    robust = options.misspecified and not options.adjusted
    if robust and estimator.weights_moments and problem.overidentified:
        built.require(Feature.MISSPECIFIED_WEIGHTS)
    plain = sandwich(estimator, problem, estimate, robust)
    if problem.dependence.has_own_law:
        return _with_cosines(estimator, problem, estimate, options, plain)
    if not options.adjusted:
        return plain
    if estimate.failure is not None:
        return replace(plain, matrix=plain.matrix * np.nan)
    if options.cov_type == "bekker":
        return replace(plain, matrix=_bekker(problem, estimate.theta))
    if options.cov_type != "CR3":
        root_weight = None if options.inverse_variance else built.sample.root_weight
        return by_leverage(options.cov_type, problem, estimate.theta, plain, root_weight)
    find_labels = partial(cluster_labels, built, options, problem.dependence.clusters[0])
    return jackknife(estimator, problem, estimate, plain, find_labels)


def cluster_labels(built: Built, options: CovarianceOptions, codes: Array) -> pd.Index:
    """The user's label for each cluster of one dimension, or for each entity."""
    table = built.sample.table
    if options.terms:
        name, term = next(iter(options.terms.items()))
        return grouping_of(table, term).labels().to_flat_index().rename(name)
    if options.clusters:
        name, labels = next(iter(options.clusters.items()))
    else:
        name = table.entity if isinstance(table.entity, str) else "entity"
        labels = table.labels(table.entity, "entity")
    return pd.Index(np.asarray(built.observed(labels)[first_rows(codes)]), name=name)


def _with_cosines(
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    options: CovarianceOptions,
    plain: Sandwich,
) -> Sandwich:
    """With weights from nu cosines and m spare moments, ``(G'WG)^-1 (1 + J/nu) nu / (nu - m)``
    has nu - m degrees of freedom (Hwang and Sun 2017)."""
    nu, matrix, spent = problem.dependence.own_degrees, plain.matrix, 0
    assert nu is not None
    if estimator.weights_moments and not estimator.on_units and problem.overidentified:
        if options.misspecified or estimator.covariance_label or problem.source.generated:
            raise NotApplicableError(
                "With a weight matrix from EWC, the covariance has its own correction, which "
                "does not go with misspecified=True, windmeijer= or a first step. Use '2sls' or "
                "'onestep'."
            )
        spent = problem.moments.q - problem.moments.k
        matrix = efficient_covariance(problem, estimate.theta, estimate.state.root)
        matrix *= (nu + estimate.criterion) / (nu - spent)
    return WithDegrees(matrix, plain.size, plain.perfect, df=nu - spent, hotelling=True)


def _bekker(problem: Problem, theta: Array) -> Array:
    """The slope's variance is ``s2 [(1 - a)^2 v'Hv + a^2 v'Mv] / (x'Hx - a x'x)^2``, for
    ``a = u'Hu / u'u`` and ``v = x - u (u'x) / u'u`` (Bekker 1994)."""
    equation = Projected(problem.source, "Bekker's covariance")
    x = equation.x
    u = equation.y - (problem.source.coordinates.basis[equation.j] @ theta) * x
    a, v = u @ equation.explained(u) / (u @ u), x - u * (u @ x) / (u @ u)
    explained, variance = v @ equation.explained(v), u @ u / (len(u) - equation.small.rank - 1)
    slope = (1 - a) ** 2 * explained + a**2 * (v @ v - explained)
    slope /= (x @ equation.explained(x) - a * (x @ x)) ** 2
    return variance * (slope * np.outer(equation.direction, equation.direction) - equation.response)
