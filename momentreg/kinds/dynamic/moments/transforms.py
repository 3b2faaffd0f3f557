"""The transforms that remove each entity's fixed effect from a panel's residuals.

They act on a *grid*: an array with a row for each period and a column for each entity, which is
zero where the entity has no usable row. With u_t for one entity's value in period t:

"fd", first differences
    ``e_t = u_t - u_(t-1)``, if both rows are usable. A missing period is never bridged.
"fod", forward orthogonal deviations
    ``e_(t+1) = sqrt(m / (m + 1)) (u_t - the mean of the later u)``, if row t is usable and has
    m >= 1 usable rows after it. As in Stata's xtabond2, the result is dated one period late, so
    that the same lags are valid instruments under both transforms.
"none"
    ``e_t = u_t``, for a nonlinear residual that is free of the effect already.
"""

from __future__ import annotations

import numpy as np

from momentreg.numerics.arrays import Array, reciprocal


class Transform:
    """One of the three transforms, for a given pattern of usable rows.

    Attributes
    ----------
    name : {"fd", "fod", "none"}
        Which transform it is.
    usable : boolean grid
        Where an entity has a usable row.
    present : boolean grid
        Where an entity has a transformed value e_t.
    multiplier, mean_share : grid
        Only for "fod": ``sqrt(m / (m + 1))`` and ``1 / m``, with m later usable rows.
    """

    def __init__(self, name: str, usable: Array) -> None:
        self.name = name
        self.usable = usable
        self.present = usable.copy()
        if name == "fd":
            self.present[0] = False
            self.present[1:] = usable[1:] & usable[:-1]
        elif name == "fod":
            n_later = _sum_of_later_periods(usable)
            self.present[0] = False
            self.present[1:] = (usable & (n_later > 0))[:-1]
            self.multiplier = np.sqrt(n_later / (n_later + 1)) * usable
            self.mean_share = reciprocal(n_later)

    def apply(self, grid: Array) -> Array:
        """The transformed grid. It is zero where no transformed value is ``present``."""
        if self.name == "none":
            return grid
        transformed = np.zeros(grid.shape)
        if self.name == "fd":
            np.subtract(grid[1:], grid[:-1], out=transformed[1:], where=self.present[1:])
        else:
            deviations = grid - self.mean_share * _sum_of_later_periods(grid)
            transformed[1:] = (self.multiplier * deviations)[:-1]
        return transformed

    def apply_transpose(self, grids: Array) -> Array:
        """Multiply each entity's values by M', where M is the matrix by which ``apply`` multiplies.

        ``grids`` is one grid or several, with shape (..., periods, entities).
        """
        grids = grids * self.present
        if self.name == "none":
            return grids
        # The first period is never present, so only zeros wrap around to the last.
        of_next_period = np.roll(grids, -1, axis=-2)
        if self.name == "fd":
            return grids - of_next_period
        # u_t enters its own deviation, and the mean in each earlier one. The cumulative sum also
        # counts period t itself, which multiplying by 1 + mean_share makes up for.
        multiplied = self.multiplier * of_next_period
        through_means = np.cumsum(multiplied * self.mean_share, axis=-2)
        return (multiplied * (1 + self.mean_share) - through_means) * self.usable


def _sum_of_later_periods(grid: Array) -> Array:
    """A grid whose row t is the sum of this grid's rows after t."""
    sums = np.zeros(grid.shape)
    np.cumsum(grid[:0:-1], axis=0, out=sums[-2::-1])
    return sums
