"""A linear equation: one orthogonal matrix whose overlapping slices are X, Z and y."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from momentreg.checks import listing
from momentreg.data.design import (
    Column,
    Design,
    constant_term,
    keeping_order,
    warn_of_unused_references,
)
from momentreg.errors import FormulaError, IdentificationError, quietly, warn
from momentreg.formula.equations import LinearSpec
from momentreg.formula.roles import cells
from momentreg.formula.terms import Term, union
from momentreg.models.columns import dummies
from momentreg.models.columns.streamed import StreamedStack
from momentreg.models.columns.whitening import DenseStack, Stack, warn_dropped
from momentreg.models.equations.context import BuiltEquation, Context, Instruments
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.partialling import Partialling
from momentreg.moments.columns import Columns
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.instrumented import LinearEquation
from momentreg.numerics.arrays import Array, scaled, squares
from momentreg.numerics.linalg import triangular_inverse
from momentreg.numerics.runtime.memory import require_memory


@dataclass(frozen=True)
class _Layout:
    """Columns in the order endogenous, shared, excluded, response; and their positions."""

    columns: list[Column]
    endogenous: list[int]
    shared: list[int]
    excluded: list[int]

    @classmethod
    def of(cls, x: list[Column], z: list[Column], response: Column) -> _Layout:
        in_x, in_z = {column.name for column in x}, {column.name for column in z}
        x, z = ([columns[j] for j in keeping_order(columns)] for columns in (x, z))
        groups = (
            [column for column in x if column.name not in in_z],
            [column for column in x if column.name in in_z],
            [column for column in z if column.name not in in_x],
        )
        ends = np.cumsum([len(group) for group in groups])
        positions = [list(range(end - len(group), end)) for end, group in zip(ends, groups)]
        return cls([*groups[0], *groups[1], *groups[2], response], *positions)

    def names(self, positions: Sequence[int]) -> list[str]:
        return [self.columns[j].name for j in positions]

    def pilot(self, floor: Array, weight: Array, values: Array) -> Array:
        """Coefficients on all columns that give the 2SLS residual, ignoring redundant columns."""
        length = np.sqrt(weight @ values**2)
        # What the projection removed entirely is rounding noise, not a column.
        length[length <= floor] = np.inf
        unit = scaled(values, np.sqrt(weight)) / length
        regressors, z = self.endogenous + self.shared, unit[:, self.shared + self.excluded]
        fitted = z @ np.linalg.lstsq(z, unit[:, regressors], rcond=1e-7)[0]
        out = np.zeros(len(self.columns))
        out[regressors], out[-1] = -np.linalg.lstsq(fitted, unit[:, -1], rcond=1e-7)[0], 1.0
        return out / length


def build_linear(
    spec: LinearSpec,
    prefix: str,
    context: Context,
    sieve: list[Column] | None,
    conditional: bool,
    pooled: bool,
    target: Column | None = None,
    partialling: Partialling | None = None,
) -> BuiltEquation:
    """``sieve`` replaces the formula's instruments; a ``conditional`` equation has none.

    ``pooled`` instruments were not written by the user, so they may be redundant or too many.
    A stage of another equation has its own ``target``, and that equation's ``partialling``.
    """
    table, sample = context.table, context.sample
    partialled = bool(spec.absorb or spec.smooths)

    def design(terms: tuple[Term, ...]) -> Design:
        # Factors are coded as beside an intercept, which the projection then absorbs.
        return Design(union(((),), terms) if partialled else terms)

    def kept(columns: list[Column]) -> list[Column]:
        return [column for column in columns if not partialled or column.name != "Intercept"]

    view = LinearView(spec, table, design(spec.regressors), target=target)
    x = kept(view.design.columns(table)) if view.design.terms else []
    # A lone equation may consist of its absorbed effects, which are then all that is estimated.
    lone = not prefix and not conditional and sieve is None
    effects_only = lone and spec.absorb and not spec.smooths and not any(spec.instruments or ())
    if not x and not effects_only:
        raise FormulaError(
            f"The equation for {view.label} has no coefficient to estimate. Add a regressor."
        )
    if sieve is not None:
        z = kept(sieve)
    else:
        z = x if spec.instruments is None else kept(design(spec.instruments).columns(table))
    if not pooled:
        sample.require_more_rows_than(len(z), "moments")
    sample.require_more_rows_than(len(x), "parameters")
    y = view.response()
    layout = _Layout.of(x, z, Column(view.label, y - view.offset(table) if spec.offsets else y))
    size = len(layout.columns)
    if partialled:
        view.partialling = partialling or Partialling(spec.absorb, spec.smooths, sample)
    data, root_weight = _stack(layout, view, context, conditional), sample.root_weight
    data.factorise(size - 1)

    in_x, to_x, x_image = data.orthogonal(layout.shared + layout.endogenous)
    in_z, to_z, z_image = data.orthogonal(layout.shared + layout.excluded)
    _report_dropped(
        layout, data, in_x, in_z, context, prefix, pooled or sieve is not None, bool(spec.absorb)
    )
    # Constraints may identify what an equation's own instruments do not.
    if x and not (context.constrained and in_x and in_z):
        _check_identified(layout, in_x, in_z, z_image.T @ x_image, to_x, data, prefix)
    common = len(set(in_x) & set(in_z))
    outside = (
        np.linalg.norm(data.small - z_image @ (z_image.T @ data.small), axis=0) > data.floor[:-1]
    )
    view.endogenous = tuple(layout.names([j for j in in_x[common:] if outside[j]]))
    warn_of_unused_references([layout.columns[j] for j in in_x])
    if sieve is None and not pooled:
        spanned = [layout.columns[j] for j in in_x[common:] if not outside[j]]
        context.notes += _warn_if_least_squares(spanned, spec.instruments or (), prefix)
    view.instruments = tuple(layout.names(in_z[common:]))
    constant = [] if partialled else constant_term(x, layout.names(in_x), table.n)
    view.centred = partialled or bool(constant)
    view.constant = tuple(prefix + name for name in constant if name in layout.names(in_x))

    transform = np.column_stack([to_x[:, common:], to_z, np.eye(size)[:, -1]])
    stored = Columns(
        data.transformed(transform), _links(layout, view, transform, context), root_weight
    )
    k, total = len(in_x), data.centring @ transform
    if view.partialling is not None:
        size_of_y = float(squares(stored.values[:, -1:])[0])
        view.demeaned_squares = None if spec.smooths else size_of_y
        stored = _add_step(stored, view.partialling, context, (size_of_y / table.n) ** 0.5)
    equation = LinearEquation(stored.select(slice(-1, None)), stored.select(slice(0, k)))
    written = [column.name for column in z]
    instruments = Instruments(
        replace(stored.select(slice(k - common, -1)), orthogonal=True),
        layout.names(in_z),
        [written.index(name) for name in layout.names(in_z)],
        triangular_inverse(total[in_z, k - common : -1]).T,
    )
    place = dict(zip(layout.names(in_x), in_x))
    view.names = {column.name: prefix + column.name for column in x if column.name in place}
    view.terms = {prefix + column.name: column.term for column in x if column.name in place}
    view.size = k
    if conditional:
        instruments = Instruments.constant(sample)
    basis = -total[[place[name] for name in view.names], :k]
    return BuiltEquation(equation, instruments, list(view.names.values()), basis, view)


def _stack(layout: _Layout, view: LinearView, context: Context, conditional: bool) -> Stack:
    """The columns, less what is partialled out, times the root of the weights."""
    columns, partialling, sample = layout.columns, view.partialling, context.sample
    intercept = next((j for j in layout.shared if columns[j].name == "Intercept"), None)
    size, n, absorbed = len(columns), view.table.n, partialling.factors if partialling else ()
    centred = size if partialling else (size - 1) * (intercept is not None)
    if view.table.partitioned:
        return StreamedStack(
            columns, centred, intercept, absorbed, sample.weight, view.table.images
        )
    plain = not (conditional or view.spec.smooths or context.expectations)
    what = f"The {size:,} columns of {view.label}'s equation"
    cure = "Use absorb= for a factor with many levels, or use fewer terms or rows."
    if plain and dummies.pays(columns[:-1], n, absorbed, sample.weight):
        require_memory(dummies.memory(columns, n, absorbed), what, cure)
        return dummies.DummyStack(columns, centred, intercept, absorbed, sample.weight)
    require_memory(n * size, what, cure)
    data = DenseStack(columns, centred, intercept)
    if partialling is not None:
        partialling.remove(data.values, partial(layout.pilot, data.floor, sample.weights_or_ones()))
    if sample.root_weight is not None:
        data.values *= sample.root_weight[:, None]
    return data


def _warn_if_least_squares(
    spanned: list[Column], instruments: tuple[Term, ...], prefix: str
) -> list[str]:
    """``spanned`` are no instruments by name, but lie in their span. That is as meant if the
    instruments are made from the same variables, as bs(x) is from x."""
    known = cells(factor for term in instruments for factor in term)
    names = [prefix + column.name for column in spanned if not cells(column.term) <= known]
    if not names:
        return []
    message = (
        f"The instruments fit the endogenous {listing(names)} exactly, so it is treated as "
        "exogenous, as by OLS. Look for a copy of it, or for its components, among the instruments."
    )
    warn(message)
    return [message]


def _links(layout: _Layout, view: LinearView, transform: Array, context: Context) -> tuple:
    offsets = [Column(item.label, np.empty(0), (item,)) for item in view.spec.offsets]
    on_response = np.repeat(-transform[[-1]], len(offsets), axis=0)
    return context.links(layout.columns, transform) + context.links(offsets, on_response)


def _add_step(stored: Columns, partialling: Partialling, context: Context, size: float) -> Columns:
    """``size`` is that of the response. The other columns have unit mean square."""
    values = stored.values
    residuals = values if stored.row_scale is None else scaled(values, 1 / stored.row_scale)
    scale = np.ones(values.shape[1])
    scale[-1] = size or 1.0
    context.steps.append(FirstStep(partialling.span, residuals, partialling.weight, scale, True))
    context.description += [
        line for line in partialling.describe() if line not in context.description
    ]
    return replace(stored, links=((len(context.steps) - 1, -np.eye(values.shape[1])),))


def _report_dropped(
    layout: _Layout,
    data: Stack,
    in_x: list[int],
    in_z: list[int],
    context: Context,
    prefix: str,
    quiet: bool,
    absorbed: bool,
) -> None:
    vanished = np.linalg.norm(data.small, axis=0) <= data.floor[:-1]

    def names(positions: list[int], kept: list[int], gone: bool) -> list[str]:
        lost = [j for j in positions if j not in kept and not layout.columns[j].spare]
        return [prefix + name for name in layout.names([j for j in lost if vanished[j] == gone])]

    regressors = layout.shared + layout.endogenous
    if context.constrained and (collinear := names(regressors, in_x, False)):
        raise IdentificationError(
            f"{listing(collinear)} is collinear with the other regressors, and dropping it would "
            "change what the constraints mean. Substitute them into the formula."
        )
    flat = "constant, or explained by the absorbed effects or smooth terms"
    context.notes += warn_dropped(names(regressors, in_x, True), "regressor", flat)
    context.notes += warn_dropped(
        names(regressors, in_x, False), "regressor", "collinear with the other regressors"
    )
    if not quiet:
        context.notes += warn_dropped(names(layout.excluded, in_z, True), "instrument", flat)
        # Of judges within absorbed courts, one in each court is redundant by design.
        repeated = names(layout.excluded, in_z, False)
        expected = absorbed and all(name.endswith("]") for name in repeated)
        with quietly() if expected else nullcontext():
            reason = "collinear with the other instruments"
            context.notes += warn_dropped(repeated, "instrument", reason)


def _check_identified(
    layout: _Layout,
    in_x: list[int],
    in_z: list[int],
    cosines: Array,
    to_x: Array,
    data: Stack,
    prefix: str,
) -> None:
    endogenous = [prefix + name for name in layout.names([j for j in in_x if j not in in_z])]
    excluded = layout.names([j for j in in_z if j not in in_x])
    if not in_x:
        raise IdentificationError("Every regressor is redundant, so nothing is left to estimate.")
    if len(in_z) < len(in_x):
        raise IdentificationError(
            f"The model is under-identified: {len(endogenous)} endogenous regressor(s) "
            f"({listing(endogenous)}) but {len(excluded)} excluded instrument(s) "
            f"({listing(excluded) or 'none'}); in all, {len(in_x)} parameters and {len(in_z)} "
            "moments. Add instruments, or treat fewer regressors as endogenous."
        )
    if endogenous:
        _, values, vectors = np.linalg.svd(cosines)
        if values[-1] < 1e-9:
            share = np.abs(to_x @ vectors[-1]) * data.floor
            involved = [j for j in in_x if j not in in_z and share[j] > 1e-6 * share.max()]
            raise IdentificationError(
                f"The coefficients of {listing(prefix + n for n in layout.names(involved))} "
                "are not "
                f"identified: the Jacobian has rank {(values >= 1e-9).sum()} for {len(in_x)} "
                f"parameters, as the instruments ({listing(excluded)}) do not move them apart. "
                "Add a relevant instrument."
            )
