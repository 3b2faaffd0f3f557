"""Smoothed quantile moments: the instruments times ``v = Phi(u / h) - (1 - tau)``."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentreg.formula.arithmetic.primitives import normcdf, normpdf
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation, Instrumented, Part, Residual
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import Array, gram, scaled


@dataclass(frozen=True)
class Smoothed(Equation):
    """``residual`` has one moment: u, times the root of the sampling weights."""

    residual: Moments
    level: float
    bandwidth: float
    root_weight: Array | None
    linear = False

    def at(self, theta: Array, block: slice) -> SmoothedResidual:
        scale = 1.0 if self.root_weight is None else self.root_weight[block]
        return SmoothedResidual(self, self.residual.at(theta, block), scale)

    def shifted(self, shifts: Shifts) -> Equation:
        return replace(self, residual=self.residual.shifted(shifts))


class SmoothedResidual(Residual):
    """With ``r = u / h``: ``dv = phi(r) du / h``, and ``d2v = phi(r) (d2u - r du du' / h) / h``."""

    def __init__(self, owner: Smoothed, local: Local, scale: Array | float) -> None:
        self.local, self.h, self.scale = local, owner.bandwidth, scale
        self.u = local.rows()[:, 0] / scale
        self.r = self.u / self.h
        self.value = scale * (normcdf(self.r) - (1 - owner.level))

    @cached_property
    def density(self) -> Array:
        return normpdf(self.r) / self.h

    @cached_property
    def _inner(self) -> Array:
        return self.local.pull(np.ones(1))

    def slope(self) -> Array:
        return scaled(self._inner, self.density)

    def curvature(self, weight: Array) -> Array:
        weight = weight * self.density
        bend = gram(self._inner, weight * self.r / (self.h * self.scale))
        return self.local.curvature(weight, np.ones(1)) - bend


class QuantileMoments(Instrumented):
    """Those of one ``mean`` equation at several quantiles, each with its own parameters."""

    def __init__(
        self,
        mean: Moments,
        levels: Sequence[float],
        bandwidths: Sequence[float],
        root_weight: Array | None,
    ) -> None:
        self.mean, self.settings, factors = mean, (levels, bandwidths, root_weight), mean.factors()
        assert factors is not None
        z = Columns(factors.instruments[0], orthogonal=factors.orthogonal)
        parts = [
            Part(Smoothed(factors.residuals, *own, root_weight), z, j * mean.k + np.arange(mean.k))
            for j, own in enumerate(zip(levels, bandwidths))
        ]
        super().__init__(parts, mean.k * len(parts))

    def shifted(self, shifts: Shifts) -> Moments:
        return QuantileMoments(self.mean.shifted(shifts), *self.settings)
