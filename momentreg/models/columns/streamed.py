"""The ``Stack`` for a Dask frame, which reads the data at most once.

A stack centres some columns and reduces them to a small matrix with the same inner products, from
which redundant columns are found and the rest made orthogonal. Here each column is a ``Tall``, so
the arithmetic below is only recorded, and ``total_of`` makes the one pass over the partitions.
Solving for absorbed effects takes passes of its own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from momentreg.data.columns import Column
from momentreg.models.columns.stacks import Stack, rank_floor
from momentreg.numerics.absorbing.streamed import absorber_for
from momentreg.numerics.arrays import (
    Array,
    column_squares,
    filled_like,
    products,
    rows_at_hand,
    scale_rows,
    times,
    total_of,
)
from momentreg.numerics.linalg import gram_root
from momentreg.numerics.virtual.tall import rowwise


class StreamedStack(Stack):
    """Columns in partitions: centred, net of absorbed effects, and times the root of the weights.

    Parameters
    ----------
    columns : sequence of Column
        The columns.
    n_centred : int
        How many of the first columns are centred, apart from the intercept. Their means are not
        known before the pass, so each loses the median of the few rows that are at hand.
    intercept : int or None
        The position of the intercept.
    absorbed : tuple of arrays
        The integer codes of each factor whose effects are removed.
    weight : array or None
        The sampling weights.
    census_images : mapping
        By the name of a column, a short vector. These have the same inner products as the weighted
        columns, and come from the census, which is the first pass over the data. If they cover all
        columns, no further pass is needed.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        n_centred: int,
        intercept: int | None,
        absorbed: tuple[Array, ...],
        weight: Array | None,
        census_images: Mapping[str, Array],
    ) -> None:
        given = [column.values for column in columns]
        n = len(given[0])
        shifts = np.array([np.median(rows_at_hand(values)) for values in given])
        shifts[n_centred:] = 0.0
        if intercept is not None:
            shifts[intercept] = 0.0

        shifted = rowwise(_shifted_block, shifts, *given)
        stored = shifted
        if absorbed:
            row_weights = filled_like(stored, 1.0) if weight is None else weight
            stored = stored - absorber_for(absorbed, row_weights).fitted(stored)
        if weight is not None:
            stored = scale_rows(stored, np.sqrt(weight))

        if census_images and all(column.name in census_images for column in columns):
            ones = census_images["Intercept"]
            images = np.array([census_images[column.name] for column in columns]).T
            means = ones @ images / (ones @ ones)
            floor = rank_floor(n, means, column_squares(images - np.outer(ones, means)))
            self._whole_root = images - np.outer(ones, shifts)
        else:
            sums, sums_of_squares, cross_product = total_of(_block_sums, shifted, stored)
            floor = rank_floor(n, shifts + sums / n, sums_of_squares - sums**2 / n)
            self._whole_root = gram_root(stored, cross_product)
        super().__init__(n, floor, shifts, intercept)
        # With their root attached, later cross-products of these columns need no pass either.
        self.values = stored.with_image(self._whole_root)

    def factorise(self, n_columns: int) -> None:
        """Set ``root`` from the one that the constructor found, without another pass."""
        self.root = self._whole_root[:, :n_columns]

    def transformed(self, transform: Array) -> Any:
        """The stored columns times a matrix, as a ``Tall``."""
        return times(self.values, transform)


def _shifted_block(shifts: Array, *columns: Array) -> Array:
    """One block of rows of the columns as a matrix, with each column less its shift."""
    block = np.empty((len(columns[0]), len(columns)), order="F")
    for j, column in enumerate(columns):
        np.subtract(column, shifts[j], out=block[:, j])
    return block


def _block_sums(shifted: Array, stored: Array) -> tuple[Array, Array, Array]:
    """One block's sums and sums of squares of ``shifted``, and its cross-product of ``stored``."""
    return shifted.sum(axis=0), column_squares(shifted), products(stored, stored)
