"""What a stand-in for a tall array must provide.

A tall array has a row for each row of the data. A stand-in acts as one without holding its entries,
either because they follow from a few codes (``Implicit``), or because the rows lie in the
partitions of a Dask frame (``Tall``).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

Array = NDArray[Any]


def is_full_slice(key: Any) -> bool:
    """Whether an index is ``:``, which takes all of an axis."""
    return isinstance(key, slice) and key == slice(None)


class Virtual(NDArrayOperatorsMixin, ABC):
    """A stand-in for a tall array.

    Operators such as ``+`` and ``@`` go to the subclass's ``__array_ufunc__``. The methods here are
    the other operations that a stand-in does in its own way. It cannot be written to, so ``+=`` and
    the like give a new one.
    """

    @abstractmethod
    def blocks(self) -> list[slice]:
        """The blocks of rows in which to sum its products."""

    @abstractmethod
    def beside(self, columns: Array) -> Any:
        """A stand-in for its own columns followed by ``columns``."""

    @abstractmethod
    def squares(self) -> Array:
        """Each column's sum of squares."""

    @abstractmethod
    def group_sums(self, codes: Array, n_groups: int) -> Array:
        """The sums of its rows within groups. ``codes`` has each row's group."""

    @abstractmethod
    def known_root(self) -> Array | None:
        """A small R with ``R'R = self' self``; None if it has no shortcut to one."""

    def __iadd__(self, other: Any) -> Any:
        return self + other

    def __isub__(self, other: Any) -> Any:
        return self - other

    def __imul__(self, other: Any) -> Any:
        return self * other

    def __itruediv__(self, other: Any) -> Any:
        return self / other
