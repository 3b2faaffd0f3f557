"""Build a minimum-distance model, from the arguments of ``Model.from_moments`` to its moments.

The user gives q moments of the data, and a function mu(theta) that predicts them from k parameters.
The model's moments are the first less the second. There are a few variations:

- The data moments are the means of rows, or a *published* vector with its covariance. Such a vector
  is turned into artificial rows, on which only plain GMM has a meaning.
- The function returns one vector, or works *by row*: it returns one for each observation.
- It is *simulated*, from random draws that stay fixed. With ``simulations`` simulated
  observations for each real one, their noise multiplies every variance by ``1 + 1 / simulations``.
- It *jumps*, as a share of simulated choices does. The user says so with ``step=``, and it is then
  differenced over those wide steps.

The parameters and moments are not rescaled, so theta is the user's own parameters.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np

from momentreg.checks import choice, listing, number, plural, several
from momentreg.data.reading.frames import name_or_copy
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import IdentificationError, NotApplicableError, OptionError
from momentreg.formula.expressions import Expression
from momentreg.kinds.distance import messages
from momentreg.kinds.distance.data import read_moments
from momentreg.kinds.distance.model import UserModel, read_only_copy
from momentreg.kinds.distance.moments import DistanceMoments, WeightedMeans
from momentreg.kinds.distance.output import OutputReader
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.formula_arguments import Bounds
from momentreg.models.recipe import Recipe
from momentreg.moments.coordinates import Coordinates
from momentreg.moments.separable import Separable
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.newton import Box

# step="auto" starts with steps of this share of each starting value, or of one if that is larger.
_AUTO_STEP_SHARE = 0.1
# It then fits again this many times, each with steps of two standard errors from the fit before.
_AUTO_REFITS = 2
# For a smooth model, the first guess at a step is this share of the starting value.
_SMOOTH_STEP_SHARE = 1e-4


@dataclass(frozen=True, kw_only=True)
class DistanceArguments:
    """The arguments of ``Model.from_moments``, not yet checked. That method documents each one."""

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


@dataclass(frozen=True, kw_only=True)
class BuiltDistance(Built):
    """A built model, with the ``source_cautions`` of any fitted result that gave its moments."""

    source_cautions: tuple[str, ...] = ()


class DistanceRecipe(Recipe):
    """The user's function and the moments of the data that it should match, checked.

    Attributes
    ----------
    function, jacobian
        The user's function, and the one for its derivatives or None.
    extra_arguments : tuple
        What follows theta in each call of them: the random draws, or nothing.
    params : dict
        The user's starting values, by name.
    start : array of k
        Where the search starts: at those values, or at the last estimate under ``step="auto"``.
    table : Table
        The rows whose means are the data moments.
    moment_names : list of str
        The columns of the table that are moments.
    published : bool
        Whether the rows are artificial.
    data_index
        The labels of the user's rows, or None.
    cautions : tuple of str
        Those of the fitted result that supplied the data moments, if one did.
    steps : array of k, or None
        The wide steps of a model that jumps.
    rounds : int
        How many more times the model is to be fitted and ``refined`` before the final fit.
    simulations, weights, bounds
        The arguments of those names.
    """

    def __init__(self, arguments: DistanceArguments) -> None:
        _check_functions(arguments)
        self.function = arguments.model
        self.jacobian = arguments.jacobian
        self.params = _checked_params(arguments.params)
        self.start = np.array(list(self.params.values()))

        rows, self.published = read_moments(arguments.moments, arguments.cov)
        if self.published:
            _refuse_row_options(arguments)
        self.data_index = None if self.published else getattr(rows, "index", None)
        self.cautions = tuple(getattr(arguments.moments, "cautions", ())) if self.published else ()
        self.table = Table(rows, arguments.entity, arguments.time)
        self.moment_names = _moment_columns(self.table, arguments)

        # Copies, so that the model does not change if the user later changes these objects.
        self.weights = name_or_copy(arguments.weights)
        self.bounds = copy.deepcopy(arguments.bounds)
        self.extra_arguments = () if arguments.draws is None else (read_only_copy(arguments.draws),)

        self.simulations = _checked_simulations(arguments.simulations)
        self.steps = _checked_steps(arguments, list(self.params), self.start)
        self.rounds = _AUTO_REFITS if isinstance(arguments.step, str) else 0

    @property
    def jumps(self) -> bool:
        """Whether the user said that the model jumps, by giving ``step=``."""
        return self.steps is not None

    @property
    def simulated(self) -> bool:
        """Whether the user gave ``draws=`` or ``simulations=``."""
        return bool(self.extra_arguments) or self.simulations is not None

    # Building.

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The model without the rows that ``gaps`` marks. This calls the user's function."""
        param_names = list(self.params)
        with np.errstate(all="ignore"):
            sample, rows = self._sample_and_rows(gaps)
            coordinates = preparation.bounded_coordinates(
                np.eye(len(param_names)), param_names, self.bounds, self.params
            )
            model = self._user_model(sample, rows, coordinates)
            # Check the function at the start, and choose its steps if it is smooth.
            model.prepare(self.start, self.params)
            by_row = model.is_by_row(self.start)
            source = self._source(model, sample, rows, coordinates, by_row=by_row)
            self._require_enough_moments()
            source = preparation.boxed(source)

        return BuiltDistance(
            source,
            sample,
            param_names,
            self.moment_names,
            description=messages.description(
                model,
                param_names,
                self.simulations,
                source.inflation,
                simulated=self.simulated,
                by_row=by_row,
            ),
            source_cautions=self.cautions,
            takes_bounds=True,
            refusals=messages.refusals(published=self.published, jumps=self.jumps),
            advice=messages.advice(jumps=self.jumps),
        )

    def _sample_and_rows(self, gaps: Mapping[str, Array]) -> tuple[Sample, Array]:
        """Choose the complete rows, and read their n x q values."""
        columns = [Expression.column(name) for name in self.moment_names]
        sample = select(self.table, {**self.table.gaps(columns), **gaps}, self.weights)
        sample.require_more_rows_than(1, "mean")
        return sample, np.array([sample.table.numbers(column, {}) for column in columns]).T

    def _user_model(self, sample: Sample, rows: Array, coordinates: Coordinates) -> UserModel:
        """Wrap the user's function in an object that caches its values and differentiates it."""
        steps = self.steps
        if steps is None:
            steps = _SMOOTH_STEP_SHARE * np.where(self.start == 0, 1.0, np.abs(self.start))
        reader = OutputReader(
            names=self.moment_names,
            n_data_rows=0 if self.published else len(self.table.frame),
            sample_rows=sample.table.rows,
            data_index=self.data_index,
        )
        return UserModel(
            function=self.function,
            jacobian=self.jacobian,
            extra_arguments=self.extra_arguments,
            reader=reader,
            jumps=self.jumps,
            steps=steps,
            bounds=Box(coordinates.lower, coordinates.upper),
            data_std=rows.std(axis=0),
        )

    def _source(
        self,
        model: UserModel,
        sample: Sample,
        rows: Array,
        coordinates: Coordinates,
        *,
        by_row: bool,
    ) -> Source:
        """The moments of the n x q data ``rows`` less the model; and each of the two alone."""
        n, q = rows.shape
        k = len(self.params)
        weight = sample.weights_or_ones()
        means = WeightedMeans(rows, weight)
        # Rows whose plain mean is the weighted mean of the data. A bootstrap draw must make them
        # anew, except without weights, when they are the same under every mass.
        data = means.linearised(np.ones(n))
        means_to_refit = None if self.weights is None else means
        if by_row:
            moments = DistanceMoments(scale_rows(rows, weight), model, k, model_weight=weight)
        else:
            moments = DistanceMoments(data, model, k, means=means_to_refit)

        separable = Separable(
            data=DistanceMoments(data, model=None, k=k, means=means_to_refit),
            published=self.published,
            inflation=self._variance_inflation(by_row=by_row),
            jumps=self.jumps,
            model=model,
        )
        std = data.std(axis=0)
        return Source(
            moments,
            coordinates,
            moment_basis=np.eye(q),
            start=self.start,
            # Each moment is weighted by its inverse variance, so that its scale does not matter.
            one_step_root=np.diag(1 / np.where(std > 0, std, 1.0)) / n**0.5,
            weighted=self.weights is not None,
            separable=separable,
            model_name="a model from Model.from_moments",
        )

    def _variance_inflation(self, *, by_row: bool) -> float:
        """``1 + 1 / simulations``, after checking that the argument is given just if needed."""
        if self.simulations is not None:
            if by_row:
                raise OptionError(
                    "The model returns a row for each observation, so the standard errors already "
                    "include the noise of simulation. Leave out simulations=."
                )
            return 1 + 1 / self.simulations
        if self.extra_arguments and not by_row:
            raise OptionError(
                "draws= needs simulations=, which is the size of the simulated sample divided by "
                "that of the data. Give simulations=math.inf if the draws add no noise."
            )
        return 1.0

    def _require_enough_moments(self) -> None:
        """Raise an error if there are fewer moments than parameters.

        Derivatives can cost minutes, so any other lack of identification is left to the search.
        """
        q = len(self.moment_names)
        k = len(self.params)
        if q < k:
            raise IdentificationError(
                f"The model is under-identified: it has {k} {plural('parameter', k)} "
                f"({listing(self.params)}) but {q} {plural('moment', q)}. Add moments."
            )

    # Fitting.

    def method_defaults(self, covariance_chosen: bool) -> dict[str, Any]:
        """Centre the moments, and weight them by their inverse variances alone.

        Once centred, the covariance of the data less one vector does not depend on theta. The
        diagonal weight matrix, unlike the identity, does not depend on the scales of the moments.
        """
        return {"center": True, "weight_matrix": "diagonal"}

    def check_method(self, method: str, needs_independent_units: bool, center: bool) -> None:
        """Refuse a method that needs a smooth model, or real rows, where these are lacking.

        The artificial rows of a published vector have only the right mean and centred covariance.
        So they cannot serve a method that does not ``center`` them. Nor can they serve one that
        ``needs_independent_units``, such as empirical likelihood, which reweights the rows.
        """
        if self.jumps and method not in ("onestep", "gmm"):
            raise NotApplicableError(
                f"A model with step= cannot be fitted by {method!r}. Use 'onestep' or 'gmm'."
            )
        if self.published and (needs_independent_units or not center):
            raise NotApplicableError(
                f"{messages.NEEDS_ROWS}, or use 'gmm' or 'onestep' with center=True."
            )

    def refined(self, params: Array, errors: Array) -> Recipe:
        """A recipe that starts at this estimate, with steps of two standard errors."""
        assert self.steps is not None
        next_round = copy.copy(self)
        next_round.start = params
        next_round.steps = np.where(errors > 0, 2 * errors, self.steps)
        next_round.rounds = self.rounds - 1
        return next_round

    def warnings_at(
        self, built: Built, params: Array, errors: Callable[[], Array]
    ) -> tuple[str, ...]:
        """Check that each of the model's moments is nearly linear within two standard errors.

        Convergence does not show this. If one moment jumps and the others are smooth, its
        derivative is zero, yet the search converges on the others.
        """
        separable = built.source.separable
        assert separable is not None
        data_errors = separable.data.at(params).rows().std(axis=0) / built.source.moments.n**0.5
        # An uneven moment is far from linear. A flat one also has a derivative of zero.
        with np.errstate(all="ignore"):
            is_uneven, is_flat = separable.model.uneven(params, errors(), data_errors)
        return messages.nonlinearity_warnings(
            uneven=list(compress(self.moment_names, is_uneven)),
            flat=list(compress(self.moment_names, is_flat)),
            simulated=self.simulated,
            jumps=self.jumps,
            has_jacobian=self.jacobian is not None,
        )


# Checking the arguments.


def _check_functions(arguments: DistanceArguments) -> None:
    """Raise an error unless the model, and any ``jacobian``, can be called."""
    is_bad_jacobian = arguments.jacobian is not None and not callable(arguments.jacobian)
    if not callable(arguments.model) or is_bad_jacobian:
        raise OptionError(
            "model and jacobian must be functions. Each takes the array of parameters, and then "
            "any draws."
        )


def _checked_params(params: Any) -> dict[str, float]:
    """The starting values by name, of which there must be some."""
    checked = preparation.starting_values(params)
    if not checked:
        raise OptionError("params must name at least one parameter, as in {'a': 0.0}.")
    return checked


def _row_options(arguments: DistanceArguments) -> dict[str, Any]:
    """The arguments that give each row a value, as a vector or as the name of a column."""
    return {"weights": arguments.weights, "entity": arguments.entity, "time": arguments.time}


def _refuse_row_options(arguments: DistanceArguments) -> None:
    """Refuse weights, an entity or a time, for a published vector that has no rows."""
    for name, value in _row_options(arguments).items():
        if value is not None:
            raise NotApplicableError(f"{messages.NEEDS_ROWS}, or leave out {name}=.")


def _moment_columns(table: Table, arguments: DistanceArguments) -> list[str]:
    """The names of all columns but those that hold the weights, the entity or the time."""
    taken = [value for value in _row_options(arguments).values() if isinstance(value, str)]
    return [name for name in table.frame.names if name not in taken]


def _checked_simulations(simulations: float | None) -> float | None:
    """The argument ``simulations``, which must be None, positive or infinite."""
    if simulations is not None and simulations != math.inf:
        number(simulations, "simulations", 0)
    return simulations


def _checked_steps(arguments: DistanceArguments, names: list[str], start: Array) -> Array | None:
    """The argument ``step``, as a size for each parameter; None for a smooth model.

    The user gives "auto", one size for all, a list in the parameters' order, or a mapping by name.
    """
    step = arguments.step
    if step is None:
        return None
    if arguments.jacobian is not None:
        raise OptionError(
            "step= and jacobian= cannot be used together, since step= is for a model that jumps "
            "and so has no derivatives. Leave out jacobian= if the model jumps, or step= if it is "
            "smooth."
        )
    if isinstance(step, str):
        choice(step, ("auto",), "step")
        return _AUTO_STEP_SHARE * np.maximum(np.abs(start), 1.0)

    if not hasattr(step, "items"):
        sizes = several(step)
    elif set(step.keys()) == set(names):
        sizes = [step[name] for name in names]
    else:
        sizes = []  # A mapping with other names is refused below.
    if len(sizes) not in (1, len(names)):
        raise OptionError(
            "step must be 'auto', one size for all parameters, or a size for each of "
            f"{listing(names)}."
        )
    return np.array([number(size, "step", 0) for size in sizes]) * np.ones(len(names))
