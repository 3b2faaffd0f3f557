"""Dominguez and Lobato's estimator."""

from __future__ import annotations

import copy

import numpy as np

from momentreg.estimators.conditional.pairwise import Pairs, Pairwise
from momentreg.moments.source import Conditioning
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.kernels import Orthants


class DominguezLobato(Pairwise):
    """W counts the rows that lie above both members of a pair."""

    label = "Dominguez-Lobato"
    orthants: Orthants

    def on_points(self, conditioning: Conditioning, rows: Array | slice) -> Pairwise:
        out = copy.copy(self)
        out.orthants = Orthants(conditioning.raw[rows])
        return out

    def pair_sums(self, values: Array, mass: Array) -> Array:
        below = self.orthants.sums(scaled(values, mass), below=True)
        return self.orthants.sums(scaled(below, mass / len(mass)), below=False)

    def mass_scores(self, pairs: Pairs, mass: Array) -> Array:
        """``W_jk = sum_i m_i 1(z_j <= z_i) 1(z_k <= z_i) / n``, so row i adds the product of
        the sums of J and of u over the rows below it."""

        def below(values: Array) -> Array:
            return self.orthants.sums(scaled(values, mass), below=True)

        products = [
            scaled(below(slope), below(u)) for slope, u in zip(pairs.slopes, pairs.residuals.T)
        ]
        return np.sum(products, axis=0) / len(mass)
