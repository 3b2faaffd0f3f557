"""Pairs of rows whose errors are correlated, and the bias that they give a sum over pairs.

A pair (i, j) uses row j's regressors as an instrument for row i's residual. If the two errors are
correlated, that instrument is invalid, and pulls the estimate towards least squares.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.pairs import Pairs, Scale
from momentreg.estimators.problem import Problem
from momentreg.moments.variance.dependence import Clustered
from momentreg.numerics.arrays import Array, reciprocal, scaled, times
from momentreg.numerics.groupings import is_nested
from momentreg.numerics.linalg import inverse
from momentreg.numerics.projection import Projector

# In standard errors. A bias of this size takes a 5% test to 7.9%.
TOLERATED_BIAS = 0.5


@dataclass(frozen=True)
class Related:
    """Each row's pair with itself, and the pairs that share a group in any of ``groupings``."""

    groupings: tuple[Array, ...] = ()
    names: tuple[str, ...] = ()

    def __or__(self, other: Related) -> Related:
        return Related(self.groupings + other.groupings, self.names + other.names)

    def terms(self, rows: Array | slice) -> list[tuple[float, Array]]:
        """Signs and groupings whose within-group pairs add up to these, on some of the rows."""
        chosen = Clustered([codes[rows] for codes in self.groupings])
        return [(sign, codes) for sign, codes, _ in chosen.terms]

    def describe(self) -> str:
        names = " or ".join(dict.fromkeys(self.names)) or "of a row with itself"
        return f"without pairs {names}"


def in_clusters(problem: Problem) -> Related:
    clusters = problem.dependence.clusters
    return Related(clusters, ("within a cluster",) if clusters else ())


def beyond_clusters(problem: Problem) -> Iterator[Related]:
    """Rows close in time or space; and rows of one absorbed level, which share its mean."""
    close = problem.dependence.close_rows()
    if close is not None:
        yield Related(close.groupings, (close.description,))
    factors = {id(f): f for step in problem.source.steps for f in step.span.factors}
    seen: list[Array] = list(problem.dependence.clusters)
    for codes in factors.values():
        if not any(is_nested(codes, other) for other in seen):
            seen.append(codes)
            yield Related((codes,), ("within an absorbed level",))


@dataclass(frozen=True)
class Exposure:
    """How far related pairs could move an estimate, in the worst case.

    Let A be the instruments, J the residual's derivative, ``H = A'J``, and V the part of J that Z
    does not explain. To second order, a set of pairs D biases the estimate by
    ``H^-1 (V'Du - tr(H^-1 A'Cov(u, V)A))``. The worst case is a V proportional to u. The first
    term is then a multiple of ``u'Du``, and the second the same multiple of ``offset``.
    ``reach`` is that multiple, by equation and parameter, in standard errors. ``actual`` is the
    multiple for the part of V that is proportional to u in this sample.
    """

    reach: Array
    actual: Array
    offset: Array

    @classmethod
    def of(cls, problem: Problem, pairs: Pairs) -> Exposure:
        outer, mass, u = problem.dependence.outer, problem.mass, pairs.residuals
        undo = inverse(pairs.bread(mass))
        response = (problem.source.coordinates.basis @ undo).T
        errors = np.sqrt(np.abs(outer(times(pairs.scores(), response), mass).diagonal()))
        moves = [
            times(_unexplained(problem, j), response * reciprocal(errors)) for j in pairs.slopes
        ]
        reach = scaled(np.array([move.std(axis=0) for move in moves]), reciprocal(u.std(axis=0)))
        products = np.array([column @ move for column, move in zip(u.T, moves)])
        scores = [scaled(a, column) for a, column in zip(pairs.instruments, u.T)]
        offset = np.array([np.trace(undo @ outer(own, mass)) for own in scores])
        return cls(reach, scaled(products, reciprocal((u**2).sum(axis=0))), offset)

    def actual_bias(self, kept: Array) -> float:
        """The largest bias in standard errors, if the related pairs kept have this ``u'Du``."""
        return float(np.abs((kept - self.offset) @ self.actual).max())

    def biased_by(self, sums: Array) -> bool:
        """Whether pairs with these ``u'Du`` had better be left out.

        The offset remains without them, so they may stay as long as they mostly cancel it.
        """
        own, offset = sums @ self.reach, np.maximum(self.offset @ self.reach, 0.0)
        harmless = (own >= -TOLERATED_BIAS) & (
            own - offset <= np.maximum(TOLERATED_BIAS, offset / 2)
        )
        return not harmless.all()


def implied_f(problem: Problem, theta: Array, covariance: Array, scale_free: bool) -> float:
    """The strength of identification, on the scale of a first stage's F.

    With one endogenous regressor, the estimate's variance is about ``u'u / (F V'V)``, where V is
    the part of the residual's derivative that Z does not explain. This solves that for F, in the
    equation and the direction of the parameters where it is least. A ``scale_free`` fit does not
    see the part of V that is proportional to u, so that part is left out.
    """
    u, slopes = problem.moments.rows_and_slopes(theta)
    if scale_free:
        u, slopes = Scale.of(u, slopes, problem.mass).divide(u, slopes)
    largest = 0.0
    for residual, slope in zip(u.T, slopes):
        noise = _unexplained(problem, slope)
        shares = np.linalg.eigvals(covariance @ noise.T @ noise).real
        largest = max(largest, shares.max() * reciprocal(residual @ residual))
    return 1 / largest if largest > 0 else np.inf


def _unexplained(problem: Problem, slope: Array) -> Array:
    """What a cubic in each conditioning variable leaves of a residual's derivative.

    Only this part can be correlated with an error.
    """
    conditioning = conditioning_of(problem)
    z, weight = conditioning.standardised, conditioning.root_weight**2
    basis = np.asfortranarray(np.column_stack([np.ones(len(z)), z, z**2, z**3]))
    for step in [step for step in problem.source.steps if step.partialled][:1]:
        Projector(step.span, step.weight).remove(basis)
    basis = scaled(basis, weight)
    # Powers of a dummy repeat it; any least-squares solution leaves the same residual.
    return slope - basis @ np.linalg.lstsq(basis, slope, rcond=1e-10)[0]
