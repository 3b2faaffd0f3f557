"""The named columns of a design matrix, and arithmetic on lists of them.

A model's columns stay in a list until it knows which it will keep, and how to store them. A dummy
is held as an ``Indicator``, so a factor with a thousand levels costs one vector of codes and not a
thousand vectors of floats. On a Dask frame each column is a ``Tall`` array instead.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from momentreg.errors import warn
from momentreg.formula.expressions import Expectation
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array, column_matrix, linear_combination, rows_at_hand

#: The most columns that one term may give. Dense cross-products of more would take hours.
MAX_COLUMNS = 5_000

# A vector is constant if it varies by less than this, relative to its first value.
_CONSTANT_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Indicator:
    """The dummy ``codes == level``. The dummies that are made together share one ``codes``."""

    codes: Array
    level: int


@dataclass(frozen=True)
class Column:
    """One column of a design matrix.

    Attributes
    ----------
    name : str
        Its name, such as ``x`` or ``x:C(g)[T.b]``.
    given : array of shape (n,), or Indicator
        The form in which it is stored. An array may be a view of the data: never write to it.
    term : Term
        The term that gave it; empty for the intercept.
    reference : bool
        Whether it involves the dummy of a level that the user named as the reference.
    spare : bool
        Whether it involves the dummy of any factor's base level, in a term for which the user
        named a reference. If columns are redundant, these are the first to be dropped.
    """

    name: str
    given: Array | Indicator = field(repr=False)
    term: Term = ()
    reference: bool = False
    spare: bool = False

    @property
    def values(self) -> Array:
        """The column as floats, which for a dummy are made anew each time."""
        if isinstance(self.given, Indicator):
            return (self.given.codes == self.given.level).astype(float)
        return self.given

    @property
    def expectation(self) -> Expectation | None:
        """The first step whose fitted values the column holds, as from ``expect()``; or None."""
        # An expression's ``bare`` is the one thing that it refers to, if it does nothing with it.
        bare = self.term[0].bare if len(self.term) == 1 else None
        return bare if isinstance(bare, Expectation) else None


def keeping_order(columns: list[Column]) -> list[int]:
    """The positions of the columns, from the one most worth keeping to the least.

    Of collinear columns the last in this order is dropped, so the spare columns come last, and
    among them those of a named reference level.
    """
    return sorted(range(len(columns)), key=lambda j: (columns[j].spare, columns[j].reference))


def warn_of_unused_references(kept: list[Column]) -> None:
    """Warn of each term in which the level that the user named as the reference kept its column."""
    for term in dict.fromkeys(column.term for column in kept if column.reference):
        warn(
            f"In {term_label(term)} the reference has no effect: no level has to be left out of "
            "this model, so every level gets a coefficient. For differences from the reference "
            "level, add the intercept or, in an interaction, the other variable's main effect."
        )


def stack(columns: list[Column], n: int) -> Array:
    """The columns as a new column-major matrix with ``n`` rows."""
    return column_matrix((column.values for column in columns), (n, len(columns)))


def dummy_lookups(pairs: Iterable[tuple[Column, float]], fill: float) -> list[tuple[Array, Array]]:
    """Numbers that are paired with dummies, as a lookup table for each set of dummies.

    Returns a pair ``(codes, lookup)`` for each set that shares its codes, so that ``lookup[codes]``
    has for each row the number of the dummy that is one there, or ``fill`` if none is. Columns that
    are no dummies are passed over.
    """
    # By the identity of a vector of codes: that vector, and the number for each level.
    dummy_sets: dict[int, tuple[Array, dict[int, float]]] = {}
    for column, number in pairs:
        if isinstance(column.given, Indicator):
            codes = column.given.codes
            _, by_level = dummy_sets.setdefault(id(codes), (codes, {}))
            by_level[column.given.level] = number
    lookups = []
    for codes, by_level in dummy_sets.values():
        lookup = np.full(max(codes.max(initial=0), *by_level) + 1, fill)
        lookup[list(by_level)] = list(by_level.values())
        lookups.append((codes, lookup))
    return lookups


def combined(pairs: list[tuple[Column, float]], n: int) -> Array:
    """The sum of columns times their coefficients, with one pass for each set of dummies."""
    vectors = []
    coefficients = []
    for column, coefficient in pairs:
        if not isinstance(column.given, Indicator):
            vectors.append(column.given)
            coefficients.append(coefficient)
    total = linear_combination(vectors, coefficients, n)
    for codes, lookup in dummy_lookups(pairs, fill=0.0):
        total += lookup[codes]
    return total


def constant_term(x: list[Column], kept: list[str], n: int) -> list[str]:
    """The names of the columns that serve as an intercept; empty if none do.

    They are the intercept itself, if it is among the names ``kept``. Otherwise they are the columns
    of the first term in ``x`` that sums to a constant, as the dummies for all levels do.
    """
    if "Intercept" in kept:
        return ["Intercept"]
    columns_by_term: dict[Term, list[Column]] = {}
    for column in x:
        columns_by_term.setdefault(column.term, []).append(column)
    for columns in columns_by_term.values():
        if _is_constant(combined([(column, 1.0) for column in columns], n)):
            return [column.name for column in columns]
    return []


def _is_constant(values: Array) -> bool:
    """Whether a vector has the same nonzero value in every row."""
    first = rows_at_hand(values)[0]
    deviations = np.abs(values - first)
    limit = _CONSTANT_TOLERANCE * abs(first)
    # On a Dask frame, the few rows in memory can say no without a pass over all of them.
    return bool(rows_at_hand(deviations).max() < limit and deviations.max() < limit)
