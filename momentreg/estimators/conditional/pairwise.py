"""Estimators that minimise a kernel-weighted sum over pairs of residuals."""

from __future__ import annotations

import copy
from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from momentreg.estimators.conditional.base import Conditional, conditioning_of
from momentreg.estimators.conditional.related import (
    Exposure,
    Related,
    beyond_clusters,
    in_clusters,
)
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Observations, Problem
from momentreg.estimators.search import best_of, distinct, scattered
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scaled, times
from momentreg.numerics.kernels import DENSE_ROWS
from momentreg.numerics.linalg import SingularError, cholesky, inverse, solve
from momentreg.numerics.newton import Point, Solution, minimise

DEFAULT_STARTS = 20


NO_MINIMUM = (
    "Weak identification: the kernel criterion has no minimum, so the estimate is a saddle point "
    "and its standard errors are unreliable. The conditioning variables say little about the "
    "regressors."
)


def _paired(matrices: list[Array], columns: Array) -> Array:
    """The sum over equations of each matrix, its rows scaled by that equation's column."""
    return np.sum([scaled(matrix, column) for matrix, column in zip(matrices, columns.T)], axis=0)


@dataclass(frozen=True)
class Pairs:
    """Residuals u and their derivatives J at one point, by equation; and the sums
    ``neighbours = W (m u)`` and ``instruments = W (m J)``, for the mass m."""

    residuals: Array
    slopes: list[Array]
    neighbours: Array
    instruments: list[Array]

    def scores(self) -> Array:
        return _paired(self.instruments, self.residuals)

    def bread(self, mass: Array) -> Array:
        return np.sum(
            [a.T @ scaled(slope, mass) for a, slope in zip(self.instruments, self.slopes)], axis=0
        )


class Pairwise(Conditional):
    """Minimises ``sum_ij W_ij u_i' u_j``, where W is a kernel without the pairs ``left_out``."""

    left_out: Related | None = None

    def always_left_out(self, problem: Problem) -> Related | None:
        return None

    @abstractmethod
    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None: ...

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
        """Leave out each further kind of related pair that could bias the estimate."""
        candidates = list(beyond_clusters(problem))
        if self.left_out is None or len(self.left_out.groupings) < len(problem.dependence.clusters):
            candidates.insert(0, in_clusters(problem))
        if not candidates or estimate.failure is not None:
            return None
        pairs = self.pairs(problem, estimate.theta)
        out, u = self, pairs.residuals
        exposure = Exposure.of(
            problem, pairs.bread(problem.mass), pairs.instruments, pairs.slopes, u
        )
        for more in candidates:
            other = out.without((out.left_out or Related()) | more)
            sums = other.left_out_sums(u, problem.mass) - out.left_out_sums(u, problem.mass)
            if exposure.biased_by(problem.mass @ (u * sums)):
                out = other
        return None if out is self else out

    def details(self, estimate: Estimate) -> list[str]:
        return [] if self.left_out is None else [self.left_out.describe()]

    def pairs(self, problem: Problem, theta: Array, rows: Array | slice = slice(None)) -> Pairs:
        u, slopes = problem.moments.rows_and_slopes(theta)
        u, slopes = u[rows], [slope[rows] for slope in slopes]
        neighbours = self.pair_sums(np.hstack([u, *slopes]), problem.mass[rows])
        return Pairs(
            u,
            slopes,
            neighbours[:, : u.shape[1]],
            np.hsplit(neighbours[:, u.shape[1] :], u.shape[1]),
        )

    def _hessian(
        self, problem: Problem, theta: Array, pairs: Pairs, rows: Array | slice = slice(None)
    ) -> Array:
        out = pairs.bread(problem.mass[rows])
        if not problem.moments.linear:
            local, weight = problem.moments.at(theta), np.zeros(problem.moments.n)
            for unit, column in zip(np.eye(problem.moments.q), pairs.neighbours.T):
                weight[rows] = problem.mass[rows] * column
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
    ) -> Solution:
        def objective(theta: Array, ceiling: float) -> Point | None:
            point = self._point(problem, theta, rows)
            return point if point is not None and point.value <= ceiling else None

        return minimise(objective, start, problem.source.box, min(problem.maxiter, 100))

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        source = problem.source
        if problem.moments.linear:
            root = self._root(problem, source.start if warm is None else warm.theta)
            if source.box is None or not source.box.touches(root.theta).any():
                return root
            found = self._search(problem, root.theta)
            return Estimate(found.x, None, found.failure, 2 * found.value)
        if warm is None:
            others = problem.starts or scattered(source, DEFAULT_STARTS - 1)
            starts = self._screened(problem, [source.start, *others])
        else:
            starts = [warm.theta, *(theta for theta, _ in warm.optima)]
        found, optima = best_of([self._search(problem, start) for start in starts])
        if found.failure is not None and source.box is None:
            saddle = self._root(problem, source.start if warm is None else warm.theta)
            if saddle.failure is None:
                return saddle
        size = problem.mass.sum() ** 2 / 2
        return Estimate(
            found.x,
            None,
            found.failure,
            found.value / size,
            tuple((x, v / size) for x, v in optima),
        )

    def _screened(self, problem: Problem, starts: list[Array]) -> list[Array]:
        """In a large sample, the optima of a subsample stand in for the many starts."""
        n = problem.moments.n
        if n <= DENSE_ROWS:
            return starts
        rows = np.argsort(conditioning_of(problem).raw[:, 0], kind="stable")[
            np.linspace(0, n - 1, DENSE_ROWS // 2).astype(int)
        ]
        small = self.on_points(conditioning_of(problem), rows)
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
                if problem.moments.linear:
                    raise
                break
            theta = theta + step
            if problem.moments.linear or step @ point.metric @ step < 1e-14:
                return Estimate(
                    theta, warnings=(NO_MINIMUM,) if cholesky(point.hessian) is None else ()
                )
        return Estimate(theta, failure="the first-order conditions have no root near the start")

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        pairs = self.pairs(problem, estimate.theta)
        bread = -inverse(pairs.bread(problem.mass)).T

        def rows(where: Observations) -> Array:
            return times(_paired(pairs.instruments, where.rows.at(estimate.theta).rows()), bread)

        return rows

    def robust(self, problem: Problem, estimate: Estimate) -> Influence:
        """The gradient is ``sum_ij m_i m_j W_ij J_i'u_j``. For its Hessian H,

        dtheta/dm_i = -H^-1 [(W m J)_i'u_i + J_i'(W m u)_i + mass_scores_i].
        """
        pairs = self.pairs(problem, estimate.theta)
        bread = -inverse(self._hessian(problem, estimate.theta, pairs))
        through_weights = self.mass_scores(pairs, problem.mass)

        def rows(where: Observations) -> Array:
            # A row enters every pair twice: by its residual, and by its derivative.
            u, slopes = where.rows.rows_and_slopes(estimate.theta)
            scores = _paired(pairs.instruments, u) + _paired(slopes, pairs.neighbours)
            return times(scores + through_weights, bread)

        return rows

    def mass_scores(self, pairs: Pairs, mass: Array) -> Array | float:
        """The effect of each row's mass on the gradient through W itself."""
        return 0.0
