"""The members of ``Results`` that show how well each moment is met, and how it was weighted.

The last two are for asset pricing. There each moment is the error with which the model prices one
payoff. If the weight matrix is the inverse of the payoffs' second moments, then the weighted length
of those errors is the Hansen-Jagannathan distance.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from momentreg.applicability import applies, applies_if, passes
from momentreg.checks import number
from momentreg.fitting.fit import Fit
from momentreg.inference import moment_table, pricing
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import reciprocal
from momentreg.numerics.distributions import critical_ratio
from momentreg.report import plots
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import estimator_offers, fit_passes, fit_satisfies


def _has_moment_table(fit: Fit) -> bool:
    """Whether the fit has a fixed set of moments, whose standard errors can be computed."""
    if not passes(moment_table.require_fixed_moments, fit):
        return False
    # Unadjusted standard errors of the moments need the estimate as a linear function of them.
    return not fit.problem.homoskedastic or applies(fit.estimator, "response", fit.problem)


def _has_criterion(fit: Fit) -> bool:
    """Whether the method states a criterion of its own, or has a weight matrix to make one from."""
    return any(applies(fit.estimator, name, fit.problem) for name in ("criterion", "weight_root"))


def _misfits(columns: Any) -> Any:
    """The column of a table of moments that says how far each one is from zero.

    It is called "difference" for ``Model.from_moments``, where it is the data less the model.
    """
    return columns["mean"] if "mean" in columns else columns["difference"]


class MomentDiagnostics(ResultsWithData):
    """The members that show the moments at the estimate, their weights, and the criterion."""

    @applies_if(fit_satisfies(_has_moment_table))
    @computed
    def moment_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean of each moment at the estimate, with a test that it is zero.

        The standard errors allow for the parameters being estimated. So a moment that the fit sets
        to zero has no test.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each moment, with the columns ``mean``, ``std_error``, ``statistic``,
            ``pvalue``, ``lower`` and ``upper``. For ``Model.from_moments``, the columns ``data``,
            ``data_std_error``, ``model`` and ``difference`` stand in place of ``mean``.
        """
        fit = self._fit
        table = pd.DataFrame(moment_table.moment_table(fit), fit.built.moment_names)
        alpha = number(alpha, "alpha", 0, 1)
        degrees = fit.law(restrictions=1, columns=fit.n_equation_params).df_denom
        half_width = critical_ratio(alpha, degrees) * table.std_error
        misfits = _misfits(table)
        # Only the plot uses "spread", the standard error that ignores the estimate.
        return table.drop(columns="spread").assign(
            lower=misfits - half_width, upper=misfits + half_width
        )

    @applies_if(fit_satisfies(_has_moment_table))
    @computed
    def plot_moments(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot how far each moment is from zero, in units of that moment's own standard error.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the shaded band.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        columns = moment_table.moment_table(self._fit)
        alpha = number(alpha, "alpha", 0, 1)
        ratios = _misfits(columns) * reciprocal(columns["spread"])
        by_moment = pd.Series(ratios, self._fit.built.moment_names)
        return plots.moments(by_moment, critical_ratio(alpha), alpha, ax)

    @property
    @applies_if(estimator_offers("weight_root"))
    @computed
    def weight_matrix(self) -> pd.DataFrame:
        """The weight matrix of the fit's last step, with the moments' names as labels.

        For a likelihood method, it is the inverse of the moments' covariance at the estimate.
        """
        names = self._fit.built.moment_names
        return pd.DataFrame(moment_table.weight_matrix(self._fit), names, names)

    @property
    @applies_if(fit_satisfies(_has_criterion))
    @computed
    def criterion(self) -> float:
        """The value at the estimate of the function that the fit minimised.

        For GMM it is ``n g'Wg``, where g is the mean of the moments over the n observations and W
        is ``weight_matrix``. ``Model.from_moments`` leaves out the n. For a likelihood method or
        LIML, it is the likelihood ratio.
        """
        return moment_table.criterion(self._fit)

    @applies_if(fit_passes(pricing.require_hj_distance))
    @computed
    def hj_test(self) -> HypothesisTest:
        """Test that the Hansen-Jagannathan distance is zero, so that every payoff is priced.

        It needs a ``onestep`` or ``sequential`` fit with ``weight_matrix="hj"`` or ``"hj-cov"``.

        Returns
        -------
        HypothesisTest
            Its statistic is n times the squared distance. Under the null, that is a weighted sum
            of chi-squared variables.
        """
        return self._with_cautions(pricing.hj_test(self._fit), PValue.SPECIFICATION)

    @property
    @applies_if(fit_passes(pricing.require_hj_distance))
    @computed
    def hj_distance(self) -> pd.Series:
        """The Hansen-Jagannathan distance, as a Series of its ``estimate`` and its ``std_error``.

        It needs a ``onestep`` or ``sequential`` fit with ``weight_matrix="hj"`` or ``"hj-cov"``.
        The standard error is valid only if the true distance is not zero, which ``hj_test`` tests.
        """
        values = pricing.hj_distance(self._fit)
        return pd.Series(values, ["estimate", "std_error"], name="hj_distance")
