"""The groups that a term's factors form, and the same groups on other rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentreg.data.levels import positions
from momentreg.data.table import Table
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array


def compact(codes: Array) -> Array:
    """Renumber codes from zero without holes, keeping their order."""
    if codes.min() < 0 or codes.max() > 10 * len(codes) + 1000:
        return np.unique(codes, return_inverse=True)[1]
    return (np.cumsum(np.bincount(codes) > 0) - 1)[codes]


def _labels(table: Table, term: Term) -> list[pd.Categorical]:
    return [pd.Categorical(table.evaluate(factor, {})) for factor in term]


def combined_codes(factors: list[pd.Categorical]) -> Array:
    out = np.zeros(len(factors[0]), dtype=np.int64)
    for labels in factors:
        out = compact(out * (len(labels.categories) + 1) + labels.codes + 1)
    return out


def groups(table: Table, term: Term) -> Array:
    """Codes of the combinations of a term's factors."""
    return table.grouped[term][1] if table.partitioned else combined_codes(_labels(table, term))


def first_rows(codes: Array) -> Array:
    out = np.empty(codes.max() + 1, dtype=np.intp)
    out[codes[::-1]] = np.arange(len(codes))[::-1]
    return out


class Grouping:
    """The labels of the codes that ``groups`` gives on one table."""

    def __init__(self, table: Table, term: Term) -> None:
        factors = _labels(table, term)
        first, self.term = first_rows(combined_codes(factors)), term
        self.levels = [labels.categories for labels in factors]
        self.cells = [labels.codes[first] for labels in factors]

    def labels(self) -> pd.Index:
        columns = [levels[cells] for levels, cells in zip(self.levels, self.cells)]
        names = [factor.label for factor in self.term]
        if len(columns) == 1:
            return columns[0].rename(names[0])
        return pd.MultiIndex.from_arrays(columns, names=names)

    def codes(self, table: Table) -> Array:
        """Those of another table's rows; -1 for a group that is new."""
        found = [
            _places(labels.categories, levels)[labels.codes]
            for labels, levels in zip(_labels(table, self.term), self.levels)
        ]
        if len(found) == 1:
            return found[0]
        return pd.MultiIndex.from_arrays(self.cells).get_indexer(pd.MultiIndex.from_arrays(found))


def grouping_of(table: Table, term: Term) -> Grouping:
    return table.grouped[term][0] if table.partitioned else Grouping(table, term)


def _places(levels: pd.Index, known: pd.Index) -> Array:
    """As ``positions``, which takes a step of Python for every known level."""
    if levels.dtype.kind + known.dtype.kind in ("OO", "ii", "ff", "if", "fi"):
        found = known.get_indexer(levels)
        if (found >= 0).all() or "mixed" not in levels.inferred_type + known.inferred_type:
            return found
    return positions(levels, known)
