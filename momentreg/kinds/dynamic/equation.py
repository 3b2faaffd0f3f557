"""Turn the equation of a dynamic panel into a residual that the moments can use.

The moments use each entity's *stack* of residuals: the transformed ones (differences or forward
deviations), one for each period, and below them, if the model uses them, those in levels. A
*position* is an index into the stack.

For a linear equation the regressors are stacked in the same way, once. Those that the transform
removes, or that are collinear, are dropped. The rest are orthogonalised, for accuracy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from momentreg.checks import listing
from momentreg.data.columns import Column, keeping_order, stack, warn_of_unused_references
from momentreg.data.design import Design
from momentreg.errors import FormulaError, IdentificationError
from momentreg.formula.specs import LinearSpec, NonlinearSpec
from momentreg.formula.terms import Term, union
from momentreg.kinds.dynamic.moments.residuals import PanelResidual
from momentreg.kinds.dynamic.moments.stacking import Stacking
from momentreg.kinds.dynamic.options import DynamicOptions
from momentreg.kinds.dynamic.panel_data import PanelData
from momentreg.models.columns.stacks import warn_dropped
from momentreg.models.equation_view import EquationView
from momentreg.models.equations.context import BuildContext
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.nonlinear import build_nonlinear
from momentreg.models.equations.systems import check_start, parameter_order
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import LinearEquation, Part
from momentreg.numerics.arrays import Array, row_blocks, times
from momentreg.numerics.linalg import (
    COLLINEAR,
    accurate_root,
    independent_columns,
    triangular_inverse,
)
from momentreg.numerics.runtime.memory import require_memory

_INTERCEPT: Term = ()
# What is left of a regressor counts as rounding if it is below this share of its length in levels.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class PanelEquation:
    """A panel's equation on its sample.

    Attributes
    ----------
    residual : PanelResidual
        The stacked residuals, as a function of internal parameters.
    view : EquationView
        Gives predictions and residuals in levels, from the user's parameters.
    names : list of str
        The names of the user's parameters.
    basis : array
        The user's parameters are this matrix times the internal ones.
    notes : list of str
        Lines for the summary, such as which regressors were dropped.
    """

    residual: PanelResidual
    view: EquationView
    names: list[str]
    basis: Array
    notes: list[str]


def linear_equation(
    spec: LinearSpec, panel: PanelData, options: DynamicOptions, *, from_roles: bool
) -> PanelEquation:
    """Build the residual ``y - x'b``, without the regressors that cannot be estimated.

    ``from_roles`` says that the instruments follow from ``endogenous=`` and ``predetermined=``.
    """
    table = panel.sample.table
    stacking = panel.stacking
    # Outside a system, factors are coded as beside an intercept, which the transform removes.
    implied_terms = () if options.system else (_INTERCEPT,)
    view = LinearView(spec, table, Design(union(implied_terms, spec.regressors)))
    columns = _regressor_columns(view, spec, panel, options)
    regressors = stack(columns, table.n)  # A plain matrix: (rows, columns)
    stacked_regressors = stacking.stack_each(regressors)  # (positions, columns, entities)

    transformed_root, whole_root = _roots(stacked_regressors, stacking)
    kept, notes = _estimable_regressors(
        columns,
        regressors,
        transformed_root,
        whole_root,
        is_system=options.system,
        from_roles=from_roles,
    )

    # To save memory, the rotated columns overwrite the first k of the original ones.
    k = len(kept)
    rotation = _orthogonalising_rotation(whole_root, kept, table.n)
    for at_position in stacked_regressors:
        at_position[:k] = rotation.T @ at_position * panel.entity_weight
    for block in row_blocks(table.n):
        regressors[block, :k] = times(regressors[block], rotation)

    names = [columns[j].name for j in kept]
    view.names = {name: name for name in names}
    view.n_params = k
    view.terms = {columns[j].name: columns[j].term for j in kept}
    response = view.response() - view.offset(table)
    residual = PanelResidual(
        LinearEquation(Columns(response[:, None]), Columns(regressors[:, :k])),
        stacking,
        panel.entity_weight,
        at_zero=stacking.stack(response) * panel.entity_weight,
        slopes=stacked_regressors[:, :k],
    )
    # A LinearEquation is response + regressors @ theta, so the minus sign goes into the basis.
    return PanelEquation(residual, view, names, -rotation[kept], notes)


def _regressor_columns(
    view: LinearView, spec: LinearSpec, panel: PanelData, options: DynamicOptions
) -> list[Column]:
    """The regressors' columns. The intercept is among them only if moments in levels can use it."""
    table = panel.sample.table
    stacking = panel.stacking
    has_intercept = _INTERCEPT in spec.regressors and options.uses_levels
    columns = view.design.columns(table)
    if not has_intercept:
        columns = [column for column in columns if column.term != _INTERCEPT]
    if not columns:
        raise FormulaError(f"The equation for {view.label} has no coefficient to estimate.")
    what = f"The {len(columns):,} regressors of {stacking.n_entities:,} entities"
    require_memory(len(columns) * (table.n + stacking.present.size), what, "Use fewer.")
    return columns


def _roots(stacked_regressors: Array, stacking: Stacking) -> tuple[Array, Array]:
    """Roots of the regressors' cross-product: over the transformed positions, and over all.

    A root has few rows, but its columns have the lengths and angles of the regressors. So it can
    stand in for them when rank is judged.
    """
    transformed_root = _root(stacked_regressors[: stacking.n_transformed])
    if not stacking.has_levels:
        return transformed_root, transformed_root
    level_root = _root(stacked_regressors[stacking.n_transformed :])
    return transformed_root, np.vstack([transformed_root, level_root])


def _root(stacked: Array) -> Array:
    """A root of the columns' cross-product, for an array of shape (positions, columns, entities).

    It is the Cholesky factor if that is accurate. Otherwise it comes from slower QR factorisations.
    """
    cross_product = np.sum([at_position @ at_position.T for at_position in stacked], axis=0)
    cholesky_root = accurate_root(cross_product)
    if cholesky_root is not None:
        return cholesky_root
    n_columns = len(cross_product)
    nonzero = np.flatnonzero(cross_product.diagonal())
    if len(nonzero) == n_columns:
        return np.vstack([np.linalg.qr(at_position.T, mode="r") for at_position in stacked])
    # Columns of zeros may be all that spoils the Cholesky factor. Try without, and put them back.
    nonzero_root = _root(stacked[:, nonzero]) if len(nonzero) else np.zeros((1, 0))
    return nonzero_root @ np.eye(n_columns)[nonzero]


def _estimable_regressors(
    columns: list[Column],
    regressors: Array,
    transformed_root: Array,
    whole_root: Array,
    *,
    is_system: bool,
    from_roles: bool,
) -> tuple[list[int], list[str]]:
    """The indices of the regressors that can be estimated, and notes on the others.

    ``regressors`` holds the values of the ``columns`` in levels, and the roots are from ``_roots``.
    """
    rounding = np.array([_ROUNDING * np.linalg.norm(column) for column in regressors.T])
    is_time_invariant = np.linalg.norm(transformed_root, axis=0) <= rounding
    if is_system and from_roles:
        _refuse_time_invariant(columns, is_time_invariant)
    # A system has the regressors in levels too, so the transform removes none from it.
    root = whole_root if is_system else transformed_root
    is_removed = np.zeros(len(columns), dtype=bool) if is_system else is_time_invariant
    kept = _independent_regressors(columns, root, rounding, is_system=is_system)
    notes = _warn_of_dropped(columns, kept, is_removed)
    if not kept:
        raise IdentificationError(
            "Removing the fixed effects removes every regressor too. Add one that varies over time "
            "within entities."
        )
    warn_of_unused_references([columns[j] for j in kept])
    return kept, notes


def _refuse_time_invariant(columns: list[Column], is_time_invariant: Array) -> None:
    """Raise an error if any regressor but the intercept is constant within entities.

    Its coefficient needs an assumption about the entity's effect, which the user must state.
    """
    names = [
        column.name
        for column, is_invariant in zip(columns, is_time_invariant)
        if is_invariant and column.term != _INTERCEPT
    ]
    if names:
        verb = "is" if len(names) == 1 else "are"
        raise IdentificationError(
            f"{listing(names)} {verb} constant within entities, and only the equation in levels "
            f"can identify such a regressor. If {names[0]} is uncorrelated with the entity's fixed "
            f"effect, give instruments= and include iv({names[0]}, eq='level')."
        )


def _independent_regressors(
    columns: list[Column], root: Array, rounding: Array, *, is_system: bool
) -> list[int]:
    """The indices of the regressors to keep, given a root of their cross-product.

    A regressor goes if the earlier ones leave less of it than its ``rounding``, or than the share
    ``COLLINEAR`` of its variation. An intercept always stays: a moment in levels identifies it.
    """
    has_intercept = columns[0].term == _INTERCEPT
    variation = root
    if is_system and has_intercept:
        # Take out the intercept, so that a large mean does not make a regressor look collinear.
        constant = root[:, 0]
        variation = root - np.outer(constant, constant @ root) / (constant @ constant)
    shortest = np.maximum(rounding, COLLINEAR * np.linalg.norm(variation, axis=0))
    # In this order, the dummies of a factor's base or reference level are the first to go.
    order = keeping_order(columns)
    kept_in_order, _, _ = independent_columns(root[:, order], shortest[order])
    kept = {order[j] for j in kept_in_order}
    if has_intercept:
        kept.add(0)
    return sorted(kept)


def _orthogonalising_rotation(root: Array, kept: list[int], n: int) -> Array:
    """The matrix that turns the regressors into k columns whose cross-product is n I.

    ``root`` is a root of the regressors' cross-product. Only the k that are ``kept`` contribute.
    """
    rotation = np.zeros((root.shape[1], len(kept)))
    upper = np.asarray(np.linalg.qr(root[:, kept], mode="r"))
    rotation[kept] = triangular_inverse(upper) * n**0.5
    return rotation


def _warn_of_dropped(columns: list[Column], kept: list[int], is_removed: Array) -> list[str]:
    """Warn of the regressors that were not kept, and return the same sentences as notes.

    ``is_removed`` marks those that the transform removes. A ``spare`` column, the dummy of a
    factor's base level, is expected to go and is not mentioned.
    """
    dropped = [j for j, column in enumerate(columns) if j not in kept and not column.spare]
    removed = [columns[j].name for j in dropped if is_removed[j]]
    collinear = [columns[j].name for j in dropped if not is_removed[j]]
    return [
        *warn_dropped(
            removed, "regressor", "constant within entities, and so removed by the transform"
        ),
        *warn_dropped(collinear, "regressor", "collinear with the other regressors"),
    ]


def nonlinear_equation(
    spec: NonlinearSpec, panel: PanelData, starting_values: dict[str, float]
) -> PanelEquation:
    """Build the residual of a nonlinear formula, and check it at the starting values.

    This uses the builders of ordinary models. They take a system of equations by name, in which a
    lone equation has the empty name.
    """
    # The weights are applied later, to each entity's stack.
    context = BuildContext(replace(panel.sample, weight=None), expressions=())
    built = build_nonlinear(spec, prefix="", context=context, sieve=None, params=starting_values)
    notes = list(context.notes)
    names = parameter_order({"": built}, starting_values)
    start = np.array([starting_values.get(name, 0.0) for name in built.names])
    part = Part(built.equation, built.instruments.columns, np.arange(len(names)))
    # Refuse a start at which the residual or its derivative is not finite.
    check_start([("", built)], [part], start, dict(zip(built.names, start)))
    # The internal parameters are the user's, in another order.
    permutation = np.eye(len(names))[[built.names.index(name) for name in names]]
    residual = PanelResidual(built.equation, panel.stacking, panel.entity_weight)
    return PanelEquation(residual, built.view, names, permutation, notes)
