"""Kitamura, Tripathi and Ahn's smoothed empirical likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.conditional.base import conditioning_of
from momentreg.estimators.conditional.kernel_regression import (
    KernelRegression,
    instrument_influence,
    plain_residuals,
)
from momentreg.estimators.conditional.neighbourhoods import (
    Neighbourhoods,
    inner,
    local_multipliers,
    local_sums,
    outer,
    pseudo_log,
)
from momentreg.estimators.conditional.related import TOLERATED_BIAS, Related, beyond_clusters
from momentreg.estimators.estimate import Estimate, FittedProblem, Null, Profile
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Pooling, Problem
from momentreg.estimators.search import best_of
from momentreg.numerics.arrays import Array, gram, row_blocks, scaled
from momentreg.numerics.kernels import gaussian
from momentreg.numerics.newton import Point, SearchResult, minimise

SEL_LIMIT = 4000


# Rows with fewer effective neighbours say nothing about their own conditional mean.
_FEWEST_NEIGHBOURS = 5


@dataclass(frozen=True)
class LocalFit:
    """The pilot estimate, each row's multipliers, and the implied instruments (n x m x k)."""

    pilot: Estimate
    multipliers: Array
    instruments: Array


class NeighbourhoodLikelihood(KernelRegression):
    """Kitamura, Tripathi and Ahn: an empirical likelihood in the neighbourhood of every row."""

    label = "Smoothed EL"
    centres: Array

    def prepared(self, problem: Problem) -> Self:
        n = problem.moments.n
        if n > SEL_LIMIT and problem.source.conditioning is not None:
            raise NotApplicableError(
                f"'sel' takes quadratic time in every iteration and is limited to {SEL_LIMIT:,} "
                f"rows; there are {n:,}. Use method='smd' or 'optimal'."
            )
        out = super().prepared(problem)
        pooling = Pooling.clusters(problem.dependence)
        kernel = Neighbourhoods(gaussian(out.points, out.points), pooling).weights
        neighbours = kernel.sum(axis=1) ** 2 / np.einsum("ij,ij->i", kernel, kernel)
        out.centres = np.flatnonzero(neighbours >= _FEWEST_NEIGHBOURS * problem.moments.q)
        if 2 * len(out.centres) < n:
            raise IdentificationError(
                f"At bandwidth {out.bandwidth:.3g}, {n - len(out.centres):,} of {n:,} rows have "
                f"almost no neighbours{'' if pooling is None else ' in other clusters'}. Choose a "
                "larger bandwidth, or method='smd'."
            )
        return out

    def revised(self, problem: Problem, estimate: Estimate) -> None:
        """A likelihood corrects for a row's or a cluster's own terms, but for no other pairs."""
        one_way = len(problem.dependence.clusters) <= 1
        if estimate.failure is not None or (one_way and not any(beyond_clusters(problem))):
            return
        # Two rows meet in neighbourhoods under the kernel's convolution with itself.
        kernel = self.pair_kernel(problem, np.sqrt(2))
        if (kernel if one_way else kernel.without(Related())).without_related(problem, estimate):
            raise NotApplicableError(
                "'sel' cannot leave out the pairs of rows that are close in time or space, share "
                "an absorbed level, or share one of several kinds of cluster. Here they could "
                f"bias it by over {TOLERATED_BIAS} standard errors. Use method='smd' or "
                "'optimal', or one-way clusters."
            )

    def point(self, problem: Problem, theta: Array, start: Array) -> Point | None:
        """The criterion with its exact derivatives; the state is (multipliers, instruments).

        It is ``sum_i m_i max_lam sum_j w_ij l(1 + lam_i'u_j)``, for kernel weights w that sum to
        one in each row and the pseudo-logarithm l. Let J be the derivative of u, ``a_ij = w_ij l'``
        (``first``) and ``b_ij = -w_ij l''`` (``second``). As each lam_i is a maximum,

            gradient = sum_ij m_i a_ij J_j'lam_i,
            Hessian = sum_i m_i C_i'(sum_j b_ij u_j u_j')^-1 C_i
                      - sum_ij m_i b_ij J_j'lam_i lam_i'J_j + sum_ij m_i a_ij d2(lam_i'u_j),

        with ``C_i = sum_j (a_ij J_j - b_ij u_j lam_i'J_j)`` (``cross``). With one-way clusters,
        j runs over the clusters of ``Neighbourhoods``.
        """
        u, slopes, weight = plain_residuals(problem, theta)
        if not np.isfinite(u).all():
            return None
        (n, m, k), mass = slopes.shape, problem.mass * weight
        pooling, flat = Pooling.clusters(problem.dependence), slopes.reshape(n, m * k)
        value, hessian, metric = 0.0, np.zeros((k, k)), np.zeros((k, k))
        pull, bend = np.zeros((n, m)), np.zeros((n, m * m))
        lams, instruments = np.empty_like(start), np.zeros((n, m * k))
        shared = (u, flat, outer(u, u), outer(u, flat))
        for block in row_blocks(len(self.centres), max(8, 2**16 // n)):
            rows = self.centres[block]
            on_rows = gaussian(self.points[rows], self.points) * mass
            near = Neighbourhoods(on_rows / on_rows.sum(axis=1, keepdims=True), pooling)
            weights, own, size = near.weights, mass[rows], len(rows)
            if pooling is None:
                e, j, products, mixed = shared
            else:
                e, j = near.means(u), near.means(flat)
                products, mixed = outer(e, e), outer(e, j)
            try:
                lam = lams[block] = local_multipliers(weights, e, products, start[block])
                logs, first, second = pseudo_log(1 + inner(lam, e), 1 / weights.shape[1])
                first, second = weights * first, weights * second
                mean_slope = local_sums(weights, j).reshape(size, m, k)
                optimal = np.linalg.solve(
                    local_sums(weights, products).reshape(-1, m, m), mean_slope
                )
                cross = local_sums(first, j).reshape(size, m, k)
                cross -= np.einsum(
                    "iabk,ib->iak", local_sums(second, mixed).reshape(size, m, m, k), lam
                )
                response = np.linalg.solve(local_sums(second, products).reshape(-1, m, m), cross)
            except np.linalg.LinAlgError:
                return None
            value += own @ (weights * logs).sum(axis=1)
            pull += near.to_rows(first).T @ scaled(lam, own)
            if pooling is None:
                bend += second.T @ scaled(outer(lam, lam), own)
            else:
                pulled = np.einsum("icak,ia->ick", j.reshape(*weights.shape, m, k), lam)
                hessian -= gram(pulled.reshape(weights.size, k), scaled(second, own).ravel())
            hessian += np.einsum("i,iak,ial->kl", own, cross, response)
            metric += np.einsum("i,iak,ial->kl", own, mean_slope, optimal)
            instruments += near.on_rows.T @ scaled(optimal.reshape(size, m * k), own)
        hessian -= np.einsum(
            "jak,jab,jbl->kl", slopes, bend.reshape(n, m, m), slopes, optimize=True
        )
        local = problem.moments.at(theta)
        for unit, column in zip(np.eye(m), pull.T):
            hessian += local.curvature(column / weight, unit)
        instruments = np.divide(instruments.T, mass, out=np.zeros((m * k, n)), where=mass > 0).T
        state = (lams, instruments.reshape(n, m, k))
        return Point(
            value,
            np.einsum("ja,jak->k", pull, slopes),
            hessian,
            metric,
            3.0,
            1e-9 * (1 + value),
            state,
        )

    def search(self, problem: Problem, pilot: Estimate, starts: list[Array]) -> Estimate:
        latest = [np.zeros((len(self.centres), problem.moments.q))]

        def objective(theta: Array, ceiling: float) -> Point | None:
            point = self.point(problem, theta, latest[0])
            if point is None or not point.value <= ceiling:
                return None
            latest[0] = point.state[0]
            return point

        found, optima = best_of(
            [minimise(objective, x, problem.source.box, problem.maxiter) for x in starts]
        )
        state = LocalFit(
            pilot,
            *(
                found.state
                or (latest[0], np.zeros((problem.moments.n, problem.moments.q, len(found.x))))
            ),
        )
        return Estimate(
            found.x, state, found.failure, 2 * found.value, tuple((x, 2 * v) for x, v in optima)
        )

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        if warm is not None:
            return self.search(problem, warm.state.pilot, [warm.theta])
        _, pilot = self.pilot.settled(problem)
        estimate = self.search(problem, pilot, [pilot.theta, *(theta for theta, _ in pilot.optima)])
        trimmed = problem.moments.n - len(self.centres)
        note = f"{trimmed:,} rows with almost no neighbours have no local likelihood of their own."
        return replace(estimate, warnings=pilot.warnings, notes=(note,) if trimmed else ())

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return instrument_influence(problem, estimate.theta, estimate.state.instruments)

    def ratio(self, solved: FittedProblem) -> Profile:
        estimate, whole = solved.estimate, solved.problem
        unequal_weights = np.ptp(conditioning_of(whole).root_weight) > 0
        if whole.plain_units("The smoothed likelihood ratio") or unequal_weights:
            raise NotApplicableError(
                "The smoothed likelihood ratio is chi-squared only for independent, unweighted "
                "rows. Use wald_test(), or method='smd'."
            )

        def evaluate(fixed: Null) -> SearchResult:
            problem = solved.restricted(fixed)[0]
            found = self.search(problem, estimate, [problem.source.start])
            return SearchResult(found.theta, found.criterion - estimate.criterion, found.failure)

        return Profile("Smoothed likelihood ratio test", evaluate)
