"""One quantile's bandwidth and starting point, by a ladder of ever narrower smoothing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from momentreg.errors import DataError
from momentreg.moments.instrumented import Residual
from momentreg.moments.kinds.quantile import Smoothed, SmoothedResidual
from momentreg.moments.protocol import Local
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import inverse_root
from momentreg.numerics.newton import Point, Solution, minimise

_ROUNDS, _MOST_ROUNDS, _MAXITER = 3, 30, 100


@dataclass(frozen=True)
class Found:
    """``raised`` is the bandwidth over the rule's."""

    theta: Array
    bandwidth: float
    raised: float = 1.0


def rule(u: Array, weight: Array, level: float, k: int) -> float:
    """``s (k / n)^(1/3)``, for the scale s of the residuals about this quantile."""
    order, ends = np.argsort(u), level + min(level, 1 - level) / 2 * np.array([-1, 1])
    places = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
    scale = np.diff(np.interp(ends, places, u[order]))[0] / np.diff(scipy.special.ndtri(ends))[0]
    if not scale > 1e-11 * np.abs(u).mean():
        raise DataError(
            f"The residuals have no spread near the quantile {level:g}, as when many rows share "
            "one value. Give bandwidth=, in the units of the response."
        )
    return float(scale * (k / len(u)) ** (1 / 3))


class Search:
    """For the moments of a ``source`` in the mean, weighted by the inverse of Z'Z."""

    def __init__(self, source: Source, root_weight: Array | None) -> None:
        factors, mass = source.moments.factors(), np.ones(source.moments.n)
        assert factors is not None
        self.source, self.residuals, self.root_weight = source, factors.residuals, root_weight
        self.weight = mass if root_weight is None else root_weight**2
        self.z = times(factors.instruments[0], inverse_root(instrument_gram(factors, mass)).T)
        self.mean = self._solve(None, source.start).x

    def u(self, theta: Array) -> Array:
        return self.residuals.at(theta).rows()[:, 0] / np.sqrt(self.weight)

    def _solve(self, equation: Smoothed | None, theta: Array) -> Solution:
        """Without an equation, the mean model. No step moves the residuals by over 3h."""
        last: list[Array] = []

        def objective(x: Array, ceiling: float) -> Point | None:
            own = _Mean(self.residuals.at(x)) if equation is None else equation.at(x, ALL)
            gap = own.value @ self.z
            if not gap @ gap / 2 <= ceiling:
                return None
            if isinstance(own, SmoothedResidual):
                if last and self.weight @ (own.r - last[0]) ** 2 > 9 * len(own.r):
                    return None
                last[:] = [own.r]
            jacobian, variance = self.z.T @ own.slope(), np.mean(own.value**2) + 1e-200
            outer = jacobian.T @ jacobian
            hessian, noise = (
                outer + own.curvature(self.z @ gap),
                1e-11 * (gap @ gap) + 1e-14 * variance,
            )
            return Point(
                gap @ gap / 2,
                gap @ jacobian,
                hessian,
                outer / variance,
                2 * len(self.z) ** 0.5,
                noise,
            )

        found = minimise(objective, theta, self.source.box, _MAXITER)
        inside = self.source.box is None or not self.source.box.touches(found.x).any()
        if (
            equation is not None
            and inside
            and self.z.shape[1] == len(theta)
            and found.value > 1e-10
        ):
            return replace(found, failure="there is no root")
        return found

    def smoothing(self, found: Found, level: float, basis: Array) -> tuple[Array, float]:
        """How far smoothing moves each of the user's parameters, in standard errors and less twice
        the noise in that figure; and how many rows lie in the kernel's window."""
        local = Smoothed(self.residuals, level, found.bandwidth, self.root_weight).at(
            found.theta, ALL
        )
        r = self.u(found.theta) / found.bandwidth
        response = self.z @ (basis @ np.linalg.pinv(self.z.T @ local.slope())).T
        change = np.sqrt(self.weight) * (scipy.special.ndtr(r) - (r > 0))
        noise, error = (np.sqrt(rows**2 @ response**2) for rows in (change, local.value))
        return (np.abs(change @ response) - 2 * noise) / error, float(np.exp(-r * r / 2).sum())

    def at(self, level: float, given: float | None) -> Found:
        """The last point is returned even if it solves nothing; the fit then says so."""
        theta = self.mean
        h = float(np.sqrt(self.weight @ self.u(theta) ** 2 / self.weight.sum()))

        def solved(bandwidth: float) -> Array | None:
            found = self._solve(Smoothed(self.residuals, level, bandwidth, self.root_weight), theta)
            return found.x if found.failure is None else None

        for number in range(_MOST_ROUNDS if given is None else 1):
            wanted = given or rule(self.u(theta), self.weight, level, len(theta))
            # An outlier throws the start so far that the rule is still falling after three rounds.
            if number >= _ROUNDS and wanted > 1.5 * h:
                break
            target = wanted
            while h > 1.5 * target:
                # A wide bandwidth can have no root, as when fitted values must be positive.
                theta, h = theta if (rung := solved(h)) is None else rung, h / 2
            raised = 1.0
            for factor in (1.0, 1.5, 2.25) if given is None else (1.0,):
                if (last := solved(factor * target)) is not None:
                    theta, raised = last, factor
                    break
            h = target / 2
        return Found(theta, raised * target, raised)


class _Mean(Residual):
    def __init__(self, local: Local) -> None:
        self.local, self.value = local, local.rows()[:, 0]

    def slope(self) -> Array:
        return self.local.pull(np.ones(1))

    def curvature(self, weight: Array) -> Array:
        return self.local.curvature(weight, np.ones(1))
