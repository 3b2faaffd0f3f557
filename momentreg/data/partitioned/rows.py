"""Passes over the sample's rows in a Dask frame: sums over them, and lazy series on them.

In each pass a worker applies the ``Selection``, the rule that chooses the rows, to its partition.
That gives a ``Piece``, which it goes through in ``Block``s of consecutive rows. A ``Tall`` array
is indexed by a block to give its values there, and its ``example`` has them for a few rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import pandas as pd

from momentreg.data.partitioned.pieces import Piece, Selection
from momentreg.data.reading.frames import labelled_rows
from momentreg.errors import DataError
from momentreg.numerics.arrays import BLOCK_ROWS
from momentreg.numerics.runtime.dask_passes import Passes, packed, run_packed
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.runtime.passes import add_results

T = TypeVar("T")

# The number of rows in a block on a worker.
_BLOCK = 2 * BLOCK_ROWS


class PartitionedRows(Partitions):
    """The sample's rows, wherever they lie in a Dask frame.

    Attributes
    ----------
    frame : Dask DataFrame
        The columns in use.
    passes : Passes
        What runs a task on each partition of the frame, and adds up the results.
    selection : Selection
        The rule that chooses the rows.
    head : DataFrame
        The first few of them, in memory.
    n : int
        Their number.
    """

    def __init__(
        self, frame: Any, passes: Passes, selection: Selection, head: pd.DataFrame, n: int
    ) -> None:
        self.frame = frame
        self.passes = passes
        self.selection = selection
        self.head = head
        self.n = n

    def __getstate__(self) -> dict[str, Any]:
        # This object travels inside tasks, which must not start passes of their own.
        return {"selection": self.selection, "head": self.head, "n": self.n}

    @cached_property
    def _head_piece(self) -> Piece:
        return Piece(self.selection, self.head)

    def example(self) -> Block:
        """A block of the first few rows, in memory, on which the shapes of arrays are found."""
        return Block(self._head_piece, slice(0, len(self.head)), is_example=True)

    def total(self, of_block: Callable[[Any], T]) -> T:
        """The sum of ``of_block`` over all blocks. Raises an error if the rows have changed."""
        sums = self.passes.total(partial(_sum_over_partition, self.selection, of_block))
        total: Any
        n_rows, total = sums[0] if sums else (0, None)
        if n_rows != self.n:
            raise DataError(
                f"The Dask frame had {self.n:,} usable rows and now has {n_rows:,}. The fit reads "
                "it several times, and must see the same rows each time. Give any random step a "
                "fixed seed, or write the frame to Parquet first."
            )
        return total

    def series(self, values: Mapping[str, Any], name: str) -> Any:
        """Each equation's Tall vector as a lazy Dask series ``name``, or a frame if several."""
        meta = labelled_rows(_without_rows(values), self.head.index[:0], name)
        return lazily(self.frame, partial(_series_of_partition, self.selection, values, name), meta)


def lazily(frame: Any, function: Callable[[pd.DataFrame], Any], meta: Any) -> Any:
    """A function of each partition, as a Dask series or frame. ``meta`` is an empty result."""
    # The function travels to the workers as bytes, which run_packed unpickles and calls.
    return frame.map_partitions(run_packed, packed(function), meta=meta)


def _sum_over_partition(
    selection: Selection, of_block: Callable[[Any], Any], partition: pd.DataFrame
) -> list[Any]:
    """A partition's number of chosen rows and its sum of ``of_block``, as the one item of a list.

    The list is empty if no row is chosen, which is how ``Passes`` is told of that.
    """
    if not len(partition):
        return []
    piece = Piece(selection, partition)
    n_rows = piece.table.n
    if not n_rows:
        return []
    starts = range(0, n_rows, _BLOCK)
    blocks = (Block(piece, slice(start, min(start + _BLOCK, n_rows))) for start in starts)
    return [(n_rows, reduce(add_results, map(of_block, blocks)))]


def _series_of_partition(
    selection: Selection, values: Mapping[str, Any], name: str, partition: pd.DataFrame
) -> Any:
    """Each equation's Tall vector on the chosen rows of one partition, with their labels."""
    piece = Piece(selection, partition)
    block = Block(piece, slice(0, piece.table.n))
    if block.size:
        arrays = {equation: vector[block] for equation, vector in values.items()}
    else:
        arrays = _without_rows(values)
    return labelled_rows(arrays, piece.table.index, name)


def _without_rows(values: Mapping[str, Any]) -> dict[str, Any]:
    """For each equation's Tall vector, an empty array of the same type."""
    return {equation: vector.example[:0] for equation, vector in values.items()}
