"""GMM's weight matrices, and how they move with the data and the parameters.

A ``Weighting`` gives a weight matrix ``W = S^-1``. A ``Covariance`` is a weighting whose S
estimates the variance of the moments' total, and so depends on the parameters.

W is itself estimated, which matters when the moments do not hold. Misspecification-robust influence
rows are the derivatives of the estimate in each row's mass m_i. GMM's first-order condition is
``G'p = 0``, for ``p = W g`` and the totals g and G of the moments and of their Jacobians. So the
part of that derivative which passes through S is a derivative of

    p'S A + (d(p'S p / 2) / dtheta)' B,

with p, A and B held fixed. A (``on_g``, q x k) is the estimate's response to g, and B
(``on_slope``, k x k) its response to G'p. Only continuously updated GMM (CUE) has the second term,
since only there does S move with theta during the search. ``Weighting.rows`` gives this derivative.

For row i, g_i is its moments, G_i their Jacobian, and z_i its instruments.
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
    scale_rows,
    times,
)
from momentreg.numerics.linalg import inverse_root
from momentreg.numerics.projection import Projector
from momentreg.numerics.runtime.passes import block_sum

#: A function that gives one block of rows, with k columns, or zero if all are zero. It takes the
#: model's moments, or the same moments on slightly moved data, which shows a first step's effect.
BlockRows = Callable[[Moments, slice], Array | float]


class Weighting(ABC):
    """A weight matrix ``W = S^-1``, with the derivatives of S in the rows' mass.

    Attributes
    ----------
    rows_at_once : bool
        Whether the function that ``rows`` returns must be called once, with the block ``ALL``. That
        is so if a row's derivative involves other rows, as under clusters or centring. Otherwise
        a caller may go through the data block by block, which saves memory.
    """

    rows_at_once = False

    @abstractmethod
    def root(self, theta: Array) -> Array:
        """A matrix R with q columns, such that R'R is the weight matrix at theta."""

    @abstractmethod
    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The derivatives of ``p'S A + (d(p'S p / 2) / dtheta)' B`` in each row's mass.

        A is ``on_g`` and B is ``on_slope``. Without B, the second term is left out.
        """


def _zero_rows(moments: Moments, block: slice) -> float:
    """The ``BlockRows`` of a weight matrix that does not move with the mass."""
    return 0.0


class Fixed(Weighting):
    """A weight matrix that does not depend on the data, given by its root."""

    def __init__(self, root: Array) -> None:
        self._root = root

    def root(self, theta: Array) -> Array:
        """The given root, at any theta."""
        return self._root

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """Zero, as the weight matrix does not move with the mass."""
        return _zero_rows


def product_form_of(moments: Moments) -> ProductForm:
    """The residuals and the instruments of moments that are known to be their product."""
    form = moments.product_form()
    assert form is not None
    return form


def instrument_gram(form: ProductForm, mass: Array) -> Array:
    """``sum_i m_i z_i z_i'``, where z_i has the instruments of all equations side by side."""
    instruments = form.instruments
    has_unit_mass = (mass == 1).all()
    if has_unit_mass and form.orthogonal:
        n_moments = form.slices[-1].stop
        return len(mass) * np.eye(n_moments)

    def of_block(block: slice) -> Array:
        pieces = [z[block] for z in instruments]
        z = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return z.T @ z if has_unit_mass else gram(z, mass[block])

    # Instruments that stand side by side are written out in full, which needs small blocks.
    blocks = blocks_of(instruments[0]) if len(instruments) == 1 else dense_blocks(mass)
    return block_sum(of_block, blocks)


def equation_map(form: ProductForm) -> Array:
    """The matrix of shape (moments, equations) that is one where a moment is of an equation."""
    widths = [z.shape[1] for z in form.instruments]
    return np.repeat(np.eye(len(widths)), widths, axis=0)


class InstrumentMetric(Weighting):
    """The weighting of 2SLS: S is block-diagonal, with ``Z'Z`` for each equation."""

    def __init__(self, moments: Moments, mass: Array) -> None:
        self.form = product_form_of(moments)
        self.mass = mass

    def root(self, theta: Array) -> Array:
        """A root of ``S^-1``, which does not depend on theta."""
        in_equation = equation_map(self.form)
        same_equation = in_equation @ in_equation.T
        return inverse_root(instrument_gram(self.form, self.mass) * same_equation)

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """Row i is ``(z_i'p)(z_i'A)``, summed over the equations."""

        def rows_of(moments: Moments, block: slice) -> Array | float:
            equations = zip(product_form_of(moments).instruments, self.form.slices)
            return sum(
                scale_rows(times(z[block], on_g[columns]), z[block] @ p[columns])
                for z, columns in equations
            )

        return rows_of


class Covariance(Weighting):
    """A weighting whose S(theta) estimates the variance of the moments' total."""

    @abstractmethod
    def matrix(self, theta: Array) -> Array:
        """S at theta, of shape (q, q)."""

    @abstractmethod
    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """The Jacobian of ``S p`` (q x k) and the Hessian of ``p'S p / 2`` (k x k), in theta."""

    @abstractmethod
    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """The covariance of the moments' Jacobian with ``g'p``, of shape (q, k).

        S p is the covariance of g with ``g'p``, and theta moves both. This is what the Jacobian of
        S p would be if ``g'p`` stood still.
        """

    def root(self, theta: Array) -> Array:
        """A root of ``S^-1`` at theta."""
        return inverse_root(self.matrix(theta))

    def effect_of_partialling(
        self, step: FirstStep, theta: Array, p: Array, on_g: Array
    ) -> Array | float:
        """What ``rows`` leaves out for one linear equation with partialled-out terms.

        ``step`` projects absorbed effects or smooth terms out of every column, and that projection
        moves with the mass too. The result is the derivative of ``p'S A`` in each row's mass by
        this route. It is zero if S is made of the columns' cross-products.
        """
        return 0.0


class Empirical(Covariance):
    """The robust covariance ``S = sum_ij sqrt(m_i m_j) K_ij g_i g_j'``.

    K is the ``dependence`` between the rows. With ``center``, the g_i are taken about their mean.
    Below, ``(Kx)_i`` is short for ``sum_j sqrt(m_j / m_i) K_ij x_j``.
    """

    def __init__(
        self, moments: Moments, mass: Array, dependence: Dependence, center: bool = False
    ) -> None:
        self.moments = moments
        self.mass = mass
        self.dependence = dependence
        self.center = center
        # Whether a row's contribution to S involves other rows, which rules out blocks.
        self.rows_at_once = center or not dependence.independent
        self.blocks = [ALL] if self.rows_at_once else moments.blocks()

    def _centred(self, values: Array) -> Array:
        """The values less their mean under the mass if ``center`` is set; else unchanged."""
        if not self.center:
            return values
        return values - self.mass @ values / self.mass.sum()

    def _neighbours(self, values: Array, block: slice = ALL) -> Array:
        """``Kx``, where x is the values after any centring."""
        return self.dependence.neighbours(self._centred(values), self.mass[block])

    def _partner(self, values: Array, block: slice = ALL) -> Array:
        """The rows w for which ``sum_i y_i w_i`` is the covariance of any y with the values."""
        return scale_rows(self._centred(self._neighbours(values, block)), self.mass[block])

    def matrix(self, theta: Array) -> Array:
        """S at theta, of shape (q, q)."""
        if self.rows_at_once:
            return self.dependence.outer(self._centred(self.moments.at(theta).rows()), self.mass)
        return block_sum(
            lambda block: self.moments.at(theta, block).gram(self.mass[block]), self.blocks
        )

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """The derivatives in theta, from the rows ``x_i = g_i'p`` and ``d_i = G_i'p``.

        The Jacobian of ``S p`` is ``sum_i m_i [(Kx)_i G_i + g_i (Kd)_i']``. The Hessian of
        ``p'S p / 2`` is ``sum_i m_i [d_i (Kd)_i' + (Kx)_i H_i]``, where H_i is the Hessian of x_i.
        """

        def of_block(block: slice) -> tuple[Array, Array]:
            local = self.moments.at(theta, block)
            d = local.pull(p)
            k_x = self._partner(local.dot(p), block)
            k_d = self._partner(d, block)
            jacobian = local.jacobian(k_x) + local.total(k_d)
            hessian = d.T @ k_d + local.curvature(k_x, p)
            return jacobian, hessian

        return block_sum(of_block, self.blocks)

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """The q x k matrix ``sum_i m_i (Kx)_i G_i``, for ``x_i = g_i'p``."""
        local = self.moments.at(theta)
        return local.jacobian(self._partner(local.dot(p)))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The derivatives in each row's mass, from ``x_i = g_i'p`` and ``y_i = g_i'A + p'G_i B``.

        The quantity to differentiate is ``sum_ij sqrt(m_i m_j) K_ij x_i y_j``. Its derivative in
        m_i is ``(x_i (Ky)_i + y_i (Kx)_i) / 2``, which is ``x_i y_i`` for independent rows.

        Centring replaces x and y by their deviations from their means. The means move with m_i
        too, which subtracts ``x_i mean(Ky) + y_i mean(Kx)``.
        """

        def x_and_y(local: Local) -> tuple[Array, Array]:
            """The n numbers x_i, and the n x k matrix with rows y_i."""
            y = local.dot(on_g)
            x = local.dot(p)
            if on_slope is not None:
                y = y + times(local.pull(p), on_slope)
            return x, y

        def independent_rows(moments: Moments, block: slice) -> Array:
            x, y = x_and_y(moments.at(theta, block))
            return scale_rows(y, x)

        def linked_rows(moments: Moments, block: slice) -> Array:
            """All n rows, whatever the block, since each needs its neighbours or the mean."""
            x, y = x_and_y(self.moments.at(theta))
            k_x, k_y = self._neighbours(x), self._neighbours(y)
            centred_k_x, centred_k_y = self._centred(k_x), self._centred(k_y)
            # Each difference is Ky / 2 less any mean(Ky), or the same for x.
            rows = scale_rows(centred_k_y - k_y / 2, self._centred(x))
            rows += scale_rows(self._centred(y), centred_k_x - k_x / 2)
            if moments is not self.moments:
                # A first step's fitted values have moved. Row i must then hold the whole effect of
                # its own move, including that on its neighbours.
                moved_x, moved_y = x_and_y(moments.at(theta))
                rows += scale_rows(centred_k_y, moved_x - x) + scale_rows(moved_y - y, centred_k_x)
            return rows

        return linked_rows if self.rows_at_once else independent_rows

    def effect_of_partialling(self, step: FirstStep, theta: Array, p: Array, on_g: Array) -> Array:
        """The derivatives of ``p'S A`` through the projection that partials terms out.

        For the residual u, ``s = Zp`` and ``t = ZA``, the quantity is ``x'K y`` with ``x = u s``
        and ``y = u t``. Each of u, s and t is what the projection leaves of a column. More mass on
        row i moves such a column v by ``-v_i`` times column i of the projection. So v contributes
        ``-v_i`` times row i of the projected gradient of ``x'K y`` in v. The three contributions
        below are those of t, s and u.
        """
        form = product_form_of(self.moments)
        root_weight = np.sqrt(step.weight)  # The rows are scaled by this, and the projector is not.
        u = form.residuals.at(theta).rows()[:, 0]
        z = form.instruments[0]
        s = z @ p
        t = explicit(times(z, on_g))
        k_x = self._centred(self._neighbours(u * s))
        k_y = self._centred(self._neighbours(scale_rows(t, u)))
        project = Projector(step.span, self.mass * step.weight).fitted

        rows = scale_rows(t, project((k_x * u / root_weight)[:, None])[:, 0])
        rows += scale_rows(project(scale_rows(k_y, u / root_weight)), s)
        rows += scale_rows(
            project(scale_rows(k_y, s / root_weight) + scale_rows(t, k_x / root_weight)), u
        )
        return scale_rows(rows, -root_weight)


class Known(Covariance):
    """A covariance that is taken as given, as that of published moments is.

    It is computed once from ``covariance``, and moves with neither the parameters nor the mass.
    """

    def __init__(self, covariance: Empirical) -> None:
        self.given = covariance.matrix(np.zeros(covariance.moments.k))

    def matrix(self, theta: Array) -> Array:
        """The given S, at any theta."""
        return self.given

    def derivatives(self, theta: Array, p: Array) -> tuple[Array, Array]:
        """Zeros of shape (q, k) and (k, k), as S does not move with theta."""
        return self.slope_covariance(theta, p), np.zeros((len(theta), len(theta)))

    def slope_covariance(self, theta: Array, p: Array) -> Array:
        """Zeros of shape (q, k)."""
        return np.zeros((len(p), len(theta)))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """Zero, as S does not move with the mass."""
        return _zero_rows


class Diagonal(Weighting):
    """Minimum distance with each moment weighted by the inverse of its variance.

    S is the diagonal of ``covariance``, which is that of the ``data_moments``. Those are free of
    the parameters, so they are evaluated at a theta of zero.
    """

    rows_at_once = True  # ``rows`` gives all rows at once, and ignores its block.

    def __init__(self, covariance: Covariance, data_moments: Moments) -> None:
        self.covariance = covariance
        self.data_moments = data_moments
        self.any_theta = np.zeros(data_moments.k)

    def root(self, theta: Array) -> Array:
        """A diagonal root of ``S^-1``, which does not depend on theta."""
        return inverse_root(np.diag(self.covariance.matrix(self.any_theta).diagonal()))

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """The sum of the full covariance's rows, with p and A masked to one moment at a time."""
        by_moment = (
            self.covariance.rows(self.any_theta, p * mask, scale_rows(on_g, mask))
            for mask in np.eye(len(p))
        )
        rows = sum(rows_of(self.data_moments, ALL) for rows_of in by_moment)
        return lambda _moments, _block: rows
