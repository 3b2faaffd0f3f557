"""Weighted least squares on fixed effects and a dense basis, such as splines.

First steps and partialling out both need it. A ``Span`` says what to regress on, and a
``Projector`` does the regression under one set of weights. They are apart because each bootstrap
draw has other weights on the same span.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.errors import IdentificationError
from momentreg.numerics.absorbing.streamed import absorber_for
from momentreg.numerics.arrays import Array, gram, times
from momentreg.numerics.groupings import components, is_nested
from momentreg.numerics.linalg import cholesky, cholesky_solve


@dataclass(frozen=True)
class Span:
    """The space spanned by the dummies of some factors and by some dense columns.

    Attributes
    ----------
    factors
        For each factor, the level of each row, numbered from zero.
    basis
        The dense columns, if any. They stay independent once the factors are partialled out.
    """

    factors: tuple[Array, ...] = ()
    basis: Array | None = None

    def columns(self, clusters: Sequence[Array] = ()) -> int:
        """The degrees of freedom that the span uses up, as Stata's reghdfe counts them.

        A factor that is nested in any of the ``clusters`` does not count.
        """
        n_dense = 0 if self.basis is None else self.basis.shape[1]
        if not self.factors:
            return n_dense
        counted = tuple(
            codes
            for codes in self.factors
            if not any(is_nested(codes, cluster) for cluster in clusters)
        )
        # This span itself may have its count cached.
        span = self if len(counted) == len(self.factors) else Span(counted)
        return n_dense + 1 + span._levels_beyond_constant

    @cached_property
    def _levels_beyond_constant(self) -> int:
        """The number of dummies that are redundant neither with a constant nor with each other.

        Two factors have one redundant dummy for each connected group of their levels. Each factor
        is compared with the earlier ones in pairs, so with three or more the count can be too high.
        """
        count = 0
        for j, codes in enumerate(self.factors):
            n_redundant = 1
            for earlier in self.factors[:j]:
                _, connected_group = components(earlier, codes)
                n_redundant = max(n_redundant, int(connected_group.max()) + 1)
            count += int(codes.max()) + 1 - n_redundant
        return count


class Projector:
    """The least-squares projection on a span, under given weights of the rows.

    The ``values`` that its methods take have a row for each row of the data.

    Attributes
    ----------
    absorber
        The solver for the fixed effects, whose ``remove`` and ``fitted`` work as they do here. It
        is None if the span has no factors.
    basis
        The span's dense columns B, with the fixed effects partialled out; None if it has none.
    basis_root
        The upper-triangular R with ``R'R = B' diag(weight) B``. It exists only with a basis.
    """

    def __init__(self, span: Span, weight: Array) -> None:
        self.weight = weight
        self.absorber = absorber_for(span.factors, weight) if span.factors else None
        self.basis = span.basis
        if self.basis is None:
            return
        if self.absorber is not None:
            self.basis = np.array(self.basis, order="F")
            self.absorber.remove(self.basis)
        lower = cholesky(gram(self.basis, weight))
        if lower is None:
            raise IdentificationError(
                "The splines or powers that approximate a smooth function are collinear on these "
                "rows, so its series basis is singular. Choose a smaller df or degree."
            )
        self.basis_root = lower.T

    def solve_gram(self, sums: Array) -> Array:
        """``(B' diag(weight) B)^-1 sums``, for the basis B."""
        # Absorbed effects can explain a whole basis, which leaves it without columns.
        return cholesky_solve(self.basis_root.T, sums) if len(sums) else sums

    def coefficients(self, values: Array) -> Array:
        """The coefficients of the dense basis, in the regression of ``values`` on the span."""
        assert self.basis is not None
        return self.solve_gram((self.basis.T * self.weight) @ values)

    def remove(self, values: Array) -> None:
        """Replace the columns of ``values`` by their residuals, in place."""
        if self.absorber is not None:
            self.absorber.remove(values)
        if self.basis is not None:
            values -= times(self.basis, self.coefficients(values))

    def fitted(self, values: Array) -> Array:
        """The fitted values of each column."""
        if self.basis is None and self.absorber is not None:
            return self.absorber.fitted(values)
        residuals = np.array(values, order="F")
        self.remove(residuals)
        return values - residuals
