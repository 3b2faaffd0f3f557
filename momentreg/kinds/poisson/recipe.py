"""Build a Poisson regression, from the formula of ``Model.poisson`` to its moments.

The right side of the formula is read as the logarithm of the outcome's mean. The moments are the
instruments times ``y - exp(x'b + offset + effects)``. Without instruments, the regressors x take
their place, which gives Poisson pseudo-maximum likelihood.

Most of the work is that of a linear model: coding the columns, checking their rank, and naming
them. So the formula is built as one, and its moments and predictions are then replaced.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.data.table import Table
from momentreg.errors import NotApplicableError
from momentreg.formula.specs import LinearSpec
from momentreg.kinds.poisson import messages
from momentreg.kinds.poisson.offsets import offset_warning
from momentreg.kinds.poisson.rows import estimable_rows
from momentreg.kinds.poisson.source import exponential_source, linear_columns
from momentreg.kinds.poisson.view import PoissonView
from momentreg.kinds.poisson.zero_levels import ZeroLevels
from momentreg.models.built import Built
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.features import Advice
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array


@dataclass(frozen=True)
class PoissonRecipe(Recipe):
    """A Poisson regression's checked formula, with its data.

    Attributes
    ----------
    table : Table
        The data.
    linear_recipe : FormulaRecipe
        The recipe of the same formula and options as a linear model.
    """

    table: Table
    linear_recipe: FormulaRecipe

    def __post_init__(self) -> None:
        _check_equation(self.linear_recipe)

    def build(self, gaps: Mapping[str, Array]) -> Built:
        (spec,) = self.linear_recipe.linear.values()

        # Choose the rows as a linear model would, then drop those that no finite estimate fits.
        selected = self.linear_recipe.select(gaps)
        sample, row_notes = estimable_rows(spec, selected)

        # Build the linear model on the rows that remain.
        linear_model = replace(self.linear_recipe, sample=sample).build({})
        (linear_view,) = linear_model.equations.values()
        assert isinstance(linear_view, LinearView)
        warnings = list(messages.bias_warnings(spec, linear_view))

        # Make the exponential moments from its columns.
        with np.errstate(all="ignore"):
            columns = linear_columns(linear_model)
            about_offset = offset_warning(linear_view, columns.x)
            source = exponential_source(linear_model, linear_view, columns)
        if about_offset:
            warnings.append(about_offset)

        return replace(
            linear_model,
            source=source,
            equations={"": PoissonView(linear_view, ZeroLevels(linear_view, selected.table))},
            first_stage_model=linear_model if linear_view.endogenous else None,
            title="Poisson",
            description=(
                ("Model", "exponential mean (Poisson moments)"),
                *linear_model.description,
            ),
            notes=(*row_notes, *linear_model.notes),
            warnings=tuple(warnings),
            refusals=messages.refusals(spec),
            advice=Advice(on_failure=about_offset),
        )


def _check_equation(linear_recipe: FormulaRecipe) -> None:
    """Refuse all but one linear equation, without smooth terms or first steps."""
    # A lone equation has the empty name.
    spec = linear_recipe.equations.get("")
    if not isinstance(spec, LinearSpec) or linear_recipe.entries[""].where is not None:
        raise NotApplicableError(
            "Model.poisson takes one linear formula, as a string. Write a system with Model "
            "and exp(index(...))."
        )
    if spec.smooths or any(expression.expectations() for expression in spec.expressions()):
        raise NotApplicableError(
            "Model.poisson takes no s() or expect(). For a spline write bs(w, df=5)."
        )
