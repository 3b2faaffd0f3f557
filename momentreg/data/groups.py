"""The groups that a term forms, such as the state-year cells of ``state:year``.

Fixed effects and clusters need each row's group as a *code*: an integer from zero up, with no
number left out. A term is a tuple of expressions, each of which is read as a factor here. A
``Table`` evaluates those expressions on its rows.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentreg.data.reading.levels import level_positions
from momentreg.data.table import Table
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array

# Pairs of NumPy dtype kinds (object, integer, float) whose levels pandas matches by value.
_MATCHED_BY_PANDAS = ("OO", "ii", "ff", "if", "fi")


def compact(codes: Array) -> Array:
    """Integers renumbered from zero without holes, in the same order: 5, 2, 5 becomes 1, 0, 1."""
    # Counting needs no sort, but it takes an array as long as the largest integer.
    if codes.min() < 0 or codes.max() > 10 * len(codes) + 1000:
        _, ranks = np.unique(codes, return_inverse=True)
        return ranks
    is_used = np.bincount(codes) > 0
    return (np.cumsum(is_used) - 1)[codes]


def first_rows(codes: Array) -> Array:
    """For each code, the position of the first row that has it."""
    first = np.empty(codes.max() + 1, dtype=np.intp)
    # The last write to a position wins, so the rows are written backwards.
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def combined_codes(factors: list[pd.Categorical]) -> Array:
    """Each row's code for its combination of levels. A missing value counts as a level."""
    codes = np.zeros(len(factors[0]), dtype=np.int64)
    for factor in factors:
        codes = compact(codes * (len(factor.categories) + 1) + factor.codes + 1)
    return codes


def _factors(table: Table, term: Term) -> list[pd.Categorical]:
    """Each expression of a term as a factor on the table's rows."""
    return [pd.Categorical(table.evaluate(expression, state={})) for expression in term]


def groups(table: Table, term: Term) -> Array:
    """The code of each row's group. For a Dask frame, the groups were found with the sample."""
    if table.partitioned:
        return table.grouped[term].codes
    return combined_codes(_factors(table, term))


def grouping_of(table: Table, term: Term) -> Grouping:
    """The meaning of the codes that ``groups`` gives for the same table and term."""
    if table.partitioned:
        return table.grouped[term].grouping
    return Grouping(table, term)


class Grouping:
    """Which levels each group of a ``term`` stands for, so as to name it or find it in new rows."""

    def __init__(self, table: Table, term: Term) -> None:
        self.term = term
        factors = _factors(table, term)
        first = first_rows(combined_codes(factors))
        # For each factor: its levels, and the position among them of each group's level.
        self._levels = [factor.categories for factor in factors]
        self._group_levels = [factor.codes[first] for factor in factors]

    def labels(self) -> pd.Index:
        """The levels of each group, in the order of the codes; a MultiIndex for several factors."""
        columns = [levels[chosen] for levels, chosen in zip(self._levels, self._group_levels)]
        names = [expression.label for expression in self.term]
        if len(columns) == 1:
            return columns[0].rename(names[0])
        return pd.MultiIndex.from_arrays(columns, names=names)

    def codes(self, table: Table) -> Array:
        """The code of the group of each row of another table; -1 for a group that is new."""
        row_levels = [
            _positions_among(factor.categories, levels)[factor.codes]
            for factor, levels in zip(_factors(table, self.term), self._levels)
        ]
        if len(row_levels) == 1:
            return row_levels[0]
        known_groups = pd.MultiIndex.from_arrays(self._group_levels)
        return known_groups.get_indexer(pd.MultiIndex.from_arrays(row_levels))


def _positions_among(levels: pd.Index, known: pd.Index) -> Array:
    """The position of each level among the ``known`` ones, or -1.

    pandas is much faster than ``level_positions``, which is needed only to match "7" with 7.
    """
    if levels.dtype.kind + known.dtype.kind in _MATCHED_BY_PANDAS:
        positions = known.get_indexer(levels)
        # If one side mixes numbers and text, a level that pandas missed may match by spelling.
        if (positions >= 0).all() or "mixed" not in levels.inferred_type + known.inferred_type:
            return positions
    return level_positions(levels, known)
