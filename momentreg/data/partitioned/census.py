"""The first pass over a Dask frame: it counts the usable rows, and finds a row for each level.

The columns of a model depend on the levels of its factors, and no partition need have them all. So
each worker takes a ``Census`` of its partition, and these are added up. The code for data in memory
then runs on the few rows that came back, and finds the same levels, names and warnings as it would
on all of them.

A ``Selection`` is the rule that chooses the sample's rows, and a ``Piece`` is a partition with that
rule applied.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from momentreg.checks import plural
from momentreg.data.coding import is_labels
from momentreg.data.columns import MAX_COLUMNS
from momentreg.data.evaluation.functions import Coded
from momentreg.data.groups import combined_codes, first_rows
from momentreg.data.partitioned.pieces import Piece, Selection
from momentreg.data.reading import dtypes
from momentreg.data.sample import Tally
from momentreg.errors import DataError, quietly
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import CompressedRows, gram_root
from momentreg.numerics.runtime.passes import add_results

# How many of the sample's first rows are brought back, to find the shapes of arrays on.
_HEAD_ROWS = 9


def concatenated(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows from several partitions in one frame, with the types that ``compute`` would give."""
    return concat(list(frames), uniform=True)


@dataclass(frozen=True)
class Examples:
    """The combinations of levels that occur in some factors, with a row of the data for each.

    Attributes
    ----------
    keys : DataFrame
        A row for each combination, and a column for each factor.
    rows : DataFrame
        For each combination, the first row of the data that has it.
    counts : int array
        For each combination, how many rows have it.
    """

    keys: pd.DataFrame
    rows: pd.DataFrame
    counts: Array

    @classmethod
    def of(cls, factors: list[pd.Categorical], piece: Piece, partition: pd.DataFrame) -> Examples:
        """The examples in one partition. The ``factors`` are on the piece's chosen rows."""
        codes = combined_codes(factors)
        first = first_rows(codes)
        keys = {j: factor.categories[factor.codes[first]] for j, factor in enumerate(factors)}
        positions = first if piece.table.rows is None else piece.table.rows[first]
        return cls(pd.DataFrame(keys), partition.iloc[positions], np.bincount(codes))

    def __add__(self, other: Examples) -> Examples:
        """The combinations of both, each with its first row and the sum of its counts."""
        keys = pd.concat([self.keys, other.keys], ignore_index=True)
        codes = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        first = first_rows(codes)
        rows = concatenated([self.rows, other.rows]).iloc[first]
        counts = np.bincount(codes, np.append(self.counts, other.counts)).astype(np.int64)
        return Examples(keys.iloc[first], rows, counts)


@dataclass(frozen=True)
class Census:
    """What the first pass finds in one partition. The sum of several is that of them all.

    Attributes
    ----------
    tally : Tally
        Counts of the rows that are not usable.
    warnings : tuple of str
        The distinct warnings from reading the columns, to be given once where the user is.
    head : DataFrame
        The first few usable rows.
    n_rows : int
        The number of usable rows.
    total_weight : float
        The sum of their weights, which is their number if there are none.
    image : CompressedRows or None
        A small matrix R with R'R = X'WX, where X has a constant and then the expressions, and W
        the weights. It is None unless it was asked for and every expression is one finite column.
    n_not_finite : dict of Expression to int
        For each numeric expression, the rows in which it is not finite. A basis of several columns
        is not checked here, and has zero.
    levels : dict of Expression to Examples
        For each expression that is a factor, its levels.
    groups : dict of Term to Examples
        For each absorbed or clustering term, its groups.
    """

    tally: Tally
    warnings: tuple[str, ...]
    head: pd.DataFrame
    n_rows: int
    total_weight: float
    image: CompressedRows | None
    n_not_finite: dict[Expression, int]
    levels: dict[Expression, Examples]
    groups: dict[Term, Examples]

    def __add__(self, other: Census) -> Census:
        return Census(
            tally=self.tally + other.tally,
            warnings=tuple(dict.fromkeys(self.warnings + other.warnings)),
            head=concatenated([self.head, other.head])[:_HEAD_ROWS],
            n_rows=self.n_rows + other.n_rows,
            total_weight=self.total_weight + other.total_weight,
            image=add_results(self.image, other.image),
            n_not_finite=_added_by_key(self.n_not_finite, other.n_not_finite),
            levels=_added_by_key(self.levels, other.levels),
            groups=_added_by_key(self.groups, other.groups),
        ).checked()

    def checked(self) -> Census:
        """The census itself, unless a factor is numeric elsewhere or has too many levels."""
        for expression, examples in self.levels.items():
            if expression in self.n_not_finite:
                raise DataError(
                    f"{expression.label} holds numbers in some partitions and labels in others. "
                    "Give it one type, with .astype()."
                )
            # One level may be the base, which has no column.
            if len(examples.counts) > MAX_COLUMNS + 1:
                raise DataError(
                    f"{expression.label} has more levels than the limit of {MAX_COLUMNS:,} "
                    "columns. Use absorb= for a factor with many levels. If it is meant as a "
                    "number, convert it with pd.to_numeric."
                )
        return self


def _added_by_key(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    """The entries of both dicts, with the sum of the values where both have the key."""
    total = dict(first)
    for key, value in second.items():
        total[key] = first[key] + value if key in first else value
    return total


def take_census(
    selection: Selection,
    expressions: Sequence[Expression],
    terms: Sequence[Term],
    wants_image: bool,
    partition: pd.DataFrame,
) -> list[Census]:
    """The census of one partition, as the one item of a list, which is how a pass takes results.

    ``expressions`` are those that become the model's columns. ``terms`` are those that are
    absorbed or clustered on. ``wants_image`` asks for the census's ``image``.
    """
    with quietly() as warnings:
        piece = Piece(selection, partition)
    table = piece.table
    n_not_finite: dict[Expression, int] = {}
    levels: dict[Expression, Examples] = {}
    groups: dict[Term, Examples] = {}
    image: CompressedRows | None = None

    if table.n:
        columns = []
        for expression in expressions:
            result = table.run(expression, state={})
            if is_labels(result):
                levels[expression] = Examples.of([_factor(result, expression)], piece, partition)
                continue
            n_not_finite[expression] = 0
            if np.shape(result) == (table.n,) and np.asarray(result).dtype.kind in "biuf":
                column = np.asarray(result, dtype=float)
                columns.append(column)
                # A complete column is already known to be finite.
                if not table.complete(expression):
                    n_not_finite[expression] = int((~np.isfinite(column)).sum())
        groups = {term: _group_examples(term, piece, partition) for term in terms}
        if wants_image and len(columns) == len(expressions) and not any(n_not_finite.values()):
            image = _image(columns, piece)
    else:
        # A matrix without rows adds nothing to the other partitions' image; None would erase it.
        image = CompressedRows(np.zeros((0, len(expressions) + 1)))

    census = Census(
        tally=piece.tally,
        warnings=tuple(warnings),
        head=partition.iloc[table.chosen(np.arange(len(partition)))[:_HEAD_ROWS]],
        n_rows=table.n,
        total_weight=float(table.n if piece.weight is None else piece.weight.sum()),
        image=image,
        n_not_finite=n_not_finite,
        levels=levels,
        groups=groups,
    )
    return [census.checked()]


def _factor(result: Any, expression: Expression) -> pd.Categorical:
    """The labels that an expression gave, perhaps through ``C()``. None may be missing."""
    labels = pd.Series(result.values if isinstance(result, Coded) else result)
    if n_undefined := int(labels.isna().sum()):
        raise DataError(
            f"{expression.label} is undefined in {n_undefined:,} {plural('row', n_undefined)}. "
            "Give every row a level, or remove the rows that have none."
        )
    return dtypes.factor(labels, expression.label)


def _group_examples(term: Term, piece: Piece, partition: pd.DataFrame) -> Examples:
    """The examples of a term's groups. Their rows have only the term's own columns."""
    names = {expression.label for expression in term}
    factors = [piece.table.evaluate(expression, state={}) for expression in term]
    return Examples.of(factors, piece, partition[[name for name in partition if name in names]])


def _image(columns: list[Array], piece: Piece) -> CompressedRows:
    """A small matrix R with R'R = X'WX, where X has a constant and then the ``columns``.

    The columns are centred before they are factorised, which keeps digits. A column is its centred
    values plus its mean times the constant, so that multiple of R's first column is added back.
    """
    means = [column.mean() for column in columns]
    centred = np.empty((piece.table.n, len(columns) + 1), order="F")
    centred[:, 0] = 1.0
    for j, (column, mean) in enumerate(zip(columns, means), start=1):
        np.subtract(column, mean, out=centred[:, j])
    if piece.weight is not None:
        centred *= np.sqrt(piece.weight)[:, None]
    root = gram_root(centred)
    return CompressedRows(root + np.outer(root[:, 0], [0.0, *means]))
