"""The members of statsmodels' regression results that need the data."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from momentreg.checks import flag, listing
from momentreg.data.foreign import is_dask
from momentreg.errors import (
    NeedsAllRowsError,
    OptionError,
    UnavailableError,
    warn,
)
from momentreg.inference.goodness import residual_variance, slopes
from momentreg.inference.outcomes import FTest
from momentreg.inference.predictions import predicted_mean
from momentreg.results.base import Members, computed
from momentreg.results.portable.contrasts import WaldTests

if TYPE_CHECKING:
    from momentreg.results.results import Results

# Whether statsmodels applies a degrees-of-freedom factor, if it is not told.
_CORRECTED = {"nonrobust": True, "hc0": False, "cluster": True, "hac": False}


class Regression(Members, WaldTests):
    """The F test of all slopes, predictions with errors, and other covariances."""

    @computed
    def f_test(self, hypothesis: Any) -> FTest:
        """``wald_test`` as an F test. If the fit's inference is normal, the denominator has the
        degrees of freedom that ``small=True`` would give; the covariance stays as it is."""
        fit = self._fit
        fit.built.require("rows")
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

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any
    ) -> Results:
        """The same model and method with another covariance, in statsmodels' conventions.

        A method whose weights follow the covariance gets new estimates too, with a warning.

        Parameters
        ----------
        cov_type : str
            As in ``Model.fit``.
        use_t : bool, optional
            Whether to use t and F. By default, as this fit does. Unlike ``small``, it does not
            set the degrees-of-freedom factor of ``"nonrobust"``, ``"HC0"``, ``"cluster"`` and
            ``"HAC"``.
        **options
            ``use_correction`` for that factor, ``misspecified``, and the keys of ``cov_kwds``,
            such as ``groups`` and ``maxlags``.

        Returns
        -------
        Results
        """
        fit = self._fit
        if {"small", "cluster"} & options.keys():
            raise OptionError("Here small is use_t=, and cluster is groups=. Or use model.fit().")
        small = fit.degrees is not None if use_t is None else flag(use_t, "use_t")
        factor = options.pop("use_correction", _CORRECTED.get(str(cov_type).lower()))
        misspecified = options.pop("misspecified", fit.options.misspecified)
        covariance = self.model._covariance(cov_type, options, None, misspecified, small)
        if factor is not None:
            if covariance.adjusted or covariance.kind in ("HC1", "EWC"):
                raise OptionError(f"cov_type={cov_type!r} has its own correction. Leave that out.")
            covariance = replace(covariance, factor=flag(factor, "use_correction"))
        out = self.model._fitted(fit.method, covariance, *self._arguments)
        own = out._fit
        if use_t is not None and not small and own.degrees is not None:
            warn(f"cov_type={cov_type!r} keeps its own t and F, though use_t is False.")
        if own.names != fit.names or (np.abs(own.params - fit.params) > 1e-6 * fit.errors).any():
            cause = (
                f"rows lack {listing(covariance.gaps() or covariance.clusters)}"
                if own.built.nobs != fit.built.nobs
                else f"{fit.estimator.label} weights by the covariance"
            )
            warn(f"The estimates changed too, since {cause}.")
        return out
