"""Conditional estimators that smooth over Z: optimal instruments and smoothed EL."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from momentreg.errors import IdentificationError, NotApplicableError, number
from momentreg.estimators.base import Estimate, Influence, Problem
from momentreg.estimators.conditional import (
    Conditional,
    FourierWeighted,
    conditioning_of,
    weighted_residuals,
)
from momentreg.estimators.search import best_of
from momentreg.numerics.arrays import Array, row_blocks, scaled, times
from momentreg.numerics.kernels import GaussianKernel, gaussian
from momentreg.numerics.linalg import cholesky, inverse
from momentreg.numerics.newton import Point, minimise

SEL_LIMIT = 4000
# Rows with fewer effective neighbours say nothing about their own conditional mean.
_FEWEST_NEIGHBOURS = 5
# In rows. A variance near zero would give one row all the weight, so it is steadied more.
_MEAN_PRIOR, _VARIANCE_PRIOR = 1e-3, 1.0


class Smoothing(Conditional):
    """Starts from Berger's estimator. The bandwidth is in standard deviations of Z."""

    def __init__(self, bandwidth: float | None = None) -> None:
        self.bandwidth = None if bandwidth is None else number(bandwidth, "bandwidth", 0)
        self.pilot = FourierWeighted()

    def prepared(self, problem: Problem) -> Smoothing:
        super().prepared(problem)
        out, conditioning = copy.copy(self), conditioning_of(problem)
        n, size = conditioning.standardised.shape
        out.bandwidth = self.bandwidth or 1.06 * n ** (-1 / (4 + size))
        out.points = conditioning.standardised / (np.sqrt(2) * out.bandwidth)
        out.pilot = self.pilot.on_points(conditioning, slice(None))
        return out

    points: Array


def plain_residuals(problem: Problem, theta: Array) -> tuple[Array, Array, Array]:
    """Unweighted residuals (n x m) and derivatives (n x m x k), and the sampling weights."""
    u, slopes = weighted_residuals(problem.moments, theta)
    weight = conditioning_of(problem).root_weight ** 2
    return u / weight[:, None], np.stack(slopes, axis=1) / weight[:, None, None], weight


@dataclass(frozen=True)
class Optimal:
    """The pilot estimate, and the instruments (n x m x k) estimated there."""

    pilot: Estimate
    instruments: Array


class OptimalInstruments(Smoothing):
    """One Newton step with Nadaraya-Watson estimates of the optimal instruments."""

    label = "Optimal instruments"
    kernel: GaussianKernel

    def prepared(self, problem: Problem) -> Smoothing:
        if problem.source.box is not None:
            raise NotApplicableError(
                "A single Newton step cannot respect bounds. Use 'smd' or 'sel'."
            )
        out = super().prepared(problem)
        assert isinstance(out, OptimalInstruments)
        out.kernel = GaussianKernel(out.points)
        return out

    def fit(self, problem: Problem, warm: Estimate | None = None) -> Estimate:
        pilot = self.pilot.fit(problem, None if warm is None else warm.state.pilot)
        u, slopes, weight = plain_residuals(problem, pilot.theta)
        (n, m, k), mass = slopes.shape, problem.mass * weight
        mean = self._local_mean(slopes.reshape(n, -1), mass, _MEAN_PRIOR).reshape(n, m, k)
        products = (u[:, :, None] * u[:, None, :]).reshape(n, -1)
        variance = self._local_mean(products, mass, _VARIANCE_PRIOR).reshape(n, m, m)
        if cholesky(variance.mean(axis=0)) is None:
            raise IdentificationError(
                "The residuals have a singular covariance. Drop a redundant equation, or use 'smd'."
            )
        instruments = np.linalg.solve(variance, mean)
        weighted = instruments * mass[:, None, None]
        step = inverse(np.einsum("iak,ial->kl", weighted, slopes)) @ np.einsum(
            "iak,ia->k", weighted, u
        )
        state = Optimal(pilot, instruments)
        return Estimate(pilot.theta - step, state, pilot.failure, notes=pilot.notes)

    def _local_mean(self, values: Array, mass: Array, prior: float) -> Array:
        """Each row's own value is left out, or its instrument would correlate with its error.

        The overall mean stands in with weight ``prior``, for rows that have few neighbours.
        """
        weighted = scaled(np.column_stack([values, np.ones(len(mass))]), mass)
        sums = self.kernel @ weighted - weighted + prior * weighted.mean(axis=0)
        return sums[:, :-1] / sums[:, -1:]

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return _sandwich(problem, estimate.theta, estimate.state.instruments)


def _sandwich(problem: Problem, theta: Array, instruments: Array) -> Influence:
    _, slopes, weight = plain_residuals(problem, theta)
    bread = -inverse(np.einsum("i,iak,ial->kl", problem.mass * weight, instruments, slopes)).T
    return lambda view: times(
        np.einsum("iak,ia->ik", instruments, view.rows.at(theta).rows()), bread
    )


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


class SmoothedLikelihood(Smoothing):
    """Kitamura, Tripathi and Ahn: an empirical likelihood in the neighbourhood of every row."""

    label = "Smoothed EL"
    centres: Array

    def prepared(self, problem: Problem) -> Smoothing:
        n = problem.moments.n
        if n > SEL_LIMIT and problem.source.conditioning is not None:
            raise NotApplicableError(
                f"'sel' takes quadratic time in every iteration and is limited to {SEL_LIMIT:,} "
                f"rows; there are {n:,}. Use method='smd' or 'optimal'."
            )
        out = super().prepared(problem)
        assert isinstance(out, SmoothedLikelihood)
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
        """The criterion with its exact derivatives; the state is (multipliers, instruments)."""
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
            lambda x: minimise(objective, x, problem.source.box, problem.maxiter), starts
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
        return replace(estimate, notes=pilot.notes + ((note,) if trimmed else ()))

    def conventional(self, problem: Problem, estimate: Estimate) -> Influence:
        return _sandwich(problem, estimate.theta, estimate.state.instruments)
