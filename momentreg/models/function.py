"""Models given as a Python function of the parameters and the data."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.data.design import Design
from momentreg.data.foreign import refuse_dask
from momentreg.data.frames import own_copy
from momentreg.data.sample import select
from momentreg.data.table import Table
from momentreg.errors import DataError, FormulaError, MomentRegError, OptionError
from momentreg.formula.equations import LinearSpec, parse_equations
from momentreg.formula.tokens import Scope
from momentreg.models.built import Built
from momentreg.models.recipe import Recipe, scope_of
from momentreg.models.shared import preparation
from momentreg.models.shared.callbacks import UserFunction, check_jacobian
from momentreg.models.shared.context import Context
from momentreg.models.shared.instruments import independent
from momentreg.models.shared.series import regression_step, series_regression
from momentreg.moments.kinds.differenced import FunctionMoments
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array

# A shorter vector is more likely the mean of the moments than one moment's rows.
_FEWEST_ROWS = 10


class FunctionRecipe(Recipe):
    """A moment function and its data."""

    def __init__(
        self,
        moments: Any,
        data: Any,
        params: Any,
        jacobian: Any,
        bounds: Any,
        weights: Any,
        first_step: Any,
        context: Any,
    ) -> None:
        if not callable(moments) or not (jacobian is None or callable(jacobian)):
            raise OptionError("moments and jacobian must be functions of (theta, data).")
        self.params, self.bounds, self.weights = (
            preparation.starting_values(params),
            copy.deepcopy(bounds),
            own_copy(weights),
        )
        if not self.params:
            raise OptionError("params must name at least one parameter, as in {'a': 0.0}.")
        self.start = np.array(list(self.params.values()))
        self.steps: list[LinearSpec] = []
        self.incomplete: Array | None = None
        if context is not None and first_step is None:
            raise OptionError("context serves the formulas of first_step, and there are none.")
        refuse_dask(data)
        # The function gets a copy, so that it cannot change the user's data.
        self.function = UserFunction(
            moments,
            jacobian,
            _copy_of(data),
        )
        if first_step is not None:
            self.table = Table(data)
            self.steps = _first_steps(first_step, scope_of(self.table, context))
            return
        with np.errstate(all="ignore"):
            rows = self._at_start(self.function)[0]
        self.table = _table(data, len(rows))

    def _at_start(self, function: UserFunction) -> tuple[Array, list[str]]:
        output = function.raw(function.moments, self.start)
        try:
            values = np.array(output, dtype=float)
        except (TypeError, ValueError):
            raise DataError("The moment function must return an n x q array of numbers.") from None
        if values.ndim == 1 and len(self.start) == 1 and len(values) > _FEWEST_ROWS:
            values = values[:, None]
        if values.ndim != 2 or len(values) <= values.shape[1]:
            raise DataError(
                f"The moment function returned shape {np.shape(output)} at {self.params}. It must "
                "return n x q: a row per observation (not their mean) and a column per moment, "
                "with more rows than moments."
            )
        names = getattr(output, "columns", [f"g{j + 1}" for j in range(values.shape[1])])
        return values, [str(name) for name in names]

    def build(self, gaps: Mapping[str, Array]) -> Built:
        with np.errstate(all="ignore"):
            return self._build(dict(gaps))

    def _build(self, gaps: dict[str, Array]) -> Built:
        gaps.update(self.table.gaps(item for step in self.steps for item in step.expressions()))
        context, function = self._on_rows(gaps)
        values, names = self._at_start(function)
        if len(values) != self.table.n:
            raise DataError(
                f"The moment function returned {len(values):,} rows for {self.table.n:,} rows "
                "of data."
            )
        unknown = np.isnan(values).any(axis=1)
        if unknown.any():
            # The function does not say which columns it reads, so a NaN stands for missing data
            # only in rows where some value is missing.
            if self.incomplete is None:
                self.incomplete = self.table.frame.incomplete()
            gaps["the moment function's data"] = unknown & self.incomplete
            context, function = self._on_rows(gaps)
        function = replace(function, shape=values.shape)
        bad = int((~np.isfinite(function(self.start)).all(axis=1)).sum())
        if bad:
            raise DataError(
                f"The moment function is not finite in {bad:,} rows at the starting values "
                f"{self.params}. Give other values in params, or leave those rows out."
            )
        moments, identity = FunctionMoments.calibrated(function, self.start), np.eye(len(names))
        check_jacobian(moments, function, self.start, list(self.params))
        source = Source(
            moments,
            preparation.coordinates(np.eye(moments.k), list(self.params), self.bounds, self.params),
            identity,
            self.start,
            steps=tuple(context.steps),
            first_root=identity,
            weighted=self.weights is not None,
        )
        other = preparation.nearby(source)
        check_jacobian(moments, function, other, list(self.params))
        source, kept = preparation.drop_redundant(source, names, context.notes, other)
        preparation.check_identified(source, list(self.params), other)
        source = preparation.boxed(preparation.well_conditioned(source, other))
        return Built(
            source,
            context.sample,
            list(self.params),
            [names[j] for j in kept],
            description=tuple(context.description),
            notes=tuple(context.notes),
        )

    def _on_rows(self, gaps: dict[str, Array]) -> tuple[Context, UserFunction]:
        sample = select(self.table, gaps, self.weights)
        context, fitted = Context(sample, []), None
        if self.steps:
            fitted = np.full((self.table.n, len(self.steps)), np.nan)
            rows = sample.table.chosen(np.arange(self.table.n))
            fitted[rows] = np.array([_fit_step(spec, context) for spec in self.steps]).T
        return context, replace(
            self.function, fitted=fitted, rows=sample.table.rows, weight=sample.weight
        )


def _copy_of(data: Any) -> Any:
    try:
        return data.copy() if isinstance(data, pd.DataFrame) else copy.deepcopy(data)
    except TypeError:
        raise DataError(
            f"A moment function gets a copy of the data, and a {type(data).__name__} cannot be "
            "copied. Collect it into a DataFrame first."
        ) from None


def _table(data: Any, n: int) -> Table:
    """The data's columns, for weights and clusters, if its rows are the function's rows."""
    try:
        table = Table(pd.DataFrame(data, copy=True) if isinstance(data, np.ndarray) else data)
        if table.n == n:
            return table
    except (MomentRegError, ValueError):
        pass
    return Table(pd.DataFrame(index=range(n)))


def _first_steps(formulas: Any, scope: Scope) -> list[LinearSpec]:
    specs = []
    for spec in parse_equations(formulas, None, (), scope).values():
        if (
            not isinstance(spec, LinearSpec)
            or spec.instruments is not None
            or spec.offsets
            or (spec.smooths and any(spec.regressors))
            or any(item.expectations() for item in spec.expressions())
        ):
            raise FormulaError(
                "first_step is a regression on smooth terms, as in 'x2 ~ s(x1)', or on ordinary "
                "terms, as in 'x2 ~ bs(x1, df=5) + w'."
            )
        specs.append(spec)
    return specs


def _fit_step(spec: LinearSpec, context: Context) -> Array:
    table, weight = context.table, context.sample.weights_or_ones()
    target = table.numbers(spec.response, {})
    if spec.smooths:
        fit, fitted, step = series_regression(target, spec.smooths, table, weight)
        detail = "; ".join(
            f"s({t.label}): {fit.design.describe(j)}" for j, t in enumerate(spec.smooths)
        )
    else:
        basis = independent(
            Design(spec.regressors).columns(table), None, "", context, weighted=False
        )[1]
        _, fitted, step = regression_step(target, basis.columns.values, weight)
        detail = f"{len(basis.names)} columns"
    context.steps.append(step)
    context.description.append(("First step", f"{spec.response.label} on {detail}"))
    return fitted
