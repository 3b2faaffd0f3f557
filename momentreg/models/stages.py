"""The first stage or the reduced form of a built equation, as a model of its own."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from momentreg.checks import listing, position
from momentreg.data.design import Column
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError, NotApplicableError, OptionError, quietly
from momentreg.formula.terms import Term
from momentreg.models.built import Built
from momentreg.models.equations.context import Context
from momentreg.models.equations.linear import build_linear
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.systems import join
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class StageRecipe(Recipe):
    """OLS of ``target`` on all of an equation's instruments, on that equation's rows.

    The response, which is no term, keeps its offsets.
    """

    table: Table
    sample: Sample
    view: LinearView
    target: Column

    @property
    def default_method(self) -> str:
        return "ols"

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        if not set(terms.values()) <= set(self.sample.table.grouped):
            raise NotApplicableError(
                "On a Dask frame a stage has only its fit's clusters. Give these to the fit itself."
            )
        return self

    def build(self, gaps: Mapping[str, Array]) -> Built:
        if lost := [
            name for name, absent in gaps.items() if self.sample.table.chosen(absent).any()
        ]:
            raise DataError(
                f"A stage keeps its fit's rows, but some lack {listing(lost)}. Give that to the "
                "fit itself."
            )
        spec, context = self.view.spec, Context(self.sample, ())
        offsets = () if self.target.term else spec.offsets
        spec = replace(spec, regressors=spec.instruments or (), instruments=None, offsets=offsets)
        # The equation itself has warned of its redundant instruments.
        with quietly():
            equation = build_linear(
                spec, "", context, None, False, False, self.target, self.view.partialling
            )
        source, names, moment_names = join({"": equation}, context, {}, None, None)
        views, description = {"": equation.view}, tuple(context.description)
        return Built(source, self.sample, names, moment_names, views, description=description)


def staged_equation(built: Built) -> LinearView:
    """The model's one linear equation. It refuses a model that has no stages."""
    view = next(iter(built.equations.values()), None)
    if (
        len(built.equations) != 1
        or not isinstance(view, LinearView)
        or view.spec.instruments is None
        or not view.endogenous
        or built.source.generated
        or built.source.departure
    ):
        raise NotApplicableError(
            "The stages are for one linear equation with named instruments and an endogenous "
            "regressor, and without expect(). Fit the stage as a model of its own."
        )
    return view


def stage_recipe(built: Built, first: bool, name: str | None = None) -> StageRecipe:
    """For an endogenous regressor if ``first``, and otherwise for the response."""
    view = staged_equation(built)
    table, endogenous = view.table, list(view.endogenous)
    if not first:
        target = Column(view.label, view.response())
    elif name is None and len(endogenous) > 1:
        raise OptionError(f"Name one of the endogenous regressors: {listing(endogenous)}.")
    else:
        labels = [view.names[column] for column in endogenous]
        chosen = endogenous[0 if name is None else position(name, labels, "endogenous regressor")]
        target = next(column for column in view.design.columns(table) if column.name == chosen)
    return StageRecipe(table.take(None), built.sample, view, target)
