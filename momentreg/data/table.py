"""Evaluating a formula's expressions on the user's data, and finding where they are missing.

An ``Expression`` is Python code, such as ``log(x) - lag(y)``, in which each *reference* goes by an
*alias*. A reference is a column (``Variable``), a lag, lead or difference (``Shift``), a first step
(``Expectation``) or a value from the user's context (``Constant``). An expression is *bare* if it
is just one reference. Its *state* is a dict in which it keeps what it learns from the first rows
that it runs on, such as the mean in ``scale(x)``, so that it does the same to new rows.

References are read on the *whole frame*, which is all of the user's rows, so that a lag can reach a
row that is later dropped. A model first asks for its *gaps*, the rows in which each variable is
missing, and chooses its rows from those. The code of its expressions then runs on the chosen rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from momentreg.data.chosen_rows import ChosenRows
from momentreg.data.evaluation import operands
from momentreg.data.evaluation.factor_values import as_numbers, exact_values
from momentreg.data.evaluation.functions import Coded, constant
from momentreg.data.evaluation.running import needs_exact, run_expression
from momentreg.data.reading import dtypes
from momentreg.data.reading.dtypes import Values, require_finite
from momentreg.data.reading.levels import without_unused_levels
from momentreg.data.time.statistics import LaggedStatistics
from momentreg.errors import DataError, FormulaError
from momentreg.formula.expressions import (
    Constant,
    Expectation,
    Expression,
    Reference,
    Shift,
    Variable,
    shift_label,
)
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.partitions import Partitions
from momentreg.numerics.runtime.passes import each_column


class Table(ChosenRows):
    """A choice of rows from the user's data, on which expressions can be evaluated.

    The base class has the whole ``frame``, the chosen ``rows``, their number ``n``, and their
    ``timeline``. The copies that ``take`` makes for other rows share all that has been read. New
    data to predict on are given the ``fitted`` table, and take over what its lags have learnt.

    Attributes
    ----------
    generated : dict of Expectation to array of shape (n,)
        The fitted values of each first step. The model puts them here once it has chosen the rows.
    partitioned : bool
        Whether the data are a Dask frame. The attributes below are only for those.
    partitions : Partitions or None
        The chosen rows, on the workers.
    specimen : Table or None
        A few of those rows in memory, which show every level of every factor.
    stands_for : int or None
        In a specimen, the number of rows that it stands for.
    grouped : dict
        By absorbed or clustering term, its ``grouping`` and each row's ``codes``.
    images : mapping of str to array
        By column name, a short vector that stands in for the column in inner products: those of
        two such vectors equal the weighted ones of their columns.
    """

    partitioned = False
    partitions: Partitions | None = None
    specimen: Table | None = None
    stands_for: int | None = None
    images: Mapping[str, Array] = MappingProxyType({})

    def __init__(
        self, data: Any, entity: Any = None, time: Any = None, fitted: Table | None = None
    ) -> None:
        super().__init__(data, entity, time, fitted)
        self.generated: dict[Expectation, Array] = {}
        self.grouped: dict[Any, Any] = {}
        # The clean values on the whole frame of each column and shift that has been read.
        self._whole_values: dict[Variable | Shift, Values] = {}
        # The columns that are known to be finite in every row.
        self._complete: set[Variable] = set()
        # The state of each expression that stands inside a shift.
        self._shift_states: dict[Expression, dict[Any, Any]] = {}
        self._lagged_statistics: LaggedStatistics = LaggedStatistics()
        if fitted is not None:
            self._shift_states = fitted._shift_states
            self._lagged_statistics = fitted._lagged_statistics

    def take(self, keep: Array | None) -> Self:
        """A copy on the rows that a mask over the whole frame marks; on all rows for None."""
        taken = super().take(keep)
        # The first steps were fitted to other rows.
        taken.generated = {}
        return taken

    def same_data(self, other: Table) -> bool:
        """Whether two tables hold the same rows, by label and by the columns both have read."""
        if not self.index.equals(other.index):
            return False
        shared = [
            reference
            for reference in self._whole_values
            if isinstance(reference, Variable) and reference in other._whole_values
        ]
        return all(_are_equal(self.values(column), other.values(column)) for column in shared)

    # Reading references

    def values(self, reference: Reference) -> Any:
        """A reference on the chosen rows. A factor keeps only the levels that occur there."""
        if isinstance(reference, Expectation):
            return self.generated[reference]
        if isinstance(reference, Constant):
            return reference.value
        whole = self._on_whole_frame(reference)
        if isinstance(whole, pd.Categorical):
            return self._trim_levels(self.chosen(whole))
        return self.chosen(whole) if isinstance(whole, np.ndarray) else whole

    def _on_whole_frame(self, reference: Variable | Shift) -> Any:
        """A column or shift as floats or a factor. A name such as ``pi`` gives its constant."""
        values = self._whole_values.get(reference)
        if values is None:
            if isinstance(reference, Shift):
                values = self._shifted(reference)
            elif not self.frame.has(reference.name) and constant(reference.name) is not None:
                return constant(reference.name)
            else:
                values = self._clean_column(reference)
            self._whole_values[reference] = values
        return values

    # The tables for some rows of a Dask frame override the next two.

    def _clean_column(self, column: Variable) -> Values:
        """A column of the whole frame as floats or a factor, after the checks on its type."""
        return dtypes.clean(self.frame.series(column.name), column.name, as_factor=column.as_factor)

    def _trim_levels(self, values: pd.Categorical) -> pd.Categorical:
        """A factor on the chosen rows, without the levels that do not occur there."""
        return without_unused_levels(values)

    def _shifted(self, shift: Shift) -> Values:
        """A lag, lead or difference on the whole frame; missing where its other row is.

        ``shift.inner`` is the expression that is shifted, such as ``log(x)`` in ``lag(log(x))``.
        """
        self._lagged_statistics.note(shift.inner)
        state = self._shift_states.setdefault(shift.inner, {})
        values = self.take(None).evaluate(shift.inner, state)
        periods_back = -shift.periods if shift.operation == "lead" else shift.periods
        other_row = self.timeline.rows_before(periods_back, shift.label)
        is_difference = shift.operation == "diff"
        if is_difference:
            exact = self._exact_difference(shift.inner, other_row)
            if exact is not None:
                return exact
            values = _numeric_if_possible(values)
        if shift.as_factor and isinstance(values, np.ndarray):
            values = dtypes.factor(pd.Series(values), shift.inner.label)
        for absent in self.gaps([shift.inner]).values():
            # A comparison in the expression has turned these missing values into False.
            values = values.copy()
            values[absent] = np.nan
        if isinstance(values, np.ndarray):
            moved = np.where(other_row >= 0, values[other_row], np.nan)
            with np.errstate(invalid="ignore"):
                return values - moved if is_difference else moved
        if is_difference:
            raise DataError(f"diff() needs numbers, but {shift.inner.label} is a factor.")
        return values.take(other_row, allow_fill=True)

    def _exact_difference(self, inner: Expression, other_row: Array) -> Array | None:
        """The difference of integers too long for floats, taken before rounding; else None."""
        if not isinstance(inner.bare, Variable | Shift):
            return None
        integers = operands.long_integers(inner.bare, self.frame, self._on_whole_frame)
        if integers is None:
            return None
        exact = exact_values(pd.Series(integers)).to_numpy()
        return np.where(other_row >= 0, (exact - exact[other_row]).astype(float), np.nan)

    # Evaluating expressions

    def numbers(self, expression: Expression, state: dict[str, Any], check: bool = True) -> Array:
        """An expression as floats, one for each chosen row. They must be finite if ``check``."""
        values = _numeric_if_possible(self.evaluate(expression, state))
        if not isinstance(values, np.ndarray):
            raise DataError(
                f"{expression.label} must be numeric here, but it holds labels such as "
                f"{values[0]!r}. Convert it, or compare it: I({expression.label} == {values[0]!r})."
            )
        if check and not self.complete(expression):
            require_finite(values, expression.label)
        return values

    def evaluate(self, expression: Expression, state: dict[Any, Any]) -> Values:
        """An expression as floats or a factor, with one value for each chosen row."""
        result = self.run(expression, state)
        if isinstance(result, Coded):
            return dtypes.factor(pd.Series(result.values), expression.label)
        # formulaic's transforms return their values inside a proxy.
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

    def run(self, expression: Expression, state: dict[Any, Any] | None) -> Any:
        """Whatever an expression gives on the chosen rows: a vector, a basis, or ``C()``'s Coded.

        Without a state, transforms are skipped, so the result only shows which rows are missing.
        """
        if expression.bare is not None:
            return self.values(expression.bare)
        if expression.lag:
            # The whole expression is to be evaluated on the rows that many periods earlier.
            return self.lagged(expression.lag).run(expression.unlagged, state)
        if state is not None:
            # A mean or the like that the model also has inside a lag must have one value.
            self._lagged_statistics.share(self, expression, state)
        return self.run_code(expression, state)

    def run_code(self, expression: Expression, state: dict[Any, Any] | None) -> Any:
        """Run an expression's code on the chosen rows, which teach it whatever ``state`` lacks.

        Each alias is bound to its ``usual`` values, and also to ``exact`` ones where the code
        depends on every digit or on a factor's order.
        """
        usual: dict[str, Any] = {}
        exact: dict[str, pd.Series] = {}
        for alias, reference in operands.references_to_read(expression, self.frame):
            values = self.values(reference)
            if isinstance(reference, Constant):
                if np.shape(values)[:1] == (len(self.frame),):
                    raise DataError(
                        f"{reference.name} in context= has a value per row, so it would not stay "
                        "aligned with the data when rows are dropped. Put it in the data as a "
                        "column."
                    )
                usual[alias] = values
            elif not isinstance(values, np.ndarray | pd.Categorical):
                usual[alias] = values  # It is a built-in name, such as pi.
            elif (times := operands.as_times(values)) is not None:
                usual[alias] = times
            else:
                usual[alias] = operands.as_series(values, is_filled=alias in expression.filled)
                if isinstance(reference, Variable | Shift) and needs_exact(expression, alias):
                    exact[alias] = self._exact_operand(reference, usual[alias])
        return run_expression(expression, usual, exact, state, self.n)

    def _exact_operand(self, reference: Variable | Shift, usual: pd.Series) -> pd.Series:
        """A reference as a comparison needs it: ``usual``, unless that has lost something.

        Long integers keep all their digits. A factor that has an order or numbers keeps all its
        levels, as it may be compared with one that the chosen rows lack.
        """
        integers = operands.long_integers(reference, self.frame, self._on_whole_frame)
        if integers is not None:
            return exact_values(pd.Series(self.chosen(integers)))
        whole = self._on_whole_frame(reference)
        return pd.Series(self.chosen(whole)) if operands.has_order_or_numbers(whole) else usual

    # Finding missing values

    def gaps(self, expressions: Iterable[Expression], targets: bool = True) -> dict[str, Array]:
        """By the label of each variable in use, a mask of the whole frame's rows that lack it.

        A variable that is never missing may be left out. ``targets`` includes the outcomes of
        first steps, which a prediction does not need.
        """
        expressions = list(dict.fromkeys(expressions))
        self.frame.expect(name for expression in expressions for name in expression.names())
        self._find_complete_columns(expressions)
        gaps: dict[str, Array] = {}
        for expression in expressions:
            if not self.complete(expression):
                gaps |= self._gaps_of(expression, targets)
        return gaps

    def lacks(self, expression: Expression) -> bool:
        """Whether an expression is missing in some chosen row."""
        return any(self.chosen(absent).any() for absent in self.gaps([expression]).values())

    def complete(self, expression: Expression) -> bool:
        """Whether an expression is a bare column that is known to be finite in every row."""
        return expression.bare in self._complete

    def _find_complete_columns(self, expressions: Iterable[Expression]) -> None:
        """Note which bare columns are finite throughout, on all threads. Those need no mask."""
        columns = [
            (expression.bare, self._on_whole_frame(expression.bare))
            for expression in expressions
            if isinstance(expression.bare, Variable) and not self.complete(expression)
        ]

        def check(j: int) -> None:
            column, values = columns[j]
            # Any NaN or infinity shows in the sum.
            if isinstance(values, np.ndarray) and math.isfinite(np.einsum("i->", values)):
                self._complete.add(column)

        each_column(check, len(columns), len(self.frame))

    def _gaps_of(self, expression: Expression, targets: bool) -> dict[str, Array]:
        """The gaps of one expression: those of its references, unless its code handles them.

        Code may *fill* a missing value, as ``x.fillna(0)`` does, or *blank* a value on purpose.
        The expression says so in ``filled``, a set of aliases, and in ``blanks``. It is then run,
        and the gaps that it leaves go under the expression's own label.
        """
        if expression.lag:
            return self._gaps_of_lagged(expression)
        gaps: dict[str, Array] = {}
        fillable = []
        for alias, reference in operands.references_to_read(expression, self.frame):
            if isinstance(reference, Expectation):
                # A first step regresses its target on a series in some arguments.
                inputs = list(reference.series.arguments)
                if targets:
                    inputs.append(reference.target)
                gaps |= self.gaps(inputs, targets)
            elif isinstance(reference, Variable | Shift):
                absent = self._missing_rows(reference)
                if absent is None:
                    continue
                if alias in expression.filled:
                    fillable.append(absent)
                else:
                    gaps[reference.label] = absent
        if expression.blanks:
            gaps[expression.label] = self._missing_results(expression)
        elif fillable:
            # A NaN in any other row, as from log(-1), is an error and not a missing value.
            gaps[expression.label] = self._missing_results(expression) & np.any(fillable, axis=0)
        return gaps

    def _missing_rows(self, reference: Variable | Shift) -> Array | None:
        """A mask of the rows of the whole frame that lack a reference; None if none does."""
        whole = self._on_whole_frame(reference)
        if not isinstance(whole, np.ndarray | pd.Categorical):
            return None
        absent = dtypes.is_missing(whole)
        return absent if absent.any() else None

    def _missing_results(self, expression: Expression) -> Array:
        """A mask of the rows of the whole frame for which an expression's code gives NaN."""
        result = self.take(None).run(expression, state=None)
        values = result.values if isinstance(result, Coded) else result
        absent = np.asarray(pd.isna(values))
        return np.asarray(absent.any(axis=1)) if absent.ndim == 2 else absent

    def _gaps_of_lagged(self, expression: Expression) -> dict[str, Array]:
        """The gaps of an expression that is evaluated on earlier rows, as its ``lag`` says.

        A row is missing if its earlier row does not exist, or lacks a value that is needed.
        """
        self._lagged_statistics.note(expression.unlagged)
        operation = "lag" if expression.lag > 0 else "lead"
        label = shift_label(operation, expression.label, abs(expression.lag))
        other_row = self.timeline.rows_before(expression.lag, label)
        absent = other_row < 0
        for absent_unlagged in self.gaps([expression.unlagged]).values():
            absent |= absent_unlagged[other_row]
        return {label: absent}


def _numeric_if_possible(values: Values) -> Values:
    """A factor whose levels are numbers, as those numbers; any other column as it is."""
    if isinstance(values, np.ndarray):
        return values
    numbers = as_numbers(pd.Series(values))
    return numbers.to_numpy() if numbers.dtype.kind == "f" else values


def _are_equal(first: Values, second: Values) -> bool:
    """Whether two columns have the same values. pandas also counts missing values as equal."""
    if np.array_equal(np.asarray(first), np.asarray(second)):
        return True
    return pd.Series(first).equals(pd.Series(second))
