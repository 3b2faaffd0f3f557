"""Build a model from a Python function that maps the parameters and the data to moments.

A formula says which columns it reads and how it can be differentiated. A function says nothing, so
this recipe finds out by calling it:

- Its output at the starting values gives the number of rows and the names of the moments.
- Rows of NaN are dropped if missing data or a lag explains them, and are otherwise an error.
- Each estimate is checked for jumps and for nearly collinear moments. If it shows either, the model
  is built again at that estimate (see ``FunctionRecipe.reconsidered``).

``gaps`` always maps a reason for dropping rows to the mask of those rows. A ``BuildContext`` holds
the rows that remain, and collects the first steps, notes and summary lines as the model is built.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.data.reading.foreign import refuse_dask
from momentreg.data.reading.frames import name_or_copy
from momentreg.data.sample import select
from momentreg.data.table import Table
from momentreg.errors import DataError, IdentificationError, MomentRegError, OptionError, quietly
from momentreg.formula.specs import LinearSpec
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.equations.context import BuildContext
from momentreg.models.functions.callbacks import UserFunction, check_jacobian, private_copy
from momentreg.models.functions.findings import Findings, findings_at_start, with_messages_on_jumps
from momentreg.models.functions.first_steps import fit_first_step, parse_first_steps
from momentreg.models.functions.ordering import warn_if_order_misleads
from momentreg.models.recipe import Recipe, scope_of
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.protocol import Moments
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined, Reparametrised
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box

# A vector no longer than this is more likely the mean of the moments than one moment's rows.
_LONGEST_MEAN = 10


class FunctionRecipe(Recipe):
    """A moment function and its data. The constructor takes the user's arguments, and checks them.

    Attributes
    ----------
    function : UserFunction
        The user's moment function and Jacobian, with a private copy of the data.
    table : Table
        The data's columns, from which weights, clusters and first steps are read.
    params : dict
        The starting value of each parameter, by name. ``start`` has the same values as an array.
    bounds, weights
        Copies of those arguments.
    step_specs : list of LinearSpec
        The parsed formulas of ``first_step``.
    findings : Findings
        What earlier fits have shown: the latest estimate, and any jumps near it.
    """

    reconsiders = True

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
        self.params = preparation.starting_values(params)
        self.bounds = copy.deepcopy(bounds)
        self.weights = name_or_copy(weights)
        if not self.params:
            raise OptionError("params must name at least one parameter, as in {'a': 0.0}.")
        if context is not None and first_step is None:
            raise OptionError(
                "context= supplies names to the formulas of first_step=, and this model has no "
                "first_step=. Leave out context=."
            )
        refuse_dask(data)
        self.start = np.array(list(self.params.values()))
        self.findings = Findings()
        self._has_checked_order = False
        self._is_incomplete: Array | None = None
        # The function gets a copy, so that it cannot change the user's data.
        self.function = UserFunction(moments, jacobian, private_copy(data))
        self.step_specs: list[LinearSpec] = []
        if first_step is None:
            with np.errstate(all="ignore"):
                values, _ = self._moments_at_start(self.function)
            self.table = _table_with_rows(data, len(values))
        else:
            # The function cannot be called until ``build`` has fitted the first steps.
            self.table = Table(data)
            self.step_specs = parse_first_steps(first_step, scope_of(self.table, context))

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The model at the starting values, or at the latest estimate if it has been fitted."""
        # The function is tried at points where it may overflow, and NaN is dealt with explicitly.
        with np.errstate(all="ignore"):
            context, function, names = self._choose_rows(dict(gaps))
            if self.findings.start is None:
                return self._assemble_before_any_fit(function, names, context)
            return self._assemble(function, names, context, self.findings)

    def reconsidered(
        self, built: Built, params: Array, covariance: Array, converged: bool
    ) -> Recipe | None:
        """The recipe to fit next, if the moments jump near this estimate or are ill conditioned.

        It starts from the estimate ``params``. None means that the fit can stand.
        """
        source = built.source
        moments = _unwrapped(source.moments)
        # The first build may have chosen wide differences itself, which only its moments record.
        known = replace(self.findings, wide=moments.wide)
        updated = known.with_jumps_in_parameters(
            moments, params, covariance, self._box(), converged=converged
        )
        if converged:
            updated = updated.with_jumps_in_first_steps(moments, source.first_steps, params)
        if updated is known:
            theta = source.coordinates.from_user(params)
            # Building at an estimate also conditions the moments there, which is tried only once.
            if known.start is not None or not preparation.loses_digits(source.moments, theta):
                return None
        better = copy.copy(self)
        better.findings = replace(updated, start=params)
        return better

    def _choose_rows(self, gaps: dict[str, Array]) -> tuple[BuildContext, UserFunction, list[str]]:
        """Drop the rows that cannot be used, and check that the function is finite on the rest.

        Returns the context of those rows, the function on them, and the names of its moments.
        """
        step_inputs = (item for spec in self.step_specs for item in spec.expressions())
        gaps.update(self.table.gaps(step_inputs))
        context, function = self._without_rows(gaps)
        values, names = self._moments_at_start(function)
        if len(values) != self.table.n:
            raise DataError(
                f"The moment function returned {len(values):,} rows for {self.table.n:,} rows "
                "of data. It must return one row of moments for each row of the data."
            )
        self._check_order_once(function)
        is_nan = np.asarray(np.isnan(values).any(axis=1))
        if is_nan.any():
            gaps.update(self._gaps_that_explain(is_nan, function))
            context, function = self._without_rows(gaps)
        function = replace(function, shape=values.shape)
        n_not_finite = int((~np.isfinite(function(self.start)).all(axis=1)).sum())
        if n_not_finite:
            raise DataError(
                f"The moment function is not finite in {n_not_finite:,} "
                f"{plural('row', n_not_finite)} at the starting values {self.params}. Give other "
                "values in params, or leave those rows out."
            )
        return context, function, names

    def _without_rows(self, gaps: dict[str, Array]) -> tuple[BuildContext, UserFunction]:
        """The context and the function on the rows that ``gaps`` leave, with first steps fitted."""
        sample = select(self.table, gaps, self.weights)
        context = BuildContext(sample, [])
        fitted = None
        if self.step_specs:
            fitted = np.full((self.table.n, len(self.step_specs)), np.nan)
            rows = sample.table.chosen(np.arange(self.table.n))
            fitted[rows] = np.array([fit_first_step(spec, context) for spec in self.step_specs]).T
        function = replace(
            self.function, fitted=fitted, rows=sample.table.rows, weight=sample.weight
        )
        return context, function

    def _moments_at_start(self, function: UserFunction) -> tuple[Array, list[str]]:
        """The checked n x q output at the starting values, and the names of its columns."""
        output = function.raw_moments(self.start)
        try:
            values = np.array(output, dtype=float)
        except (TypeError, ValueError):
            raise DataError(
                "The moment function must return an n x q array of numbers, with a row for each "
                "observation and a column for each moment."
            ) from None
        if values.ndim == 1 and len(self.start) == 1 and len(values) > _LONGEST_MEAN:
            values = values[:, None]
        if values.ndim != 2 or len(values) <= values.shape[1]:
            raise DataError(
                f"The moment function returned shape {np.shape(output)} at {self.params}. It must "
                "return n x q: a row per observation (not their mean) and a column per moment, "
                "with more rows than moments."
            )
        names = getattr(output, "columns", [f"g{j + 1}" for j in range(values.shape[1])])
        return values, [str(name) for name in names]

    def _check_order_once(self, function: UserFunction) -> None:
        """On the first build, warn if the function takes lags of rows that are out of order."""
        if self._has_checked_order:
            return
        self._has_checked_order = True
        # A lag has no effect where its coefficient starts at zero, so try a second point too.
        box = self._box()
        moved = self.start + 0.1 * np.where(self.start == 0, 1.0, self.start)
        warn_if_order_misleads(function, [self.start, np.clip(moved, box.lower, box.upper)])

    def _gaps_that_explain(self, is_nan: Array, function: UserFunction) -> dict[str, Array]:
        """The rows of NaN moments that are due to missing data or to lags, not to the parameters.

        The function does not say which columns it reads, so a NaN stands for missing data only in
        rows where some value is missing. The other NaN are those of a lag if, once all NaN rows
        are removed from the data, just as many new ones take their place.
        """
        if self._is_incomplete is None:
            self._is_incomplete = self.table.frame.incomplete()
        gaps = {"the moment function's data": is_nan & self._is_incomplete}
        is_unexplained = is_nan & ~self._is_incomplete
        if function.rows is not None:
            is_in_use = np.zeros(len(is_nan), dtype=bool)
            is_in_use[function.rows] = True
            is_unexplained &= is_in_use
        n_unexplained = is_unexplained.sum()
        n_new = function.count_nan_rows_without(is_nan, self.start) if n_unexplained else 0
        if n_new == n_unexplained:
            return gaps | {"the moment function's lags": is_unexplained}
        if n_new:
            raise DataError(
                f"The moment function is NaN in {n_unexplained:,} {plural('row', n_unexplained)} "
                "whose data are complete. Dropping the NaN rows makes other rows NaN, so the "
                "function reads neighbouring rows, as shift() does. Compute the lags as columns of "
                "the data first. Rows that lack a lag are then dropped as missing."
            )
        return gaps

    def _assemble_before_any_fit(
        self, function: UserFunction, names: list[str], context: BuildContext
    ) -> Built:
        """Assemble the model as smooth, or with wide differences if only those identify it."""
        earlier_notes = list(context.notes)
        try:
            return self._assemble(function, names, context, self.findings)
        except IdentificationError:
            # A parameter that acts only through jumps, as a median does, seems to have no effect.
            moments = FunctionMoments.calibrated(function, self.start)
            findings = findings_at_start(moments, self.start, self._box())
            if findings is None or moments.q < moments.k:
                raise
        # The second attempt makes its notes again, and the first has given the warnings.
        context.notes[:] = earlier_notes
        with quietly():
            return self._assemble(function, names, context, findings)

    def _assemble(
        self, function: UserFunction, names: list[str], context: BuildContext, findings: Findings
    ) -> Built:
        """The model on the chosen rows: without redundant moments, identified and well scaled."""
        param_names = list(self.params)
        start = self.start if findings.start is None else findings.start
        moments = FunctionMoments.calibrated(function, start, findings.wide)
        # A reach of zero gives a first step ordinary derivatives, and not wide differences.
        reaches = findings.step_reaches or [0.0 for _ in context.steps]
        identity = np.eye(len(names))
        source = Source(
            moments,
            self._coordinates(),
            moment_basis=identity,
            start=start,
            first_steps=tuple(
                replace(step, reach=reach) for step, reach in zip(context.steps, reaches)
            ),
            one_step_root=identity,
            weighted=self.weights is not None,
            wide_differences=findings.wide is not None,
            model_name="a moment function",
        )
        # Checks also use a second point, to tell what always holds from an accident of the start.
        second_point = preparation.point_near_start(source)
        if findings.start is None:
            for point in (start, second_point):
                check_jacobian(moments, function, point, param_names)
        source, kept = preparation.drop_redundant_moments(
            source, names, context.notes, second_point
        )
        preparation.check_identified(source, param_names, second_point)
        source = preparation.boxed(preparation.well_conditioned(source, second_point))
        built = Built(
            source,
            context.sample,
            param_names,
            [names[j] for j in kept],
            description=tuple(context.description),
            notes=tuple(context.notes),
            takes_bounds=True,
        )
        has_jacobian = function.derivative is not None
        return with_messages_on_jumps(built, findings, names, has_jacobian=has_jacobian)

    def _coordinates(self) -> Coordinates:
        """Coordinates that are the user's parameters themselves, with their checked bounds."""
        names = list(self.params)
        return preparation.bounded_coordinates(np.eye(len(names)), names, self.bounds, self.params)

    def _box(self) -> Box:
        """The lower and upper bounds on the user's parameters."""
        coordinates = self._coordinates()
        return Box(coordinates.lower, coordinates.upper)


def _unwrapped(moments: Moments) -> FunctionMoments:
    """The function's own moments, in the user's parameters, from under any rescaling wrappers."""
    while isinstance(moments, Reparametrised | Recombined):
        moments = moments.inner
    assert isinstance(moments, FunctionMoments)
    return moments


def _table_with_rows(data: Any, n_rows: int) -> Table:
    """The data as a table, if they are one with ``n_rows`` rows; else a table without columns."""
    try:
        table = Table(pd.DataFrame(data, copy=True) if isinstance(data, np.ndarray) else data)
        if table.n == n_rows:
            return table
    except (MomentRegError, ValueError):
        pass
    return Table(pd.DataFrame(index=range(n_rows)))
