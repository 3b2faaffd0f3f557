"""Solve for the fixed effects that remain once the factor with the most levels is eliminated.

The matrix of their normal equations is a Schur complement. It is solved by conjugate gradients,
which need only products with sparse tables. Where levels are weakly connected those converge
slowly, and a sparse factorisation then speeds them up, if it is sure to be small.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import ConvergenceError
from momentreg.numerics.arrays import Array, reciprocal, scale_rows
from momentreg.numerics.runtime.progress import tick

# Up to this many levels, the matrix is formed as a dense array.
_EXPLICIT_LEVELS = 1000
# A factorisation is considered after _FIRST_STEPS steps, if more than _FEW_STEPS seem to be left.
_FIRST_STEPS = 4
_FEW_STEPS = 20
# Repeated entries are merged after this many products, or for more than a few columns at once.
_MERGED_AFTER = 40
_FEW_COLUMNS = 3
# Limits on the entries of the matrix and of its factor, and on the factorisation's multiplications.
_MOST_ENTRIES = 5e7
_MOST_WORK = 3e10
# On the diagonal, as the matrix is singular.
_RIDGE = 1e-9


class Schur:
    """Solves systems in the matrix ``diag(diagonal) + between - cross' diag(share) cross``.

    The matrix is singular, but the systems are consistent. The sparse tables may repeat entries,
    until enough products make merging them pay.

    Attributes
    ----------
    diagonal
        The total weight in each level of the remaining factors.
    between
        The weight at each pair of levels of two different remaining factors.
    cross
        The weight at each level of the eliminated factor (rows) and of the remaining (columns).
    share
        One over the total weight in each level of the eliminated factor.
    """

    def __init__(self, diagonal: Array, between: Any, cross: Any, share: Array) -> None:
        self.diagonal = diagonal
        self.between = between
        self.cross = cross
        self.share = share
        self.scale = reciprocal(diagonal)[:, None]
        self.products = 0
        self.matrix = self._start()

    def _start(self) -> Any:
        """The matrix itself, if it is small."""
        return self._formed().toarray() if len(self.diagonal) <= _EXPLICIT_LEVELS else None

    def _merge(self) -> None:
        self.between.sum_duplicates()
        self.cross.sum_duplicates()

    @cached_property
    def formation(self) -> float:
        """The multiplications that forming the matrix takes."""
        self._merge()
        return float((np.diff(self.cross.indptr) ** 2.0).sum())

    def _formed(self) -> Any:
        self._merge()
        removed = self.cross.T @ (sparse.diags(self.share) @ self.cross)
        return sparse.diags(self.diagonal) + self.between - removed

    def _times(self, values: Array) -> Array:
        if self.matrix is not None:
            return self.matrix @ values
        self.products += values.shape[1]
        if self.products > _MERGED_AFTER or values.shape[1] > _FEW_COLUMNS:
            self._merge()
        # SciPy is slower on two columns together than on each.
        few = values.shape[1] <= _FEW_COLUMNS
        back = self.cross.T
        parts = (
            self.between @ x - back @ scale_rows(self.cross @ x, self.share)
            for x in (values.T if few else [values])
        )
        return np.column_stack(list(parts)) + scale_rows(values, self.diagonal)

    @cached_property
    def _inverse(self) -> Callable[[Array], Array] | None:
        """A sparse factorisation, if its fill is sure to be small. Weakly connected levels form
        chains, which both slow the iterations and keep the matrix near a band."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        if self.formation > 4 * _MOST_ENTRIES:
            return None
        formed = self._formed()
        diagonal = self.diagonal
        matrix = (formed + sparse.diags(np.where(diagonal > 0, _RIDGE * diagonal, 1.0))).tocsr()
        # Levels that meet most others, as years do, go last.
        degrees = np.diff(matrix.indptr)
        hub = degrees > 10 * np.median(degrees)
        rest = np.flatnonzero(~hub)
        banded = reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)
        order = np.append(rest[banded], np.flatnonzero(hub))
        ordered = matrix[order][:, order].tocsc()
        firsts = np.minimum.reduceat(ordered.indices, ordered.indptr[:-1])
        heights = np.cumsum(np.bincount(firsts, minlength=len(order)) - 1.0)
        if heights.sum() > _MOST_ENTRIES or heights @ heights > _MOST_WORK:
            return None
        factor = splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
        back = np.argsort(order)
        self.matrix = formed if self.matrix is None else self.matrix
        return lambda values: factor.solve(values[order])[back]

    def _slow(self, size: Array, last: Array, tolerance: Array) -> bool:
        """Whether, at the last step's rate, the steps that are left cost more than a
        factorisation."""
        rate = np.minimum(size * reciprocal(last), 1.0)
        if not (size * rate**_FEW_STEPS > tolerance).any():
            return False
        return bool(
            (size * rate ** (4 * self.formation / (self.cross.nnz * len(size))) > tolerance).any()
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_inverse"}

    def solve(self, right: Array, tolerance: Array) -> Array:
        """All columns at once, by conjugate gradients; from a factorisation if those are slow.
        ``tolerance`` is on each one's squared residual."""
        solution = np.zeros_like(right)
        residual = right.copy()
        direction = np.zeros_like(right)
        image = np.zeros_like(right)
        last = np.zeros(right.shape[1])
        inverse = vars(self).get("_inverse")
        for step in range(10_000 + 2 * len(right)):
            adjusted = self.scale * residual
            size = _dots(residual, adjusted)
            active = size > tolerance
            if not active.any():
                return solution
            tick("absorbed effects")
            untried = step >= _FIRST_STEPS and "_inverse" not in vars(self)
            if untried and self._slow(size, last, tolerance):
                inverse = self._inverse
                last = last * (inverse is None)
            if inverse is None:
                direction = adjusted + active * size * reciprocal(last) * direction
                image = self._times(direction)
                bend = _dots(direction, image)
            else:
                # The ridge magnifies the rounding that lies in the null space, and that would
                # derail conjugate gradients. Conjugate residuals see only its product: zero.
                solved = inverse(residual)
                product = self._times(solved)
                size = _dots(adjusted, product)
                share = active * size * reciprocal(last)
                direction = solved + share * direction
                image = product + share * image
                bend = _dots(image, self.scale * image)
            length = active * size * reciprocal(bend)
            last = size
            solution += length * direction
            residual -= length * image
        raise ConvergenceError(
            "The absorbed fixed effects did not converge. That can happen when few rows link the "
            "levels of one factor to those of another. Absorb fewer factors, or keep the largest "
            "connected group of rows."
        )


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->j", left, right)
