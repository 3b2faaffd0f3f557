"""Join built equations into one set of moments over one vector of parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import listing, suggestion
from momentreg.errors import DataError, FormulaError
from momentreg.formula.equations import (
    prefix_of,
)
from momentreg.models import preparation
from momentreg.models.constraints import constrained
from momentreg.models.equations.context import BuiltEquation, Context
from momentreg.moments.instrumented import Instrumented, LinearEquation, Part
from momentreg.moments.nonlinear.subsets import OnRows
from momentreg.moments.source import Conditioning, Source, Stage
from momentreg.numerics.arrays import ALL, Array


def join(
    built: dict[str, BuiltEquation],
    context: Context,
    params: dict[str, float],
    bounds: Any,
    points: Conditioning | None,
    constraints: Sequence[str] = (),
    blocks: Mapping[str, str] | None = None,
    payoffs: Mapping[str, Array] | None = None,
) -> tuple[Source, list[str], list[str]]:
    """The model's moments, with the names of its parameters and of its moments.

    ``blocks`` gives the formula that each equation came from, and ``payoffs`` its placeholder.
    """
    names = parameter_order(built, params)
    number_of, basis = {name: j for j, name in enumerate(names)}, np.zeros((len(names),) * 2)
    parts: list[Part] = []
    owners, bases, moment_names, places = [], [], [], []
    for name, equation in built.items():
        positions = np.array([number_of[own] for own in equation.names], dtype=int)
        basis[np.ix_(positions, positions)] = equation.basis
        # An equation with only absorbed effects has no moment, but its residual is still a part.
        its_parts = equation.parts() or [(equation.equation, equation.instruments)]
        for residual, instruments in its_parts:
            places += [(len(parts), place) for place in instruments.places]
            parts.append(Part(residual, instruments.columns, positions))
            owners.append(name)
            bases.append(instruments.basis)
            moment_names += [prefix_of(name) + own for own in instruments.names]
    coordinates = preparation.coordinates(basis, names, bounds, params)
    start = np.clip([params.get(name, 0.0) for name in names], coordinates.lower, coordinates.upper)
    moving = any(equation.more for equation in built.values())
    subsets = any(isinstance(part.equation, OnRows) for part in parts)
    source = Source(
        Instrumented(parts, len(names)),
        coordinates,
        linalg.block_diag(*bases),
        coordinates.from_user(start) if start.any() else start,
        steps=tuple(context.steps),
        conditioning=points,
        weighted=context.sample.weight is not None,
        kinked=any(part.equation.kinked for part in parts),
        instruments_hold_parameters=moving,
        payoffs=tuple((payoffs or {}).get(name) for name in owners),
        root_weight=context.sample.root_weight if payoffs else None,
        inside=_own_rows(parts, context.table.n) if subsets and not moving else None,
    )
    kept = list(range(len(moment_names)))
    # Linear equations have had their ranks checked one by one.
    nonlinear = not all(isinstance(part.equation, LinearEquation) for part in parts)
    if nonlinear or constraints:
        with np.errstate(all="ignore"):
            if nonlinear:
                check_start(
                    [(o, built[o]) for o in owners], parts, source.start, dict(zip(names, start))
                )
            source = constrained(source, names, constraints, context.notes)
            other = preparation.nearby(source)
            if nonlinear and len(parts) > 1 and points is None:
                source, kept = preparation.drop_redundant(
                    source, moment_names, context.notes, other
                )
            preparation.check_identified(source, names, other)
            source = preparation.well_conditioned(source, other)
    order = sorted(range(len(kept)), key=lambda j: places[kept[j]])
    labels = [(blocks or {}).get(name, name) for name in owners]
    stages = _stages(labels, parts, [places[kept[j]][0] for j in order])
    source = replace(source, moment_basis=source.moment_basis[order], stages=stages)
    return preparation.boxed(source), names, [moment_names[kept[j]] for j in order]


def _own_rows(parts: list[Part], n: int) -> Array:
    """A column for each part, which marks the rows on which it holds."""
    equations = [part.equation for part in parts]
    everywhere = np.ones(n, dtype=bool)
    return np.column_stack([e.inside if isinstance(e, OnRows) else everywhere for e in equations])


def _stages(blocks: list[str], parts: list[Part], part_of_moment: list[int]) -> tuple[Stage, ...]:
    out: list[Stage] = []
    seen: set[int] = set()
    for block in dict.fromkeys(blocks):
        own = tuple(j for j, label in enumerate(blocks) if label == block)
        used = {position for j in own for position in parts[j].positions.tolist()}
        named = tuple(np.flatnonzero(np.isin(part_of_moment, own)).tolist())
        out.append(Stage(block, own, tuple(sorted(used - seen)), named))
        seen |= used
    return tuple(out)


def parameter_order(built: dict[str, BuiltEquation], params: dict[str, float]) -> list[str]:
    """The scalars in the order of ``params``, then the coefficients equation by equation."""
    found = list(dict.fromkeys(name for equation in built.values() for name in equation.names))
    for name in params:
        if name not in found:
            raise FormulaError(
                f"params names {name!r}, which no equation uses. {suggestion(name, found)}"
            )
    if not found and not any(equation.view.absorbed for equation in built.values()):
        raise FormulaError("The model has no parameters. Name them in params=, as in {'mu': 0}.")
    scalars = {name for equation in built.values() for name in equation.names[: equation.scalars]}
    return [name for name in params if name in scalars] + [
        name for name in found if name not in scalars
    ]


def check_start(
    built: list[tuple[str, BuiltEquation]], parts: list[Part], start: Array, named: dict[str, float]
) -> None:
    for (name, equation), part in zip(built, parts):
        residual = part.equation.at(start[part.positions], ALL)
        for what, rows in (("residual", residual.value[:, None]), ("derivative", residual.slope())):
            bad = int((~np.isfinite(rows).all(axis=1)).sum())
            if bad:
                values = listing(f"{own}={named[own]:g}" for own in equation.names)
                title = repr(name) if name else f"for {equation.view.label or 'the residual'}"
                raise DataError(
                    f"In the equation {title}, the {what} is not finite in {bad:,} rows at the "
                    f"starting values {values}. Give other values in params=."
                )
