"""From the rows' residuals to a panel's fields: the transformed ones, then those in levels.

A grid has a row for each period and a column for each entity, and is zero where no row is usable.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from momentreg.numerics.arrays import ALL, Array, reciprocal

# Two fields, the second no earlier, and their entry of H: one number, or one for each entity.
Coupling = tuple[int, int, Array | float]


class Transform:
    """Removes the entity's effect, for ``kind`` "fd" or "fod". ``present`` marks the slots."""

    def __init__(self, kind: str, usable: Array) -> None:
        self.kind, self.usable, self.present = kind, usable, usable.copy()
        if kind == "fd":
            self.present[0], self.present[1:] = False, usable[1:] & usable[:-1]
        elif kind == "fod":
            later = _after(usable)
            self.present[0], self.present[1:] = False, (usable & (later > 0))[:-1]
            # A row with m later ones gives sqrt(m / (m + 1)) (u - their mean), one slot on.
            self.root, self.share = np.sqrt(later / (later + 1)) * usable, reciprocal(later)

    def forward(self, grid: Array) -> Array:
        if self.kind == "none":
            return grid
        out = np.zeros(grid.shape)
        if self.kind == "fd":
            np.subtract(grid[1:], grid[:-1], out=out[1:], where=self.present[1:])
        else:
            out[1:] = (self.root * (grid - self.share * _after(grid)))[:-1]
        return out

    def backward(self, slots: Array) -> Array:
        """The transpose of ``forward``; it also takes a stack of grids."""
        slots = slots * self.present
        if self.kind == "none":
            return slots
        moved = np.roll(slots, -1, axis=-2)
        if self.kind == "fd":
            return slots - moved
        own = self.root * moved
        return (own * (1 + self.share) - np.cumsum(own * self.share, axis=-2)) * self.usable


def _after(grid: Array) -> Array:
    """The sum over later periods."""
    out = np.zeros(grid.shape)
    np.cumsum(grid[:0:-1], axis=0, out=out[-2::-1])
    return out


class Fields:
    """Rows at these periods and entities. There are fields in levels if ``levels``.

    ``slots`` and ``periods`` give each field's period, and ``mask`` the entities that have it.
    """

    def __init__(self, period: Array, entity: Array, span: int, kind: str, levels: bool) -> None:
        self.shape = (span, int(entity.max()) + 1)
        self.cells = period * self.shape[1] + entity
        self.usable = self.grid(np.ones(len(period))) > 0
        self.transform = Transform(kind, self.usable)
        self.slots = np.flatnonzero(self.transform.present.any(axis=1))
        self.periods = np.flatnonzero(self.usable.any(axis=1) & levels)
        self.mask = np.vstack([self.transform.present[self.slots], self.usable[self.periods]])

    @cached_property
    def differences(self) -> Transform:
        """What tests of serial correlation use."""
        return Transform("fd", self.usable) if self.transform.kind == "fod" else self.transform

    def grid(self, rows: Array) -> Array:
        out = np.zeros(self.shape)
        out.ravel()[self.cells] = rows
        return out

    def rows(self, grid: Array) -> Array:
        return grid.ravel()[self.cells]

    def of(self, rows: Array) -> Array:
        grid = self.grid(rows)
        return np.vstack([self.transform.forward(grid)[self.slots], grid[self.periods]])

    def of_each(self, columns: Array) -> Array:
        """Indexed (field, column, entity)."""
        out = np.empty((len(self.mask), columns.shape[1], self.shape[1]))
        for j, column in enumerate(columns.T):
            out[:, j] = self.of(column)
        return out

    def level_form(self, fields: Array, block: slice = ALL) -> Array:
        """The transpose of ``of``, as a grid; it also takes a stack, and some of the entities."""
        transform = self.transform
        if block != ALL:
            transform = Transform(transform.kind, self.usable[:, block])
        slots = np.zeros((*fields.shape[:-2], *transform.usable.shape))
        slots[..., self.slots, :] = fields[..., : len(self.slots), :]
        out = transform.backward(slots)
        out[..., self.periods, :] += fields[..., len(self.slots) :, :]
        return out

    def couplings(self, h: int, exact: bool = False) -> Iterator[Coupling]:
        """The entries of ``H = [MM', M; M', I]``. h = 2 leaves out M, and h = 1 is the identity.

        M is the transform of an entity that is usable up to the last period, or if ``exact`` each
        entity's own.
        """
        kind, slots = self.transform.kind, self.slots.tolist()
        level = {t: len(slots) + j for j, t in enumerate(self.periods.tolist())}
        banded = kind == "fd" and h > 1
        yield from ((a, a, 1.0) for a in level.values())
        for a, s in enumerate(slots):
            yield a, a, 2.0 if banded else 1.0
            if banded and a and slots[a - 1] == s - 1:
                yield a - 1, a, -1.0
            if h < 3 or not level:
                continue
            if kind == "fd":
                yield from ((a, level[s], 1.0), (a, level[s - 1], -1.0))
                continue
            later = max(level) - (s - 1)
            root, share = np.sqrt(later / (later + 1)), 1 / later
            if exact:
                root, share = self.transform.root[s - 1], self.transform.share[s - 1]
            yield a, level[s - 1], root
            yield from ((a, b, -root * share) for t, b in level.items() if t >= s)
