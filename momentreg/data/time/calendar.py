"""Which row lies a given number of periods before another, and how evenly the rows are spaced."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.errors import DataError, warn
from momentreg.numerics.arrays import Array


class Calendar:
    """Each row's entity (-1 if missing) and period (NaN if missing).

    ``name`` is that of the time column, and ``doubt`` says why its periods may be misread.
    """

    def __init__(self, entity: Array, period: Array, name: str = "time", doubt: str = "") -> None:
        self.entity, self.period, self.name, self.doubt = entity, period, name, doubt
        self.known = np.flatnonzero((entity >= 0) & ~np.isnan(period))
        self.distinct, rank = np.unique(period[self.known], return_inverse=True)
        keys = entity[self.known].astype(np.int64) * len(self.distinct) + rank
        order = np.argsort(keys, kind="stable")
        self.keys, self.rows = keys[order], self.known[order]

    def repeated(self) -> int | None:
        """A row whose entity and period another row has too."""
        again = np.flatnonzero(np.diff(self.keys) == 0)
        return int(self.rows[again[0]]) if len(again) else None

    @cached_property
    def _steps(self) -> Array:
        same = np.diff(self.entity[self.rows]) == 0
        return np.diff(self.period[self.rows])[same].astype(np.int64)

    def step(self, across: bool = False) -> int:
        """The largest unit in which all steps within an entity, or ``across`` them, are whole."""
        steps = np.diff(self.distinct).astype(np.int64) if across else self._steps
        return int(np.gcd.reduce(steps)) or 1

    def renumbering(self) -> str:
        return (
            "To count the waves, number them one apart and pass that as time=: "
            f"({self.name} - first) // step, or its dense rank."
        )

    def warn_if_uneven(self, what: str) -> None:
        """Gaps that are many, or long, are more likely a way of coding time than missing data."""
        if self.doubt:
            warn(self.doubt)
            return
        own, shared = self._steps // self.step(), np.diff(self.distinct) // self.step(True)
        gaps = int((shared > 1).sum())
        calendar_wide = gaps > 1 and (gaps >= 0.15 * len(shared) or shared.mean() > 5)
        if len(own) and (calendar_wide or np.mean(own > 1) >= 0.5):
            warn(
                f"{self.name} is unevenly spaced: {np.mean(own > 1):.0%} of the steps between "
                f"rows are longer than one period, and {what}. Check that any dates were parsed "
                f"rightly. {self.renumbering()}"
            )

    def check_lag(self, label: str, lag: int) -> None:
        step = self.step()
        if lag % step:
            raise DataError(
                f"{label} is missing in every row, as {self.name} moves in steps of {step} and a "
                f"lag of one is one unit. Use a lag of {step} for the wave before. "
                + self.renumbering()
            )
        if step > 1 and lag:
            warn(
                f"{self.name} moves in steps of {step}, so {label} reaches {abs(lag) // step} "
                f"{plural('wave', abs(lag) // step)} away. {self.renumbering()}"
            )
        self.warn_if_uneven("a lag across such a gap is missing")

    def before(self, lag: int) -> Array:
        """For each row, the row ``lag`` periods earlier in its entity, or -1."""
        out = np.full(len(self.entity), -1)
        if not len(self.known):
            return out
        wanted = self.period[self.known] - lag
        rank = np.minimum(np.searchsorted(self.distinct, wanted), len(self.distinct) - 1)
        keys = self.entity[self.known].astype(np.int64) * len(self.distinct) + rank
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        found = (self.distinct[rank] == wanted) & (self.keys[place] == keys)
        out[self.known[found]] = self.rows[place[found]]
        return out


def row_order(entity: Array) -> Array:
    """Periods for data without a time column: each row's position within its entity."""
    if not entity.any():
        return np.arange(len(entity), dtype=float)
    return pd.Series(entity).groupby(entity).cumcount().to_numpy(dtype=float)
