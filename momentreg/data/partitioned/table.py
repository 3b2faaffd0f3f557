"""The sample of a Dask frame, as a table whose columns are evaluated on the workers."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.disguises import warn_if_nearly_unique
from momentreg.data.groups import Grouping, groups
from momentreg.data.partitioned.census import Census, take_census, together
from momentreg.data.partitioned.pieces import Selection, SomeRows
from momentreg.data.partitioned.rows import Rows
from momentreg.data.sample import Sample, judged, require_rows
from momentreg.data.table import Table, refuse_infinite
from momentreg.errors import NeedsAllRowsError, quietly, warn
from momentreg.formula.expressions import Expression, Reference
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.dask_passes import Passes
from momentreg.numerics.virtual.tall import Codes, Tall


class PartitionedTable(Table):
    """``frame`` has the columns' names and no rows. ``specimen`` shows every level.

    ``images`` are by the name of a column, if the census found its inner products.
    """

    partitioned = True
    partitions: Rows
    specimen: Table

    def __init__(self, schema: pd.DataFrame, partitions: Rows, specimen: pd.DataFrame) -> None:
        super().__init__(schema)
        self.partitions, self.specimen = partitions, SomeRows(specimen)
        self.specimen.stands_for = partitions.n

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"specimen": None, "grouped": {}}

    @property
    def n(self) -> int:
        return self.partitions.n

    @property
    def index(self) -> pd.Index:
        raise NeedsAllRowsError

    def chosen(self, values: Any) -> Any:
        raise NeedsAllRowsError

    def values(self, reference: Reference) -> Any:
        raise NeedsAllRowsError

    def deferred(self, function: Callable[[Table], Any], pick: Any = operator.getitem) -> Any:
        return Tall(self.partitions, lambda block: pick(block.piece.made(function), block.rows))

    def filled(self, row: Any) -> Any:
        return Tall.filled(self.partitions, row)

    def numbers(self, expression: Expression, state: dict[str, Any], check: bool = True) -> Array:
        self.specimen.numbers(expression, state, check)
        return self.deferred(lambda table: table.numbers(expression, state, check))

    def labelled(self, values: Mapping[str, Array], name: str) -> Any:
        return self.partitions.series(values, name)


def _grouping(census: Census, term: Term) -> tuple[Grouping, Array]:
    """A term's groups, and the number of rows in each."""
    examples = census.groups[term]
    table = Table(examples.rows)
    counts = np.bincount(groups(table, term), examples.counts).astype(np.int64)
    return Grouping(table, term), counts


def _codes(grouping: Grouping, block: Any) -> Array:
    return block.piece.made(grouping.codes)[block.rows]


def _without_singletons(
    count: Callable[[Selection], Census],
    census: Census,
    selection: Selection,
    absorb: Sequence[Term],
) -> tuple[Census, Selection]:
    """Each round drops the rows that are alone in a level, and takes the census again."""
    first = True
    while census.n:
        with quietly():
            found = [_grouping(census, term) for term in absorb]
        for term, (_, counts) in zip(absorb if first else (), found):
            warn_if_nearly_unique(f"The absorbed {term_label(term)}", len(counts), census.n)
        if all(counts.min() > 1 for _, counts in found):
            break
        selection = replace(selection, crowds=tuple((own, counts > 1) for own, counts in found))
        census, first = count(selection), False
    return census, selection


def select_partitioned(
    frame: Any,
    passes: Passes,
    schema: pd.DataFrame,
    selection: Selection,
    coded: Sequence[Expression],
    absorb: Sequence[Term],
    missing: str,
    crossed: bool,
) -> Sample:
    """As ``select``. ``frame`` has the columns in use, and ``schema`` all of them.

    ``crossed`` says that each column is one of the ``coded`` expressions, unless that is a factor.
    """
    terms = list(dict.fromkeys([*absorb, *selection.clusters.values()]))

    def count(own: Selection) -> Census:
        return passes.total(partial(take_census, own, coded, terms, crossed))[0]

    whole = count(selection)
    dropped, lost = judged(whole.tally, selection.weights, missing)
    for message in whole.warnings:
        warn(message)
    census, selection = _without_singletons(count, whole, selection, absorb)
    dropped = require_rows(census.n, dropped | {"singleton": whole.n - census.n}, lost)
    for item, bad in census.numeric.items():
        refuse_infinite(bad, item.label)
    rows = Rows(frame, passes, selection, census.head, census.n)
    specimen = together([census.head, *(own.rows for own in census.levels.values())])
    table = PartitionedTable(schema, rows, specimen)
    for term in terms:
        grouping, counts = _grouping(census, term)
        table.grouped[term] = grouping, Codes(rows, partial(_codes, grouping), counts)
    mean = census.weight / census.n
    if census.image is not None:
        names = ["Intercept", *(item.label for item in coded)]
        table.images = dict(zip(names, census.image.rows.T / mean**0.5))
    weight: Any = None
    if selection.weights is not None:
        weight = Tall(rows, lambda block: block.piece.weight[block.rows] / mean)
    return Sample(table, weight, dropped, lost)
