"""Sums over cache-sized row blocks.

Tall matrices are column-major, so that scaling their rows runs along memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from momentreg.numerics.implicit.matrix import Implicit
from momentreg.numerics.runtime.passes import each_block

Array = NDArray[Any]

ALL = slice(None)
BLOCK_ROWS = 4096


def row_blocks(n: int, size: int | None = None) -> list[slice]:
    """Slices that cover ``n`` rows. Longer ones make threads wait less for Python's lock."""
    size = size or BLOCK_ROWS * (2 if n >= 1_000_000 else 1)
    if n <= size:
        return [ALL]
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def blocks_of(tall: Array) -> list[slice]:
    """Its row blocks; one for an implicit matrix, whose products need no temporaries."""
    return [ALL] if isinstance(tall, Implicit) else row_blocks(len(tall))


def beside(tall: Array, columns: Array) -> Array:
    """The columns of both, column-major."""
    if isinstance(tall, Implicit):
        return tall.beside(columns)
    return np.vstack([tall.T, columns.T]).T


def squares(tall: Array) -> Array:
    """Each column's sum of squares."""
    if isinstance(tall, Implicit):
        return np.maximum(tall.cross(tall).diagonal(), 0.0)
    return np.einsum("ij,ij->j", tall, tall)


def times(tall: Array, small: Array) -> Array:
    """``tall @ small``, column-major."""
    return (small.T @ tall.T).T


def scaled(tall: Array, factor: Array) -> Array:
    """Multiply each row, of a vector or a matrix, by its factor."""
    return (tall.T * factor).T


def products(left: Array, right: Array) -> Array:
    """``left.T @ right``, for vectors or matrices, in a way that lets other threads run.

    NumPy's ``@`` keeps Python's lock unless its result has over 500 entries. So a full block is cut
    into enough pieces, whose products are then added.
    """
    n = len(left)
    size = left.size * right.size // (n * n or 1)
    if n % BLOCK_ROWS or not 4 <= size <= 500 or Implicit in (type(left), type(right)):
        return left.T @ right
    pieces = 2 ** (500 // size).bit_length()
    first, second = (own.T.reshape(-1, pieces, n // pieces) for own in (left, right))
    out = (first.transpose(1, 0, 2) @ second.transpose(1, 2, 0)).sum(axis=0)
    return out.reshape(left.shape[1:] + right.shape[1:])


def gram(tall: Array, weight: Array) -> Array:
    """The sum of ``weight[i]`` times the outer product of row ``i``."""
    return products(scaled(tall, weight), tall)


def stacked(rows_of: Callable[[slice], Array], blocks: Sequence[slice], n: int) -> Array:
    """Fill one matrix block by block, so that temporaries stay small."""
    first = rows_of(blocks[0])
    if len(blocks) == 1:
        return first
    out = np.empty((n, *first.shape[1:]), order="F")
    out[blocks[0]] = first
    each_block(lambda block: out.__setitem__(block, rows_of(block)), blocks[1:])
    return out


def group_sums(values: Array, codes: Array, size: int) -> Array:
    """Sum the rows of a vector or matrix within groups."""
    if isinstance(values, Implicit):
        return values.group_sums(codes, size)
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    out = np.empty((size, values.shape[1]), order="F")
    for j in range(values.shape[1]):
        out[:, j] = np.bincount(codes, values[:, j], size)
    return out


def group_members(codes: Array) -> Iterator[Array]:
    """For each size of group, a matrix with the rows of one such group in each row."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield order[starts[sizes == size, None] + np.arange(size)]


def reciprocal(values: Array) -> Array:
    """``1 / values``, with zero where a value is zero."""
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)
