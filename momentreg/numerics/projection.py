"""Weighted least squares on absorbed factors and a dense basis."""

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
    """The space that a first step projects on. ``basis`` has full rank beyond the factors."""

    factors: tuple[Array, ...] = ()
    basis: Array | None = None

    @cached_property
    def _free_levels(self) -> list[int]:
        """Each factor's levels, less those that an earlier factor makes redundant."""
        return [
            int(
                codes.max()
                - max((components(a, codes)[1].max() for a in self.factors[:j]), default=0)
            )
            for j, codes in enumerate(self.factors)
        ]

    def columns(self, clusters: Sequence[Array] = ()) -> int:
        """The span's dimension as reghdfe counts it: factors nested in a cluster are free."""
        dense = 0 if self.basis is None else self.basis.shape[1]
        if not self.factors:
            return dense
        counted = [f for f in self.factors if not any(is_nested(f, codes) for codes in clusters)]
        span = self if len(counted) == len(self.factors) else Span(tuple(counted))
        return dense + 1 + sum(span._free_levels)


class Projector:
    """The projection on a span under given row weights."""

    def __init__(self, span: Span, weight: Array) -> None:
        self.weight = weight
        self.absorber = absorber_for(span.factors, weight) if span.factors else None
        self.basis = span.basis
        if self.basis is not None:
            if self.absorber is not None:
                self.basis = np.array(self.basis, order="F")
                self.absorber.remove(self.basis)
            factor = cholesky(gram(self.basis, weight))
            if factor is None:
                raise IdentificationError(
                    "The series basis is singular on these rows. Choose a smaller df or degree."
                )
            self.factor = factor

    def unscale(self, sums: Array) -> Array:
        """Multiply by the inverse of the basis' weighted cross-product."""
        # Absorbed effects can explain a whole basis, which leaves it without columns.
        return cholesky_solve(self.factor, sums) if len(sums) else sums

    def coefficients(self, values: Array) -> Array:
        """Least-squares coefficients on the dense basis."""
        assert self.basis is not None
        return self.unscale((self.basis.T * self.weight) @ values)

    def remove(self, values: Array) -> None:
        """Replace the columns of ``values`` by their residuals."""
        if self.absorber is not None:
            self.absorber.remove(values)
        if self.basis is not None:
            values -= times(self.basis, self.coefficients(values))

    def fitted(self, values: Array) -> Array:
        """The projection of each column."""
        if self.basis is None and self.absorber is not None:
            return self.absorber.fitted(values)
        rest = np.array(values, order="F")
        self.remove(rest)
        return values - rest
