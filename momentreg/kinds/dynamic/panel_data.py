"""Choose the rows and entities of a dynamic panel, and place them by period and entity.

A row is *usable* if it has the response, the regressors and the ``iv()`` instruments, lags
included. Only usable rows have residuals. The variables in ``gmm()`` are different: they are read
from every row of the data, and a missing value counts as zero and drops nothing.

A *grid* is an array with a row for each period and a column for each entity, which is zero where
there is no value. ``table.chosen`` restricts a vector over the whole frame to a table's chosen
rows. The table's ``calendar()`` has the entity and the period of every row of the whole frame, with
-1 and NaN where missing.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from momentreg.data.design import Design
from momentreg.data.groups import compact, first_rows
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import DataError
from momentreg.formula.expressions import Expression, Shift, Variable
from momentreg.formula.terms import Term, union
from momentreg.kinds.dynamic.moments.stacking import Stacking
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.memory import require_memory

# The check of memory asks for room for this many grids.
_GRIDS_IN_MEMORY = 12


def usable_rows(
    table: Table, needed: list[Expression], gaps: Mapping[str, Array], weights: Any, missing: str
) -> Sample:
    """Select the rows that have all the ``needed`` expressions, and that ``gaps`` does not mark.

    ``missing="raise"`` raises an error only for values that are missing in the data. It does not
    for the rows that are lost because a lag reaches a period for which the entity has no row.
    """
    calendar = table.calendar()
    step = calendar.step()
    if step > 1:
        raise DataError(
            f"{calendar.name} moves in steps of {step}, but a dynamic panel needs periods one "
            f"apart. {calendar.renumbering_advice()}"
        )
    # If the model has a lag, evaluating that lag warns of unevenly spaced periods already.
    if not any(map(_shifts_in, needed)):
        calendar.warn_if_uneven("no difference is taken across such a gap")
    if missing == "raise":
        # This selection is made only for the error that it may raise.
        select(table, {**table.gaps(_without_shifts(needed)), **gaps}, weights, missing)
    return select(table, {**table.gaps(needed), **gaps}, weights)


def _shifts_in(expression: Expression) -> list[Shift]:
    """The calls of ``lag``, ``lead`` and ``diff`` that an expression makes directly."""
    return [reference for _, reference in expression.references if isinstance(reference, Shift)]


def _without_shifts(expressions: list[Expression]) -> Iterator[Expression]:
    """Take expressions apart until no piece has a lag, lead or difference.

    ``log(x)`` stays whole, while ``z * lag(log(x))`` gives ``log(x)`` and ``z``.
    """
    for expression in expressions:
        current = expression.unlagged
        shifts = _shifts_in(current)
        if not shifts:
            yield current
            continue
        yield from _without_shifts([shift.inner for shift in shifts])
        # The expression's code calls each thing that it reads by an alias. Make an expression of
        # each plain column among them.
        for alias, reference in current.references:
            if isinstance(reference, Variable):
                yield Expression(reference.name, alias, ((alias, reference),))


class GridVariable(NamedTuple):
    """One column of a ``gmm()`` term, read from all rows of the data.

    Attributes
    ----------
    name : str
        The column's name.
    values : grid
        Its values, with zero where one is missing.
    known : boolean grid
        Where it has a value.
    """

    name: str
    values: Array
    known: Array


class PanelData:
    """The sample of a dynamic panel, with each row's place on the grid.

    It is made from the usable rows. Outside system GMM, it leaves out the entities that have no
    transformed residual. The grid's periods run from the first to the last in which the remaining
    entities have any row, usable or not.

    Attributes
    ----------
    sample : Sample
        The usable rows of the entities in use.
    entity : integer array
        The entity of each of those rows, numbered from zero.
    first_rows : integer array
        The position in the sample of each entity's first row.
    entity_weight : array
        The sampling weight of each entity.
    stacking : Stacking
        Turns a column of the sample into a grid, or into each entity's transformed values stacked
        on its values in levels.
    """

    def __init__(self, sample: Sample, options: DynamicOptions) -> None:
        self.sample = _without_short_entities(sample, options)
        table = self.sample.table
        calendar = table.calendar()
        original_codes = table.chosen(calendar.entity)
        self.entity = compact(original_codes.astype(np.int64))
        n_entities = int(self.entity.max()) + 1
        if n_entities < 2:
            raise DataError(
                "A dynamic panel needs many entities, but only one has usable rows. For one time "
                "series, use Model with time=."
            )

        # Place every row of the whole frame, since instruments are also read from rows that are
        # not usable. Rows off the grid get -1. The spare last entry maps a missing entity to -1.
        new_code = np.full(int(calendar.entity.max()) + 2, -1)
        new_code[original_codes] = self.entity
        self._frame_entity = np.where(np.isnan(calendar.period), -1, new_code[calendar.entity])
        on_grid = self._frame_entity >= 0
        first_period = calendar.period[on_grid].min()
        self._frame_period = np.where(on_grid, calendar.period - first_period, -1).astype(int)

        n_periods = int(self._frame_period.max()) + 1
        require_memory(
            _GRIDS_IN_MEMORY * n_periods * n_entities,
            f"A grid of {n_periods:,} periods by {n_entities:,} entities",
            "Number the periods consecutively, or use fewer periods.",
        )
        self.stacking = Stacking(
            table.chosen(self._frame_period),
            self.entity,
            n_periods,
            options.transform,
            with_levels=options.uses_levels,
        )
        self.first_rows = first_rows(self.entity)
        self.entity_weight = self.sample.entity_weights(self.entity)
        self._is_system = options.system

    def observations_per_entity(self) -> Array:
        """Count each entity's transformed residuals, or in system GMM its usable rows."""
        counted = self.stacking.usable if self._is_system else self.stacking.transform.present
        return counted.sum(axis=0)

    def period_labels(self) -> list[str]:
        """A label for each period of the grid, such as "1979", from the user's time column."""
        table = self.sample.table
        # Find one row of the frame in each period. Rows off the grid go to a spare last entry.
        row_in_period = np.full(self.stacking.n_periods + 1, -1)
        row_in_period[self._frame_period] = np.arange(len(self._frame_period))
        row_in_period = row_in_period[:-1]
        times = table.frame.series(table.time, "time").iloc[row_in_period]
        labels: list[str] = []
        for row, time in zip(row_in_period, times):
            if row >= 0:
                labels.append(str(time).removesuffix(".0").removesuffix(" 00:00:00"))
            else:
                labels.append(_next_label(labels[-1]))
        return labels

    def grid_variables(self, term: Term) -> Iterator[GridVariable]:
        """The columns of a term as grids, read from all rows of the data and not only the usable.

        A factor is coded as beside an intercept, so it has no column for its base level.
        """
        whole_frame = self.sample.table.take(keep=None)
        has_value = self._frame_entity >= 0
        for is_missing in whole_frame.gaps(term).values():
            has_value = has_value & ~is_missing
        if not has_value.any():
            return
        shape = self.stacking.usable.shape
        cells = (self._frame_period[has_value], self._frame_entity[has_value])
        known = np.zeros(shape, dtype=bool)
        known[cells] = True

        intercept: Term = ()
        columns = Design(union((intercept,), (term,))).columns(whole_frame.take(has_value))
        if term != intercept:
            columns = columns[1:]  # The intercept was added only for the coding.
        for column in columns:
            values = np.zeros(shape)
            values[cells] = column.values
            yield GridVariable(column.name, values, known)


def _without_short_entities(sample: Sample, options: DynamicOptions) -> Sample:
    """Drop the entities that have no transformed residual. A system keeps them for their levels."""
    is_long_enough = _entity_has_transformed_row(sample.table, options.transform)
    if not is_long_enough.any():
        needed = "two consecutive" if options.transform == "fd" else "two"
        raise DataError(
            f"No entity has {needed} usable rows, so no difference can be taken. A model with one "
            "lag of the response needs at least three periods." + sample.missing_note()
        )
    if options.system or is_long_enough.all():
        return sample
    return sample.without(~is_long_enough, "in entities with no usable difference")


def _entity_has_transformed_row(table: Table, transform: str) -> Array:
    """For each usable row, whether the transform gives its entity at least one residual."""
    calendar = table.calendar()
    entity = table.chosen(calendar.entity)
    if transform != "fd":
        rows_needed = 2 if transform == "fod" else 1
        return np.bincount(entity)[entity] >= rows_needed
    n_frame_rows = len(calendar.entity)
    # calendar.before(1) gives each row's predecessor in its entity, or -1 if it has none. The spare
    # last entry stands for that row -1.
    is_usable = np.zeros(n_frame_rows + 1, dtype=bool)
    is_usable[table.chosen(np.arange(n_frame_rows))] = True
    follows_usable_row = is_usable[table.chosen(calendar.before(1))]
    return np.bincount(entity, follows_usable_row)[entity] > 0


def _next_label(label: str) -> str:
    """Make up the label of a period that no row has, from the label of the period before.

    "1979" is followed by "1980". "2001Q1" is followed by "2001Q1 + 1", and that by "2001Q1 + 2".
    """
    if label.lstrip("-").isdigit():
        return str(int(label) + 1)
    start, _, steps = label.partition(" + ")
    n_steps = int(steps) if steps else 0
    return f"{start} + {n_steps + 1}"
