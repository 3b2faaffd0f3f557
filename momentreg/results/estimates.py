"""The estimates of a fit, labelled as in statsmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import position, several
from momentreg.errors import NotApplicableError
from momentreg.report import plots
from momentreg.report.coefficients import tidy
from momentreg.report.grid import Summary
from momentreg.report.notes import of_fit
from momentreg.report.summary import summary
from momentreg.results.base import Members, computed


class Estimates(Members):
    """What was estimated, and how precisely."""

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._fit.params, "params")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._fit.errors, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self.to_frame()["statistic"].to_numpy(), "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or t with ``df_denom`` degrees of freedom."""
        return self._series(self.to_frame()["pvalue"].to_numpy(), "pvalues")

    @property
    def df_denom(self) -> pd.Series:
        """The degrees of freedom of each t; infinite for normal inference."""
        degrees = np.inf if self._fit.degrees is None else self._fit.degrees
        return self._series(np.full(len(self._fit.names), degrees, dtype=float), "df_denom")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._fit.covariance, self._fit.names, self._fit.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``."""
        return self.to_frame(alpha)[["lower", "upper"]].rename_axis(None)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, statistic, pvalue, lower and upper."""
        fit = self._fit
        return tidy(fit.names, fit.params, fit.errors, alpha, fit.degrees)

    @property
    def method(self) -> str:
        """The estimator's name, as given to ``fit``."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The covariance type."""
        return self._fit.options.kind

    @property
    def nobs(self) -> int:
        """The number of data rows used; in a dynamic panel without levels, of transformed rows."""
        self._fit.built.require("rows")
        return self._fit.built.nobs

    @property
    def df_resid(self) -> int:
        """Rows less the parameters of the largest equation, absorbed levels and spline columns."""
        self._fit.built.require("rows")
        return self._fit.spare(self._fit.width)

    @property
    def converged(self) -> bool:
        """False only for a fit returned by ``on_failure="warn"``."""
        return self._fit.estimate.failure is None

    @property
    def cautions(self) -> list[str]:
        """Why this fit's t, Wald or J tests may be wrong in this sample, each with a remedy."""
        return of_fit(self._fit, self._figures)

    @property
    def optima(self) -> pd.DataFrame:
        """The local optima that the search found, the estimate first, with their criteria."""
        estimate, coordinates = self._fit.estimate, self._fit.built.source.coordinates
        found = [(estimate.theta, estimate.criterion), *estimate.optima]
        return pd.DataFrame(
            [[*coordinates.to_user(x), value] for x, value in found],
            columns=[*self._fit.names, "criterion"],
        )

    @property
    def kappa(self) -> float:
        """The k-class parameter of ``liml``, ``fuller`` or ``kclass``."""
        return self._constant("kappa")

    @property
    def gamma(self) -> float:
        """The Cressie-Read parameter of a likelihood method."""
        return self._constant("gamma")

    def _constant(self, name: str) -> float:
        constants = self._fit.estimator.constants(self._fit.estimate)
        if name not in constants:
            raise NotApplicableError(f"Method {self.method!r} has no {name}.")
        return float(constants[name])

    @computed
    def bias(self) -> pd.Series:
        """The estimated bias of order 1/n (Newey and Smith 2004). Subtract it to correct."""
        fit = self._fit
        fit.built.require("rows")
        if fit.built.source.distance is not None:
            raise NotApplicableError("bias() does not cover Model.from_moments. Use bootstrap().")
        return self._series(fit.basis @ fit.estimator.bias(fit.problem, fit.estimate), "bias")

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of results, with diagnostics and notes. Intervals have level ``1 - alpha``."""
        return summary(self._record, alpha)

    def plot_coefficients(
        self, keep: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the estimates in ``keep``, by default all, with intervals. Returns the axes."""
        names = self._fit.names
        shown = (
            names
            if keep is None
            else [names[position(name, names, "parameter")] for name in (several(keep))]
        )
        return plots.coefficients({"": self.to_frame(alpha)}, dict(zip(shown, shown)), alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
