"""An array whose rows lie in partitions: a function of a block, evaluated where the block is.

Whatever acts row by row gives another ``Tall`` and reads nothing. A sum over the rows is a pass.
Anything else would bring all rows to one process, and is refused.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, partialmethod
from typing import Any

import numpy as np

from momentreg.errors import NeedsAllRowsError
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.virtual.base import Array, Virtual, is_whole
from momentreg.numerics.virtual.by_level import level_sums

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Space:
    """The columns of ``base``, and a small ``image`` that has their inner products.

    A linear function of the columns has the inner products of that function of the image.
    """

    base: Tall
    image: Array

    def image_of(self, tall: Tall) -> Array:
        block = Block(None, slice(0, len(self.image)))
        block.known[id(self.base)] = self.base, self.image
        return tall[block]


@dataclass(frozen=True)
class _Reduced:
    ufunc: np.ufunc
    value: Any

    def __add__(self, other: _Reduced) -> _Reduced:
        return _Reduced(self.ufunc, self.ufunc(self.value, other.value))


class Tall(Virtual):
    """A vector, a matrix, or if ``flipped`` the transpose of one.

    All rows of a ``uniform`` one are equal, and one with a ``space`` is linear in its columns.
    Either saves passes.
    """

    def __init__(
        self,
        partitions: Partitions,
        of_block: Callable[[Any], Array],
        flipped: bool = False,
        uniform: bool = False,
        space: Space | None = None,
    ) -> None:
        self.partitions, self.of_block = partitions, of_block
        self.flipped, self.uniform, self.space = flipped, uniform, space
        shape = list(self.example.shape)
        shape[flipped] = partitions.n
        self.shape, self.ndim, self.dtype = tuple(shape), len(shape), self.example.dtype
        self.size = int(np.prod(shape))

    @classmethod
    def filled(cls, partitions: Partitions, row: Any) -> Tall:
        """The same number or vector in every row."""
        row = np.array(row, dtype=float)
        return cls(partitions, lambda b: np.broadcast_to(row, (b.size, *row.shape)), uniform=True)

    @cached_property
    def example(self) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.of_block(self.partitions.example()))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "example"}

    def with_image(self, image: Array) -> Tall:
        return Tall(self.partitions, self.__getitem__, space=Space(self, image))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise NeedsAllRowsError

    def __bool__(self) -> bool:
        raise NeedsAllRowsError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        raise NeedsAllRowsError

    # Row by row.

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, Block):
            if key.is_example:
                return self.example
            if id(self) not in key.known:
                key.known[id(self)] = self, self.of_block(key)
            return key.known[id(self)][1]
        if isinstance(key, tuple) and isinstance(key[0], Block | Partitions):
            return self[key[0]][:, key[1]]
        if key is self.partitions or is_whole(key):
            return self
        keys = key if isinstance(key, tuple) else (key, _ALL)
        if len(keys) != 2 or not is_whole(keys[self.flipped]):
            raise NeedsAllRowsError
        flipped = self.flipped and not np.isscalar(keys[0])
        return _mapped(operator.getitem, (self, keys), flipped, self.space)

    def __iter__(self) -> Iterator[Tall]:
        if not self.flipped:
            raise NeedsAllRowsError
        return (self[j] for j in range(len(self)))

    @property
    def T(self) -> Tall:
        if self.ndim == 1:
            return self
        return _mapped(np.transpose, (self,), not self.flipped, self.space)

    def copy(self) -> Tall:
        return self

    def blocks(self) -> list[Any]:
        return [self.partitions]

    def beside(self, columns: Array) -> Tall:
        return _joined(np.column_stack, [self, columns], False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "outer" and ufunc is np.multiply and self.ndim == 1 and inputs[0] is self:
            return self[:, None] * inputs[1]
        if method != "__call__" or options:
            raise NeedsAllRowsError
        return _product(*inputs) if ufunc is np.matmul else _elementwise(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function not in _FUNCTIONS:
            raise NeedsAllRowsError
        return _FUNCTIONS[function](*inputs, **options)

    # Over the rows.

    def _reduced(self, ufunc: np.ufunc, axis: int | None = None) -> Any:
        if axis is not None and axis % self.ndim != self.flipped:
            return _mapped(partial(ufunc.reduce, axis=axis), (self,))
        if self.uniform:
            one = ufunc.reduce(self.example.take([0], int(self.flipped)), axis)
            return one * self.partitions.n if ufunc is np.add else one
        return self.partitions.total(lambda b: _Reduced(ufunc, ufunc.reduce(self[b], axis))).value

    sum = partialmethod(_reduced, np.add)
    max = partialmethod(_reduced, np.maximum)
    min = partialmethod(_reduced, np.minimum)
    all = partialmethod(_reduced, np.logical_and)
    any = partialmethod(_reduced, np.logical_or)

    def mean(self, axis: int | None = None) -> Any:
        return self.sum(axis) / (self.size if axis is None else self.shape[axis])

    def squares(self) -> Array:
        if (image := self.triangle()) is not None:
            return (image**2).sum(axis=0)
        return _einsum("ij,ij->j", self, self)

    def triangle(self) -> Array | None:
        return None if self.space is None else self.space.image_of(self)

    def group_sums(self, codes: Array, size: int) -> Array:
        (sums,) = level_sums(self.partitions, [codes], [size], lambda block: [self[block]])
        return sums if self.ndim == 2 else sums[:, 0]


class Codes(Tall):
    """Each row's group. The ``counts`` of the groups are known, and none is zero."""

    def __init__(
        self, partitions: Partitions, of_block: Callable[[Any], Array], counts: Array
    ) -> None:
        super().__init__(partitions, of_block)
        self.counts, self.groups = counts, len(counts)
        self._known: list[tuple[Any, Any, Any]] = []

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"counts": None, "_known": []}

    def about(self, question: Any, other: Any, answer: Callable[[], Any]) -> Any:
        """How it relates to other codes, found once."""
        for asked, codes, found in self._known:
            if asked is question and codes is other:
                return found
        self._known.append((question, other, answer()))
        return self._known[-1][2]

    def max(self, axis: int | None = None) -> int:
        return self.groups - 1


def rowwise(function: Callable[..., Array], *inputs: Any) -> Any:
    """A function that gives a row for each row of its inputs; put off if they are in partitions."""
    if any(isinstance(own, Tall) for own in inputs):
        return _mapped(function, inputs)
    return function(*inputs)


def _applied(function: Callable[..., Any], inputs: Sequence[Any], block: Block) -> Any:
    return function(*(own[block] if isinstance(own, Tall) else own for own in inputs))


def _talls(inputs: Sequence[Any]) -> list[Tall]:
    return [own for own in inputs if isinstance(own, Tall)]


def _mapped(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    flipped: bool = False,
    space: Space | None = None,
) -> Tall:
    talls = _talls(inputs)
    # The caller may go on to change its small arrays.
    frozen = [own.copy(order="K") if isinstance(own, np.ndarray) else own for own in inputs]
    uniform = all(own.uniform for own in talls)
    return Tall(talls[0].partitions, partial(_applied, function, frozen), flipped, uniform, space)


def _common_space(inputs: Sequence[Any]) -> Space | None:
    first, *others = (getattr(own, "space", None) for own in inputs)
    return first if all(own is first for own in others) else None


def _elementwise(function: Callable[..., Any], *inputs: Any) -> Tall:
    """The rows must run along the same axis, counted from the end, and be broadcast over."""
    talls = _talls(inputs)
    axis, *others = {own.flipped - own.ndim for own in talls}
    small = [np.shape(own) for own in inputs if not isinstance(own, Tall)]
    if others or any(len(shape) >= -axis and shape[axis] != 1 for shape in small):
        raise NeedsAllRowsError
    space, varying = None, [own for own in talls if not own.uniform]
    if function in (np.add, np.subtract, np.negative):
        space = _common_space(inputs)
    elif len(varying) == 1 and (
        function is np.multiply or (function is np.divide and varying[0] is inputs[0])
    ):
        space = varying[0].space
    matrix = any(own.ndim == 2 for own in talls) or any(len(shape) == 2 for shape in small)
    return _mapped(function, inputs, matrix and axis == -1, space)


def _product(left: Any, right: Any) -> Any:
    across_left = isinstance(left, Tall) and (left.flipped or left.ndim == 1)
    across_right = isinstance(right, Tall) and not right.flipped
    if across_left and across_right:
        if (space := _common_space([left, right])) is not None:
            return space.image_of(left) @ space.image_of(right)
        return left.partitions.total(partial(_applied, np.matmul, (left, right)))
    tall, *others = _talls([left, right])
    if across_left or across_right or others:
        raise NeedsAllRowsError
    return _mapped(np.matmul, (left, right), tall is right and np.ndim(left) == 2, tall.space)


def _joined(function: Callable[..., Array], inputs: Sequence[Any], flipped: bool) -> Tall:
    """More columns. ``flipped`` says whether the function takes matrices as their transposes."""
    if any(
        not isinstance(own, Tall) or (own.ndim, own.flipped) == (2, not flipped) for own in inputs
    ):
        raise NeedsAllRowsError
    return _mapped(lambda *parts: function(parts), inputs, flipped, _common_space(inputs))


def _concatenate(inputs: Sequence[Any]) -> Tall:
    if any(own.ndim == 1 for own in inputs):
        raise NeedsAllRowsError
    return _joined(np.concatenate, inputs, True)


def _einsum(subscripts: str, *inputs: Any) -> Any:
    """For subscripts in which the rows are i, and come first."""
    given, _, result = subscripts.partition("->")
    for own, names in zip(inputs, given.split(",")):
        if (isinstance(own, Tall) and not own.flipped) != names.startswith("i"):
            raise NeedsAllRowsError
    if result.startswith("i"):
        return _mapped(partial(np.einsum, subscripts), inputs)
    summed = partial(np.einsum, f"{given}->{result}")
    return _talls(inputs)[0].partitions.total(partial(_applied, summed, inputs))


def _norm(tall: Tall, axis: int | None = None) -> Any:
    return np.sqrt(tall.squares() if axis == 0 and not tall.flipped else (tall**2).sum(axis))


def _bincount(codes: Codes, weights: Tall | None = None, minlength: int = 0) -> Array:
    if weights is None or weights.uniform:
        return codes.counts * (1 if weights is None else weights.example[0])
    return weights.group_sums(codes, max(minlength, codes.groups))  # type: ignore[arg-type]


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.shape: lambda tall: tall.shape,
    np.ndim: lambda tall: tall.ndim,
    np.max: lambda tall: tall.max(),
    np.where: partial(_elementwise, np.where),
    np.ones_like: partial(_elementwise, np.ones_like),
    np.column_stack: lambda inputs: _joined(np.column_stack, inputs, False),
    np.concatenate: _concatenate,
    np.einsum: _einsum,
    np.linalg.norm: _norm,
    np.bincount: _bincount,
}
