"""Models given as a Python function of the parameters and the data."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import listing
from momentreg.data.design import Design
from momentreg.data.foreign import refuse_dask
from momentreg.data.frames import own_copy
from momentreg.data.sample import select
from momentreg.data.table import Table
from momentreg.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    MomentRegError,
    OptionError,
    quietly,
)
from momentreg.formula.equations import LinearSpec, parse_equations
from momentreg.formula.tokens import Scope
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.columns.series import regression_step, series_regression
from momentreg.models.equations.context import Context
from momentreg.models.equations.instruments import independent
from momentreg.models.features import Advice, Feature
from momentreg.models.functions.callbacks import UserFunction, check_jacobian, private_copy
from momentreg.models.functions.ordering import warn_if_order_misleads
from momentreg.models.recipe import Recipe, scope_of
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.nonlinear.differenced import FunctionMoments
from momentreg.moments.nonlinear.jumps import (
    Jumps,
    WideDifferences,
    jumps_on,
    moves_from_covariance,
    moves_from_effects,
    path_of,
    reach_in_errors,
)
from momentreg.moments.source import Source
from momentreg.moments.wrappers import Recombined, Reparametrised
from momentreg.numerics.arrays import Array
from momentreg.numerics.newton import Box

# A shorter vector is more likely the mean of the moments than one moment's rows.
_FEWEST_ROWS = 10


@dataclass(frozen=True)
class _Findings:
    """What earlier fits have shown of the function, near the estimate that is now the ``start``.

    Some moments may need ``wide`` differences, and those at the positions ``lumped`` jump in many
    rows at once. ``step_reaches`` has the ``reach`` of each first step.
    """

    start: Array | None = None
    wide: WideDifferences | None = None
    lumped: tuple[int, ...] = ()
    step_reaches: tuple[float, ...] = ()


class FunctionRecipe(Recipe):
    """A moment function and its data."""

    reconsiders = True
    findings = _Findings()
    has_checked_order = False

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
        self.function = UserFunction(moments, jacobian, private_copy(data))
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
        if not self.has_checked_order:
            self.has_checked_order = True
            # A lag has no effect where its coefficient starts at zero.
            box, moved = self._box(), self.start + 0.1 * np.where(self.start, self.start, 1.0)
            warn_if_order_misleads(function, [self.start, np.clip(moved, box.lower, box.upper)])
        unknown = np.asarray(np.isnan(values).any(axis=1))
        if unknown.any():
            gaps.update(self._explained_gaps(function, unknown))
            context, function = self._on_rows(gaps)
        function = replace(function, shape=values.shape)
        bad = int((~np.isfinite(function(self.start)).all(axis=1)).sum())
        if bad:
            raise DataError(
                f"The moment function is not finite in {bad:,} rows at the starting values "
                f"{self.params}. Give other values in params, or leave those rows out."
            )
        if self.findings.start is not None:
            return self._built(function, names, context, self.findings)
        notes = list(context.notes)
        try:
            return self._built(function, names, context, self.findings)
        except IdentificationError:
            # A parameter that acts only through jumps, as a median does, seems to have no effect.
            moments, box = FunctionMoments.calibrated(function, self.start), self._box()
            moves = moves_from_effects(moments, self.start, box)
            jumps = Jumps.near(moments, self.start, moves, box)
            columns = jumps.scattered | jumps.lumped
            if moments.q < moments.k or not columns.any():
                raise
        context.notes[:] = notes
        findings = _Findings(wide=WideDifferences(columns, moves, box))
        with quietly():
            return self._built(function, names, context, findings)

    def _explained_gaps(self, function: UserFunction, unknown: Array) -> dict[str, Array]:
        """The rows whose NaN is due to missing data or to lags, and not to the parameters."""
        # The function does not say which columns it reads, so a NaN stands for missing data only
        # in rows where some value is missing.
        if self.incomplete is None:
            self.incomplete = self.table.frame.incomplete()
        gaps = {"the moment function's data": unknown & self.incomplete}
        rest = unknown & ~self.incomplete
        if function.rows is not None:
            rest &= np.isin(np.arange(len(rest)), np.arange(len(rest))[function.rows])
        again = function.undefined_without(unknown, self.start) if rest.any() else 0
        if again == rest.sum():
            return gaps | {"the moment function's lags": rest}
        if again:
            raise DataError(
                f"The moment function is NaN in {rest.sum():,} rows whose data are complete. "
                "Without those rows others are NaN, so it reads neighbouring rows, as shift() "
                "does. Compute the lags as columns of the data first. Rows that lack one are then "
                "dropped and counted."
            )
        return gaps

    def _box(self) -> Box:
        names = list(self.params)
        bounds = preparation.coordinates(np.eye(len(names)), names, self.bounds, self.params)
        return Box(bounds.lower, bounds.upper)

    def _built(
        self, function: UserFunction, names: list[str], context: Context, findings: _Findings
    ) -> Built:
        start = self.start if findings.start is None else findings.start
        moments = FunctionMoments.calibrated(function, start, findings.wide)
        reaches = findings.step_reaches or [0.0] * len(context.steps)
        identity = np.eye(len(names))
        source = Source(
            moments,
            preparation.coordinates(np.eye(moments.k), list(self.params), self.bounds, self.params),
            identity,
            start,
            steps=tuple(replace(step, reach=r) for step, r in zip(context.steps, reaches)),
            first_root=identity,
            weighted=self.weights is not None,
            wide_differences=findings.wide is not None,
        )
        other = preparation.nearby(source)
        if findings.start is None:
            for point in (start, other):
                check_jacobian(moments, function, point, list(self.params))
        source, kept = preparation.drop_redundant(source, names, context.notes, other)
        preparation.check_identified(source, list(self.params), other)
        source = preparation.boxed(preparation.well_conditioned(source, other))
        built = Built(
            source,
            context.sample,
            list(self.params),
            [names[j] for j in kept],
            description=tuple(context.description),
            notes=tuple(context.notes),
        )
        return _with_messages_on_jumps(built, findings, names, function.derivative is not None)

    def reconsidered(
        self, built: Built, params: Array, covariance: Array, converged: bool
    ) -> Recipe | None:
        """Allow for moments that jump near the estimate, or are ill conditioned there."""
        moments = built.source.moments
        while isinstance(moments, Reparametrised | Recombined):
            moments = moments.inner
        assert isinstance(moments, FunctionMoments)
        known = replace(self.findings, wide=moments.wide)
        new = self._with_jumps(known, moments, params, covariance, converged)
        if converged and not any(known.step_reaches):
            reaches = _step_reaches(moments, built.source.steps, params)
            new = replace(new, step_reaches=reaches) if any(reaches) else new
        if new is known:
            theta = built.source.coordinates.from_user(params)
            if known.start is not None or not preparation.loses_digits(built.source.moments, theta):
                return None
        better = copy.copy(self)
        better.findings = replace(new, start=params)
        return better

    def _with_jumps(
        self,
        known: _Findings,
        moments: FunctionMoments,
        params: Array,
        covariance: Array,
        converged: bool,
    ) -> _Findings:
        """The findings after a look for jumps in the parameters; ``known``, if nothing is new."""
        box, errors = self._box(), np.sqrt(covariance.diagonal())
        if (errors > 0).all() and np.isfinite(covariance).all():
            moves = moves_from_covariance(covariance, moments.n)
        elif converged:
            return known
        else:
            moves = moves_from_effects(moments, params, box)
        jumps = Jumps.near(moments, params, moves, box)
        lumped = tuple(np.flatnonzero(jumps.lumped).tolist())
        if known.wide is None:
            # Jumps that average out leave the errors right, but can still stop the search.
            needs_wide = bool((jumps.misleading if converged else jumps.scattered).any())
            columns = jumps.scattered
        else:
            growth = np.linalg.norm(moves, axis=1) / np.linalg.norm(known.wide.moves, axis=1)
            needs_wide = known.start is None or not ((growth > 0.8) & (growth < 1.25)).all()
            columns = jumps.scattered | known.wide.columns
        lumped = tuple(sorted({*lumped, *known.lumped})) if known.wide is not None else lumped
        if needs_wide:
            return replace(known, wide=WideDifferences(columns, moves, box), lumped=lumped)
        return known if lumped == known.lumped else replace(known, lumped=lumped)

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


def _step_reaches(
    moments: FunctionMoments, steps: Sequence[FirstStep], params: Array
) -> tuple[float, ...]:
    """For each first step, a reach if the moments jump in its fitted values, and otherwise zero."""

    def reach_of(number: int, step: FirstStep) -> float:
        def rows_at(shift: Array) -> Array:
            return moments.shifted({number: np.full((moments.n, 1), shift[0])}).at(params).rows()

        reach = reach_in_errors(moments.n, step.span.columns())
        move = reach * step.residuals.std(axis=0) / moments.n**0.5
        jumps = jumps_on(path_of(rows_at, np.zeros(1), move, None))
        return reach if any(jump.clear.any() for jump in jumps) else 0.0

    return tuple(reach_of(number, step) for number, step in enumerate(steps))


def _with_messages_on_jumps(
    built: Built, findings: _Findings, names: list[str], has_jacobian: bool
) -> Built:
    """Add the warnings and refusals that go with moments that jump."""
    warnings = []
    if findings.lumped:
        warnings.append(
            f"In {listing(names[j] for j in findings.lumped)}, many rows jump at once near the "
            "estimate, as an indicator of a variable with ties does. The estimate is then not "
            "normal, so standard errors and tests may be wrong. Smooth the jump, as in "
            "expit((c - y) / h) for y <= c, with h as wide as the gaps between values."
        )
    if any(findings.step_reaches):
        warnings.append(
            "The moments jump as the first step's fitted values move, as an indicator does. That "
            "step's effect on the standard errors comes from wide differences, and is approximate. "
            "Compare `result.bootstrap()`."
        )
    if findings.wide is None:
        return replace(built, warnings=tuple(warnings))
    jumping = listing(np.array(names)[findings.wide.columns].tolist())
    cause = (
        f"The moment function jumps in {jumping} as the parameters move, as an indicator, a rank "
        "or rounding to single precision does."
    )
    cure = "Use `model.fit('gmm')`, which allows for jumps, or make the function smooth."
    unused = " The jacobian function cannot give them, and is not used." if has_jacobian else ""
    warnings.append(
        f"{cause} Its slopes come from differences over a few standard errors, so the standard "
        f"errors are approximate.{unused} Compare `result.bootstrap()`."
    )
    return replace(
        built,
        warnings=tuple(warnings),
        refusals={
            Feature.DERIVATIVES: f"{cause} This method needs derivatives. {cure}",
            Feature.MISSPECIFIED: f"{cause} misspecified=True needs second derivatives. {cure}",
        },
        advice=Advice(
            on_failure=f"{cause} Smooth the jumps, or for a quantile use Model.quantile.",
            if_unsettled=(
                f"{cause} The derivatives of this fit miss the jumps, so its standard errors are "
                "wrong. Smooth the jumps. Or use 'gmm' or 'onestep' without misspecified=True, "
                "which allow for jumps where their search converges."
            ),
        ),
    )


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
