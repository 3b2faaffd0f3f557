"""Call a user's moment function and Jacobian, and check what they return.

The user writes ``moments(theta, data)``, which returns a row of q moments for each of the n rows of
data, and optionally ``jacobian(theta, data)``. With ``first_step=``, both take the fitted values as
a third argument. ``data`` can be anything: a data frame, an array, or a dict or list of those.

Nothing is known about such code. So it works on a private copy of the data, gets fresh copies of
its other arguments, and has the shape of its output checked.
"""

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
from momentreg.numerics.arrays import ALL, Array, reciprocal, scale_rows
from momentreg.numerics.runtime.progress import tick

# A supplied Jacobian may differ from the numerical one by this share of the latter, and by the
# error that noise of this relative size in the moments puts into a finite difference.
_JACOBIAN_TOLERANCE = 1e-4
_NOISE = 1e-9


@dataclass(frozen=True)
class UserFunction:
    """The user's moments as a function of theta alone: on the rows in use, times their weights.

    The user's code always sees all of its data, so that it can take lags. Rows are dropped from
    what it returns.

    Attributes
    ----------
    moments : callable
        The user's moment function.
    derivative : callable or None
        The user's Jacobian function.
    data : object
        The private copy of the data that both are given.
    fitted : array, n x first steps, or None
        The fitted values of the first steps. They are NaN in rows that are not in use.
    rows : array or None
        Selects the rows in use; None for all.
    weight : array or None
        The sampling weights of those rows.
    shape : tuple or None
        The (n, q) that the function returned at the starting values, once that is known.
    """

    moments: Callable[..., Any]
    derivative: Callable[..., Any] | None
    data: Any = field(repr=False)
    fitted: Array | None = None
    rows: Array | None = None
    weight: Array | None = None
    shape: tuple[int, ...] | None = None

    def __call__(self, theta: Array) -> Array:
        """The weighted moments of the rows in use."""
        values = np.array(self.raw_moments(theta), dtype=float, order="F")
        if values.ndim == 1:
            values = values[:, None]
        if self.shape is not None and values.shape != self.shape:
            raise DataError(
                f"The moment function returned shape {values.shape} at {theta}, but {self.shape} "
                "at the starting values. It must always return the same rows and moments."
            )
        return self._weighted_rows_in_use(values)

    def jacobian(self, theta: Array) -> Array | None:
        """The user's derivatives: q x k for each row in use, or their mean; None if not given."""
        if self.derivative is None:
            return None
        values = np.array(self._call(self.derivative, theta), dtype=float)
        assert self.shape is not None
        n, q = self.shape
        shape_by_row = (n, q, len(theta))
        shape_of_mean = (q, len(theta))
        if values.shape == shape_by_row:
            return self._weighted_rows_in_use(values)
        if values.shape == shape_of_mean and self.rows is None and self.weight is None:
            return values
        raise DataError(
            f"The jacobian function returned shape {values.shape}. It must return "
            f"{shape_by_row}: observations by moments by parameters. If no rows are dropped or "
            f"weighted, it may return the mean over the observations, of shape {shape_of_mean}."
        )

    def shifted(self, shifts: Shifts) -> UserFunction:
        """The function after ``shifts[number]`` is added to the fitted values of that step."""
        assert self.fitted is not None
        fitted = self.fitted.copy()
        rows_in_use = ALL if self.rows is None else self.rows
        for step, shift in shifts.items():
            fitted[rows_in_use, step] += shift[:, 0]
        return replace(self, fitted=fitted)

    def raw_moments(self, theta: Array) -> Any:
        """Whatever the user's moment function returns, unchecked and for all rows."""
        return self._call(self.moments, theta)

    def moments_of_rows(self, positions: Array, theta: Array) -> Array:
        """The unweighted moments if the data had only the rows at ``positions``, in that order."""
        fitted = None if self.fitted is None else self.fitted[positions]
        rearranged = replace(self, data=_take_rows(self.data, positions), fitted=fitted)
        return np.array(rearranged.raw_moments(theta), dtype=float)

    def count_nan_rows_without(self, is_removed: Array, theta: Array) -> int:
        """How many rows of the moments are NaN once the marked rows have left the data.

        If the marked rows were the only NaN, any new ones show that the function reads other rows,
        as a lag does. The answer is zero if the data cannot be cut, or the function needs them all.
        """
        remaining = np.flatnonzero(~is_removed)
        try:
            values = self.moments_of_rows(remaining, theta).reshape(len(remaining), -1)
        except Exception:
            return 0
        return int(np.isnan(values).any(axis=1).sum())

    def _call(self, function: Callable[..., Any], theta: Array) -> Any:
        """Call one of the user's two functions, and count the call in the progress display."""
        tick("calls of the moments")
        if self.fitted is None:
            return function(theta.copy(), self.data)
        fitted = self.fitted[:, 0] if self.fitted.shape[1] == 1 else self.fitted
        return function(theta.copy(), self.data, fitted.copy())

    def _weighted_rows_in_use(self, values: Array) -> Array:
        if self.rows is not None:
            values = values[self.rows]
        return values if self.weight is None else scale_rows(values, self.weight)


def check_jacobian(
    moments: FunctionMoments, function: UserFunction, theta: Array, names: list[str]
) -> None:
    """Raise an error if the mean of the user's Jacobian differs from finite differences at theta.

    A wrong Jacobian would give wrong standard errors without any other sign. ``moments`` are those
    of ``function``, and ``names`` are the parameters' names.
    """
    supplied = function.jacobian(theta)
    if supplied is None:
        return
    if supplied.ndim == 3:
        supplied = supplied.mean(axis=0)
    # ``moments.steps`` has the step of a finite difference in each parameter.
    without_jacobian = replace(function, derivative=None)
    local = FunctionMoments(without_jacobian, (moments.n, moments.q), moments.steps).at(theta)
    # Each moment is divided by its own size, so that large ones do not hide errors in small ones.
    moment_scale = reciprocal(np.abs(local.rows()).mean(axis=0))[:, None]
    numerical = local.jacobian(np.full(moments.n, 1 / moments.n)) * moment_scale
    errors = np.abs(supplied * moment_scale - numerical).max(axis=0)
    allowed = _JACOBIAN_TOLERANCE * np.abs(numerical).max(axis=0) + _NOISE / moments.steps
    wrong = [names[j] for j in np.flatnonzero(errors > allowed)]
    if wrong:
        raise DataError(
            f"The jacobian function disagrees with finite differences of the moments in "
            f"{listing(wrong)} at the parameter values {theta}. Correct it, or leave out jacobian= "
            "to use numerical derivatives."
        )


def private_copy(data: Any) -> Any:
    """A copy of the data, which the function may change, with its floats in double precision."""
    try:
        copied = data.copy() if isinstance(data, pd.DataFrame) else copy.deepcopy(data)
        return _in_double_precision(copied)
    except TypeError:
        raise DataError(
            f"A moment function gets a copy of the data, and a {type(data).__name__} cannot be "
            "copied. Collect it into a DataFrame first."
        ) from None


def _in_double_precision(data: Any) -> Any:
    """The data with narrower floats made doubles. A pandas frame is changed in place.

    Arithmetic with a single-precision column stays so, which is too coarse for derivatives.
    """
    # Exact types, as a subclass such as a named tuple could not be rebuilt in this way.
    if type(data) is dict:
        return {name: _in_double_precision(column) for name, column in data.items()}
    if type(data) in (tuple, list):
        return type(data)(map(_in_double_precision, data))
    if isinstance(data, pd.DataFrame):
        for j, dtype in enumerate(data.dtypes):
            if _is_narrow_float(dtype):
                data.isetitem(j, _in_double_precision(data.iloc[:, j]))
        return data
    if isinstance(data, np.ndarray | pd.Series) and _is_narrow_float(data.dtype):
        return data.astype(float)
    # Polars is optional. If the data are its frame, the user has imported it.
    polars = sys.modules.get("polars")
    if polars is not None and isinstance(data, polars.DataFrame):
        return data.cast({polars.Float32: polars.Float64})
    return data


def _is_narrow_float(dtype: Any) -> bool:
    """Whether a type is a float with fewer than the eight bytes of a double."""
    return bool(dtype.kind == "f" and getattr(dtype, "itemsize", 8) < 8)


def _take_rows(data: Any, positions: Array) -> Any:
    """A copy of the rows at these positions, in their order, from any container of columns."""
    if isinstance(data, dict):
        return {name: _take_rows(column, positions) for name, column in data.items()}
    if isinstance(data, tuple | list):
        return [_take_rows(column, positions) for column in data]
    if isinstance(data, np.ndarray | pd.Series | pd.DataFrame | pd.Index):
        return data.take(positions, axis=0).copy()
    return data.take(positions) if hasattr(data, "take") else data[positions]
