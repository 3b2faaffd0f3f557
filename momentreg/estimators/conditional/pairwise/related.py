"""Pairs of rows whose errors are correlated, and the bias that they give a pairwise estimator.

Such an estimator minimises ``u'Wu``, for the residuals u and a weight W_ij on each pair of rows.
With the derivative J of u, it solves ``(WJ)'u = 0``. So the pair (i, j) uses row j's regressors as
an instrument for row i's residual. If the two rows' errors are correlated, that instrument is
invalid, and pulls the estimate towards least squares. Such pairs are *related*.

``Related`` describes a set of them, and ``Exposure`` says whether a set must be left out. Both it
and ``implied_f`` rest on V, the part of J that the conditioning variables Z do not explain. Only
that part can be correlated with an error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairwise.pairs import Pairs, Scale
from momentreg.estimators.problem import Problem
from momentreg.moments.variance.dependence import Clustered
from momentreg.numerics.arrays import Array, reciprocal, scale_rows, times
from momentreg.numerics.groupings import is_nested
from momentreg.numerics.linalg import inverse
from momentreg.numerics.projection import Projector

# In standard errors. A bias of this size takes a 5% test to 7.9%.
TOLERATED_BIAS = 0.5


@dataclass(frozen=True)
class Related:
    """A set of pairs: each row with itself, and the rows that share a group in any grouping.

    Attributes
    ----------
    groupings : tuple of Array
        Each gives every row the code of a group.
    descriptions : tuple of str
        What the summary calls these pairs, such as "within a cluster".
    """

    groupings: tuple[Array, ...] = ()
    descriptions: tuple[str, ...] = ()

    def __or__(self, other: Related) -> Related:
        """Return the pairs that are in either set."""
        return Related(self.groupings + other.groupings, self.descriptions + other.descriptions)

    def signed_groupings(self, rows: Array | slice) -> list[tuple[float, Array]]:
        """Return signs and groupings of ``rows``, whose pairs within groups add up to this set.

        A pair may share a group in several groupings. As in multi-way clustering, inclusion and
        exclusion make it count once.
        """
        clustering = Clustered([codes[rows] for codes in self.groupings])
        return [(sign, codes) for sign, codes, _ in clustering.signed_groupings]

    def describe(self) -> str:
        """Return the summary's words for leaving these pairs out."""
        which = " or ".join(dict.fromkeys(self.descriptions)) or "of a row with itself"
        return f"without pairs {which}"


def in_clusters(problem: Problem) -> Related:
    """Return the pairs within a cluster; without clusters, only each row's pair with itself."""
    clusters = problem.dependence.clusters
    return Related(clusters, ("within a cluster",) if clusters else ())


def beyond_clusters(problem: Problem) -> Iterator[Related]:
    """Yield the other sets of related pairs.

    These are rows close in time or space, and the rows of one absorbed level, which share its mean.
    A factor is skipped if its levels lie within the clusters or within an earlier factor's levels.
    """
    close = problem.dependence.close_rows()
    if close is not None:
        yield Related(close.groupings, (close.description,))
    # Several first steps can absorb the same factor.
    absorbed = {
        id(codes): codes for step in problem.source.first_steps for codes in step.span.factors
    }
    covered: list[Array] = list(problem.dependence.clusters)
    for codes in absorbed.values():
        if not any(is_nested(codes, other) for other in covered):
            covered.append(codes)
            yield Related((codes,), ("within an absorbed level",))


@dataclass(frozen=True)
class Exposure:
    """How far related pairs could move an estimate.

    Let ``A = WJ`` be the instruments, ``H = A'J``, and D the part of W on a set of related pairs.
    To second order, the estimate's bias is ``H^-1 (V'Du - tr(H^-1 A'Cov(u, V)A))``. The worst case
    is a V proportional to u. The bias is then a multiple of ``u'Du - offset``, where the offset
    comes from the trace.

    Attributes
    ----------
    worst_rate : Array
        That multiple, in standard errors, for each equation and parameter (q x k).
    actual_rate : Array
        The multiple for the part of V that is proportional to u in this sample (q x k).
    offset : Array
        The offset of each equation.
    """

    worst_rate: Array
    actual_rate: Array
    offset: Array

    @classmethod
    def of(cls, problem: Problem, pairs: Pairs) -> Exposure:
        """Measure the exposure, given the residuals and their products with W at the estimate."""
        mass = problem.mass
        residuals = pairs.residuals

        def covariance_of_total(rows: Array) -> Array:
            return problem.dependence.outer(rows, mass)

        inverse_bread = inverse(pairs.bread(mass))
        score_to_params = (problem.source.coordinates.basis @ inverse_bread).T
        variances = covariance_of_total(times(pairs.scores(), score_to_params)).diagonal()
        score_to_standard_errors = score_to_params * reciprocal(np.sqrt(np.abs(variances)))
        # For each equation, the rows of V H^-1 in the user's parameters, in standard errors.
        noises = [
            times(_unexplained(problem, slope), score_to_standard_errors) for slope in pairs.slopes
        ]

        noise_deviations = np.array([noise.std(axis=0) for noise in noises])
        worst_rate = scale_rows(noise_deviations, reciprocal(residuals.std(axis=0)))
        cross_products = np.array([u @ noise for u, noise in zip(residuals.T, noises)])
        actual_rate = scale_rows(cross_products, reciprocal((residuals**2).sum(axis=0)))
        offsets = [
            np.trace(inverse_bread @ covariance_of_total(scale_rows(instrument, u)))
            for instrument, u in zip(pairs.instruments, residuals.T)
        ]
        return cls(worst_rate, actual_rate, np.array(offsets))

    def actual_bias(self, kept_sums: Array) -> float:
        """Return the largest bias of any parameter, in standard errors.

        ``kept_sums`` is each equation's ``u'Du``, for the related pairs that the estimator keeps.
        """
        return float(np.abs((kept_sums - self.offset) @ self.actual_rate).max())

    def biased_by(self, related_sums: Array) -> bool:
        """Whether pairs with this ``u'Du`` in each equation had better be left out.

        The offset remains without them, so they may stay as long as they mostly cancel it.
        """
        from_pairs = related_sums @ self.worst_rate
        from_offset = np.maximum(self.offset @ self.worst_rate, 0.0)
        not_too_low = from_pairs >= -TOLERATED_BIAS
        not_too_high = from_pairs - from_offset <= np.maximum(TOLERATED_BIAS, from_offset / 2)
        return not (not_too_low & not_too_high).all()


def implied_f(problem: Problem, theta: Array, covariance: Array, scale_free: bool) -> float:
    """Return the strength of identification, on the scale of a first stage's F.

    With one endogenous regressor, the estimate's variance is about ``u'u / (F V'V)``. Given theta's
    ``covariance``, this solves for F, in the equation and the direction of the parameters where it
    is least. A ``scale_free`` fit divides u by its root mean square. It does not see the part of V
    that is proportional to u, so that part is left out.
    """
    residuals, slopes = problem.moments.rows_and_slopes(theta)
    if scale_free:
        residuals, slopes = Scale.of(residuals, slopes, problem.mass).divide(residuals, slopes)
    largest_inverse_f = 0.0
    for u, slope in zip(residuals.T, slopes):
        noise = _unexplained(problem, slope)
        eigenvalues = np.linalg.eigvals(covariance @ noise.T @ noise).real
        largest_inverse_f = max(largest_inverse_f, eigenvalues.max() * reciprocal(u @ u))
    return 1 / largest_inverse_f if largest_inverse_f > 0 else np.inf


def _unexplained(problem: Problem, slope: Array) -> Array:
    """Return V: what a cubic in each conditioning variable leaves of the derivative ``slope``.

    The cubic is treated as the residual was. Absorbed effects and smooths are partialled out of
    it, and its rows are scaled by the sampling weights.
    """
    conditioning = conditioning_of(problem)
    z = conditioning.standardised
    basis = np.asfortranarray(np.column_stack([np.ones(len(z)), z, z**2, z**3]))
    partialled = [step for step in problem.source.first_steps if step.partialled]
    if partialled:
        Projector(partialled[0].span, partialled[0].weight).remove(basis)  # In place.
    basis = scale_rows(basis, conditioning.root_weight**2)
    # Powers of a dummy repeat it; any least-squares solution leaves the same residual.
    return slope - basis @ np.linalg.lstsq(basis, slope, rcond=1e-10)[0]
