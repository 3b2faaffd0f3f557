"""The first stage or the reduced form of a built IV equation, as a model of its own.

Both are least-squares regressions on all of the equation's instruments: a *first stage* explains an
endogenous regressor, and the *reduced form* explains the response. Here either is called a *stage*.

A stage is built from the equation's ``LinearView``, which has its formula and its columns, and not
from a new formula. So it has exactly the same rows, weights, absorbed effects and smooth terms.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from momentreg.checks import listing, position
from momentreg.data.columns import Column
from momentreg.data.sample import Sample
from momentreg.data.table import Table
from momentreg.errors import DataError, NotApplicableError, OptionError, quietly
from momentreg.formula.terms import Term
from momentreg.models.built import Built
from momentreg.models.equations.context import BuildContext
from momentreg.models.equations.linear import build_linear
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.equations.systems import join
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class StageRecipe(Recipe):
    """OLS of one column on all of an equation's instruments, on that equation's rows.

    Attributes
    ----------
    table : Table
        The user's data, with all their rows.
    sample : Sample
        The equation's rows and weights.
    view : LinearView
        The equation.
    target : Column
        What the stage explains: an endogenous regressor, or the response.
    """

    table: Table
    sample: Sample
    view: LinearView
    target: Column

    @property
    def default_method(self) -> str:
        """Least squares, since a stage has no endogenous regressor."""
        return "ols"

    def for_clusters(self, terms: Mapping[str, Term]) -> Recipe:
        """This recipe. On a Dask frame, it refuses clusters that were not coded with its rows."""
        if not set(terms.values()) <= set(self.sample.table.grouped):
            raise NotApplicableError(
                "On a Dask frame, a first stage or reduced form can use only the clusters of the "
                "main fit. Refit the main model with this cluster= first."
            )
        return self

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The stage on the equation's rows. It refuses ``gaps`` that would drop any of them."""
        lacking = [name for name, rows in gaps.items() if self.sample.table.chosen(rows).any()]
        if lacking:
            raise DataError(
                "A first stage or reduced form uses the same rows as the main fit, but some of "
                f"them lack {listing(lacking)}. Refit the main model with these covariance options "
                "first, which drops those rows."
            )
        spec = self.view.spec
        # A regressor's column belongs to a term. The response has none, and keeps its offsets.
        offsets = () if self.target.term else spec.offsets
        spec = replace(spec, regressors=spec.instruments or (), instruments=None, offsets=offsets)
        context = BuildContext(self.sample, ())
        # The equation itself has warned of its redundant instruments.
        with quietly():
            equation = build_linear(
                spec, "", context, target=self.target, partialling=self.view.partialling
            )
        system = join({"": equation}, context, params={}, bounds=None, conditioning=None)
        return Built(
            system.source,
            self.sample,
            system.param_names,
            system.moment_names,
            equations={"": equation.view},
            description=tuple(context.description),
        )


def staged_equation(built: Built) -> LinearView:
    """The model's one linear IV equation. A model that has no stages is refused."""
    view = next(iter(built.equations.values()), None)
    advice = "Fit the regression that you need as a model of its own."
    if len(built.equations) > 1:
        obstacle = f"This model has several equations. {advice}"
    elif not isinstance(view, LinearView):
        obstacle = f"This model is not a plain linear equation. {advice}"
    elif view.spec.instruments is None:
        obstacle = "This model names no instruments."
    elif not view.endogenous:
        obstacle = "This model has no endogenous regressor."
    elif built.source.has_generated_regressors:
        obstacle = f"They are not available with expect(). {advice}"
    elif option := built.source.irregular_or_constrained_option:
        obstacle = f"They are not available with {option}. {advice}"
    else:
        return view
    raise NotApplicableError(
        "The first stage and the reduced form are for one linear equation with named instruments "
        f"and an endogenous regressor. {obstacle}"
    )


def stage_recipe(built: Built, first: bool, name: str | None = None) -> StageRecipe:
    """The recipe of a model's first stage if ``first``, and otherwise of its reduced form.

    ``name`` says whose first stage. It may be left out if only one regressor is endogenous.
    """
    view = staged_equation(built)
    target = _endogenous_column(view, name) if first else Column(view.label, view.response())
    with_all_rows = view.table.take(None)
    return StageRecipe(with_all_rows, built.sample, view, target)


def _endogenous_column(view: LinearView, name: str | None) -> Column:
    """The endogenous regressor whose coefficient has this name, or the only one for None."""
    if name is not None:
        coefficients = [view.names[column] for column in view.endogenous]
        chosen = view.endogenous[position(name, coefficients, "endogenous regressor")]
    elif len(view.endogenous) == 1:
        chosen = view.endogenous[0]
    else:
        raise OptionError(f"Name one of the endogenous regressors: {listing(view.endogenous)}.")
    return next(column for column in view.design.columns(view.table) if column.name == chosen)
