"""A stand-in for an array whose rows lie in the partitions of a Dask frame.

A ``Tall`` holds no rows. It holds a function that makes them for one ``Block``, which is a few
thousand rows of one partition, and that function runs on the worker that has the partition.
NumPy's operations then fall into three classes:

- One that acts row by row gives another ``Tall``, and reads nothing.
- A sum over the rows is a *pass*: the function goes to every partition, and the results are added.
- Anything else would bring all rows to one process, and raises ``NeedsAllRowsError``.

So the code for arrays in memory also runs on a Dask frame, as long as it keeps to the first two.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, partialmethod
from typing import Any, TypeVar

import numpy as np

from momentreg.errors import NeedsAllRowsError
from momentreg.numerics.runtime.partitions import Block, Partitions
from momentreg.numerics.virtual.base import Array, Virtual, is_full_slice
from momentreg.numerics.virtual.by_level import level_sums

Answer = TypeVar("Answer")


@dataclass(frozen=True, eq=False)
class Space:
    """The linear combinations of some columns, whose inner products are known without a pass.

    Attributes
    ----------
    base
        The columns, X.
    image
        A small matrix R with ``R'R = X'X``. Then XA has the inner products of RA, for any A.
    """

    base: Tall
    image: Array

    def image_of(self, tall: Tall) -> Array:
        """RA, for a ``Tall`` that is XA. It is evaluated on a made-up block in which X is R."""
        block = Block(None, slice(0, len(self.image)))
        block.evaluated[id(self.base)] = (self.base, self.image)
        return tall[block]


class Tall(Virtual):
    """A vector or a matrix with a row for each row in the partitions, or such a matrix transposed.

    Attributes
    ----------
    partitions
        Where the rows are. It runs the passes.
    of_block
        The function that gives the rows of one block, as an array.
    transposed
        Whether the data's rows run along the second axis.
    uniform
        Whether all rows are equal, so that a sum over them needs no pass.
    space
        The ``Space`` that its columns lie in, if one is known.
    """

    def __init__(
        self,
        partitions: Partitions,
        of_block: Callable[[Any], Array],
        transposed: bool = False,
        uniform: bool = False,
        space: Space | None = None,
    ) -> None:
        self.partitions = partitions
        self.of_block = of_block
        self.transposed = transposed
        self.uniform = uniform
        self.space = space
        shape = list(self.example.shape)
        shape[self._row_axis] = partitions.n
        self.shape = tuple(shape)
        self.ndim = len(shape)
        self.size = int(np.prod(shape))
        self.dtype = self.example.dtype

    @classmethod
    def filled(cls, partitions: Partitions, row: Any) -> Tall:
        """A ``Tall`` with the same number or vector in every row."""
        row = np.array(row, dtype=float)
        return cls(
            partitions, lambda block: np.broadcast_to(row, (block.size, *row.shape)), uniform=True
        )

    def with_image(self, image: Array) -> Tall:
        """The same columns X as the base of a ``Space``, given that ``image' image = X'X``."""
        return Tall(self.partitions, self.__getitem__, space=Space(self, image))

    @cached_property
    def example(self) -> Array:
        """Its first few rows, which are at hand without a pass."""
        with np.errstate(all="ignore"):
            return np.asarray(self.of_block(self.partitions.example()))

    @property
    def _row_axis(self) -> int:
        """The axis along which the data's rows run."""
        return 1 if self.transposed else 0

    def __getstate__(self) -> dict[str, Any]:
        # The example need not travel to the workers.
        return {name: value for name, value in vars(self).items() if name != "example"}

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        raise NeedsAllRowsError

    def __bool__(self) -> bool:
        raise NeedsAllRowsError

    def __getattr__(self, name: str) -> Any:
        """Refuse each member of an array that this class does not define."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        raise NeedsAllRowsError

    # Row by row.

    def __getitem__(self, key: Any) -> Any:
        """The rows of a ``Block``, as an array; or some columns of all rows, as a ``Tall``.

        The ``Partitions`` themselves stand for all rows, as ``:`` does.
        """
        if isinstance(key, Block):
            # Compute the rows once: ``example`` keeps its own, and other blocks have a cache.
            if key.is_example:
                return self.example
            if id(self) not in key.evaluated:
                key.evaluated[id(self)] = (self, self.of_block(key))
            _, rows = key.evaluated[id(self)]
            return rows
        if isinstance(key, tuple) and isinstance(key[0], Block | Partitions):  # [block, columns]
            return self[key[0]][:, key[1]]
        if key is self.partitions or is_full_slice(key):
            return self
        keys = key if isinstance(key, tuple) else (key, slice(None))
        if len(keys) != 2 or not is_full_slice(keys[self._row_axis]):
            raise NeedsAllRowsError
        # One row of a transposed matrix is a plain vector.
        transposed = self.transposed and not np.isscalar(keys[0])
        return _deferred(operator.getitem, (self, keys), transposed, self.space)

    def __iter__(self) -> Iterator[Tall]:
        """The rows of a transposed matrix, which are the data's columns."""
        if not self.transposed:
            raise NeedsAllRowsError
        return (self[j] for j in range(len(self)))

    @property
    def T(self) -> Tall:
        if self.ndim == 1:
            return self
        return _deferred(np.transpose, (self,), not self.transposed, self.space)

    def copy(self) -> Tall:
        """Itself, since it cannot be written to."""
        return self

    def beside(self, columns: Array) -> Tall:
        """Its own columns followed by those of another ``Tall``."""
        return _column_stack([self, columns])

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy calls this for operators, and for functions such as ``np.sqrt``."""
        if method == "outer" and ufunc is np.multiply and self.ndim == 1 and inputs[0] is self:
            return self[:, None] * inputs[1]
        if method != "__call__" or options:
            raise NeedsAllRowsError
        return _matmul(*inputs) if ufunc is np.matmul else _elementwise(ufunc, *inputs)

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        """NumPy calls this for its other functions, such as ``np.einsum``."""
        if function not in _NUMPY_FUNCTIONS:
            raise NeedsAllRowsError
        return _NUMPY_FUNCTIONS[function](*inputs, **options)

    # Over the rows.

    def blocks(self) -> list[Any]:
        """One block, the ``Partitions``, which has the workers take any sum over it."""
        return [self.partitions]

    def _reduce(self, ufunc: np.ufunc, axis: int | None = None) -> Any:
        """``ufunc.reduce(self, axis)``: a ``Tall`` if that keeps the rows, and otherwise values."""
        if axis is not None and axis % self.ndim != self._row_axis:
            return _deferred(partial(ufunc.reduce, axis=axis), (self,))
        if self.uniform:
            of_one_row = ufunc.reduce(self.example.take([0], self._row_axis), axis)
            return of_one_row * self.partitions.n if ufunc is np.add else of_one_row
        return self.partitions.total(
            lambda block: _Reduction(ufunc, ufunc.reduce(self[block], axis))
        ).value

    sum = partialmethod(_reduce, np.add)
    max = partialmethod(_reduce, np.maximum)
    min = partialmethod(_reduce, np.minimum)
    all = partialmethod(_reduce, np.logical_and)
    any = partialmethod(_reduce, np.logical_or)

    def mean(self, axis: int | None = None) -> Any:
        return self.sum(axis) / (self.size if axis is None else self.shape[axis])

    def squares(self) -> Array:
        """Each column's sum of squares. It takes a pass unless the columns' space is known."""
        root = self.known_root()
        if root is None:
            return _einsum("ij,ij->j", self, self)
        return (root**2).sum(axis=0)

    def known_root(self) -> Array | None:
        """A small R with ``R'R = self' self`` if the columns' space is known, and else None."""
        return None if self.space is None else self.space.image_of(self)

    def group_sums(self, codes: Array, n_groups: int) -> Array:
        """The sums of its rows within groups, as an array, from one pass."""
        (sums,) = level_sums(self.partitions, [codes], [n_groups], lambda block: [self[block]])
        return sums if self.ndim == 2 else sums[:, 0]


class Codes(Tall):
    """Each row's group, numbered from zero. ``counts`` has the groups' sizes, and none is zero."""

    def __init__(
        self, partitions: Partitions, of_block: Callable[[Any], Array], counts: Array
    ) -> None:
        super().__init__(partitions, of_block)
        self.counts = counts
        self.n_groups = len(counts)
        self._answers: list[tuple[Any, Any, Any]] = []

    def __getstate__(self) -> dict[str, Any]:
        # These can be large, and the workers do not use them.
        return super().__getstate__() | {"counts": None, "_answers": []}

    def remembered(self, question: Callable[[Any, Any], Answer], other: Any) -> Answer:
        """``question(self, other)``, computed only once, since it takes a pass."""
        for known_question, known_other, answer in self._answers:
            if known_question is question and known_other is other:
                return answer
        answer = question(self, other)
        self._answers.append((question, other, answer))
        return answer

    def max(self, axis: int | None = None) -> int:
        """The highest code, known without a pass. ``axis`` is ignored, as a vector has only one."""
        return self.n_groups - 1


@dataclass(frozen=True)
class _Reduction:
    """A block's result that ``+`` combines by ``ufunc``, so that a pass can also find a maximum."""

    ufunc: np.ufunc
    value: Any

    def __add__(self, other: _Reduction) -> _Reduction:
        return _Reduction(self.ufunc, self.ufunc(self.value, other.value))


def rowwise(function: Callable[..., Array], *inputs: Any) -> Any:
    """``function(*inputs)``, for a function that works row by row; a ``Tall`` if any input is."""
    if any(isinstance(item, Tall) for item in inputs):
        return _deferred(function, inputs)
    return function(*inputs)


def _deferred(
    function: Callable[..., Any],
    inputs: Sequence[Any],
    transposed: bool = False,
    space: Space | None = None,
) -> Tall:
    """The ``Tall`` whose rows in each block are ``function`` of the inputs' rows there."""
    talls = _talls_among(inputs)
    # The caller may go on to change its small arrays.
    frozen = [item.copy(order="K") if isinstance(item, np.ndarray) else item for item in inputs]
    uniform = all(tall.uniform for tall in talls)
    of_block = partial(_on_block, function, frozen)
    return Tall(talls[0].partitions, of_block, transposed, uniform=uniform, space=space)


def _on_block(function: Callable[..., Any], inputs: Sequence[Any], block: Block) -> Any:
    """``function(*inputs)``, with each ``Tall`` replaced by its rows in the block."""
    return function(*(item[block] if isinstance(item, Tall) else item for item in inputs))


def _talls_among(inputs: Sequence[Any]) -> list[Tall]:
    return [item for item in inputs if isinstance(item, Tall)]


def _common_space(inputs: Sequence[Any]) -> Space | None:
    """The space that every input lies in, if there is one."""
    first, *others = (getattr(item, "space", None) for item in inputs)
    return first if all(space is first for space in others) else None


# NumPy's operations, for inputs of which at least one is a Tall. The others are *small*.


def _elementwise(function: Callable[..., Any], *inputs: Any) -> Tall:
    """A function of each entry, with NumPy's broadcasting, which lines axes up from the last.

    The data's rows must then fall on one axis, along which no small input varies.
    """
    talls = _talls_among(inputs)
    small_shapes = [np.shape(item) for item in inputs if not isinstance(item, Tall)]
    # The axis of the data's rows, counted from the end: -1 or -2.
    row_axis, *other_row_axes = {tall._row_axis - tall.ndim for tall in talls}
    small_varies = any(len(shape) >= -row_axis and shape[row_axis] != 1 for shape in small_shapes)
    if other_row_axes or small_varies:
        raise NeedsAllRowsError
    dimensions = [tall.ndim for tall in talls] + [len(shape) for shape in small_shapes]
    transposed = 2 in dimensions and row_axis == -1
    return _deferred(function, inputs, transposed, _space_of_result(function, inputs))


def _space_of_result(function: Callable[..., Any], inputs: Sequence[Any]) -> Space | None:
    """The space of an elementwise result. Only sums, and multiples by constants, stay in one."""
    if function in (np.add, np.subtract, np.negative):
        return _common_space(inputs)
    varying = [tall for tall in _talls_among(inputs) if not tall.uniform]
    if len(varying) != 1:
        return None
    is_multiple = function is np.multiply or (function is np.divide and varying[0] is inputs[0])
    return varying[0].space if is_multiple else None


def _matmul(left: Any, right: Any) -> Any:
    """``left @ right``: a sum over the rows of two talls, or a tall times a small matrix."""
    # Whether the axis that the product sums over is the one with the data's rows.
    sums_left_rows = isinstance(left, Tall) and (left.transposed or left.ndim == 1)
    sums_right_rows = isinstance(right, Tall) and not right.transposed
    if sums_left_rows and sums_right_rows:
        space = _common_space([left, right])
        if space is not None:
            return space.image_of(left) @ space.image_of(right)
        return left.partitions.total(partial(_on_block, np.matmul, (left, right)))
    tall, *other_talls = _talls_among([left, right])
    if sums_left_rows or sums_right_rows or other_talls:
        raise NeedsAllRowsError
    # A small matrix times a transposed one still has the data's rows along its second axis.
    transposed = tall is right and np.ndim(left) == 2
    return _deferred(np.matmul, (left, right), transposed, tall.space)


def _column_stack(inputs: Sequence[Any]) -> Tall:
    """``np.column_stack``, for tall vectors and matrices that are not transposed."""
    if not all(isinstance(item, Tall) and not item.transposed for item in inputs):
        raise NeedsAllRowsError
    return _deferred(lambda *arrays: np.column_stack(arrays), inputs, space=_common_space(inputs))


def _concatenate(inputs: Sequence[Any]) -> Tall:
    """``np.concatenate``, for transposed matrices, where it too joins the data's columns."""
    if not all(isinstance(item, Tall) and item.transposed for item in inputs):
        raise NeedsAllRowsError
    space = _common_space(inputs)
    return _deferred(lambda *arrays: np.concatenate(arrays), inputs, transposed=True, space=space)


def _einsum(subscripts: str, *inputs: Any) -> Any:
    """``np.einsum``, where the subscript of the data's rows is ``i`` and always comes first."""
    of_inputs, _, of_result = subscripts.partition("->")
    for item, letters in zip(inputs, of_inputs.split(",")):
        has_rows_first = isinstance(item, Tall) and not item.transposed
        if has_rows_first != letters.startswith("i"):
            raise NeedsAllRowsError
    if of_result.startswith("i"):
        return _deferred(partial(np.einsum, subscripts), inputs)
    block_total = partial(np.einsum, f"{of_inputs}->{of_result}")
    return _talls_among(inputs)[0].partitions.total(partial(_on_block, block_total, inputs))


def _norm(tall: Tall, axis: int | None = None) -> Any:
    """``np.linalg.norm``. The lengths of the columns may be known without a pass."""
    if axis == 0 and not tall.transposed:
        return np.sqrt(tall.squares())
    return np.sqrt((tall**2).sum(axis))


def _bincount(codes: Codes, weights: Tall | None = None, minlength: int = 0) -> Array:
    """``np.bincount``. It takes a pass only if the weights vary."""
    if weights is None:
        return codes.counts.copy()
    if weights.uniform:
        return codes.counts * weights.example[0]
    return weights.group_sums(codes, max(minlength, codes.n_groups))  # type: ignore[arg-type]


_NUMPY_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.shape: lambda tall: tall.shape,
    np.ndim: lambda tall: tall.ndim,
    np.max: lambda tall: tall.max(),
    np.where: partial(_elementwise, np.where),
    np.ones_like: partial(_elementwise, np.ones_like),
    np.column_stack: _column_stack,
    np.concatenate: _concatenate,
    np.einsum: _einsum,
    np.linalg.norm: _norm,
    np.bincount: _bincount,
}
