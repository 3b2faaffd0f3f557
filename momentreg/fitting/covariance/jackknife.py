"""CR3: the covariance from refits without each cluster."""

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
from momentreg.numerics.arrays import Array, reciprocal, scaled

# The cosine, between a function and a lost direction, that is more than rounding.
_DEPENDS = 1e-6


def depends_on(functions: Array, directions: Array, size: Array) -> Array:
    """Which linear functions of the parameters change along any of these directions.

    Angles are measured in standard errors, whose squares are ``size``.
    """
    errors = np.sqrt(np.where(size > 0, size, size.max() or 1.0))
    functions, directions = functions * errors, scaled(directions, 1 / errors)
    directions = directions * reciprocal(np.linalg.norm(directions, axis=0))
    largest = np.abs(functions @ directions).max(axis=1, initial=0.0)
    return largest > _DEPENDS * np.linalg.norm(functions, axis=1)


@dataclass(frozen=True, kw_only=True)
class Jackknifed(WithDegrees):
    """Each column of ``lost`` is a direction that some refit could not identify. A function that
    changes along one has no variance here, and ``cause`` names the clusters responsible."""

    lost: Array

    def degenerate(self, functions: Array) -> Array:
        return super().degenerate(functions) | depends_on(functions, self.lost, self.size)

    def singular(self, functions: Array) -> bool:
        is_lost = depends_on(functions, self.lost, self.size).any()
        return bool(is_lost) or super().singular(functions)


def jackknife(
    estimator: Estimator,
    problem: Problem,
    estimate: Estimate,
    plain: Sandwich,
    find_labels: Callable[[], pd.Index],
) -> Sandwich:
    """``(C - 1)/C sum_c (theta_(c) - theta)(theta_(c) - theta)'``, for the estimate theta_(c)
    without cluster c. ``find_labels`` gives the clusters' labels, if a message needs them."""
    changes, lost = [], {}
    for cluster, refit in without_each(estimator, problem, estimate):
        if refit.failure is not None:
            labels = find_labels()
            raise IdentificationError(
                f"CR3 refits without each cluster, but without {labels.name} = {labels[cluster]} "
                f"there is no estimate: {refit.failure}. Use cov_type='cluster' and then "
                "bootstrap(), whose draws keep every cluster."
            )
        changes.append(refit.change)
        if refit.lost.size:
            lost[cluster] = refit.lost
    count = len(changes)
    matrix = np.transpose(changes) @ np.array(changes) * (count - 1) / count
    if not lost:
        return WithDegrees(matrix, plain.size, plain.perfect, df=count - 1)

    labels, directions = find_labels(), np.hstack(list(lost.values()))
    without = f"without {labels.name} = {listing(labels[sorted(lost)])}"
    basis = problem.source.coordinates.basis
    if depends_on(basis[basis.any(axis=1)], directions, plain.size).all():
        raise IdentificationError(
            f"CR3 refits without each cluster, but every parameter is unidentified in some refit: "
            f"{without}. No covariance can measure what one cluster alone identifies, so more "
            "clusters must share that variation."
        )
    cause = (
        f"CR3 refits without each cluster, and cannot measure what one cluster alone identifies. "
        f"Some parameters are not identified {without}."
    )
    return Jackknifed(matrix, plain.size, plain.perfect, df=count - 1, lost=directions, cause=cause)
