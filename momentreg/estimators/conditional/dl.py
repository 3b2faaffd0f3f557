"""Dominguez and Lobato's estimator for ``E[u | Z] = 0``.

The restriction implies that the residuals u sum to about zero over the rows *below* any point:
those whose Z is no greater in every variable. The estimator minimises the mean square of those
sums, with each row's own Z as the point. That is the sum over pairs ``sum_ij W_ij u_i'u_j``, for

    W_ij = sum_l m_l 1(Z_i <= Z_l) 1(Z_j <= Z_l) / n,

the share of the rows, counted with their mass m, that lie above both members of the pair. The code
calls this n x n matrix W the *kernel*. The base class ``Pairwise`` does the search and the standard
errors, so the class here supplies only the products with W.

As published, the sum keeps all pairs. But a pair whose errors are correlated pulls the estimate
towards least squares, so ``Pairwise`` may *leave out* such pairs, by subtracting their part of each
product. Its attribute ``left_out`` is None if all pairs are kept. Otherwise it holds each row's
pair with itself, and the pairs within the groups of any *groupings*, such as the clusters.

``Orthants`` sums values over the rows below or above each row, and ``OrthantsWithin`` does the same
for one group of rows at a time.
"""

from __future__ import annotations

import numpy as np

from momentreg.estimators.conditional.pairwise.estimator import Pairwise
from momentreg.estimators.conditional.pairwise.pairs import Pairs
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.kernels import Orthants
from momentreg.numerics.within import OrthantsWithin


class DominguezLobato(Pairwise):
    """Dominguez and Lobato's estimator, ``method="dl"``."""

    label = "Dominguez-Lobato"

    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None:
        """Set up the sums below and above each of these rows. Only the order of Z matters."""
        z = conditioning.raw[rows]
        self.n_rows = len(z)
        self.orthants = Orthants(z)

    def build_left_out(self, signed_groupings: list[tuple[float, Array]]) -> None:
        """Set up the sums over the pairs left out, which lie within groups of rows.

        Each item of ``signed_groupings`` is a sign and every row's group code. The signs make a
        pair count once: with clusters by firm and by year, the pairs within a firm and those
        within a year are added, and those within both are subtracted.
        """
        if self.left_out is not None and not signed_groupings:
            # Only each row's pair with itself is left out, so each row is a group of its own.
            signed_groupings = [(1.0, np.arange(self.n_rows))]
        self.group_orthants = [
            (sign, OrthantsWithin(self.orthants, codes)) for sign, codes in signed_groupings
        ]

    def diagonal(self) -> Array:
        """Return W_ii under equal mass: the share of the rows that lie above row i."""
        return self.orthants.sums(np.full(self.n_rows, 1 / self.n_rows), below=False)

    def all_sums(self, values: Array, mass: Array) -> Array:
        """Return ``sum_j W_ij m_j values_j``: over all pairs, even those left out.

        It sums first over the rows j below each l, and then over the rows l above i.
        """
        sums_below = self.orthants.sums(scale_rows(values, mass), below=True)
        return self.orthants.sums(scale_rows(sums_below, mass / len(mass)), below=False)

    def left_out_sums(self, values: Array, mass: Array) -> Array:
        """Return the part of ``all_sums`` that comes from the pairs left out."""
        sums = np.zeros(values.shape)
        for sign, groups in self.group_orthants:
            sums += sign * groups.pair_sums(scale_rows(values, mass), mass / len(mass))
        return sums

    def scores_of_kernel(self, pairs: Pairs, mass: Array) -> Array:
        """Return the effect of each row's mass on the gradient through W itself (n x k).

        With the derivative J of u, the gradient is ``sum_ij m_i m_j W_ij J_i'u_j``. The mass of row
        l enters W_ij if both i and j lie below it. So its effect is the sum of ``m J`` below it,
        times that of ``m u``, over n. The pairs left out are subtracted.

        ``pairs`` has u as ``residuals``, a column for each equation, and each J in ``slopes``.
        """
        effects = np.zeros(pairs.slopes[0].shape)
        for slope, weighted_u in zip(pairs.slopes, pairs.residuals.T * mass):
            weighted_slope = scale_rows(slope, mass)
            effects += scale_rows(
                self.orthants.sums(weighted_slope, below=True),
                self.orthants.sums(weighted_u, below=True),
            )
            for sign, groups in self.group_orthants:
                # ``products`` forms the same product within each group, and adds up the groups.
                effects -= sign * groups.products(weighted_slope, weighted_u)
        return effects / len(mass)
