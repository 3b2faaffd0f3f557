"""Kitamura, Tripathi and Ahn's smoothed empirical likelihood."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError
from momentreg.estimators.conditional.kernel_regression import (
    KernelRegression,
    instrument_influence,
    plain_residuals,
)
from momentreg.estimators.estimate import Estimate, Null, Profile, Solved
from momentreg.estimators.influence import Influence
from momentreg.estimators.problem import Problem
from momentreg.estimators.search import best_of
from momentreg.numerics.arrays import Array, row_blocks, scaled
from momentreg.numerics.kernels import gaussian
from momentreg.numerics.newton import Point, Solution, minimise

SEL_LIMIT = 4000


# Rows with fewer effective neighbours say nothing about their own conditional mean.
_FEWEST_NEIGHBOURS = 5


def _pseudo_log(x: Array, floor: float) -> tuple[Array, Array, Array]:
    """The logarithm, continued below ``floor`` as a quadratic; its slope; minus its curvature."""
    inside = np.maximum(x, floor)
    gap, slope = (x - inside) / floor, 1 / inside
    return np.log(inside) + gap - gap * gap / 2, slope * (1 - gap), slope * slope


def _local_multipliers(weights: Array, u: Array, products: Array, start: Array) -> Array:
    """Maximise each row's ``sum_j weights_ij log(1 + lam_i' u_j)`` by damped Newton steps."""
    m, floor = u.shape[1], 1 / len(u)
    lam, active = start.copy(), np.arange(len(weights))
    for _ in range(100):
        w = weights[active]
        logs, first, second = _pseudo_log(1 + lam[active] @ u.T, floor)
        value, gradient = (w * logs).sum(axis=1), (w * first) @ u
        step = np.linalg.solve(((w * second) @ products).reshape(-1, m, m), gradient[..., None])[
            ..., 0
        ]
        gain = (gradient * step).sum(axis=1)
        doubtful = np.flatnonzero(gain > 1e-9)
        for _ in range(60):
            trial = _pseudo_log(1 + (lam[active] + step)[doubtful] @ u.T, floor)[0]
            doubtful = doubtful[~((w[doubtful] * trial).sum(axis=1) >= value[doubtful])]
            if not len(doubtful):
                break
            step[doubtful] /= 2
        lam[active] += step
        active = active[~(gain <= 1e-15)]
        if not len(active):
            return lam
    return lam * np.nan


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

    def prepared(self, problem: Problem) -> KernelRegression:
        n = problem.moments.n
        if n > SEL_LIMIT and problem.source.conditioning is not None:
            raise NotApplicableError(
                f"'sel' takes quadratic time in every iteration and is limited to {SEL_LIMIT:,} "
                f"rows; there are {n:,}. Use method='smd' or 'optimal'."
            )
        out = super().prepared(problem)
        assert isinstance(out, NeighbourhoodLikelihood)
        kernel = gaussian(out.points, out.points)
        neighbours = kernel.sum(axis=1) ** 2 / np.einsum("ij,ij->i", kernel, kernel)
        out.centres = np.flatnonzero(neighbours >= _FEWEST_NEIGHBOURS * problem.moments.q)
        if 2 * len(out.centres) < n:
            raise IdentificationError(
                f"At bandwidth {out.bandwidth:.3g}, {n - len(out.centres):,} of {n:,} rows have "
                "almost no neighbours. Choose a larger bandwidth, or method='smd'."
            )
        return out

    def point(self, problem: Problem, theta: Array, start: Array) -> Point | None:
        """The criterion with its exact derivatives; the state is (multipliers, instruments).

        It is ``sum_i m_i max_lam sum_j w_ij l(1 + lam_i'u_j)``, for kernel weights w that sum to
        one in each row and the pseudo-logarithm l. Let J be the derivative of u, ``a_ij = w_ij l'``
        (``first``) and ``b_ij = -w_ij l''`` (``second``). As each lam_i is a maximum,

            gradient = sum_ij m_i a_ij J_j'lam_i,
            Hessian = sum_i m_i C_i'(sum_j b_ij u_j u_j')^-1 C_i
                      - sum_ij m_i b_ij J_j'lam_i lam_i'J_j + sum_ij m_i a_ij d2(lam_i'u_j),

        with ``C_i = sum_j (a_ij J_j - b_ij u_j lam_i'J_j)`` (``cross``).
        """
        u, slopes, weight = plain_residuals(problem, theta)
        if not np.isfinite(u).all():
            return None
        (n, m, k), mass = slopes.shape, problem.mass * weight
        products, flat = (u[:, :, None] * u[:, None, :]).reshape(n, -1), slopes.reshape(n, m * k)
        mixed = (u[:, :, None] * flat[:, None, :]).reshape(n, m * m * k)
        value, hessian, metric = 0.0, np.zeros((k, k)), np.zeros((k, k))
        pull, bend = np.zeros((n, m)), np.zeros((n, m * m))
        lams, instruments = np.empty_like(start), np.zeros((n, m * k))
        for block in row_blocks(len(self.centres), max(8, 2**16 // n)):
            rows = self.centres[block]
            weights = gaussian(self.points[rows], self.points) * mass
            weights /= weights.sum(axis=1, keepdims=True)
            try:
                lam = lams[block] = _local_multipliers(weights, u, products, start[block])
                logs, first, second = _pseudo_log(1 + lam @ u.T, 1 / n)
                first, second, own = weights * first, weights * second, mass[rows]
                mean_slope = (weights @ flat).reshape(len(rows), m, k)
                optimal = np.linalg.solve((weights @ products).reshape(-1, m, m), mean_slope)
                cross = (first @ flat).reshape(len(rows), m, k)
                cross -= np.einsum(
                    "iabk,ib->iak", (second @ mixed).reshape(len(rows), m, m, k), lam
                )
                response = np.linalg.solve((second @ products).reshape(-1, m, m), cross)
            except np.linalg.LinAlgError:
                return None
            value += own @ (weights * logs).sum(axis=1)
            pull += first.T @ scaled(lam, own)
            bend += second.T @ scaled(
                (lam[:, :, None] * lam[:, None, :]).reshape(len(rows), -1), own
            )
            hessian += np.einsum("i,iak,ial->kl", own, cross, response)
            metric += np.einsum("i,iak,ial->kl", own, mean_slope, optimal)
            instruments += weights.T @ scaled(optimal.reshape(len(rows), m * k), own)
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
        pilot = self.pilot.fit(problem)
        estimate = self.search(problem, pilot, [pilot.theta, *(theta for theta, _ in pilot.optima)])
        trimmed = problem.moments.n - len(self.centres)
        note = f"{trimmed:,} rows with almost no neighbours have no local likelihood of their own."
        return replace(estimate, warnings=pilot.warnings, notes=(note,) if trimmed else ())

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return instrument_influence(problem, estimate.theta, estimate.state.instruments)

    def ratio(self, solved: Solved) -> Profile:
        estimate, whole = solved.estimate, solved.problem
        if whole.plain_units("The smoothed likelihood ratio") or whole.source.weighted:
            raise NotApplicableError(
                "The smoothed likelihood ratio is chi-squared only for independent, unweighted "
                "rows. Use wald_test(), or method='smd'."
            )

        def evaluate(fixed: Null) -> Solution:
            problem = solved.restricted(fixed)[0]
            found = self.search(problem, estimate, [problem.source.start])
            return Solution(found.theta, found.criterion - estimate.criterion, found.failure)

        return Profile("Smoothed likelihood ratio test", evaluate)
