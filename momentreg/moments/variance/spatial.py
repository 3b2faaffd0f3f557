"""Conley's dependence: a kernel in the distance between places on the globe."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import NotApplicableError
from momentreg.moments.variance.dependence import CloseRows, Dependence, Memory, Units
from momentreg.numerics.arrays import Array, group_sums, row_blocks

RADIUS = 6371.0
# Beyond the first, pairs are found again for each product, so many at a time.
STORED_PAIRS, _BLOCK_PAIRS = 1e8, 4e6
_NO_BOOTSTRAP = (
    "No bootstrap here keeps the correlation between nearby places. Refit with cluster= on regions."
)


class Spatial(Dependence):
    """K is ``1 - distance / cutoff``, or one, up to the cutoff in km."""

    definite = False
    if_indefinite = "Conley's kernels allow that; try a shorter cutoff, or the Bartlett kernel."

    def __init__(self, lat: Array, lon: Array, cutoff: float, kernel: str) -> None:
        self.cutoff, self.kernel = cutoff, kernel
        places, self.codes = np.unique(lat + 1j * (lon % 360), return_inverse=True)
        north, east = np.radians(places.real), np.radians(places.imag)
        flat = np.cos(north)
        self.points = np.column_stack([flat * np.cos(east), flat * np.sin(east), np.sin(north)])
        self.chord = 2 * np.sin(min(cutoff / (2 * RADIUS), np.pi / 2)) * (1 + 1e-12)
        tree = _tree(self.points)
        self.pairs = int(tree.count_neighbors(tree, self.chord))
        if self.pairs == len(self.points) ** 2 and (kernel != "bartlett" or self.pairs == 1):
            self.why_all_cancels = (
                f"All places lie within the cutoff of {cutoff:g} km of each other, so the sample "
                "acts as one cluster. Use a shorter cutoff."
            )
        self.stored = list(self._pieces()) if self.pairs <= STORED_PAIRS else None

    def _pieces(self) -> Iterator[tuple[slice, Any]]:
        """The rows of K for the distinct places, in blocks."""
        size, tree = len(self.points), _tree(self.points)
        for block in row_blocks(size, max(int(size * _BLOCK_PAIRS / self.pairs), 1)):
            own = self.points[block]
            near = _tree(own).sparse_distance_matrix(tree, self.chord, output_type="ndarray")
            distance = 2 * RADIUS * np.arcsin(np.minimum(near["v"] / 2, 1.0))
            weight = 1 - (self.kernel == "bartlett") * np.minimum(distance / self.cutoff, 1.0)
            cells = (near["i"].astype(np.int32), near["j"].astype(np.int32))
            yield block, sparse.csr_array((weight, cells), shape=(len(own), size))

    def apply(self, values: Array) -> Array:
        sums = np.ascontiguousarray(group_sums(values, self.codes, len(self.points)))
        out = np.empty_like(sums)
        for block, piece in self.stored or self._pieces():
            out[block] = piece @ sums
        return out[self.codes]

    def memory(self, values: Array, least: float = 0.0) -> Memory:
        """Their variance over that under the uniform kernel, if neighbours add clearly to it."""
        sums = np.ascontiguousarray(group_sums(values, self.codes, len(self.points)))
        own, whole = np.zeros((2, values.shape[1]))
        for block, piece in self.stored or self._pieces():
            own += (sums[block] * (piece @ sums)).sum(axis=0)
            flat = sparse.csr_array((np.ones(piece.nnz), piece.indices, piece.indptr), piece.shape)
            whole += (sums[block] * (flat @ sums)).sum(axis=0)
        clear = own > 1.25 * (sums**2).sum(axis=0)
        return Memory(float((own / np.maximum(own, whole))[clear].min(initial=1.0)))

    def units(self, n: int) -> Units:
        return Units("places", len(self.points), self.codes)

    def degrees_of_freedom(self, n: int, spare: int) -> int:
        return spare

    def small_factor(self, n: int, spare: int) -> float:
        return n / spare

    def resampled(self, n: int) -> Units:
        raise NotApplicableError(_NO_BOOTSTRAP)

    def shortest_block(self) -> float:
        raise NotApplicableError(_NO_BOOTSTRAP)

    def close_rows(self) -> CloseRows:
        """Two staggered grids of cubes, whose side is twice the cutoff."""
        grids = (np.floor(self.points / (2 * self.chord) + shift) for shift in (0.25, 0.75))
        cells = (np.unique(grid, axis=0, return_inverse=True)[1].ravel() for grid in grids)
        return CloseRows(tuple(cell[self.codes] for cell in cells), "close in space")

    def describe(self) -> str:
        return f"{self.kernel} kernel, cutoff = {self.cutoff:g} km, {len(self.points):,} places"


def _tree(points: Array) -> Any:
    from scipy.spatial import cKDTree

    return cKDTree(points)
