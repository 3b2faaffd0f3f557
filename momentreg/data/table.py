"""The user's frame as clean columns: lags first, then one choice of rows for every part."""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.data import dtypes, logic
from momentreg.data.dtypes import Values
from momentreg.data.frames import Frame, labelled_rows, own_copy
from momentreg.data.levels import used_levels
from momentreg.data.time import calendar
from momentreg.data.time.order import RowOrder
from momentreg.data.time.periods import periods
from momentreg.data.time.spans import holds_times
from momentreg.data.time.statistics import LaggedStatistics
from momentreg.data.transforms import Coded, constant, needs_exact, run_code
from momentreg.errors import DataError, FormulaError, warn
from momentreg.formula.expressions import (
    Constant,
    Expectation,
    Expression,
    Reference,
    Shift,
    Variable,
    shift_label,
)
from momentreg.formula.habits import undefined_hint
from momentreg.numerics.arrays import ALL, Array, filled
from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.runtime.passes import each_column


class Table:
    """``rows`` holds the chosen positions, or None for all; ``generated`` holds first steps.

    New data to predict on have the ``fitted`` table, whose periods and states they take over.
    A ``partitioned`` table is a Dask frame's. Once its rows are chosen it has ``partitions``, the
    labels and codes of the terms that it has ``grouped``, and a ``specimen`` that ``stands_for``
    all rows.
    """

    partitioned = False
    partitions: Partitions | None = None
    specimen: Table | None = None
    stands_for: int | None = None
    images: Mapping[str, Array] = MappingProxyType({})

    def __init__(
        self, data: Any, entity: Any = None, time: Any = None, fitted: Table | None = None
    ) -> None:
        self.fitted = fitted
        self.frame = Frame(data)
        self.entity, self.time = own_copy(entity), own_copy(time)
        self.frame.expect([entity, time])
        self.shift_states: dict[Expression, dict[Any, Any]] = fitted.shift_states if fitted else {}
        self.lagged_statistics: LaggedStatistics = (
            fitted.lagged_statistics if fitted else LaggedStatistics()
        )
        self.rows: Array | None = None
        self.generated: dict[Expectation, Array] = {}
        self._cache: dict[Any, Any] = {}
        self._shift_labels: list[str] = []
        self.grouped: dict[Any, tuple[Any, Any]] = {}
        self._complete: set[Variable] = set()

    @property
    def n(self) -> int:
        return len(self.frame) if self.rows is None else len(self.rows)

    @property
    def index(self) -> pd.Index:
        return self.frame.index if self.rows is None else self.frame.index[self.rows]

    def take(self, keep: Array | None) -> Table:
        """The table on the rows of the whole frame that ``keep`` marks."""
        out = copy.copy(self)
        out.rows = None if keep is None or keep.all() else np.flatnonzero(keep)
        out.generated = {}
        return out

    def lagged(self, periods: int) -> Table:
        """The table with each chosen row replaced by the row that many periods earlier.

        Rows that have no such row must have been dropped, as ``gaps`` marks them.
        """
        if not periods:
            return self
        out = self.take(None)
        out.rows = self.chosen(self.calendar().before(periods))
        return out

    def chosen(self, values: Any) -> Any:
        """Restrict a whole-frame vector to the chosen rows."""
        return values if self.rows is None else values[self.rows]

    def filled(self, row: Any) -> Array:
        """The same number or vector in each row."""
        return filled([ALL], self.n, row)

    def deferred(self, function: Callable[[Table], Any], pick: Any = operator.getitem) -> Array:
        """What ``pick`` takes from a function of the table for some rows; in partitions, later."""
        return pick(function(self), ALL)

    def labelled(self, values: Mapping[str, Array], name: str) -> Any:
        return labelled_rows(values, self.index, name)

    def same_data(self, other: Table) -> bool:
        """Whether two tables hold the same rows, by label and by the columns both have read."""
        if not self.index.equals(other.index):
            return False
        shared = [key for key in self._cache if isinstance(key, Variable) and key in other._cache]
        return all(
            np.array_equal(np.asarray(self.values(key)), np.asarray(other.values(key)))
            or pd.Series(self.values(key)).equals(pd.Series(other.values(key)))
            for key in shared
        )

    def labels(self, source: Any, role: str) -> pd.Categorical:
        """A vector of group labels on the whole frame."""
        name = source if isinstance(source, str) else role
        return dtypes.labels(self.frame.series(source, role), name)

    def calendar(self) -> calendar.Calendar:
        """Entities and periods of the whole frame."""
        if "calendar" in self._cache:
            return self._cache["calendar"]
        entity = np.zeros(len(self.frame), dtype=int)
        if self.entity is not None:
            entity = self.labels(self.entity, "entity").codes
        name, doubt = self.time if isinstance(self.time, str) else "time", ""
        if self.time is None:
            period = self._row_order(None, entity).periods()
        else:
            period, doubt = self._periods(name, entity)
        out = calendar.Calendar(entity, period, name, doubt)
        row = out.repeated()
        if row is not None:
            pairs = ((self.entity, "entity"), (self.time, "time"))
            shown = [
                f"{source if isinstance(source, str) else role} = "
                f"{self.frame.series(source, role).iloc[row]}"
                for source, role in pairs
                if source is not None
            ]
            cure = "For a panel, give entity= too." if self.entity is None else "Keep one of them."
            raise DataError(f"Several rows have {' and '.join(shown)}. {cure}")
        self._cache["calendar"] = out
        return out

    def row_order(self) -> RowOrder:
        """The order in time of the chosen rows, for a table without ``time``."""
        if self.entity is None:
            return self._row_order(self.rows, np.zeros(self.n, dtype=int))
        return self._row_order(self.rows, self.chosen(self.calendar().entity))

    def _row_order(self, rows: Array | None, entity: Array) -> RowOrder:
        name = self.entity if self.entity is None or isinstance(self.entity, str) else "entity"
        return RowOrder(self.frame, rows, entity, name)

    def _rows_before(self, periods: int, label: str) -> Array:
        """For each row of the whole frame, the row that many periods earlier, or -1.

        The first use of each ``label`` checks that the data's time suits such a lag.
        """
        if self.fitted is None and label not in self._shift_labels:
            self.calendar().check_lag(label, abs(periods))
        if periods and label not in self._shift_labels:
            if self.time is None and not self._shift_labels:
                self.take(None).row_order().warn_if_unsorted("Lags, leads and differences")
            self._shift_labels.append(label)
        return self.calendar().before(periods)

    def _periods(self, name: str, entity: Array) -> tuple[Array, str]:
        """A few new dates say little about the length of a period, so the fit's are added."""
        own = self.frame.series(self.time, "time")
        known = None if self.fitted is None else self.fitted.frame.series(self.time, "time")
        if self.fitted is None or known is None or isinstance(known.dtype, pd.CategoricalDtype):
            return periods(own, name, entity)
        others = self.fitted.calendar().entity.astype(int) + int(entity.max(initial=0)) + 2
        period, doubt = periods(pd.concat([own, known]), name, np.concatenate([entity, others]))
        return period[: len(own)], doubt

    def _whole(self, reference: Variable | Shift) -> Any:
        values = self._cache.get(reference)
        if values is None:
            if isinstance(reference, Shift):
                values = self._shift(reference)
            elif not self.frame.has(reference.name) and constant(reference.name) is not None:
                return constant(reference.name)
            else:
                values = self._cleaned(reference)
            self._cache[reference] = values
        return values

    def _cleaned(self, reference: Variable) -> Values:
        return dtypes.clean(self.frame.series(reference.name), reference.name, reference.as_factor)

    def _in_use(self, values: pd.Categorical) -> pd.Categorical:
        return used_levels(values)

    def _shift(self, shift: Shift) -> Values:
        self.lagged_statistics.note(shift.inner)
        values = self.take(None).evaluate(
            shift.inner, self.shift_states.setdefault(shift.inner, {})
        )
        back = -shift.periods if shift.operation == "lead" else shift.periods
        source = self._rows_before(back, shift.label)
        if shift.operation == "diff":
            column = shift.inner.bare
            digits = self._long_integers(column) if isinstance(column, Variable | Shift) else None
            if digits is not None:
                exact = logic.exact_values(pd.Series(digits)).to_numpy()
                return np.where(source >= 0, (exact - exact[source]).astype(float), np.nan)
            values = _numeric_if_possible(values)
        if shift.as_factor and isinstance(values, np.ndarray):
            values = dtypes.factor(pd.Series(values), shift.inner.label)
        for absent in self.gaps([shift.inner]).values():
            # A comparison would turn a missing value into False.
            values = values.copy()
            values[absent] = np.nan
        if isinstance(values, np.ndarray):
            moved = np.where(source >= 0, values[source], np.nan)
            with np.errstate(invalid="ignore"):
                return values - moved if shift.operation == "diff" else moved
        if shift.operation == "diff":
            raise DataError(f"diff() needs numbers, but {shift.inner.label} is a factor.")
        return values.take(source, allow_fill=True)

    def values(self, reference: Reference) -> Any:
        """A reference on the chosen rows; a factor keeps only the levels that occur there."""
        if isinstance(reference, Expectation):
            return self.generated[reference]
        if isinstance(reference, Constant):
            return reference.value
        whole = self._whole(reference)
        if isinstance(whole, pd.Categorical):
            return self._in_use(self.chosen(whole))
        return self.chosen(whole) if isinstance(whole, np.ndarray) else whole

    def run(self, expression: Expression, state: dict[Any, Any] | None) -> Any:
        """Whatever an expression gives. Transforms keep what they learn in ``state``."""
        if expression.bare is not None:
            return self.values(expression.bare)
        if expression.lag:
            return self.lagged(expression.lag).run(expression.unlagged, state)
        if state is not None:
            self.lagged_statistics.share(self, expression, state)
        return self.run_code(expression, state)

    def run_code(self, expression: Expression, state: dict[Any, Any] | None) -> Any:
        """Run an expression's code on the chosen rows, which teach it whatever ``state`` lacks."""
        bound, exact = {}, {}
        for alias, reference in self._references(expression):
            values = bound[alias] = self.values(reference)
            if isinstance(reference, Constant):
                if np.shape(values)[:1] == (len(self.frame),):
                    raise DataError(
                        f"{reference.name} in context= has a value per row. Put it in the data."
                    )
            elif isinstance(values, np.ndarray | pd.Categorical):
                # A categorical would refuse the new label that fills it.
                loose = alias in expression.filled and isinstance(values, pd.Categorical)
                bound[alias] = pd.Series(values, dtype=object if loose else None, copy=True)
                if isinstance(values, pd.Categorical) and _holds_dates(values):
                    bound[alias] = pd.Series(pd.to_datetime(np.asarray(values)))
                elif isinstance(values, pd.Categorical) and _holds_periods(values):
                    bound[alias] = pd.Series(
                        values.categories.array.take(values.codes, allow_fill=True)
                    )
                elif isinstance(reference, Variable | Shift) and needs_exact(expression, alias):
                    exact[alias] = self._exact(reference, bound[alias])
        return run_code(expression, bound, exact, state, self.n)

    def _references(self, expression: Expression) -> Iterator[tuple[str, Reference]]:
        """Its aliases and references. Dates are no numbers, so compared ones are read as labels."""
        for alias, reference in expression.references:
            is_compared = expression.bare is None and needs_exact(expression, alias)
            labels = _as_labels(reference) if is_compared else None
            column = None if labels is None else self._column_of(labels)
            yield alias, labels if labels is not None and _is_dated(column) else reference

    def _column_of(self, reference: Variable | Shift) -> pd.Series | None:
        """The user's column behind a variable or its lag; None for a constant such as ``pi``."""
        (name,) = {reference.name} if isinstance(reference, Variable) else reference.inner.names()
        return self.frame.series(name) if self.frame.has(name) else None

    def _long_integers(self, reference: Variable | Shift) -> pd.Categorical | None:
        """A column, or its lag or lead, as labels, if floating point would round its integers."""
        whole = self._whole(reference)
        if not isinstance(whole, pd.Categorical):
            labels = _as_labels(reference)
            column = None if labels is None else self._column_of(labels)
            if labels is None or column is None or column.dtype.kind == "f":
                return None
            if not (np.abs(whole) >= logic.LONG_INTEGER).any():
                return None
            whole = self._whole(labels)
        return whole if logic.has_long_integers(whole.categories) else None

    def _exact(self, reference: Variable | Shift, usual: pd.Series) -> pd.Series:
        """The values that a comparison needs, where the ``usual`` ones have lost something.

        A factor keeps its order and its numbers, and long integers keep all their digits.
        """
        if (digits := self._long_integers(reference)) is not None:
            return logic.exact_values(pd.Series(self.chosen(digits)))
        whole = self._whole(reference)
        if isinstance(whole, pd.Categorical):
            is_plain_text = not (whole.ordered or logic.holds_numbers(whole.categories))
            return usual if is_plain_text else pd.Series(self.chosen(whole))
        return usual

    def evaluate(self, expression: Expression, state: dict[Any, Any]) -> Values:
        """An expression with one value per row."""
        result = self.run(expression, state)
        if isinstance(result, Coded):
            return dtypes.factor(pd.Series(result.values), expression.label)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, pd.Categorical):
            return result
        if isinstance(result, int | float | np.number | np.bool_):
            return np.full(self.n, float(result))
        if getattr(result, "shape", None) != (self.n,):
            raise FormulaError(f"{expression.label} must give one value for each row.")
        if isinstance(result, np.ndarray) and result.dtype == np.float64:
            return result
        return dtypes.clean(pd.Series(result), expression.label)

    def numbers(self, expression: Expression, state: dict[str, Any], check: bool = True) -> Array:
        """An expression that must be numeric, and finite unless ``check`` is off."""
        values = _numeric_if_possible(self.evaluate(expression, state))
        if not isinstance(values, np.ndarray):
            raise DataError(
                f"{expression.label} must be numeric here, but it holds labels such as "
                f"{values[0]!r}. Convert it, or compare it: I({expression.label} == {values[0]!r})."
            )
        if check and not self.complete(expression):
            require_finite(values, expression.label)
        return values

    def complete(self, expression: Expression) -> bool:
        """Whether it is a column that is known to be finite in every row."""
        return expression.bare in self._complete

    def _scan(self, expressions: Iterable[Expression]) -> None:
        """Find the complete columns, on all threads. Any gap or infinity shows in a sum."""
        fresh = [item.bare for item in expressions if not self.complete(item)]
        columns = [(own, self._whole(own)) for own in fresh if isinstance(own, Variable)]

        def scan(j: int) -> None:
            reference, values = columns[j]
            if isinstance(values, np.ndarray) and math.isfinite(np.einsum("i->", values)):
                self._complete.add(reference)

        each_column(scan, len(columns), len(self.frame))

    def gaps(self, expressions: Iterable[Expression], targets: bool = True) -> dict[str, Array]:
        """By variable, the rows of the whole frame where it is missing."""
        expressions = list(dict.fromkeys(expressions))
        self.frame.expect(name for item in expressions for name in item.names())
        out: dict[str, Array] = {}
        self._scan(expressions)
        for item in expressions:
            if not self.complete(item):
                out |= self._gaps_of(item, targets)
        return out

    def lacks(self, expression: Expression) -> bool:
        """Whether it is missing in some chosen row."""
        return any(self.chosen(absent).any() for absent in self.gaps([expression]).values())

    def _gaps_of(self, expression: Expression, targets: bool) -> dict[str, Array]:
        if expression.lag:
            return self._lagged_gaps(expression)
        out: dict[str, Array] = {}
        fillable = []
        for alias, reference in self._references(expression):
            if isinstance(reference, Expectation):
                used = [*reference.series.arguments, *([reference.target] if targets else [])]
                out |= self.gaps(used, targets)
            elif not isinstance(reference, Constant):
                whole = self._whole(reference)
                if not isinstance(whole, np.ndarray | pd.Categorical):
                    continue
                if not (absent := dtypes.missing(whole)).any():
                    continue
                if alias in expression.filled:
                    fillable.append(absent)
                else:
                    out[reference.label] = absent
        if fillable or expression.blanks:
            result = self.take(None).run(expression, None)
            values = result.values if isinstance(result, Coded) else result
            left = np.asarray(pd.isna(values))
            left = np.asarray(left.any(axis=1)) if left.ndim == 2 else left
            out[expression.label] = left if expression.blanks else np.any(fillable, axis=0) & left
        return out

    def _lagged_gaps(self, expression: Expression) -> dict[str, Array]:
        """The rows whose earlier row does not exist, or lacks a value that the expression needs."""
        self.lagged_statistics.note(expression.unlagged)
        operation = "lag" if expression.lag > 0 else "lead"
        label = shift_label(operation, expression.label, abs(expression.lag))
        source = self._rows_before(expression.lag, label)
        absent = source < 0
        for lacking in self.gaps([expression.unlagged]).values():
            absent |= lacking[source]
        return {label: absent}

    def warn_if_lags_cross(self, units: Mapping[str, Array], indexed: bool = False) -> None:
        """``units`` are groupings of the whole frame that suggest a panel, as its index may."""
        if not self._shift_labels or self.entity is not None or self.time is not None:
            return
        for name, codes in {**units, **(self._index_units() if indexed else {})}.items():
            if crossings := int(np.count_nonzero(np.diff(codes[self.calendar().rows]))):
                warn(
                    f"{self._shift_labels[0]} follows row order, and runs from one level of {name} "
                    f"into another in {crossings:,} places. For a panel give entity= and time=; "
                    "for one time series give time=."
                )
                return

    def _index_units(self) -> dict[str, Array]:
        """The index level that looks like a panel's unit: a named one whose labels repeat."""
        index = self.frame.index
        if index.nlevels == 1 and (index.name is None or index.is_unique):
            return {}
        return {str(index.names[0] or "the index"): pd.factorize(index.get_level_values(0))[0]}


def _is_dated(column: pd.Series | None) -> bool:
    """Whether a column of the user's holds dates, periods or durations."""
    if column is not None and column.dtype == object:
        return pd.api.types.infer_dtype(column) in ("datetime", "date", "period", "timedelta")
    return holds_times(column)


def _holds_dates(values: pd.Categorical) -> bool:
    return values.categories.inferred_type in ("datetime64", "datetime", "date")


def _holds_periods(values: pd.Categorical) -> bool:
    """Whether the levels are periods or durations, and in no other order than their own."""
    levels = values.categories
    return isinstance(levels, pd.PeriodIndex | pd.TimedeltaIndex) and levels.is_monotonic_increasing


def _numeric_if_possible(values: Values) -> Values:
    """A factor whose levels are numbers, as those numbers."""
    if isinstance(values, np.ndarray):
        return values
    numbers = logic.as_numbers(pd.Series(values))
    return numbers.to_numpy() if numbers.dtype.kind == "f" else values


def _as_labels(reference: Reference) -> Variable | Shift | None:
    """The same column, or its lag or lead, read as labels; None for any other reference."""
    if isinstance(reference, Variable):
        return Variable(reference.name, as_factor=True)
    if not isinstance(reference, Shift):
        return None
    column = reference.inner.bare
    if reference.operation == "diff" or not isinstance(column, Variable):
        return None
    return replace(reference, inner=Expression.column(column.name, as_factor=True), as_factor=True)


def require_finite(values: Array, label: str) -> None:
    if not np.isfinite(values).all():
        refuse_infinite(int((~np.isfinite(values)).sum()), label)


def refuse_infinite(bad: int, label: str) -> None:
    if bad:
        raise DataError(
            f"{label} is infinite or undefined in {bad:,} {plural('row', bad)}, as from log(0) or "
            "a division by zero. Remove those rows or change the transform." + undefined_hint(label)
        )
