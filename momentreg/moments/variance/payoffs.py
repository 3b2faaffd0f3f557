"""Hansen and Jagannathan's weight matrix for asset pricing, ``weight_matrix="hj"``.

A pricing model has one equation for each asset. Its residual is the asset's payoff times a discount
factor that all assets share, less the asset's price. Hansen and Jagannathan weight the moments by
the inverse of the payoffs' second moments. That matrix does not depend on the discount factor, so
the pricing errors of different models can be compared.

``Source.payoffs`` holds each equation's payoff. ``parts`` lists the equations that price assets; a
model may have others, such as one that estimates a mean.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.variance.weighting import BlockRows, Weighting, product_form_of
from momentreg.numerics.arrays import Array, gram, scale_rows
from momentreg.numerics.linalg import inverse_root

# Directions with a smaller share of the largest sum of squares do not move the residuals.
_NO_MOVEMENT = 1e-13
# Two sides are equal if their squared difference is below this share of their sum of squares.
_NO_DIFFERENCE = 1e-12


def multiplies_payoffs(source: Source, parts: Sequence[int]) -> bool:
    """Whether the declared payoffs are really what a common discount factor multiplies.

    If so, some direction d of the parameters moves each residual by its payoff r_j times one common
    series. For the residuals' derivatives J_j, that means ``r_j J_1 d = r_1 J_j d`` in every row
    and every equation j. This looks for such a d at the starting values. It also accepts a model
    in which no direction moves the residuals.
    """
    residuals = product_form_of(source.moments).residuals.at(source.start)
    unit_vectors = np.eye(len(source.payoffs))
    slopes = [residuals.pull(unit_vectors[j]) for j in parts]
    payoffs = [np.asarray(source.payoffs[j]) for j in parts]
    sides = [
        (scale_rows(slopes[0], payoff), scale_rows(slope, payoffs[0]))
        for slope, payoff in zip(slopes, payoffs)
    ]
    # Two quadratic forms in d: the sides' sum of squares, and their squared difference.
    magnitude = sum(left.T @ left + right.T @ right for left, right in sides)
    difference = sum((left - right).T @ (left - right) for left, right in sides)

    eigenvalues, eigenvectors = np.linalg.eigh(magnitude)
    is_moving = eigenvalues > _NO_MOVEMENT * eigenvalues[-1]
    if not is_moving.any():
        return True
    directions = eigenvectors[:, is_moving] / np.sqrt(eigenvalues[is_moving])
    least_ratio = np.linalg.eigvalsh(directions.T @ difference @ directions)[0]
    return least_ratio < _NO_DIFFERENCE


class Payoffs(Weighting):
    """The weight matrix ``(sum_i m_i b_i b_i')^-1`` on the moments of ``parts``; zero on others.

    m_i is the mass of row i, and b_i holds each asset's payoff times each of its instruments. If
    ``centred``, as for "hj-cov", b is taken about its mean under the mass and the sampling weights.
    """

    rows_at_once = True  # Each block would have to form every b_i again.

    def __init__(self, source: Source, mass: Array, parts: Sequence[int], centred: bool) -> None:
        self.source = source
        self.mass = mass
        self.parts = parts
        self.centred = centred
        slices = product_form_of(source.moments).slices
        positions = np.arange(source.moments.q)
        self.priced_moments = np.concatenate([positions[slices[j]] for j in parts])

    def _managed_payoffs(self, moments: Moments) -> Array:
        """The rows b_i, with a column for each priced moment."""
        instruments = product_form_of(moments).instruments
        payoffs = self.source.payoffs
        b = np.hstack([scale_rows(instruments[j], np.asarray(payoffs[j])) for j in self.parts])
        if not self.centred:
            return b
        # Each row carries the root of its sampling weight, so the constant column is that root.
        constant = np.ones(len(b)) if self.source.root_weight is None else self.source.root_weight
        mean = (self.mass * constant) @ b / (self.mass @ constant**2)
        return b - np.outer(constant, mean)

    def root(self, theta: Array) -> Array:
        """A root of the weight matrix, with q columns. It does not depend on theta."""
        second_moments = gram(self._managed_payoffs(self.source.moments), self.mass)
        root = np.zeros((len(self.priced_moments), self.source.moments.q))
        root[:, self.priced_moments] = inverse_root(second_moments)
        return root

    def rows(self, theta: Array, p: Array, on_g: Array, on_slope: Array | None = None) -> BlockRows:
        """How ``p'S on_g`` moves with m_i, for S the inverse weight matrix: ``p'b_i b_i'on_g``."""

        def rows_of(moments: Moments, block: slice) -> Array:
            b = self._managed_payoffs(moments)[block]
            return scale_rows(b @ on_g[self.priced_moments], b @ p[self.priced_moments])

        return rows_of
