"""Build a Poisson regression, from the formula of ``Model.poisson`` to its moments.

The right side of the formula is read as the logarithm of the outcome's mean. The moments are the
instruments times ``y - exp(x'b + offset + effects)``. Without instruments, the regressors x take
their place, which gives Poisson pseudo-maximum likelihood.

Most of the work is that of a linear model: coding the columns, checking their rank, and naming
them. So the formula is built as one, and its moments and predictions are then replaced. A
``LinearIndex`` holds that linear model, with its one equation as ``view`` and its regressors as x.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.data.table import Table
from momentreg.kinds.poisson import messages
from momentreg.kinds.poisson.offsets import check_offset
from momentreg.kinds.poisson.rows import estimable_rows
from momentreg.kinds.poisson.source import exponential_source
from momentreg.kinds.poisson.view import PoissonView
from momentreg.kinds.poisson.zero_levels import ZeroLevels
from momentreg.models.built import Built
from momentreg.models.features import Advice
from momentreg.models.formulas import FormulaRecipe
from momentreg.models.mean_function import LinearIndex, require_one_linear_equation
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
        require_one_linear_equation(self.linear_recipe, "Model.poisson", "exp", solves_effects=True)

    def build(self, gaps: Mapping[str, Array]) -> Built:
        """The exponential model, on the rows that a finite estimate can fit."""
        (spec,) = self.linear_recipe.linear.values()

        # Choose the rows as a linear model would, then drop those that no finite estimate fits.
        selected = self.linear_recipe.select(gaps)
        sample, row_notes = estimable_rows(spec, selected)

        # Build the linear model on the rows that remain.
        linear = LinearIndex.of(replace(self.linear_recipe, sample=sample).build({}))
        warnings = list(messages.bias_warnings(spec, linear.view))

        # Make the exponential moments from its columns.
        with np.errstate(all="ignore"):
            offset_warning = check_offset(linear.view, linear.x)
            source = exponential_source(linear)
        if offset_warning:
            warnings.append(offset_warning)

        view = PoissonView(linear.view, ZeroLevels(linear.view, selected.table))
        built = linear.built_with(source, view)
        return replace(
            built,
            title="Poisson",
            description=(("Model", "exponential mean (Poisson moments)"), *built.description),
            notes=(*row_notes, *built.notes),
            warnings=tuple(warnings),
            refusals=messages.refusals(spec),
            advice=Advice(on_failure=offset_warning),
        )
