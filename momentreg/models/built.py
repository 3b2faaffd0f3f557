"""A model on its sample: the arrays for the estimators, and the names for everything else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from momentreg.checks import listing
from momentreg.data.foreign import is_dask
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError, NeedsAllRowsError, NotApplicableError, UnavailableError
from momentreg.formula.expressions import Expectation, Expression
from momentreg.models.columns.estimability import RowSpace
from momentreg.models.features import Advice, Feature
from momentreg.models.moment_names import positions_of
from momentreg.moments.source import Source
from momentreg.moments.variance.dependence import Dependence
from momentreg.numerics.arrays import Array

if TYPE_CHECKING:
    from momentreg.models.columns.series import FittedSeries
    from momentreg.models.equations.partialling import Partialling


_DESCRIPTION = (
    *("label", "size", "centred", "states_roles", "predicts", "has_slopes"),
    *("endogenous", "instruments", "constant", "absorbed"),
    *("parameters", "row_spaces"),
)


class EquationView(ABC):
    """One equation in the user's terms. ``params`` maps names to estimates.

    If it ``states_roles``, then ``endogenous`` lists all regressors that are. The sum of the
    columns of the parameters in ``constant`` is one, and ``absorbed`` names its factors. If it
    ``has_slopes``, its ``parameters`` are those of one linear index. A new row has a prediction
    only if it lies in all ``row_spaces``.
    """

    label: str
    size: int
    centred = True
    states_roles = False
    predicts = True
    has_slopes = True
    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    constant: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    row_spaces: tuple[RowSpace, ...] = ()

    def copy_from(self, inner: EquationView) -> None:
        """Take over what another view says of itself."""
        for name in _DESCRIPTION:
            setattr(self, name, getattr(inner, name))

    def partialled_columns(self) -> int:
        """The degrees of freedom that its own absorbed effects and smooth terms take."""
        return 0

    def within_squares(self) -> float | None:
        """The weighted sum of squares that the absorbed effects leave of the response."""
        return None

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        """The absorbed factors, and the column to which their effects are fitted."""
        return None

    def response(self) -> Array | None:
        """The left side, if it is at hand."""
        return None

    @abstractmethod
    def needs(self) -> list[Expression]:
        """What a prediction reads."""

    @abstractmethod
    def predict(self, table: Table, params: Mapping[str, float]) -> Array: ...

    def predictor(self, params: Mapping[str, float]) -> Callable[[Table], Array]:
        """``predict`` for new data, with whatever it needs from the sample found now."""
        return partial(self.predict, params=params)

    @abstractmethod
    def residuals(self, params: Mapping[str, float]) -> Array: ...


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
    clusters, coordinates : sequence of arrays
        The codes of each cluster variable, and any latitude and longitude, in the whole frame.
    """

    name: str
    unadjusted: bool
    keeps_entities_whole: bool
    clusters: Sequence[Array]
    coordinates: Sequence[Array]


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
        In the order of every result.
    equations : dict
        Each equation by name. A lone one has the empty name, and a moment function has none.
    expectations : dict
        The fitted first step of each ``expect()`` in the formula.
    title : str
        What the summary calls the model, if the name of the method would not suggest it.
    description : tuple of (label, text)
        Lines for the head of the summary.
    notes, warnings, cautions : tuple of str
        Messages that every fit of this model repeats.
    refusals : mapping
        For each feature that this model lacks, the message that explains why.
    advice : Advice
        Sentences that this model adds to the core's messages.
    own_rows : mapping
        For each equation that ``where=`` limits to some rows, the mask of those rows.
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
    cautions: tuple[str, ...] = ()
    refusals: Mapping[Feature, str] = field(default_factory=dict)
    advice: Advice = field(default_factory=Advice)
    own_rows: Mapping[str, Array] = field(default_factory=dict)
    with_dummies: Callable[[], Built] | None = None
    first_stage_model: Built | None = None

    #: Whether what multiplies the instruments is a residual in the units of the response, and not
    #: a function of one, such as its sign.
    has_plain_residuals: ClassVar[bool] = True
    #: Whether the J test needs the whole covariance of the moments to have full rank. Otherwise
    #: it needs that only in the directions that the estimate leaves over.
    j_test_needs_full_rank: ClassVar[bool] = False

    def allows(self, feature: Feature) -> bool:
        """Whether this model supports a feature."""
        return feature not in self.refusals

    def require(self, feature: Feature) -> None:
        """Raise this model's own explanation if it lacks a feature."""
        if feature in self.refusals:
            raise UnavailableError(self.refusals[feature])

    def predicting(self, what: str) -> dict[str, EquationView]:
        """The equations that have a left side; or all, whose refusal then explains."""
        views = self.views(what)
        return {name: view for name, view in views.items() if view.predicts} or views

    @property
    def response(self) -> str:
        """The left sides, in words."""
        return listing(dict.fromkeys(view.label for view in self.equations.values() if view.label))

    @property
    def nobs(self) -> int:
        """The number of observations that a summary reports, and degrees of freedom start from."""
        return self.sample.table.n

    @property
    def has_unreported_terms(self) -> bool:
        """Whether predictions rest on estimates that are not among the parameters.

        Absorbed effects and first steps are such. The parameters' covariance omits their noise.
        """
        return bool(self.source.steps) or self.source.solved_out is not None

    def observation_codes(self) -> Array | None:
        """For each row of the moments, the entity that it belongs to, if entities are the
        observations. None if each row of the data is an observation of its own."""
        return None

    def shares(self) -> Array:
        """The weight of each row of the moments in a mean over the observations."""
        return self.sample.weights_or_ones()

    def observed(self, values: Any) -> Any:
        """Take a vector that covers the whole frame, and give its value at each row of moments."""
        return self.sample.table.chosen(values)

    def check_covariance(self, request: CovarianceRequest) -> None:
        """Raise an error if a covariance does not suit this model. All suit a plain equation."""

    def own_dependence(self, homoskedastic: bool, as_clusters: bool) -> Dependence | None:
        """How the rows of the moments depend on each other if the user names no groups.

        None means that the model implies nothing. ``as_clusters`` asks for explicit clusters,
        which a covariance that leaves out each in turn needs.
        """
        return None

    def moment_positions(self, names: list[Any]) -> list[int]:
        """The positions of the moments that a user means by these instruments, in order."""
        return positions_of(names, self.moment_names, self.equations)

    def moments_without(self, names: list[Any]) -> tuple[Array, str]:
        """The moments that remain if these instruments are left out, and what was left out.

        The first is an orthonormal basis, as columns, in the solvers' coordinates. The second is
        a list of names for a message.
        """
        left_out = self.moment_positions(names)
        remaining = np.delete(self.source.moment_basis, left_out, axis=0)
        return np.linalg.qr(remaining.T)[0], listing(self.moment_names[j] for j in left_out)

    def views(self, what: str) -> dict[str, EquationView]:
        if not self.equations:
            raise UnavailableError(
                f"A model from a moment function has no {what}. Write it as a formula to get them."
            )
        return self.equations

    def predict(self, data: Any, params: Mapping[str, float]) -> Any:
        """By equation a value for each row, NaN where it is unknown; lazy for a Dask frame."""
        views = self.predicting("predictions")
        for view in views.values():
            self._require_row_by_row(view, params)
        predictors = {name: view.predictor(params) for name, view in views.items()}
        if not is_dask(data):
            return self._predicted(predictors, Table, data)
        from momentreg.data.partitioned.pieces import PieceTable
        from momentreg.data.partitioned.rows import lazily

        needs = [item for view in views.values() for item in view.needs()]
        if any(at for item in needs for _, at in item.cells()):
            raise NeedsAllRowsError("A prediction with lags")
        for view in views.values():
            for space in view.row_spaces:
                space.prepare()
        schema = Table(data._meta)
        schema.gaps(needs, targets=False)
        meta = schema.labelled(dict.fromkeys(views, np.empty(0)), "predicted")
        frame = data[list(schema.frame.read) or list(data.columns[:1])]
        return lazily(frame, partial(self._predicted, predictors, PieceTable), meta)

    def _predicted(
        self, predictors: Mapping[str, Callable[[Table], Array]], kind: type[Table], data: Any
    ) -> Any:
        training, out = self.sample.table, {}
        views = {name: self.equations[name] for name in predictors}
        whole = kind(data, training.entity, training.time, training)
        whole.frame.expect(n for view in views.values() for e in view.needs() for n in e.names())
        for name, view in views.items():
            keep = np.ones(whole.n, dtype=bool)
            for absent in whole.gaps(view.needs(), targets=False).values():
                keep &= ~absent
            out[name] = np.full(whole.n, np.nan)
            if keep.any():
                table = whole.take(keep)
                out[name][keep] = self._identified_predictions(view, predictors[name], table)
        return whole.labelled(out, "predicted")

    def _identified_predictions(
        self, view: EquationView, predictor: Callable[[Table], Array], table: Table
    ) -> Array:
        """One equation's predictions for complete rows; NaN where the sample leaves one open."""
        spaces = list(view.row_spaces)
        for wanted in {e for need in view.needs() for e in need.expectations()}:
            table.generated[wanted] = self.expectations[wanted].predict(table)
            spaces.append(self._first_step_spaces[wanted])
        predictions = predictor(table)
        for space in spaces:
            predictions = space.blank_outside(table, predictions)
        return predictions

    @cached_property
    def _first_step_spaces(self) -> dict[Expectation, RowSpace]:
        return {
            wanted: RowSpace(self.sample.table, series=fitted.design)
            for wanted, fitted in self.expectations.items()
        }

    def _require_row_by_row(self, view: EquationView, params: Mapping[str, float]) -> None:
        """A rank or a running sum changes with the rows, as half of the sample shows."""
        doubtful, table = [item.label for item in view.needs() if item.calls_out], self.sample.table
        if not doubtful or table.partitioned:
            return
        keep = np.zeros(len(table.frame), dtype=bool)
        keep[table.chosen(np.arange(len(keep)))[1::2]] = True
        half = table.take(keep)
        half.generated = {key: values[1::2] for key, values in table.generated.items()}
        whole = view.predict(table, params)
        try:
            gap = np.abs(view.predict(half, params) - whole[1::2]).max()
        except DataError:
            gap = np.inf
        if not gap <= 1e-7 * np.abs(whole).max():
            raise NotApplicableError(
                f"Among {listing(doubtful)}, a row's value depends on the other rows, so it has no "
                "meaning on new data. Compute it as a column, and fit on that."
            )
