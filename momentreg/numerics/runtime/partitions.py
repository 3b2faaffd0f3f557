"""What the numerical code needs to know about rows that lie in the partitions of a Dask frame.

For data in memory, a sum over the rows is taken over a list of slices. For a Dask frame that list
has one entry, a ``Partitions``. It sends the function to the workers, which call it with a
``Block`` wherever a slice would go. Indexing a ``Tall`` by a ``Block`` computes its rows there.

Reading frames is the job of ``data.partitioned``, which implements ``Partitions``.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Block:
    """Some consecutive rows of one partition.

    Attributes
    ----------
    piece
        The partition's rows that are in the sample, as a ``data.partitioned.pieces.Piece``. The
        ``Tall`` of a data column reads its values from this; ``numerics`` never looks inside.
    rows, size
        The slice of the piece's rows that this block covers, and their number.
    is_example
        Whether this is the block of ``Partitions.example``. Every ``Tall`` keeps its own rows for
        that block, so indexing by it returns those and computes nothing.
    evaluated
        A cache, ``{id(tall): (tall, its rows in this block)}``, so that a ``Tall`` that several
        others are made from is computed once. The key is the ``id`` because a ``Tall``, like an
        array, cannot be hashed. The entry holds the ``Tall`` itself so that it stays alive;
        otherwise Python could give the same ``id`` to another.
    """

    def __init__(self, piece: Any, rows: slice, is_example: bool = False) -> None:
        self.piece = piece
        self.rows = rows
        self.size = rows.stop - rows.start
        self.is_example = is_example
        self.evaluated: dict[int, tuple[Any, Any]] = {}


class Partitions(ABC):
    """All ``n`` rows of a Dask frame that the model uses."""

    n: int

    @abstractmethod
    def total(self, of_block: Callable[[Any], T]) -> T:
        """Send a function to the rows, and add up what it gives for each ``Block``."""

    @abstractmethod
    def example(self) -> Block:
        """A few rows that this process holds, on which the shapes of results are found."""
