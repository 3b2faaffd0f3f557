"""Sums over cache-sized row blocks.

Tall matrices are column-major, so that scaling their rows runs along memory.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.runtime.passes import block_sum, each_block
from momentreg.numerics.virtual.base import Virtual
from momentreg.numerics.virtual.implicit import Implicit
from momentreg.numerics.virtual.tall import Tall, rowwise

Array = NDArray[Any]

T = TypeVar("T")
ALL = slice(None)
BLOCK_ROWS = 4096


def row_blocks(n: int, size: int | None = None) -> list[slice]:
    """Slices that cover ``n`` rows. Longer ones make threads wait less for Python's lock."""
    size = size or BLOCK_ROWS * (2 if n >= 1_000_000 else 1)
    if n <= size:
        return [ALL]
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def blocks_of(tall: Array) -> list[slice]:
    """The pieces in which to sum products of it."""
    return tall.blocks() if isinstance(tall, Virtual) else row_blocks(len(tall))


def dense_blocks(tall: Array) -> list[slice]:
    """Pieces that are small even when each is made an array."""
    return tall.blocks() if isinstance(tall, Tall) else row_blocks(len(tall))


def filled(blocks: Sequence[slice], n: int, row: Any) -> Array:
    """The same number or vector in each of the n rows that the blocks cover."""
    if isinstance(blocks[0], Partitions):
        return Tall.filled(blocks[0], row)
    return np.full((n, *np.shape(row)), row, dtype=float, order="F")


def filled_like(tall: Array, row: Any) -> Array:
    return filled(tall.blocks() if isinstance(tall, Virtual) else [ALL], len(tall), row)


def explicit(tall: Array) -> Array:
    """An implicit matrix as an array; anything else as it is."""
    return np.asarray(tall) if isinstance(tall, Implicit) else tall


def rows_at_hand(tall: Array) -> Array:
    """All rows, or a few if they are in partitions."""
    return tall.example if isinstance(tall, Tall) else tall


def looked_up(by_group: Array, codes: Array) -> Array:
    """``by_group[codes]``."""
    return rowwise(operator.getitem, by_group, codes)


def total_of(function: Callable[..., T], *talls: Array) -> T:
    """The sum over row blocks of a function of several arrays' rows, in one pass."""
    return block_sum(lambda block: function(*(own[block] for own in talls)), dense_blocks(talls[0]))


def beside(tall: Array, columns: Array) -> Array:
    """The columns of both, column-major."""
    if isinstance(tall, Virtual):
        return tall.beside(columns)
    return np.vstack([tall.T, columns.T]).T


def squares(tall: Array) -> Array:
    """Each column's sum of squares."""
    return tall.squares() if isinstance(tall, Virtual) else np.einsum("ij,ij->j", tall, tall)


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
    if n % BLOCK_ROWS or not 4 <= size <= 500 or {type(left), type(right)} != {np.ndarray}:
        return left.T @ right
    pieces = 2 ** (500 // size).bit_length()
    first, second = (own.T.reshape(-1, pieces, n // pieces) for own in (left, right))
    out = (first.transpose(1, 0, 2) @ second.transpose(1, 2, 0)).sum(axis=0)
    return out.reshape(left.shape[1:] + right.shape[1:])


def gram(tall: Array, weight: Array) -> Array:
    """The sum of ``weight[i]`` times the outer product of row ``i``."""
    return products(scaled(tall, weight), tall)


def stacked(rows_of: Callable[[slice], Array], blocks: Sequence[slice], n: int) -> Array:
    """Fill one matrix block by block, so that temporaries stay small; in partitions, later."""
    if isinstance(blocks[0], Partitions):
        return Tall(blocks[0], rows_of)
    first = rows_of(blocks[0])
    if len(blocks) == 1:
        return first
    out = np.empty((n, *first.shape[1:]), order="F")
    out[blocks[0]] = first
    each_block(lambda block: out.__setitem__(block, rows_of(block)), blocks[1:])
    return out


def group_sums(values: Array, codes: Array, size: int) -> Array:
    """Sum the rows of a vector or matrix within groups."""
    if isinstance(values, Virtual):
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
    if isinstance(values, Tall):
        return rowwise(reciprocal, values)
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


def in_partitions(tall: Array) -> bool:
    """Whether the rows lie in Dask partitions, so that every sum over them reads the data again."""
    return isinstance(tall, Tall)


def is_stored(tall: Array) -> bool:
    """Whether every entry is held in memory, so that any rows or columns are cheap to pick out."""
    return not isinstance(tall, Virtual)


def has_known_products(tall: Array, weight: Array) -> bool:
    """Whether ``tall' diag(weight) tall`` is known without a pass over Dask partitions.

    It is if all weights are equal, and the columns are combinations of those whose cross-products
    were found when the data were first read. For arrays in memory the answer is False.
    """
    if not isinstance(weight, Tall) or not isinstance(tall, Tall):
        return False
    return weight.uniform and tall.space is not None


def ones_column_like(tall: Array) -> Array:
    """A read-only column of ones, of shape (len(tall), 1), which takes no memory."""
    if isinstance(tall, Tall):
        return Tall.filled(tall.partitions, [1.0])
    return np.broadcast_to(1.0, (len(tall), 1))


def column_matrix(columns: Iterable[Array], shape: tuple[int, int]) -> Array:
    """A new column-major matrix of these vectors, which may be made one at a time."""
    remaining = iter(columns)
    column = next(remaining, None)
    if isinstance(column, Tall):
        return rowwise(lambda *vectors: np.array(vectors).T, column, *remaining)
    matrix = np.empty(shape, order="F")
    for j in range(shape[1]):
        matrix[:, j] = column
        column = next(remaining, None)
    return matrix


def linear_combination(columns: Sequence[Array], coefficients: Sequence[float], n: int) -> Array:
    """The sum of vectors of length n times their coefficients, as a new vector."""
    if columns and isinstance(columns[0], Tall):
        return column_matrix(columns, (n, len(columns))) @ np.array(coefficients)
    total = np.zeros(n)
    for column, coefficient in zip(columns, coefficients):
        total += coefficient * column
    return total


def scaled_in_place(tall: Array, multipliers: Array) -> Array:
    """Each row times its multiplier. An array is overwritten, and a stand-in gives a new one."""
    if isinstance(tall, Virtual):
        return scaled(tall, multipliers)
    np.multiply(tall.T, multipliers, out=tall.T)
    return tall


def added_to_columns(tall: Array, positions: Array, addition: Array) -> Array:
    """``tall`` after ``tall[:, positions] += addition``.

    An array is overwritten, and a stand-in gives a new one.
    """
    if isinstance(tall, Virtual):
        return tall + addition @ np.eye(tall.shape[1])[positions]
    tall[:, positions] += addition
    return tall


def product_to_keep(tall: Array, small: Array) -> Array | None:
    """``tall @ small`` as an array, if keeping it is better than multiplying block by block.

    That holds for an ``Implicit``, whose rows are slow to write out. Otherwise the result is None.
    """
    return np.asarray(times(tall, small)) if isinstance(tall, Implicit) else None


def joint_gram(
    left: Array, left_multipliers: Array, right: Array, right_multipliers: Array, weight: Array
) -> Array:
    """``M' diag(weight) M``, where M has the scaled rows of ``left`` beside those of ``right``.

    The weights must not be negative. If either matrix is a stand-in, ``right`` must be one.
    """
    if isinstance(right, Virtual):
        left = scaled(left, left_multipliers)
        right = scaled(right, right_multipliers)
        mixed = right.T @ scaled(left, weight)
        return np.block([[gram(left, weight), mixed.T], [mixed, gram(right, weight)]])
    root_weight = np.sqrt(weight)
    n_left = left.shape[1]
    transposed = np.empty((n_left + right.shape[1], len(root_weight)))
    np.multiply(left.T, root_weight * left_multipliers, out=transposed[:n_left])
    np.multiply(right.T, root_weight * right_multipliers, out=transposed[n_left:])
    return products(transposed.T, transposed.T)


def gram_of_scaled_copies(tall: Array, multipliers: Array, weight: Array) -> Array:
    """``M' diag(weight) M``, where M has a copy of ``tall`` for each column of ``multipliers``.

    The copies stand side by side, and the rows of each are scaled by its column. The weights must
    not be negative.
    """
    if isinstance(tall, Implicit):
        # The copies would have to turn dense to stand side by side, so take them in pairs.
        columns = multipliers.T
        return np.block([[gram(tall, a * b * weight) for a in columns] for b in columns])

    def of_block(block: slice) -> Array:
        rows = tall[block]
        copies = np.concatenate([rows.T * column for column in multipliers[block].T]).T
        rooted = scaled(copies, np.sqrt(weight[block]))
        return products(rooted, rooted)

    return block_sum(of_block, blocks_of(tall))


def squared_group_sums(
    tall: Array, multipliers: Array, groupings: Sequence[tuple[float, Array, int]]
) -> float:
    """The total of ``sign * |S|^2`` over groupings, where S has the group sums of the scaled rows.

    Each grouping is a sign, each row's group and the number of groups. ``|S|^2`` adds up the
    squares of all entries.
    """
    if isinstance(tall, Virtual):
        # One pass for all columns: a stand-in would take a pass for each.
        total = np.zeros((tall.shape[1], tall.shape[1]))
        for sign, codes, n_groups in groupings:
            sums = group_sums(scaled(tall, multipliers), codes, n_groups)
            total += sign * sums.T @ sums
        return float(np.trace(total))
    squared = 0.0
    for column in tall.T:
        for sign, codes, _ in groupings:
            sums = np.bincount(codes, column * multipliers)
            squared += float(sign * sums @ sums)
    return squared
