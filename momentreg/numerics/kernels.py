"""Products with n x n matrices that say how near each row is to each other row.

Estimators of conditional moments sum over all pairs of rows, with a weight that depends on the
conditioning variables z of both. The matrix of those weights is too large to store for big n, so
the classes here only multiply by it. ``GaussianKernel`` serves the method "smd", and ``Orthants``
serves "dl" (Dominguez and Lobato).

A *point* is a row of z. Both classes merge tied points, so their cost depends on the number of
distinct ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_sums, row_blocks
from momentreg.numerics.runtime.progress import progress

# The Gaussian kernel is stored for up to this many points.
DENSE_ROWS = 2000
# No entry of the low-rank approximation is further than this from the exact kernel.
ENTRY_ERROR = 1e-9
# The highest rank of that approximation. Above _RANK_ALWAYS_TRIED, it must also fit in _MOST_BYTES.
LONGEST_FACTOR = 800
_MOST_BYTES = 450e6
_RANK_ALWAYS_TRIED = 400
# Each round of the factorisation picks up to _PANEL_ROWS pivots among about _CANDIDATES points.
_PANEL_ROWS = 48
_CANDIDATES = 400
# A pivot's error is at least the largest error divided by this.
_PIVOT_RANGE = 30

# The most points for products that take quadratic time.
_MOST_EXACT_POINTS = 200_000
_MOST_ORTHANT_POINTS = 20_000
# About how many entries of a matrix are made at a time.
BLOCK_CELLS = 2**19


def gaussian(left: Array, right: Array) -> Array:
    """The matrix of ``exp(-|a - b|^2)``, for each row a of ``left`` and each row b of ``right``."""
    exponents = (2 * left) @ right.T
    exponents -= (left**2).sum(axis=1)[:, None]
    exponents -= (right**2).sum(axis=1)
    return np.exp(exponents, out=exponents)


def _product_by_blocks(rows_of: Callable[[slice], Array], n: int, values: Array) -> Array:
    """``M @ values``, for an n x n matrix M of which ``rows_of`` makes a few rows at a time."""
    product = np.empty((n, *values.shape[1:]))
    blocks = row_blocks(n, max(16, BLOCK_CELLS // n))
    with progress(len(blocks), "kernel") as advance:
        for block in blocks:
            product[block] = rows_of(block) @ values
            advance(1)
    return product


class GaussianKernel:
    """The matrix C with entries ``exp(-|z_i - z_j|^2)``, to be used as ``kernel @ values``.

    For few points C is stored, unless ``store`` is off. For many it is approximated as ``LL'`` by a
    pivoted Cholesky factorisation, if an L with few columns is accurate enough. Otherwise each
    product computes C again, a block of rows at a time.

    Attributes
    ----------
    points, codes
        The distinct points, centred; and the position among them of each row of the data.
    dense
        C on the distinct points, if it is stored.
    panels
        L', cut into *panels* of a few rows each, if C is approximated.
    """

    def __init__(self, points: Array, store: bool = True) -> None:
        self.points, codes = np.unique(points - points.mean(axis=0), axis=0, return_inverse=True)
        self.codes = codes.ravel()
        self.dense: Array | None = None
        self.panels: list[Array] | None = None
        n_points = len(self.points)
        self.is_stored = store and n_points <= DENSE_ROWS
        if self.is_stored:
            self.dense = gaussian(self.points, self.points)
        elif n_points > DENSE_ROWS:
            self.panels = self._factorise()
            if self.panels is None and n_points > _MOST_EXACT_POINTS:
                raise NotApplicableError(
                    "The kernel matrix of these conditioning variables has no accurate low-rank "
                    f"approximation, and the exact one is limited to {_MOST_EXACT_POINTS:,} "
                    f"distinct rows; there are {n_points:,}. Condition on fewer variables, or use "
                    "method='gmm', which takes splines of them as instruments."
                )

    def __matmul__(self, values: Array) -> Array:
        """``C @ values``, for a vector or a matrix with a row for each row of the data."""
        points = self.points
        sums = group_sums(values, self.codes, len(points))
        if self.dense is not None:
            product = self.dense @ sums
        elif self.panels is not None:
            product = np.zeros(sums.shape)
            for panel in self.panels:
                product += panel.T @ (panel @ sums)
        else:
            product = _product_by_blocks(
                lambda block: gaussian(points[block], points), len(points), sums
            )
        return product[self.codes]

    def __getstate__(self) -> dict[str, object]:
        # The stored matrix is far larger than the points that give it.
        return {**self.__dict__, "dense": None}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        if self.is_stored:
            self.dense = gaussian(self.points, self.points)

    def _factorise(self) -> list[Array] | None:
        """The panels of L', or None if L would need too many columns.

        ``C - LL'`` is positive semidefinite, so its largest diagonal entry bounds all its entries.
        Panels are added until that is below ``ENTRY_ERROR``.
        """
        n_points = len(self.points)
        affordable_rank = max(_MOST_BYTES / (8 * n_points), _RANK_ALWAYS_TRIED)
        highest_rank = int(min(affordable_rank, n_points / 4, LONGEST_FACTOR))
        errors = np.ones(n_points)  # The diagonal of C - LL'.
        rank = 0
        panels: list[Array] = []
        with progress(highest_rank, "kernel factor") as advance:
            while errors.max() >= ENTRY_ERROR:
                # Give up early if a third of the allowed rank has left a large error.
                is_hopeless = 3 * rank > highest_rank and errors.max() > 0.1
                if rank >= highest_rank or is_hopeless:
                    return None
                pivots, lower = self._next_pivots(errors, panels)
                remainder = self._remainder(pivots, slice(None), panels)
                panel = linalg.solve_triangular(lower, remainder, lower=True, check_finite=False)
                panels.append(panel)
                errors -= np.einsum("ij,ij->j", panel, panel)
                rank += len(pivots)
                advance(len(pivots))
        return panels

    def _remainder(self, rows: Array, columns: Array | slice, panels: list[Array]) -> Array:
        """Some rows and columns of ``C - LL'``, for the panels so far."""
        remainder = gaussian(self.points[rows], self.points[columns])
        for panel in panels:
            remainder -= panel[:, rows].T @ panel[:, columns]
        return remainder

    def _next_pivots(self, errors: Array, panels: list[Array]) -> tuple[Array, Array]:
        """The next panel's pivots, and the lower Cholesky factor of ``C - LL'`` on those points.

        Choosing several at once, among a sample of the points with large errors, lets the whole
        panel be computed by matrix products.
        """
        least_error = errors.max() / _PIVOT_RANGE
        poor = np.flatnonzero(errors >= max(least_error, ENTRY_ERROR))
        stride = math.ceil(len(poor) / _CANDIDATES)
        candidates = np.union1d(poor[::stride], errors.argmax())
        remainder = self._remainder(candidates, candidates, panels)
        lower, order, rank, _ = linalg.lapack.dpstrf(remainder, tol=least_error, lower=1)
        rank = min(rank, _PANEL_ROWS)
        # LAPACK counts from one.
        return candidates[order[:rank] - 1], np.tril(lower[:rank, :rank])


class Orthants:
    """Sums over the rows that lie below, or above, each row.

    Row j lies *below* row i if ``z_j <= z_i`` in every coordinate, so each row is below itself.

    Attributes
    ----------
    points, codes
        The distinct points, sorted; and the position among them of each row of the data.
    """

    def __init__(self, points: Array) -> None:
        self.points, codes = np.unique(points, axis=0, return_inverse=True)
        self.codes = codes.ravel()
        if points.shape[1] > 1 and len(self.points) > _MOST_ORTHANT_POINTS:
            raise NotApplicableError(
                "With several conditioning variables, 'dl' takes quadratic time and is limited "
                f"to {_MOST_ORTHANT_POINTS:,} distinct rows; there are {len(self.points):,}. "
                "Use method='smd'."
            )

    def sums(self, values: Array, below: bool) -> Array:
        """For each row, the sum of ``values`` over the rows below it, or else over those above."""
        by_point = group_sums(values, self.codes, len(self.points))
        if self.points.shape[1] == 1:
            # Sorted points on a line need only a running sum.
            if below:
                return by_point.cumsum(axis=0)[self.codes]
            return by_point[::-1].cumsum(axis=0)[::-1][self.codes]

        # Changing the signs turns above into below.
        points = self.points if below else -self.points

        def indicators(block: slice) -> Array:
            """Ones where the point of the column is below that of the row."""
            is_below = points[block, :1] >= points[:, 0]
            for coordinate in points.T[1:]:
                is_below &= coordinate[block, None] >= coordinate
            return is_below.astype(float)

        return _product_by_blocks(indicators, len(points), by_point)[self.codes]
