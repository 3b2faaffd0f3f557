"""The estimates, labelled as in statsmodels, and their tables and file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import OptionError
from momentreg.formula.names import named
from momentreg.report import plots
from momentreg.report.coefficients import tidy
from momentreg.report.files.atomic import file_path
from momentreg.report.files.saved import write_record
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.summary import statsmodels_summary, summary
from momentreg.report.table import Summary
from momentreg.results.portable.plugin import ForMaketables, claim_plugin


class Coefficients(ForMaketables):
    """What was estimated, and how precisely."""

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        # maketables may be imported after the fit, and asks for this first.
        claim_plugin()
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

    @checking_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, statistic, pvalue, lower and upper."""
        fit = self._fit
        return tidy(fit.names, fit.params, fit.errors, alpha, fit.degrees)

    @checking_keywords
    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """The table of results, with diagnostics and notes.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        digits : int, optional
            Decimal places. By default four, or more in a row whose standard error needs them for
            three significant digits.
        """
        return summary(self._record, alpha, digits)

    @checking_keywords
    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        float_format: str = "%.4f",
    ) -> Any:
        """The summary as statsmodels' ``summary2.Summary``, with that method's arguments."""
        return statsmodels_summary(self._record, yname, xname, title, alpha, float_format)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, their covariance and the summary's text as JSON, for ``load``.

        The file holds no data rows and no code. It replaces any earlier one whole.

        Parameters
        ----------
        path : str or path
            Ends in ``.json``.
        """
        if (target := file_path(path)).suffix.lower() != ".json":
            raise OptionError(
                f"A result is saved as .json, not as {target.name!r}. For a table, use "
                "summary().save() or compare().save()."
            )
        write_record(self._record, target)

    @checking_keywords
    def plot_coefficients(
        self, keep: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Draw the estimates in ``keep``, by default all, with intervals. Returns the axes."""
        shown = self._fit.names if keep is None else named(keep, self._fit.names, "parameter")
        return plots.coefficients({"": self.to_frame(alpha).loc[shown]}, shown, alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
