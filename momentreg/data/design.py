"""Design matrices: terms to named columns, at fit time and again on new data."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from momentreg.data.coding import Basis, Levels, is_labels
from momentreg.data.disguises import warn_if_nearly_unique
from momentreg.data.table import Table, require_finite
from momentreg.data.transforms import Coded
from momentreg.errors import DataError, warn
from momentreg.formula.expressions import Expectation, Expression, Variable
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array, column_matrix, linear_combination, rows_at_hand
from momentreg.numerics.runtime.memory import require_memory

# Dense cross-products beyond this width would take hours.
MAX_COLUMNS = 5_000

# Factors of a term, each with whether it leaves out its first level.
Coding = tuple[tuple[Expression, bool], ...]


@dataclass(frozen=True)
class Indicator:
    """The dummy ``codes == level``. The columns of one term share their codes."""

    codes: Array
    level: int


@dataclass(frozen=True)
class Column:
    """``values`` may be a view of the user's data, and is never written to.

    ``reference`` marks a dummy for the level that the user named as the reference. A term with
    such a factor has ``spare`` columns, those of any base level: they go first if any is redundant.
    """

    name: str
    given: Array | Indicator = field(repr=False)
    term: Term = ()
    reference: bool = False
    spare: bool = False

    @property
    def values(self) -> Array:
        given = self.given
        return (given.codes == given.level).astype(float) if isinstance(given, Indicator) else given

    @property
    def expectation(self) -> Expectation | None:
        bare = self.term[0].bare if len(self.term) == 1 else None
        return bare if isinstance(bare, Expectation) else None


def keeping_order(columns: list[Column]) -> list[int]:
    """Of collinear columns the last is dropped, and a reference level should be that one."""
    return sorted(range(len(columns)), key=lambda j: (columns[j].spare, columns[j].reference))


class Design:
    """Remembers factor levels and transform states from its first table."""

    def __init__(self, terms: tuple[Term, ...]) -> None:
        self.terms = terms
        self.states: dict[Expression, dict[Any, Any]] = {}
        self.levels: dict[Expression, list[Any] | None] = {}

    def expressions(self) -> list[Expression]:
        return [factor for term in self.terms for factor in term]

    def columns(self, table: Table) -> list[Column]:
        """The columns on the table's rows, all finite."""
        if table.specimen is not None:
            return [
                replace(own, given=table.deferred(self.columns, partial(_part, j)))
                for j, own in enumerate(self.columns(table.specimen))
            ]
        out = self._plain(table) or self._coded(table)
        seen = set()
        for column in out:
            known = len(column.term) == 1 and table.complete(column.term[0])
            if not (known or isinstance(column.given, Indicator)):
                require_finite(column.given, column.name)
            if column.name in seen or (column.name == "Intercept" and column.term):
                raise DataError(f"The name {column.name!r} stands for two columns. Rename yours.")
            seen.add(column.name)
        return out

    def _plain(self, table: Table) -> list[Column] | None:
        """The usual sum of numeric columns, which needs no coding; None for anything else."""
        out = []
        for term in self.terms:
            if not term:
                out.append(Column("Intercept", np.broadcast_to(1.0, table.n)))
                continue
            item, reference = term[0], term[0].bare
            if (
                len(term) > 1
                or not isinstance(reference, Variable)
                or self.levels.get(item) is not None
            ):
                return None
            values = table.values(reference)
            if not isinstance(values, np.ndarray) or values.shape != (table.n,):
                return None
            self.levels[item] = None
            out.append(Column(item.label, values, term))
        return out

    def _coded(self, table: Table) -> list[Column]:
        factors = {item: self._factor(item, table) for item in dict.fromkeys(self.expressions())}
        spanned: set[frozenset[tuple[Expression, bool]]] = set()
        plan = [(term, _codings(term, factors, spanned)) for term in self.terms]
        _check_size(plan, factors, table.n)
        return [
            column
            for term, codings in plan
            for coding in codings
            for column in _products(term, coding, factors, table.n)
        ]

    def _factor(self, item: Expression, table: Table) -> Basis | Levels:
        result = table.run(item, self.states.setdefault(item, {}))
        if item in self.levels and self.levels[item] is None and is_labels(result):
            raise DataError(f"{item.label} was numeric in the fit. Convert it to numbers.")
        if not is_labels(result) and self.levels.get(item) is None:
            self.levels[item] = None
            return Basis(item.label, result, table.n)
        coded = result if isinstance(result, Coded) else Coded(result)
        factor = Levels(item.label, coded, table.n, self.levels.get(item))
        if item not in self.levels:
            warn_if_nearly_unique(item.label, factor.present, table.stands_for or table.n)
        self.levels[item] = factor.levels
        return factor


def _part(j: int, columns: list[Column], rows: slice) -> Array:
    given = columns[j].given
    return 1.0 * (given.codes[rows] == given.level) if isinstance(given, Indicator) else given[rows]


Factors = dict[Expression, Basis | Levels]


def _codings(term: Term, factors: Factors, spanned: set[Any]) -> list[Coding]:
    """Patsy's rule: a factor is its contrasts plus a constant, so a term is a sum of products of
    contrasts. Those that earlier terms do not span are added, in as few products as possible."""
    choices = [
        [((item, True),), ()] if factors[item].spans_intercept else [((item, False),)]
        for item in term
    ]
    parts = [sum(chosen, ()) for chosen in itertools.product(*choices)]
    fresh = [part for part in parts if frozenset(part) not in spanned]
    spanned.update(map(frozenset, fresh))
    return _merged(fresh)


def _merged(parts: list[Coding]) -> list[Coding]:
    """A product with a factor's contrasts, and the same without it, make that with all levels."""
    out: list[Coding] = []
    for part in sorted(parts, key=len):
        for other in out:
            extra = set(part) - set(other)
            if len(part) == len(other) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple(
                    (item, reduced and (item, True) not in extra) for item, reduced in part
                )
                out = _merged([*(kept for kept in out if kept != other), whole])
                break
        else:
            out.append(part)
    return out


def _check_size(plan: list[tuple[Term, list[Coding]]], factors: Factors, n: int) -> None:
    if not plan:
        return
    widths = [
        sum(math.prod(factors[item].width(reduced) for item, reduced in part) for part in codings)
        for _, codings in plan
    ]
    widest, width = term_label(plan[int(np.argmax(widths))][0]), max(widths)
    cure = "Use absorb= for a factor with many levels, or use fewer terms or rows."
    if width > MAX_COLUMNS:
        raise DataError(
            f"{widest} would make {width:,} columns; the limit is {MAX_COLUMNS:,}. {cure}"
        )
    # Every column but a dummy is copied to be orthogonalised. All but the data's own must first be
    # made, as regressors and again as instruments.
    dense = [
        (w, term)
        for w, (term, _) in zip(widths, plan)
        if not all(_has_dummies(factors[item]) for item in term)
    ]
    cells = sum(w * (3 if w > 1 or len(term) > 1 else 1) for w, term in dense)
    what = f"These {sum(widths):,} columns, {width:,} of them for {widest},"
    require_memory(n * cells, what, cure)


def _has_dummies(factor: Basis | Levels) -> bool:
    return isinstance(factor, Levels) and factor.contrasts is None


def _products(term: Term, coding: Coding, factors: Factors, n: int) -> list[Column]:
    """The first factor varies fastest."""
    pieces = [factors[item].pieces(reduced) for item, reduced in coding]
    named = any(getattr(factors[item], "named_base", False) for item in term)
    dummies = bool(pieces) and all(piece.level is not None for own in pieces for piece in own)
    levels = [own for item, _ in coding if isinstance(own := factors[item], Levels)]
    strides = [math.prod(len(own.levels) for own in levels[:j]) for j in range(len(levels))]
    codes = np.asarray(
        sum(own.codes.astype(np.intp) * step for own, step in zip(levels, strides) if dummies)
    )
    out = []
    for backwards in itertools.product(*reversed(pieces)):
        chosen = backwards[::-1]
        values: Array | Indicator
        if dummies:
            values = Indicator(
                codes, sum((piece.level or 0) * step for piece, step in zip(chosen, strides))
            )
        else:
            made = (np.asarray(piece.make(), dtype=float) for piece in chosen)
            values = reduce(np.multiply, made) if chosen else np.broadcast_to(1.0, n)
        name = ":".join(piece.name for piece in chosen) or "Intercept"
        reference = any(piece.reference for piece in chosen)
        spare = named and any(piece.base for piece in chosen)
        out.append(Column(name, values, term, reference, spare))
    return out


def warn_of_unused_references(kept: list[Column]) -> None:
    for term in dict.fromkeys(column.term for column in kept if column.reference):
        warn(
            f"In {term_label(term)} the reference has no effect: nothing else in the model spans "
            "the sum over its levels, so every level gets a coefficient. For contrasts, add the "
            "intercept or the other main effect."
        )


def stack(columns: list[Column], n: int) -> Array:
    """A new column-major matrix."""
    return column_matrix((column.values for column in columns), (n, len(columns)))


def by_term(pairs: Iterable[tuple[Column, float]], fill: float) -> list[tuple[Array, Array]]:
    """For each term of dummies, its codes and a table by level of the numbers paired with them.

    Other levels get ``fill``, and columns that are no dummies are passed over.
    """
    terms: dict[int, tuple[Array, dict[int, float]]] = {}
    for column, number in pairs:
        if isinstance(given := column.given, Indicator):
            terms.setdefault(id(given.codes), (given.codes, {}))[1][given.level] = number
    out = []
    for codes, by_level in terms.values():
        lookup = np.full(max(codes.max(initial=0), *by_level) + 1, fill)
        lookup[list(by_level)] = list(by_level.values())
        out.append((codes, lookup))
    return out


def combined(pairs: list[tuple[Column, float]], n: int) -> Array:
    """The sum of columns times coefficients, with one pass for the dummies of each term."""
    vectors = []
    coefficients = []
    for column, coefficient in pairs:
        if not isinstance(column.given, Indicator):
            vectors.append(column.given)
            coefficients.append(coefficient)
    out = linear_combination(vectors, coefficients, n)
    for codes, lookup in by_term(pairs, 0.0):
        out += lookup[codes]
    return out


def constant_term(x: list[Column], kept: list[str], n: int) -> list[str]:
    """The columns of the first term that sums to a constant."""
    if "Intercept" in kept:
        return ["Intercept"]
    terms: dict[Term, list[Column]] = {}
    for column in x:
        terms.setdefault(column.term, []).append(column)
    found = (own for own in terms.values() if _is_constant(combined([(c, 1.0) for c in own], n)))
    return [column.name for column in next(found, [])]


def _is_constant(values: Array) -> bool:
    first = rows_at_hand(values)[0]
    gaps = np.abs(values - first)
    return all(own.max() < 1e-12 * abs(first) for own in (rows_at_hand(gaps), gaps))
