"""What the fitted model says about the response."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from momentreg.errors import UnavailableError
from momentreg.inference.effects import fixed_effects
from momentreg.inference.goodness import explained
from momentreg.inference.smooths import smooth_term
from momentreg.report import plots
from momentreg.report.coefficients import tidy
from momentreg.results.base import Members, computed


class _ByEquation(pd.Series):
    """As one number it is NaN, since statsmodels' ``summary_col`` formats it as one."""

    def __float__(self) -> float:
        return math.nan


class Predictions(Members):
    """Residuals, fitted values and smooth terms."""

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Structural residuals on the rows used, with their labels; a column per equation."""
        built = self._fit.built
        values = {
            name: view.residuals(self._fit.named) for name, view in built.views("residuals").items()
        }
        return built.sample.table.labelled(values, "resid")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """Fitted values on the rows used, including absorbed effects and smooth terms."""
        built = self._fit.built
        views = built.predicting("fitted values").items()
        values = {name: view.predict(built.sample.table, self._fit.named) for name, view in views}
        return built.sample.table.labelled(values, "fittedvalues")

    def predict(self, new_data: Any = None) -> pd.Series | pd.DataFrame:
        """Evaluate the right side of each equation.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            Needs the regressors only. By default, the fitted values are returned.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row, and a column per equation. It is NaN where a regressor is missing.
            It is also NaN, with a warning, where the sample does not identify it, as in a cell of
            ``a * b`` that had no rows.
        """
        if new_data is None:
            return self.fittedvalues
        return self._fit.built.predict(new_data, self._fit.named)

    def _shares(self, name: str, member: str) -> Any:
        found = {key: getattr(own, member) for key, own in explained(self._fit).items()}
        if all(value is None for value in found.values()):
            raise UnavailableError("The model has no absorbed effects. Build it with absorb=.")
        first, *others = found.values()
        return _ByEquation(found, name=name, dtype=float) if others else first

    @property
    def rsquared(self) -> float | pd.Series:
        """One less the residual over the total sum of squares; a Series for a system."""
        return self._shares("rsquared", "rsquared")

    @property
    def rsquared_adj(self) -> float | pd.Series:
        """The same with each sum over its degrees of freedom, which count absorbed levels."""
        return self._shares("rsquared_adj", "adjusted")

    @property
    def rsquared_within(self) -> float | pd.Series:
        """The R-squared of what absorbed effects and offsets leave of the response."""
        return self._shares("rsquared_within", "rsquared_within")

    @computed
    def fixed_effects(self) -> dict[str, pd.Series]:
        """The absorbed effects. With the other terms they add up to the fitted values, or for
        ``Model.poisson`` to their logarithms.

        Returns
        -------
        dict of pandas.Series
            By factor, a value for each level. The first factor holds the constant, and the first
            level of each other is zero.
        """
        return fixed_effects(self._fit)

    @computed
    def smooth(self, name: str, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A fitted smooth term, centred to mean zero on the sample.

        Parameters
        ----------
        name : str
            The term's argument: ``"w1"``, or ``"w1, w2"`` for a joint term.
        at : array_like, optional
            Where to evaluate it. By default, a grid over the sample's range.
        alpha : float
            One minus the level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            The arguments, then ``estimate``, ``std_error``, ``lower`` and ``upper``. If GCV chose
            the size, the last three come from a larger basis, whose bias is negligible.
        """
        arguments, points, values, centres, errors = smooth_term(self._fit, name, at)
        band = tidy(
            range(len(values)), centres, errors, alpha, self._fit.law(1, self._fit.width).df_denom
        )
        band = band.assign(
            estimate=values,
            lower=band.lower.clip(upper=values),
            upper=band.upper.clip(lower=values),
        )
        band = band[["estimate", "std_error", "lower", "upper"]].reset_index(drop=True)
        return pd.concat([pd.DataFrame(points, columns=arguments), band], axis=1)

    def plot_smooth(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw a smooth term with its band, or the contours of a joint term. Returns the axes."""
        return plots.smooth(self.smooth(name, alpha=alpha), alpha, ax)
