"""The first pass: how many rows are usable, and a row to show each level.

The driver runs the code for data in memory on those rows, and so finds the same levels, names and
warnings as it would on all of them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from momentreg.data import dtypes
from momentreg.data.coding import is_labels
from momentreg.data.design import MAX_COLUMNS
from momentreg.data.groups import combined_codes, first_rows
from momentreg.data.partitioned.pieces import Piece, Selection
from momentreg.data.sample import Tally
from momentreg.data.transforms import Coded
from momentreg.errors import DataError, quietly
from momentreg.formula.expressions import Expression
from momentreg.formula.terms import Term
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import Stacked, triangle
from momentreg.numerics.runtime.passes import added

HEAD_ROWS = 9


def together(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """With the types and categories that ``compute`` would give."""
    return concat(list(frames), uniform=True)


@dataclass(frozen=True)
class Examples:
    """For each distinct row of ``keys``, one of the data's ``rows``, and how many there are."""

    keys: pd.DataFrame
    rows: pd.DataFrame
    counts: Array

    @classmethod
    def of(cls, factors: list[pd.Categorical], piece: Piece, frame: pd.DataFrame) -> Examples:
        codes = combined_codes(factors)
        first = first_rows(codes)
        keys = pd.DataFrame({j: own.categories[own.codes[first]] for j, own in enumerate(factors)})
        places = first if piece.table.rows is None else piece.table.rows[first]
        return cls(keys, frame.iloc[places], np.bincount(codes))

    def __add__(self, other: Examples) -> Examples:
        keys = pd.concat([self.keys, other.keys], ignore_index=True)
        codes = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        first, counts = first_rows(codes), np.append(self.counts, other.counts)
        rows = together([self.rows, other.rows]).iloc[first]
        return Examples(keys.iloc[first], rows, np.bincount(codes, counts).astype(np.int64))


@dataclass(frozen=True)
class Census:
    """``numeric`` counts the rows where each expression is not finite, and has no factors.

    ``levels`` is by factor of the design, and ``groups`` by absorbed or clustering term. ``image``
    has the weighted inner products of the constant and the expressions, if all are plain numbers.
    """

    tally: Tally
    warnings: tuple[str, ...]
    head: pd.DataFrame
    n: int
    weight: float
    image: Stacked | None
    numeric: dict[Expression, int]
    levels: dict[Expression, Examples]
    groups: dict[Term, Examples]

    def __add__(self, other: Census) -> Census:
        out = Census(
            added(self.tally, other.tally),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            together([self.head, other.head])[:HEAD_ROWS],
            self.n + other.n,
            self.weight + other.weight,
            added(self.image, other.image),
            *(_merged(*(getattr(own, name) for own in (self, other))) for name in _BY_KEY),
        )
        return out.checked()

    def checked(self) -> Census:
        for item, examples in self.levels.items():
            if item in self.numeric:
                raise DataError(
                    f"{item.label} holds numbers in some partitions and labels in others. Give it "
                    "one type, with .astype()."
                )
            if len(examples.counts) > MAX_COLUMNS + 1:
                raise DataError(
                    f"{item.label} has more levels than the limit of {MAX_COLUMNS:,} columns. Use "
                    "absorb= for a factor with many levels; if it is a number, convert it."
                )
        return self


_BY_KEY = ("numeric", "levels", "groups")


def _merged(first: dict[Any, Any], second: dict[Any, Any]) -> dict[Any, Any]:
    return first | {key: first[key] + own if key in first else own for key, own in second.items()}


def _image(columns: list[Array], piece: Piece) -> Stacked:
    """About their means, which keeps digits; the constant's column then takes those back."""
    n = piece.table.n
    values, means = np.empty((n, len(columns) + 1), order="F"), [own.mean() for own in columns]
    values[:, 0] = 1.0
    for out, column, mean in zip(values.T[1:], columns, means):
        np.subtract(column, mean, out=out)
    if piece.weight is not None:
        values *= np.sqrt(piece.weight)[:, None]
    small = triangle(values)
    return Stacked(small + np.outer(small[:, 0], [0.0, *means]))


def take_census(
    selection: Selection,
    coded: Sequence[Expression],
    terms: Sequence[Term],
    crossed: bool,
    frame: pd.DataFrame,
) -> list[Census]:
    """That of one partition. ``coded`` are the expressions that become columns, and
    ``crossed`` asks for their image."""
    with quietly() as warnings:
        piece = Piece(selection, frame)
    table, numeric, levels, groups, columns = piece.table, {}, {}, {}, []
    for item in coded if table.n else ():
        result: Any = table.run(item, {})
        if not is_labels(result):
            plain = np.shape(result) == (table.n,) and np.asarray(result).dtype.kind in "biuf"
            columns += [np.asarray(result, dtype=float)] if plain else []
            doubtful = plain and not table.complete(item)
            numeric[item] = int((~np.isfinite(columns[-1])).sum()) if doubtful else 0
            continue
        values = pd.Series(result.values if isinstance(result, Coded) else result)
        if undefined := int(values.isna().sum()):
            raise DataError(f"{item.label} is undefined in {undefined:,} rows.")
        levels[item] = Examples.of([dtypes.factor(values, item.label)], piece, frame)
    for term in terms if table.n else ():
        used = [name for name in frame if any(factor.label == name for factor in term)]
        groups[term] = Examples.of([table.evaluate(f, {}) for f in term], piece, frame[used])
    head = frame.iloc[table.chosen(np.arange(len(frame)))[:HEAD_ROWS]]
    weight = float(table.n if piece.weight is None else piece.weight.sum())
    whole = len(columns) == len(coded) and not any(numeric.values())
    image = _image(columns, piece) if crossed and whole else None
    image = image if table.n else Stacked(np.zeros((0, len(coded) + 1)))
    found = Census(
        piece.tally, tuple(warnings), head, table.n, weight, image, numeric, levels, groups
    )
    return [found.checked()]
