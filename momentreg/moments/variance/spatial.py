"""Conley's dependence: rows may be correlated if their places on the globe are close.

It is a ``Dependence``: the matrix K in a covariance ``V'KV``, where V has a row for each row of the
data. A *place* is a distinct pair of coordinates. Rows at one place are summed first, so that K is
needed only between places, where it is sparse.

Places are held as points on the unit sphere. A k-d tree finds the pairs whose straight-line
distance, the *chord*, is short enough, so that the date line needs no care.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.moments.variance.dependence import Dependence
from momentreg.moments.variance.records import CapturedVariance, CloseRows, Units
from momentreg.numerics.arrays import Array, group_sums, row_blocks

#: The Earth's radius in km.
RADIUS = 6371.0
#: With more close pairs than this, K is not stored, and each product finds the pairs again.
STORED_PAIRS = 1e8
# About this many pairs are found at a time.
_BLOCK_PAIRS = 4e6
# A column shows spatial correlation if neighbours raise its variance by this multiple.
_CLEAR_CORRELATION = 1.15


class Spatial(Dependence):
    """A kernel in the distance between places, whose ``lat`` and ``lon`` are in degrees.

    K is zero beyond ``cutoff`` km. Within it, K is ``1 - distance / cutoff`` for the "bartlett"
    kernel, and one for the "uniform" kernel.

    Attributes
    ----------
    codes : array of int
        Each row's place.
    points : array of shape (places, 3)
        The places on the unit sphere.
    chord : float
        The cutoff, as a straight-line distance between such points.
    n_pairs : int
        The number of ordered pairs of places within the cutoff, each place with itself included.
    """

    spatial = True
    why_indefinite = (
        "That can happen with Conley's kernels. Try a shorter cutoff, or the Bartlett kernel."
    )
    _why_no_bootstrap = (
        "No bootstrap here keeps the correlation between nearby places. Refit with cluster= on "
        "regions."
    )

    def __init__(self, lat: Array, lon: Array, cutoff: float, kernel: str) -> None:
        self.cutoff = cutoff
        self.kernel = kernel
        # As complex numbers, pairs of coordinates can be sorted and compared in one pass.
        places, self.codes = np.unique(lat + 1j * (lon % 360), return_inverse=True)
        self.points = _on_unit_sphere(places.real, places.imag)
        # The margin keeps a pair that lies exactly at the cutoff from being lost to rounding.
        self.chord = 2 * np.sin(min(cutoff / (2 * RADIUS), np.pi / 2)) * (1 + 1e-12)
        tree = _tree(self.points)
        self.n_pairs = int(tree.count_neighbors(tree, self.chord))
        all_are_close = self.n_pairs == len(self.points) ** 2
        # K is then all ones, unless Bartlett's kernel tells different places apart.
        if all_are_close and (kernel != "bartlett" or len(self.points) == 1):
            self.why_all_cancels = (
                f"All places lie within the cutoff of {cutoff:g} km of each other, so the sample "
                "acts as one cluster. Use a shorter cutoff."
            )
        self._stored = list(self._find_blocks()) if self.n_pairs <= STORED_PAIRS else None

    def _find_blocks(self) -> Iterator[tuple[slice, Any]]:
        """Each block of places, with its rows of K between places as a sparse matrix."""
        n_places = len(self.points)
        tree = _tree(self.points)
        places_per_block = max(int(n_places * _BLOCK_PAIRS / self.n_pairs), 1)
        for block in row_blocks(n_places, places_per_block):
            points = self.points[block]
            # Records of the two places' positions, "i" and "j", and of their chord, "v".
            pairs = _tree(points).sparse_distance_matrix(tree, self.chord, output_type="ndarray")
            if self.kernel == "bartlett":
                distance = 2 * RADIUS * np.arcsin(np.minimum(pairs["v"] / 2, 1.0))
                entries = 1 - np.minimum(distance / self.cutoff, 1.0)
            else:
                entries = np.ones(len(pairs))
            cells = (pairs["i"].astype(np.int32), pairs["j"].astype(np.int32))
            yield block, sparse.csr_array((entries, cells), shape=(len(points), n_places))

    def _blocks(self) -> Iterable[tuple[slice, Any]]:
        """The blocks of K between places: those that are stored, or else found anew."""
        return self._find_blocks() if self._stored is None else self._stored

    def _sums_by_place(self, values: Array) -> Array:
        return np.ascontiguousarray(group_sums(values, self.codes, len(self.points)))

    def apply(self, values: Array) -> Array:
        """``K @ values``: sum by place, apply the kernel, and give each row its place's value."""
        sums = self._sums_by_place(values)
        products = np.empty_like(sums)
        for block, kernel_rows in self._blocks():
            products[block] = kernel_rows @ sums
        return products[self.codes]

    def units(self, n_rows: int) -> Units:
        """The places, whose number limits the rank of a covariance."""
        return Units("places", len(self.points), self.codes)

    def close_rows(self) -> CloseRows:
        """The cells of two staggered grids of cubes, whose side is twice the cutoff."""
        groupings = []
        for shift in (0.25, 0.75):
            corners = np.floor(self.points / (2 * self.chord) + shift)
            cube_of_place = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
            groupings.append(cube_of_place[self.codes])
        return CloseRows(tuple(groupings), "close in space")

    def rank(self, n_rows: int) -> int:
        """The highest rank of a covariance: the places less one, as influence rows sum to zero."""
        return len(self.points) - 1

    def degrees_of_freedom(self, n_rows: int, residual_df: int) -> int:
        """Those of the residuals, as for independent rows."""
        return residual_df

    def small_sample_correction(self, n_rows: int, residual_df: int) -> float:
        """``n / (n - k)``, as for independent rows."""
        return n_rows / residual_df

    def describe(self) -> str:
        """The kernel, the cutoff and the number of places, for a summary."""
        return f"{self.kernel} kernel, cutoff = {self.cutoff:g} km, {len(self.points):,} places"

    def captured_variance(self, values: Array, known_rho: float = 0.0) -> CapturedVariance:
        """The least ratio of a column's variance under this kernel to that under the uniform one.

        Only the columns to whose variance the neighbours clearly add are counted. ``known_rho``
        is ignored, as it is an autocorrelation in time.
        """
        sums = self._sums_by_place(values)
        with_kernel = np.zeros(values.shape[1])
        with_uniform = np.zeros(values.shape[1])
        for block, kernel_rows in self._blocks():
            ones = (np.ones(kernel_rows.nnz), kernel_rows.indices, kernel_rows.indptr)
            uniform_rows = sparse.csr_array(ones, kernel_rows.shape)
            with_kernel += (sums[block] * (kernel_rows @ sums)).sum(axis=0)
            with_uniform += (sums[block] * (uniform_rows @ sums)).sum(axis=0)
        is_correlated = with_kernel > _CLEAR_CORRELATION * (sums**2).sum(axis=0)
        shares = with_kernel / np.maximum(with_kernel, with_uniform)
        return CapturedVariance(float(shares[is_correlated].min(initial=1.0)))


def _on_unit_sphere(lat: Array, lon: Array) -> Array:
    """The points (x, y, z) for latitudes and longitudes in degrees."""
    north, east = np.radians(lat), np.radians(lon)
    from_axis = np.cos(north)
    return np.column_stack([from_axis * np.cos(east), from_axis * np.sin(east), np.sin(north)])


def _tree(points: Array) -> Any:
    """A k-d tree of the points. SciPy's module is slow to import, so that waits until now."""
    from scipy.spatial import cKDTree

    return cKDTree(points)
