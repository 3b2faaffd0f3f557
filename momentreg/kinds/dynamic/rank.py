"""Which of a panel's instruments the earlier ones span, judged in their level form."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.transforms import Fields
from momentreg.numerics.arrays import Array, row_blocks
from momentreg.numerics.linalg import cholesky, independent_columns

_BLOCK_CELLS = 2_000_000


def independent_instruments(
    z: PanelInstruments, fields: Fields, cross: Array
) -> tuple[list[int], Array]:
    """The kept columns, and all as combinations of those. ``cross`` is their Gram matrix."""
    length = np.sqrt(np.maximum(cross.diagonal(), 0.0))
    # Moments that cancel in level form, as a constant's do, are left with rounding alone.
    length[length < 1e-7] = np.inf
    found = _by_cross_products(cross / np.outer(length, length))
    if found is None:
        small = _triangle(z, fields) / length
        kept, image, upper = independent_columns(small)
        found = kept, linalg.solve_triangular(upper, image.T @ small)
    kept, loadings = found
    loadings[np.abs(loadings) < 1e-9] = 0.0
    return kept, loadings * np.nan_to_num(length, posinf=0.0) / length[kept, None]


def _by_cross_products(cross: Array) -> tuple[list[int], Array] | None:
    """None if rounding could have decided a column, as squaring halves the digits."""
    size = len(cross)
    factor = cholesky(cross)
    if factor is not None and factor.diagonal().min() > 1e-3:
        return list(range(size)), np.eye(size)
    undo, loadings = np.zeros((2, size, size))
    kept: list[int] = []
    for j in range(size):
        rank = len(kept)
        image = undo[:rank, :rank] @ cross[kept, j]
        slopes, left = image @ undo[:rank, :rank], cross[j, j] - image @ image
        noise = (1 + np.abs(slopes).sum()) ** 2
        if left > 1e-11 * noise:
            undo[rank, : rank + 1] = np.append(-slopes, 1.0) / np.sqrt(left)
            loadings[rank, j] = 1.0
            kept.append(j)
        elif abs(left) < 1e-13 and noise < 1e3:
            loadings[:rank, j] = slopes
        else:
            return None
    return kept, loadings[: len(kept)]


def _triangle(z: PanelInstruments, fields: Fields) -> Array:
    """A small matrix with the inner products of the level form, a few entities at a time."""
    out, step = np.zeros((0, z.q)), max(_BLOCK_CELLS // (z.q * 2 * fields.shape[0]), 1)
    for block in row_blocks(fields.shape[1], step):
        mask = z.mask[:, block]
        padded = np.zeros((z.q, *mask.shape))
        for s, places, values in z.each(block):
            padded[places, s] = values * mask[s]
        rows = fields.level_form(padded, block)[:, fields.usable[:, block]].T
        out = np.asarray(np.linalg.qr(np.vstack([out, rows]), mode="r"))
    return out
