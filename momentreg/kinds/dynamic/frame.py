"""A panel's rows on a grid of periods and entities."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from momentreg.data.design import Design
from momentreg.data.groups import compact, first_rows
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression, Shift, Variable
from momentreg.formula.terms import Term, union
from momentreg.kinds.dynamic.moments.transforms import Fields
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory


def _unshifted(expressions: list[Expression]) -> Iterator[Expression]:
    """What the lags in these are taken of, and the rest of them."""
    for item in (expression.unlagged for expression in expressions):
        shifts = [ref for _, ref in item.references if isinstance(ref, Shift)]
        yield from _unshifted([shift.inner for shift in shifts])
        plain = [(alias, ref) for alias, ref in item.references if isinstance(ref, Variable)]
        yield from [Expression(v.name, a, ((a, v),)) for a, v in plain] if shifts else [item]


def usable_rows(
    table: Table, needed: list[Expression], gaps: Mapping[str, Array], weights: Any, missing: str
) -> Sample:
    """The rows that lags cost are no missing data, so they never raise."""
    if (step := table.calendar().step()) > 1:
        calendar = table.calendar()
        raise DataError(
            f"{calendar.name} moves in steps of {step}, but a dynamic panel needs periods one "
            f"apart. {calendar.renumbering()}"
        )
    # A lag gives this warning itself.
    if not any(isinstance(ref, Shift) for item in needed for _, ref in item.references):
        table.calendar().warn_if_uneven("no difference is taken across such a gap")
    if missing == "raise":
        select(table, {**table.gaps(_unshifted(needed)), **gaps}, weights, missing)
    return select(table, {**table.gaps(needed), **gaps}, weights)


class PanelFrame:
    """The entities that have a slot, or in a system a usable row, on the periods of their data."""

    def __init__(self, sample: Sample, options: DynamicOptions) -> None:
        calendar = sample.table.calendar()
        useful = self._has_slot(sample.table, options.transform)
        if not useful.any():
            raise DataError(
                f"No entity has {'two consecutive' if options.transform == 'fd' else 'two'} usable "
                "rows, so no difference can be taken. With one lag of the response, three periods "
                "are the least." + sample.losses()
            )
        if not (options.system or useful.all()):
            sample = sample.without(~useful, "in entities with no usable difference")
        self.sample, table = sample, sample.table
        own = table.chosen(calendar.entity)
        self.entity = compact(own.astype(np.int64))
        size = int(self.entity.max()) + 1
        if size < 2:
            raise DataError(
                "A dynamic panel needs many entities, and one has usable rows. For one time "
                "series, use Model with time=."
            )
        number = np.full(int(calendar.entity.max()) + 2, -1)
        number[own] = self.entity
        # On the whole frame, since instruments are also read from rows that are not usable.
        self._entity = np.where(np.isnan(calendar.period), -1, number[calendar.entity])
        inside = self._entity >= 0
        self._period = np.where(inside, calendar.period - calendar.period[inside].min(), -1).astype(
            int
        )
        span = int(self._period.max()) + 1
        require_memory(
            12 * span * size,
            f"A grid of {span:,} periods by {size:,} entities",
            "Number the periods consecutively, or use a shorter calendar.",
        )
        levels = options.system or options.ahn_schmidt
        self.fields = Fields(
            table.chosen(self._period), self.entity, span, options.transform, levels
        )
        self.first, self.weight = first_rows(self.entity), sample.entity_weights(self.entity)

    @staticmethod
    def _has_slot(table: Table, transform: str) -> Array:
        """For each usable row, whether its entity has one."""
        calendar = table.calendar()
        entity = table.chosen(calendar.entity)
        if transform != "fd":
            return np.bincount(entity)[entity] >= (2 if transform == "fod" else 1)
        usable = np.zeros(len(calendar.entity) + 1, dtype=bool)
        usable[table.chosen(np.arange(len(calendar.entity)))] = True
        return np.bincount(entity, usable[table.chosen(calendar.before(1))])[entity] > 0

    def period_labels(self) -> list[str]:
        table, span = self.sample.table, self.fields.shape[0]
        row = np.full(span + 1, -1)
        row[self._period] = np.arange(len(self._period))
        values = table.frame.series(table.time, "time").iloc[row[:span]]
        out: list[str] = []
        for at, value in zip(row, values):
            text = str(value).removesuffix(".0").removesuffix(" 00:00:00")
            out.append(text if at >= 0 else _after(out[-1]))
        return out

    def variables(self, term: Term) -> Iterator[tuple[str, Array, Array]]:
        """Each column of a term, from all rows: its name, its grid, and where it is known."""
        whole, known = self.sample.table.take(None), self._entity >= 0
        for absent in whole.gaps(term).values():
            known = known & ~absent
        if not known.any():
            return
        cells = self._period[known], self._entity[known]
        present = np.zeros(self.fields.shape, dtype=bool)
        present[cells] = True
        for column in Design(union(((),), (term,))).columns(whole.take(known))[bool(term) :]:
            grid = np.zeros(self.fields.shape)
            grid[cells] = column.values
            yield column.name, grid, present


def _after(label: str) -> str:
    """The label of a period that no row has."""
    if label.lstrip("-").isdigit():
        return str(int(label) + 1)
    start, _, steps = label.partition(" + ")
    return f"{start} + {int(steps or 0) + 1}"
