"""Estimates S(theta) of the moments' covariance, whose inverses weight GMM.

Each also gives the derivatives that CUE and the misspecification-robust influence rows need.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from momentreg.moments.first_steps import FirstStep
from momentreg.moments.protocol import Local, Moments, ProductForm
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.arrays import (
    ALL,
    Array,
    blocks_of,
    dense_blocks,
    explicit,
    gram,
    scaled,
    times,
)
from momentreg.numerics.linalg import inverse_root
from momentreg.numerics.projection import Projector
from momentreg.numerics.runtime.passes import block_sum

# The rows of one block, for the model itself or for one with slightly different data.
BlockRows = Callable[[Moments, slice], Array | float]


class Weighting(ABC):
    """``whole`` is True if rows cannot be taken in blocks."""

    whole = False

    @abstractmethod
    def root(self, theta: Array) -> Array:
        """A root of the weight matrix."""

    @abstractmethod
    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """Derivatives in each row's mass of ``p'S A + (d(p'Sp / 2)/dtheta)' B``.

        S is the inverse of the weight matrix at theta; p, A (``on_g``) and B (``on_slope``) are
        held fixed. Without B, the second term is left out.
        """


class Fixed(Weighting):
    """A weight matrix that does not depend on the data."""

    def __init__(self, root: Array) -> None:
        self._root = root

    def root(self, theta: Array) -> Array:
        return self._root

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        return lambda _moments, _block: 0.0


def product_form_of(moments: Moments) -> ProductForm:
    factors = moments.product_form()
    assert factors is not None
    return factors


def instrument_gram(factors: ProductForm, mass: Array) -> Array:
    """``Z'Z`` for the instruments of all equations side by side."""
    size = factors.slices[-1].stop
    plain, instruments = (mass == 1).all(), factors.instruments
    if plain and factors.orthogonal:
        return len(mass) * np.eye(size)

    def of_block(block: slice) -> Array:
        pieces = [z[block] for z in instruments]
        z = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return z.T @ z if plain else gram(z, mass[block])

    return block_sum(
        of_block, blocks_of(instruments[0]) if len(instruments) == 1 else dense_blocks(mass)
    )


def equation_map(factors: ProductForm) -> Array:
    """The moments-by-equations indicator matrix."""
    widths = [z.shape[1] for z in factors.instruments]
    return np.repeat(np.eye(len(widths)), widths, axis=0)


class InstrumentMetric(Weighting):
    """``Z'Z``, block by block: the weighting of 2SLS."""

    def __init__(self, moments: Moments, mass: Array) -> None:
        self.factors, self.mass = product_form_of(moments), mass

    def root(self, theta: Array) -> Array:
        member = equation_map(self.factors)
        return inverse_root(instrument_gram(self.factors, self.mass) * (member @ member.T))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """``(z_i'p)(z_i'A)``, summed over the equations."""

        def rows_of(moments: Moments, block: slice) -> Array | float:
            pieces = zip(product_form_of(moments).instruments, self.factors.slices)
            return sum(scaled(times(z[block], on_g[own]), z[block] @ p[own]) for z, own in pieces)

        return rows_of


class Covariance(Weighting):
    """A weighting that estimates the variance of the moments' total, and moves with theta."""

    @abstractmethod
    def matrix(self, theta: Array) -> Array: ...

    @abstractmethod
    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """The Jacobian of ``S p`` and the Hessian of ``p'Sp / 2``."""

    @abstractmethod
    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """The covariance of the Jacobian with ``g'p``: the part of ``d(Sp)`` due to its left g."""

    def root(self, theta: Array) -> Array:
        return inverse_root(self.matrix(theta))

    def through_projection(
        self, step: FirstStep, theta: Array, p: Array, on_g: Array
    ) -> Array | float:
        """The derivatives of ``p'S A`` in each row's mass, through the partialled step of one
        linear equation. They are zero if S is made of cross-products of the columns."""
        return 0.0


class Empirical(Covariance):
    """``g'Kg``: robust to heteroskedasticity, and to the dependence that K describes."""

    def __init__(
        self, moments: Moments, mass: Array, dependence: Dependence, center: bool = False
    ) -> None:
        self.moments, self.mass, self.dependence, self.center = moments, mass, dependence, center
        self.whole = center or not dependence.independent
        self.blocks = [ALL] if self.whole else moments.blocks()

    def _centred(self, values: Array) -> Array:
        return values - self.mass @ values / self.mass.sum() if self.center else values

    def _paired(self, values: Array, block: slice) -> tuple[Array, Array]:
        """The neighbours' sums of the centred values, before and after centring them too."""
        raw = self.dependence.neighbours(self._centred(values), self.mass[block])
        return raw, self._centred(raw)

    def _applied(self, values: Array, block: slice) -> Array:
        return scaled(self._paired(values, block)[1], self.mass[block])

    def matrix(self, theta: Array) -> Array:
        if self.whole:
            return self.dependence.outer(self._centred(self.moments.at(theta).rows()), self.mass)
        return block_sum(
            lambda block: self.moments.at(theta, block).gram(self.mass[block]), self.blocks
        )

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """With the rows ``x_i = g_i'p`` and ``X_i = G_i'p``, ``level = Kx`` and ``tilt = KX``:

        d(S p)/dtheta = sum (level_i G_i + g_i tilt_i'),
        d2(p'S p / 2)/dtheta2 = X'tilt + sum level_i d2(g_i'p)/dtheta2.
        """

        def of_block(block: slice) -> tuple[Array, Array]:
            local = self.moments.at(theta, block)
            pulled = local.pull(p)
            level, tilt = self._applied(local.dot(p), block), self._applied(pulled, block)
            return local.jacobian(level) + local.total(tilt), pulled.T @ tilt + local.curvature(
                level, p
            )

        return block_sum(of_block, self.blocks)

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        local = self.moments.at(theta)
        return local.jacobian(self._applied(local.dot(p), ALL))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The quantity is ``sum_ij sqrt(m_i m_j) K_ij x_i y_j``, for ``x_i = g_i'p`` and
        ``y_i = g_i'A + p'G_i B``. Its derivative in m_i is ``(x_i (Ky)_i + y_i (Kx)_i) / 2``.

        Centring replaces x and y by their deviations. The means then move with m_i too, which
        subtracts ``x_i mean(Ky) + y_i mean(Kx)``: ``with`` is ``raw`` less its mean.
        """

        def sides(local: Local) -> tuple[Array, Array]:
            right = local.dot(on_g)
            return local.dot(p), right if on_slope is None else right + times(
                local.pull(p), on_slope
            )

        def rows_of(moments: Moments, block: slice) -> Array:
            if not self.whole:
                x, y = sides(moments.at(theta, block))
                return scaled(y, x)
            x, y = sides(self.moments.at(theta))
            (raw_x, with_x), (raw_y, with_y) = self._paired(x, ALL), self._paired(y, ALL)
            out = scaled(with_y - raw_y / 2, self._centred(x))
            out += scaled(self._centred(y), with_x - raw_x / 2)
            if moments is not self.moments:
                # Each row answers for the whole effect of its own change, on its neighbours too.
                new_x, new_y = sides(moments.at(theta))
                out += scaled(with_y, new_x - x) + scaled(new_y - y, with_x)
            return out

        return rows_of

    def through_projection(self, step: FirstStep, theta: Array, p: Array, on_g: Array) -> Array:
        """``p'S A = x'K y``, for ``x = u s`` and ``y = u t``, with ``s = Zp`` and ``t = ZA``. Each
        of u, s and t adds itself times minus the projection of the derivative in it."""
        factors, root = product_form_of(self.moments), np.sqrt(step.weight)
        u, z = factors.residuals.at(theta).rows()[:, 0], factors.instruments[0]
        s, t = z @ p, explicit(times(z, on_g))
        with_x, with_y = self._paired(u * s, ALL)[1], self._paired(scaled(t, u), ALL)[1]
        projector = Projector(step.span, self.mass * step.weight)
        out = scaled(t, projector.fitted((with_x * u / root)[:, None])[:, 0])
        out += scaled(projector.fitted(scaled(with_y, u / root)), s)
        out += scaled(projector.fitted(scaled(with_y, s / root) + scaled(t, with_x / root)), u)
        return scaled(out, -root)


class Known(Covariance):
    """A covariance that was given, and moves with neither the parameters nor the mass."""

    def __init__(self, of: Empirical) -> None:
        self.k = of.moments.k
        self.given = of.matrix(np.zeros(self.k))

    def matrix(self, theta: Array) -> Array:
        return self.given

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        return self.slope_covariance(theta, p), np.zeros((len(theta),) * 2)

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        return np.zeros((len(p), len(theta)))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        return lambda _moments, _block: 0.0


class Diagonal(Weighting):
    """The inverse of the diagonal of a covariance that is free of the parameters."""

    whole = True

    def __init__(self, of: Covariance, data: Moments) -> None:
        self.of, self.data, self.origin = of, data, np.zeros(data.k)

    def root(self, theta: Array) -> Array:
        return inverse_root(np.diag(self.of.matrix(self.origin).diagonal()))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """Those of the whole covariance, one moment at a time."""
        pieces = (self.of.rows(self.origin, p * own, scaled(on_g, own)) for own in np.eye(len(p)))
        out = sum(piece(self.data, ALL) for piece in pieces)
        return lambda _moments, _block: out
