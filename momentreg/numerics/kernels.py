"""Products with n x n kernel matrices that are never stored when n is large."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_sums, row_blocks
from momentreg.numerics.runtime.progress import progress

DENSE_ROWS = 2000
# No entry of the low-rank kernel is further than this from the exact one.
ENTRY_ERROR = 1e-9
LONGEST_FACTOR = 800
_FACTOR_BYTES, _ALWAYS_TRIED = 450e6, 400
EXACT_LIMIT = 200_000
ORTHANT_LIMIT = 20_000
BLOCK_CELLS = 2**19
_PANEL, _CANDIDATES = 48, 400


def gaussian(left: Array, right: Array) -> Array:
    """``exp(-|a - b|^2)`` for each pair of rows."""
    out = (2 * left) @ right.T
    out -= (left**2).sum(axis=1)[:, None]
    out -= (right**2).sum(axis=1)
    return np.exp(out, out=out)


def _blockwise(rows_of: Callable[[slice], Array], n: int, values: Array) -> Array:
    """Multiply by a square matrix that is produced a few rows at a time."""
    out = np.empty((n, *values.shape[1:]))
    blocks = row_blocks(n, max(16, BLOCK_CELLS // n))
    with progress(len(blocks), "kernel") as advance:
        for block in blocks:
            out[block] = rows_of(block) @ values
            advance(1)
    return out


class GaussianKernel:
    """The matrix ``exp(-|z_i - z_j|^2)``, with tied rows merged.

    It is stored when small (unless ``store`` is off), replaced by a pivoted Cholesky factor when
    that is short, and otherwise recomputed in row blocks for each product.
    """

    def __init__(self, points: Array, store: bool = True) -> None:
        self.points, codes = np.unique(points - points.mean(axis=0), axis=0, return_inverse=True)
        self.codes = codes.ravel()
        self.dense: Array | None = None
        self.panels: list[Array] | None = None
        size = len(self.points)
        self.stored = store and size <= DENSE_ROWS
        if size <= DENSE_ROWS:
            self.dense = gaussian(self.points, self.points) if store else None
            return
        self.panels = self._factor()
        if self.panels is None and size > EXACT_LIMIT:
            raise NotApplicableError(
                f"The kernel of these conditioning variables has no short factor, and exact "
                f"products are limited to {EXACT_LIMIT:,} distinct rows; there are {size:,}. "
                "Condition on fewer variables, or use method='gmm' on the spline basis."
            )

    def __getstate__(self) -> dict[str, object]:
        # The stored matrix is far larger than the points that give it.
        return {**self.__dict__, "dense": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        if self.stored:
            self.dense = gaussian(self.points, self.points)

    def _factor(self) -> list[Array] | None:
        """Rows of L' with K ~ LL'. The largest residual diagonal bounds every entry's error."""
        size = len(self.points)
        longest = int(min(max(_FACTOR_BYTES / (8 * size), _ALWAYS_TRIED), size / 4, LONGEST_FACTOR))
        rest, rank = np.ones(size), 0
        panels: list[Array] = []
        with progress(longest, "kernel factor") as advance:
            while (worst := rest.max()) >= ENTRY_ERROR:
                if rank >= longest or (3 * rank > longest and worst > 0.1):
                    return None
                pivots, lower = self._pivots(rest, panels)
                panel = self._remainder(pivots, slice(None), panels)
                panels.append(linalg.solve_triangular(lower, panel, lower=True, check_finite=False))
                rest -= np.einsum("ij,ij->j", panels[-1], panels[-1])
                rank += len(pivots)
                advance(len(pivots))
        return panels

    def _remainder(self, rows: Array, columns: Array | slice, panels: list[Array]) -> Array:
        """Part of what the factor so far leaves of the kernel."""
        out = gaussian(self.points[rows], self.points[columns])
        for panel in panels:
            out -= panel[:, rows].T @ panel[:, columns]
        return out

    def _pivots(self, rest: Array, panels: list[Array]) -> tuple[Array, Array]:
        """The next pivots and their factor. Choosing them among a few of the worst rows lets a
        whole panel be computed by matrix products."""
        poor = np.flatnonzero(rest >= max(rest.max() / 30, ENTRY_ERROR))
        rows = np.union1d(poor[:: -(-len(poor) // _CANDIDATES)], rest.argmax())
        remainder = self._remainder(rows, rows, panels)
        factor, order, rank, _ = linalg.lapack.dpstrf(remainder, tol=rest.max() / 30, lower=1)
        rank = min(rank, _PANEL)
        return rows[order[:rank] - 1], np.tril(factor[:rank, :rank])

    def __matmul__(self, values: Array) -> Array:
        sums = group_sums(values, self.codes, len(self.points))
        if self.dense is not None:
            out = self.dense @ sums
        elif self.panels is not None:
            out = np.zeros(sums.shape)
            for panel in self.panels:
                out += panel.T @ (panel @ sums)
        else:
            points = self.points
            out = _blockwise(lambda block: gaussian(points[block], points), len(points), sums)
        return out[self.codes]


class Orthants:
    """The matrix of indicators ``z_j <= z_i`` in every coordinate."""

    def __init__(self, points: Array) -> None:
        self.points, codes = np.unique(points, axis=0, return_inverse=True)
        self.codes = codes.ravel()
        if points.shape[1] > 1 and len(self.points) > ORTHANT_LIMIT:
            raise NotApplicableError(
                f"With several conditioning variables, 'dl' takes quadratic time and is limited "
                f"to {ORTHANT_LIMIT:,} distinct rows; there are {len(self.points):,}. "
                "Use method='smd'."
            )

    def sums(self, values: Array, below: bool) -> Array:
        """For each row, the sum of ``values`` over the rows below it, or above it."""
        sums = group_sums(values, self.codes, len(self.points))
        if self.points.shape[1] == 1:
            return (sums.cumsum(axis=0) if below else sums[::-1].cumsum(axis=0)[::-1])[self.codes]
        points = self.points if below else -self.points

        def indicators(block: slice) -> Array:
            inside = points[block, :1] >= points[:, 0]
            for column in points.T[1:]:
                inside &= column[block, None] >= column
            return inside.astype(float)

        return _blockwise(indicators, len(points), sums)[self.codes]
