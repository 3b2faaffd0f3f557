"""The estimates and their standard errors, and the tables, plot and file that are made from them.

The members have the names that statsmodels gives them. They need no data, so a result that was
loaded from a file has them too. They use three members of ``BaseResults``:

- ``_fit`` has the estimates and their covariance as arrays. It is the ``Fit`` of a fresh result,
  and after loading a ``SavedFit``, which is made from the file. Its ``errors`` are the standard
  errors, and its ``degrees`` those of the t tests, or None if the tests are normal.
- ``_record`` has the plain values from which the summaries and the file are made.
- ``_by_parameter(values, name)`` makes a Series that is labelled with the parameters' names.

They inherit those through ``MaketablesPlugin``, which lets maketables, a separate package for
regression tables, read our results.

``checking_keywords`` explains an unknown keyword, such as one that another package's tables take.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import OptionError
from momentreg.formula.names import select_names
from momentreg.report import plots
from momentreg.report.coefficients import estimates_frame
from momentreg.report.files.atomic import file_path
from momentreg.report.files.saved import write_record
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.summary import statsmodels_summary, summary
from momentreg.report.table import Summary
from momentreg.results.portable.maketables import MaketablesPlugin, register_with_maketables


class Coefficients(MaketablesPlugin):
    """The members that say what was estimated, and how precisely."""

    @property
    def params(self) -> pd.Series:
        """The estimates of the parameters, by name."""
        # maketables may be imported after the fit, and this is the first thing that it asks for.
        register_with_maketables()
        return self._by_parameter(self._fit.params, "params")

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the estimates, by parameter."""
        return self._by_parameter(self._fit.errors, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate divided by its standard error, by parameter."""
        return self._by_parameter(self.to_frame()["statistic"].to_numpy(), "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-value for each parameter being zero.

        It comes from the t distribution with ``df_denom`` degrees of freedom, or from the normal
        distribution if those are infinite.
        """
        return self._by_parameter(self.to_frame()["pvalue"].to_numpy(), "pvalues")

    @property
    def df_denom(self) -> pd.Series:
        """The degrees of freedom of each parameter's t test; infinite if the test is normal."""
        degrees = np.inf if self._fit.degrees is None else self._fit.degrees
        return self._by_parameter(np.full(len(self._fit.names), degrees, dtype=float), "df_denom")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance matrix of the estimates, with the parameters' names as labels."""
        return pd.DataFrame(self._fit.covariance, self._fit.names, self._fit.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each parameter's Wald confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns ``lower`` and ``upper``.
        """
        return self.to_frame(alpha)[["lower", "upper"]].rename_axis(None)

    @checking_keywords
    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of coefficients as numbers.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns ``estimate``, ``std_error``, ``statistic``,
            ``pvalue``, ``lower`` and ``upper``.
        """
        fit = self._fit
        return estimates_frame(fit.names, fit.params, fit.errors, alpha, fit.degrees)

    @checking_keywords
    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """Return the table of results, with the fit's diagnostics, notes and cautions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.
        digits : int, optional
            The number of decimal places. By default there are four, or more on a line whose
            standard error needs them for three significant digits.

        Returns
        -------
        Summary
            A table that can be printed, saved, or turned into LaTeX, HTML or Markdown.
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
        """Return the summary as an object of statsmodels, for code that expects one.

        Parameters
        ----------
        yname : str, optional
            A label for the response.
        xname : list of str, optional
            A label for each parameter.
        title : str, optional
            The title of the table.
        alpha : float
            One minus the confidence level of the intervals.
        float_format : str
            The format of the numbers, in the style of Python's ``%`` operator.

        Returns
        -------
        statsmodels.iolib.summary2.Summary
        """
        return statsmodels_summary(self._record, yname, xname, title, alpha, float_format)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, their covariance and the summary's text to a file, for ``load``.

        The file is JSON, and holds no rows of data and no code.

        Parameters
        ----------
        path : str or path
            The file's name, which must end in ``.json``. Any earlier file is replaced whole.
        """
        target = file_path(path)
        if target.suffix.lower() != ".json":
            raise OptionError(
                f"A result is saved as .json, not as {target.name!r}. For a table, use "
                "summary().save() or compare().save()."
            )
        write_record(self._record, target)

    @checking_keywords
    def plot_coefficients(
        self, keep: Sequence[str] | None = None, alpha: float = 0.05, ax: Any = None
    ) -> Any:
        """Plot the estimates with their confidence intervals.

        Parameters
        ----------
        keep : list of str, optional
            The parameters or whole terms to show. By default, all are shown.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = self._fit.names
        shown = names if keep is None else select_names(keep, names, "parameter")
        # The plot takes a table for each of several fits, by label. A lone fit needs no label.
        return plots.coefficients({"": self.to_frame(alpha).loc[shown]}, shown, alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
