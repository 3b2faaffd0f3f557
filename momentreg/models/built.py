"""``Built``: a model on its sample, which is what ``Recipe.build`` returns.

It has two halves. Its ``Source`` holds the moments as arrays, and is all that an estimator sees.
The rest is for everything after the estimate: names, the rows in use, residuals and messages.

A new kind of model needs only ``Built(source, sample, param_names, moment_names)``. Beyond that:

- for residuals and predictions, give ``equations``;
- to say something in the summary, give ``title``, ``description``, ``notes`` or ``warnings``;
- to refuse something that makes no sense for the model, give ``refusals``;
- if the constructor has the argument ``bounds``, set ``takes_bounds``, so that advice may name it;
- if an observation is not one row of the data, subclass ``Built`` and override the methods under
  "What an observation is". ``BuiltByEntity`` does so for panels.

The rest of the package never asks which kind of model it has. It only asks these questions.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from momentreg.checks import listing, position
from momentreg.data.sample import Sample
from momentreg.errors import UnavailableError
from momentreg.formula.equations import prefix_of
from momentreg.formula.expressions import Expectation
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.columns.series import FittedSeries
from momentreg.models.equation_view import EquationView
from momentreg.models.features import Advice, Feature
from momentreg.models.prediction import FirstStepPredictor, Predictor
from momentreg.moments.source import Source
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.arrays import Array


@dataclass(frozen=True, kw_only=True)
class CovarianceRequest:
    """What a model must know of the user's covariance, to say whether it applies.

    Attributes
    ----------
    name : str
        The value of ``cov_type``, for messages.
    unadjusted : bool
        Whether it is the plain covariance under homoskedasticity.
    keeps_entities_whole : bool
        Whether it allows any correlation between the rows of an entity that is one observation.
    clusters, places : sequence of arrays
        The codes of each cluster variable, and any latitude and longitude, in the whole frame.
    """

    name: str
    unadjusted: bool
    keeps_entities_whole: bool
    clusters: Sequence[Array]
    places: Sequence[Array]


@dataclass(frozen=True)
class Built:
    """A model on its sample: the numbers that estimators need, and the names for everything else.

    This class answers for a model in which each row of the data is one observation. A kind of
    model fills in the fields, and subclasses it where one of the answers differs.

    Attributes
    ----------
    source : Source
        The moments, as arrays. It is all that an estimator sees.
    sample : Sample
        The rows in use, their weights, and why the others were dropped.
    param_names, moment_names : list of str
        The names of the parameters and of the moments, in the order of every result.
    equations : dict of EquationView
        Each equation by name, for its residuals and predictions. A lone equation has the empty
        name, and a model from a moment function has none.
    expectations : dict
        The fitted first step of each ``expect()`` in the formula.
    title : str
        What the summary calls the model, if the name of the method would not suggest it.
    description : tuple of (label, text)
        Lines for the head of the summary.
    notes, warnings : tuple of str
        Messages that every fit of this model repeats.
    refusals : mapping
        For each ``Feature`` that this model lacks, such as an R-squared, the message that says why.
    advice : Advice
        Sentences that this model adds to general messages, such as that of a failed search.
    takes_bounds : bool
        Whether this kind of model has the argument ``bounds``. Advice names it only if so.
    own_rows : mapping
        For each equation that ``where=`` limits to some rows of the sample, the mask of those rows.
    with_dummies : callable or None
        If the instruments are kept as integer codes, this builds the model with their dummies.
    first_stage_model : Built or None
        For a nonlinear kind of model, the linear one whose first stage it shares.
    """

    source: Source
    sample: Sample
    param_names: list[str]
    moment_names: list[str]
    equations: dict[str, EquationView] = field(default_factory=dict)
    expectations: dict[Expectation, FittedSeries] = field(default_factory=dict)
    title: str = ""
    description: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    refusals: Mapping[Feature, str] = field(default_factory=dict)
    advice: Advice = field(default_factory=Advice)
    takes_bounds: bool = False
    own_rows: Mapping[str, Array] = field(default_factory=dict)
    with_dummies: Callable[[], Built] | None = None
    first_stage_model: Built | None = None

    #: Whether what multiplies the instruments is a residual on the scale of the response, and not
    #: a function of one, such as its sign.
    has_plain_residuals: ClassVar[bool] = True
    #: Whether the J test needs the whole covariance of the moments to have full rank. Otherwise
    #: it needs that only in the directions that the estimate leaves over.
    j_test_needs_full_rank: ClassVar[bool] = False

    # What the model supports

    def allows(self, feature: Feature) -> bool:
        """Whether this model supports a feature."""
        return feature not in self.refusals

    def require(self, feature: Feature) -> None:
        """Raise this model's own explanation if it lacks a feature."""
        if feature in self.refusals:
            raise UnavailableError(self.refusals[feature])

    # What an observation is

    @property
    def nobs(self) -> int:
        """The number of observations that a summary reports, and degrees of freedom start from."""
        return self.sample.table.n

    def observation_codes(self) -> Array | None:
        """The entity of each moment row, or None if each row is an observation of its own."""
        return None

    def observation_shares(self) -> Array:
        """The weight of each moment row in a mean over the observations."""
        return self.sample.weights_or_ones()

    def observed(self, values: Any) -> Any:
        """Take a vector that covers the whole frame, and give its value at each moment row."""
        return self.sample.table.chosen(values)

    def check_covariance(self, request: CovarianceRequest) -> None:
        """Raise an error if a covariance does not suit this model. All suit a plain equation."""

    def default_dependence(self, homoskedastic: bool, as_clusters: bool) -> Dependence | None:
        """How the moment rows depend on each other if the user names no groups.

        None means that the model implies nothing. ``homoskedastic`` says that the user's covariance
        assumes a constant variance. ``as_clusters`` asks for explicit clusters, which a covariance
        that leaves out each in turn needs.
        """
        return None

    # Moments by name

    def moment_positions(self, names: list[Any]) -> list[int]:
        """The positions of the moments that a user means by these instruments, in order."""
        return _positions_of(names, self.moment_names, self.equations)

    def moments_without(self, names: list[Any]) -> tuple[Array, str]:
        """The moments that remain if these instruments are left out, and what was left out.

        The first is a matrix whose orthonormal columns combine ``source.moments`` into the
        remaining ones. The second lists the names of the others, for a message.
        """
        left_out = self.moment_positions(names)
        remaining = np.delete(self.source.moment_basis, left_out, axis=0)
        orthonormal, _ = np.linalg.qr(remaining.T)
        return orthonormal, listing(self.moment_names[j] for j in left_out)

    # Equations and predictions

    @property
    def response(self) -> str:
        """The distinct left sides of the equations, listed in words."""
        return listing(dict.fromkeys(view.label for view in self.equations.values() if view.label))

    @property
    def has_unreported_terms(self) -> bool:
        """Whether predictions rest on estimates that are not among the parameters.

        Absorbed effects and first steps are such. The parameters' covariance omits their noise.
        """
        return bool(self.source.first_steps) or self.source.solved_out_effects is not None

    def views(self, what: str) -> dict[str, EquationView]:
        """The equations by name. A model that has none refuses ``what``, such as "residuals"."""
        if not self.equations:
            raise UnavailableError(
                f"A model from a moment function has no {what}, because it defines only moments "
                "and no equation. Write it as a formula, with Model(formula, data)."
            )
        return self.equations

    def predicting_views(self, what: str) -> dict[str, EquationView]:
        """The equations that have a left side to predict. ``what`` names the use, for a refusal.

        If none has one, all are returned, so that asking one to predict raises its explanation.
        """
        views = self.views(what)
        with_left_side = {name: view for name, view in views.items() if view.predicts}
        return with_left_side or views

    def predict(self, data: Any, params: Mapping[str, float]) -> Any:
        """Each equation's labelled predictions on a new frame, with NaN where one is unknown."""
        views = self.predicting_views("predictions")
        return Predictor(views, params, self.sample.table, self._first_steps).predict(data)

    @cached_property
    def _first_steps(self) -> dict[Expectation, FirstStepPredictor]:
        """What predicts each ``expect()``. It is kept, so that the sample is examined only once."""
        table = self.sample.table
        return {
            expectation: FirstStepPredictor(fitted, RowSpace(table, series=fitted.design))
            for expectation, fitted in self.expectations.items()
        }


def _positions_of(names: list[Any], moment_names: list[str], equations: Iterable[str]) -> list[int]:
    """The sorted positions in ``moment_names`` of the moments of some instruments.

    A moment's exact name gives that moment. A factor's name gives all of its dummies. In a system,
    a name without an equation gives that instrument in every equation.
    """
    prefixes = ["", *map(prefix_of, equations)]
    positions: set[int] = set()
    for name in names:
        if name in moment_names:
            positions.add(moment_names.index(name))
            continue
        spellings = [prefix + form for prefix in prefixes for form in (str(name), f"C({name})")]
        matches = [j for j, moment in enumerate(moment_names) if _belongs_to(moment, spellings)]
        # Without a match, position() forgives spaces, or else raises an error with a suggestion.
        positions.update(matches or [position(name, moment_names, "instrument")])
    return sorted(positions)


def _belongs_to(moment: str, terms: list[str]) -> bool:
    """Whether a moment is one of these terms, or one dummy of it, as ``C(g)[T.2]`` of ``C(g)``."""
    is_dummy = moment.count("[") == 1 and moment.endswith("]")
    return moment in terms or (is_dummy and moment.split("[")[0] in terms)
