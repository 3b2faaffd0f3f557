"""A model on its sample: the arrays for the estimators, and the names for everything else."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from momentreg.checks import listing
from momentreg.data.foreign import is_dask
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError, NeedsAllRowsError, NotApplicableError, UnavailableError
from momentreg.formula.expressions import Expectation, Expression
from momentreg.models.columns.estimability import RowSpace
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array

if TYPE_CHECKING:
    from momentreg.kinds.dynamic.panel import DynamicPanel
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


@dataclass(frozen=True)
class Quantiles:
    """By label, each quantile and its bandwidth. A lone one has the empty label."""

    levels: dict[str, float]
    bandwidths: dict[str, float]


@dataclass(frozen=True)
class Built:
    """``entities`` is set where the entity is the observation. Each fit gives the ``warnings``.

    If the instruments are kept as codes, ``with_dummies`` builds the model on the same rows.
    The moments have a row for each of the sample's, or in a dynamic ``panel`` for each entity.
    ``refusals`` says, by feature, why this kind of model lacks it. ``remarks`` has sentences for a
    search that ends in "failure", and for a "misspecified" covariance. ``cautions`` are those that
    only this kind of model can see, each with its advice. ``own_rows`` are by equation, from
    ``where``. ``kind`` names a model that its method's name would not suggest.
    """

    source: Source
    sample: Sample
    param_names: list[str]
    moment_names: list[str]
    equations: dict[str, EquationView] = field(default_factory=dict)
    expectations: dict[Expectation, FittedSeries] = field(default_factory=dict)
    entities: Array | None = None
    description: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    with_dummies: Callable[[], Built] | None = None
    panel: DynamicPanel | None = None
    mean_model: Built | None = None
    quantiles: Quantiles | None = None
    refusals: Mapping[str, str] = field(default_factory=dict)
    remarks: Mapping[str, str] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    own_rows: Mapping[str, Array] = field(default_factory=dict)
    kind: str = ""

    def require(self, feature: str) -> None:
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
        return self.sample.table.n if self.panel is None else self.panel.nobs

    @property
    def fewer_moments(self) -> str:
        """The cure for moments that are too many to weight."""
        if self.panel is None:
            return "Use '2sls' or 'onestep', or fewer instruments."
        return "Use 'onestep', or fewer instruments: collapse=True or max_lag= on the model."

    def shares(self) -> Array:
        """Each row of the moments' weight in a mean over observations, which may be entities."""
        entities = self.entities
        if entities is None:
            return self.sample.weights_or_ones()
        weight = self.sample.entity_weights(entities)
        return weight if self.panel is not None else (weight / np.bincount(entities))[entities]

    def observed(self, values: Any) -> Any:
        """A vector on the whole frame, at the rows of the moments."""
        own = self.sample.table.chosen(values)
        return own if self.panel is None else own[self.panel.first]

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
