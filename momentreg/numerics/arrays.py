"""Operations on tall arrays, which have a row for each row of the data.

A tall array is a NumPy vector or matrix, or one of two stand-ins that are never held whole (each a
``Virtual``). An ``Implicit`` keeps many dummy columns as codes, and a ``Tall`` has its rows in the
partitions of a Dask frame. The functions here do the right thing for each, so that no code outside
``numerics`` needs to ask which one it has.

Sums over the rows are taken in *blocks*: slices of a few thousand rows, whose temporaries fit in
the processor's cache. For a ``Tall``, the list of blocks has one entry, its ``Partitions``, which
hands the work to Dask. Matrices are column-major, so that scaling their rows runs along memory.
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

# The block of all rows.
ALL = slice(None)
BLOCK_ROWS = 4096
# From this many rows on, blocks are twice as long, so that threads wait less for Python's lock.
_MANY_ROWS = 1_000_000
# NumPy's ``@`` keeps Python's lock unless its result has more entries than this.
_LOCKED_ENTRIES = 500


# Blocks of rows.


def row_blocks(n: int, size: int | None = None) -> list[slice]:
    """Slices that cover n rows, ``size`` at a time; ``[ALL]`` if one is enough."""
    if not size:
        size = 2 * BLOCK_ROWS if n >= _MANY_ROWS else BLOCK_ROWS
    if n <= size:
        return [ALL]
    return [slice(start, min(start + size, n)) for start in range(0, n, size)]


def blocks_of(tall: Array) -> list[slice]:
    """The blocks in which to sum products of a tall array. An ``Implicit`` is taken whole."""
    return tall.blocks() if isinstance(tall, Virtual) else row_blocks(len(tall))


def dense_blocks(tall: Array) -> list[slice]:
    """Blocks of a tall array that are small enough to be written out, even for an ``Implicit``."""
    return tall.blocks() if isinstance(tall, Tall) else row_blocks(len(tall))


def total_of(function: Callable[..., T], *talls: Array) -> T:
    """The sum over blocks of ``function``, which is given the block's rows of each tall array."""
    return block_sum(
        lambda block: function(*(tall[block] for tall in talls)), dense_blocks(talls[0])
    )


def stacked(rows_of: Callable[[slice], Array], blocks: Sequence[slice], n: int) -> Array:
    """The tall array that has ``rows_of(block)`` in each block of its n rows.

    Filling it block by block keeps the temporaries small. In partitions nothing is computed until
    the rows are needed.
    """
    if isinstance(blocks[0], Partitions):
        return Tall(blocks[0], rows_of)
    first_rows = rows_of(blocks[0])
    if len(blocks) == 1:
        return first_rows
    tall = np.empty((n, *first_rows.shape[1:]), order="F")
    tall[blocks[0]] = first_rows

    def fill(block: slice) -> None:
        tall[block] = rows_of(block)

    each_block(fill, blocks[1:])
    return tall


# What an operation would cost, for callers that choose between two algorithms.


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
    # ``uniform`` says that all rows are equal, and a ``space`` holds known cross-products.
    return weight.uniform and tall.space is not None


# Making tall arrays.


def filled(blocks: Sequence[slice], n: int, row: Any) -> Array:
    """A tall array with the same number or vector in each of the n rows that the blocks cover."""
    if isinstance(blocks[0], Partitions):
        return Tall.filled(blocks[0], row)
    return np.full((n, *np.shape(row)), row, dtype=float, order="F")


def filled_like(tall: Array, row: Any) -> Array:
    """A tall array with the same number or vector in each of the rows that ``tall`` has."""
    blocks = tall.blocks() if isinstance(tall, Virtual) else [ALL]
    return filled(blocks, len(tall), row)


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


def beside(tall: Array, columns: Array) -> Array:
    """The columns of ``tall`` followed by ``columns``, in one column-major matrix."""
    if isinstance(tall, Virtual):
        return tall.beside(columns)
    return np.vstack([tall.T, columns.T]).T


def explicit(tall: Array) -> Array:
    """An ``Implicit`` written out as an array, if memory allows. Anything else is left as it is."""
    return np.asarray(tall) if isinstance(tall, Implicit) else tall


def rows_at_hand(tall: Array) -> Array:
    """The rows that need no pass over partitions: the first few of a ``Tall``, and else all."""
    return tall.example if isinstance(tall, Tall) else tall


# Row by row.


def times(tall: Array, small: Array) -> Array:
    """``tall @ small``. Taking the transposed product makes the result column-major."""
    return (small.T @ tall.T).T


def product_to_keep(tall: Array, small: Array) -> Array | None:
    """``tall @ small`` as an array, if keeping it is better than multiplying block by block.

    That holds for an ``Implicit``, whose rows are slow to write out. Otherwise the result is None.
    """
    return np.asarray(times(tall, small)) if isinstance(tall, Implicit) else None


def scale_rows(tall: Array, multipliers: Array) -> Array:
    """Each row, of a vector or a matrix, times its multiplier."""
    return (tall.T * multipliers).T


def scale_rows_in_place(tall: Array, multipliers: Array) -> Array:
    """Each row times its multiplier. An array is overwritten, and a stand-in gives a new one."""
    if isinstance(tall, Virtual):
        return scale_rows(tall, multipliers)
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


def reciprocal(values: Array) -> Array:
    """``1 / values``, with zero where a value is zero."""
    if isinstance(values, Tall):
        return rowwise(reciprocal, values)
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values != 0)


# Sums over all rows.


def column_squares(tall: Array) -> Array:
    """Each column's sum of squares."""
    return tall.squares() if isinstance(tall, Virtual) else np.einsum("ij,ij->j", tall, tall)


def products(left: Array, right: Array) -> Array:
    """``left.T @ right``, for vectors or matrices, in a way that lets other threads run.

    NumPy releases Python's lock only for a large result. So a full block is cut into pieces, enough
    that all their products together are a large result, and those are then added.
    """
    n = len(left)
    n_entries = left.size * right.size // (n * n or 1)
    if (
        n % BLOCK_ROWS
        or not 4 <= n_entries <= _LOCKED_ENTRIES
        or type(left) is not np.ndarray
        or type(right) is not np.ndarray
    ):
        return left.T @ right
    # A power of two, so that it divides the rows evenly.
    n_pieces = 2 ** (_LOCKED_ENTRIES // n_entries).bit_length()
    by_piece = (-1, n_pieces, n // n_pieces)
    left_pieces = left.T.reshape(by_piece).transpose(1, 0, 2)  # (piece, column, row)
    right_pieces = right.T.reshape(by_piece).transpose(1, 2, 0)  # (piece, row, column)
    return (left_pieces @ right_pieces).sum(axis=0).reshape(left.shape[1:] + right.shape[1:])


def gram(tall: Array, weight: Array) -> Array:
    """``tall' diag(weight) tall``: the weighted sum of the rows' outer products."""
    return products(scale_rows(tall, weight), tall)


def joint_gram(
    left: Array, left_multipliers: Array, right: Array, right_multipliers: Array, weight: Array
) -> Array:
    """``M' diag(weight) M``, where M has the scaled rows of ``left`` beside those of ``right``.

    That is, ``M = [diag(left_multipliers) left, diag(right_multipliers) right]``. The weights must
    not be negative. If either matrix is a stand-in, ``right`` must be one.
    """
    if isinstance(right, Virtual):
        left = scale_rows(left, left_multipliers)
        right = scale_rows(right, right_multipliers)
        mixed = right.T @ scale_rows(left, weight)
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
        rooted = scale_rows(copies, np.sqrt(weight[block]))
        return products(rooted, rooted)

    return block_sum(of_block, blocks_of(tall))


# Groups of rows. ``codes`` has each row's group, numbered from zero.


def looked_up(by_group: Array, codes: Array) -> Array:
    """``by_group[codes]``: for each row, the entry of its group."""
    return rowwise(operator.getitem, by_group, codes)


def group_sums(values: Array, codes: Array, size: int) -> Array:
    """The sums of the rows of a vector or matrix within each of ``size`` groups."""
    if isinstance(values, Virtual):
        return values.group_sums(codes, size)
    if values.ndim == 1:
        return np.bincount(codes, values, size)
    sums = np.empty((size, values.shape[1]), order="F")
    for j in range(values.shape[1]):
        sums[:, j] = np.bincount(codes, values[:, j], size)
    return sums


def squared_group_sums(
    tall: Array, multipliers: Array, groupings: Sequence[tuple[float, Array, int]]
) -> float:
    """The sum of squares of the scaled rows' group sums, added over groupings with their signs.

    Each grouping is a tuple ``(sign, codes, n_groups)``. Multi-way clustering needs the signs, as
    it subtracts the groups in which two groupings cross.
    """
    if isinstance(tall, Virtual):
        # One pass for all columns: a stand-in would take a pass for each.
        total = np.zeros((tall.shape[1], tall.shape[1]))
        for sign, codes, n_groups in groupings:
            sums = group_sums(scale_rows(tall, multipliers), codes, n_groups)
            total += sign * sums.T @ sums
        return float(np.trace(total))
    squared = 0.0
    for column in tall.T:
        for sign, codes, _ in groupings:
            sums = np.bincount(codes, column * multipliers)
            squared += float(sign * sums @ sums)
    return squared


def group_members(codes: Array) -> Iterator[Array]:
    """For each size of group, from the smallest, a (groups, size) matrix of those groups' rows.

    It lets NumPy work on all the groups of one size at once.
    """
    rows_by_group = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        yield rows_by_group[starts[sizes == size, None] + np.arange(size)]
