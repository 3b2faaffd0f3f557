"""Functions of the diagonal blocks of a projection, one block for each row or cluster."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from momentreg.errors import NotApplicableError
from momentreg.numerics.arrays import Array, group_members, row_blocks, scaled
from momentreg.numerics.leverage.hat import CELLS, MOST_LEVELS, NEAR_ONE, Hat
from momentreg.numerics.runtime.memory import require_memory

Function = Callable[[Array], Array]
_SMALL = 48


def power_of_rest(power: float) -> Function:
    """``(1 - h)^power``, and zero where h is one."""
    return lambda h: (h < 1 - NEAR_ONE) * np.maximum(1 - h, NEAR_ONE) ** power


def is_one(h: Array) -> Array:
    return 1.0 * (h >= 1 - NEAR_ONE)


class Blocks(ABC):
    """``whole`` counts the dimensions of the span that lie within one row or cluster."""

    whole: int

    @abstractmethod
    def apply(self, function: Function, values: Array) -> Array:
        """``function(P_cc) values_c`` in every block, for a function of the eigenvalues."""

    @abstractmethod
    def traces(self, function: Function) -> Array:
        """The trace of ``function(P_cc)`` in every block, for a function that is zero at zero."""


def blocks(hat: Hat, codes: Array | None) -> Blocks:
    return _Rows(hat) if codes is None else _Clusters(hat, codes)


class _Rows(Blocks):
    def __init__(self, hat: Hat) -> None:
        self.leverage = hat.diagonal
        self.whole = int(is_one(self.leverage).sum())

    def apply(self, function: Function, values: Array) -> Array:
        return scaled(values, function(self.leverage))

    def traces(self, function: Function) -> Array:
        return function(self.leverage)


class _Clusters(Blocks):
    """Levels of the largest factor that lie within a cluster are eigenvectors as they stand.

    Of the rest, ``P_cc = FF'``. Small clusters keep its eigenvectors, in batches of one size. A
    large cluster keeps F, and the eigenvectors of F'F.
    """

    def __init__(self, hat: Hat, codes: Array) -> None:
        self.hat, self.split = hat, np.zeros(hat.main.shape[1], dtype=bool)
        self.codes = codes
        home = np.empty(len(self.split), dtype=codes.dtype)
        if hat.factors:
            levels = hat.factors[0]
            home[levels] = codes
            self.split[levels[home[levels] != codes]] = True
        self.nested = hat.main[:, np.flatnonzero(~self.split)]
        sizes = np.bincount(codes).astype(float)
        self.nested_counts = np.bincount(home[~self.split], minlength=len(sizes))
        kept = sizes @ np.minimum(sizes, hat.width + _SMALL)
        kept += (np.minimum(sizes, hat.width + self.split.sum()) ** 2).sum()
        require_memory(kept, "The clusters' leverages", "Use smaller clusters, or fewer columns.")
        self.small: list[tuple[Array, Array, Array]] = []
        self.large: list[tuple[Array, Array, Array, Any, Array]] = []
        for members in group_members(codes):
            size = members.shape[1]
            if size > max(_SMALL, hat.width):
                self.large += map(self._large, members)
            else:
                step = max(1, CELLS // (size * max(size, hat.width)))
                self.small += (self._small(members[b]) for b in row_blocks(len(members), step))
        spectra = (entry[1] for entry in (*self.small, *self.large))
        self.whole = self.nested.shape[1] + int(sum(is_one(h).sum() for h in spectra))

    def _small(self, rows: Array) -> tuple[Array, Array, Array]:
        part = self.hat.coordinates(rows.ravel()).reshape(*rows.shape, self.hat.width)
        block = part @ part.transpose(0, 2, 1)
        if self.split.any():
            levels = self.hat.factors[0][rows]
            own = self.hat.entries[rows] * self.split[levels]
            block += (levels[:, :, None] == levels[:, None]) * own[:, :, None] * own[:, None]
        return rows, *np.linalg.eigh(block)

    def _large(self, rows: Array) -> tuple[Array, Array, Array, Any, Array]:
        part, dummies = self.hat.coordinates(rows), sparse.csr_array((len(rows), 0))
        if self.split.any():
            levels = np.unique(self.hat.factors[0][rows])
            dummies = self.hat.main[rows][:, levels[self.split[levels]]]
        if dummies.shape[1] > MOST_LEVELS:
            raise NotApplicableError(
                f"This needs leverages, and one cluster shares {dummies.shape[1]:,} levels with "
                f"others; the limit is {MOST_LEVELS:,}. Use cov_type='CR3', or smaller clusters."
            )
        link = dummies.T @ part
        cross = np.block([[(dummies.T @ dummies).toarray(), link], [link.T, part.T @ part]])
        spectrum, vectors = np.linalg.eigh(cross)
        kept = spectrum > 1e-14
        return rows, spectrum[kept], vectors[:, kept] / np.sqrt(spectrum[kept]), dummies, part

    def apply(self, function: Function, values: Array) -> Array:
        """``f(P) = f(0) I + L (f(h) - f(0)) L'``, for the eigenvectors L with eigenvalues h."""
        zero, one = function(np.array([0.0, 1.0]))
        tall = values.reshape(len(values), -1)
        out = zero * tall + (one - zero) * (self.nested @ (self.nested.T @ tall))
        for rows, spectrum, vectors in self.small:
            inner = vectors.transpose(0, 2, 1) @ tall[rows]
            out[rows] += vectors @ ((function(spectrum) - zero)[..., None] * inner)
        for rows, spectrum, vectors, dummies, part in self.large:
            inner = vectors.T @ np.vstack([dummies.T @ tall[rows], part.T @ tall[rows]])
            inner, cut = vectors @ scaled(inner, function(spectrum) - zero), dummies.shape[1]
            out[rows] += dummies @ inner[:cut] + part @ inner[cut:]
        return out.reshape(values.shape)

    def traces(self, function: Function) -> Array:
        out = self.nested_counts * function(np.ones(1))
        for rows, spectrum, *_ in (*self.small, *self.large):
            out[self.codes[rows[..., 0]]] += function(spectrum).sum(axis=-1)
        return out
