"""Turn a dynamic panel's sets of instruments, such as ``gmm(y, 2:)``, into arrays and names.

Each entity's residuals form a *stack*: the transformed residual e_t of each period, and below them,
in a system, each residual in levels u_t. A *position* is an index into the stack. The e_t and the
u_t are called the equations "diff" and "level". As in Stata's xtabond2, the sets give these
moments:

    gmm(v, a:b), in "diff"     v_(t-l) e_t                for each period t, and lag l from a to b
    gmm(v, a:b), in "level"    (v_(t-l) - v_(t-l-1)) u_t  for each t, and l = max(a - 1, 0) alone;
                                                          or, with eq="level", l from a to b
    the same, collapsed        the sums of those over t, one for each lag
    iv(z)                      sum_t z*_t e_t + sum_t z_t u_t, where z* is z transformed;
                               or only the sum that ``eq`` names

So every instrument is made of *cross-sections*: the values of one variable in one period, for all
entities. The builder stores the cross-sections, and records which one multiplies which position in
which moment. A *grid* is an array of shape (periods, entities), so its rows are cross-sections.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from momentreg.data.columns import MAX_COLUMNS, Column
from momentreg.data.design import Design
from momentreg.errors import DataError, IdentificationError
from momentreg.formula.roles import unlagged
from momentreg.formula.terms import term_label, union
from momentreg.kinds.dynamic.instrument_sets import InstrumentSet, Lags
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.transforms import Transform
from momentreg.kinds.dynamic.moments.written import WrittenMoment
from momentreg.kinds.dynamic.panel_data import GridVariable, PanelData
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory

FEWER_INSTRUMENTS = "For fewer instruments, build the model with collapse=True or max_lag=."
# Values below this share of a column's largest are rounding, such as a transformed constant is.
_ROUNDING = 1e-13


@dataclass(frozen=True, kw_only=True)
class _Batch:
    """The moments that one variable gives in one equation.

    There may be too many to name, so they get their names only once they are known to fit.

    Attributes
    ----------
    section_ids, positions, moment_ids : integer array
        Cross-section ``section_ids[j]`` multiplies the residual at ``positions[j]``, in the moment
        ``moment_ids[j]``. The batch numbers its moments from zero.
    variable : str
        The variable's name.
    eq : {"diff", "level", "both"}
        The equation.
    scale : float
        The cross-sections were divided by this number.
    set_label : str
        The set of instruments that the batch comes from.
    aliases : tuple of str
        The names by which a user may refer to all of these moments.
    lags : integer array or None
        The lag of each moment. None for ``iv()``.
    periods : integer array or None
        The period of each moment. None if the moments are sums over the periods.
    """

    section_ids: Array
    positions: Array
    moment_ids: Array
    variable: str
    eq: str
    scale: float
    set_label: str
    aliases: tuple[str, ...]
    lags: Array | None = None
    periods: Array | None = None

    @property
    def n_moments(self) -> int:
        """The number of moments in the batch."""
        return int(self.moment_ids.max()) + 1

    def moment_names(self, period_labels: list[str]) -> list[str]:
        """Names such as ``z [diff]``, ``lag(y, 2) [diff 1979]`` and ``diff(lag(y, 1)) [level]``."""
        if self.lags is None:
            return [f"{self.variable} [{self.eq}]"]
        names = []
        for j, lag in enumerate(self.lags.tolist()):
            instrument = _lagged_name(self.variable, lag)
            if self.eq == "level":
                instrument = f"diff({instrument})"
            period = "" if self.periods is None else f" {period_labels[self.periods[j]]}"
            names.append(f"{instrument} [{self.eq}{period}]")
        return names


def _lagged_name(variable: str, lag: int) -> str:
    """``lag(x, 2)``, ``lead(x, 1)``, or plain ``x`` for a lag of zero."""
    if lag == 0:
        return variable
    return f"lag({variable}, {lag})" if lag > 0 else f"lead({variable}, {-lag})"


class InstrumentBuilder:
    """Collects a panel's instruments. Call ``add`` for each set in order, and then ``finish`` once.

    Attributes
    ----------
    n_empty : int
        The number of moments that were left out because they are zero for every entity.
    """

    def __init__(self, panel: PanelData) -> None:
        self.n_empty = 0
        self._panel = panel
        self._stacking = panel.stacking
        self._batches: list[_Batch] = []
        self._cross_sections: list[Array] = []
        self._n_cross_sections = 0

    def add(self, instruments: InstrumentSet, *, beside_intercept: bool) -> None:
        """Add the moments of a set. If ``beside_intercept``, factors in ``iv()`` omit a level."""
        set_aliases = (instruments.label, *instruments.aliases)
        if instruments.is_gmm_style:
            for term in instruments.terms:
                for variable in self._panel.grid_variables(term):
                    aliases = (*set_aliases, variable.name, term_label(term))
                    self._add_gmm_variable(instruments, variable, aliases)
            return

        intercept = ((),) if beside_intercept else ()
        for column in Design(union(intercept, instruments.terms)).columns(self._panel.sample.table):
            if column.term in instruments.terms:
                without_lag, _ = unlagged(column.term)
                names = (column.name, term_label(column.term), term_label(without_lag))
                self._add_iv_column(instruments, column, (*set_aliases, *names))

    def finish(self) -> PanelInstruments:
        """Check that the instruments fit in memory, and return them, sorted by position."""
        batches = self._batches
        counts = [batch.n_moments for batch in batches]
        n_moments = sum(counts)
        self._check_size(n_moments)

        first_ids = np.cumsum(counts) - counts
        section_ids = np.concatenate([batch.section_ids for batch in batches])
        positions = np.concatenate([batch.positions for batch in batches])
        moment_ids = np.concatenate(
            [batch.moment_ids + first_id for batch, first_id in zip(batches, first_ids)]
        )
        order = np.argsort(positions, kind="stable")
        boundaries = np.searchsorted(positions[order], np.arange(1, self._stacking.n_positions))
        cross_sections = np.vstack(self._cross_sections)
        self._cross_sections = []  # Free the memory of the pieces.
        return PanelInstruments(
            cross_sections,
            np.split(section_ids[order], boundaries),
            np.split(moment_ids[order], boundaries),
            self._stacking.present,
            n_moments,
        )

    def written_moments(self) -> list[WrittenMoment]:
        """The names and the scale of each moment, in order."""
        period_labels = self._panel.period_labels()
        return [
            WrittenMoment(name, batch.aliases, batch.set_label, batch.scale)
            for batch in self._batches
            for name in batch.moment_names(period_labels)
        ]

    def _add_iv_column(
        self, instruments: InstrumentSet, column: Column, aliases: tuple[str, ...]
    ) -> None:
        """Add the moment of one column of ``iv()``; or, for ``eq="each"``, one in each equation."""
        stacked = self._stacking.stack(column.values)  # (positions, entities)
        largest = np.maximum(stacked.max(axis=1), -stacked.min(axis=1))
        is_nonzero = largest > _ROUNDING * np.abs(column.values).max()
        equations = ("diff", "level") if instruments.eq == "each" else (instruments.eq,)
        for eq in equations:
            positions = self._positions_of(eq)
            positions = positions[is_nonzero[positions]]
            if not len(positions):
                self.n_empty += 1
                continue
            scale = float(largest[positions].max())
            batch = _Batch(
                section_ids=self._store(stacked, positions, scale),
                positions=positions,
                moment_ids=np.zeros(len(positions), dtype=int),
                variable=column.name,
                eq=eq,
                scale=scale,
                set_label=instruments.label,
                aliases=aliases,
            )
            self._batches.append(batch)

    def _add_gmm_variable(
        self, instruments: InstrumentSet, variable: GridVariable, aliases: tuple[str, ...]
    ) -> None:
        """Add one variable of ``gmm()``: its lags in "diff", and lagged differences in "level"."""
        lags = instruments.lags
        assert lags is not None
        if instruments.eq != "level":
            self._add_lags(instruments, variable.name, variable.values, "diff", lags, aliases)
        if instruments.eq == "diff":
            return
        if instruments.eq == "both":
            # Use only the nearest valid difference. In a full panel, the moments of the earlier
            # ones follow from it and from those in "diff".
            nearest = max(lags.first - 1, 0)
            lags = Lags(nearest, nearest)
        differences = Transform("fd", variable.known).apply(variable.values)
        self._add_lags(instruments, variable.name, differences, "level", lags, (*aliases, "levels"))

    def _add_lags(
        self,
        instruments: InstrumentSet,
        variable: str,
        grid: Array,
        eq: str,
        lags: Lags,
        aliases: tuple[str, ...],
    ) -> None:
        """Add the moments that pair each residual of one equation with some lags of a grid."""
        stacking = self._stacking
        periods = stacking.transformed_periods if eq == "diff" else stacking.level_periods
        residual_index, instrument_period, wanted_lags = self._pairs(grid, eq, periods, lags)
        pair_lags = periods[residual_index] - instrument_period
        if instruments.collapse:
            moment_lags, moment_ids = np.unique(pair_lags, return_inverse=True)
            moment_periods = None
            n_wanted = len(np.unique(wanted_lags))
        else:
            moment_lags = pair_lags
            moment_ids = np.arange(len(pair_lags))
            moment_periods = periods[residual_index]
            n_wanted = len(wanted_lags)
        self.n_empty += n_wanted - len(moment_lags)
        if not len(pair_lags):
            return

        scale = float(np.abs(grid).max())
        batch = _Batch(
            section_ids=self._store(grid, instrument_period, scale),
            positions=self._positions_of(eq)[residual_index],
            moment_ids=moment_ids,
            variable=variable,
            eq=eq,
            scale=scale,
            set_label=instruments.label,
            aliases=aliases,
            lags=moment_lags,
            periods=moment_periods,
        )
        self._batches.append(batch)

    def _pairs(
        self, grid: Array, eq: str, periods: Array, lags: Lags
    ) -> tuple[Array, Array, Array]:
        """Pair the residuals of one equation, in these ``periods``, with lags of a grid.

        A pair is *empty* if no entity has both the residual and an instrument other than zero.

        Returns
        -------
        residual_index, instrument_period : integer array
            For each pair that is not empty, an index into ``periods`` and a period of the grid.
        wanted_lags : integer array
            The lag of every pair, empty or not.
        """
        n_periods = len(grid)
        what = f"Pairing {len(periods):,} periods with their lags"
        require_memory(5 * len(periods) * n_periods, what, "Use fewer periods.")

        # These tables have a row for each residual, and a column for each period of the grid.
        lag_table = periods[:, None] - np.arange(n_periods)
        last_lag = n_periods if lags.last is None else lags.last
        is_wanted = (lag_table >= lags.first) & (lag_table <= last_lag)
        if eq == "level":
            is_wanted[:, 0] = False  # The first period has no difference.
        has_residual = self._stacking.present[self._positions_of(eq)]
        n_entities = has_residual.astype(np.float32) @ (grid != 0).T.astype(np.float32)

        # Reversing the columns puts each residual's shortest lag first.
        residual_index, from_end = np.nonzero((is_wanted & (n_entities > 0))[:, ::-1])
        return residual_index, n_periods - 1 - from_end, lag_table[is_wanted]

    def _positions_of(self, eq: str) -> Array:
        """The positions in the stack that belong to "diff", to "level", or to "both"."""
        start = self._stacking.n_transformed if eq == "level" else 0
        stop = self._stacking.n_transformed if eq == "diff" else self._stacking.n_positions
        return np.arange(start, stop)

    def _store(self, cross_sections: Array, wanted: Array, scale: float) -> Array:
        """Store ``cross_sections[wanted] / scale`` without repeats, and return the id of each."""
        distinct, index_in_distinct = np.unique(wanted, return_inverse=True)
        first_id = self._n_cross_sections
        self._cross_sections.append(cross_sections[distinct] / scale)
        self._n_cross_sections += len(distinct)
        return first_id + index_in_distinct

    def _check_size(self, n_moments: int) -> None:
        """Raise an error if there are too many instruments to work with, or none."""
        n_periods = self._stacking.n_periods
        n_entities = self._stacking.n_entities
        what = (
            f"The {n_moments:,} instruments of {n_entities:,} entities over {n_periods:,} periods"
        )
        if n_moments > MAX_COLUMNS:
            raise DataError(f"{what} are beyond the limit of {MAX_COLUMNS:,}. {FEWER_INSTRUMENTS}")
        # Ask for room for three arrays of moment rows, and twelve square matrices.
        require_memory(n_moments * (3 * n_entities + 12 * n_moments), what, FEWER_INSTRUMENTS)
        if n_moments == 0:
            raise IdentificationError(
                "The model has no instrument: the panel is too short for these lags, or none was "
                "named. A model with one lag of the response needs at least three periods."
            )
