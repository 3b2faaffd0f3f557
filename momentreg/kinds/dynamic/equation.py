"""A panel's equation, as a residual in its fields."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import listing
from momentreg.data.design import Column, Design, keeping_order, stack, warn_of_unused_references
from momentreg.errors import DataError, FormulaError, IdentificationError
from momentreg.formula.equations import LinearSpec, NonlinearSpec
from momentreg.formula.terms import union
from momentreg.kinds.dynamic.frame import PanelFrame
from momentreg.kinds.dynamic.moments.entity import Products
from momentreg.kinds.dynamic.moments.residuals import PanelResidual
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.models.built import EquationView
from momentreg.models.columns.whitening import warn_dropped
from momentreg.models.equations.context import Context
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.nonlinear import build_nonlinear
from momentreg.models.equations.systems import check_start, parameter_order
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import LinearEquation, Part
from momentreg.numerics.arrays import ALL, Array, row_blocks, times
from momentreg.numerics.linalg import (
    COLLINEAR,
    accurate_root,
    independent_columns,
    triangular_inverse,
)
from momentreg.numerics.runtime.memory import require_memory


@dataclass(frozen=True)
class PanelEquation:
    """The user's parameters, called ``names``, are ``basis`` times those of the residual."""

    residual: PanelResidual
    view: EquationView
    names: list[str]
    basis: Array


def linear_equation(
    spec: LinearSpec, frame: PanelFrame, options: DynamicOptions, short: bool, notes: list[str]
) -> PanelEquation:
    table, fields = frame.sample.table, frame.fields
    # Without levels, factors are coded as beside an intercept, which the transform removes.
    view = LinearView(spec, table, Design(union(((),) * (not options.system), spec.regressors)))
    intercept = () in spec.regressors and (options.system or options.ahn_schmidt)
    columns = [column for column in view.design.columns(table) if column.term or intercept]
    if not columns:
        raise FormulaError(f"The equation for {view.label} has no coefficient to estimate.")
    what = f"The {len(columns):,} regressors of {fields.shape[1]:,} entities"
    require_memory(len(columns) * (table.n + fields.mask.size), what, "Use fewer.")
    x = stack(columns, table.n)
    slopes, cut = fields.of_each(x), len(fields.slots)
    transformed = _small(slopes[:cut])
    whole = np.vstack([transformed, _small(slopes[cut:])]) if len(fields.periods) else transformed
    floor = np.array([1e-12 * np.linalg.norm(column) for column in x.T])
    flat = np.linalg.norm(transformed, axis=0) <= floor
    constant = [c.name for c, gone in zip(columns, flat) if gone and c.term]
    if constant and short and options.system:
        raise IdentificationError(
            f"{listing(constant)} is constant within entities, so only levels identify it. If it "
            f"is uncorrelated with the entity's effect, give instruments= with iv({constant[0]}, "
            "eq='level')."
        )
    kept = _independent(columns, whole if options.system else transformed, floor, options.system)
    for gone, reason in (
        (True, "removed by the transform"),
        (False, "collinear with the other regressors"),
    ):
        lost = [
            c
            for j, c in enumerate(columns)
            if j not in kept and (flat[j] and not options.system) == gone
        ]
        notes += warn_dropped([c.name for c in lost if not c.spare], "regressor", reason)
    if not kept:
        raise IdentificationError("The transform removes every regressor. Add one that varies.")
    warn_of_unused_references([columns[j] for j in kept])
    rotation = np.zeros((len(columns), len(kept)))
    upper = np.asarray(np.linalg.qr(whole[:, kept], mode="r"))
    rotation[kept] = triangular_inverse(upper) * table.n**0.5
    for own in slopes:
        own[: len(kept)] = rotation.T @ own * frame.weight
    for block in row_blocks(table.n):
        x[block, : len(kept)] = times(x[block], rotation)
    names = [columns[j].name for j in kept]
    view.names, view.size = dict(zip(names, names)), len(kept)
    view.terms = {columns[j].name: columns[j].term for j in kept}
    y = view.response() - view.offset(table)
    equation = LinearEquation(Columns(y[:, None]), Columns(x[:, : len(kept)]))
    origin = fields.of(y) * frame.weight
    residual = PanelResidual(equation, fields, frame.weight, origin, slopes[:, : len(kept)])
    return PanelEquation(residual, view, names, -rotation[kept])


def _small(slopes: Array) -> Array:
    """A small matrix with the inner products of the columns, over fields and entities."""
    cross = np.sum([own @ own.T for own in slopes], axis=0)
    if (factor := accurate_root(cross)) is not None:
        return factor
    live = np.flatnonzero(cross.diagonal())
    if len(live) == len(cross):
        return np.vstack([np.linalg.qr(own.T, mode="r") for own in slopes])
    return (_small(slopes[:, live]) if len(live) else np.zeros((1, 0))) @ np.eye(len(cross))[live]


def _independent(columns: list[Column], small: Array, floor: Array, system: bool) -> list[int]:
    order, spread = keeping_order(columns), small
    if system and not columns[0].term:
        spread = small - np.outer(small[:, 0], small[:, 0] @ small) / (small[:, 0] @ small[:, 0])
    floor = np.maximum(floor, COLLINEAR * np.linalg.norm(spread, axis=0))
    kept = {order[j] for j in independent_columns(small[:, order], floor[order])[0]}
    return sorted(kept if columns[0].term else kept | {0})


def nonlinear_equation(
    spec: NonlinearSpec, frame: PanelFrame, params: dict[str, float], notes: list[str]
) -> PanelEquation:
    context = Context(replace(frame.sample, weight=None), ())
    built = build_nonlinear(spec, "", context, None, params)
    notes += context.notes
    names = parameter_order({"": built}, params)
    start = np.array([params.get(name, 0.0) for name in built.names])
    part = Part(built.equation, built.instruments.columns, np.arange(len(names)))
    check_start([("", built)], [part], start, dict(zip(built.names, start)))
    basis = np.eye(len(names))[[built.names.index(name) for name in names]]
    residual = PanelResidual(built.equation, frame.fields, frame.weight)
    return PanelEquation(residual, built.view, names, basis)


def ahn_schmidt(residual: PanelResidual, k: int) -> tuple[Products, Array]:
    """The quadratic moments, and their periods."""
    fields = residual.fields
    usable, change = fields.usable, fields.differences
    wanted = change.present & np.roll(change.present, -1, axis=0)
    periods = np.flatnonzero(wanted.any(axis=1))
    if not len(periods):
        raise DataError(
            "ahn_schmidt=True needs three consecutive usable rows in some entity, and none has "
            "them. Leave it out."
        )
    at = residual.equation.at(np.zeros(k), ALL)
    end = len(usable) - 1 - usable[::-1].argmax(axis=0), np.arange(usable.shape[1])
    last, changes = [], []
    for grid in map(fields.grid, (at.value, *at.slope().T)):
        last.append(grid[end] * residual.weight)
        changes.append((change.forward(grid) * wanted)[periods])
    return Products(np.array(last), np.stack(changes, axis=1)), periods
