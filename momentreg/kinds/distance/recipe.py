"""A model for some moments of the data."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import choice, listing, number, several
from momentreg.data.frames import own_copy
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import DataError, IdentificationError, NotApplicableError, OptionError
from momentreg.formula.expressions import Expression
from momentreg.kinds.distance.data import read_moments
from momentreg.kinds.distance.model import UserModel, frozen
from momentreg.kinds.distance.moments import DistanceMoments, WeightedMeans
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.features import Advice, Feature
from momentreg.models.formula_arguments import Bounds
from momentreg.models.recipe import Recipe
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.separable import Separable
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, scaled

_JUMPS = "If the model jumps, as simulated choices do, pass step='auto' or smooth the indicator."
_LOCAL = "Try step='auto', more simulations, or bounds= with multistart=."
_NO_ROWS = "A published vector of moments has no rows, which this needs. Pass the rows themselves"
_ROUNDS = 3


@dataclass(frozen=True, kw_only=True)
class DistanceArguments:
    """The arguments of ``Model.from_moments``, not yet checked. It documents each one."""

    model: Callable[..., Any]
    moments: Any
    params: Mapping[str, float]
    cov: Any
    draws: Any
    simulations: float | None
    step: Any
    jacobian: Callable[..., Any] | None
    bounds: Bounds | None
    weights: Any
    entity: Any
    time: Any


class DistanceRecipe(Recipe):
    """The user's model and the moments of the data that it should match, checked."""

    def __init__(self, arguments: DistanceArguments) -> None:
        self.function, self.jacobian = arguments.model, arguments.jacobian
        if not callable(self.function) or not (self.jacobian is None or callable(self.jacobian)):
            raise OptionError("model and jacobian must be functions of theta, and of any draws.")
        self.params = preparation.starting_values(arguments.params)
        if not self.params:
            raise OptionError("params must name at least one parameter, as in {'a': 0.0}.")
        rows, self.published = read_moments(arguments.moments, arguments.cov)
        about_rows = {
            "weights": arguments.weights,
            "entity": arguments.entity,
            "time": arguments.time,
        }
        for name, value in about_rows.items():
            if self.published and value is not None:
                raise NotApplicableError(f"{_NO_ROWS}, or leave out {name}=.")
        self.index = None if self.published else getattr(rows, "index", None)
        inherited = getattr(arguments.moments, "cautions", ()) if self.published else ()
        self.cautions = tuple(f"In the fit that gave the moments: {text}" for text in inherited)
        self.table = Table(rows, arguments.entity, arguments.time)
        roles = [value for value in about_rows.values() if isinstance(value, str)]
        self.names = [name for name in self.table.frame.names if name not in roles]
        self.weights, self.bounds = own_copy(arguments.weights), copy.deepcopy(arguments.bounds)
        self.arguments = () if arguments.draws is None else (frozen(arguments.draws),)
        self.simulations = arguments.simulations
        if self.simulations is not None and self.simulations != math.inf:
            number(self.simulations, "simulations", 0)
        self.start, self.rounds = np.array(list(self.params.values())), 0
        self.steps = self._steps(arguments.step)

    def _steps(self, step: Any) -> Array | None:
        if step is None:
            return None
        if self.jacobian is not None:
            raise OptionError("step= is for a model that jumps, which has no jacobian=. Give one.")
        if isinstance(step, str):
            choice(step, ("auto",), "step")
            self.rounds = _ROUNDS - 1
            return 0.1 * np.maximum(np.abs(self.start), 1.0)
        if hasattr(step, "items") and set(step.keys()) == set(self.params):
            step = [step[name] for name in self.params]
        sizes = [] if hasattr(step, "items") else several(step)
        if len(sizes) not in (1, len(self.params)):
            raise OptionError(f"step is 'auto', or a size for each of {listing(self.params)}.")
        return np.array([number(size, "step", 0) for size in sizes]) * np.ones(len(self.params))

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        return {"center": True, "weight_matrix": "diagonal"}

    def check_method(self, method: str, on_units: bool, center: bool) -> None:
        if self.steps is not None and method not in ("onestep", "gmm"):
            raise NotApplicableError(
                f"With step=, the methods are 'onestep' and 'gmm', not {method!r}."
            )
        if self.published and (on_units or not center):
            raise NotApplicableError(f"{_NO_ROWS}, or use 'gmm' or 'onestep' with center=True.")

    def refined(self, params: Array, errors: Array) -> Recipe:
        """The next round starts at this estimate, with steps of two standard errors."""
        assert self.steps is not None
        out = copy.copy(self)
        out.steps = np.where(errors > 0, 2 * errors, self.steps)
        out.start, out.rounds = params, self.rounds - 1
        return out

    def warnings_at(
        self, built: Built, params: Array, errors: Callable[[], Array]
    ) -> tuple[str, ...]:
        """A share among smooth moments has no small difference, yet the search converges."""
        moments, distance = built.source.moments, built.source.separable
        assert distance is not None
        spread = distance.data.at(params).rows().std(axis=0) / moments.n**0.5
        with np.errstate(all="ignore"):
            missed, flat = (
                np.array(self.names)[own] for own in distance.model.uneven(params, errors(), spread)
            )
        cure = _JUMPS if self.steps is None else "Use step='auto', or a wider step."
        if self.jacobian is not None:
            cure += " With step=, leave out jacobian=."
        if len(flat) and (self.arguments or self.simulations or self.steps is not None):
            raise DataError(
                f"The model's {listing(flat)} has no derivative at the estimate, yet changes "
                "within "
                f"two standard errors, so the errors would be wrong. {cure}"
            )
        message = (
            f"The model's {listing(missed)} is far from linear within two standard errors, so the "
            f"errors may be wrong. {cure}"
        )
        return (message,) * bool(len(missed))

    def build(self, gaps: Mapping[str, Array]) -> Built:
        with np.errstate(all="ignore"):
            return self._build(gaps)

    def _build(self, gaps: Mapping[str, Array]) -> Built:
        columns, names = [Expression.column(name) for name in self.names], list(self.params)
        sample = select(self.table, {**self.table.gaps(columns), **gaps}, self.weights)
        sample.require_more_rows_than(1, "mean")
        rows = np.array([sample.table.numbers(column, {}) for column in columns]).T
        coordinates = preparation.coordinates(np.eye(len(names)), names, self.bounds, self.params)
        model = self._model(sample, coordinates, rows.std(axis=0))
        weight, by_row, identity = (
            sample.weights_or_ones(),
            len(model(self.start)) > 1,
            np.eye(len(columns)),
        )
        means = WeightedMeans(rows, weight)
        data = means.linearised(np.ones(len(rows)))
        # Without weights the linearised rows are the same under every mass.
        refitted = None if self.weights is None else means
        if by_row:
            moments = DistanceMoments(scaled(rows, weight), model, len(names), share=weight)
        else:
            moments = DistanceMoments(data, model, len(names), means=refitted)
        inflation, spread = self._inflation(by_row), data.std(axis=0)
        source = Source(
            moments,
            coordinates,
            identity,
            self.start,
            first_root=np.diag(1 / np.where(spread > 0, spread, 1.0)) / len(rows) ** 0.5,
            weighted=self.weights is not None,
            separable=Separable(
                DistanceMoments(data, None, len(names), means=refitted),
                self.published,
                inflation,
                model.jumps,
                model,
            ),
        )
        self._require_identified(source)
        return Built(
            preparation.boxed(source),
            sample,
            names,
            self.names,
            description=tuple(self._description(by_row, model)),
            refusals=self._refusals(),
            cautions=self.cautions,
            advice=Advice(on_failure=_LOCAL if model.jumps else _JUMPS),
        )

    def _model(self, sample: Sample, coordinates: Coordinates, spread: Array) -> UserModel:
        smooth = 1e-4 * np.where(self.start == 0, 1.0, np.abs(self.start))
        model = UserModel(
            self.function,
            self.jacobian,
            self.arguments,
            self.names,
            0 if self.published else len(self.table.frame),
            sample.table.rows,
            smooth if self.steps is None else self.steps,
            self.steps is not None,
            coordinates.lower,
            coordinates.upper,
            spread,
            self.index,
        )
        first = model(self.start)
        if not np.isfinite(first).all():
            lost = listing(np.array(self.names)[~np.isfinite(first).all(axis=0)])
            raise DataError(
                f"The model's {lost} is not finite at the starting values {self.params}. Give "
                "others."
            )
        if not np.allclose(first, model.evaluate(self.start), rtol=1e-12, atol=0):
            raise DataError(
                "Two calls of the model at the same parameters differ. Draw its shocks once, "
                "outside it, and pass them as draws=."
            )
        if not model.jumps:
            model.calibrate(self.start)
        if self.jacobian is not None:
            given, own = (
                slopes.mean(axis=0)
                for slopes in (model.slopes(self.start), model.differences(self.start))
            )
            slack = 1e-4 * np.abs(own) + 1e-9 * np.abs(first).mean(axis=0)[:, None] / model.steps
            if (
                wrong := (np.abs(given - own) > slack + 1e-8 * np.abs(own).max(axis=0)).any(axis=0)
            ).any():
                raise DataError(
                    "The jacobian function disagrees with finite differences of the model in "
                    f"{listing(np.array(list(self.params))[wrong])}. Correct it, or leave it out."
                )
        return model

    def _inflation(self, by_row: bool) -> float:
        if by_row and self.simulations is not None:
            raise OptionError(
                "The model returns a row for each observation, so the differences already hold the "
                "noise of simulation. Leave out simulations=."
            )
        if self.arguments and self.simulations is None and not by_row:
            raise OptionError(
                "draws= needs simulations=, the simulated sample's size over the data's. Give "
                "math.inf if the draws add no noise."
            )
        return 1 + 1 / (self.simulations or math.inf)

    def _require_identified(self, source: Source) -> None:
        """Differences can cost minutes, so the search itself is left to find any other flaw."""
        moments = source.moments
        if moments.q < moments.k:
            raise IdentificationError(
                f"The model is under-identified: {moments.k} parameters ({listing(self.params)}) "
                f"but {moments.q} moment(s). Add moments."
            )

    def _description(self, by_row: bool, model: UserModel) -> Iterator[tuple[str, str]]:
        kind = "simulated moments" if self.arguments or self.simulations else "minimum distance"
        yield "Model", kind + ", given covariates" * by_row
        if self.simulations is not None:
            yield (
                "Simulations",
                f"{self.simulations:g}; variances times {self._inflation(False):.4g}",
            )
        if model.jumps:
            yield "Steps", listing(f"{name}: {h:.3g}" for name, h in zip(self.params, model.steps))

    def _refusals(self) -> dict[Feature, str]:
        out = (
            {Feature.ROWS: f"{_NO_ROWS}; the only bootstrap here is kind='parametric'."}
            if self.published
            else {}
        )
        if self.steps is not None:
            out[Feature.MISSPECIFIED] = (
                "misspecified=True needs second derivatives, which a model that jumps lacks. Use "
                "bootstrap(), or smooth the model."
            )
        return out
