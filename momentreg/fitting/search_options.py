"""The options of the search, which every method takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import choice, count, number, position
from momentreg.errors import OptionError
from momentreg.estimators.problem import Problem
from momentreg.estimators.quadratic import one_step
from momentreg.estimators.search import scattered
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array

SEARCH_OPTIONS = ("multistart", "on_failure", "maxiter")


@dataclass(frozen=True)
class SearchOptions:
    start: Any
    multistart: int | None
    on_failure: str
    maxiter: int

    def applied(self, built: Built, problem: Problem) -> Problem:
        """The problem with its start, its further starting points and its limit."""
        source = problem.source
        if self.start is not None:
            source = replace(source, start=_start(built, self.start))
        problem = replace(problem, source=source, maxiter=self.maxiter)
        if self.multistart is None:
            return problem
        # A linear model's own start is arbitrary, so the points are scattered about its estimate.
        linear = source.moments.linear and source.conditioning is None
        centre = one_step(problem).x if linear else None
        starts = scattered(source, self.multistart - 1, centre) or [source.start]
        if self.start is not None:
            starts.append(source.start)
        return replace(problem, starts=starts)


def search_options(
    start: Any, multistart: Any = None, on_failure: Any = "raise", maxiter: Any = 200
) -> SearchOptions:
    return SearchOptions(
        start,
        None if multistart is None else count(multistart, "multistart"),
        choice(on_failure, ("raise", "warn"), "on_failure"),
        count(maxiter, "maxiter"),
    )


def _start(built: Built, start: Any) -> Array:
    coordinates, names = built.source.coordinates, built.param_names
    values = coordinates.to_user(built.source.start)
    if not hasattr(start, "items"):
        if np.shape(start) != (len(names),):
            raise OptionError(
                f"start must be a dict by name, or {len(names)} values in the order {names}."
            )
        start = dict(zip(names, np.asarray(start).tolist()))
    for name, value in start.items():
        j = position(name, names, "parameter in start")
        values[j] = number(value, f"The start of {name}")
        if not coordinates.lower[j] <= values[j] <= coordinates.upper[j]:
            raise OptionError(f"The start {value:g} of {name} is outside its bounds.")
    return coordinates.from_user(values)
