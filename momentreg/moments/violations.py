"""Moments less an amount that does not depend on the parameters.

Bootstraps subtract the moments' mean, so that they hold exactly in the population that is drawn
from. Sensitivity analysis subtracts a supposed violation, such as an instrument's direct effect on
the response, and fits again. In both cases the derivatives stay as they are, so a method without a
docstring here only asks the inner moments.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from momentreg.moments.protocol import Local, Metric, Moments, ProductForm
from momentreg.moments.wrappers import Wrapper
from momentreg.numerics.arrays import ALL, Array, scale_rows


class Recentred(Wrapper):
    """The rows ``g_i - share_i * centre``, for the rows g_i of ``inner``.

    Attributes
    ----------
    inner : Moments
        The moments before the subtraction.
    centre : array of q, or n x q
        What is subtracted. With n rows, each row loses its own, and ``share`` is not used.
    share : array of n, or None
        The multiple of ``centre`` that each row loses; None for one.
    """

    def __init__(self, inner: Moments, centre: Array, share: Array | None = None) -> None:
        self.inner = inner
        self.centre = centre
        self.share = share
        self.n, self.q, self.k = inner.n, inner.q, inner.k
        self.linear = inner.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta on a block of rows, less what those rows lose."""
        return _RecentredLocal(self.inner.at(theta, block), self._subtracted(block))

    def _subtracted(self, block: slice) -> Array:
        """What the rows of a block lose: a row for each, or one q-vector for all."""
        if self.centre.ndim == 2:
            return self.centre[block]
        if self.share is None:
            return self.centre
        return np.multiply.outer(self.share[block], self.centre)

    def _around(self, inner: Moments) -> Moments:
        """The same subtraction from other moments."""
        wrapper = copy.copy(self)
        wrapper.inner = inner
        return wrapper

    def metric(self) -> Metric | None:
        return self.inner.metric()


class Violated(Recentred):
    """The moments ``z_i u_i``, after the instruments' direct effects are taken out of the residual.

    Each equation's residual becomes ``u_i - z_i'l``, where l is that equation's slice of the
    q-vector ``loadings``. Without ``share``, the rows are z_i times that residual.

    With ``share``, the rows are ``z_i u_i - share_i * centre`` instead, and the caller must choose
    ``centre`` so that they have the same total. Only a method that needs the residuals themselves,
    as LIML does, then sees the loadings.
    """

    def __init__(self, inner: Moments, loadings: Array, centre: Array, share: Array | None) -> None:
        super().__init__(inner, centre, share)
        self.loadings = loadings

    def _subtracted(self, block: slice) -> Array:
        """What the rows of a block lose: ``z_i z_i'l``, or their share of ``centre``."""
        if self.share is not None:
            return super()._subtracted(block)
        form = self._inner_form()
        by_equation = zip(form.instruments, self._direct_effects(form, block))
        return np.column_stack([scale_rows(z[block], direct) for z, direct in by_equation])

    def product_form(self) -> ProductForm:
        """The residuals less the direct effects, and the same instruments."""
        form = self._inner_form()
        direct = np.column_stack(self._direct_effects(form, ALL))
        return replace(form, residuals=Recentred(form.residuals, direct))

    def _inner_form(self) -> ProductForm:
        """The residuals and instruments before the subtraction."""
        form = self.inner.product_form()
        assert form is not None
        return form

    def _direct_effects(self, form: ProductForm, block: slice) -> list[Array]:
        """For each equation, ``z_i'l`` in the rows of a block."""
        by_equation = zip(form.instruments, form.slices)
        return [z[block] @ self.loadings[its_moments] for z, its_moments in by_equation]


class _RecentredLocal(Local):
    """The rows of ``inner`` less ``subtracted``, with its derivatives unchanged."""

    def __init__(self, inner: Local, subtracted: Array) -> None:
        self.inner = inner
        self.subtracted = subtracted

    def rows(self) -> Array:
        return self.inner.rows() - self.subtracted

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight)

    def pull(self, direction: Array) -> Array:
        return self.inner.pull(direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight, direction)
