"""The user's frame as clean columns: lags first, then one choice of rows for every part."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data import calendar, dtypes
from momentreg.data.dtypes import Values
from momentreg.data.frames import aligned, as_frame
from momentreg.data.materialise import constant, run_code
from momentreg.errors import DataError, FormulaError, plural, suggestion
from momentreg.formula.expressions import Expectation, Expression, Reference, Shift, Variable
from momentreg.formula.tokens import UnknownNameError
from momentreg.numerics.arrays import Array


class Table:
    """``rows`` holds the chosen positions, or None for all; ``generated`` holds first steps."""

    def __init__(self, data: Any, entity: Any = None, time: Any = None) -> None:
        self.frame = as_frame(data)
        self.entity, self.time = entity, time
        self.rows: Array | None = None
        self.generated: dict[Expectation, Array] = {}
        self._cache: dict[Any, Any] = {}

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

    def chosen(self, values: Any) -> Any:
        """Restrict a whole-frame vector to the chosen rows."""
        return values if self.rows is None else values[self.rows]

    def has(self, name: Any) -> bool:
        return name in self.frame.columns or (name is not None and name in self.frame.index.names)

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

    def series(self, source: Any, role: str = "column") -> pd.Series:
        """A column or index level by name, or a vector matched to the whole frame's rows."""
        if not isinstance(source, str):
            return aligned(source, self.frame.index, role)
        if source in self.frame.columns:
            column = self.frame[source]
            if column.ndim > 1:
                raise DataError(f"The data have several columns named {source!r}. Rename one.")
            return column
        if self.has(source):
            return pd.Series(self.frame.index.get_level_values(source))
        owner, _, attribute = source.rpartition(".dt.")
        if self.has(owner) and hasattr(getattr(self.series(owner), "dt", None), attribute):
            return pd.Series(getattr(self.series(owner).dt, attribute))
        if role != "column":
            raise DataError(f"Unknown {role} column {source!r}. {suggestion(source, self.frame)}")
        raise UnknownNameError(
            f"Unknown column {source!r}. {suggestion(source, self.frame)} "
            "(A parameter must be listed in params=.)",
            source,
        )

    def labels(self, source: Any, role: str) -> pd.Categorical:
        """A vector of group labels on the whole frame."""
        return dtypes.factor(self.series(source, role), role)

    def calendar(self) -> calendar.Calendar:
        """Entities and periods of the whole frame."""
        if "calendar" in self._cache:
            return self._cache["calendar"]
        entity = np.zeros(len(self.frame), dtype=int)
        if self.entity is not None:
            entity = self.labels(self.entity, "entity").codes
        if self.time is None:
            period = calendar.row_order(entity)
        else:
            name = self.time if isinstance(self.time, str) else "time"
            period = calendar.periods(self.series(self.time, "time"), name)
        out = calendar.Calendar(entity, period)
        row = out.repeated()
        if row is not None:
            pairs = ((self.entity, "entity"), (self.time, "time"))
            shown = [
                f"{source if isinstance(source, str) else role} = "
                f"{self.series(source, role).iloc[row]}"
                for source, role in pairs
                if source is not None
            ]
            cure = "For a panel, give entity= too." if self.entity is None else "Keep one of them."
            raise DataError(f"Several rows have {' and '.join(shown)}. {cure}")
        self._cache["calendar"] = out
        return out

    def _whole(self, reference: Variable | Shift) -> Any:
        if reference not in self._cache:
            if isinstance(reference, Shift):
                values = self._shift(reference)
            elif not self.has(reference.name) and constant(reference.name) is not None:
                return constant(reference.name)
            else:
                values = dtypes.clean(
                    self.series(reference.name), reference.name, reference.as_factor
                )
            self._cache[reference] = values
        return self._cache[reference]

    def _shift(self, shift: Shift) -> Values:
        values = self.take(None).evaluate(shift.inner, {})
        if shift.as_factor and isinstance(values, np.ndarray):
            values = dtypes.factor(pd.Series(values), shift.inner.label)
        for absent in self.gaps([shift.inner]).values():
            # A comparison would turn a missing value into False.
            values = values.copy()
            values[absent] = np.nan
        source = self.calendar().before(
            -shift.periods if shift.operation == "lead" else shift.periods
        )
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
        whole = self._whole(reference)
        if isinstance(whole, pd.Categorical):
            return self.chosen(whole).remove_unused_categories()
        return self.chosen(whole) if isinstance(whole, np.ndarray) else whole

    def evaluate(self, expression: Expression, state: dict[str, Any]) -> Values:
        """An expression with one value per row. Transforms keep what they learn in ``state``."""
        if expression.bare is not None:
            result = self.values(expression.bare)
        else:
            bound = {alias: self.values(reference) for alias, reference in expression.references}
            result = run_code(expression, bound, state)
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
        values = self.evaluate(expression, state)
        if not isinstance(values, np.ndarray):
            raise DataError(
                f"{expression.label} must be numeric here, but it holds labels such as "
                f"{values[0]!r}. Convert it, or compare it: I({expression.label} == {values[0]!r})."
            )
        if check:
            require_finite(values, expression.label)
        return values

    def gaps(self, expressions: Iterable[Expression], targets: bool = True) -> dict[str, Array]:
        """By variable, the rows of the whole frame where it is missing."""
        out: dict[str, Array] = {}
        for label, reference in dict(self._observed(expressions, targets)).items():
            whole = self._whole(reference)
            if isinstance(whole, np.ndarray | pd.Categorical):
                absent = dtypes.missing(whole)
                if absent.any():
                    out[label] = absent
        return out

    def _observed(
        self, expressions: Iterable[Expression], targets: bool
    ) -> Iterator[tuple[str, Variable | Shift]]:
        for expression in expressions:
            for _, reference in expression.references:
                if isinstance(reference, Variable):
                    yield reference.name, reference
                elif isinstance(reference, Shift):
                    order = "" if reference.periods == 1 else f", {reference.periods}"
                    yield f"{reference.operation}({reference.inner.label}{order})", reference
                else:
                    used = [*reference.series.arguments, *([reference.target] if targets else [])]
                    yield from self._observed(used, targets)


def require_finite(values: Array, label: str) -> None:
    if not np.isfinite(values).all():
        bad = int((~np.isfinite(values)).sum())
        raise DataError(
            f"{label} is infinite or undefined in {bad:,} {plural('row', bad)}, as from log(0) or "
            "a division by zero. Remove those rows or change the transform."
        )
