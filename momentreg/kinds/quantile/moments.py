"""The moments of a quantile regression: the instruments times a smoothed sign of the residual.

For the quantile tau, the ordinary residual u_i(theta) and a bandwidth h, they are::

    g_i = w_i z_i v(u_i),        v(u) = Phi(u / h) - (1 - tau)

Here w_i is the sampling weight, z_i the instruments and Phi the normal distribution function. As h
shrinks, v becomes ``1{u > 0} - (1 - tau)``, whose mean is zero at the quantile (Kaplan and Sun
2017).

So v is just another residual that multiplies instruments. This module gives it as an ``Equation``,
which is a residual as a function of theta, and ``Instrumented`` forms the products. Residuals and
instruments each carry the root of w. So u is divided by that root before it is smoothed, and v is
then multiplied by it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentreg.formula.arithmetic.primitives import normcdf, normpdf
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation, Instrumented, Part, Residual
from momentreg.moments.protocol import Local, Moments, Shifts
from momentreg.numerics.arrays import Array, gram, scale_rows

# The share of the wider kernel in a mixture. It moves an estimate by about this share of its bias.
_WIDE_SHARE = 1e-6


@dataclass(frozen=True)
class Kernel:
    """The smoothed sign ``v(u) = Phi(u / h) - (1 - tau)``, and its derivatives in u.

    Attributes
    ----------
    tau : float
        The quantile.
    bandwidth : float
        h, on the scale of the residuals.
    wide_bandwidth : float or None
        Where no row lies near the fit, v is constant to the last digit, and a coefficient can take
        any value in a range. Mixing in a minute share of v with this wider bandwidth picks one.
    """

    tau: float
    bandwidth: float
    wide_bandwidth: float | None = None

    @property
    def indicator_std(self) -> float:
        """The standard deviation of the unsmoothed indicator ``1{u > 0}``."""
        return (self.tau * (1 - self.tau)) ** 0.5

    def value(self, u: Array) -> Array:
        """The function v itself."""
        return self._mixed(lambda h: normcdf(u / h)) - (1 - self.tau)

    def density(self, u: Array) -> Array:
        """The first derivative of v."""
        return self._mixed(lambda h: normpdf(u / h) / h)

    def density_slope(self, u: Array) -> Array:
        """The second derivative of v."""
        return self._mixed(lambda h: -normpdf(u / h) * u / h**3)

    def _mixed(self, of_bandwidth: Callable[[float], Array]) -> Array:
        """Evaluate a function at the bandwidth, and mix in its value at the wide one, if any."""
        narrow = of_bandwidth(self.bandwidth)
        if self.wide_bandwidth is None:
            return narrow
        return narrow + _WIDE_SHARE * (of_bandwidth(self.wide_bandwidth) - narrow)


@dataclass(frozen=True)
class SmoothedEquation(Equation):
    """The smoothed sign v(u) as a function of one quantile's parameters.

    Attributes
    ----------
    residuals : Moments
        One column: the ordinary residual u, times the root of the sampling weights.
    kernel : Kernel
        The function v.
    root_weight : array of n, or None
        The roots of the sampling weights.
    """

    residuals: Moments
    kernel: Kernel
    root_weight: Array | None
    linear = False

    def at(self, theta: Array, block: slice) -> SmoothedResidual:
        """The smoothed sign of a block of rows, at theta."""
        root_weight = 1.0 if self.root_weight is None else self.root_weight[block]
        return SmoothedResidual(self.kernel, self.residuals.at(theta, block), root_weight)

    def shifted(self, shifts: Shifts) -> Equation:
        """The same equation after first steps have moved the ordinary residual."""
        return replace(self, residuals=self.residuals.shifted(shifts))


class SmoothedResidual(Residual):
    """The smoothed sign v(u) at one theta, with its derivatives in theta.

    By the chain rule, ``dv = v'(u) du`` and ``d2v = v'(u) d2u + v''(u) du du'``.

    Attributes
    ----------
    ordinary : Local
        One column: the ordinary residual at this theta, times ``root_weight``.
    u : array of n
        The ordinary residual, unweighted.
    value : array of n
        v(u), times ``root_weight``.
    """

    def __init__(self, kernel: Kernel, ordinary: Local, root_weight: Array | float) -> None:
        self.kernel = kernel
        self.ordinary = ordinary
        self.root_weight = root_weight
        self.u = ordinary.rows()[:, 0] / root_weight
        self.value = root_weight * kernel.value(self.u)

    @cached_property
    def _density(self) -> Array:
        """The derivative v'(u) of each row."""
        return self.kernel.density(self.u)

    @cached_property
    def _ordinary_slope(self) -> Array:
        """The n x k derivatives of u in theta, times ``root_weight``."""
        return self.ordinary.pull(np.ones(1))

    def slope(self) -> Array:
        """The n x k derivatives of ``value`` in theta."""
        return scale_rows(self._ordinary_slope, self._density)

    def curvature(self, weight: Array) -> Array:
        """The k x k Hessian of ``weight @ value``."""
        # The product of two slopes carries the root of the weights twice, which is once too often.
        multipliers = weight * self.kernel.density_slope(self.u) / self.root_weight
        from_kernel = gram(self._ordinary_slope, multipliers)
        return self.ordinary.curvature(weight * self._density, np.ones(1)) + from_kernel


class QuantileMoments(Instrumented):
    """The moments of one equation at several quantiles, each with parameters of its own.

    Parameters and moments are both listed one quantile after another.

    Attributes
    ----------
    mean_moments : Moments
        The equation's ordinary moments ``w z u``, which supply u and z.
    kernels : sequence of Kernel
        The function v of each quantile.
    root_weight : array of n, or None
        The roots of the sampling weights.
    """

    def __init__(
        self, mean_moments: Moments, kernels: Sequence[Kernel], root_weight: Array | None
    ) -> None:
        self.mean_moments = mean_moments
        self.kernels = kernels
        self.root_weight = root_weight

        form = mean_moments.product_form()
        assert form is not None
        instruments = Columns(form.instruments[0], orthogonal=form.orthogonal)
        k = mean_moments.k
        parts = []
        for j, kernel in enumerate(kernels):
            equation = SmoothedEquation(form.residuals, kernel, root_weight)
            parameter_positions = j * k + np.arange(k)
            parts.append(Part(equation, instruments, parameter_positions))
        super().__init__(parts, k * len(parts))

    def shifted(self, shifts: Shifts) -> Moments:
        """The same model after first steps have moved its residual and its instruments."""
        return QuantileMoments(self.mean_moments.shifted(shifts), self.kernels, self.root_weight)
