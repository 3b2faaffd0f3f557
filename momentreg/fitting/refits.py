"""The estimate under another mass, and without each cluster in turn."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg

from momentreg.data.groups import compact, first_rows
from momentreg.errors import ConvergenceError, IdentificationError, NotApplicableError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.kclass.jackknife import Refit, Subsamples
from momentreg.estimators.problem import Problem
from momentreg.moments.projected import equation_arrays, is_one_linear_equation
from momentreg.numerics.arrays import Array, gram, group_members, reciprocal, row_blocks, scaled
from momentreg.numerics.groupings import components, is_nested
from momentreg.numerics.leverage.hat import CELLS
from momentreg.numerics.linalg import cholesky, triangle, triangular_inverse
from momentreg.numerics.projection import Span
from momentreg.numerics.runtime.progress import progress

# The shares of the full sample's cross-products, and of its derivatives, that count as none.
_NO_VARIANCE = 1e-9
_NO_SLOPE = 1e-7
_TINY_MASS = 1e-8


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
) -> Iterator[tuple[int, Refit]]:
    """Each cluster, with the refit on all the others."""
    source, (codes,) = problem.source, problem.dependence.clusters
    k_class = estimator.kappa_from(np.zeros(1), np.ones(1)) is not None
    refit_under: Callable[[Array], Refit]
    if k_class and is_one_linear_equation(source) and source.box is None:
        if all(_lies_within(step.span, codes) for step in source.steps):
            yield from _by_subtraction(estimator, problem, estimate.theta, codes)
            return
        refit_under = _KClassRefits(estimator, problem, estimate.theta)
    else:
        refit_under = _GeneralRefits(estimator, problem, estimate)
    count = int(codes.max()) + 1
    with progress(count, "jackknife") as advance:
        for cluster in range(count):
            try:
                outcome = refit_under(1.0 * (codes != cluster))
            except (IdentificationError, ConvergenceError) as error:
                outcome = Refit.failed(problem.moments.k, _as_clause(str(error)))
            yield cluster, outcome
            advance(1)


def _as_clause(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].rstrip(".")


def _lies_within(span: Span, clusters: Array) -> bool:
    """Whether a first step is a separate regression in each cluster."""
    return span.basis is None and all(is_nested(factor, clusters) for factor in span.factors)


def _k_class_columns(problem: Problem, theta: Array) -> Array:
    """The instruments, the residual's derivative and the residual, side by side."""
    u, slope, z = equation_arrays(problem.moments, theta)
    return np.column_stack([z, slope, u])


def _by_subtraction(
    estimator: Estimator, problem: Problem, theta: Array, codes: Array
) -> Iterator[tuple[int, Refit]]:
    """The k-class from the full sample's cross-products, less each cluster's."""
    columns = _k_class_columns(problem, theta)
    whole = columns.T @ columns
    subsamples = Subsamples(estimator, whole, problem.moments.q)
    spare = len(codes) - np.bincount(codes)
    for step in problem.source.steps:
        spare = spare - _columns_without_each(step.span, codes)
    for members in group_members(codes):
        batch = max(1, CELLS // (len(whole) * max(len(whole), members.shape[1])))
        for rows in (members[block] for block in row_blocks(len(members), batch)):
            left_out, clusters = columns[rows], codes[rows[:, 0]]
            crosses = whole - left_out.transpose(0, 2, 1) @ left_out
            yield from zip(clusters.tolist(), subsamples.refits(crosses, spare[clusters]))


def _columns_without_each(span: Span, clusters: Array) -> Array:
    """``span.columns()`` on the rows outside each cluster, for factors that lie within clusters.

    Each factor adds its levels, less the most sets into which an earlier factor connects them.
    """
    count = int(clusters.max()) + 1

    def outside(homes: Array) -> Array:
        """How many of some groups lie outside each cluster, given the cluster of each."""
        return len(homes) - np.bincount(homes, minlength=count)

    out = np.zeros(count, dtype=int)
    for j, factor in enumerate(span.factors):
        homes = clusters[first_rows(factor)]
        sets = [components(earlier, factor)[1] for earlier in span.factors[:j]]
        out += outside(homes)
        if sets:
            out -= np.max([outside(homes[first_rows(by_level)]) for by_level in sets], axis=0)
    return out


class _KClassRefits:
    """The k-class under a mass of zeros and ones, where the first step must be fitted again."""

    def __init__(self, estimator: Estimator, problem: Problem, theta: Array) -> None:
        self.problem = problem
        self.theta = theta
        self.counts_columns = estimator.allows_many
        columns = _k_class_columns(problem, theta)
        self.subsamples = Subsamples(estimator, columns.T @ columns, problem.moments.q)

    def __call__(self, mass: Array) -> Refit:
        cross = gram(_k_class_columns(self.problem.reweighted(mass), self.theta), mass)
        (step,) = self.problem.source.steps
        span = step.span
        # Counting the levels that remain is slow, and only LIML and Fuller read that count.
        if self.counts_columns:
            span = Span(tuple(compact(factor[mass > 0]) for factor in span.factors), span.basis)
        (outcome,) = self.subsamples.refits(cross[None], np.array([mass.sum() - span.columns()]))
        return outcome


class _GeneralRefits:
    """Any estimator under a mass of zeros and ones.

    If a parameter or a moment has all its variation in the rows left out, what remains of it is
    rounding noise, which a solver would take for data. Those rows then keep a tiny mass. That
    settles what they alone identify, and moves all else by a share of the same size.
    """

    def __init__(self, estimator: Estimator, problem: Problem, estimate: Estimate) -> None:
        self.estimator = estimator
        self.problem = problem
        self.estimate = estimate
        self.moment_scale = _moment_scale(problem, estimate.theta)
        self.moment_grams = self._moment_grams(problem)
        # In these coordinates the full sample's slopes are orthonormal.
        self.to_theta = triangular_inverse(np.asarray(np.linalg.qr(self._slopes(problem), "r")))

    def _slopes(self, problem: Problem) -> Array:
        """A matrix that is zero along just the directions that are not identified."""
        theta, factors = self.estimate.theta, problem.moments.product_form()
        if problem.source.conditioning is None or factors is None:
            return scaled(problem.sums(theta)[1], reciprocal(self.moment_scale))
        by_equation = factors.residuals.rows_and_slopes(theta)[1]
        return np.vstack([triangle(scaled(rows, problem.mass)) for rows in by_equation])

    def _moment_grams(self, problem: Problem) -> list[Array]:
        """Cross-products that lose rank when a moment becomes redundant."""
        factors = problem.moments.product_form()
        if factors is None:
            return [problem.moments.at(self.estimate.theta).gram(problem.mass)]
        return [gram(z, problem.mass) for z in factors.instruments]

    def _loses_a_moment(self, smaller: Problem) -> bool:
        return any(
            cholesky(whole) is not None and linalg.eigvalsh(left, whole)[0] < _NO_VARIANCE
            for left, whole in zip(self._moment_grams(smaller), self.moment_grams)
        )

    def __call__(self, mass: Array) -> Refit:
        smaller, k = self.problem.reweighted(mass), self.problem.moments.k
        slopes = self._slopes(smaller) @ self.to_theta
        if not np.isfinite(slopes).all():
            return Refit.failed(k, "the moments' derivatives are not finite on the other clusters")
        _, shares, directions = np.linalg.svd(slopes, full_matrices=False)
        lost = self.to_theta @ directions[shares < _NO_SLOPE].T
        if lost.size or self._loses_a_moment(smaller):
            smaller = self.problem.reweighted(np.maximum(mass, _TINY_MASS))
        found = refit(self.estimator, smaller, self.estimate)
        if found.failure is not None:
            return Refit.failed(k, found.failure)
        return Refit(found.theta - self.estimate.theta, lost)


def _moment_scale(problem: Problem, theta: Array) -> Array:
    """The length of each moment's rows, which removes its units.

    A moment that is fitted exactly has a length of rounding noise, so it gets a share of the
    terms that cancel in it.
    """
    local = problem.moments.at(theta)
    terms = np.abs(local.jacobian(problem.mass)) @ np.abs(theta) / np.sqrt(problem.moments.n)
    return np.maximum(np.linalg.norm(local.rows(), axis=0), 1e-4 * terms)
