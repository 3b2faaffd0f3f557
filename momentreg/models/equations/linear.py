"""Build a linear equation, ``y = x'b + u`` with the instruments z, on its sample.

The regressors X and the instruments Z share the exogenous columns, and a large data set has room
for one copy. So all columns go into one matrix, which is made orthogonal in place. X, Z and y are
overlapping slices of it::

    | endogenous | shared | excluded | y |
    |<-------- X -------->|
                 |<------- Z ------->|

Within X, and within Z, the columns are orthogonal with a mean square of one. Absorbed effects and
smooth terms are projected out first, and each row is multiplied by the root of its weight.

Three helpers do the work. A ``Layout`` puts the named columns in the order above. A ``Stack`` holds
their values. ``KeptColumns`` finds those that are not redundant, and the transforms that make them
orthogonal. A ``prefix`` starts the names of one equation in a system, and is empty for a lone one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from momentreg.checks import listing
from momentreg.data.columns import Column, constant_term, warn_of_unused_references
from momentreg.data.design import Design
from momentreg.errors import FormulaError, warn
from momentreg.formula.roles import cells
from momentreg.formula.specs import LinearSpec
from momentreg.formula.terms import Term, union
from momentreg.models.columns import dummies
from momentreg.models.columns.partialling import Partialling
from momentreg.models.columns.roles import KeptColumns, Layout
from momentreg.models.columns.stacks import DenseStack, Stack
from momentreg.models.columns.streamed import StreamedStack
from momentreg.models.equations.context import BuildContext, BuiltEquation, Instruments
from momentreg.models.equations.linear_view import LinearView
from momentreg.moments.columns import Columns
from momentreg.moments.first_steps import FirstStep
from momentreg.moments.instrumented import LinearEquation
from momentreg.numerics.arrays import Array, column_squares, scale_rows
from momentreg.numerics.linalg import triangular_inverse
from momentreg.numerics.runtime.memory import require_memory

# The intercept is the term with no expression in it.
_INTERCEPT: Term = ()


def build_linear(
    spec: LinearSpec,
    prefix: str,
    context: BuildContext,
    *,
    sieve: list[Column] | None = None,
    conditional: bool = False,
    pooled: bool = False,
    target: Column | None = None,
    partialling: Partialling | None = None,
) -> BuiltEquation:
    """Build one linear equation, dropping redundant columns and refusing it if it is unidentified.

    Parameters
    ----------
    spec : LinearSpec
        The parsed formula.
    prefix : str
        What starts the names of its parameters.
    context : BuildContext
        The model being built. It has the sample, and collects first steps and notes.
    sieve : list of Column, optional
        The user's ``given="z"`` states that ``E[u | z] = 0``, so any function of z is an
        instrument. The sieve is a set of splines of z, which then serve as the instruments.
    conditional : bool
        Whether the method works on z itself, as "smd" does, and so needs only the residual.
    pooled : bool
        Whether the instruments were gathered from all equations of a system. The user did not write
        those, so they may be redundant or too many without a message.
    target, partialling : Column and Partialling, optional
        For a first stage or a reduced form: the column to explain in place of the response, and
        the main equation's absorbed effects and smooth terms.
    """
    view = LinearView(spec, context.table, _design(spec, spec.regressors), target=target)
    regressors = _columns(view, view.design) if view.design.terms else []
    is_lone_equation = not prefix and not conditional and sieve is None
    if not regressors and not (is_lone_equation and _estimates_only_effects(spec)):
        raise FormulaError(
            f"The equation for {view.label} has no coefficient to estimate. Add a regressor."
        )
    instruments = _instrument_columns(view, regressors, sieve)
    if not pooled:
        context.sample.require_more_rows_than(len(instruments), "moments")
    context.sample.require_more_rows_than(len(regressors), "parameters")

    layout = Layout.of(regressors, instruments, _response_less_offsets(view))
    if _has_nuisance(spec):
        view.partialling = partialling or Partialling(spec.absorb, spec.smooths, context.sample)
    kept = KeptColumns(layout, _factorised_stack(layout, view, context, conditional=conditional))

    user_wrote_instruments = sieve is None and not pooled
    context.notes += kept.report_dropped_regressors(prefix, constrained=context.constrained)
    if user_wrote_instruments:
        context.notes += kept.report_dropped_instruments(prefix, absorbs=bool(spec.absorb))
    # Constraints may identify what an equation's own instruments do not.
    constraints_may_identify = context.constrained and kept.x.kept and kept.z.kept
    if regressors and not constraints_may_identify:
        kept.check_identified(prefix)
    warn_of_unused_references([layout.columns[j] for j in kept.x.kept])

    _record_roles(view, kept)
    if user_wrote_instruments:
        context.notes += _warn_if_fitted_exactly(view, kept, prefix)
    _record_parameters(view, kept, regressors, prefix)

    built = _assemble(view, kept, instruments, context)
    if conditional:
        # With a constant as the only instrument, the moment is the residual itself.
        return replace(built, instruments=Instruments.constant(context.sample))
    return built


# The named columns


def _has_nuisance(spec: LinearSpec) -> bool:
    """Whether absorbed effects or smooth terms are projected out. Either includes a constant."""
    return bool(spec.absorb or spec.smooths)


def _estimates_only_effects(spec: LinearSpec) -> bool:
    """Whether an equation without regressors still has a purpose: to fit its absorbed effects."""
    names_instruments = any(term != _INTERCEPT for term in spec.instruments or ())
    return bool(spec.absorb) and not spec.smooths and not names_instruments


def _design(spec: LinearSpec, terms: tuple[Term, ...]) -> Design:
    """What makes the columns of some of an equation's terms."""
    if _has_nuisance(spec):
        # Factors are coded as beside an intercept, which the projection then absorbs.
        return Design(union((_INTERCEPT,), terms))
    return Design(terms)


def _columns(view: LinearView, design: Design) -> list[Column]:
    """A design's columns on the sample, less an intercept that would be projected out."""
    return _without_absorbed_intercept(view.spec, design.columns(view.table))


def _without_absorbed_intercept(spec: LinearSpec, columns: list[Column]) -> list[Column]:
    if not _has_nuisance(spec):
        return columns
    return [column for column in columns if column.name != "Intercept"]


def _instrument_columns(
    view: LinearView, regressors: list[Column], sieve: list[Column] | None
) -> list[Column]:
    """All the instruments, in the order written. If the formula names none, the regressors."""
    spec = view.spec
    if sieve is not None:
        return _without_absorbed_intercept(spec, sieve)
    if spec.instruments is None:
        return regressors
    return _columns(view, _design(spec, spec.instruments))


def _response_less_offsets(view: LinearView) -> Column:
    """The left side, less the terms whose coefficient is fixed at one."""
    values = view.response()
    if view.spec.offsets:
        values = values - view.offset(view.table)
    return Column(view.label, values)


# Their values


def _factorised_stack(
    layout: Layout, view: LinearView, context: BuildContext, *, conditional: bool
) -> Stack:
    """Store the columns' values, and factorise them so that the redundant ones can be found.

    The values are centred where a constant allows it, freed of what is partialled out, and
    multiplied by the root of the weights. To factorise is to compute a small root R of their
    cross-product. The three classes of ``Stack`` differ in how they store the values.
    """
    columns = layout.columns
    sample = context.sample
    partialling = view.partialling
    n, p = view.table.n, len(columns)
    absorbed = () if partialling is None else partialling.factors
    intercept = next((j for j in layout.shared if columns[j].name == "Intercept"), None)
    # The first ``n_centred`` columns, apart from the intercept, have their means subtracted.
    if partialling is not None:
        n_centred = p
    elif intercept is not None:
        n_centred = p - 1  # The response keeps its mean, which the intercept estimates.
    else:
        n_centred = 0

    what = f"The {p:,} columns of {view.label}'s equation"
    advice = "Use absorb= for a factor with many levels, or use fewer terms or rows."
    needs_dense_columns = conditional or view.spec.smooths or context.expectations
    stack: Stack
    if view.table.partitioned:
        # A Dask frame. Its first pass may have left *images*: for each column, a short vector with
        # the same inner products. They save another pass.
        images = view.table.images
        stack = StreamedStack(columns, n_centred, intercept, absorbed, sample.weight, images)
    elif not needs_dense_columns and dummies.pays(columns[:-1], n, absorbed, sample.weight):
        # There are so many dummies that it is faster to keep them as integer codes.
        require_memory(dummies.peak_memory(columns, n, absorbed), what, advice)
        stack = dummies.DummyStack(columns, n_centred, intercept, absorbed, sample.weight)
    else:
        require_memory(n * p, what, advice)
        stack = DenseStack(columns, n_centred, intercept)
        if partialling is not None:
            # Smooth terms are sized on a preliminary 2SLS residual, whose coefficients this
            # function finds. ``floor`` is the length below which each column counts as zero.
            to_residual = partial(
                layout.residual_coefficients, stack.floor, sample.weights_or_ones()
            )
            partialling.remove(stack.values, to_residual)
        if sample.root_weight is not None:
            stack.values *= sample.root_weight[:, None]
    stack.factorise(p - 1)  # The response has no part in the rank.
    return stack


# What the view says of them


def _record_roles(view: LinearView, kept: KeptColumns) -> None:
    """Name the endogenous regressors and the excluded instruments in the view.

    A regressor in the span of the instruments is exogenous, even if none of them has its name.
    """
    is_outside = kept.outside_instruments()
    view.endogenous = tuple(kept.layout.names([j for j in kept.endogenous if is_outside[j]]))
    view.instruments = tuple(kept.layout.names(kept.excluded))


def _warn_if_fitted_exactly(view: LinearView, kept: KeptColumns, prefix: str) -> list[str]:
    """Warn of regressors that were written as endogenous, but lie in the instruments' span.

    That is as meant if the instruments are made from the same variables, as bs(x) is from x. It
    returns the notes for the summary.
    """
    written_as_endogenous = [kept.layout.columns[j] for j in kept.endogenous]
    spanned = [column for column in written_as_endogenous if column.name not in view.endogenous]
    # A cell is a column of the data together with a lag.
    in_instruments = cells(each for term in view.spec.instruments or () for each in term)
    names = [prefix + column.name for column in spanned if not cells(column.term) <= in_instruments]
    if not names:
        return []
    subject = "it" if len(names) == 1 else "each"
    message = (
        f"The instruments fit the endogenous {listing(names)} exactly, so {subject} is treated as "
        "exogenous, as by OLS. Look for a copy of it, or for its components, among the instruments."
    )
    warn(message)
    return [message]


def _record_parameters(
    view: LinearView, kept: KeptColumns, regressors: list[Column], prefix: str
) -> None:
    """Name the coefficients in the view, in the order written, and say which make a constant."""
    kept_names = kept.layout.names(kept.x.kept)
    is_kept = set(kept_names)
    estimated = [column for column in regressors if column.name in is_kept]
    view.names = {column.name: prefix + column.name for column in estimated}
    view.terms = {prefix + column.name: column.term for column in estimated}
    view.n_params = len(kept_names)
    if _has_nuisance(view.spec):
        view.centred = True
    else:
        constant = constant_term(regressors, kept_names, view.table.n)
        view.centred = bool(constant)
        view.constant = tuple(prefix + name for name in constant if name in is_kept)


# The orthogonal matrix


def _assemble(
    view: LinearView, kept: KeptColumns, instruments: list[Column], context: BuildContext
) -> BuiltEquation:
    """Make the matrix in the module's picture, slice it, and map its slices to the user's terms."""
    layout = kept.layout
    stack = kept.stack
    k = len(kept.x.kept)
    x_slice, z_slice, y_slice = slice(0, k), slice(k - kept.n_shared, -1), slice(-1, None)

    # The basis of Z begins with the shared columns of the basis of X, so X adds only the others.
    to_response = np.eye(len(layout.columns))[:, -1]
    to_endogenous = kept.x.transform[:, kept.n_shared :]
    transform = np.column_stack([to_endogenous, kept.z.transform, to_response])
    links = _links(layout, view, transform, context)
    matrix = Columns(stack.transformed(transform), links, context.sample.root_weight)
    if view.partialling is not None:
        matrix = _as_first_step_residuals(matrix, view, view.partialling, context)

    # The user's columns times this are the matrix.
    from_user_columns = stack.centring @ transform
    written_order = [column.name for column in instruments]
    instrument_names = layout.names(kept.z.kept)
    orthogonal_instruments = Instruments(
        replace(matrix.select(z_slice), orthogonal=True),
        instrument_names,
        places=[written_order.index(name) for name in instrument_names],
        basis=triangular_inverse(from_user_columns[kept.z.kept, z_slice]).T,
    )
    # LinearEquation adds X theta to y, so the minus sign of y - Xb goes into the map to b.
    position_of = dict(zip(layout.names(kept.x.kept), kept.x.kept))
    basis = -from_user_columns[[position_of[name] for name in view.names], x_slice]
    residual = LinearEquation(matrix.select(y_slice), matrix.select(x_slice))
    return BuiltEquation(residual, orthogonal_instruments, list(view.parameters), basis, view)


def _links(
    layout: Layout, view: LinearView, transform: Array, context: BuildContext
) -> tuple[tuple[int, Array], ...]:
    """How the matrix moves with the fitted values of each ``expect()``, in a column or offset.

    An ``expect()`` is a variable that a first step estimates, so the standard errors need this. A
    *link* pairs that step's position with loadings L: if its fitted values move by D, the matrix
    moves by D L. Here L is the row of ``transform`` for the column that holds those values.
    """
    # An offset was subtracted from the response. Only its term is looked at, not its values.
    offsets = [Column(offset.label, np.empty(0), (offset,)) for offset in view.spec.offsets]
    through_response = np.repeat(-transform[[-1]], len(offsets), axis=0)
    return context.links(layout.columns, transform) + context.links(offsets, through_response)


def _as_first_step_residuals(
    matrix: Columns, view: LinearView, partialling: Partialling, context: BuildContext
) -> Columns:
    """Record the partialling as a first step, and return the matrix linked to that step.

    Each column of the matrix is a residual of that step, so it falls as its fitted value rises. A
    bootstrap can then fit the effects and smooth terms again in each draw.
    """
    values = matrix.values
    response_squares = float(column_squares(values[:, -1:])[0])
    if not view.spec.smooths:
        view.known_within_squares = response_squares

    unweighted = values if matrix.row_scale is None else scale_rows(values, 1 / matrix.row_scale)
    # Every column but the response has a mean square of one.
    typical_sizes = np.ones(values.shape[1])
    typical_sizes[-1] = (response_squares / view.table.n) ** 0.5 or 1.0
    context.steps.append(
        FirstStep(partialling.span, unweighted, partialling.weight, typical_sizes, partialled=True)
    )
    context.description += [
        line for line in partialling.describe() if line not in context.description
    ]
    link = (len(context.steps) - 1, -np.eye(values.shape[1]))
    return replace(matrix, links=(link,))
