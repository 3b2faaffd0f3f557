"""A tall matrix that is a small transform of dummies and a few dense columns.

It stands in for an array. Products, row scaling and sums stay implicit and cost a pass over the
codes; any other operation gets the dense matrix, so it is slower but right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.virtual.base import Array, Virtual, is_whole
from momentreg.numerics.virtual.cells import Cells

# A result with no more columns than this is an array.
THIN = 12


def _product(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first * second


@dataclass(frozen=True, eq=False)
class Implicit(Virtual):
    """``diag(scale) S on_cells + dense on_dense``, or its transpose if ``flipped``."""

    cells: Cells
    scale: Array | None
    on_cells: Array
    dense: Array
    on_dense: Array
    flipped: bool = False
    ndim = 2
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        n, width = len(self.dense), self.on_cells.shape[1]
        return (width, n) if self.flipped else (n, width)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> Implicit:
        return replace(self, flipped=not self.flipped)

    def _rows(self, rows: Any = slice(None)) -> Array:
        out = self.cells.times(self.on_cells, rows)
        if self.scale is not None:
            out *= self.scale[rows, None]
        dense = self.dense[rows]
        # In pieces, so that no second matrix of this size is made.
        for start in range(0, out.shape[1], 16):
            out[:, start : start + 16] += (self.on_dense[:, start : start + 16].T @ dense.T).T
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        n, width = len(self.dense), self.on_cells.shape[1]
        require_memory(
            2 * n * width,
            f"These {width:,} columns, which this step needs in full,",
            "Use absorb= for a factor with many levels, or 'ujive' for such an instrument.",
        )
        out = self._rows().astype(dtype or float, copy=False)
        return out.T if self.flipped else out

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        dense = np.asarray(self)
        dense.flags.writeable = False
        return getattr(dense, name)

    def _with(self, on_cells: Array, on_dense: Array) -> Any:
        if on_cells.ndim == 1:
            return replace(self, on_cells=on_cells[:, None], on_dense=on_dense[:, None])._rows()[
                :, 0
            ]
        out = replace(self, on_cells=on_cells, on_dense=on_dense, flipped=False)
        return out if on_cells.shape[1] > THIN else out._rows()

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key, slice(None))
        if len(keys) != 2 or any(k is None or k is Ellipsis or np.ndim(k) > 1 for k in keys):
            return np.asarray(self)[key]
        rows, columns = keys[::-1] if self.flipped else keys
        if is_whole(rows):
            out = self._with(self.on_cells[:, columns], self.on_dense[:, columns])
        elif isinstance(columns, slice) and (isinstance(rows, slice) or np.ndim(rows) == 1):
            out = replace(
                self, on_cells=self.on_cells[:, columns], on_dense=self.on_dense[:, columns]
            )._rows(rows)
        else:
            return np.asarray(self)[key]
        return out.T if self.flipped else out

    def __iter__(self) -> Iterator[Array]:
        for own in (self[j] for j in range(len(self))) if self.flipped else np.asarray(self):
            own.flags.writeable = False
            yield own

    def blocks(self) -> list[slice]:
        """One, as its products need no temporaries."""
        return [slice(None)]

    def squares(self) -> Array:
        return np.maximum(self.cross(self).diagonal(), 0.0)

    def cross(self, other: Any) -> Array:
        """``M' other``, for this matrix M as a tall one."""
        if isinstance(other, Implicit) and other.cells is self.cells:
            cells, theirs = self.cells, other.on_cells
            top = cells.gram(_product(self.scale, other.scale)) @ theirs
            sums = cells.sums(other.dense, self.scale)
            top += sums @ other.on_dense
            alike = other.dense is self.dense and other.scale is self.scale
            bottom = (sums if alike else cells.sums(self.dense, other.scale)).T @ theirs
            bottom += self.dense.T @ other.dense @ other.on_dense
            return self.on_cells.T @ top + self.on_dense.T @ bottom
        other = np.asarray(other, dtype=float)
        tall = other.reshape(len(other), -1)
        out = self.on_cells.T @ self.cells.sums(tall, self.scale)
        out += self.on_dense.T @ (self.dense.T @ tall)
        return out if other.ndim == 2 else out[:, 0]

    def group_sums(self, codes: Array, size: int) -> Array:
        out = self.cells.group_sums(self.scale, codes, size) @ self.on_cells
        sums = np.array([np.bincount(codes, column, size) for column in self.dense.T])
        return out + sums.T @ self.on_dense

    def beside(self, columns: Array) -> Implicit:
        """With more columns, which are dense."""
        more = columns.shape[1]
        on_dense = np.pad(self.on_dense, (0, more))
        on_dense[-more:, -more:] = np.eye(more)
        return replace(
            self,
            on_cells=np.pad(self.on_cells, ((0, 0), (0, more))),
            dense=np.vstack([self.dense.T, columns.T]).T,
            on_dense=on_dense,
        )

    def triangle(self) -> Array:
        """A small matrix with these inner products. Taking the transform out of the cross-product
        keeps a combination that cancels near zero, and not near the root of rounding."""
        basis, upper = np.linalg.qr(np.vstack([self.on_cells, self.on_dense]))
        cut = len(self.on_cells)
        own = replace(self, on_cells=basis[:cut], on_dense=basis[cut:])
        values, vectors = np.linalg.eigh(own.cross(own))
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T @ upper

    def _times(self, factor: Any) -> Any:
        """The product with a number, or with a vector along the last axis."""
        if isinstance(factor, Implicit) or np.shape(factor) not in ((), self.shape[1:]):
            return None
        if self.flipped and np.ndim(factor):
            # An unchanged scale lets the product be added to others without going dense.
            if factor[0] == 1 and (factor == 1).all():
                return self
            dense = (self.dense.T * factor).T
            return replace(self, scale=_product(self.scale, factor + 0.0), dense=dense)
        return replace(self, on_cells=self.on_cells * factor, on_dense=self.on_dense * factor)

    def _plus(self, other: Any) -> Any:
        alike = isinstance(other, Implicit) and other.cells is self.cells
        if not alike or other.shape != self.shape or other.flipped != self.flipped:
            return None
        if self.scale is not other.scale and not np.array_equal(self.scale, other.scale):  # type: ignore[arg-type]
            return None
        out = replace(self, on_cells=self.on_cells + other.on_cells)
        if other.dense is self.dense or np.array_equal(other.dense, self.dense):
            return replace(out, on_dense=self.on_dense + other.on_dense)
        dense = np.vstack([self.dense.T, other.dense.T]).T
        return replace(out, dense=dense, on_dense=np.vstack([self.on_dense, other.on_dense]))

    def _matmul(self, right: Any) -> Any:
        if (isinstance(right, Implicit) and right.flipped) or np.ndim(right) > 2:
            return None
        if self.flipped:
            return self.cross(right)
        right = np.asarray(right)
        return self._with(self.on_cells @ right, self.on_dense @ right)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(own, Implicit) for own in options.get("out", ())):
            raise TypeError("An implicit matrix cannot be written to.")
        if (
            method == "__call__"
            and not options
            and (out := _implicitly(ufunc, *inputs)) is not None
        ):
            return out
        dense = (np.asarray(own) if isinstance(own, Implicit) else own for own in inputs)
        return getattr(ufunc, method)(*dense, **options)


def _implicitly(ufunc: Any, first: Any, second: Any = None, *_: Any) -> Any:
    """The result without the dense matrix; None if there is no such way."""
    left = isinstance(first, Implicit)
    if ufunc is np.negative:
        return first._times(-1.0)
    if ufunc is np.multiply:
        return first._times(second) if left else second._times(first)
    if ufunc in (np.add, np.subtract) and left and isinstance(second, Implicit):
        return first._plus(second if ufunc is np.add else -second)
    if ufunc is np.matmul and left:
        return first._matmul(second)
    if ufunc is np.matmul and np.ndim(first) <= 2:
        return second.T._matmul(np.asarray(first).T).T
    return None
