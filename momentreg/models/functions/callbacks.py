"""Call a user's moment function and Jacobian, and check what they return."""

from __future__ import annotations

import copy
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.errors import DataError
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.protocol import Shifts
from momentreg.numerics.arrays import Array, reciprocal, scaled
from momentreg.numerics.runtime.progress import tick


@dataclass(frozen=True)
class UserFunction:
    """The user's function on the rows in use, times the sampling weights.

    It always sees all of its data, so it can take lags. ``fitted`` has NaN in the other rows.
    """

    moments: Callable[..., Any]
    derivative: Callable[..., Any] | None
    data: Any = field(repr=False)
    fitted: Array | None = None
    rows: Array | None = None
    weight: Array | None = None
    shape: tuple[int, ...] | None = None

    def raw(self, function: Callable[..., Any], theta: Array) -> Any:
        tick("calls of the moments")
        if self.fitted is None:
            return function(theta.copy(), self.data)
        return function(
            theta.copy(),
            self.data,
            self.fitted.squeeze(axis=1 if self.fitted.shape[1] == 1 else ()).copy(),
        )

    def _used(self, values: Array) -> Array:
        values = values if self.rows is None else values[self.rows]
        return values if self.weight is None else scaled(values, self.weight)

    def __call__(self, theta: Array) -> Array:
        values = np.array(self.raw(self.moments, theta), dtype=float, order="F")
        values = values[:, None] if values.ndim == 1 else values
        if self.shape is not None and values.shape != self.shape:
            raise DataError(
                f"The moment function returned shape {values.shape} at {theta}, but {self.shape} "
                "at the starting values. It must always return the same rows and moments."
            )
        return self._used(values)

    def jacobian(self, theta: Array) -> Array | None:
        if self.derivative is None:
            return None
        values = np.array(self.raw(self.derivative, theta), dtype=float)
        assert self.shape is not None
        if values.shape == (*self.shape, len(theta)):
            return self._used(values)
        if (
            values.shape == (self.shape[1], len(theta))
            and self.rows is None
            and self.weight is None
        ):
            return values
        raise DataError(
            f"The jacobian function returned shape {values.shape}. It must return "
            f"{(*self.shape, len(theta))}, the derivative of each row; or, if no rows are dropped "
            f"or weighted, their mean of shape {(self.shape[1], len(theta))}."
        )

    def undefined_without(self, rows: Array, theta: Array) -> int:
        """How many rows of the moments are NaN once the marked rows have left the data.

        If the marked rows were the only NaN, any new ones show that the function reads other rows,
        as a lag does. The answer is zero if the data cannot be cut, or the function needs them all.
        """
        fitted = None if self.fitted is None else self.fitted[~rows]
        try:
            shorter = replace(self, data=rows_of(self.data, np.flatnonzero(~rows)), fitted=fitted)
            values = np.array(shorter.raw(self.moments, theta), dtype=float)
            return int(np.isnan(values.reshape(int((~rows).sum()), -1)).any(axis=1).sum())
        except Exception:
            return 0

    def shifted(self, shifts: Shifts) -> UserFunction:
        assert self.fitted is not None
        fitted = self.fitted.copy()
        for step, shift in shifts.items():
            fitted[slice(None) if self.rows is None else self.rows, step] += shift[:, 0]
        return replace(self, fitted=fitted)


def rows_of(data: Any, positions: Array) -> Any:
    """A copy of the rows at these positions, in their order."""
    if isinstance(data, dict):
        return {name: rows_of(column, positions) for name, column in data.items()}
    if isinstance(data, tuple | list):
        return [rows_of(column, positions) for column in data]
    if isinstance(data, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return data.take(positions, axis=0).copy()
    return data.take(positions) if hasattr(data, "take") else data[positions]


def private_copy(data: Any) -> Any:
    """A copy of the data, which the function may change, with its floats in double precision."""
    try:
        return _doubled(data.copy() if isinstance(data, pd.DataFrame) else copy.deepcopy(data))
    except TypeError:
        raise DataError(
            f"A moment function gets a copy of the data, and a {type(data).__name__} cannot be "
            "copied. Collect it into a DataFrame first."
        ) from None


def _doubled(data: Any) -> Any:
    """Arithmetic with a single-precision column stays so, which is too coarse for derivatives."""
    if type(data) is dict:
        return {name: _doubled(column) for name, column in data.items()}
    if type(data) in (tuple, list):
        return type(data)(map(_doubled, data))
    if isinstance(data, pd.DataFrame):
        for j, dtype in enumerate(data.dtypes):
            if _is_narrow_float(dtype):
                data.isetitem(j, _doubled(data.iloc[:, j]))
    elif isinstance(data, np.ndarray | pd.Series) and _is_narrow_float(data.dtype):
        return data.astype(float)
    elif (polars := sys.modules.get("polars")) and isinstance(data, polars.DataFrame):
        return data.cast({polars.Float32: polars.Float64})
    return data


def _is_narrow_float(dtype: Any) -> bool:
    return bool(dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8)


def check_jacobian(
    moments: FunctionMoments, function: UserFunction, theta: Array, names: list[str]
) -> None:
    """A wrong Jacobian would give wrong standard errors without any other sign."""
    given = function.jacobian(theta)
    if given is None:
        return
    local = FunctionMoments(
        replace(function, derivative=None), (moments.n, moments.q), moments.steps
    ).at(theta)
    weight = np.full(moments.n, 1 / moments.n)
    size = reciprocal(np.abs(local.rows()).mean(axis=0))[:, None]
    numerical = local.jacobian(weight) * size
    error = np.abs((given if given.ndim == 2 else given.mean(axis=0)) * size - numerical)
    wrong = error.max(axis=0) > 1e-4 * np.abs(numerical).max(axis=0) + 1e-9 / moments.steps
    if wrong.any():
        raise DataError(
            f"The jacobian function disagrees with finite differences of the moments in "
            f"{listing(n for n, w in zip(names, wrong) if w)} at {theta}. Correct it, or "
            "leave it out."
        )
