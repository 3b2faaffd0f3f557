"""Build a QIF model from its formula, its panel and its working correlation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentreg.checks import choice
from momentreg.data.design import Design, constant_term
from momentreg.data.frames import own_copy
from momentreg.data.sample import select
from momentreg.data.table import Table
from momentreg.errors import DataError, FormulaError, OptionError
from momentreg.formula.equations import LinearSpec, parse_equations
from momentreg.kinds.qif.correlation import WorkingCorrelation
from momentreg.kinds.qif.forms import FORMS, in_form
from momentreg.kinds.qif.moments import FAMILIES, QifMoments
from momentreg.models import preparation
from momentreg.models.built import Built
from momentreg.models.by_entity import BuiltByEntity
from momentreg.models.equations.context import Context
from momentreg.models.equations.instruments import independent
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.recipe import Recipe, missing_policy, scope_of
from momentreg.moments.columns import Columns
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array
from momentreg.numerics.linalg import triangular_inverse


class BuiltQif(BuiltByEntity):
    """A built QIF model. Its moments have a row for each row of the data, summed by entity."""

    called = "a QIF model"


class _QifView(LinearView):
    family: str

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        return FAMILIES[self.family].mean(self.index(table, params))


@dataclass(frozen=True, kw_only=True)
class QifArguments:
    """The arguments of ``Model.qif``, not yet checked. It documents each one."""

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
    """A marginal model and its panel."""

    def __init__(self, arguments: QifArguments) -> None:
        table = Table(arguments.data, arguments.entity, arguments.time)
        self.missing = missing_policy(arguments.missing)
        if table.entity is None:
            raise OptionError("entity must name the column that identifies the subjects.")
        self.table = table
        self.weights = own_copy(arguments.weights)
        table.frame.expect([arguments.weights])
        self.family = choice(arguments.family, FAMILIES, "family")
        self.correlation = WorkingCorrelation.of(arguments.corr)
        self.form = choice(arguments.form, FORMS, "form")
        spec, *others = parse_equations(
            arguments.formula, None, (), scope_of(table, arguments.context)
        ).values()
        if (
            others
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
        return "cue"

    def build(self, gaps: Mapping[str, Array]) -> Built:
        spec, matrices = self.spec, self.correlation.names
        sample = select(
            self.table, {**self.table.gaps(spec.expressions()), **gaps}, self.weights, self.missing
        )
        context, table = Context(sample, spec.expressions()), sample.table
        view = _QifView(spec, table, Design(spec.regressors))
        view.family = self.family
        columns, x = independent(
            view.design.columns(table), "regressor", "", context, weighted=False
        )
        view.names, view.size = {name: name for name in x.names}, len(x.names)
        view.constant = tuple(constant_term(columns, x.names, table.n))
        links = tuple(link for item in spec.offsets for link in context.leaf(item, {}).links)
        panel = self.correlation.panel(table)
        weight = sample.entity_weights(panel.entity)[panel.entity]
        offset = Columns(view.offset(table)[:, None], links)
        moments = QifMoments(
            self._response(view), x.columns, offset, weight, self.family, matrices, panel
        )
        source = Source(
            moments,
            preparation.coordinates(triangular_inverse(x.basis.T), x.names, None, {}),
            np.kron(np.eye(len(matrices)), x.basis),
            self._start(moments),
            steps=tuple(context.steps),
            # The first step is the GLM that ignores the correlation, whatever the units.
            first_root=np.eye(moments.k, moments.q),
            weighted=self.weights is not None,
        )
        names = [f"{name} [{matrix}]" for matrix in matrices for name in x.names]
        with np.errstate(all="ignore"):
            formed = in_form(self.form, source, moments, names)
        description = (
            ("Model", f"QIF, {self.family} family, {self.correlation.label}"),
            *formed.description,
            *context.description,
        )
        return BuiltQif(
            formed.source,
            sample,
            x.names,
            formed.names,
            {"": view},
            context.expectations,
            entities=panel.entity,
            description=description,
            notes=(*context.notes, *formed.notes),
            cautions=formed.cautions,
        )

    def _response(self, view: LinearView) -> Array:
        y, family = np.array(view.numbers(self.spec.response, view.table)), FAMILIES[self.family]
        outside = (y < family.low) | (y > family.high) | ((y == 0) & (self.family == "gamma"))
        if outside.any():
            raise DataError(
                f"{view.label} is outside the range of the {self.family} family in "
                f"{outside.sum():,} rows, such as {y[outside][0]:g}. Recode it, or choose "
                "another family."
            )
        if np.ptp(y) == 0:
            raise DataError(f"{view.label} is constant, so there is nothing to explain.")
        return y

    def _start(self, moments: QifMoments) -> Array:
        """Regress the linked response, shrunk towards its mean until the model is defined."""
        x, y = moments.regressors.values, moments.response
        for share in (0.5, 0.1, 0.01, 0.0):
            target = FAMILIES[self.family].link(share * y + (1 - share) * y.mean())
            start = x.T @ (target - moments.offset.values[:, 0]) / len(y)
            with np.errstate(all="ignore"):
                if np.isfinite(moments.at(start).rows()).all():
                    return start
        raise DataError(f"No starting values give a valid {self.family} mean. Add an intercept.")
