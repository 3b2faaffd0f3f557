"""Lay out a panel's instruments: which variable and period serves which field and moment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.data.design import MAX_COLUMNS, Column, Design
from momentreg.errors import DataError, IdentificationError
from momentreg.formula.roles import unlagged
from momentreg.formula.terms import term_label, union
from momentreg.kinds.dynamic.frame import PanelFrame
from momentreg.kinds.dynamic.grammar import Group
from momentreg.kinds.dynamic.moments.instruments import PanelInstruments
from momentreg.kinds.dynamic.moments.transforms import Transform
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory

FEWER = "Use collapse=True or max_lag= for fewer."


@dataclass(frozen=True)
class _Batch:
    """Moments of one variable in one equation, which are named only once they are known to fit.

    Entry j puts the bank's ``row[j]`` into ``field[j]``, for the batch's ``moment[j]``.
    """

    row: Array
    field: Array
    moment: Array
    lags: Array | None
    periods: Array | None
    name: str
    eq: str
    scale: float
    group: str
    tags: tuple[str, ...]

    @property
    def size(self) -> int:
        return int(self.moment.max(initial=-1)) + 1

    def names(self, labels: list[str]) -> list[str]:
        if self.lags is None:
            return [f"{self.name} [{self.eq}]"] * self.size
        out = []
        for j, lag in enumerate(self.lags.tolist()):
            name = f"{'lag' if lag > 0 else 'lead'}({self.name}, {abs(lag)})" if lag else self.name
            name = f"diff({name})" if self.eq == "level" else name
            when = "" if self.periods is None else f" {labels[self.periods[j]]}"
            out.append(f"{name} [{self.eq}{when}]")
        return out


class Layout:
    """Collects the moments in order. ``empty`` counts those that are zero for every entity."""

    def __init__(self, frame: PanelFrame) -> None:
        self.frame, self.fields = frame, frame.fields
        self.batches: list[_Batch] = []
        self.groups: list[str] = []
        self.empty = 0
        self._bank: list[Array] = []
        self._stored = 0
        slots, periods = self.fields.slots, self.fields.periods
        self._in = {
            "diff": (np.arange(len(slots)), slots),
            "level": (len(slots) + np.arange(len(periods)), periods),
        }

    def _store(self, grid: Array, wanted: Array, scale: float) -> Array:
        """Put these rows of a grid into the bank, and say where each is."""
        distinct, places = np.unique(wanted, return_inverse=True)
        self._bank.append(grid[distinct] / scale)
        self._stored += len(distinct)
        return places + self._stored - len(distinct)

    def add(self, group: Group, intercept: bool, tags: tuple[str, ...] = ()) -> None:
        """Factors are coded as beside an ``intercept``, if that is true."""
        self.groups.append(group.label)
        tags = (group.label, *tags)
        if group.lags is not None:
            for term in group.terms:
                for name, grid, known in self.frame.variables(term):
                    self._add_lags(group, name, grid, known, (*tags, name, term_label(term)))
            return
        design = Design(union(((),) * intercept, group.terms))
        for column in design.columns(self.frame.sample.table):
            if column.term in group.terms:
                base = term_label(unlagged(column.term)[0])
                self._add_column(group, column, (*tags, column.name, term_label(column.term), base))

    def _add_column(self, group: Group, column: Column, tags: tuple[str, ...]) -> None:
        values, cut = self.fields.of(column.values), len(self.fields.slots)
        # What the transform leaves of a constant is rounding.
        sizes = np.maximum(values.max(axis=1), -values.min(axis=1))
        live = sizes > 1e-13 * np.abs(column.values).max()
        for eq in ("diff", "level") if group.eq == "each" else (group.eq,):
            in_levels = np.arange(len(values)) >= cut
            field = np.flatnonzero(live & ((in_levels == (eq == "level")) | (eq == "both")))
            if not len(field):
                self.empty += 1
                continue
            scale = float(sizes[field].max())
            row, moment = self._store(values, field, scale), np.zeros(len(field), dtype=int)
            self.batches.append(
                _Batch(row, field, moment, None, None, column.name, eq, scale, group.label, tags)
            )

    def _add_lags(
        self, group: Group, name: str, grid: Array, known: Array, tags: tuple[str, ...]
    ) -> None:
        assert group.lags is not None
        first, last = group.lags[0], len(grid) if group.lags[1] is None else group.lags[1]
        if group.eq != "level":
            self._add_shifts(group, name, grid, "diff", (first, last), tags)
        if group.eq != "diff":
            lags = (first, last) if group.eq == "level" else (max(first - 1, 0),) * 2
            changes = Transform("fd", known).forward(grid)
            self._add_shifts(group, name, changes, "level", lags, (*tags, "levels"))

    def _add_shifts(
        self,
        group: Group,
        name: str,
        grid: Array,
        eq: str,
        lags: tuple[int, int],
        tags: tuple[str, ...],
    ) -> None:
        numbers, periods = self._in[eq]
        what = f"Pairing {len(periods):,} periods with their lags"
        require_memory(5 * len(periods) * len(grid), what, "Use a shorter calendar.")
        lag = periods[:, None] - np.arange(len(grid))
        wanted = (lag >= lags[0]) & (lag <= lags[1])
        wanted[:, 0] &= eq == "diff"
        overlap = self.fields.mask[numbers].astype(np.float32) @ (grid != 0).T.astype(np.float32)
        at, source = np.nonzero((wanted & (overlap > 0))[:, ::-1])
        source = len(grid) - 1 - source
        if group.collapse:
            (own, moment), when = np.unique(lag[at, source], return_inverse=True), None
            self.empty += len(np.unique(lag[wanted])) - len(own)
        else:
            own, moment, when = lag[at, source], np.arange(len(at)), periods[at]
            self.empty += int(wanted.sum()) - len(own)
        if len(at):
            scale = float(np.abs(grid).max())
            row = self._store(grid, source, scale)
            self.batches.append(
                _Batch(row, numbers[at], moment, own, when, name, eq, scale, group.label, tags)
            )

    def each(self, attribute: str) -> list[Any]:
        """An attribute of each moment's batch."""
        return [getattr(batch, attribute) for batch in self.batches for _ in range(batch.size)]

    def names(self) -> list[str]:
        labels = self.frame.period_labels()
        return [name for batch in self.batches for name in batch.names(labels)]

    def instruments(self) -> PanelInstruments:
        sizes, (span, entities) = [batch.size for batch in self.batches], self.fields.shape
        q = sum(sizes)
        what = f"The {q:,} instruments of {entities:,} entities over {span:,} periods"
        if q > MAX_COLUMNS:
            raise DataError(f"{what} are beyond the limit of {MAX_COLUMNS:,}. {FEWER}")
        require_memory(q * (3 * entities + 12 * q), what, FEWER)
        if not q:
            raise IdentificationError(
                "The model has no instrument: the panel is too short for these lags, or none was "
                "named. With one lag of the response, three periods are the least."
            )
        starts = np.cumsum(sizes) - sizes
        pieces = ((b.row, b.field, b.moment + start) for b, start in zip(self.batches, starts))
        row, field, moment = map(np.concatenate, zip(*pieces))
        order = np.argsort(field, kind="stable")
        cuts = np.searchsorted(field[order], np.arange(1, len(self.fields.mask)))
        rows, places = (np.split(values[order], cuts) for values in (row, moment))
        bank, self._bank = np.vstack(self._bank), []
        return PanelInstruments(bank, rows, places, self.fields.mask, q)
