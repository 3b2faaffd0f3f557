"""What a stand-in for a tall array must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

Array = NDArray[Any]


def is_whole(key: Any) -> bool:
    """Whether an index takes all of an axis."""
    return isinstance(key, slice) and key == slice(None)


class Virtual(NDArrayOperatorsMixin, ABC):
    """It cannot be written to, so ``+=`` and the like give a new one."""

    @abstractmethod
    def blocks(self) -> list[slice]:
        """The pieces in which to sum over its rows."""

    @abstractmethod
    def beside(self, columns: Array) -> Any:
        """With more columns."""

    @abstractmethod
    def squares(self) -> Array:
        """Each column's sum of squares."""

    @abstractmethod
    def group_sums(self, codes: Array, size: int) -> Array:
        """The sums of its rows within groups."""

    @abstractmethod
    def triangle(self) -> Array | None:
        """A small matrix with its inner products, if it has a shortcut to one."""

    def __iadd__(self, other: Any) -> Any:
        return self + other

    def __isub__(self, other: Any) -> Any:
        return self - other

    def __imul__(self, other: Any) -> Any:
        return self * other

    def __itruediv__(self, other: Any) -> Any:
        return self / other
