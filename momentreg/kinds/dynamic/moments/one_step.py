"""What the one-step estimate of a dynamic panel needs: its weight matrix and its error variance.

Entity i has the moments ``Z_i'(e_i; u_i)``: its instruments times its *stack* of transformed
residuals e and, if the model uses them, residuals in levels u. A *position* is an index into the
stack. Following Stata's xtabond2, the one-step weight matrix is the inverse of

    A = sum_i A_i,    A_i = w_i Z_i'HZ_i,

where w_i is the entity's weight, and H is the covariance of the stack if the errors in levels are
independent with unit variance. That is the option ``h=3``. With ``h=2``, H leaves out the
covariance between e and u. With ``h=1``, it is the identity. All entities share one H, which is
that of an entity with every period up to the sample's last.

If the errors are independent and homoskedastic, the moments have the variance ``sigma^2 A``, and
sigma^2 is estimated by

    sum of e^2 / (c * the number of e),    c = 2 for first differences, and otherwise 1.

A ``Metric`` carries these pieces to the estimators.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.residuals import PanelResidual, StackedResiduals
from momentreg.kinds.dynamic.moments.stacking import HEntry, Stacking
from momentreg.moments.protocol import CrossProducts, Local, Metric, Moments, Shifts
from momentreg.numerics.arrays import ALL, Array, scale_rows


def one_step_metric(
    residual: PanelResidual,
    instruments: PanelInstruments,
    k: int,
    *,
    h: int,
    exact_total: Array | None,
    why_not_homoskedastic: str,
) -> Metric:
    """The matrices A_i, with the numerator and the denominator of sigma^2, for k parameters.

    ``exact_total`` is the q x q matrix ``sum_i Z_i'H_i Z_i``, where H_i is the exact covariance for
    the periods that entity i has. It often equals A, and then saves computing it. Pass None if
    there are weights.

    ``why_not_homoskedastic`` names the options, if any, under which ``sigma^2 A`` is not the
    variance of the moments.
    """
    stacking = residual.stacking
    known_total = exact_total if _common_h_is_exact(stacking, h) else None
    products = _CrossProducts(
        instruments, list(stacking.h_entries(h)), residual.weight, known_total
    )
    c = 2.0 if stacking.transform.name == "fd" else 1.0
    n_transformed_by_entity = stacking.transform.present.sum(axis=0)
    denominators = n_transformed_by_entity * c
    squares = _SumOfSquares(residual, k)
    return Metric(products, instruments.q, squares, denominators, why_not_homoskedastic)


def _common_h_is_exact(stacking: Stacking, h: int) -> bool:
    """Whether the H that all entities share is sure to give the same A as each entity's own."""
    if not stacking.has_levels:
        # Without u, the H of h=2 is that of h=3.
        return h > 1
    # How a forward deviation covaries with the levels depends on the entity's later periods.
    return h == 3 and stacking.transform.name == "fd"


@dataclass
class _CrossProducts(CrossProducts):
    """The matrices ``A_i = w_i Z_i'HZ_i``.

    Attributes
    ----------
    instruments : PanelInstruments
        The Z_i.
    h_entries : list of HEntry
        The entries of H.
    weight : array
        The w_i.
    known_total : array or None
        The sum of the A_i, if it has been computed already.
    """

    instruments: PanelInstruments
    h_entries: list[HEntry]
    weight: Array
    known_total: Array | None

    @cached_property
    def _total_at_equal_mass(self) -> Array:
        """The matrix A. It is kept, since every fit but a bootstrap draw asks for it."""
        if self.known_total is not None:
            return self.known_total
        return self.instruments.gram(self.h_entries, self.weight)

    def total(self, mass: Array) -> Array:
        """The q x q matrix ``sum_i mass_i A_i``."""
        if (mass == 1).all():
            return self._total_at_equal_mass
        return self.instruments.gram(self.h_entries, mass * self.weight)

    def rows(self, left: Array, right: Array, block: slice) -> Array:
        """The row ``left'A_i right`` of each entity in a block, for a vector and a matrix."""
        unweighted = self.instruments.bilinear_rows(self.h_entries, left, right, block)
        return scale_rows(unweighted, self.weight[block])


@dataclass
class _SumOfSquares(Moments):
    """Each entity's sum of squared transformed residuals, as a single moment in k parameters.

    As a ``Moments`` it has derivatives, for the estimators that let sigma^2 move with theta.
    """

    residual: PanelResidual
    k: int

    def __post_init__(self) -> None:
        self.n = self.residual.stacking.n_entities
        self.q = 1
        self.linear = False

    def at(self, theta: Array, block: slice = ALL) -> Local:
        """The sums at theta. ``block`` is ignored, as all entities form one block."""
        return _SumOfSquaresLocal(
            self.residual.at(theta, ALL), self.residual.stacking.n_transformed
        )

    def shifted(self, shifts: Shifts) -> Moments:
        """These same moments, since a dynamic panel has no first steps."""
        return self


class _SumOfSquaresLocal(Local):
    """The sums ``e_i'e_i`` at one theta. The e_i are the first ``n_transformed`` positions.

    The residuals' ``slope`` has the shape (positions, parameters, entities), or "skn".
    """

    def __init__(self, residuals: StackedResiduals, n_transformed: int) -> None:
        self._residuals = residuals
        self._n_transformed = n_transformed
        is_transformed = np.arange(len(residuals.value)) < n_transformed
        # The stacks, of shape (positions, entities), with zeros for the residuals in levels.
        self._e = scale_rows(residuals.value, is_transformed)

    def rows(self) -> Array:
        """The sums, as one column with a row for each entity."""
        return (self._e**2).sum(axis=0)[:, None]

    def pull(self, direction: Array) -> Array:
        """The gradient of each entity's sum, times the one entry of ``direction``."""
        return 2 * direction[0] * np.einsum("sn,skn->nk", self._e, self._residuals.slope)

    def jacobian(self, weight: Array) -> Array:
        """The weighted total of the gradients, as a 1 x k matrix."""
        return (weight @ self.pull(np.ones(1)))[None]

    def curvature(self, weight: Array, direction: Array) -> Array:
        """The weighted total of the k x k Hessians, times the one entry of ``direction``."""
        # The Hessian of e^2 is 2 (de de' + e times the Hessian of e).
        slopes = self._residuals.slope[: self._n_transformed]
        slope_products = sum((slope * weight) @ slope.T for slope in slopes)
        return 2 * direction[0] * (slope_products + self._residuals.curvature(self._e * weight))
