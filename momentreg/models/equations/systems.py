"""Join built equations into one set of moments over one vector of parameters."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from momentreg.checks import listing, suggestion
from momentreg.errors import DataError, FormulaError
from momentreg.formula.equations import (
    prefix_of,
)
from momentreg.models.shared import preparation
from momentreg.models.shared.context import BuiltEquation, Context
from momentreg.moments.instrumented import Instrumented, LinearEquation, Part
from momentreg.moments.source import Conditioning, Source
from momentreg.numerics.arrays import ALL, Array


def join(
    built: dict[str, BuiltEquation],
    context: Context,
    params: dict[str, float],
    bounds: Any,
    points: Conditioning | None,
) -> tuple[Source, list[str], list[str]]:
    """The model's moments, with the names of its parameters and of its moments."""
    names = parameter_order(built, params)
    basis, parts = np.zeros((len(names),) * 2), []
    moment_names, places = [], []
    for number, (name, equation) in enumerate(built.items()):
        positions = np.array([names.index(own) for own in equation.names], dtype=int)
        basis[np.ix_(positions, positions)] = equation.basis
        instruments = equation.instruments
        parts.append(Part(equation.equation, instruments.columns, positions))
        moment_names += [prefix_of(name) + own for own in instruments.names]
        places += [(number, place) for place in instruments.places]
    coordinates = preparation.coordinates(basis, names, bounds, params)
    start = np.clip([params.get(name, 0.0) for name in names], coordinates.lower, coordinates.upper)
    source = Source(
        Instrumented(parts, len(names)),
        coordinates,
        linalg.block_diag(*(equation.instruments.basis for equation in built.values())),
        coordinates.from_user(start) if start.any() else start,
        steps=tuple(context.steps),
        conditioning=points,
        weighted=context.sample.weight is not None,
        kinked=any(part.equation.kinked for part in parts),
    )
    kept = list(range(len(moment_names)))
    # Linear equations have had their ranks checked one by one.
    if not all(isinstance(part.equation, LinearEquation) for part in parts):
        with np.errstate(all="ignore"):
            check_start(built, parts, source.start, dict(zip(names, start)))
            other = preparation.nearby(source)
            if len(built) > 1 and points is None:
                source, kept = preparation.drop_redundant(
                    source, moment_names, context.notes, other
                )
            preparation.check_identified(source, names, other)
            source = preparation.well_conditioned(source, other)
    order = sorted(range(len(kept)), key=lambda j: places[kept[j]])
    source = replace(source, moment_basis=source.moment_basis[order])
    return preparation.boxed(source), names, [moment_names[kept[j]] for j in order]


def parameter_order(built: dict[str, BuiltEquation], params: dict[str, float]) -> list[str]:
    """The scalars in the order of ``params``, then the coefficients equation by equation."""
    found = list(dict.fromkeys(name for equation in built.values() for name in equation.names))
    for name in params:
        if name not in found:
            raise FormulaError(
                f"params names {name!r}, which no equation uses. {suggestion(name, found)}"
            )
    if not found:
        raise FormulaError("The model has no parameters. Name them in params=, as in {'mu': 0}.")
    scalars = {name for equation in built.values() for name in equation.names[: equation.scalars]}
    return [name for name in params if name in scalars] + [
        name for name in found if name not in scalars
    ]


def check_start(
    built: dict[str, BuiltEquation], parts: list[Part], start: Array, named: dict[str, float]
) -> None:
    for (name, equation), part in zip(built.items(), parts):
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
