"""A stand-in for a tall matrix whose columns combine many dummies and a few dense columns.

A model with hundreds of dummies has a wide matrix, which turns dense once its columns are
orthogonalised. But it is still

    M = diag(scale) D A + X B,

for the dummies D, a few dense columns X, and small matrices A and B. ``Implicit`` keeps those
pieces. Products, sums and scaling work on them, at the cost of a pass over the dummies' codes.
Any other operation first writes M out, if there is memory for it, so it is slower but right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.numerics.runtime.memory import require_memory
from momentreg.numerics.virtual.base import Array, Virtual, is_full_slice
from momentreg.numerics.virtual.cells import Cells

# A result with no more columns than this is written out as an array.
THIN = 12
# XB is added this many columns at a time, so that no second matrix as large as M is made.
_COLUMNS_AT_A_TIME = 16
# Up to this many rows are written out without a check of the memory. The blocks of a pass are no
# longer, and would otherwise each pay for one.
_UNCHECKED_ROWS = 8192
_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Implicit(Virtual):
    """The (n, width) matrix ``M = diag(scale) D A + X B``, or its transpose.

    Attributes
    ----------
    cells
        The (n, dummies) matrix D, kept as codes. Its methods give D's products with arrays.
    scale
        A multiplier for each row of D; None means ones.
    on_cells
        A, of shape (dummies, width).
    dense
        X, of shape (n, few). Its rows are already scaled.
    on_dense
        B, of shape (few, width).
    transposed
        Whether this stands for M' and not for M.
    """

    cells: Cells
    scale: Array | None
    on_cells: Array
    dense: Array
    on_dense: Array
    transposed: bool = False
    ndim = 2
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        n, width = len(self.dense), self.on_cells.shape[1]
        return (width, n) if self.transposed else (n, width)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def T(self) -> Implicit:
        return replace(self, transposed=not self.transposed)

    # Writing it out.

    def _written_out(self, rows: Any = _ALL) -> Array:
        """Some rows of M as an array. It is the caller's job to check the memory."""
        matrix = self.cells.times(self.on_cells, rows)
        if self.scale is not None:
            matrix *= self.scale[rows, None]
        dense = self.dense[rows]
        for start in range(0, matrix.shape[1], _COLUMNS_AT_A_TIME):
            columns = slice(start, start + _COLUMNS_AT_A_TIME)
            matrix[:, columns] += (self.on_dense[:, columns].T @ dense.T).T
        return matrix

    def _require_memory(self, n_rows: int) -> None:
        """Refuse unless this many rows as wide as M fit in memory, with room for one copy."""
        width = self.on_cells.shape[1]
        require_memory(
            2 * n_rows * width,
            f"These {width:,} columns, which this calculation must hold in memory at once,",
            "Use absorb= for a control with many levels, or fit('ujive') for an instrument with "
            "many levels.",
        )

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """The matrix written out, or a ``DataError`` if it would not fit in memory."""
        self._require_memory(len(self.dense))
        matrix = self._written_out().astype(dtype or float, copy=False)
        return matrix.T if self.transposed else matrix

    def __getattr__(self, name: str) -> Any:
        """Any other member of an array, such as ``max``, is that of the matrix written out."""
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        matrix = np.asarray(self)
        # A change to this copy would be lost without a word.
        matrix.flags.writeable = False
        return getattr(matrix, name)

    # Indexing.

    def __getitem__(self, key: Any) -> Any:
        """Whole columns stay implicit if they are many, and chosen rows are written out."""
        keys = key if isinstance(key, tuple) else (key, _ALL)
        if len(keys) != 2 or not all(map(_picks_along_one_axis, keys)):
            return np.asarray(self)[key]
        rows, columns = keys[::-1] if self.transposed else keys
        if is_full_slice(rows):
            picked = self._with_coefficients(self.on_cells[:, columns], self.on_dense[:, columns])
        elif isinstance(columns, slice) and (isinstance(rows, slice) or np.ndim(rows) == 1):
            picked = self._submatrix(rows, columns)
        else:
            return np.asarray(self)[key]
        return picked.T if self.transposed else picked

    def _submatrix(self, rows: Any, columns: slice) -> Array:
        """``M[rows, columns]`` as an array, for a slice or a vector that picks rows."""
        narrowed = replace(
            self, on_cells=self.on_cells[:, columns], on_dense=self.on_dense[:, columns]
        )
        n_rows = len(self.cells.codes[rows])
        if n_rows > _UNCHECKED_ROWS:
            narrowed._require_memory(n_rows)
        return narrowed._written_out(rows)

    def __iter__(self) -> Iterator[Array]:
        """The rows, read-only. Those of M' are written out one at a time."""
        vectors = (self[j] for j in range(len(self))) if self.transposed else np.asarray(self)
        for vector in vectors:
            vector.flags.writeable = False
            yield vector

    def _with_coefficients(self, on_cells: Array, on_dense: Array) -> Any:
        """M with another A and B, and not transposed. A vector or a thin matrix is an array."""
        if on_cells.ndim == 1:
            column = replace(self, on_cells=on_cells[:, None], on_dense=on_dense[:, None])
            return column._written_out()[:, 0]
        matrix = replace(self, on_cells=on_cells, on_dense=on_dense, transposed=False)
        return matrix if on_cells.shape[1] > THIN else matrix._written_out()

    # What every stand-in provides.

    def blocks(self) -> list[slice]:
        """One block of all rows, since its products make no large temporaries."""
        return [_ALL]

    def squares(self) -> Array:
        """Each column's sum of squares: the diagonal of M'M, which rounding can take below zero."""
        return np.maximum(self._cross(self).diagonal(), 0.0)

    def group_sums(self, codes: Array, n_groups: int) -> Array:
        """The (n_groups, width) sums of M's rows. With many groups this is nearly as large as M."""
        self._require_memory(n_groups)
        sums = self.cells.group_sums(self.scale, codes, n_groups) @ self.on_cells
        dense_sums = np.array([np.bincount(codes, column, n_groups) for column in self.dense.T])
        sums += dense_sums.T @ self.on_dense
        return sums

    def beside(self, columns: Array) -> Implicit:
        """The columns of M followed by ``columns``, still implicit."""
        # The new columns join X, and an identity matrix within B passes them through.
        n_new = columns.shape[1]
        on_dense = np.pad(self.on_dense, (0, n_new))
        on_dense[-n_new:, -n_new:] = np.eye(n_new)
        return replace(
            self,
            on_cells=np.pad(self.on_cells, ((0, 0), (0, n_new))),
            dense=np.vstack([self.dense.T, columns.T]).T,
            on_dense=on_dense,
        )

    def known_root(self) -> Array:
        """A small R with ``R'R = M'M``.

        Suppose that a combination of the columns is zero. In a root taken from M'M itself, its
        length would be about the square root of the rounding error, too large to count as zero.
        So A on top of B is first factorised as QU. The cross-product is taken with Q in their
        place, and its root is multiplied by U.
        """
        orthonormal, upper = np.linalg.qr(np.vstack([self.on_cells, self.on_dense]))
        n_dummies = len(self.on_cells)
        with_q = replace(self, on_cells=orthonormal[:n_dummies], on_dense=orthonormal[n_dummies:])
        eigenvalues, vectors = np.linalg.eigh(with_q._cross(with_q))
        return (vectors * np.sqrt(np.maximum(eigenvalues, 0.0))).T @ upper

    # Operators. ``_times``, ``_plus`` and ``_matmul`` return None if M must be written out.

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        """NumPy calls this for operators. It writes M out only if it has to."""
        if any(isinstance(target, Implicit) for target in options.get("out", ())):
            raise TypeError("An implicit matrix cannot be written to.")
        if method == "__call__" and not options:
            result = _apply_implicitly(ufunc, *inputs)
            if result is not None:
                return result
        arrays = (np.asarray(item) if isinstance(item, Implicit) else item for item in inputs)
        return getattr(ufunc, method)(*arrays, **options)

    def _times(self, multiplier: Any) -> Implicit | None:
        """``self * multiplier``, for a number or a vector that runs along the last axis."""
        if isinstance(multiplier, Implicit) or np.shape(multiplier) not in ((), self.shape[1:]):
            return None
        scales_rows = self.transposed and np.ndim(multiplier) == 1
        if not scales_rows:
            return replace(
                self, on_cells=self.on_cells * multiplier, on_dense=self.on_dense * multiplier
            )
        # An unchanged scale lets the product be added to others without being written out.
        if multiplier[0] == 1 and (multiplier == 1).all():
            return self
        dense = (self.dense.T * multiplier).T
        # Adding zero makes a copy in floats.
        return replace(self, scale=_joint_scale(self.scale, multiplier + 0.0), dense=dense)

    def _plus(self, other: Implicit) -> Implicit | None:
        """``self + other``, if both have the same shape and the same scaled dummies."""
        if other.cells is not self.cells:
            return None
        if other.shape != self.shape or other.transposed != self.transposed:
            return None
        if not _are_equal(self.scale, other.scale):
            return None
        on_cells = self.on_cells + other.on_cells
        if _are_equal(self.dense, other.dense):
            return replace(self, on_cells=on_cells, on_dense=self.on_dense + other.on_dense)
        return replace(
            self,
            on_cells=on_cells,
            dense=np.vstack([self.dense.T, other.dense.T]).T,
            on_dense=np.vstack([self.on_dense, other.on_dense]),
        )

    def _matmul(self, right: Any) -> Any:
        """``self @ right``."""
        if (isinstance(right, Implicit) and right.transposed) or np.ndim(right) > 2:
            return None
        if self.transposed:
            return self._cross(right)
        right = np.asarray(right)
        return self._with_coefficients(self.on_cells @ right, self.on_dense @ right)

    def _cross(self, other: Any) -> Array:
        """``M' other``, for a tall vector or matrix, whether or not ``self`` is transposed."""
        if isinstance(other, Implicit) and other.cells is self.cells:
            return self._cross_with_same_dummies(other)
        other = np.asarray(other, dtype=float)
        columns = other.reshape(len(other), -1)
        product = self.on_cells.T @ self.cells.sums(columns, self.scale)
        product += self.on_dense.T @ (self.dense.T @ columns)
        return product if other.ndim == 2 else product[:, 0]

    def _cross_with_same_dummies(self, other: Implicit) -> Array:
        """``M'N = A'(D' diag(scale) N) + B'(X'N)``, where N is implicit with the same D."""
        dummies_by_other = self.cells.gram(_joint_scale(self.scale, other.scale)) @ other.on_cells
        dummies_by_other_dense = self.cells.sums(other.dense, self.scale)
        dummies_by_other += dummies_by_other_dense @ other.on_dense

        if other.dense is self.dense and other.scale is self.scale:
            other_dummies_by_dense = dummies_by_other_dense
        else:
            other_dummies_by_dense = self.cells.sums(self.dense, other.scale)
        dense_by_other = other_dummies_by_dense.T @ other.on_cells
        dense_by_other += self.dense.T @ other.dense @ other.on_dense
        return self.on_cells.T @ dummies_by_other + self.on_dense.T @ dense_by_other


def _apply_implicitly(ufunc: Any, first: Any, second: Any = None, *_: Any) -> Any:
    """``ufunc(first, second)``, of which one is implicit; None if that needs it written out."""
    first_is_implicit = isinstance(first, Implicit)
    if ufunc is np.negative:
        return first._times(-1.0)
    if ufunc is np.multiply:
        return first._times(second) if first_is_implicit else second._times(first)
    if ufunc in (np.add, np.subtract) and first_is_implicit and isinstance(second, Implicit):
        return first._plus(second if ufunc is np.add else -second)
    if ufunc is np.matmul and first_is_implicit:
        return first._matmul(second)
    if ufunc is np.matmul and np.ndim(first) <= 2:
        return second.T._matmul(np.asarray(first).T).T
    return None


def _picks_along_one_axis(key: Any) -> bool:
    """Whether an index is a number, a slice or a vector."""
    return key is not None and key is not Ellipsis and np.ndim(key) <= 1


def _joint_scale(first: Array | None, second: Array | None) -> Array | None:
    """The product of two scales of the rows, where None stands for ones."""
    if first is None:
        return second
    if second is None:
        return first
    return first * second


def _are_equal(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)
