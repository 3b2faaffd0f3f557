"""The estimate under another mass, and without each cluster in turn."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from momentreg.data.groups import first_rows
from momentreg.errors import ConvergenceError, IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import equation_arrays, is_one_linear_equation
from momentreg.numerics.arrays import Array, gram, group_members, row_blocks
from momentreg.numerics.groupings import is_nested
from momentreg.numerics.leverage.hat import CELLS
from momentreg.numerics.linalg import cholesky
from momentreg.numerics.runtime.progress import progress

# The share of a cross-product that counts as none of it.
_GONE = 1e-9
LOST = (
    "a parameter or an instrument loses all its variation, as when one cluster alone is treated or "
    "has a dummy of its own"
)


def require_reweighting(estimator: Estimator, what: str) -> None:
    if not estimator.reweights:
        raise NotApplicableError(
            f"{what} does not apply to {estimator.label}, {estimator.why_no_reweighting}"
        )


def refit(estimator: Estimator, problem: Problem, warm: Estimate) -> Estimate:
    """Search from the estimate and, if that fails, as a first fit would."""
    try:
        estimate = estimator.fit(problem, warm)
    except IdentificationError:
        return estimator.fit(problem)
    return estimate if estimate.failure is None else estimator.fit(problem)


def without_each(
    estimator: Estimator, problem: Problem, estimate: Estimate
) -> Iterator[tuple[int, Array | str]]:
    """Each cluster, with the change in the estimate without it, or with why there is none."""
    source, (codes,) = problem.source, problem.dependence.clusters
    nested = all(
        step.span.basis is None and all(is_nested(inner, codes) for inner in step.span.factors)
        for step in source.steps
    )
    k_class = estimator.kappa_from(np.zeros(1), np.ones(1)) is not None
    if k_class and nested and is_one_linear_equation(source) and source.box is None:
        yield from _by_subtraction(estimator, problem, estimate.theta, codes)
        return
    whole, size = _information(problem, estimate.theta), int(codes.max()) + 1
    with progress(size, "jackknife") as advance:
        for cluster in range(size):
            yield cluster, _change(estimator, problem, estimate, 1.0 * (codes != cluster), whole)
            advance(1)


def _change(
    estimator: Estimator, problem: Problem, estimate: Estimate, mass: Array, whole: list[Array]
) -> Array | str:
    try:
        smaller = problem.reweighted(mass)
        # What is left of a lost column is rounding noise, which a solver would take for data.
        for left, before in zip(_information(smaller, estimate.theta), whole):
            if cholesky(before) is not None and linalg.eigvalsh(left, before)[0] < _GONE:
                return LOST
        found = refit(estimator, smaller, estimate)
    except (IdentificationError, ConvergenceError) as error:
        return str(error)[0].lower() + str(error)[1:].rstrip(".")
    return found.theta - estimate.theta if found.failure is None else found.failure


def _information(problem: Problem, theta: Array) -> list[Array]:
    """Cross-products that must keep their rank."""
    factors = problem.moments.factors()
    if factors is None:
        jacobian = problem.sums(theta)[1]
        size = np.linalg.norm(problem.moments.at(theta).rows(), axis=0)[:, None] + 1e-300
        return [(jacobian / size).T @ (jacobian / size)]
    slopes = factors.residuals.rows_and_slopes(theta)[1]
    joint = np.sum([gram(slope, problem.mass) for slope in slopes], axis=0)
    return [joint, *(gram(z, problem.mass) for z in factors.instruments)]


def _by_subtraction(
    estimator: Estimator, problem: Problem, theta: Array, codes: Array
) -> Iterator[tuple[int, Array | str]]:
    """The k-class from the cross-products of (Z, slope, residual), less each cluster's."""
    u, slope, z = equation_arrays(problem.moments, theta)
    columns, q = np.column_stack([z, slope, u]), z.shape[1]
    whole, spare = columns.T @ columns, len(u) - q - problem.source.partialled_columns()
    freed = np.zeros(int(codes.max()) + 1)
    for finest in (max(step.span.factors, key=np.max) for step in problem.source.steps):
        freed += np.bincount(codes[first_rows(finest)], minlength=len(freed))
    for members in group_members(codes):
        step = max(1, CELLS // (len(whole) * max(len(whole), members.shape[1])))
        for rows in (members[block] for block in row_blocks(len(members), step)):
            own, clusters = columns[rows], codes[rows[:, 0]]
            left = whole - own.transpose(0, 2, 1) @ own
            lost = _least(left[:, :q, :q], whole[:q, :q]) < _GONE
            left[lost] = whole
            total = left[:, q:, q:]
            explained = left[:, q:, :q] @ np.linalg.solve(left[:, :q, :q], left[:, :q, q:])
            share = np.zeros(len(left))
            if problem.overidentified and estimator.allows_many:
                share = np.maximum(_least(explained, total + 1e-14 * whole[q:, q:]), 0.0)
            kappa = estimator.kappa_from(share, spare - rows.shape[1] + freed[clusters])
            assert kappa is not None
            mixed = total + kappa[:, None, None] * (explained - total)
            lost |= _least(mixed[:, :-1, :-1], whole[q:-1, q:-1]) < 1e-13
            mixed[lost] = np.eye(mixed.shape[1])
            changes = -np.linalg.solve(mixed[:, :-1, :-1], mixed[:, :-1, -1:])[..., 0]
            for cluster, gone, change in zip(clusters.tolist(), lost, changes):
                yield cluster, LOST if gone else change


def _least(matrices: Array, metric: Array) -> Array:
    """The least eigenvalue of each matrix, relative to a metric."""
    root = np.linalg.inv(np.linalg.cholesky(metric))
    return np.linalg.eigvalsh(root @ matrices @ np.swapaxes(root, -1, -2))[:, 0]
