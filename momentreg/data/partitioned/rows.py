"""The sample's rows in a Dask frame: sums over them, and lazy series on them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial, reduce
from typing import Any, TypeVar

import pandas as pd

from momentreg.data.frames import labelled_rows
from momentreg.data.partitioned.pieces import Piece, Selection
from momentreg.errors import DataError
from momentreg.numerics.arrays import BLOCK_ROWS
from momentreg.numerics.runtime.dask_passes import Passes, packed, run_packed
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.runtime.passes import added

T = TypeVar("T")
_BLOCK = 2 * BLOCK_ROWS


def _over_blocks(selection: Selection, of_block: Callable[[Any], Any], frame: Any) -> list[Any]:
    if not len(frame) or not (n := (piece := Piece(selection, frame)).table.n):
        return []
    blocks = (Block(piece, slice(j, min(j + _BLOCK, n))) for j in range(0, n, _BLOCK))
    return [(n, reduce(added, map(of_block, blocks)))]


def _series(selection: Selection, values: Mapping[str, Any], name: str, frame: Any) -> Any:
    piece = Piece(selection, frame)
    block = Block(piece, slice(0, piece.table.n))
    found = {key: own[block] if block.size else own.example[:0] for key, own in values.items()}
    return labelled_rows(found, piece.table.index, name)


def lazily(frame: Any, function: Callable[[pd.DataFrame], Any], meta: Any) -> Any:
    """A function of each partition, as a Dask series or frame."""
    return frame.map_partitions(run_packed, packed(function), meta=meta)


class Rows(Partitions):
    """``head`` holds the first few of them."""

    def __init__(
        self, frame: Any, passes: Passes, selection: Selection, head: pd.DataFrame, n: int
    ) -> None:
        self.frame, self.passes = frame, passes
        self.selection, self.head, self.n = selection, head, n

    def __getstate__(self) -> dict[str, Any]:
        # It travels inside tasks, which must not start passes of their own.
        return {name: vars(self)[name] for name in ("selection", "head", "n")}

    @cached_property
    def _piece(self) -> Piece:
        return Piece(self.selection, self.head)

    def example(self) -> Block:
        return Block(self._piece, slice(0, len(self.head)), is_example=True)

    def total(self, of_block: Callable[[Any], T]) -> T:
        found = self.passes.total(partial(_over_blocks, self.selection, of_block))
        if (n := found[0][0] if found else 0) != self.n:
            raise DataError(
                f"The Dask frame had {self.n:,} usable rows and now has {n:,}. Each pass must see "
                "the same rows: fix any random step, or write the frame to Parquet first."
            )
        return found[0][1]

    def series(self, values: Mapping[str, Any], name: str) -> Any:
        empty = {key: own.example[:0] for key, own in values.items()}
        meta = labelled_rows(empty, self.head.index[:0], name)
        return lazily(self.frame, partial(_series, self.selection, values, name), meta)
