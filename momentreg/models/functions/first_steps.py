"""The regressions of ``first_step=``, whose fitted values a moment function takes as an argument.

Each is a formula such as ``'x2 ~ s(x1)'``. It is fitted here, and not by the user, so that standard
errors and bootstraps can allow for the noise in its fitted values.
"""

from __future__ import annotations

from typing import Any

from momentreg.data.design import Design
from momentreg.errors import FormulaError
from momentreg.formula.equations import parse_equations
from momentreg.formula.specs import LinearSpec
from momentreg.formula.tokens import Scope
from momentreg.models.columns.series import regression_step, series_regression
from momentreg.models.equations.context import BuildContext
from momentreg.models.equations.instruments import independent_basis
from momentreg.numerics.arrays import Array


def parse_first_steps(formulas: Any, scope: Scope) -> list[LinearSpec]:
    """Parse the formulas of ``first_step=``, whose names ``scope`` resolves, and check each."""
    specs = []
    for spec in parse_equations(formulas, None, (), scope).values():
        if not isinstance(spec, LinearSpec) or not _is_plain_regression(spec):
            raise FormulaError(
                "first_step is a regression on smooth terms, as in 'x2 ~ s(x1)', or on ordinary "
                "terms, as in 'x2 ~ bs(x1, df=5) + w'. It must be linear, cannot mix the two kinds "
                "of term, and takes no instruments, offset() or expect()."
            )
        specs.append(spec)
    return specs


def _is_plain_regression(spec: LinearSpec) -> bool:
    """Whether it has smooth or ordinary terms but not both, and no other special feature."""
    if spec.instruments is not None or spec.offsets:
        return False
    # The intercept is the empty term, which ``any`` passes over.
    if spec.smooths and any(spec.regressors):
        return False
    return not any(expression.expectations() for expression in spec.expressions())


def fit_first_step(spec: LinearSpec, context: BuildContext) -> Array:
    """Fit one regression by weighted least squares, and return its fitted values.

    ``context`` has the rows in use, and collects what the model's building finds. It gains the
    ``FirstStep``, and a line for the head of the summary.
    """
    table = context.table
    weight = context.sample.weights_or_ones()
    response = table.numbers(spec.response, {})
    if spec.smooths:
        series, fitted, step = series_regression(response, spec.smooths, table, weight)
        regressors_in_words = "; ".join(
            f"s({smooth.label}): {series.design.describe(j)}"
            for j, smooth in enumerate(spec.smooths)
        )
    else:
        # Collinear columns are dropped, as the regression needs a basis of full rank.
        columns = Design(spec.regressors).columns(table)
        basis = independent_basis(
            columns, role=None, prefix="", context=context, weighted=False
        ).orthogonal
        _, fitted, step = regression_step(response, basis.columns.values, weight)
        regressors_in_words = f"{len(basis.names)} columns"
    context.steps.append(step)
    context.description.append(("First step", f"{spec.response.label} on {regressors_in_words}"))
    return fitted
