"""Arrange a column of a panel as each entity's stacked vector, which its instruments multiply.

GMM for a dynamic panel stacks an entity's transformed residuals e_t (first differences or forward
deviations) on its residuals in levels u_t. Only system GMM and Ahn and Schmidt's estimator use the
levels. A column of data passes through three layouts. Here it is for first differences in a
system, with an entity A that has the periods 0 to 2, and an entity B that has only 1 and 2:

    rows          grid                   stack
                  period   A    B        position   A          B
    A, 0: a0      0        a0   0        0          a1 - a0    0          transformed, period 1
    A, 1: a1      1        a1   b1       1          a2 - a1    b2 - b1    transformed, period 2
    A, 2: a2      2        a2   b2       2          a0         0          in levels, period 0
    B, 1: b1                             3          a1         b1         in levels, period 1
    B, 2: b2                             4          a2         b2         in levels, period 2

So a *grid* has shape (periods, entities), and a *stack* has shape (positions, entities). Each
*position* is one equation in one period. What an entity lacks is zero.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from momentreg.kinds.dynamic.moments.transforms import Transform
from momentreg.numerics.arrays import ALL, Array


class HEntry(NamedTuple):
    """An entry of the symmetric matrix H, on or above its diagonal. See ``Stacking.h_entries``.

    Attributes
    ----------
    first, second : int
        Its row and column, which are positions in the stack.
    value : float or array
        One number for all entities, or one for each.
    """

    first: int
    second: int
    value: Array | float

    def value_in(self, block: slice) -> Array | float:
        """The value for a block of the entities."""
        return self.value[block] if isinstance(self.value, np.ndarray) else self.value


class Stacking:
    """Converts between the usable rows of a panel, grids and stacks.

    It is made from each usable row's ``period`` and ``entity``, both numbered from zero.

    Attributes
    ----------
    n_rows, n_periods, n_entities : int
        The number of usable rows, and the shape of a grid.
    usable : boolean grid
        Where an entity has a usable row.
    transform : Transform
        Takes the differences or the forward deviations of a grid.
    transformed_periods, level_periods : integer array
        The period of each transformed position, and of each position in levels.
    n_transformed, n_positions : int
        The number of transformed positions, and of all.
    present : boolean stack
        Where an entity has a value.
    """

    def __init__(
        self, period: Array, entity: Array, n_periods: int, transform: str, *, with_levels: bool
    ) -> None:
        self.n_rows = len(period)
        self.n_periods = n_periods
        self.n_entities = int(entity.max()) + 1
        self._cell_of_row = period * self.n_entities + entity
        self.usable = self.grid(np.ones(self.n_rows)) > 0
        self.transform = Transform(transform, self.usable)
        self.transformed_periods = np.flatnonzero(self.transform.present.any(axis=1))
        self.level_periods = np.flatnonzero(self.usable.any(axis=1) & with_levels)
        self.present = np.vstack(
            [self.transform.present[self.transformed_periods], self.usable[self.level_periods]]
        )
        self.n_transformed = len(self.transformed_periods)
        self.n_positions = len(self.present)

    @property
    def has_levels(self) -> bool:
        """Whether the stack holds the values in levels too."""
        return len(self.level_periods) > 0

    @cached_property
    def differences(self) -> Transform:
        """First differences, even if the model uses forward deviations; "none" if it uses none."""
        return Transform("fd", self.usable) if self.transform.name == "fod" else self.transform

    def grid(self, column: Array) -> Array:
        """The grid of a column, which has a value for each usable row."""
        grid = np.zeros((self.n_periods, self.n_entities))
        grid.ravel()[self._cell_of_row] = column
        return grid

    def at_rows(self, grid: Array) -> Array:
        """The values of a grid at the usable rows. It undoes ``grid``."""
        return grid.ravel()[self._cell_of_row]

    def stack(self, column: Array) -> Array:
        """The stack of a column, which has a value for each usable row."""
        grid = self.grid(column)
        return np.vstack(
            [self.transform.apply(grid)[self.transformed_periods], grid[self.level_periods]]
        )

    def stack_each(self, columns: Array) -> Array:
        """The stacks of a matrix's columns, with shape (positions, columns, entities)."""
        stacks = np.empty((self.n_positions, columns.shape[1], self.n_entities))
        for j, column in enumerate(columns.T):
            stacks[:, j] = self.stack(column)
        return stacks

    def transpose_onto_grid(self, stacks: Array, block: slice = ALL) -> Array:
        """Turn multipliers z of a stack into the equivalent multipliers of the grid.

        An entity's stack is ``(Mu; u)``, where the matrix M transforms its values u. For each
        entity this returns ``(M', I) z``, whose product with u equals ``z'(Mu; u)``.

        ``stacks`` has shape (..., positions, entities), for the entities in ``block``, and the
        result has shape (..., periods, entities).
        """
        transform = self.transform
        if block != ALL:
            transform = Transform(transform.name, self.usable[:, block])
        on_transformed = np.zeros((*stacks.shape[:-2], *transform.usable.shape))
        on_transformed[..., self.transformed_periods, :] = stacks[..., : self.n_transformed, :]
        grids = transform.apply_transpose(on_transformed)
        grids[..., self.level_periods, :] += stacks[..., self.n_transformed :, :]
        return grids

    def h_entries(self, h: int, *, per_entity: bool = False) -> Iterator[HEntry]:
        """The entries of the matrix H in the one-step weight matrix ``(sum_i Z_i'HZ_i)^-1``.

        H is the covariance that the stack would have if the values in levels were independent with
        unit variance. With M for the matrix of the transform, and ``h`` as in Stata's xtabond2:

            h = 3: [MM', M; M', I]      h = 2: [MM', 0; 0, I]      h = 1: I

        M is that of an entity with every period up to the sample's last, or if ``per_entity``, each
        entity's own. Entries that are zero are left out.
        """
        position_in_levels = {
            period: self.n_transformed + j for j, period in enumerate(self.level_periods.tolist())
        }
        for position in position_in_levels.values():
            yield HEntry(position, position, 1.0)

        # For first differences, MM' has 2 on the diagonal and -1 beside it. Otherwise it is I.
        is_banded = self.transform.name == "fd" and h > 1
        periods = self.transformed_periods.tolist()
        for position, period in enumerate(periods):
            yield HEntry(position, position, 2.0 if is_banded else 1.0)
            if is_banded and position > 0 and periods[position - 1] == period - 1:
                yield HEntry(position - 1, position, -1.0)
            if h == 3 and self.has_levels:
                for level_period, value in self._row_of_transform(period, per_entity=per_entity):
                    yield HEntry(position, position_in_levels[level_period], value)

    def _row_of_transform(
        self, period: int, *, per_entity: bool
    ) -> Iterator[tuple[int, Array | float]]:
        """The row of M that gives this period's transformed value, as (period, coefficient)."""
        if self.transform.name == "fd":
            yield period, 1.0
            yield period - 1, -1.0
            return
        # A forward deviation is dated one period after the row that it starts from.
        start = period - 1
        level_periods = self.level_periods.tolist()
        if per_entity:
            multiplier = self.transform.multiplier[start]
            mean_share = self.transform.mean_share[start]
        else:
            n_later = level_periods[-1] - start
            multiplier = np.sqrt(n_later / (n_later + 1))
            mean_share = 1 / n_later
        yield start, multiplier
        for later_period in level_periods:
            if later_period > start:
                yield later_period, -multiplier * mean_share
