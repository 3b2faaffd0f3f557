"""Which row lies a given number of periods before another, and how evenly the rows are spaced.

Lags go by period and not by position, so the data may be in any order and may skip periods. These
are whole numbers. A *step* is the distance from one period of an entity to its next. If all steps
are multiples of five, say, the data come in *waves* five periods apart.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from momentreg.checks import plural
from momentreg.errors import DataError, warn
from momentreg.numerics.arrays import Array

# The spacing is uneven if this share of the steps within entities skip a wave.
_UNEVEN_SHARE_WITHIN = 0.5
# It is also uneven if the periods of all entities together have several holes, and either this
# share of their steps skip a wave, or the mean step is longer than this many waves.
_UNEVEN_SHARE_OVERALL = 0.15
_UNEVEN_MEAN_STEP = 5


class Calendar:
    """The entity and period of each row, sorted so that any pair of them can be looked up.

    Attributes
    ----------
    entity : int array of shape (n,)
        The code of each row's entity, or -1 if it is missing. One time series is entity 0.
    period : float array of shape (n,)
        Each row's period, or NaN if it is missing.
    name : str
        The name of the time column, for messages.
    doubt : str
        A warning that the time column may have been misread; empty if there is no such doubt.
    distinct : array
        The periods that occur, in increasing order.
    rows : int array
        The positions of the rows that have an entity and a period, sorted by both.
    """

    def __init__(self, entity: Array, period: Array, name: str = "time", doubt: str = "") -> None:
        self.entity = entity
        self.period = period
        self.name = name
        self.doubt = doubt
        self._dated_rows = np.flatnonzero((entity >= 0) & ~np.isnan(period))
        self.distinct, period_ranks = np.unique(period[self._dated_rows], return_inverse=True)
        keys = self._keys(period_ranks)
        order = np.argsort(keys, kind="stable")
        self._sorted_keys = keys[order]
        self.rows = self._dated_rows[order]

    def _keys(self, period_ranks: Array) -> Array:
        """For each dated row, one integer for its entity and a period's place in ``distinct``."""
        return self.entity[self._dated_rows].astype(np.int64) * len(self.distinct) + period_ranks

    def repeated_row(self) -> int | None:
        """The position of a row whose entity and period another row has too; None if none has."""
        repeats = np.flatnonzero(np.diff(self._sorted_keys) == 0)
        return int(self.rows[repeats[0]]) if len(repeats) else None

    def before(self, lag: int) -> Array:
        """For each row, the position of its entity's row ``lag`` periods earlier, or -1."""
        earlier = np.full(len(self.entity), -1)
        if not len(self._dated_rows):
            return earlier
        wanted_periods = self.period[self._dated_rows] - lag
        period_ranks = _nearest_above(self.distinct, wanted_periods)
        wanted_keys = self._keys(period_ranks)
        places = _nearest_above(self._sorted_keys, wanted_keys)
        period_occurs = self.distinct[period_ranks] == wanted_periods
        exists = period_occurs & (self._sorted_keys[places] == wanted_keys)
        earlier[self._dated_rows[exists]] = self.rows[places[exists]]
        return earlier

    @cached_property
    def _steps_within_entities(self) -> Array:
        same_entity = np.diff(self.entity[self.rows]) == 0
        return np.diff(self.period[self.rows])[same_entity].astype(np.int64)

    def step(self, across: bool = False) -> int:
        """The number of periods between waves: the greatest common divisor of the steps.

        The steps are those within entities, or with ``across`` those of all entities' periods.
        """
        steps = np.diff(self.distinct).astype(np.int64) if across else self._steps_within_entities
        return int(np.gcd.reduce(steps)) or 1

    def renumbering_advice(self) -> str:
        """The advice on how to make consecutive waves one period apart."""
        return (
            "To count in waves, number them one apart and pass that column as time=. Use "
            f"({self.name} - first) // step if they are evenly spaced, and otherwise "
            ".rank(method='dense')."
        )

    def warn_if_uneven(self, what: str) -> None:
        """Warn if many periods are skipped, which is more likely a code for time than lost data.

        ``what`` is a clause that says what a hole does. If there is a ``doubt``, it is the warning.
        """
        if self.doubt:
            warn(self.doubt)
            return
        waves_within = self._steps_within_entities // self.step()
        if not len(waves_within):
            return
        waves_overall = np.diff(self.distinct) // self.step(across=True)
        n_holes = int((waves_overall > 1).sum())
        is_uneven_overall = n_holes > 1 and (
            n_holes >= _UNEVEN_SHARE_OVERALL * len(waves_overall)
            or waves_overall.mean() > _UNEVEN_MEAN_STEP
        )
        share_skipping = np.mean(waves_within > 1)
        if is_uneven_overall or share_skipping >= _UNEVEN_SHARE_WITHIN:
            warn(
                f"{self.name} is unevenly spaced: {share_skipping:.0%} of the steps between rows "
                f"are longer than one period, and {what}. Check that any dates were parsed "
                f"correctly. {self.renumbering_advice()}"
            )

    def check_lag(self, label: str, lag: int) -> None:
        """Raise an error if a lag falls between waves, and warn if it may not be what was meant."""
        step = self.step()
        if lag % step:
            raise DataError(
                f"{label} is missing in every row, as {self.name} moves in steps of {step} and "
                f"lags are counted in its units. Use a lag of {step} for the previous wave. "
                + self.renumbering_advice()
            )
        if step > 1 and lag:
            waves = abs(lag) // step
            warn(
                f"{self.name} moves in steps of {step}, so {label} reaches {waves} "
                f"{plural('wave', waves)} away. {self.renumbering_advice()}"
            )
        self.warn_if_uneven("a lag across such a gap is missing")


def _nearest_above(ascending: Array, wanted: Array) -> Array:
    """The position of the first value that is at least each wanted one, or else of the last."""
    return np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
