"""Build a nonlinear equation, such as ``y ~ a * exp(index(x + w))``, on its sample.

The parser has turned the residual into a ``Program``: arithmetic, in the text ``source``, on inputs
of three sorts. *Scalars* are the parameters that the user named, such as a. *Indexes* are the
linear combinations written as ``index()``, whose coefficients are parameters too. *Data* are the
expressions that hold no parameter, and so are evaluated only once.

This module evaluates the data and the indexes' columns, names the parameters, and makes the
instruments. Unlike a linear equation's, its theta is the user's parameters themselves. Their scale
and rank are seen to later, when the equations are joined.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.data.columns import Column, constant_term, stack
from momentreg.data.design import Design
from momentreg.data.reading.dtypes import require_finite
from momentreg.data.table import Table
from momentreg.errors import FormulaError, NotApplicableError
from momentreg.formula.arithmetic.programs import Index, Program
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import NonlinearSpec
from momentreg.models.equations.context import (
    BuildContext,
    BuiltEquation,
    Instruments,
    ResidualPart,
)
from momentreg.models.equations.indexes import BuiltIndex, build_indexes
from momentreg.models.equations.instruments import independent_basis
from momentreg.models.equations.nonlinear_view import NonlinearView
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Equation
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.moments.nonlinear.tied import Tied
from momentreg.numerics.arrays import ALL


def build_nonlinear(
    spec: NonlinearSpec,
    prefix: str,
    context: BuildContext,
    sieve: list[Column] | None,
    params: Collection[str],
) -> BuiltEquation:
    """Build one nonlinear equation.

    Parameters
    ----------
    spec : NonlinearSpec
        The parsed equation.
    prefix : str
        What starts the names of its indexes' coefficients, in a system.
    context : BuildContext
        The model being built. It has the sample, and collects the notes for the summary.
    sieve : list of Column or None
        Splines of the variables in ``given=``, which then serve as the instruments.
    params : collection of str
        The names that the user wrote in ``params=``.
    """
    table = context.table
    program = spec.residual
    _refuse_scalars_named_as_columns(program, table)
    indexes, index_columns = build_indexes(program, prefix, context, params)
    states = _states_of_data(program, context)
    residual = _residual(program, index_columns, states, context)
    names, name_at_input = _parameter_names(program, indexes)

    plain_columns, further_parts = _instruments_with_parameters(
        program, residual, index_columns, prefix, context
    )
    instruments = _plain_instruments(
        spec, sieve, plain_columns, prefix, context, has_further_parts=bool(further_parts)
    )

    view = NonlinearView(spec, table, indexes, states)
    view.parameters = tuple(names)
    view.n_params = len(names)
    view.is_one_index = len(indexes) == 1 and not program.scalars
    if view.is_one_index:
        (index,) = indexes
        coefficients = indexes[index].coefficients
        constant = constant_term(index_columns[index], list(coefficients), table.n)
        view.constant = tuple(coefficients[name] for name in constant)
    further_names = [name for part in further_parts for name in part.instruments.names]
    view.instruments = (*instruments.names, *further_names)

    return BuiltEquation(
        _tied(residual, name_at_input),
        instruments,
        names,
        basis=np.eye(len(names)),
        view=view,
        n_scalars=len(program.scalars),
        further_parts=tuple(
            ResidualPart(_tied(part.equation, name_at_input), part.instruments)
            for part in further_parts
        ),
    )


def _refuse_scalars_named_as_columns(program: Program, table: Table) -> None:
    for name in program.scalars:
        if table.frame.has(name):
            raise FormulaError(
                f"{name!r} is both a parameter in params= and a column of the data. Rename one. "
                "(A linear formula needs no params=.)"
            )


def _states_of_data(program: Program, context: BuildContext) -> dict[Expression, dict[str, Any]]:
    """For each expression of data, the dict in which a transform keeps what it learns.

    All lags of an expression share one dict, under ``unlagged``. If the expression stands in
    ``define=``, its dict is filled already.
    """
    learnt = context.definitions.states
    by_unlagged = {each.unlagged: learnt.get(each.unlagged, {}) for each in program.data}
    return {each: by_unlagged[each.unlagged] for each in program.data}


def _residual(
    program: Program,
    index_columns: dict[Index, list[Column]],
    states: dict[Expression, dict[str, Any]],
    context: BuildContext,
) -> NonlinearEquation:
    """The residual on the sample. Its inputs are the scalars, then each index's coefficients."""
    table = context.table
    indexes = tuple(
        Columns(stack(columns, table.n), context.links(columns, np.eye(len(columns))))
        for columns in index_columns.values()
    )
    data = tuple(context.data_column(expression, states[expression]) for expression in program.data)
    return NonlinearEquation(
        program.source,
        len(program.scalars),
        indexes,
        data,
        table.n,
        context.sample.root_weight,
        table.partitions,
    )


def _parameter_names(
    program: Program, indexes: dict[Index, BuiltIndex]
) -> tuple[list[str], list[str]]:
    """The equation's distinct parameters, and the parameter that each input of the residual takes.

    The two differ if an index stands at several lags, since each lag repeats its coefficients.
    """
    names = list(program.scalars)
    name_at_input = list(program.scalars)
    seen: set[Index] = set()
    for index, built in indexes.items():
        name_at_input += built.coefficients.values()
        if index.unlagged not in seen:
            seen.add(index.unlagged)
            names += built.coefficients.values()
    if len(set(names)) < len(names):
        [(repeated, _)] = Counter(names).most_common(1)
        raise FormulaError(
            f"The parameter {repeated!r} has two meanings in one equation, because index() names "
            "each coefficient after its column. Rename the parameter in params=, or give each "
            "index() its own name in define=."
        )
    return names, name_at_input


def _tied(equation: Equation, name_at_input: Sequence[str]) -> Equation:
    """The equation as a function of its distinct parameters, each copied to all its inputs."""
    position_of = {name: j for j, name in enumerate(dict.fromkeys(name_at_input))}
    if len(position_of) == len(name_at_input):
        return equation
    return Tied(equation, np.array([position_of[name] for name in name_at_input]))


def _instruments_with_parameters(
    program: Program,
    residual: NonlinearEquation,
    index_columns: dict[Index, list[Column]],
    prefix: str,
    context: BuildContext,
) -> tuple[list[Column], list[ResidualPart]]:
    """Build the instruments that hold parameters, which are ``program.moving_instruments``.

    Each is a function h(theta), times the columns of an index if it has one. If h turns out not to
    depend on theta, the products are plain columns, and are returned first. Otherwise the product
    of the residual and h becomes a further residual, with those columns as its instruments.
    """
    if program.moving_instruments and context.expectations:
        raise NotApplicableError(
            "expect() cannot be combined with instruments that hold parameters. Write its "
            "regression as a further equation, and share the fitted values through define=."
        )
    n_inputs = len(program.scalars) + sum(map(len, index_columns.values()))
    plain_columns: list[Column] = []
    further_parts: list[ResidualPart] = []
    for instrument in program.moving_instruments:
        if instrument.index is None:
            multiplied = [Column("", context.table.filled(1.0))]
        else:
            multiplied = index_columns[instrument.index]
        columns = [Column(instrument.label + column.name, column.values) for column in multiplied]
        h = replace(residual, source=instrument.source, root_weight=None)
        if h.compiled().constant:
            with np.errstate(all="ignore"):
                values = h.at(np.zeros(n_inputs), ALL).value
            require_finite(values, instrument.label)
            # A column's ``given`` holds its values.
            plain_columns += [replace(column, given=column.values * values) for column in columns]
        else:
            product = replace(residual, source=f"({program.source}) * ({instrument.source})")
            orthogonal = independent_basis(columns, "instrument", prefix, context).orthogonal
            further_parts.append(ResidualPart(product, orthogonal))
    return plain_columns, further_parts


def _plain_instruments(
    spec: NonlinearSpec,
    sieve: list[Column] | None,
    extra_columns: list[Column],
    prefix: str,
    context: BuildContext,
    *,
    has_further_parts: bool,
) -> Instruments:
    """The instruments that are data: the sieve or the formula's, and then ``extra_columns``.

    An equation that names no instruments gets the constant. The list may be empty only if
    instruments with parameters have given the equation further parts.
    """
    if sieve is not None:
        columns = [*sieve, *extra_columns]
    elif spec.instruments is not None:
        columns = [*Design(spec.instruments).columns(context.table), *extra_columns]
    else:
        return Instruments.constant(context.sample)
    if columns:
        # The user did not write a sieve, so its redundant columns go without a warning.
        role = "instrument" if sieve is None else None
        return independent_basis(columns, role, prefix, context).orthogonal
    if not has_further_parts:
        raise FormulaError("The list of instruments is empty. Write 1 for the constant alone.")
    no_columns = Columns(context.table.filled([]))
    return Instruments(no_columns, names=[], places=[], basis=np.empty((0, 0)))
