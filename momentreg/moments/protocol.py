"""The interface through which every estimator sees a model: ``Moments`` and ``Local``.

A model has n observations, q moments and k parameters theta. Observation i gives the q-vector
g_i(theta), whose mean is zero at the true parameters, and its q x k Jacobian G_i = dg_i/dtheta'.
All G_i together would take n x q x k numbers, so estimators never ask for them. They ask for three
products with them, which most models can compute from much smaller arrays.

To write the moments of a new kind of model:

1. Subclass ``Local``, the moments at one theta. Write ``rows``, ``jacobian``, ``pull`` and
   ``curvature``.
2. Subclass ``Moments``. Set ``n``, ``q``, ``k`` and ``linear``, and write ``at`` and ``shifted``.

Every other method is optional. Neither class is needed for residuals times instruments (see
``instrumented``), or if numerical derivatives will do (see ``nonlinear.differenced``).

The rows g_i already include any sampling weights. Everything here is a sum over observations, never
a mean. So with g = sum g_i and S = sum g_i g_i', the form g'S^-1 g is a chi-squared statistic as it
stands, and a mass of two is a repeated row.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from momentreg.numerics.arrays import ALL, Array, filled, gram, times
from momentreg.numerics.runtime.passes import block_sum

#: Changes in the fitted values of first steps. A key is a step's number, counted from zero. Its
#: value has a row for each row of data, and a column for each column that the step fits.
Shifts = Mapping[int, Array]
#: Under this key, ``Shifts`` holds a vector of changes in the model's pilot estimate instead.
PILOT = -1


class Local(ABC):
    """The moments and their derivatives at one theta, on one block of rows.

    Here n is the number of rows in the block. A ``weight`` has a number w_i for each of them, such
    as its mass, and may be negative unless a method says otherwise. A ``direction`` is a q-vector
    a, which combines the moments into the one number g_i'a.
    """

    # Required.

    @abstractmethod
    def rows(self) -> Array:
        """The n x q matrix with rows g_i. It may be cached, so callers must not change it."""

    @abstractmethod
    def jacobian(self, weight: Array) -> Array:
        """The q x k matrix ``sum w_i G_i``."""

    @abstractmethod
    def pull(self, direction: Array) -> Array:
        """The n x k matrix with rows ``G_i'a``: the gradient of each g_i'a in theta."""

    @abstractmethod
    def curvature(self, weight: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum w_i g_i'a`` in theta. It is zero for linear moments."""

    # Optional. These follow from the methods above, so override one only to save time or memory.

    def dot(self, direction: Array) -> Array:
        """The n numbers ``g_i'a``; or an n x m matrix, if ``direction`` has m columns."""
        return times(self.rows(), direction)

    def total(self, weight: Array) -> Array:
        """The q-vector ``sum w_i g_i``; or a q x m matrix, if ``weight`` has m columns."""
        return self.rows().T @ weight

    def pull_along(self, direction: Array, moves: Array) -> Array:
        """The n x m derivatives of g_i'a along the m columns of ``moves``, which is k x m."""
        return times(self.pull(direction), moves)

    def gram(self, weight: Array) -> Array:
        """The q x q matrix ``sum w_i g_i g_i'``, for weights that are not negative."""
        return gram(self.rows(), weight)

    def pull_total(self, weight: Array, direction: Array) -> Array:
        """The k-vector ``sum w_i G_i'a``."""
        return weight @ self.pull(direction)

    def joint_gram(self, weight: Array, direction: Array) -> Array:
        """The matrix ``sum w_i v_i v_i'``, where v_i is G_i'a followed by g_i, of length k + q.

        The weights must not be negative. Empirical likelihood needs this for its Hessian.
        """
        weighted = np.concatenate([self.pull(direction).T, self.rows().T])
        weighted *= np.sqrt(weight)
        return weighted @ weighted.T


class Moments(ABC):
    """A model's moments as a function of theta.

    Attributes
    ----------
    n, q, k : int
        The numbers of observations, moments and parameters.
    linear : bool
        Whether the moments are linear in theta, so that the G_i are constant.
    """

    n: int
    q: int
    k: int
    linear: bool

    # Required.

    @abstractmethod
    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The moments at the k-vector ``theta``, on one of ``blocks()`` or on all rows.

        A class that does not override ``blocks`` may ignore ``block``.
        """

    @abstractmethod
    def shifted(self, shifts: Shifts) -> Moments:
        """The same model after ``shifts`` are added to its first steps' fitted values or its pilot.

        This is how their noise reaches the standard errors. A model with neither returns itself.
        """

    # Optional. Override those that apply to the model.

    def under(self, mass: Array) -> Moments:
        """The same model, with whatever it estimates for itself fitted again under ``mass``.

        That is a pilot estimate, or fixed effects that it solves out. Bootstrap draws call this.
        """
        return self

    def pilot_influence(self) -> Array | None:
        """The derivative of the pilot estimate in each row's mass; None without a pilot.

        It has n rows, and a column for each entry of the pilot.
        """
        return None

    def blocks(self) -> list[slice]:
        """Ranges that cover the rows, and that ``at`` can evaluate one at a time to save memory."""
        return [ALL]

    def product_form(self) -> ProductForm | None:
        """The residuals and the instruments, if the moments are their products.

        Methods that need the two apart, such as LIML, apply only if this is not None.
        """
        return None

    def metric(self) -> Metric | None:
        """What takes the place of Z'Z in one-step GMM, for moments without a product form."""
        return None

    # Conveniences, which follow from the methods above.

    def filled(self, row: Any) -> Array:
        """An array of n rows, each equal to the number or vector ``row``; lazy on a Dask frame."""
        return filled(self.blocks(), self.n, row)

    def sums(self, theta: Array, mass: Array) -> tuple[Array, Array]:
        """The q-vector ``sum m_i g_i`` and the q x k matrix ``sum m_i G_i``, for the mass m."""

        def of_block(block: slice) -> tuple[Array, Array]:
            local = self.at(theta, block)
            return local.total(mass[block]), local.jacobian(mass[block])

        return block_sum(of_block, self.blocks())

    def total_curvature(self, theta: Array, mass: Array, direction: Array) -> Array:
        """The k x k Hessian of ``sum m_i g_i'a`` in theta, for the mass m and the direction a."""
        if self.linear:
            return np.zeros((self.k, self.k))

        def of_block(block: slice) -> Array:
            return self.at(theta, block).curvature(mass[block], direction)

        return block_sum(of_block, self.blocks())

    def rows_and_slopes(self, theta: Array) -> tuple[Array, list[Array]]:
        """The n x q rows, and for each moment its n x k derivative.

        That is every entry of every G_i, so use it only where q is small, as for residuals.
        """
        local = self.at(theta)
        return local.rows(), [local.pull(one_moment) for one_moment in np.eye(self.q)]


@dataclass(frozen=True)
class ProductForm:
    """Moments as residuals times instruments: g_i lists ``z_ij u_ij`` for each equation j in turn.

    Attributes
    ----------
    residuals : Moments
        The residuals u_ij(theta), as moments with one column for each equation.
    instruments : tuple of arrays
        For each equation, the matrix Z_j with n rows z_ij.
    orthogonal : bool
        Whether the cross-product Z'Z of all instruments is known to be n times the identity.
    """

    residuals: Moments
    instruments: tuple[Array, ...]
    orthogonal: bool = False

    @cached_property
    def slices(self) -> list[slice]:
        """For each equation, the positions of its moments."""
        return consecutive_slices([z.shape[1] for z in self.instruments])


def consecutive_slices(widths: list[int]) -> list[slice]:
    """The slices that cut a vector into consecutive pieces of these widths."""
    return [slice(end - width, end) for end, width in zip(np.cumsum(widths), widths)]


class CrossProducts(ABC):
    """A square matrix M_i for each observation, which takes the place of ``z_i z_i'`` in 2SLS."""

    @abstractmethod
    def total(self, mass: Array) -> Array:
        """The matrix ``M = sum m_i M_i``."""

    @abstractmethod
    def rows(self, left: Array, right: Array, block: slice) -> Array:
        """The row ``left' M_i right`` for each i in ``block``, from a vector and a matrix."""


@dataclass(frozen=True)
class Metric:
    """A substitute for Z'Z, where an observation has several residuals, as a panel's entity has.

    One-step GMM then has the weight matrix M^-1, for ``M = sum m_i M_i``. Under homoskedasticity
    the variance of the moments' total is ``M (sum m_i s_i) / (sum m_i c_i)``.

    Attributes
    ----------
    products : CrossProducts
        The matrices M_i.
    size : int
        M covers the first ``size`` moments. One-step GMM gives any others no weight.
    squares : Moments
        One column with s_i(theta), the sum of the squared residuals of observation i.
    counts : array of n
        The numbers c_i, such that s_i has the mean c_i times the variance of the errors.
    why_not_homoskedastic : str
        The option under which that formula for the variance fails, to be named in a refusal.
        It is empty if the formula holds.
    """

    products: CrossProducts
    size: int
    squares: Moments
    counts: Array
    why_not_homoskedastic: str = ""
