"""One quantile's bandwidth and starting point, by a ladder of ever narrower smoothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import scipy

from momentreg.kinds.quantile.bandwidth import rule
from momentreg.kinds.quantile.controls import Controls
from momentreg.kinds.quantile.moments import Kernel, Smoothed, SmoothedResidual
from momentreg.moments.instrumented import Residual
from momentreg.moments.protocol import Local
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import instrument_gram
from momentreg.numerics.arrays import ALL, Array, times
from momentreg.numerics.linalg import inverse_root
from momentreg.numerics.newton import Point, SearchResult, minimise

_ROUNDS, _MOST_ROUNDS, _MAXITER = 3, 30, 100
# The least density along any direction of the parameters, over the greatest. Below the first
# figure that direction needs a coordinate of its own. Below the second it is lost in rounding.
_THIN = 1e-3
_FLAT = 1e-9


@dataclass(frozen=True)
class QuantileStart:
    """``raised`` is the bandwidth over the rule's. ``solved`` says that the search succeeded.

    If few rows lie near the fit along some directions, ``axes`` has new coordinates as columns.
    Along the last ``flat`` of them there is no such row at all.
    """

    theta: Array
    kernel: Kernel
    raised: float
    solved: bool
    axes: Array | None = None
    flat: int = 0

    @property
    def bandwidth(self) -> float:
        return self.kernel.bandwidth


class Search:
    """For the moments of a ``source`` in the mean, weighted by the inverse of Z'Z."""

    def __init__(self, source: Source, root_weight: Array | None) -> None:
        factors, mass = source.moments.product_form(), np.ones(source.moments.n)
        assert factors is not None
        self.source, self.residuals, self.root_weight = source, factors.residuals, root_weight
        self.weight = mass if root_weight is None else root_weight**2
        self.z = times(factors.instruments[0], inverse_root(instrument_gram(factors, mass)).T)
        self.mean = self._solve(None, source.start).x
        self.overidentified = source.moments.q > source.moments.k
        self.controls = None
        if source.moments.linear and source.box is None:
            self.controls = Controls(self.residuals, self.z, np.sqrt(self.weight))

    def u(self, theta: Array) -> Array:
        return self.residuals.at(theta).rows()[:, 0] / np.sqrt(self.weight)

    def _solve(self, equation: Smoothed | None, theta: Array) -> SearchResult:
        """Without an equation, the mean model. No step moves the residuals by over 3h."""
        last: list[Array] = []

        def objective(x: Array, ceiling: float) -> Point | None:
            own = _Mean(self.residuals.at(x)) if equation is None else equation.at(x, ALL)
            gap = own.value @ self.z
            if not gap @ gap / 2 <= ceiling:
                return None
            if isinstance(own, SmoothedResidual):
                r = own.u / own.kernel.bandwidth
                if last and self.weight @ (r - last[0]) ** 2 > 9 * len(r):
                    return None
                last[:] = [r]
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

    def smoothing(self, found: QuantileStart, basis: Array) -> tuple[Array, float]:
        """How far smoothing moves each of the user's parameters, in standard errors and less twice
        the noise in that figure; and how many rows lie in the kernel's window."""
        local = Smoothed(self.residuals, found.kernel, self.root_weight).at(found.theta, ALL)
        r = self.u(found.theta) / found.bandwidth
        response = self.z @ (basis @ np.linalg.pinv(self.z.T @ local.slope())).T
        change = np.sqrt(self.weight) * (scipy.special.ndtr(r) - (r > 0))
        noise, error = (np.sqrt(rows**2 @ response**2) for rows in (change, local.value))
        return (np.abs(change @ response) - 2 * noise) / error, float(np.exp(-r * r / 2).sum())

    def at(self, level: float, given: float | None) -> QuantileStart:
        """The last point is returned even if it solves nothing; the fit then says so."""
        theta = self.mean
        h = float(np.sqrt(self.weight @ self.u(theta) ** 2 / self.weight.sum()))
        for number in range(_MOST_ROUNDS if given is None else 1):
            wanted = given or rule(self.u(theta), self.weight, level, len(theta))
            # An outlier throws the start so far that the rule is still falling after three rounds.
            if number >= _ROUNDS and wanted > 1.5 * h:
                break
            target = wanted
            while h > 1.5 * target:
                # A wide bandwidth can have no root, as when fitted values must be positive.
                if (rung := self._nearby_solution(Kernel(level, h), theta)) is not None:
                    theta = rung
                h /= 2
            raised = 1.0
            for factor in self._factors if given is None else (1.0,):
                if (last := self._any_solution(Kernel(level, factor * target), theta)) is not None:
                    theta, raised = last, factor
                    break
            h = target / 2
        found = QuantileStart(
            theta, Kernel(level, raised * target), raised, solved=last is not None
        )
        return self._well_conditioned(found)

    @property
    def _factors(self) -> tuple[float, ...]:
        """The multiples of the rule's bandwidth to try. Only a nonlinear equation can need a
        narrower one, as smoothing may ask for fitted values that it cannot give."""
        wider = (1.0, 1.5, 2.25)
        return wider if self.source.moments.linear else (*wider, 0.5, 0.25)

    def _nearby_solution(self, kernel: Kernel, start: Array) -> Array | None:
        """The solution that a local search reaches, if it does."""
        controls = self.controls
        if controls is not None and not self.overidentified and not controls.endogenous.size:
            return controls.solve(kernel, start)
        found = self._solve(Smoothed(self.residuals, kernel, self.root_weight), start)
        return found.x if found.failure is None else None

    def _any_solution(self, kernel: Kernel, start: Array) -> Array | None:
        """The same; but if that fails in a linear equation, a search through its controls."""
        found, controls = self._nearby_solution(kernel, start), self.controls
        if found is not None or controls is None:
            return found
        for point in chain([start], controls.starts(kernel, self.mean)):
            theta = controls.descend(kernel, point)
            if not self.overidentified:
                found = theta if controls.is_root(kernel, theta) else None
            else:
                found = self._nearby_solution(kernel, theta)
            if found is not None:
                break
        return found

    def _well_conditioned(self, found: QuantileStart) -> QuantileStart:
        """Deal with directions in which hardly any row lies near the fit.

        A dummy has one if its quantile falls in a wide gap between two rows, as the median of an
        even number can. Its variance is then so large that its rounding would swamp the others.
        """
        controls = self.controls
        if controls is None or not controls.exogenous.size:
            return found
        kernel = found.kernel
        # With spare instruments, such a gap can itself be why no minimum was verified.
        theta = found.theta if found.solved else controls.descend(kernel, found.theta)
        densities, axes = controls.densities(kernel, theta)
        if not densities[-1] < _THIN * densities[0]:
            return found
        flat = int(np.count_nonzero(densities < _FLAT * densities[0]))
        if flat or not found.solved:
            kernel = replace(kernel, wide=controls.covering_bandwidth(kernel, theta))
            if (mixed := self._any_solution(kernel, theta)) is None:
                return found
            theta, axes = mixed, controls.densities(kernel, mixed)[1]
        return replace(found, theta=theta, kernel=kernel, solved=True, axes=axes, flat=flat)


class _Mean(Residual):
    def __init__(self, local: Local) -> None:
        self.local, self.value = local, local.rows()[:, 0]

    def slope(self) -> Array:
        return self.local.pull(np.ones(1))

    def curvature(self, weight: Array) -> Array:
        return self.local.curvature(weight, np.ones(1))
