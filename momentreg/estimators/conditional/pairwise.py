"""Estimators that minimise a kernel-weighted sum over pairs of residuals."""

from __future__ import annotations

import copy
from abc import abstractmethod
from functools import partial
from typing import Self

import numpy as np

from momentreg.checks import flag
from momentreg.estimators.conditional.base import Conditional, conditioning_of
from momentreg.estimators.conditional.minima import PASSED_OVER, REJECTED, preferred
from momentreg.estimators.conditional.pairs import Pairs, Scale, paired
from momentreg.estimators.conditional.related import (
    Exposure,
    Related,
    beyond_clusters,
    in_clusters,
)
from momentreg.estimators.conditional.starts import LinearPart
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.search import distinct, scattered
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, times
from momentreg.numerics.kernels import DENSE_ROWS
from momentreg.numerics.linalg import SingularError, cholesky, inverse, solve
from momentreg.numerics.newton import Point, SearchResult, minimise

DEFAULT_STARTS = 20
# In standard errors. A bias of this size takes a 5% test to 6.9%.
TOLERATED_SCALE_BIAS = 0.4

NO_MINIMUM = (
    "Weak identification: the kernel criterion has no minimum, so the estimate is a saddle point "
    "and its standard errors are unreliable. The conditioning variables say little about the "
    "regressors."
)
NO_MINIMUM_FOUND = (
    "The search found no minimum of the kernel criterion, so the estimate is a saddle point and "
    "its standard errors are unreliable. Try starting values of the right size in start=. If that "
    "does not help, the model is weakly identified."
)


class Pairwise(Conditional):
    """Minimises ``sum_ij W_ij u_i' u_j``, where W is a kernel without the pairs ``left_out``.

    The fitted parameters take up part of the noise, so the minimum is negative on average, in
    proportion to the residual's variance. That rewards a parameter for inflating the residuals. If
    ``scale_free``, each residual is therefore divided by its root mean square at every parameter
    value. None leaves the choice to ``revised``.
    """

    left_out: Related | None = None
    # Whether the method as published leaves out each row's pair with itself.
    omits_own_pairs = False
    # The estimate that showed the need for the scale-free form, which also searches from there.
    plain_estimate: Array | None = None

    def __init__(self, scale_free: bool | None = None) -> None:
        self.scale_free = None if scale_free is None else flag(scale_free, "scale_free")

    def always_left_out(self, problem: Problem) -> Related | None:
        return in_clusters(problem) if self.omits_own_pairs or self.scale_free else None

    @abstractmethod
    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None: ...

    @abstractmethod
    def diagonal(self) -> Array:
        """The kernel's value for each row with itself."""

    @abstractmethod
    def build_within(self, terms: list[tuple[float, Array]]) -> None:
        """Prepare ``left_out_sums`` from the terms of ``left_out``."""

    @abstractmethod
    def all_sums(self, values: Array, mass: Array) -> Array:
        """The whole kernel times ``mass * values``."""

    @abstractmethod
    def left_out_sums(self, values: Array, mass: Array) -> Array:
        """The part of ``all_sums`` that comes from the pairs left out."""

    def pair_sums(self, values: Array, mass: Array) -> Array:
        """``W @ (mass * values)``."""
        return self.all_sums(values, mass) - self.left_out_sums(values, mass)

    def without(self, left_out: Related | None, rows: Array | slice = slice(None)) -> Self:
        out = copy.copy(self)
        out.left_out = left_out
        out.build_within([] if left_out is None else left_out.terms(rows))
        return out

    def on_points(self, conditioning: Conditioning, rows: Array | slice) -> Self:
        """A copy with its operators built on some rows."""
        out = copy.copy(self)
        out.build_kernel(conditioning, rows)
        return out.without(self.left_out, rows)

    def prepared(self, problem: Problem) -> Self:
        super().prepared(problem)
        out = copy.copy(self)
        out.left_out = self.always_left_out(problem)
        return out.on_points(conditioning_of(problem), slice(None))

    def revised(self, problem: Problem, estimate: Estimate) -> Self | None:
        """Remove the biases that this estimate shows to matter: of related pairs, and of scale."""
        thinner = self.without_related(problem, estimate)
        return (thinner or self)._scale_free_if_needed(problem, estimate) or thinner

    def settled(self, problem: Problem) -> tuple[Self, Estimate]:
        """Fit as the first step of another method, in the scale-free form if that is needed."""
        estimate = self.fit(problem)
        other = self._scale_free_if_needed(problem, estimate)
        return (self, estimate) if other is None else (other, other.fit(problem))

    def _scale_free_if_needed(self, problem: Problem, estimate: Estimate) -> Self | None:
        """A linear model keeps its closed form, and has a caution instead."""
        if self.scale_free is not None or problem.moments.linear:
            return None
        other = self.without(self.left_out or in_clusters(problem))
        other.scale_free = True
        if estimate.failure is not None or estimate.warnings:
            # The plain criterion may fall without limit as the residuals grow.
            attempt = other.fit(problem)
            return other if attempt.failure is None and not attempt.warnings else None
        other.plain_estimate = estimate.theta
        if self._is_biased(problem, estimate):
            return other
        # A minimum can also be low only because its residuals have all but vanished.
        linear_part = LinearPart(problem)
        if not linear_part.has_shrunk(estimate.theta, problem.source.start):
            return None
        if other._studentised(problem, linear_part.fitted(estimate.theta)) < REJECTED:
            return None
        attempt = other.fit(problem)
        sound = attempt.failure is None and other._studentised(problem, attempt.theta) < REJECTED
        return other if sound and linear_part.has_shrunk(estimate.theta, attempt.theta) else None

    def _is_biased(self, problem: Problem, estimate: Estimate) -> bool:
        try:
            return not self.scale_bias(problem, estimate) <= TOLERATED_SCALE_BIAS
        except SingularError:
            return True

    @property
    def divides_by_scale(self) -> bool:
        return bool(self.scale_free)

    def scale_bias(self, problem: Problem, estimate: Estimate) -> float:
        if self.scale_free:
            return 0.0
        pairs = self.pairs(problem, estimate.theta)
        kept = np.zeros(problem.moments.q)
        if self.left_out is None:
            kept = (problem.mass * self.diagonal()) @ pairs.residuals**2
        return Exposure.of(problem, pairs).actual_bias(kept)

    def without_related(self, problem: Problem, estimate: Estimate) -> Self | None:
        """Leave out each further kind of related pair that could bias the estimate."""
        candidates = list(beyond_clusters(problem))
        if self.left_out is None or len(self.left_out.groupings) < len(problem.dependence.clusters):
            candidates.insert(0, in_clusters(problem))
        if not candidates or estimate.failure is not None:
            return None
        pairs = self.pairs(problem, estimate.theta)
        out, u = self, pairs.residuals
        exposure = Exposure.of(problem, pairs)
        for more in candidates:
            other = out.without((out.left_out or Related()) | more)
            sums = other.left_out_sums(u, problem.mass) - out.left_out_sums(u, problem.mass)
            if exposure.biased_by(problem.mass @ (u * sums)):
                out = other
        return None if out is self else out

    def details(self, estimate: Estimate) -> list[str]:
        details = ["scale-free"] if self.scale_free else []
        if self.left_out is not None and (self.left_out.groupings or not self.omits_own_pairs):
            details.append(self.left_out.describe())
        return details

    def pairs(self, problem: Problem, theta: Array, rows: Array | slice = slice(None)) -> Pairs:
        u, slopes = problem.moments.rows_and_slopes(theta)
        u, slopes = u[rows], [slope[rows] for slope in slopes]
        scale = None
        if self.scale_free:
            scale = Scale.of(u, slopes, problem.mass[rows], self.diagonal())
            u, slopes = scale.divide(u, slopes)
        neighbours = self.pair_sums(np.hstack([u, *slopes]), problem.mass[rows])
        return Pairs(
            u,
            slopes,
            neighbours[:, : u.shape[1]],
            np.hsplit(neighbours[:, u.shape[1] :], u.shape[1]),
            scale,
        )

    def _hessian(
        self, problem: Problem, theta: Array, pairs: Pairs, rows: Array | slice = slice(None)
    ) -> Array:
        mass = problem.mass[rows]
        out = pairs.bread(mass) + pairs.hessian_of_scale(mass)
        if not problem.moments.linear:
            local, weight = problem.moments.at(theta), np.zeros(problem.moments.n)
            for unit, column in zip(np.eye(problem.moments.q), pairs.curvature_weights(mass).T):
                weight[rows] = mass * column
                out = out + local.curvature(weight, unit)
        return out

    def _point(self, problem: Problem, theta: Array, rows: Array | slice) -> Point | None:
        pairs, mass = self.pairs(problem, theta, rows), problem.mass[rows]
        value = float(mass @ (pairs.residuals * pairs.neighbours).sum(axis=1)) / 2
        scores, bread = pairs.scores(), pairs.bread(mass)
        variance = np.maximum(mass @ scores**2, 1e-200)
        noise = 1e-11 * float(mass @ np.abs(pairs.residuals * pairs.neighbours).sum(axis=1))
        hessian = self._hessian(problem, theta, pairs, rows)
        return Point(
            value,
            mass @ scores,
            hessian,
            (bread.T / variance) @ bread,
            2 * np.sqrt(mass.sum()),
            noise,
        )

    def _search(
        self, problem: Problem, start: Array, rows: Array | slice = slice(None)
    ) -> SearchResult:
        def objective(theta: Array, ceiling: float) -> Point | None:
            point = self._point(problem, theta, rows)
            return point if point is not None and point.value <= ceiling else None

        return minimise(objective, start, problem.source.box, min(problem.maxiter, 100))

    def is_quadratic(self, problem: Problem) -> bool:
        """Whether the criterion is a quadratic in the parameters, which one Newton step solves."""
        return problem.moments.linear and not self.scale_free

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        source = problem.source
        if self.is_quadratic(problem):
            root = self._root(problem, source.start if warm is None else warm.theta)
            if source.box is None or not source.box.touches(root.theta).any():
                return root
            found = self._search(problem, root.theta)
            return Estimate(found.x, None, found.failure, 2 * found.value)
        if warm is None:
            starts = self._screened(problem, self._starts(problem))
        else:
            starts = [warm.theta, *(theta for theta, _ in warm.optima)]
        attempts = [self._search(problem, start) for start in starts]
        minima = distinct([attempt for attempt in attempts if attempt.failure is None])
        studentised = partial(self._studentised, problem)
        found = preferred(problem, minima, studentised) if minima else attempts[0]
        if found.failure is not None and source.box is None:
            saddle = self._root(problem, source.start if warm is None else warm.theta)
            if saddle.failure is None:
                return saddle
        size = problem.mass.sum() ** 2 / 2
        optima = tuple((other.x, other.value / size) for other in minima if other is not found)
        notes = (PASSED_OVER,) if minima and found is not minima[0] else ()
        return Estimate(found.x, None, found.failure, found.value / size, optima, notes=notes)

    def _starts(self, problem: Problem) -> list[Array]:
        """The model's own start, followed by scattered ones."""
        start = problem.source.start
        others = list(problem.starts) or scattered(problem.source, DEFAULT_STARTS - 1)
        if not self.scale_free:
            fitted = [] if problem.starts else [LinearPart(problem).fitted(start)]
            return [start, *others, *fitted]
        # This criterion is nearly flat wherever the misfit swamps the noise.
        linear_part = LinearPart(problem)
        if self.plain_estimate is not None and len(self.plain_estimate) == len(start):
            others.append(self.plain_estimate)
        small, rows = self._on_subsample(problem)

        def criterion(theta: Array) -> float:
            pairs = small.pairs(problem, theta, rows)
            return float((pairs.residuals * pairs.neighbours).sum())

        return [linear_part.profiled(criterion), start, *map(linear_part.fitted, others)]

    def _studentised(self, problem: Problem, theta: Array) -> float:
        """``u'Wu`` over a bound on its standard deviation, ``sqrt(2 sum_ij W_ij u_i^2 u_j^2)``."""
        pairs, mass = self.pairs(problem, theta), problem.mass
        squares = pairs.residuals**2
        variance = 2 * mass @ (squares * self.pair_sums(squares, mass)).sum(axis=1)
        return mass @ (pairs.residuals * pairs.neighbours).sum(axis=1) / np.sqrt(variance)

    def _on_subsample(self, problem: Problem) -> tuple[Self, Array | slice]:
        """The method on some evenly spread rows of a large sample; on all rows of a small one."""
        n, conditioning = problem.moments.n, conditioning_of(problem)
        if n <= DENSE_ROWS:
            return self, slice(None)
        order = np.argsort(conditioning.raw[:, 0], kind="stable")
        rows = order[np.linspace(0, n - 1, DENSE_ROWS // 2).astype(int)]
        return self.on_points(conditioning, rows), rows

    def _screened(self, problem: Problem, starts: list[Array]) -> list[Array]:
        """In a large sample, the optima of a subsample stand in for the many starts."""
        small, rows = self._on_subsample(problem)
        if small is self:
            return starts
        attempts = [small._search(problem, start, rows) for start in starts]
        return [*(s.x for s in distinct([s for s in attempts if s.failure is None])), starts[0]]

    def _root(self, problem: Problem, theta: Array) -> Estimate:
        """Newton's method on the first-order conditions, which need not be those of a minimum."""
        for _ in range(min(problem.maxiter, 50)):
            point = self._point(problem, theta, slice(None))
            assert point is not None
            try:
                step = -solve(point.hessian, point.gradient)
            except SingularError:
                if self.is_quadratic(problem):
                    raise
                break
            theta = theta + step
            if self.is_quadratic(problem) or step @ point.metric @ step < 1e-14:
                if cholesky(point.hessian) is not None:
                    return Estimate(theta)
                warning = NO_MINIMUM if problem.moments.linear else NO_MINIMUM_FOUND
                return Estimate(theta, warnings=(warning,))
        return Estimate(theta, failure="the first-order conditions have no root near the start")

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        pairs = self.pairs(problem, estimate.theta)
        bread = -inverse(pairs.bread(problem.mass)).T

        def rows(where: Observations) -> Array:
            u = where.rows.at(estimate.theta).rows()
            u = u if pairs.scale is None else u / pairs.scale.size
            return times(paired(pairs.instruments, u), bread)

        return rows

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The gradient is ``sum_ij m_i m_j W_ij J_i'u_j``. For its Hessian H,

        dtheta/dm_i = -H^-1 [(W m J)_i'u_i + J_i'(W m u)_i + mass_scores_i + scores_of_scale_i].
        """
        pairs = self.pairs(problem, estimate.theta)
        bread = -inverse(self._hessian(problem, estimate.theta, pairs))
        through_weights = self.mass_scores(pairs, problem.mass)

        def rows(where: Observations) -> Array:
            # A row enters every pair twice: by its residual, and by its derivative.
            u, slopes = pairs.in_units(*where.rows.rows_and_slopes(estimate.theta))
            scores = paired(pairs.instruments, u) + paired(slopes, pairs.neighbours)
            through_scale = pairs.scores_of_scale(problem.mass, u, slopes)
            return times(scores + through_weights + through_scale, bread)

        return rows

    def mass_scores(self, pairs: Pairs, mass: Array) -> Array | float:
        """The effect of each row's mass on the gradient through W itself."""
        return 0.0
