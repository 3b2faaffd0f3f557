"""Which new rows have a prediction that the sample determines.

A column is dropped when a linear relation ties it to the others in every row of the sample. The
sample then says nothing about a row that breaks the relation, such as one in an empty cell of
``a * b``: its prediction would depend on which of the tied columns was dropped. A prediction is
determined just where the new row lies in the span of the sample's rows, their ``RowSpace``.

With absorbed factors, a relation says that a combination of the columns equals a sum of effects.
Below, ``factors`` holds each absorbed factor's integer codes on the rows in question.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentreg.checks import listing
from momentreg.data.columns import Column, Indicator, combined
from momentreg.data.design import Design
from momentreg.data.groups import Grouping, grouping_of, groups
from momentreg.data.table import Table
from momentreg.errors import warn
from momentreg.formula.terms import Term
from momentreg.models.columns import dummies
from momentreg.models.columns.series import SeriesDesign
from momentreg.models.columns.stacks import DenseStack, Stack, intercept_position
from momentreg.models.columns.streamed import StreamedStack
from momentreg.numerics.absorbing.streamed import absorber_for
from momentreg.numerics.arrays import Array, looked_up, rows_at_hand
from momentreg.numerics.linalg import COLLINEAR, independent_columns, triangular_inverse

# A row breaks a relation if it misses it by this many times what counts as rounding.
_MARGIN = 10
# All relations are checked at once, through random sums. With two, no miss cancels by accident.
_RANDOM_SUMS = 2


@dataclass(eq=False)
class RowSpace:
    """The span of the sample's rows in one linear index. Nothing is computed before it is used.

    Attributes
    ----------
    sample : Table
        The rows on which the fit found its redundant columns.
    design : Design or None
        What makes the index's columns from the formula's terms, on any rows.
    kept : collection of str
        The names of those columns that the fit kept.
    series : SeriesDesign or None
        The spline or power basis that is part of the index, if any.
    absorb : sequence of Term
        The factors whose effects are part of the index.
    lag : int
        A prediction reads the index this many periods before its own row.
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
        rows_read = table.lagged(self.lag)
        is_outside = self._ties.broken_in(rows_read, self._columns(rows_read))
        is_outside &= ~np.isnan(predictions)
        if not is_outside.any():
            return predictions
        warn(
            f"The prediction is NaN in {is_outside.sum():,} of {table.n:,} rows, because the data "
            f"do not identify it. The fit had to drop {listing(self._ties.names)} as redundant. "
            "These rows break the collinearity that held in every row of the sample. To predict "
            "them, use a formula with no redundant term, or add such rows to the sample."
        )
        return np.where(is_outside, np.nan, predictions)

    def _columns(self, table: Table) -> list[Column]:
        """All the index's columns: a constant unless effects span it, the basis, and the terms."""
        written = [] if self.design is None else self.design.columns(table)
        # The intercept is the column whose term is empty.
        # The intercept's term is the empty one.
        without_intercept = [column for column in written if column.term]
        if self.series is None:
            return without_intercept if self.absorb else written
        raw = self.series.raw(table)
        columns = [] if self.absorb else [Column("Intercept", raw[:, 0])]
        for term, its_columns in zip(self.series.terms, self.series.slices):
            name = f"part of the basis in {term.label}"
            columns += [Column(name, values) for values in raw[:, its_columns].T]
        return columns + without_intercept

    def _count_kept(self) -> int:
        """How many of the index's columns the fit kept."""
        if self.series is None:
            return len(self.kept)
        # The basis includes the constant.
        return self.series.transform.shape[1] + sum(name != "Intercept" for name in self.kept)

    @cached_property
    def _ties(self) -> _Ties | None:
        """The relations among the columns in the sample, or None if there are none."""
        sample = self.sample
        columns = self._columns(sample)
        if len(columns) <= self._count_kept():
            return None
        factors = tuple(groups(sample, term) for term in self.absorb)
        stack = _factorised_stack(columns, factors, sample)
        # The columns that the fit dropped come last, so that they are the ones found redundant.
        was_dropped = [bool(column.term) and column.name not in self.kept for column in columns]
        redundant, directions = _null_directions(stack, np.argsort(was_dropped, kind="stable"))
        if not redundant:
            return None

        # Each relation is measured in multiples of the rounding in one row of its redundant column.
        # Only a column of zeros has no rounding, and it is checked exactly.
        rounding = stack.floor[redundant] / sample.n**0.5
        has_rounding = rounding > 0
        directions = directions[:, has_rounding] / rounding[has_rounding]
        relations = []
        if has_rounding.any():
            mixtures = np.random.default_rng(0).uniform(1, 2, (_RANDOM_SUMS, has_rounding.sum()))
            relations = [
                _measured_relation(directions @ mixture, columns, factors, sample, mixture.sum())
                for mixture in mixtures
            ]
        return _Ties(
            names=list(dict.fromkeys(columns[j].name for j in redundant)),
            zero_columns=[j for j, is_nonzero in zip(redundant, has_rounding) if not is_nonzero],
            relations=relations,
            centres=np.array([_centre(column) for column in columns]),
            groupings=[grouping_of(sample, term) for term in self.absorb],
        )


@dataclass(frozen=True)
class _Ties:
    """All that ties the columns together in every row of the sample.

    Attributes
    ----------
    names : list of str
        The columns that the others determine, for the warning.
    zero_columns : list of int
        The positions of the columns that are zero throughout.
    relations : list of _Relation
        Random sums of the relations that determine the other redundant columns.
    centres : array
        A typical value of each column.
    groupings : list of Grouping
        For each absorbed factor, what gives a new row the sample's code of its level.
    """

    names: list[str]
    zero_columns: list[int]
    relations: list[_Relation]
    centres: Array
    groupings: list[Grouping]

    def broken_in(self, table: Table, columns: list[Column]) -> Array:
        """A mask of the table's rows that break some tie, given the columns on those rows."""
        is_broken = np.zeros(table.n, dtype=bool)
        for j in self.zero_columns:
            is_broken |= columns[j].values != 0
        factors = [grouping.codes(table) for grouping in self.groupings]
        for relation in self.relations:
            is_broken |= relation.broken_in(columns, self.centres, factors, table.n)
        return is_broken


@dataclass(frozen=True)
class _Relation:
    """A linear relation that holds in the sample: ``columns @ loadings`` is a sum of effects.

    Attributes
    ----------
    loadings : array
        A coefficient for each column.
    effects : list of arrays
        For each absorbed factor, a value by level. Without factors the sum is zero.
    tolerance : float
        No row of the sample misses the relation by more than this.
    """

    loadings: Array
    effects: list[Array]
    tolerance: float

    def broken_in(
        self, columns: list[Column], centres: Array, factors: list[Array], n: int
    ) -> Array:
        """A mask of the n rows that miss the relation by clearly more than rounding.

        The loadings are inexact, so more is allowed for a row far from the columns' ``centres``.
        """
        misses = combined(list(zip(columns, self.loadings)), n)
        misses -= sum(map(looked_up, self.effects, factors))
        distances = np.zeros(n)
        for column, loading, centre in zip(columns, self.loadings, centres):
            if not isinstance(column.given, Indicator):
                distances += np.abs(loading * (column.given - centre))
        return np.abs(misses) > _MARGIN * (self.tolerance + COLLINEAR * distances)


def _centre(column: Column) -> float:
    """The median of a column, or zero for a dummy that is held as codes."""
    return 0.0 if isinstance(column.given, Indicator) else np.median(rows_at_hand(column.given))


def _factorised_stack(columns: list[Column], factors: tuple[Array, ...], sample: Table) -> Stack:
    """The columns net of the effects, ready to show their rank. Weights do not change a span."""
    intercept = intercept_position(columns)
    n_centred = len(columns) if factors or intercept is not None else 0
    stack: Stack
    if sample.partitioned:
        stack = StreamedStack(columns, n_centred, intercept, factors, weight=None, census_images={})
    elif dummies.pays(columns, sample.n, factors):
        # This stack takes its last column for a response.
        padded = [*columns, Column("", sample.filled(0.0))]
        stack = dummies.DummyStack(padded, n_centred, intercept, factors, weight=None)
    else:
        stack = DenseStack(columns, n_centred, intercept)
        if factors:
            absorber_for(factors, sample.filled(1.0)).remove(stack.values)
    stack.factorise(len(columns))
    return stack


def _null_directions(stack: Stack, order: Array) -> tuple[list[int], Array]:
    """The positions of the columns that those before them in ``order`` span, and their relations.

    The relations are the columns of a matrix. Each has the coefficients, on all given columns, of
    one redundant column less its regression on the independent ones.
    """
    chosen, orthonormal, upper = independent_columns(stack.root[:, order], stack.floor[order])
    p = len(order)
    independent = order[chosen]
    redundant = sorted(set(range(p)) - set(independent))
    directions = np.eye(p)[:, redundant]
    directions[independent] = -triangular_inverse(upper) @ orthonormal.T @ stack.root[:, redundant]
    return redundant, stack.centring[:p, :p] @ directions


def _measured_relation(
    loadings: Array,
    columns: list[Column],
    factors: tuple[Array, ...],
    sample: Table,
    least_tolerance: float,
) -> _Relation:
    """The relation with these loadings, its effects, and a tolerance that the sample meets."""
    misses = combined(list(zip(columns, loadings)), sample.n)
    effects = []
    if factors:
        solved = absorber_for(factors, sample.filled(1.0)).effects(misses[:, None])
        effects = [by_level[:, 0] for by_level in solved]
        misses = misses - sum(map(looked_up, effects, factors))
    return _Relation(loadings, effects, max(float(np.abs(misses).max()), least_tolerance))
