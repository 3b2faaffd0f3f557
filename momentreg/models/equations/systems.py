"""Join a model's built equations into one set of moments over one vector of parameters.

A lone equation goes through here too. Equations share a parameter by using the same name. Their
moments are put side by side, as *parts*: a part is one residual times its instruments. An equation
is one part, unless some of its instruments hold parameters, each of which adds another.

The result is a ``Source``, which is all that an estimator sees. The checks that need the whole
system are made here: constraints, redundancy across equations, and nonlinear identification.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from momentreg.checks import listing, plural, suggestion
from momentreg.errors import DataError, FormulaError
from momentreg.formula.equations import prefix_of
from momentreg.models import preparation
from momentreg.models.constraints import constrained
from momentreg.models.equations.context import BuildContext, BuiltEquation, Instruments
from momentreg.moments.instrumented import Instrumented, LinearEquation, Part
from momentreg.moments.nonlinear.subsets import OnRows
from momentreg.moments.source import Conditioning, Source, Stage
from momentreg.numerics.arrays import ALL, Array


class System(NamedTuple):
    """The joined equations: their moments, and the names of the parameters and of the moments."""

    source: Source
    param_names: list[str]
    moment_names: list[str]


class _Moment(NamedTuple):
    """Where one moment comes from. Sorting these gives the order in which the user wrote them.

    Attributes
    ----------
    part : int
        The position of its part.
    place : int
        The position of its instrument in that part's list, as it was written.
    name : str
        The moment's name.
    """

    part: int
    place: int
    name: str


class _Parts(NamedTuple):
    """The parts of all equations. Each list has one entry for each part.

    Attributes
    ----------
    parts : list of Part
        The residual, its orthogonal instruments, and the positions of its parameters in theta.
    instruments : list of Instruments
        The same instruments, with their names and the way back to the user's.
    equation_of_part : list of str
        The name of its equation.
    basis : array, k x k
        The user's parameters are ``basis @ theta``.
    """

    parts: list[Part]
    instruments: list[Instruments]
    equation_of_part: list[str]
    basis: Array


def join(
    equations: dict[str, BuiltEquation],
    context: BuildContext,
    params: dict[str, float],
    bounds: Any,
    conditioning: Conditioning | None,
    *,
    constraints: Sequence[str] = (),
    formula_of: Mapping[str, str] | None = None,
    payoffs: Mapping[str, Array] | None = None,
) -> System:
    """Join equations into a system, and check it.

    Parameters
    ----------
    equations : dict
        The built equations, by name.
    context : BuildContext
        The model being built. It has the sample and the first steps, and collects notes.
    params : dict
        The starting values that the user gave. Any other parameter starts at zero.
    bounds : object
        The user's argument ``bounds``, not yet checked.
    conditioning : Conditioning or None
        The variables of ``given=``, for a method that uses them directly.
    constraints : sequence of str
        Linear constraints on the parameters.
    formula_of : mapping, optional
        By equation, the name of the formula that gave it. With ``each=``, one gives several.
    payoffs : mapping, optional
        By equation, the column that the placeholder of ``each=`` stands for.
    """
    names = parameter_order(equations, params)
    parts, instruments, equation_of_part, basis = _gather_parts(equations, names)
    moments = _list_moments(instruments, equation_of_part)

    coordinates = preparation.bounded_coordinates(basis, names, bounds, params)
    start = np.clip([params.get(name, 0.0) for name in names], coordinates.lower, coordinates.upper)
    has_further_parts = any(equation.further_parts for equation in equations.values())
    source = Source(
        Instrumented(parts, len(names)),
        coordinates,
        moment_basis=linalg.block_diag(*(each.basis for each in instruments)),
        start=coordinates.from_user(start) if start.any() else start,
        first_steps=tuple(context.steps),
        conditioning=conditioning,
        weighted=context.sample.weight is not None,
        kinked=any(part.equation.kinked for part in parts),
        instruments_hold_parameters=has_further_parts,
        payoffs=tuple((payoffs or {}).get(name) for name in equation_of_part),
        root_weight=context.sample.root_weight if payoffs else None,
        equation_rows=None if has_further_parts else _rows_of_parts(parts, context.table.n),
    )

    # Linear equations have had their ranks checked one by one, which only constraints can upset.
    is_nonlinear = not all(isinstance(part.equation, LinearEquation) for part in parts)
    if is_nonlinear or constraints:
        with np.errstate(all="ignore"):
            if is_nonlinear:
                owners = [(name, equations[name]) for name in equation_of_part]
                check_start(owners, parts, source.start, dict(zip(names, start)))
            source = constrained(source, names, constraints, context.notes)
            may_repeat = is_nonlinear and len(parts) > 1 and conditioning is None
            source, moments = _identified(source, names, moments, context.notes, drop=may_repeat)

    written_order = sorted(range(len(moments)), key=moments.__getitem__)
    moments = [moments[j] for j in written_order]
    formula_of_part = [(formula_of or {}).get(name, name) for name in equation_of_part]
    source = replace(
        source,
        moment_basis=source.moment_basis[written_order],
        stages=_sequential_stages(parts, formula_of_part, moments),
    )
    return System(preparation.boxed(source), names, [moment.name for moment in moments])


def parameter_order(equations: dict[str, BuiltEquation], params: dict[str, float]) -> list[str]:
    """The names of all parameters, in the order of the results. A stray name is refused.

    The scalars that the user named come first, in the order of ``params``. Then come the
    coefficients of columns, equation by equation.
    """
    used = list(dict.fromkeys(name for equation in equations.values() for name in equation.names))
    for name in params:
        if name not in used:
            raise FormulaError(
                f"params names {name!r}, which no equation uses. {suggestion(name, used)}"
            )
    if not used and not any(equation.view.absorbed for equation in equations.values()):
        raise FormulaError("The model has no parameters. Name them in params=, as in {'mu': 0}.")
    scalars: set[str] = set()
    for equation in equations.values():
        scalars.update(equation.names[: equation.n_scalars])
    coefficients = [name for name in used if name not in scalars]
    return [name for name in params if name in scalars] + coefficients


def check_start(
    owners: list[tuple[str, BuiltEquation]],
    parts: list[Part],
    theta: Array,
    start: dict[str, float],
) -> None:
    """Refuse starting values at which a residual or its derivative is not finite.

    ``owners`` has the name and the equation of each part. ``theta`` is the starting point, and
    ``start`` the same by the user's names, for the message.
    """
    for (name, equation), part in zip(owners, parts):
        residual = part.equation.at(theta[part.positions], ALL)
        for what, rows in (("residual", residual.value[:, None]), ("derivative", residual.slope())):
            n_bad = int((~np.isfinite(rows).all(axis=1)).sum())
            if n_bad:
                values = listing(f"{each}={start[each]:g}" for each in equation.names)
                title = repr(name) if name else f"for {equation.view.label or 'the residual'}"
                raise DataError(
                    f"In the equation {title}, the {what} is not finite in {n_bad:,} "
                    f"{plural('row', n_bad)} at the starting values {values}. Give other values "
                    "in params=."
                )


def _gather_parts(equations: dict[str, BuiltEquation], names: list[str]) -> _Parts:
    """Place every equation's parts in the system whose parameters are ``names``."""
    position_of = {name: j for j, name in enumerate(names)}
    gathered = _Parts([], [], [], basis=np.zeros((len(names), len(names))))
    for name, equation in equations.items():
        positions = np.array([position_of[parameter] for parameter in equation.names], dtype=int)
        gathered.basis[np.ix_(positions, positions)] = equation.basis
        for residual, instruments in equation.parts():
            gathered.parts.append(Part(residual, instruments.columns, positions))
            gathered.instruments.append(instruments)
            gathered.equation_of_part.append(name)
    return gathered


def _list_moments(instruments: list[Instruments], equation_of_part: list[str]) -> list[_Moment]:
    """All moments, in the order of the parts' instruments."""
    moments = []
    for part, (its_instruments, equation) in enumerate(zip(instruments, equation_of_part)):
        for place, name in zip(its_instruments.places, its_instruments.names):
            moments.append(_Moment(part, place, prefix_of(equation) + name))
    return moments


def _rows_of_parts(parts: list[Part], n: int) -> Array | None:
    """An n x parts mask of the rows on which each part holds; None if all hold on every row."""
    residuals = [part.equation for part in parts]
    # ``OnRows`` wraps an equation that holds only on the rows that its ``inside`` marks.
    if not any(isinstance(residual, OnRows) for residual in residuals):
        return None
    every_row = np.ones(n, dtype=bool)
    masks = [each.inside if isinstance(each, OnRows) else every_row for each in residuals]
    return np.column_stack(masks)


def _identified(
    source: Source, names: list[str], moments: list[_Moment], notes: list[str], *, drop: bool
) -> tuple[Source, list[_Moment]]:
    """The source, checked for identification and well conditioned; and the moments that it keeps.

    With ``drop``, the moments that other parts imply are dropped first, and noted in ``notes``.
    """
    second_point = preparation.point_near_start(source)
    if drop:
        moment_names = [moment.name for moment in moments]
        source, kept = preparation.drop_redundant_moments(source, moment_names, notes, second_point)
        moments = [moments[j] for j in kept]
    preparation.check_identified(source, names, second_point)
    return preparation.well_conditioned(source, second_point), moments


def _sequential_stages(
    parts: list[Part], formula_of_part: list[str], moments: list[_Moment]
) -> tuple[Stage, ...]:
    """The stages of sequential GMM: for each formula, its parts, new parameters and moments."""
    part_of_moment = [moment.part for moment in moments]
    stages = []
    earlier_parameters: set[int] = set()
    for formula in dict.fromkeys(formula_of_part):
        its_parts = tuple(j for j, name in enumerate(formula_of_part) if name == formula)
        its_moments = tuple(np.flatnonzero(np.isin(part_of_moment, its_parts)).tolist())
        its_parameters = {position for j in its_parts for position in parts[j].positions.tolist()}
        new_parameters = tuple(sorted(its_parameters - earlier_parameters))
        stages.append(Stage(formula, its_parts, new_parameters, its_moments))
        earlier_parameters |= its_parameters
    return tuple(stages)
