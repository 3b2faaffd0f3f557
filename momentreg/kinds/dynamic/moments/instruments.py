"""The instrument matrices Z_i of a dynamic panel, stored without their zeros.

Z_i has a column for each moment, and a row for each *position* in entity i's stacked residuals:
first the transformed residual of each period, and then, in a system, each residual in levels. For
``gmm(y, 2:)`` and the periods 0 to 3, it is

                               moment 0   moment 1   moment 2
    position 0 (e in period 2)    y_i0       0          0
    position 1 (e in period 3)    0          y_i1       y_i0

Most entries are zero, and the others repeat. So only the distinct *cross-sections* are stored, each
one variable in one period for all entities: here y_0 and y_1. Two lists then say, for each
position, which cross-sections stand in that row and in which columns:

    section_ids = [[0], [1, 0]]        moment_ids = [[0], [1, 2]]
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.kinds.dynamic.moments.stacking import HEntry
from momentreg.numerics.arrays import BLOCK_ROWS, Array, row_blocks

# A block of entities holds about this many instrument values, so that they fit in the cache.
_BLOCK_CELLS = 1_000_000
_FEWEST_ENTITIES_IN_BLOCK = 64


@dataclass(frozen=True)
class PanelInstruments:
    """The matrices Z_i of all entities. In the methods, a ``block`` is a slice of the entities.

    Attributes
    ----------
    cross_sections : array, (cross-sections, entities)
        The distinct values.
    section_ids, moment_ids : list of integer arrays
        For each position, the cross-sections in that row of Z_i, and the column of each.
    present : boolean array, (positions, entities)
        Whether the entity has a residual at the position. If not, that row of Z_i counts as zero.
    q : int
        The number of moments.
    """

    cross_sections: Array
    section_ids: list[Array]
    moment_ids: list[Array]
    present: Array
    q: int

    @property
    def n_entities(self) -> int:
        """The number of matrices Z_i."""
        return self.cross_sections.shape[1]

    def by_position(self, block: slice) -> Iterator[tuple[int, Array, Array]]:
        """Yield (position, its moments, their instruments) for each position that has any.

        The instruments are a fresh array, of shape (its moments, entities). They are not set to
        zero for entities that lack the position.
        """
        for position, (sections, moments) in enumerate(zip(self.section_ids, self.moment_ids)):
            if len(sections):
                yield position, moments, self.cross_sections[sections, block]

    def select(self, kept: list[int]) -> PanelInstruments:
        """The instruments of the ``kept`` moments alone, which are numbered anew from zero."""
        new_id = np.full(self.q, -1)
        new_id[kept] = np.arange(len(kept))
        section_ids = []
        moment_ids = []
        for sections, moments in zip(self.section_ids, self.moment_ids):
            stays = new_id[moments] >= 0
            section_ids.append(sections[stays])
            moment_ids.append(new_id[moments[stays]])
        return replace(self, section_ids=section_ids, moment_ids=moment_ids, q=len(kept))

    def times(self, direction: Array, block: slice) -> Array:
        """``Z_i direction`` for each entity.

        The shape is (positions, entities) for a vector, and (positions, columns, entities) for a
        matrix.
        """
        present = self.present[:, block]
        n_positions, n_entities = present.shape
        product = np.zeros((n_positions, *direction.shape[1:], n_entities))
        for position, moments, values in self.by_position(block):
            product[position] = direction[moments].T @ values * present[position]
        return product

    def gram(self, h_entries: Iterable[HEntry], weight: Array) -> Array:
        """The q x q matrix ``sum_i weight_i Z_i'HZ_i``, for a symmetric H.

        ``h_entries`` lists H's diagonal and what lies above. An entry has the row ``first``, the
        column ``second``, and a value that may differ by entity.
        """
        entries = list(h_entries)
        # Adding the transpose at the end supplies H's lower triangle, but doubles its diagonal.
        half = np.zeros((self.q, self.q))
        for block in self._blocks():
            z_rows = {
                position: values * self.present[position, block]
                for position, _, values in self.by_position(block)
            }
            for entry in entries:
                first, second, _ = entry
                if first not in z_rows or second not in z_rows:
                    continue
                times_counted = 2 if first == second else 1
                multiplier = entry.value_in(block) * weight[block] / times_counted
                cells = (self.moment_ids[first][:, None], self.moment_ids[second])
                half[cells] += z_rows[first] @ (z_rows[second] * multiplier).T
        return half + half.T

    def bilinear_rows(
        self, h_entries: Iterable[HEntry], left: Array, right: Array, block: slice
    ) -> Array:
        """The row ``left'Z_i'HZ_i right`` of each entity, for a vector and a matrix.

        H is symmetric, and ``h_entries`` lists its diagonal and what lies above.
        """
        z_left = self.times(left, block)
        z_right = self.times(right, block)
        h_z_left = np.zeros(z_left.shape)
        for entry in h_entries:
            value = entry.value_in(block)
            h_z_left[entry.first] += value * z_left[entry.second]
            if entry.first != entry.second:
                h_z_left[entry.second] += value * z_left[entry.first]
        return np.einsum("sn,skn->kn", h_z_left, z_right).T

    def _blocks(self) -> list[slice]:
        """Blocks of entities whose instruments fit in the cache together."""
        cells_per_entity = sum(map(len, self.section_ids)) + 1
        block_size = max(_BLOCK_CELLS // cells_per_entity, _FEWEST_ENTITIES_IN_BLOCK)
        return row_blocks(self.n_entities, min(block_size, BLOCK_ROWS))
