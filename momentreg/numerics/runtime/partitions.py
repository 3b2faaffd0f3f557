"""Rows that lie in partitions, and the blocks in which a worker meets them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Block:
    """Some ``rows`` of one partition's ``piece``. ``known`` keeps what was evaluated on them.

    It goes wherever a slice of rows would.
    """

    def __init__(self, piece: Any, rows: slice, is_example: bool = False) -> None:
        self.piece, self.rows, self.is_example = piece, rows, is_example
        self.size = rows.stop - rows.start
        self.known: dict[int, tuple[Any, Any]] = {}


class Partitions(ABC):
    """All ``n`` rows. It stands alone in a list of blocks, and ``block_sum`` hands over to it."""

    n: int

    @abstractmethod
    def total(self, of_block: Callable[[Any], T]) -> T:
        """Send a function to the rows, and add up what it gives for each ``Block``."""

    @abstractmethod
    def example(self) -> Block:
        """A few rows that are at hand, on which shapes are found."""
