"""Build a QIF model, from the arguments of ``Model.qif`` to its moments.

The model is a GLM for a panel, whose rows may be correlated within an entity. Quadratic inference
functions (QIF; Qu, Lindsay and Li) approximate the inverse of that correlation by a combination of
basis matrices. Each matrix gives a moment for each regressor, and the identity gives the GLM's own
scores. The moments come in two *forms*: the classical one, and a fixed one, in which all that
multiplies the residuals is held at the GLM estimate.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import choice, plural
from momentreg.data.columns import constant_term
from momentreg.data.design import Design
from momentreg.data.reading.frames import name_or_copy
from momentreg.data.sample import Sample, select
from momentreg.data.table import Table
from momentreg.errors import DataError, FormulaError, OptionError
from momentreg.formula.equations import parse_equations
from momentreg.formula.specs import LinearSpec
from momentreg.kinds.qif.correlation import WorkingCorrelation
from momentreg.kinds.qif.families import FAMILIES
from momentreg.kinds.qif.forms import FORMS, choose_form
from momentreg.kinds.qif.moments import QifMoments
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.by_entity import BuiltByEntity
from momentreg.models.equations.context import BuildContext
from momentreg.models.equations.instruments import independent_basis
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.recipe import Recipe, missing_policy, scope_of
from momentreg.moments.columns import Columns
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import triangular_inverse

# Starting values are tried from the response with these shares of its variation about its mean.
_START_SHARES = (0.5, 0.1, 0.01, 0.0)


@dataclass(frozen=True, kw_only=True)
class BuiltQif(BuiltByEntity):
    """A built QIF model. Its moments have a row for each row of the data, summed by entity.

    ``flaw`` is a clause on why its classical form is not sound, or None.
    """

    flaw: str | None = None

    called = "a QIF model"


class _QifView(LinearView):
    """The equation in the user's terms. It predicts the mean, through the family's link."""

    family: str

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The mean of each row of a table: the inverse link of its linear predictor."""
        return FAMILIES[self.family].mean(self.index(table, params))


@dataclass(frozen=True, kw_only=True)
class QifArguments:
    """The arguments of ``Model.qif``, not yet checked. That method documents each one."""

    formula: str
    data: Any
    entity: Any
    time: Any
    family: str
    corr: str | Sequence[Any]
    form: str
    weights: Any
    missing: str
    context: Mapping[str, Any] | None


class QifRecipe(Recipe):
    """A QIF model's checked formula and options, with its data.

    Attributes
    ----------
    table : Table
        The data, with their entity and, if it was given, their time.
    spec : LinearSpec
        The parsed formula.
    correlation : WorkingCorrelation
        The basis matrices that ``corr`` asks for.
    family, form, missing, weights
        The arguments of those names.
    """

    def __init__(self, arguments: QifArguments) -> None:
        self.table = Table(arguments.data, arguments.entity, arguments.time)
        self.missing = missing_policy(arguments.missing)
        if self.table.entity is None:
            raise OptionError("entity must name the column that identifies the subjects.")
        self.weights = name_or_copy(arguments.weights)
        # Announce any column of weights, so that a lazy frame reads it along with the others.
        self.table.frame.expect([arguments.weights])
        self.family = choice(arguments.family, FAMILIES, "family")
        self.correlation = WorkingCorrelation.of(arguments.corr)
        self.form = choice(arguments.form, FORMS, "form")
        scope = scope_of(self.table, arguments.context)
        equations = parse_equations(arguments.formula, instruments=None, params=(), scope=scope)
        spec, *other_equations = equations.values()
        if (
            other_equations
            or not isinstance(spec, LinearSpec)
            or spec.instruments is not None
            or spec.smooths
            or not spec.regressors
        ):
            raise FormulaError(
                "Model.qif takes one linear formula without instruments or s(), as in "
                "'y ~ x + offset(log(t))'. For a spline write bs(w, df=5)."
            )
        self.spec = spec

    @property
    def default_method(self) -> str:
        """The continuously updated estimator, whose criterion is the QIF itself."""
        return "cue"

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The model without the rows that ``gaps`` marks, in the form that was asked for."""
        spec = self.spec
        all_gaps = {**self.table.gaps(spec.expressions()), **gaps}
        sample = select(self.table, all_gaps, self.weights, self.missing)
        # The context fits the first step of any expect(), and collects lines for the summary.
        context = BuildContext(sample, spec.expressions())
        view = _QifView(spec, sample.table, Design(spec.regressors))
        view.family = self.family

        # Drop collinear regressors, and orthogonalise the rest. The user's columns are
        # regressors.columns times regressors.basis transposed.
        columns, regressors = independent_basis(
            view.design.columns(sample.table),
            "regressor",
            prefix="",
            context=context,
            weighted=False,
        )
        names = regressors.names
        view.names = {name: name for name in names}
        view.n_params = len(names)
        # These are the parameters whose columns add up to the intercept.
        view.constant = tuple(constant_term(columns, names, sample.table.n))

        moments = self._classical_moments(view, regressors.columns, sample, context)
        source = self._source(moments, names, regressors.basis, context)
        moment_names = [f"{name} [{matrix}]" for matrix in moments.matrix_names for name in names]
        with np.errstate(all="ignore"):
            form = choose_form(self.form, source, moments, moment_names)
        return BuiltQif(
            form.source,
            sample,
            names,
            form.moment_names,
            {"": view},
            context.expectations,
            entities=moments.matrices.entity,
            description=(
                ("Model", f"QIF, {self.family} family, {self.correlation.label}"),
                ("Form", form.description),
                *context.description,
            ),
            notes=(*context.notes, *form.notes),
            flaw=form.flaw,
        )

    def _source(
        self, moments: QifMoments, names: list[str], basis: Array, context: BuildContext
    ) -> Source:
        """Wrap the moments. The user's regressors are theirs times ``basis`` transposed."""
        return Source(
            moments,
            preparation.bounded_coordinates(
                triangular_inverse(basis.T), names, bounds=None, start={}
            ),
            moment_basis=np.kron(np.eye(len(moments.matrix_names)), basis),
            start=self._starting_values(moments),
            first_steps=tuple(context.steps),
            # The one-step estimate uses the first k moments alone. So it is the GLM that ignores
            # the correlation, whatever the scale of the data.
            one_step_root=np.eye(moments.k, moments.q),
            model_name="a QIF model",
            weighted=self.weights is not None,
        )

    def _classical_moments(
        self, view: LinearView, regressors: Columns, sample: Sample, context: BuildContext
    ) -> QifMoments:
        """All the moments in the classical form, including any that are redundant."""
        # A link records how a column moves with the fitted values of a first step.
        offset_links = tuple(
            link for offset in self.spec.offsets for link in context.data_column(offset, {}).links
        )
        matrices = self.correlation.on_rows(sample.table)
        row_weight = sample.entity_weights(matrices.entity)[matrices.entity]
        offset = Columns(view.offset(sample.table)[:, None], offset_links)
        return QifMoments(
            response=self._checked_response(view),
            regressors=regressors,
            offset=offset,
            weight=row_weight,
            family=self.family,
            matrix_names=self.correlation.names,
            matrices=matrices,
        )

    def _checked_response(self, view: LinearView) -> Array:
        """A copy of the response, which must vary and lie within the family's range."""
        y = np.array(view.numbers(self.spec.response, view.table))
        family = FAMILIES[self.family]
        outside = (y < family.low) | (y > family.high)
        if self.family == "gamma":
            outside |= y == 0  # This family's lower limit is not itself allowed.
        n_outside = int(outside.sum())
        if n_outside:
            raise DataError(
                f"{view.label} is outside the range of the {self.family} family in {n_outside:,} "
                f"{plural('row', n_outside)}, such as {y[outside][0]:g}. Recode it, or choose "
                "another family."
            )
        if np.ptp(y) == 0:
            raise DataError(f"{view.label} is constant, so there is nothing to explain.")
        return y

    def _starting_values(self, moments: QifMoments) -> Array:
        """Find a theta at which the moments are finite, by least squares of link(y) on x.

        The response is first shrunk towards its mean, since the link of a zero or a one may be
        infinite. It is shrunk further for as long as the result gives some row no valid mean.
        """
        x = moments.regressors.values
        y = moments.response
        for share in _START_SHARES:
            predictor = FAMILIES[self.family].link(share * y + (1 - share) * y.mean())
            # The regressors are orthogonal, with x'x = n I.
            start = x.T @ (predictor - moments.offset.values[:, 0]) / len(y)
            with np.errstate(all="ignore"):
                if np.isfinite(moments.at(start).rows()).all():
                    return start
        raise DataError(
            f"No starting values were found that give every row a valid {self.family} mean. If the "
            "formula has no intercept, add one. If it has an offset, check the scale of that."
        )
