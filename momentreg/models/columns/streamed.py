"""A ``Stack`` of columns in partitions. At most one pass gives their inner products."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from momentreg.data.design import Column
from momentreg.models.columns.whitening import Stack, rank_floor
from momentreg.numerics.absorbing.streamed import absorber_for
from momentreg.numerics.arrays import (
    Array,
    filled_like,
    products,
    rows_at_hand,
    scaled,
    squares,
    times,
    total_of,
)
from momentreg.numerics.linalg import triangle
from momentreg.numerics.virtual.tall import rowwise


def _shifted(shifts: Array, *columns: Array) -> Array:
    out = np.empty((len(columns[0]), len(columns)), order="F")
    for j, column in enumerate(columns):
        np.subtract(column, shifts[j], out=out[:, j])
    return out


def _sums(plain: Array, final: Array) -> tuple[Array, Array, Array]:
    return plain.sum(axis=0), squares(plain), products(final, final)


class StreamedStack(Stack):
    """It removes the ``absorbed`` effects and applies the weights itself.

    The means are not known before the pass, so the columns lose the medians of a few rows.
    ``images`` save the pass, if they cover all columns.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        centred: int,
        intercept: int | None,
        absorbed: tuple[Array, ...],
        weight: Array | None,
        images: Mapping[str, Array],
    ) -> None:
        given = [column.values for column in columns]
        n, shifts = len(given[0]), np.array([np.median(rows_at_hand(own)) for own in given])
        shifts[[j for j in range(len(given)) if j >= centred or j == intercept]] = 0.0
        values = plain = rowwise(_shifted, shifts, *given)
        if absorbed:
            mass = filled_like(values, 1.0) if weight is None else weight
            values = values - absorber_for(absorbed, mass).fitted(values)
        if weight is not None:
            values = scaled(values, np.sqrt(weight))
        if images and all(column.name in images for column in columns):
            ones, known = images["Intercept"], np.array([images[own.name] for own in columns]).T
            means = ones @ known / (ones @ ones)
            floor = rank_floor(n, means, squares(known - np.outer(ones, means)))
            self.image = known - np.outer(ones, shifts)
        else:
            totals, sizes, cross = total_of(_sums, plain, values)
            floor = rank_floor(n, shifts + totals / n, sizes - totals**2 / n)
            self.image = triangle(values, cross)
        super().__init__(n, floor, shifts, intercept)
        self.values = values.with_image(self.image)

    def factorise(self, size: int) -> None:
        self.small = self.image[:, :size]

    def transformed(self, transform: Array) -> Any:
        return times(self.values, transform)
