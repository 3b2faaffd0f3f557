"""Estimating a model again under another mass on its rows, for bootstraps and the jackknife.

``refit`` makes one such estimate. ``without_each`` leaves out each cluster in turn, for
``cov_type="CR3"`` and the cluster diagnostics. It takes the fastest of three routes:

1. A k-class estimate of one linear equation, such as OLS, 2SLS or LIML, needs only cross-products.
   If all absorbed effects lie within clusters, each cluster's are subtracted from the sample's.
2. If effects cross clusters, or there are smooth terms, those are fitted again without the cluster,
   and the cross-products are formed anew.
3. Any other estimator runs again, with a mass of zero on the cluster.

The first two use ``Subsamples``, which turns cross-products into k-class estimates. Every route
gives a ``Refit``: the change in theta, the directions that are no longer identified, and the reason
for any failure. A first step's ``span`` lists what it partials out: ``factors``, as integer codes,
and a ``basis`` of any other columns. ``clusters`` has the code of each row's cluster.
"""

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
from momentreg.numerics.arrays import Array, gram, group_members, reciprocal, row_blocks, scale_rows
from momentreg.numerics.groupings import components, is_nested
from momentreg.numerics.leverage.hat import CELLS
from momentreg.numerics.linalg import cholesky, gram_root, triangular_inverse
from momentreg.numerics.projection import Span
from momentreg.numerics.runtime.progress import progress

# A combination of the moments is lost if it keeps less than this share of its sum of squares.
_NO_VARIANCE = 1e-9
# A direction in theta is lost if it keeps less than this share of its slope.
_NO_SLOPE = 1e-7
# The mass that a left-out cluster keeps if either of those is lost without it.
_TINY_MASS = 1e-8
# A moment's scale is at least this share of the size of the terms that cancel in it.
_LEAST_SCALE = 1e-4


def require_reweighting(estimator: Estimator, what: str) -> None:
    """Refuse the feature called ``what`` if the estimator cannot be fitted under another mass."""
    if not estimator.reweights:
        raise NotApplicableError(
            f"{what} does not apply to {estimator.label}. {estimator.why_no_reweighting}"
        )


def refit(estimator: Estimator, problem: Problem, warm: Estimate) -> Estimate:
    """Solve a problem by a search from the estimate ``warm``, or else as a first fit would."""
    try:
        estimate = estimator.fit(problem, warm)
    except IdentificationError:
        return estimator.fit(problem)
    return estimate if estimate.failure is None else estimator.fit(problem)


def without_each(
    estimator: Estimator, problem: Problem, estimate: Estimate
) -> Iterator[tuple[int, Refit]]:
    """Yield each cluster's code with the refit on all other clusters, in no promised order."""
    source = problem.source
    (clusters,) = problem.dependence.clusters
    # Only a k-class estimator gives a kappa, whatever the arguments.
    is_k_class = estimator.kappa_from(np.zeros(1), np.ones(1)) is not None
    needs_only_crosses = is_k_class and is_one_linear_equation(source) and source.box is None
    if not needs_only_crosses:
        yield from _by_zero_mass(_GeneralRefits(estimator, problem, estimate), problem, clusters)
    elif all(_lies_within(step.span, clusters) for step in source.first_steps):
        yield from _by_subtraction(estimator, problem, estimate.theta, clusters)
    else:
        refits = _KClassRefits(estimator, problem, estimate.theta)
        yield from _by_zero_mass(refits, problem, clusters)


def _lies_within(span: Span, clusters: Array) -> bool:
    """Whether a first step is a separate regression in each cluster."""
    return span.basis is None and all(is_nested(factor, clusters) for factor in span.factors)


def _by_zero_mass(
    refit_under: Callable[[Array], Refit], problem: Problem, clusters: Array
) -> Iterator[tuple[int, Refit]]:
    """Yield each cluster's code, with the refit under a mass of zero on it and one elsewhere."""
    n_clusters = int(clusters.max()) + 1
    with progress(n_clusters, "jackknife") as advance:
        for cluster in range(n_clusters):
            try:
                outcome = refit_under(1.0 * (clusters != cluster))
            except (IdentificationError, ConvergenceError) as error:
                outcome = Refit.failed(problem.moments.k, _as_clause(str(error)))
            yield cluster, outcome
            advance(1)


def _as_clause(sentence: str) -> str:
    """A sentence without its capital and its full stop, to go inside another."""
    return sentence[0].lower() + sentence[1:].rstrip(".")


def _k_class_columns(problem: Problem, theta: Array) -> Array:
    """The q instruments, the residual's k derivatives and the residual, side by side."""
    residual, slopes, instruments = equation_arrays(problem.moments, theta)
    return np.column_stack([instruments, slopes, residual])


def _by_subtraction(
    estimator: Estimator, problem: Problem, theta: Array, clusters: Array
) -> Iterator[tuple[int, Refit]]:
    """Yield each cluster's code, with the k-class refit from the cross-products less its own."""
    columns = _k_class_columns(problem, theta)
    n_columns = columns.shape[1]
    whole_cross = columns.T @ columns
    subsamples = Subsamples(estimator, whole_cross, problem.moments.q)
    # For each cluster, the rows outside it less the absorbed effects that they must fit.
    spare_rows = len(clusters) - np.bincount(clusters)
    for step in problem.source.first_steps:
        spare_rows = spare_rows - _count_effects_without_each(step.span, clusters)

    # Clusters of one size are handled together. ``members`` has the row numbers of one in each row.
    for members in group_members(clusters):
        n_clusters, cluster_size = members.shape
        # A batch's rows, and its cross-products, each hold at most about ``CELLS`` numbers.
        batch_size = max(1, CELLS // (n_columns * max(n_columns, cluster_size)))
        for batch in row_blocks(n_clusters, batch_size):
            left_out = columns[members[batch]]  # (clusters, rows of each, columns)
            codes = clusters[members[batch, 0]]
            crosses = whole_cross - left_out.transpose(0, 2, 1) @ left_out
            yield from zip(codes.tolist(), subsamples.refits(crosses, spare_rows[codes]))


def _count_effects_without_each(span: Span, clusters: Array) -> Array:
    """For each cluster, the degrees of freedom that the absorbed effects outside it take.

    All factors must lie within clusters. Each adds its number of levels, less the redundant ones.
    An earlier factor makes one level redundant in each set of levels that it connects, and the
    earlier factor with the most such sets is the one that counts.
    """
    n_clusters = int(clusters.max()) + 1

    def count_outside(cluster_of_group: Array) -> Array:
        """For each cluster, how many of some groups lie in other clusters."""
        return len(cluster_of_group) - np.bincount(cluster_of_group, minlength=n_clusters)

    n_effects = np.zeros(n_clusters, dtype=int)
    for j, factor in enumerate(span.factors):
        cluster_of_level = clusters[first_rows(factor)]
        n_effects += count_outside(cluster_of_level)
        n_redundant = np.zeros(n_clusters, dtype=int)
        for earlier in span.factors[:j]:
            # Levels are in one set if a chain of rows links them through the earlier factor.
            _, set_of_level = components(earlier, factor)
            cluster_of_set = cluster_of_level[first_rows(set_of_level)]
            n_redundant = np.maximum(n_redundant, count_outside(cluster_of_set))
        n_effects -= n_redundant
    return n_effects


class _KClassRefits:
    """Refits a k-class estimator under a mass of zeros and ones, after refitting its first step."""

    def __init__(self, estimator: Estimator, problem: Problem, theta: Array) -> None:
        self.problem = problem
        self.theta = theta
        # Counting the levels that remain is slow, and only LIML and Fuller read that count.
        self.recounts_levels = estimator.allows_many
        columns = _k_class_columns(problem, theta)
        self.subsamples = Subsamples(estimator, columns.T @ columns, problem.moments.q)

    def __call__(self, mass: Array) -> Refit:
        cross = gram(_k_class_columns(self.problem.reweighted(mass), self.theta), mass)
        (step,) = self.problem.source.first_steps
        span = step.span
        if self.recounts_levels:
            span = Span(tuple(compact(factor[mass > 0]) for factor in span.factors), span.basis)
        spare_rows = mass.sum() - span.columns()  # The rows less the span's degrees of freedom.
        (outcome,) = self.subsamples.refits(cross[None], np.array([spare_rows]))
        return outcome


class _GeneralRefits:
    """Refits any estimator under a mass of zeros and ones.

    If a parameter or a moment has all its variation in the rows left out, what remains of it is
    rounding noise, which a solver would take for data. Those rows then keep a tiny mass. That
    settles what they alone identify, and moves all else by a share of the same size.

    Attributes
    ----------
    moment_scales : array of q
        A typical size of each moment, by which its slopes are divided.
    whole_grams : list of arrays
        The full sample's cross-products of the moments, or of each equation's instruments.
    to_theta : array, k x k
        Maps to theta from coordinates in which the full sample's slopes are orthonormal. There, a
        singular value of a subsample's slopes is the share that it keeps.
    """

    def __init__(self, estimator: Estimator, problem: Problem, estimate: Estimate) -> None:
        self.estimator = estimator
        self.problem = problem
        self.estimate = estimate
        self.moment_scales = _moment_scales(problem, estimate.theta)
        self.whole_grams = self._moment_grams(problem)
        self.to_theta = triangular_inverse(np.asarray(np.linalg.qr(self._slopes(problem), "r")))

    def __call__(self, mass: Array) -> Refit:
        k = self.problem.moments.k
        subsample = self.problem.reweighted(mass)
        slopes = self._slopes(subsample) @ self.to_theta
        if not np.isfinite(slopes).all():
            return Refit.failed(k, "the moments' derivatives are not finite on the other clusters")
        _, kept_shares, directions = np.linalg.svd(slopes, full_matrices=False)
        lost_directions = self.to_theta @ directions[kept_shares < _NO_SLOPE].T
        if lost_directions.size or self._loses_a_moment(subsample):
            subsample = self.problem.reweighted(np.maximum(mass, _TINY_MASS))
        estimate = refit(self.estimator, subsample, self.estimate)
        if estimate.failure is not None:
            return Refit.failed(k, estimate.failure)
        return Refit(estimate.theta - self.estimate.theta, lost_directions)

    def _slopes(self, problem: Problem) -> Array:
        """A matrix with k columns that is zero along just the unidentified directions in theta.

        It is the moments' Jacobian. A conditional restriction has no fixed moments, so there it is
        the triangular factor of the residuals' own derivatives.
        """
        theta = self.estimate.theta
        product = problem.moments.product_form()
        if problem.source.conditioning is None or product is None:
            _, jacobian = problem.sums(theta)
            return scale_rows(jacobian, reciprocal(self.moment_scales))
        _, by_equation = product.residuals.rows_and_slopes(theta)
        return np.vstack([gram_root(scale_rows(slopes, problem.mass)) for slopes in by_equation])

    def _moment_grams(self, problem: Problem) -> list[Array]:
        """Cross-products that lose rank when a moment becomes redundant."""
        product = problem.moments.product_form()
        if product is None:
            return [problem.moments.at(self.estimate.theta).gram(problem.mass)]
        return [gram(instruments, problem.mass) for instruments in product.instruments]

    def _loses_a_moment(self, subsample: Problem) -> bool:
        """Whether some combination of the moments varies in the full sample, but not in this."""
        for kept, whole in zip(self._moment_grams(subsample), self.whole_grams):
            is_regular = cholesky(whole) is not None
            if is_regular and linalg.eigvalsh(kept, whole)[0] < _NO_VARIANCE:
                return True
        return False


def _moment_scales(problem: Problem, theta: Array) -> Array:
    """The Euclidean length of each moment over the rows, with a floor.

    A moment that is fitted exactly has a length of rounding noise, so it gets a share of the
    terms that cancel in it instead. Their size is taken from ``|Jacobian| |theta|``.
    """
    local = problem.moments.at(theta)
    term_sizes = np.abs(local.jacobian(problem.mass)) @ np.abs(theta) / np.sqrt(problem.moments.n)
    return np.maximum(np.linalg.norm(local.rows(), axis=0), _LEAST_SCALE * term_sizes)
