"""Hansen and Jagannathan's weights, which depend on the assets' payoffs alone."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import BlockRows, Weighting
from momentreg.numerics.arrays import Array, gram, scaled
from momentreg.numerics.linalg import inverse_root


def multiplies_payoffs(source: Source, parts: Sequence[int]) -> bool:
    """Whether some change of the parameters moves each residual by its payoff times one factor."""
    factors = source.moments.product_form()
    assert factors is not None
    local, units = factors.residuals.at(source.start), np.eye(len(source.payoffs))
    slopes, payoffs = (
        [local.pull(units[j]) for j in parts],
        [np.asarray(source.payoffs[j]) for j in parts],
    )
    ends = [
        (scaled(slopes[0], payoff), scaled(own, payoffs[0])) for own, payoff in zip(slopes, payoffs)
    ]
    size = sum(a.T @ a + b.T @ b for a, b in ends)
    gap = sum((a - b).T @ (a - b) for a, b in ends)
    values, vectors = np.linalg.eigh(size)
    moving = values > 1e-13 * values[-1]
    root = vectors[:, moving] / np.sqrt(values[moving])
    return not moving.any() or np.linalg.eigvalsh(root.T @ gap @ root)[0] < 1e-12


class Payoffs(Weighting):
    """``W = (sum m_i B_i B_i')^-1``, for the payoffs times the instruments, B, of some ``parts``.

    They are ``centred`` about their mean under the mass and the sampling weights.
    """

    def __init__(self, source: Source, mass: Array, parts: Sequence[int], centred: bool) -> None:
        self.source, self.mass, self.parts, self.centred = source, mass, parts, centred
        factors = source.moments.product_form()
        assert factors is not None
        self.own = np.concatenate([np.arange(source.moments.q)[factors.slices[j]] for j in parts])
        self.whole = True

    def _rows(self, moments: Moments) -> Array:
        factors, payoffs = moments.product_form(), self.source.payoffs
        assert factors is not None
        out = np.hstack(
            [scaled(factors.instruments[j], np.asarray(payoffs[j])) for j in self.parts]
        )
        if not self.centred:
            return out
        root = np.ones(len(out)) if self.source.root_weight is None else self.source.root_weight
        return out - np.outer(root, (self.mass * root) @ out / (self.mass @ root**2))

    def root(self, theta: Array) -> Array:
        out = np.zeros((len(self.own), self.source.moments.q))
        out[:, self.own] = inverse_root(gram(self._rows(self.source.moments), self.mass))
        return out

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        def rows_of(moments: Moments, block: slice) -> Array:
            rows = self._rows(moments)[block]
            return scaled(rows @ on_g[self.own], rows @ p[self.own])

        return rows_of
