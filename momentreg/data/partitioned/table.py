"""Choosing the sample of a Dask frame, and the table that then stands for it.

A ``Table`` evaluates a model's expressions on the chosen rows. Here those rows stay on the workers,
so the table gives ``Tall`` arrays, which are computed block by block in each later pass. All that
must be known beforehand comes from a ``Census``: a first pass that counts the usable rows, and
brings back a row for each level of each factor. A ``Selection`` is the rule that chooses the rows.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.data.groups import Grouping, groups
from momentreg.data.partitioned.census import Census, concatenated, take_census
from momentreg.data.partitioned.pieces import KeptGroups, PartialTable, Selection
from momentreg.data.partitioned.rows import PartitionedRows
from momentreg.data.reading.disguises import warn_if_nearly_unique
from momentreg.data.reading.dtypes import refuse_infinite
from momentreg.data.sample import Sample, check_tally, require_rows
from momentreg.data.table import Table
from momentreg.errors import NeedsAllRowsError, quietly, warn
from momentreg.formula.expressions import Expression, Reference
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.dask_passes import Passes
from momentreg.numerics.virtual.tall import Codes, Tall


class GroupedTerm(NamedTuple):
    """The groups of an absorbed or clustering term: what they are, and each row's code."""

    grouping: Grouping
    codes: Codes


class PartitionedTable(Table):
    """The sample of a Dask frame. Whatever would need all its rows in memory is refused.

    Attributes
    ----------
    frame : Frame
        The Dask frame's columns, without any rows.
    partitions : PartitionedRows
        The sample's rows on the workers.
    specimen : Table
        A few of those rows in memory, which show every level of every factor.
    grouped : dict of Term to GroupedTerm
        The groups of each absorbed or clustering term.
    images : mapping of str to array
        By column name, a short vector. The inner product of two is the weighted one of their
        columns, which saves a pass. It is empty unless the census could find them.
    """

    partitioned = True
    partitions: PartitionedRows
    specimen: Table

    def __init__(
        self, schema: pd.DataFrame, partitions: PartitionedRows, specimen: pd.DataFrame
    ) -> None:
        super().__init__(schema)
        self.partitions = partitions
        self.specimen = PartialTable(specimen)
        self.specimen.stands_for = partitions.n

    def __getstate__(self) -> dict[str, Any]:
        # The table travels inside tasks, and workers need neither of these.
        return vars(self) | {"specimen": None, "grouped": {}}

    @property
    def n(self) -> int:
        """The number of rows in the sample, over all partitions."""
        return self.partitions.n

    # The next three would bring a value for each row into memory.

    @property
    def index(self) -> pd.Index:
        raise NeedsAllRowsError

    def chosen(self, values: Any) -> Any:
        raise NeedsAllRowsError

    def values(self, reference: Reference) -> Any:
        raise NeedsAllRowsError

    def deferred(self, function: Callable[[Table], Any], pick: Any = operator.getitem) -> Any:
        """A Tall array: ``function`` of each partition's table, cut into blocks by ``pick``."""
        return Tall(self.partitions, lambda block: pick(block.piece.computed(function), block.rows))

    def filled(self, row: Any) -> Any:
        """A Tall array with the same number or vector in each row."""
        return Tall.filled(self.partitions, row)

    def numbers(self, expression: Expression, state: dict[str, Any], check: bool = True) -> Array:
        """An expression as a Tall vector of floats. They must be finite if ``check``."""
        # A run on the specimen fills the state, and raises any plain error before a pass starts.
        self.specimen.numbers(expression, state, check)
        return self.deferred(lambda table: table.numbers(expression, state, check))

    def labelled(self, values: Mapping[str, Array], name: str) -> Any:
        """Each equation's vector as a lazy Dask series called ``name``, or a frame if several."""
        return self.partitions.series(values, name)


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
    """Choose the sample of a Dask frame, with the same checks as for data in memory.

    Parameters
    ----------
    frame : Dask DataFrame
        The columns in use.
    passes : Passes
        What runs a task on each partition of ``frame``, and adds up the results.
    schema : DataFrame
        All of the user's columns, without rows.
    selection : Selection
        The rule that chooses the rows, apart from singletons.
    coded : sequence of Expression
        The expressions that become the model's columns.
    absorb : sequence of Term
        The terms whose fixed effects are absorbed.
    missing : {"drop", "raise"}
        What to do with rows that lack a value.
    crossed : bool
        Whether the census should also find the cross-products of the ``coded`` expressions. They
        are of use only if the model has no interactions, so that these are its very columns.
    """
    grouped_terms = list(dict.fromkeys([*absorb, *selection.clusters.values()]))

    def census_of(rule: Selection) -> Census:
        return passes.total(partial(take_census, rule, coded, grouped_terms, crossed))[0]

    first_census = census_of(selection)
    dropped, lost = check_tally(first_census.tally, selection.weights, missing)
    for message in first_census.warnings:
        warn(message)
    census, selection = _without_singletons(census_of, first_census, selection, absorb)
    dropped["singleton"] = first_census.n_rows - census.n_rows
    dropped = require_rows(census.n_rows, dropped, lost)
    for expression, n_not_finite in census.n_not_finite.items():
        refuse_infinite(n_not_finite, expression.label)

    rows = PartitionedRows(frame, passes, selection, census.head, census.n_rows)
    # The specimen is the first few rows, and one more for each level of each factor.
    specimen = concatenated([census.head, *(examples.rows for examples in census.levels.values())])
    table = PartitionedTable(schema, rows, specimen)
    for term in grouped_terms:
        grouping, sizes = _groups_and_sizes(census, term)
        codes = Codes(rows, partial(_codes_in_block, grouping), sizes)
        table.grouped[term] = GroupedTerm(grouping, codes)

    # A sample's weights have mean one, and the census used them as the user gave them.
    mean_weight = census.total_weight / census.n_rows
    if census.image is not None:
        names = ["Intercept", *(expression.label for expression in coded)]
        table.images = dict(zip(names, census.image.rows.T / mean_weight**0.5))
    weight: Any = None
    if selection.weights is not None:
        weight = Tall(rows, lambda block: block.piece.weight[block.rows] / mean_weight)
    return Sample(table, weight, dropped, lost)


def _without_singletons(
    census_of: Callable[[Selection], Census],
    census: Census,
    selection: Selection,
    absorb: Sequence[Term],
) -> tuple[Census, Selection]:
    """The census and the selection once no row is alone in a group of an absorbed term.

    Dropping one row can leave another alone, so each round takes the census again.
    """
    is_first_round = True
    while census.n_rows:
        with quietly():
            absorbed = [_groups_and_sizes(census, term) for term in absorb]
        if is_first_round:
            for term, (_, sizes) in zip(absorb, absorbed):
                warn_if_nearly_unique(f"The absorbed {term_label(term)}", len(sizes), census.n_rows)
        if all(sizes.min() > 1 for _, sizes in absorbed):
            break
        kept_groups = tuple(KeptGroups(grouping, sizes > 1) for grouping, sizes in absorbed)
        selection = replace(selection, kept_groups=kept_groups)
        census = census_of(selection)
        is_first_round = False
    return census, selection


def _groups_and_sizes(census: Census, term: Term) -> tuple[Grouping, Array]:
    """A term's groups, found from the census's example rows, and the number of rows in each."""
    examples = census.groups[term]
    table = Table(examples.rows)
    sizes = np.bincount(groups(table, term), examples.counts).astype(np.int64)
    return Grouping(table, term), sizes


def _codes_in_block(grouping: Grouping, block: Any) -> Array:
    """The code of the group of each row in a block."""
    return block.piece.computed(grouping.codes)[block.rows]
