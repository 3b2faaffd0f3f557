"""Predictions of a fitted model on new data, in memory or in a Dask frame.

Each equation's ``EquationView`` can predict on complete rows. This module does the rest:

- it reads the new frame as the sample was read, with the same entities, periods and lags;
- it computes each ``expect()`` from the first step that was fitted on the sample;
- it gives NaN to a row that lacks a value, or whose prediction the sample does not determine;
- it refuses an expression such as a rank, whose value in one row depends on the other rows.

A ``Table`` is a data frame with a choice of rows. Its ``generated`` holds the values of each
``expect()`` on those rows.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import listing
from momentreg.data.reading.foreign import is_dask
from momentreg.data.table import Table
from momentreg.errors import DataError, NeedsAllRowsError, NotApplicableError
from momentreg.formula.expressions import Expectation
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.columns.series import FittedSeries
from momentreg.models.equation_view import EquationView
from momentreg.numerics.arrays import Array

# Two predictions of one row agree if they differ by at most this share of the largest prediction.
_AGREEMENT = 1e-7


class FirstStepPredictor(NamedTuple):
    """The regression behind one ``expect()``, and the rows on which the sample determines it."""

    regression: FittedSeries
    row_space: RowSpace


class Predictor:
    """Predicts some equations of a model, at given values of the parameters.

    Parameters
    ----------
    views : mapping
        The equations to predict, by name.
    params : mapping
        The value of each parameter, by name.
    sample : Table
        The rows on which the model was fitted.
    first_steps : mapping
        The fitted first step of each ``expect()`` in the model.
    """

    def __init__(
        self,
        views: Mapping[str, EquationView],
        params: Mapping[str, float],
        sample: Table,
        first_steps: Mapping[Expectation, FirstStepPredictor],
    ) -> None:
        for view in views.values():
            _require_row_by_row(view, params, sample)
        self._views = views
        self._sample = sample
        self._first_steps = first_steps
        self._functions: dict[str, Callable[[Table], Array]] = {
            name: view.predictor(params) for name, view in views.items()
        }
        self._needs = [expression for view in views.values() for expression in view.needs()]

    def predict(self, data: Any) -> Any:
        """A labelled prediction for each row and equation. For a Dask frame it is lazy."""
        if is_dask(data):
            return self._predict_lazily(data)
        return self._predict_in_memory(Table, data)

    def _predict_lazily(self, data: Any) -> Any:
        """Check a Dask frame's columns now, and predict each partition when it is computed."""
        from momentreg.data.partitioned.pieces import PieceTable
        from momentreg.data.partitioned.rows import lazily

        # A cell is a column's name with its shift in periods, which is zero without a lag.
        if any(shift for expression in self._needs for _, shift in expression.cells()):
            raise NeedsAllRowsError("A prediction with lags")
        # The workers cannot read the sample.
        for view in self._views.values():
            for space in view.row_spaces:
                space.prepare()

        # Reading the frame without its rows refuses an unknown column, and records those in use.
        schema = Table(data._meta)
        schema.gaps(self._needs, targets=False)
        used_columns = list(schema.frame.read) or list(data.columns[:1])
        empty_result = schema.labelled(dict.fromkeys(self._views, np.empty(0)), "predicted")
        predict_partition = partial(self._predict_in_memory, PieceTable)
        return lazily(data[used_columns], predict_partition, empty_result)

    def _predict_in_memory(self, table_class: type[Table], data: Any) -> Any:
        """The labelled predictions for a whole frame, or for one partition of a Dask frame."""
        sample = self._sample
        table = table_class(data, sample.entity, sample.time, sample)
        table.frame.expect(name for expression in self._needs for name in expression.names())
        predictions = {}
        for name, view in self._views.items():
            is_complete = np.ones(table.n, dtype=bool)
            # The variable that an expect() predicts is not needed on new data.
            for is_missing in table.gaps(view.needs(), targets=False).values():
                is_complete &= ~is_missing
            predictions[name] = np.full(table.n, np.nan)
            if is_complete.any():
                complete_rows = table.take(is_complete)
                predictions[name][is_complete] = self._predict_equation(name, complete_rows)
        return table.labelled(predictions, "predicted")

    def _predict_equation(self, name: str, table: Table) -> Array:
        """One equation's predictions on complete rows; NaN where the sample leaves one open."""
        view = self._views[name]
        spaces = list(view.row_spaces)
        for expectation in {each for needed in view.needs() for each in needed.expectations()}:
            first_step = self._first_steps[expectation]
            table.generated[expectation] = first_step.regression.predict(table)
            spaces.append(first_step.row_space)
        predictions = self._functions[name](table)
        for space in spaces:
            predictions = space.blank_outside(table, predictions)
        return predictions


def _require_row_by_row(view: EquationView, params: Mapping[str, float], sample: Table) -> None:
    """Refuse an equation whose prediction for one row depends on which other rows are present.

    A rank or a running sum does. The text of an expression that calls a function may not show it,
    so we predict every second row of the sample alone, and see whether the values change.
    """
    suspects = [expression.label for expression in view.needs() if expression.may_read_other_rows]
    if not suspects or sample.partitioned:
        return
    every_second = slice(1, None, 2)
    positions_in_frame = sample.chosen(np.arange(len(sample.frame)))
    in_half = np.zeros(len(sample.frame), dtype=bool)
    in_half[positions_in_frame[every_second]] = True
    half = sample.take(in_half)
    half.generated = {key: values[every_second] for key, values in sample.generated.items()}

    on_sample = view.predict(sample, params)
    try:
        largest_change = np.abs(view.predict(half, params) - on_sample[every_second]).max()
    except DataError:
        largest_change = np.inf
    if not largest_change <= _AGREEMENT * np.abs(on_sample).max():
        subject = suspects[0] if len(suspects) == 1 else f"one of {listing(suspects)}"
        raise NotApplicableError(
            f"The value of {subject} in one row depends on the other rows, so it has no meaning on "
            "new data. Compute it as a column of the data, and refit with that column."
        )
