"""The arguments of ``Model.fit`` that control the search for an estimate, under every method."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.checks import choice, count, number, plural, position
from momentreg.errors import OptionError
from momentreg.estimators.problem import DEFAULT_MAXITER, Problem
from momentreg.estimators.quadratic import one_step
from momentreg.estimators.search import scattered_starts
from momentreg.models.built import Built
from momentreg.numerics.arrays import Array

#: The keywords that belong to the search, apart from ``start``, which is a named argument.
SEARCH_OPTIONS = ("multistart", "on_failure", "maxiter")


@dataclass(frozen=True)
class SearchOptions:
    """Where a search starts, how long it may run, and what happens if it fails.

    Attributes
    ----------
    start : mapping, sequence or None
        The user's starting values, still unchecked, as that needs the names of the parameters.
    multistart : int or None
        How many starting points to try.
    on_failure : str
        "raise" or "warn", for a search that does not converge.
    maxiter : int
        The most iterations of a search.
    """

    start: Any
    multistart: int | None
    on_failure: str
    maxiter: int

    def apply_to(self, built: Built, problem: Problem) -> Problem:
        """The problem with this start, any further starting points, and this ``maxiter``."""
        source = problem.source
        if self.start is not None:
            source = replace(source, start=_starting_theta(built, self.start))
        problem = replace(problem, source=source, maxiter=self.maxiter)
        if self.multistart is None:
            return problem

        # A linear model's own start is arbitrary, so the points are scattered about its estimate.
        is_linear = source.moments.linear and source.conditioning is None
        centre = one_step(problem).x if is_linear else None  # One-step GMM's theta.
        starts = scattered_starts(source, self.multistart - 1, centre)
        if not starts:  # As with multistart=1.
            starts = [source.start]
        if self.start is not None:
            starts.append(source.start)
        return replace(problem, starts=starts)


def search_options(
    start: Any = None,
    multistart: Any = None,
    on_failure: Any = "raise",
    maxiter: Any = DEFAULT_MAXITER,
) -> SearchOptions:
    """Check the user's options of the search, and fill in the defaults."""
    return SearchOptions(
        start=start,
        multistart=None if multistart is None else count(multistart, "multistart"),
        on_failure=choice(on_failure, ("raise", "warn"), "on_failure"),
        maxiter=count(maxiter, "maxiter"),
    )


def _starting_theta(built: Built, start: Any) -> Array:
    """Check the user's starting values, and convert them to theta.

    ``start`` is a value for each parameter in order, or a mapping by name. Parameters that a
    mapping leaves out keep the model's own start.
    """
    coordinates = built.source.coordinates
    names = built.param_names
    params = coordinates.to_user(built.source.start)
    if not hasattr(start, "items"):
        if np.shape(start) != (len(names),):
            raise OptionError(
                f"start must be a dict by name, or {len(names)} {plural('value', len(names))} in "
                f"the order {names}."
            )
        start = dict(zip(names, np.asarray(start).tolist()))
    for name, value in start.items():
        j = position(name, names, "parameter in start")
        params[j] = number(value, f"The start of {name}")
        if not coordinates.lower[j] <= params[j] <= coordinates.upper[j]:
            raise OptionError(
                f"The start {value:g} of {name} is outside its bounds, which are "
                f"{coordinates.lower[j]:g} and {coordinates.upper[j]:g}."
            )
    return coordinates.from_user(params)
