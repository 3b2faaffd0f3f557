"""Moments made from other moments by a linear map, so that estimators need no special cases.

- New parameters: ``Reparametrised`` imposes constraints or a null hypothesis.
- New moments: ``Recombined`` drops or rotates them, and ``SideBySide`` joins two sets.
- New observations: ``Pooled`` sums rows into clusters or windows in time, and ``OneRowMoved``
  isolates what one row does to its cluster.

Each is a ``Moments`` with a private ``Local``, which applies the chain rule to the inner one. In
the formulas, g_i and G_i are the inner rows and their Jacobians. For weights w and a direction a,
``jacobian`` is sum w_i G_i, ``pull`` has the rows G_i'a, and ``curvature`` is the Hessian C(w, a)
of sum w_i g_i'a.

``shifted`` and ``under`` give the same wrapper around the inner moments, after those have moved the
fitted values of their first steps, or fitted their pilot or effects again under a mass. ``blocks``
and ``pilot_influence`` only ask the inner moments.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.moments.protocol import Local, Metric, Moments, ProductForm, Shifts
from momentreg.numerics.arrays import ALL, Array, looked_up, times


class Wrapper(Moments):
    """Moments made row by row from the ``inner`` ones. A subclass writes ``at`` and ``_around``.

    The first steps, the pilot and the blocks of rows are those of the inner moments.
    """

    inner: Moments

    @abstractmethod
    def _around(self, inner: Moments) -> Moments:
        """The same wrapper around other moments."""

    def blocks(self) -> list[slice]:
        return self.inner.blocks()

    def shifted(self, shifts: Shifts) -> Moments:
        return self._around(self.inner.shifted(shifts))

    def under(self, mass: Array) -> Moments:
        return self._around(self.inner.under(mass))

    def pilot_influence(self) -> Array | None:
        return self.inner.pilot_influence()


class Reparametrised(Wrapper):
    """The moments ``g_i(offset + matrix @ theta)``, as a function of a new theta.

    ``matrix`` has a row for each inner parameter and a column for each new one. With fewer columns
    than rows, it holds some combinations of the inner parameters fixed.
    """

    def __init__(self, inner: Moments, offset: Array, matrix: Array) -> None:
        self.inner = inner
        self.offset = offset
        self.matrix = matrix
        self.n, self.q = inner.n, inner.q
        self.k = matrix.shape[1]
        self.linear = inner.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at the new theta, on a block of rows."""
        local = self.inner.at(self.offset + self.matrix @ theta, block)
        return _ReparametrisedLocal(local, self.matrix)

    def product_form(self) -> ProductForm | None:
        """The same instruments, and the residuals in the new theta; None if there are none."""
        form = self.inner.product_form()
        if form is None:
            return None
        return replace(form, residuals=self._around(form.residuals))

    def metric(self) -> Metric | None:
        """The inner model's substitute for Z'Z, with its squared residuals in the new theta."""
        metric = self.inner.metric()
        if metric is None:
            return None
        return replace(metric, squares=self._around(metric.squares))

    def _around(self, inner: Moments) -> Moments:
        """The same change of parameters, applied to other moments."""
        return Reparametrised(inner, self.offset, self.matrix)


class _ReparametrisedLocal(Local):
    """The same rows, with the Jacobians ``G_i A`` and the curvature ``A'C A``, for the matrix A."""

    def __init__(self, inner: Local, matrix: Array) -> None:
        self.inner = inner
        self.matrix = matrix

    def rows(self) -> Array:
        return self.inner.rows()

    def dot(self, direction: Array) -> Array:
        return self.inner.dot(direction)

    def total(self, weight: Array) -> Array:
        return self.inner.total(weight)

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight) @ self.matrix

    def pull(self, direction: Array) -> Array:
        return times(self.inner.pull(direction), self.matrix)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.matrix.T @ self.inner.curvature(weight, direction) @ self.matrix


class Recombined(Wrapper):
    """The linear combinations ``matrix.T @ g_i`` of the inner moments.

    ``matrix`` has a row for each inner moment and a column for each new one. With fewer columns
    than rows, it drops some moments.
    """

    def __init__(self, inner: Moments, matrix: Array) -> None:
        self.inner = inner
        self.matrix = matrix
        self.n, self.k = inner.n, inner.k
        self.q = matrix.shape[1]
        self.linear = inner.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        return _RecombinedLocal(self.inner.at(theta, block), self.matrix)

    def _around(self, inner: Moments) -> Moments:
        return Recombined(inner, self.matrix)

    def product_form(self) -> ProductForm | None:
        """The same residuals with recombined instruments; None if a moment mixes equations."""
        form = self.inner.product_form()
        if form is None:
            return None
        by_equation = [self.matrix[its_moments] for its_moments in form.slices]
        # For each equation, a mask of the new moments that draw on it.
        masks = [loadings.any(axis=0) for loadings in by_equation]
        if sum(mask.sum() for mask in masks) > self.q:  # Some moment is in two masks.
            return None
        instruments = tuple(
            times(z, loadings[:, mask])
            for z, loadings, mask in zip(form.instruments, by_equation, masks)
        )
        return ProductForm(form.residuals, instruments)


class _RecombinedLocal(Local):
    """The rows ``A'g_i``, for the matrix A. A direction a is ``A a`` in the inner moments."""

    def __init__(self, inner: Local, matrix: Array) -> None:
        self.inner = inner
        self.matrix = matrix
        self._rows = inner.dot(matrix)

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return self.matrix.T @ self.inner.jacobian(weight)

    def pull(self, direction: Array) -> Array:
        return self.inner.pull(self.matrix @ direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight, self.matrix @ direction)


class SideBySide(Moments):
    """The moments of one model and then those of another, on the same rows and parameters."""

    def __init__(self, first: Moments, second: Moments) -> None:
        self.first, self.second = first, second
        self.n, self.k = first.n, first.k
        self.q = first.q + second.q
        self.linear = first.linear and second.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """Both sets at theta. ``block`` is ignored: these moments always come as one block."""
        return _SideBySideLocal(self.first.at(theta), self.second.at(theta), self.first.q)

    def shifted(self, shifts: Shifts) -> Moments:
        return SideBySide(self.first.shifted(shifts), self.second.shifted(shifts))

    def metric(self) -> Metric | None:
        """The first model's metric, so that one-step GMM gives the second's moments no weight."""
        return self.first.metric()


class _SideBySideLocal(Local):
    """Two sets of moments at one theta. ``n_first`` counts the moments of the first."""

    def __init__(self, first: Local, second: Local, n_first: int) -> None:
        self.first, self.second = first, second
        self.n_first = n_first
        # Joined as transposes, so that contiguous columns stay so.
        self._rows = np.concatenate([first.rows().T, second.rows().T]).T

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return np.vstack([self.first.jacobian(weight), self.second.jacobian(weight)])

    def pull(self, direction: Array) -> Array:
        on_first, on_second = direction[: self.n_first], direction[self.n_first :]
        return self.first.pull(on_first) + self.second.pull(on_second)

    def curvature(self, weight: Array, direction: Array) -> Array:
        on_first, on_second = direction[: self.n_first], direction[self.n_first :]
        return self.first.curvature(weight, on_first) + self.second.curvature(weight, on_second)


class Pooled(Moments):
    """New observations ``sum_i P_ci g_i``, one for each cluster or window in time c.

    ``pool`` is the sparse matrix P, with a row for each new observation and a column for each old.
    """

    def __init__(self, inner: Moments, pool: Any) -> None:
        self.inner = inner
        self.pool = pool
        self.n = pool.shape[0]
        self.q, self.k = inner.q, inner.k
        self.linear = inner.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The pooled moments at theta. ``block`` is ignored, as a sum may need any of the rows."""
        return _PooledLocal(self.inner.at(theta), self.pool)

    def shifted(self, shifts: Shifts) -> Moments:
        return Pooled(self.inner.shifted(shifts), self.pool)


class _PooledLocal(Local):
    """The pooled rows. Weights w on them are the weights ``w'P`` on the inner rows."""

    def __init__(self, inner: Local, pool: Any) -> None:
        self.inner = inner
        self.pool = pool
        self._rows = pool @ inner.rows()

    def rows(self) -> Array:
        return self._rows

    def jacobian(self, weight: Array) -> Array:
        return self.inner.jacobian(weight @ self.pool)

    def pull(self, direction: Array) -> Array:
        return self.pool @ self.inner.pull(direction)

    def curvature(self, weight: Array, direction: Array) -> Array:
        return self.inner.curvature(weight @ self.pool, direction)


class OneRowMoved(Moments):
    """Row i is what its cluster's sum would be if row i alone went from ``base`` to ``moved``.

    The effect of a first step needs the derivative of a nonlinear function of a cluster's sum in
    each row's fitted value. With these moments, one evaluation gives that for all rows.

    Attributes
    ----------
    base, moved : Moments
        The moments before and after the fitted values have moved in every row.
    pool : sparse matrix, clusters x n
        It sums the rows of each cluster.
    codes : array of n
        Each row's cluster.
    """

    def __init__(self, base: Moments, moved: Moments, pool: Any, codes: Array) -> None:
        self.base, self.moved = base, moved
        self.pool = pool
        self.codes = codes
        self.n, self.q, self.k = base.n, base.q, base.k
        self.linear = base.linear

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at theta. ``block`` is ignored, as a row needs its whole cluster."""
        return _OneRowMovedLocal(self.base.at(theta), self.moved.at(theta), self.pool, self.codes)

    def shifted(self, shifts: Shifts) -> Moments:
        """The same moments, with ``shifts`` added to the fitted values in ``moved`` alone."""
        return OneRowMoved(self.base, self.moved.shifted(shifts), self.pool, self.codes)


class _OneRowMovedLocal(Local):
    """Row i of ``moved``, plus the rows of ``base`` for the rest of its cluster."""

    def __init__(self, base: Local, moved: Local, pool: Any, codes: Array) -> None:
        self.base, self.moved = base, moved
        self.pool = pool
        self.codes = codes
        self._rows = self._sum_of_others(base.rows()) + moved.rows()

    def _sum_of_others(self, values: Array) -> Array:
        """For each row, the sum of ``values`` over the other rows of its cluster."""
        return looked_up(np.asarray(self.pool @ values), self.codes) - values

    def rows(self) -> Array:
        return self._rows

    def pull(self, direction: Array) -> Array:
        return self._sum_of_others(self.base.pull(direction)) + self.moved.pull(direction)

    def jacobian(self, weight: Array) -> Array:
        # A row of ``base`` appears in every other row of its cluster, and so gets their weights.
        return self.base.jacobian(self._sum_of_others(weight)) + self.moved.jacobian(weight)

    def curvature(self, weight: Array, direction: Array) -> Array:
        of_moved = self.moved.curvature(weight, direction)
        return of_moved + self.base.curvature(self._sum_of_others(weight), direction)
