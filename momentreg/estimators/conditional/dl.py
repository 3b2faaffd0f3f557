"""Dominguez and Lobato's estimator."""

from __future__ import annotations

import numpy as np

from momentreg.estimators.conditional.pairs import Pairs
from momentreg.estimators.conditional.pairwise import Pairwise
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.kernels import Orthants
from momentreg.numerics.within import OrthantsWithin


class DominguezLobato(Pairwise):
    """W counts the rows that lie above both members of a pair. As published, it keeps all pairs."""

    label = "Dominguez-Lobato"

    def build_kernel(self, conditioning: Conditioning, rows: Array | slice) -> None:
        self.orthants = Orthants(conditioning.raw[rows])

    def diagonal(self) -> Array:
        n = len(self.orthants.codes)
        return self.orthants.sums(np.full(n, 1 / n), below=False)

    def build_within(self, terms: list[tuple[float, Array]]) -> None:
        own = [] if self.left_out is None else [(1.0, np.arange(len(self.orthants.codes)))]
        self.within = [(sign, OrthantsWithin(self.orthants, codes)) for sign, codes in terms or own]

    def all_sums(self, values: Array, mass: Array) -> Array:
        below = self.orthants.sums(scaled(values, mass), below=True)
        return self.orthants.sums(scaled(below, mass / len(mass)), below=False)

    def left_out_sums(self, values: Array, mass: Array) -> Array:
        out = np.zeros(values.shape)
        for sign, groups in self.within:
            out += sign * groups.pair_sums(scaled(values, mass), mass / len(mass))
        return out

    def mass_scores(self, pairs: Pairs, mass: Array) -> Array:
        """``W_jk = sum_i m_i 1(z_j <= z_i) 1(z_k <= z_i) / n``, so row i adds the product of
        the sums of J and of u over the rows below it, less that of the pairs left out."""
        out = np.zeros(pairs.slopes[0].shape)
        for plain, u in zip(pairs.slopes, pairs.residuals.T * mass):
            slope = scaled(plain, mass)
            out += scaled(self.orthants.sums(slope, below=True), self.orthants.sums(u, below=True))
            for sign, groups in self.within:
                out -= sign * groups.products(slope, u)
        return out / len(mass)
