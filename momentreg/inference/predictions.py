"""Predicted means with their sampling variances, for ``get_prediction``.

The variance of a prediction is ``d'Vd`` by the delta method, where V is the covariance of theta and
d is the prediction's gradient in theta. The gradient comes from central differences, so that the
same code serves linear and nonlinear equations.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.errors import NotApplicableError, quietly
from momentreg.fitting.fit import Fit
from momentreg.models.built import Built
from momentreg.models.equation_view import EquationView
from momentreg.numerics.arrays import Array

# The step of a central difference in a nonlinear model, in standard errors. In a linear model any
# step is exact, and a whole standard error is taken.
_NONLINEAR_STEP = 1e-3
# Keeps the step above zero for a parameter without variance.
_TINY = 1e-300


class PredictedMean(NamedTuple):
    """Predictions at some rows.

    Attributes
    ----------
    mean : pandas.Series
        The prediction at each row.
    variance : Array
        The variance of each; NaN where the covariance gives only rounding noise.
    degrees : float, Array or None
        The degrees of freedom of t, for all rows or for each. None means normal inference.
    """

    mean: pd.Series
    variance: Array
    degrees: Any


def predicted_equation(fit: Fit) -> EquationView:
    """The one equation to predict. Refuses a model whose predictions have no standard errors."""
    built = fit.built
    view, *other_views = built.predicting_views("predictions").values()
    if other_views:
        raise NotApplicableError(
            "get_prediction is for one equation, and this model predicts several. Use predict() "
            "for the predictions alone, or delta() for a function of the parameters with its "
            "standard error."
        )
    if built.has_unreported_terms:  # Estimates that are not among the parameters.
        estimates, advice = _unreported_terms(built)
        raise NotApplicableError(
            f"The standard errors of get_prediction would leave out the noise in {estimates}. "
            f"{advice}"
        )
    return view


def _unreported_terms(built: Built) -> tuple[str, str]:
    """What a model estimates besides its parameters, in words, and advice for predicting."""
    source = built.source
    use_predict = "Use predict() for the predictions alone."
    if source.has_generated_regressors:
        return "the first step of expect()", use_predict
    if source.absorbed_factors or source.solved_out_effects is not None:
        return "the absorbed fixed effects", "Write them in the formula as C(g), without absorb=."
    if source.first_steps:
        return "the smooth terms", "Write each s(w) in the formula as a spline, bs(w, df=5)."
    return "the entities' fixed effects, which this model differences out", use_predict


def predicted_mean(fit: Fit, data: Any) -> PredictedMean:
    """Predict the response of one equation at the rows of ``data``, or of the sample if None."""
    built = fit.built
    view = predicted_equation(fit)

    def predict(params: Array) -> pd.Series:
        params_by_name = dict(zip(fit.names, params.tolist()))
        if data is not None:
            return built.predict(data, params_by_name)
        table = built.sample.table
        return table.labelled({"": view.predict(table, params_by_name)}, "predicted")

    mean = predict(fit.params)
    gradients = _gradients(fit, predict)
    variance = ((gradients @ fit.theta_covariance) * gradients).sum(axis=1)
    is_rounding_noise = fit.sandwich.degenerate(gradients)
    # A prediction that depends on no parameter truly has no variance, and keeps its zero.
    variance[is_rounding_noise & gradients.any(axis=1)] = np.nan
    # Some covariances, such as CR2, bring degrees of freedom. Otherwise ``small=`` decides.
    degrees = fit.sandwich.degrees(np.nan_to_num(gradients))
    if degrees is None:
        degrees = fit.denominator()
    return PredictedMean(mean, variance, degrees)


def _gradients(fit: Fit, predict: Callable[[Array], pd.Series]) -> Array:
    """The (rows, k) derivatives in theta of ``predict``, which takes the user's parameters."""
    # A gross variance is one in which nothing cancels, so it is not lost to rounding.
    steps = np.sqrt(fit.sandwich.gross_variances) + _TINY
    if not fit.problem.moments.linear:
        steps *= _NONLINEAR_STEP
    # Each move is the change in the user's parameters from a step in one coordinate of theta.
    moves = (fit.basis * steps).T
    with quietly():
        changes = [
            (predict(fit.params + move) - predict(fit.params - move)).to_numpy() for move in moves
        ]
    return np.transpose(changes) / (2 * steps)
