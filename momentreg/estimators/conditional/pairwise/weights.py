"""The weight W_ij that a pairwise estimator gives to each pair of rows.

The pairwise estimators are Berger's smooth minimum distance ("smd") and Dominguez and Lobato's
("dl"). Each minimises ``sum_ij W_ij u_i u_j`` over the residuals u. The weight comes from a
kernel, which measures how alike the two rows' conditioning variables Z are. It is zero for the
pairs that are *left out* because their errors may be correlated, such as pairs within a cluster.

W is n x n, so it is used only through its product with a thin matrix. That product is computed for
the whole kernel, and the part that comes from the pairs left out is then subtracted.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Self

from momentreg.estimators.conditional.pairwise.related import Related
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import ALL, Array


class PairWeights(ABC):
    """The matrix W. A subclass supplies the kernel, through the abstract methods.

    Attributes
    ----------
    left_out : Related or None
        The pairs that get no weight. A ``Related`` always includes each row's pair with itself,
        and may add the pairs within some groups. None keeps every pair.
    """

    left_out: Related | None = None

    @abstractmethod
    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None:
        """Set up the kernel on these rows of Z, for ``diagonal`` and ``all_sums``."""

    @abstractmethod
    def build_left_out(self, signed_groupings: list[tuple[float, Array]]) -> None:
        """Set up ``left_out_sums``, once the kernel is built.

        Each item is a sign and a grouping, which gives every row a code. By inclusion-exclusion,
        the signed sum of the pairs within groups counts each pair left out once. With clusters by
        firm and by year, that is the pairs in a firm, plus those in a year, less those in both.

        The list is empty if ``left_out`` is None, or has only each row's pair with itself.
        """

    @abstractmethod
    def diagonal(self) -> Array:
        """Return the kernel's value for each row with itself."""

    @abstractmethod
    def all_sums(self, values: Array, mass: Array) -> Array:
        """Return the whole kernel times ``mass * values``, for values with a row for each row."""

    @abstractmethod
    def left_out_sums(self, values: Array, mass: Array) -> Array:
        """Return the part of ``all_sums`` that comes from the pairs left out."""

    def pair_sums(self, values: Array, mass: Array) -> Array:
        """Return ``W @ (mass * values)``: for each row, a weighted sum over its partners."""
        return self.all_sums(values, mass) - self.left_out_sums(values, mass)

    def without(self, left_out: Related | None, rows: Array | slice = ALL) -> Self:
        """Return a copy that leaves out these pairs. ``rows`` are those that the kernel is on."""
        changed = copy.copy(self)
        changed.left_out = left_out
        changed.build_left_out([] if left_out is None else left_out.signed_groupings(rows))
        return changed

    def on_rows(self, conditioning: Conditioning, rows: Array | slice) -> Self:
        """Return a copy whose kernel is built on these rows of Z."""
        changed = copy.copy(self)
        changed.build_kernel(conditioning, rows)
        return changed.without(self.left_out, rows)
