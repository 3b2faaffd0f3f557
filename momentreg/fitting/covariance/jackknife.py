"""CR3, the cluster jackknife: a covariance from refits without each cluster.

It works for any estimator that can be refitted, and does not assume that the moments hold.

A refit may fail to identify some direction of the parameters, as when a dummy marks only the
cluster that is left out. Such a direction is *lost*. The jackknife cannot measure the variance
along it, so every function of the parameters that changes along it gets no standard error.

An argument called ``functions`` is a matrix whose rows are linear functions of theta.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import IdentificationError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.sandwich import Sandwich, WithDegrees
from momentreg.fitting.refits import without_each
from momentreg.numerics.arrays import Array, reciprocal, scale_rows

# A smaller cosine between a function and a lost direction is only rounding.
_LEAST_COSINE = 1e-6


def depends_on(functions: Array, directions: Array, variances: Array) -> Array:
    """For each function, whether it changes along any column of ``directions``.

    Angles are taken with each parameter measured in the root of its entry in ``variances``.
    """
    # This stands in for a variance of zero, which gives no scale.
    fallback = variances.max() or 1.0
    scales = np.sqrt(np.where(variances > 0, variances, fallback))
    functions = functions * scales
    directions = scale_rows(directions, 1 / scales)
    directions = directions * reciprocal(np.linalg.norm(directions, axis=0))
    largest_change = np.abs(functions @ directions).max(axis=1, initial=0.0)
    return largest_change > _LEAST_COSINE * np.linalg.norm(functions, axis=1)


@dataclass(frozen=True, kw_only=True)
class Jackknifed(WithDegrees):
    """A jackknife covariance whose refits lost some directions: the columns of ``lost``."""

    lost: Array

    def _is_lost(self, functions: Array) -> Array:
        return depends_on(functions, self.lost, self.gross_variances)

    def degenerate(self, functions: Array) -> Array:
        """For each function, whether its variance is rounding noise or cannot be measured."""
        return super().degenerate(functions) | self._is_lost(functions)

    def singular(self, functions: Array) -> bool:
        """Whether some combination of the functions is degenerate."""
        return bool(self._is_lost(functions).any()) or super().singular(functions)


def jackknife(
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    plain: Sandwich,
    find_labels: Callable[[], pd.Index],
) -> Sandwich:
    """The covariance ``(C - 1) / C sum_c (theta_c - theta)(theta_c - theta)'``.

    theta is the full sample's estimate, and theta_c the estimate without cluster c. With C
    clusters it has C - 1 degrees of freedom.

    ``plain`` is the usual clustered covariance, which lends the scale by which rounding is judged.
    ``find_labels`` gives the clusters' labels, and is called only if a message needs them.
    """
    changes = []
    lost_by_cluster = {}
    for cluster, refit in without_each(estimator, problem, estimate):
        if refit.failure is not None:
            labels = find_labels()
            raise IdentificationError(
                f"CR3 refits without each cluster, but without {labels.name} = {labels[cluster]} "
                f"there is no estimate: {refit.failure}. Use cov_type='cluster' and then "
                "bootstrap(), whose draws keep every cluster."
            )
        changes.append(refit.change)  # theta_c - theta
        if refit.lost.size:  # Its columns are the lost directions.
            lost_by_cluster[cluster] = refit.lost
    n_clusters = len(changes)
    df = n_clusters - 1
    matrix = np.transpose(changes) @ np.array(changes) * df / n_clusters
    if not lost_by_cluster:
        return WithDegrees(matrix, plain.gross_variances, plain.perfect, df=df)

    labels = find_labels()
    without_culprits = f"without {labels.name} = {listing(labels[sorted(lost_by_cluster)])}"
    lost = np.hstack(list(lost_by_cluster.values()))
    # The user's parameters as functions of theta. A row of zeros is a parameter that is fixed.
    parameters = problem.source.coordinates.basis
    if depends_on(parameters[parameters.any(axis=1)], lost, plain.gross_variances).all():
        raise IdentificationError(
            "CR3 refits the model without each cluster in turn, but every parameter is "
            f"unidentified in some refit: {without_culprits}. No clustered standard error is "
            "valid for an effect that one cluster alone identifies. The regressors and "
            "instruments must vary in more clusters."
        )
    cause = (
        "CR3 refits the model without each cluster in turn, so it has no standard error for an "
        "effect that one cluster alone identifies. Some parameters are not identified "
        f"{without_culprits}."
    )
    return Jackknifed(matrix, plain.gross_variances, plain.perfect, df=df, lost=lost, cause=cause)
