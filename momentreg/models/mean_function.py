"""A linear formula read through a mean function f, as in ``E[y] = f(x'b + offset)``.

Poisson regression is such a kind of model, with f = exp. Most of its work is that of a linear
model: coding the columns, dropping redundant ones, making them orthogonal and naming them. So the
kind builds its formula as a linear model, and replaces only the moments and the predictions. For a
logistic mean, with the ``FormulaRecipe`` of the formula::

    require_one_linear_equation(recipe, "Model.fractional", "logistic")   # in the constructor

    linear = LinearIndex.of(recipe.build(gaps))                           # in build
    source = linear.source("{y} - logistic({index})", start=np.zeros(linear.k))
    return linear.built_with(source, MeanView(linear.view, scipy.special.expit))

The *index* is ``x'b`` plus any offsets, which are terms with a coefficient of one. Each parameter
keeps its name, and its map from theta. The kind still sets its own title, and refuses the
R-squared if that has no meaning for it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from momentreg.data.table import Table
from momentreg.errors import NotApplicableError
from momentreg.formula.expressions import Expression
from momentreg.formula.specs import LinearSpec
from momentreg.models.built import Built
from momentreg.models.equation_view import EquationView
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.formulas import FormulaRecipe
from momentreg.moments.columns import Columns
from momentreg.moments.instrumented import Instrumented, Part
from momentreg.moments.nonlinear.residual import NonlinearEquation
from momentreg.moments.projected import equation_arrays
from momentreg.moments.source import Source
from momentreg.numerics.arrays import Array, scale_rows


def require_one_linear_equation(
    recipe: FormulaRecipe, constructor: str, mean: str, *, solves_effects: bool = False
) -> None:
    """Refuse all but one linear equation, without smooth terms, first steps or absorbed effects.

    A linear model projects effects out of its columns, which does not remove them from inside f. So
    they pass only if the kind ``solves_effects`` in moments of its own. Messages name the
    ``constructor``, such as "Model.poisson", and f as a formula spells it, which is ``mean``.
    """
    # These would change what theta or the instruments mean, so a constructor must not offer them.
    assert not (recipe.bounds or recipe.constraints or recipe.given)
    # A lone equation has the empty name. Its entry has a condition only if where= is a dict.
    spec = recipe.equations.get("")
    if not isinstance(spec, LinearSpec) or recipe.entries[""].where is not None:
        raise NotApplicableError(
            f"{constructor} takes one linear formula, as a string. For a system or a nonlinear "
            f"equation, use Model, as in Model('y ~ {mean}(index(x + w))', data, "
            "instruments='x + w')."
        )
    if spec.smooths:
        raise NotApplicableError(f"{constructor} takes no s(). For a spline write bs(w, df=5).")
    if any(expression.expectations() for expression in spec.expressions()):
        raise NotApplicableError(
            f"{constructor} takes no expect(). Use Model, as in "
            f"Model('y ~ {mean}(index(x + expect(e, z)))', data, instruments='x + z')."
        )
    if spec.absorb and not solves_effects:
        raise NotApplicableError(
            f"{constructor} cannot absorb fixed effects. Write them as regressors, as in C(firm)."
        )


@dataclass(frozen=True)
class LinearIndex:
    """A formula that was built as a linear model, with the columns that other moments need.

    Attributes
    ----------
    built : Built
        The linear model.
    view : LinearView
        Its one equation, which gives the response and the offset.
    x : array, n x k
        The regressors, unweighted, and signed so that ``x @ theta`` is the user's ``x'b``.
    z : array, n x q
        The instruments times the root of the sampling weights, with ``z'z = n I``. They span the
        regressors if the formula names none. Both x and z are net of any absorbed effects.
    """

    built: Built
    view: LinearView
    x: Array
    z: Array

    @classmethod
    def of(cls, built: Built) -> LinearIndex:
        """Read the columns of a model whose recipe passed ``require_one_linear_equation``."""
        (view,) = built.equations.values()
        assert isinstance(view, LinearView)
        _, slope, z = equation_arrays(built.source.moments, built.source.start)
        # The slope of the residual y - x'b is minus the regressors, times the root of the weights.
        x = scale_rows(slope, -1 / np.sqrt(built.sample.weights_or_ones()))
        return cls(built, view, x, z)

    @property
    def k(self) -> int:
        """The number of coefficients."""
        return self.x.shape[1]

    def source(self, residual: str, start: Array) -> Source:
        """The source whose moments are the weights times the instruments times a new residual.

        ``residual`` is arithmetic as in a nonlinear formula, on ``{y}`` and ``{index}``, such as
        ``"{y} - exp({index})"``. It is differentiated exactly. ``start`` is a value of theta, so it
        holds coefficients of ``x``; zeros stand for b = 0. The formula must absorb no effects.
        """
        assert self.view.partialling is None
        sample = self.built.sample
        y = np.array(self.view.response())
        offset = self.view.offset(sample.table)
        # NonlinearEquation calls its first index a0, and its columns of data d0 and d1.
        equation = NonlinearEquation(
            residual.format(y="d0", index="(a0 + d1)"),
            scalars=0,
            indexes=(Columns(self.x),),
            data=(Columns(y[:, None]), Columns(offset[:, None])),
            n=len(y),
            # The residual takes one root of the weights, and z has the other.
            root_weight=sample.root_weight,
        )
        part = Part(equation, Columns(self.z, orthogonal=True), positions=np.arange(self.k))
        return replace(self.built.source, moments=Instrumented([part], self.k), start=start)

    def built_with(self, source: Source, view: EquationView) -> Built:
        """The model with this source and view. Any first stage stays that of the linear model."""
        first_stage_model = self.built if self.view.endogenous else None
        return replace(
            self.built,
            source=source,
            equations={"": view},
            first_stage_model=first_stage_model,
            takes_bounds=False,
        )


class MeanView(EquationView):
    """The equation in the user's terms. It predicts ``f(index)``; residuals are y less that.

    Attributes
    ----------
    linear : LinearView
        The formula as a linear equation, on the rows of the fit. It computes the index.
    mean : callable
        The function f, on an array. Models are pickled for workers, so it must not be a lambda.
    """

    def __init__(self, linear: LinearView, mean: Callable[[Array], Array]) -> None:
        self.linear = linear
        self.mean = mean
        self.copy_from(linear)

    def needs(self) -> list[Expression]:
        """The expressions that the index reads."""
        return self.linear.needs()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The mean on a table's rows."""
        return self.mean(self.linear.index(table, params))

    def residuals(self, params: Mapping[str, float]) -> Array:
        """The response less its mean, on the sample."""
        return self.linear.response() - self.predict(self.linear.table, params)
