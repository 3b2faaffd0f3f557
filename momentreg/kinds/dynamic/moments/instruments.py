"""The instruments of a panel, held as shifts of a few variables and never padded with zeros."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.kinds.dynamic.moments.transforms import Coupling
from momentreg.numerics.arrays import BLOCK_ROWS, Array, row_blocks

_BLOCK_CELLS = 1_000_000


@dataclass(frozen=True)
class PanelInstruments:
    """``bank`` has a row for each variable and period, and a column for each entity.

    In field s, the bank's ``rows[s]`` are the instruments of the moments ``places[s]``, for the
    entities that ``mask[s]`` marks.
    """

    bank: Array
    rows: list[Array]
    places: list[Array]
    mask: Array
    q: int

    def blocks(self) -> list[slice]:
        """Entities whose instruments fit in the cache together."""
        cells = sum(map(len, self.rows)) + 1
        return row_blocks(self.bank.shape[1], min(max(_BLOCK_CELLS // cells, 64), BLOCK_ROWS))

    def each(self, block: slice) -> Iterator[tuple[int, Array, Array]]:
        """Each field, with its moments and their instruments, which are not masked."""
        for s, (rows, places) in enumerate(zip(self.rows, self.places)):
            if len(rows):
                yield s, places, self.bank[rows, block]

    def only(self, kept: list[int]) -> PanelInstruments:
        number = np.full(self.q, -1)
        number[kept] = np.arange(len(kept))
        rows = [rows[number[places] >= 0] for rows, places in zip(self.rows, self.places)]
        places = [number[places][number[places] >= 0] for places in self.places]
        return replace(self, rows=rows, places=places, q=len(kept))

    def loadings(self, direction: Array, block: slice) -> Array:
        """``Z_i direction``, indexed by field, by any column of ``direction``, and by entity."""
        mask = self.mask[:, block]
        out = np.zeros((len(mask), *direction.shape[1:], mask.shape[1]))
        for s, places, values in self.each(block):
            out[s] = direction[places].T @ values * mask[s]
        return out

    def gram(self, couplings: Iterable[Coupling], weight: Array) -> Array:
        """``sum_i weight_i Z_i'HZ_i``."""
        half, entries = np.zeros((self.q, self.q)), list(couplings)
        for block in self.blocks():
            own = {s: values * self.mask[s, block] for s, _, values in self.each(block)}
            for a, b, entry in entries:
                if a in own and b in own:
                    factor = _at(entry, block) * weight[block] / (1 + (a == b))
                    half[self.places[a][:, None], self.places[b]] += own[a] @ (own[b] * factor).T
        return half + half.T

    def pairing(
        self, couplings: Iterable[Coupling], left: Array, right: Array, block: slice
    ) -> Array:
        """The rows ``left'Z_i'HZ_i right``, for a vector and a matrix."""
        x, y = self.loadings(left, block), self.loadings(right, block)
        applied = np.zeros(x.shape)
        for a, b, entry in couplings:
            applied[a] += _at(entry, block) * x[b]
            if a != b:
                applied[b] += _at(entry, block) * x[a]
        return np.einsum("sn,skn->kn", applied, y).T


def _at(entry: Array | float, block: slice) -> Array | float:
    return entry[block] if isinstance(entry, np.ndarray) else entry
