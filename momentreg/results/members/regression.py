"""The members of statsmodels' regression results that need the data.

They are the F tests, and predictions with standard errors. They have statsmodels' names and return
what its members return, so that code which was written for it runs on our results too.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.data.reading.foreign import is_dask
from momentreg.errors import NeedsAllRowsError, UnavailableError
from momentreg.fitting.fit import Fit
from momentreg.inference.goodness import require_slopes, residual_variance, slope_restrictions
from momentreg.inference.outcomes import FTest
from momentreg.inference.predictions import predicted_equation, predicted_mean
from momentreg.models.features import Feature
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import fit_passes, has_left_side, has_rows
from momentreg.results.portable.contrasts import WaldTests


def _require_test_of_slopes(fit: Fit) -> None:
    """Refuse a model in which the hypothesis that all slopes are zero may have no meaning."""
    if fit.built.source.coordinates.constrained is not None:
        raise UnavailableError(
            "The model has constraints, which may rule out that all slopes are zero, so it has no "
            "overall F test. Name the slopes to test in f_test()."
        )
    require_slopes(fit)


class StatsmodelsRegression(ResultsWithData, WaldTests):
    """F tests, and predictions with standard errors, as statsmodels has them."""

    @applies_if(has_rows)
    @computed
    def f_test(self, hypothesis: Any) -> FTest:
        """Test restrictions on the parameters jointly, and report the Wald test as an F test.

        If the fit's own tests are normal and chi-squared, the denominator gets the degrees of
        freedom that ``small=True`` would give. The covariance stays as it is.

        Parameters
        ----------
        hypothesis : str, list of str, dict or array
            The restrictions, such as ``"a = b, c = 0"``, in any form that ``wald_test`` takes.

        Returns
        -------
        FTest
        """
        fit = self._fit
        fit.built.require(Feature.ROWS)
        df_resid = fit.residual_df(fit.n_equation_params)
        df_denom = fit.problem.dependence.degrees_of_freedom(fit.n, df_resid)
        return FTest.of(self.wald_test(hypothesis), df_denom)

    @property
    @applies_if(fit_passes(require_slopes))
    def df_model(self) -> int:
        """The number of slopes, which are all free parameters but the constant.

        Absorbed effects are not counted.
        """
        return len(slope_restrictions(self._fit))

    @cached_property
    def _test_of_slopes(self) -> FTest | None:
        """The F test that all slopes are zero, or None if the model has no slope."""
        _require_test_of_slopes(self._fit)
        restrictions = slope_restrictions(self._fit)
        return self.f_test(restrictions) if len(restrictions) else None

    @property
    @applies_if(fit_passes(_require_test_of_slopes))
    def fvalue(self) -> float:
        """The F statistic for all slopes being zero, under the fit's covariance.

        It is NaN if the model has no slope.
        """
        return np.nan if self._test_of_slopes is None else self._test_of_slopes.statistic

    @property
    @applies_if(fit_passes(_require_test_of_slopes))
    def f_pvalue(self) -> float:
        """The p-value of the F test that all slopes are zero; NaN if the model has no slope."""
        return np.nan if self._test_of_slopes is None else self._test_of_slopes.pvalue

    @applies_if(has_left_side)
    @applies_if(fit_passes(predicted_equation))
    @computed
    def get_prediction(self, exog: Any = None) -> Any:
        """Predict the response of one equation, with standard errors by the delta method.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New data, which need only the regressors. By default, the rows of the sample are used.

        Returns
        -------
        statsmodels PredictionResults
            It has ``predicted_mean``, ``se_mean``, ``conf_int`` and ``summary_frame``. The interval
            for a new observation assumes normal errors with a constant variance, and is NaN unless
            the equation is linear.
        """
        from statsmodels.regression._prediction import PredictionResults

        fit = self._fit
        if is_dask(exog) or (exog is None and fit.built.sample.table.partitioned):
            raise NeedsAllRowsError(
                "get_prediction", "Pass the rows to predict as a pandas DataFrame."
            )
        mean, variance, degrees = predicted_mean(fit, exog)
        distribution = "norm" if degrees is None else "t"
        return PredictionResults(
            predicted_mean=mean.to_numpy(),
            var_pred_mean=variance,
            var_resid=residual_variance(fit),
            df=degrees,
            dist=distribution,
            row_labels=mean.index,
        )
