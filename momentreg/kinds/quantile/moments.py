"""Smoothed quantile moments: the instruments times ``v = Phi(u / h) - (1 - tau)``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentreg.formula.arithmetic.primitives import normcdf, normpdf
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation, Instrumented, Part, Residual
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import Array, gram, scaled

# The share of the wider kernel in a mixture. It moves an estimate by about this share of its bias.
_WIDE_SHARE = 1e-6


@dataclass(frozen=True)
class Kernel:
    """The smoothed indicator ``v(u) = Phi(u / h) - (1 - level)``, for the ``bandwidth`` h.

    Where no row lies near the fit, v is constant to the last digit, and a coefficient can take any
    value in a range. A minute share of the same function with a ``wide`` bandwidth then picks one.
    """

    level: float
    bandwidth: float
    wide: float | None = None

    @property
    def spread(self) -> float:
        """The standard deviation of the indicator itself."""
        return (self.level * (1 - self.level)) ** 0.5

    def _mixed(self, function: Callable[[float], Array]) -> Array:
        narrow = function(self.bandwidth)
        if self.wide is None:
            return narrow
        return narrow + _WIDE_SHARE * (function(self.wide) - narrow)

    def value(self, u: Array) -> Array:
        return self._mixed(lambda h: normcdf(u / h)) - (1 - self.level)

    def density(self, u: Array) -> Array:
        """The first derivative of v."""
        return self._mixed(lambda h: normpdf(u / h) / h)

    def bend(self, u: Array) -> Array:
        """The second derivative of v."""
        return self._mixed(lambda h: -normpdf(u / h) * u / h**3)


@dataclass(frozen=True)
class Smoothed(Equation):
    """``residual`` has one moment: u, times the root of the sampling weights."""

    residual: Moments
    kernel: Kernel
    root_weight: Array | None
    linear = False

    def at(self, theta: Array, block: slice) -> SmoothedResidual:
        scale = 1.0 if self.root_weight is None else self.root_weight[block]
        return SmoothedResidual(self.kernel, self.residual.at(theta, block), scale)

    def shifted(self, shifts: Shifts) -> Equation:
        return replace(self, residual=self.residual.shifted(shifts))


class SmoothedResidual(Residual):
    """By the chain rule, ``dv = v'(u) du`` and ``d2v = v'(u) d2u + v''(u) du du'``."""

    def __init__(self, kernel: Kernel, local: Local, scale: Array | float) -> None:
        self.kernel, self.local, self.scale = kernel, local, scale
        self.u = local.rows()[:, 0] / scale
        self.value = scale * kernel.value(self.u)

    @cached_property
    def density(self) -> Array:
        return self.kernel.density(self.u)

    @cached_property
    def _inner(self) -> Array:
        return self.local.pull(np.ones(1))

    def slope(self) -> Array:
        return scaled(self._inner, self.density)

    def curvature(self, weight: Array) -> Array:
        bend = gram(self._inner, weight * self.kernel.bend(self.u) / self.scale)
        return self.local.curvature(weight * self.density, np.ones(1)) + bend


class QuantileMoments(Instrumented):
    """Those of one ``mean`` equation at several quantiles, each with its own parameters."""

    def __init__(self, mean: Moments, kernels: Sequence[Kernel], root_weight: Array | None) -> None:
        self.mean, self.settings, factors = mean, (kernels, root_weight), mean.product_form()
        assert factors is not None
        z = Columns(factors.instruments[0], orthogonal=factors.orthogonal)
        parts = [
            Part(
                Smoothed(factors.residuals, kernel, root_weight), z, j * mean.k + np.arange(mean.k)
            )
            for j, kernel in enumerate(kernels)
        ]
        super().__init__(parts, mean.k * len(parts))

    def shifted(self, shifts: Shifts) -> Moments:
        return QuantileMoments(self.mean.shifted(shifts), *self.settings)
