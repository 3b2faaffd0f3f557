"""The regression statistics of a fit: R-squared, the residual variance, and which are its slopes.

R-squared is ``1 - RSS / TSS``, with both sums of squares weighted by any sampling weights. RSS uses
the structural residuals, so with instruments R-squared can be negative. TSS is taken about the
response's mean, or about zero if the equation has no constant.

Each equation is read through its ``EquationView``, which gives its response, residuals and
predictions in the user's terms.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from momentreg.errors import UnavailableError
from momentreg.fitting.fit import Fit
from momentreg.models.equation_view import EquationView
from momentreg.models.features import Feature
from momentreg.numerics.arrays import Array, total_of
from momentreg.numerics.linalg import independent_columns

# The relative rounding error of a mean. A response that varies by no more than this is constant.
_ROUNDING_OF_MEAN = 1e-14


@dataclass(frozen=True)
class SumsOfSquares:
    """One equation's weighted sums of squares, from which each R-squared is made.

    An R-squared is NaN if the sum that it divides by is zero.

    Attributes
    ----------
    residual, total : float
        RSS and TSS.
    df_residual, df_total : int
        Their degrees of freedom. The first counts absorbed levels and smooth terms as parameters.
    within : float or None
        The sum of squares that the absorbed effects leave of the response; None without any.
    """

    residual: float
    total: float
    df_residual: int
    df_total: int
    within: float | None

    @property
    def rsquared(self) -> float:
        """``1 - RSS / TSS``."""
        return 1 - self.residual / self.total if self.total else np.nan

    @property
    def adjusted(self) -> float:
        """The adjusted R-squared, in which each sum is divided by its degrees of freedom."""
        if not self.total or self.df_residual <= 0:
            return np.nan
        return 1 - self.df_total / self.df_residual * self.residual / self.total

    @property
    def rsquared_within(self) -> float | None:
        """``1 - RSS / within``; None without absorbed effects."""
        if self.within is None:
            return None
        return 1 - self.residual / self.within if self.within else np.nan


def require_rsquared(fit: Fit) -> None:
    """Refuse a model that has no R-squared."""
    fit.built.require(Feature.RSQUARED)
    if not any(view.predicts for view in fit.built.views("R-squared").values()):
        raise UnavailableError("An equation with no left side has no R-squared. Write 'y ~ ...'.")


def equation_squares(fit: Fit) -> dict[str, SumsOfSquares]:
    """The sums of squares of each equation that has a left side, by the equation's name."""
    require_rsquared(fit)
    views = fit.built.predicting_views("R-squared")
    weights = fit.built.sample.weights_or_ones()
    return {name: _sums_of_squares(fit, view, weights) for name, view in views.items()}


def _sums_of_squares(fit: Fit, view: EquationView, weights: Array) -> SumsOfSquares:
    """Compute one equation's sums, in two passes over blocks of rows."""
    residuals = view.residuals(fit.params_by_name)
    y = view.response()
    if y is None:  # The view does not keep it.
        y = residuals + view.predict(fit.built.sample.table, fit.params_by_name)
    # ``total_of`` adds up a function's results over the blocks of these arrays.
    n_rows, total_weight, total_y, rss = total_of(_block_totals, y, residuals, weights)
    centre = total_y / total_weight if view.centred else 0.0
    tss = total_of(partial(_block_squares_about, centre), y, residuals, weights)
    if tss <= total_weight * (_ROUNDING_OF_MEAN * centre) ** 2:
        tss = 0.0
    return SumsOfSquares(
        residual=float(rss),
        total=float(tss),
        df_residual=n_rows - _n_free_parameters(fit, view) - view.partialled_columns(),
        df_total=n_rows - 1 if view.centred else n_rows,
        within=view.within_squares(),
    )


def _block_totals(y: Array, residuals: Array, weights: Array) -> tuple[Any, ...]:
    """A block's number of rows, and its totals of the weights w, of ``w y`` and of ``w u^2``."""
    y, residuals, weights = _rows_of_equation(y, residuals, weights)
    return len(y), weights.sum(), weights @ y, weights @ residuals**2


def _block_squares_about(centre: float, y: Array, residuals: Array, weights: Array) -> Any:
    """A block's weighted sum of the squares of ``y - centre``."""
    y, _, weights = _rows_of_equation(y, residuals, weights)
    return weights @ (y - centre) ** 2


def _rows_of_equation(y: Array, residuals: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The three arrays without the rows that ``where=`` leaves out, whose residuals are NaN."""
    inside = np.isfinite(residuals)
    if inside.all():
        return y, residuals, weights
    return y[inside], residuals[inside], weights[inside]


def _n_free_parameters(fit: Fit, view: EquationView) -> int:
    """The number of an equation's parameters, less the constraints that hold among them alone."""
    if fit.built.source.coordinates.constrained is None:
        return view.n_params
    positions = [fit.names.index(name) for name in view.parameters]
    return len(_independent_under_constraints(fit, np.eye(len(fit.names))[positions]))


def _independent_under_constraints(fit: Fit, functions: Array) -> Array:
    """Of some linear functions of the parameters, as rows, a largest set that can vary freely."""
    functions = functions[~fit.fixed(functions)]  # Drop those that the constraints fix.
    # Times the basis, they are functions of theta, which is free.
    independent, _, _ = independent_columns((functions @ fit.basis).T)
    return functions[independent]


def residual_variance(fit: Fit) -> float:
    """RSS over its degrees of freedom, for a fit of one equation; NaN unless that is linear."""
    if not fit.problem.moments.linear or not fit.built.allows(Feature.RSQUARED):
        return np.nan
    (sums,) = equation_squares(fit).values()
    return sums.residual / sums.df_residual


def require_slopes(fit: Fit) -> None:
    """Refuse a model that does not say which of its parameters are slopes."""
    views = fit.built.equations.values()
    if not views or not all(view.is_one_index for view in views):
        raise UnavailableError(
            "This model does not say which parameters are slopes, as a linear formula or one "
            "index() would. Name the parameters to test in f_test() or wald_test(), as in "
            "wald_test('a = 0, b = 0')."
        )


def slope_restrictions(fit: Fit) -> Array:
    """The matrix R of the overall F test: every equation is a constant if ``R @ params = 0``.

    Its rows are independent. Usually they set each parameter but the intercept to zero. If a full
    set of dummies takes the intercept's place, the rows set their coefficients equal instead.
    """
    require_slopes(fit)
    names = fit.names
    # Each of these is a tuple of parameters whose columns add up to a constant.
    constants = [view.constant for view in fit.built.equations.values() if view.constant]
    constants += [(name,) for name in names if name.rpartition(":")[2] == "Intercept"]
    restriction_of = dict(zip(names, np.eye(len(names))))
    for first, *others in dict.fromkeys(constants):
        if first not in restriction_of:
            continue
        on_first = restriction_of.pop(first)
        for name in others:
            if name in restriction_of:
                restriction_of[name] = restriction_of[name] - on_first
    restrictions = np.reshape(list(restriction_of.values()), (len(restriction_of), len(names)))
    if fit.built.source.coordinates.constrained is None or not len(restrictions):
        return restrictions
    return _independent_under_constraints(fit, restrictions)
