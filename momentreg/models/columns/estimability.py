"""Which new rows have a prediction that the sample determines.

A column is dropped when a linear relation ties it to the others in every row of the sample. The
sample then says nothing about a row that breaks the relation, such as one in an empty cell of
``a * b``: its prediction would depend on which of the tied columns was dropped.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.checks import listing
from momentreg.data.design import Column, Design, Indicator, combined
from momentreg.data.groups import Grouping, grouping_of, groups
from momentreg.data.table import Table
from momentreg.errors import warn
from momentreg.formula.terms import Term
from momentreg.models.columns import dummies
from momentreg.models.columns.series import SeriesDesign
from momentreg.models.columns.streamed import StreamedStack
from momentreg.models.columns.whitening import DenseStack, Stack
from momentreg.numerics.absorbing.streamed import absorber_for
from momentreg.numerics.arrays import Array, looked_up, rows_at_hand
from momentreg.numerics.linalg import COLLINEAR, independent_columns, triangular_inverse

# A row breaks a relation if it misses it by this many times what counts as rounding.
_MARGIN = 10
# All relations are checked at once, through random sums. With two, no miss cancels by accident.
_SUMS = 2


@dataclass(frozen=True)
class _Relation:
    """In the sample, the columns times ``loadings`` are the sum of ``effects``, give or take
    ``slack``. ``effects`` has a value by level for each absorbed factor."""

    loadings: Array
    effects: list[Array]
    slack: float

    def broken(self, columns: list[Column], centres: Array, levels: list[Array], n: int) -> Array:
        """The rows that miss it. Rounding grows with a row's distance from the ``centres``."""
        gap = combined(list(zip(columns, self.loadings)), n)
        gap -= sum(map(looked_up, self.effects, levels))
        distance = np.zeros(n)
        for column, loading, centre in zip(columns, self.loadings, centres):
            if not isinstance(column.given, Indicator):
                distance += np.abs(loading * (column.given - centre))
        return np.abs(gap) > _MARGIN * (self.slack + COLLINEAR * distance)


@dataclass(frozen=True)
class _Ties:
    """What holds among the columns in every row of the sample.

    ``zero`` has the positions of the columns that are zero throughout, ``centres`` a typical value
    of each column, and ``names`` the columns that the others determine.
    """

    names: list[str]
    zero: list[int]
    relations: list[_Relation]
    centres: Array
    groupings: list[Grouping]

    def broken(self, columns: list[Column], table: Table) -> Array:
        broken = np.zeros(table.n, dtype=bool)
        for j in self.zero:
            broken |= columns[j].values != 0
        levels = [grouping.codes(table) for grouping in self.groupings]
        for relation in self.relations:
            broken |= relation.broken(columns, self.centres, levels, table.n)
        return broken


@dataclass(eq=False)
class RowSpace:
    """The span of the sample's rows in one linear index. Nothing is computed before it is used.

    The index has the columns of ``design``, of which the fit ``kept`` those named; the basis of a
    ``series``; and the effects of the factors in ``absorb``. A prediction reads it ``lag``
    periods before its own row.
    """

    sample: Table
    design: Design | None = None
    kept: Collection[str] = ()
    series: SeriesDesign | None = None
    absorb: Sequence[Term] = ()
    lag: int = 0

    def prepare(self) -> None:
        """Read the sample now, so that ``blank_outside`` can run where it is out of reach."""
        _ = self._ties

    def blank_outside(self, table: Table, predictions: Array) -> Array:
        """The predictions for a table's rows, with NaN and a warning for rows outside the span."""
        if self._ties is None:
            return predictions
        rows = table.lagged(self.lag) if self.lag else table
        outside = self._ties.broken(self._columns(rows), rows) & ~np.isnan(predictions)
        if not outside.any():
            return predictions
        warn(
            f"The prediction is NaN in {outside.sum():,} of {table.n:,} rows, because the data do "
            f"not identify it. The fit had to drop {listing(self._ties.names)} as redundant, which "
            "holds in every row of the sample but not in these. To predict them, use a formula "
            "with no redundant term, or add such rows to the sample."
        )
        return np.where(outside, np.nan, predictions)

    def _columns(self, table: Table) -> list[Column]:
        """The constant, unless effects span it; the series' basis; and the design's columns."""
        written = [] if self.design is None else self.design.columns(table)
        if self.series is None:
            return [column for column in written if column.term or not self.absorb]
        raw = self.series.raw(table)
        columns = [] if self.absorb else [Column("Intercept", raw[:, 0])]
        for term, part in zip(self.series.terms, self.series.slices):
            name = f"part of the basis in {term.label}"
            columns += [Column(name, values) for values in raw[:, part].T]
        return columns + [column for column in written if column.term]

    def _drops_nothing(self, columns: list[Column]) -> bool:
        basis_size = 0 if self.series is None else self.series.transform.shape[1]
        kept_terms = sum(name != "Intercept" or self.series is None for name in self.kept)
        return len(columns) <= basis_size + kept_terms

    @cached_property
    def _ties(self) -> _Ties | None:
        columns, n = self._columns(self.sample), self.sample.n
        if self._drops_nothing(columns):
            return None
        factors = tuple(groups(self.sample, term) for term in self.absorb)
        stack = _stacked(columns, factors, self.sample)
        # The columns that the fit dropped come last, so that they are the ones found redundant.
        was_dropped = [bool(column.term) and column.name not in self.kept for column in columns]
        redundant, directions = _null_directions(stack, np.argsort(was_dropped, kind="stable"))
        if not redundant:
            return None
        # Each relation is measured in units of the rounding of its redundant column.
        rounding = stack.floor[redundant] / n**0.5
        nonzero = rounding > 0
        directions = directions[:, nonzero] / rounding[nonzero]
        mixtures = np.random.default_rng(0).uniform(1, 2, (_SUMS, nonzero.sum()))
        relations = [
            _relation(directions @ mixture, columns, factors, self.sample, mixture.sum())
            for mixture in mixtures
            if len(mixture)
        ]
        return _Ties(
            names=list(dict.fromkeys(columns[j].name for j in redundant)),
            zero=[j for j, varies in zip(redundant, nonzero) if not varies],
            relations=relations,
            centres=np.array([_centre(column) for column in columns]),
            groupings=[grouping_of(self.sample, term) for term in self.absorb],
        )


def _centre(column: Column) -> float:
    return 0.0 if isinstance(column.given, Indicator) else np.median(rows_at_hand(column.given))


def _stacked(columns: list[Column], factors: tuple[Array, ...], sample: Table) -> Stack:
    """The columns less the factors' effects, factorised. Weights do not change a span."""
    names = [column.name for column in columns]
    intercept = names.index("Intercept") if "Intercept" in names else None
    centred = len(columns) if factors or intercept is not None else 0
    stack: Stack
    if sample.partitioned:
        stack = StreamedStack(columns, centred, intercept, factors, None, {})
    elif dummies.pays(columns, sample.n, factors):
        # This kind of stack takes its last column for a response.
        padded = [*columns, Column("", sample.filled(0.0))]
        stack = dummies.DummyStack(padded, centred, intercept, factors, None)
    else:
        stack = DenseStack(columns, centred, intercept)
        if factors:
            absorber_for(factors, sample.filled(1.0)).remove(stack.values)
    stack.factorise(len(columns))
    return stack


def _null_directions(stack: Stack, order: Array) -> tuple[list[int], Array]:
    """The columns that those before them in ``order`` span; and for each, the coefficients on all
    columns that give what its regression on the independent ones leaves."""
    chosen, image, upper = independent_columns(stack.small[:, order], stack.floor[order])
    size, independent = len(order), order[chosen]
    redundant = sorted(set(range(size)) - set(independent))
    directions = np.eye(size)[:, redundant]
    directions[independent] = -triangular_inverse(upper) @ image.T @ stack.small[:, redundant]
    return redundant, stack.centring[:size, :size] @ directions


def _relation(
    loadings: Array,
    columns: list[Column],
    factors: tuple[Array, ...],
    sample: Table,
    least_slack: float,
) -> _Relation:
    """Its slack is the largest miss in the sample, so that no row of the sample breaks it."""
    gap = combined(list(zip(columns, loadings)), sample.n)
    effects = []
    if factors:
        solved = absorber_for(factors, sample.filled(1.0)).effects(gap[:, None])
        effects = [by_level[:, 0] for by_level in solved]
        gap = gap - sum(map(looked_up, effects, factors))
    return _Relation(loadings, effects, max(float(np.abs(gap).max()), least_slack))
