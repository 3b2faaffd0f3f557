"""The members of ``Results`` that say what the fitted model implies for the response.

They are the residuals, predictions and R-squared, and the two things in an equation that have no
reported coefficients: its absorbed effects and its smooth terms.

Each equation of the model is an ``EquationView``, which computes its residuals and predictions from
the dict ``fit.params_by_name``. The sample's ``table`` then puts the data's labels on them.
"""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from momentreg.applicability import applies_if
from momentreg.errors import UnavailableError
from momentreg.inference.effects import fixed_effects
from momentreg.inference.goodness import equation_squares, require_rsquared
from momentreg.inference.smooths import smooth_term, smooth_terms
from momentreg.report import plots
from momentreg.report.coefficients import estimates_frame
from momentreg.results.base import ResultsWithData, computed, fit_of
from momentreg.results.conditions import any_member_applies, fit_passes, has_left_side


class _ByEquation(pd.Series):
    """A system's R-squared, with a value for each equation.

    statsmodels' ``summary_col`` formats an R-squared as one number, and would fail on a plain
    Series. This one converts to NaN.
    """

    def __float__(self) -> float:
        return math.nan


def _has_absorbed_effects(result: ResultsWithData) -> bool:
    return any(equation.absorbed for equation in fit_of(result).built.equations.values())


class Predictions(ResultsWithData):
    """The members for residuals, predictions, R-squared, fixed effects and smooth terms."""

    @property
    @applies_if(fit_passes(lambda fit: fit.built.views("residuals")))
    def resid(self) -> pd.Series | pd.DataFrame:
        """The residuals on the rows that were used, labelled as those rows are in the data.

        They are structural: they use the endogenous regressors themselves, and not their first
        stages. A system has a column for each equation.
        """
        fit = self._fit
        equations = fit.built.views("residuals")
        values = {
            name: equation.residuals(fit.params_by_name) for name, equation in equations.items()
        }
        return fit.built.sample.table.labelled(values, "resid")

    @property
    @applies_if(has_left_side)
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted values on the rows that were used, labelled as those rows are in the data.

        They include any absorbed effects and smooth terms. A system has a column for each equation.
        """
        fit = self._fit
        table = fit.built.sample.table
        equations = fit.built.predicting_views("fitted values")
        values = {
            name: equation.predict(table, fit.params_by_name)
            for name, equation in equations.items()
        }
        return table.labelled(values, "fittedvalues")

    @applies_if(has_left_side)
    def predict(self, new_data: Any = None) -> pd.Series | pd.DataFrame:
        """Predict the response, by evaluating the right side of each equation at the estimates.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            The rows to predict, which need only the regressors. By default, the fitted values are
            returned.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row; a system has a column for each equation. The value is NaN where a
            regressor is missing. It is also NaN, with a warning, where the sample does not
            identify it, as in a cell of ``a * b`` that had no rows.
        """
        if new_data is None:
            return self.fittedvalues
        return self._fit.built.predict(new_data, self._fit.params_by_name)

    @property
    @applies_if(fit_passes(require_rsquared))
    def rsquared(self) -> float | pd.Series:
        """The R-squared: one less the ratio of the residual to the total sum of squares.

        A system has a Series, with a value for each equation.
        """
        values = {name: squares.rsquared for name, squares in equation_squares(self._fit).items()}
        return _number_or_by_equation(values, "rsquared")

    @property
    @applies_if(fit_passes(require_rsquared))
    def rsquared_adj(self) -> float | pd.Series:
        """The adjusted R-squared, which divides each sum of squares by its degrees of freedom.

        Absorbed levels count as parameters. A system has a Series, with a value for each equation.
        """
        values = {name: squares.adjusted for name, squares in equation_squares(self._fit).items()}
        return _number_or_by_equation(values, "rsquared_adj")

    @property
    @applies_if(fit_passes(require_rsquared))
    @applies_if(_has_absorbed_effects)
    def rsquared_within(self) -> float | pd.Series:
        """The R-squared of what the absorbed effects and any offsets leave of the response.

        A system has a Series, with a value for each equation.
        """
        values = {
            name: squares.rsquared_within for name, squares in equation_squares(self._fit).items()
        }
        if all(value is None for value in values.values()):
            raise UnavailableError(
                "The model has no absorbed fixed effects, so it has no within R-squared. Use "
                "rsquared, or build the model with absorb=."
            )
        return _number_or_by_equation(values, "rsquared_within")

    @applies_if(_has_absorbed_effects)
    @computed
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Return the estimates of the absorbed effects.

        With the other terms they add up to the fitted values, or for ``Model.poisson`` to the
        logarithms of those.

        Returns
        -------
        dict of pandas.Series
            For each absorbed factor, the effect of each level. The first factor's effects include
            the constant, and the first level of every other factor has an effect of zero.
        """
        return fixed_effects(self._fit)

    @applies_if(fit_passes(smooth_terms))
    @computed
    def smooth(self, name: str, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """Evaluate a fitted smooth term, with a pointwise confidence band.

        The term is centred to have mean zero in the sample.

        Parameters
        ----------
        name : str
            The term's argument, such as ``"w1"`` for ``s(w1)``, or ``"w1, w2"`` for a joint term.
        at : array_like, optional
            The points at which to evaluate it. By default, a grid covers the sample's range.
        alpha : float
            One minus the confidence level of the band.

        Returns
        -------
        pandas.DataFrame
            A row for each point. The columns are the term's arguments, and then ``estimate``,
            ``std_error``, ``lower`` and ``upper``. If generalised cross-validation chose the size
            of the spline, the last three come from a larger spline, whose bias is negligible.
        """
        fit = self._fit
        term = smooth_term(fit, name, at)
        estimates = term.values
        degrees = fit.law(restrictions=1, columns=fit.n_equation_params).df_denom
        intervals = estimates_frame(
            range(len(estimates)), term.band_centres, term.band_errors, alpha, degrees
        )
        # The band is centred on the larger spline, so it is widened where it misses the estimate.
        band = intervals.assign(
            estimate=estimates,
            lower=intervals.lower.clip(upper=estimates),
            upper=intervals.upper.clip(lower=estimates),
        )
        band = band[["estimate", "std_error", "lower", "upper"]].reset_index(drop=True)
        return pd.concat([pd.DataFrame(term.points, columns=term.arguments), band], axis=1)

    @applies_if(any_member_applies("smooth"))
    def plot_smooth(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot a smooth term with its confidence band, or the contours of a joint term.

        Parameters
        ----------
        name : str
            The term's argument, such as ``"w1"`` for ``s(w1)``, or ``"w1, w2"`` for a joint term.
        alpha : float
            One minus the confidence level of the band.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.smooth(self.smooth(name, alpha=alpha), alpha, ax)


def _number_or_by_equation(values: dict[str, Any], name: str) -> float | pd.Series:
    """The value of a lone equation, or else a Series with a value for each equation."""
    if len(values) == 1:
        return next(iter(values.values()))
    return _ByEquation(values, name=name, dtype=float)
