"""The members of statsmodels' regression results that need the data."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from momentreg.data.foreign import is_dask
from momentreg.errors import (
    NeedsAllRowsError,
    UnavailableError,
)
from momentreg.inference.goodness import residual_variance, slopes
from momentreg.inference.outcomes import FTest
from momentreg.inference.predictions import predicted_mean
from momentreg.models.features import Feature
from momentreg.results.base import Members, computed
from momentreg.results.portable.contrasts import WaldTests


class Regression(Members, WaldTests):
    """The F test of all slopes, predictions with errors, and other covariances."""

    @computed
    def f_test(self, hypothesis: Any) -> FTest:
        """``wald_test`` as an F test. If the fit's inference is normal, the denominator has the
        degrees of freedom that ``small=True`` would give; the covariance stays as it is."""
        fit = self._fit
        fit.built.require(Feature.ROWS)
        degrees = fit.problem.dependence.degrees_of_freedom(fit.n, fit.spare(fit.width))
        return FTest.of(self.wald_test(hypothesis), degrees)

    @property
    def df_model(self) -> int:
        """The number of slopes: all free parameters but the constant. Absorbed levels are none."""
        return len(slopes(self._fit))

    @cached_property
    def _of_slopes(self) -> FTest | None:
        if self._fit.built.source.coordinates.constrained is not None:
            raise UnavailableError("Constraints may rule out zero slopes. Use f_test().")
        return self.f_test(rows) if len(rows := slopes(self._fit)) else None

    @property
    def fvalue(self) -> float:
        """The F statistic that all slopes are zero, under the fit's covariance."""
        return np.nan if self._of_slopes is None else self._of_slopes.statistic

    @property
    def f_pvalue(self) -> float:
        """Its p-value."""
        return np.nan if self._of_slopes is None else self._of_slopes.pvalue

    @computed
    def get_prediction(self, exog: Any = None) -> Any:
        """Predictions of one equation with their standard errors, by the delta method.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New data, as for ``predict``. By default, the rows used.

        Returns
        -------
        statsmodels PredictionResults
            Has ``predicted_mean``, ``se_mean``, ``conf_int`` and ``summary_frame``. The interval
            for an observation assumes normal errors of one variance, and is NaN unless the
            equation is linear.
        """
        from statsmodels.regression._prediction import PredictionResults

        fit = self._fit
        if is_dask(exog) or (exog is None and fit.built.sample.table.partitioned):
            raise NeedsAllRowsError("get_prediction", "Give it the rows that you want, in memory.")
        mean, variance, degrees = predicted_mean(fit, exog)
        law = "norm" if degrees is None else "t"
        noise = residual_variance(fit)
        return PredictionResults(mean.to_numpy(), variance, noise, degrees, law, mean.index)
