"""``compare``, which sets several fits side by side in one table.

This module turns each thing that the user passes into an ``Entry``, the plain values of one column.
``report.comparison`` then checks the options and lays out the table, without knowing where the
entries came from.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from momentreg.errors import OptionError
from momentreg.report.comparison import Comparison, ComparisonOptions, Entry, comparison
from momentreg.report.options.keywords import checking_keywords
from momentreg.results.across_fits.statsmodels_fits import is_statsmodels, statsmodels_entry
from momentreg.results.base import BaseResults
from momentreg.results.comparable import ComparableOutcome

_USAGE = "compare takes a dict or a list of fitted results, as in {'GMM': model.fit()}."


@checking_keywords
def compare(
    results: Mapping[str, Any] | Sequence[Any],
    *,
    show: str = "se",
    stars: bool | Sequence[float] = False,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    order: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    footer: Sequence[str] | None = None,
    digits: int | None = 4,
    alpha: float = 0.05,
    rows: Mapping[str, Any] | None = None,
    groups: Mapping[str, Sequence[str] | int] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
    escape: bool = True,
) -> Comparison:
    """Set several fits side by side in one table, with a column for each.

    Parameters
    ----------
    results : dict or list
        The fits. Bootstraps, averages, loaded results and statsmodels results are accepted too.
        The keys of a dict head the columns, and those of a list are numbered.
    show : {"se", "ci", "t"}
        What stands under each estimate: its standard error, its confidence interval, or its t
        statistic.
    stars : bool or list of float
        If True, stars mark the p-values below 0.1, 0.05 and 0.01. A list gives other thresholds.
    keep : list of str, optional
        The parameters or whole terms to show, in this order. By default, all are shown. A regressor
        has one line however the fits spell it, as with ``x:w`` and ``w:x``.
    drop : list of str, optional
        The parameters or whole terms to leave out.
    order : list of str, optional
        The parameters or whole terms to put first.
    rename : dict, optional
        Labels for parameters, terms, responses, absorbed factors and cluster variables. Parameters
        of different fits that get the same label share a line.
    footer : list of str, optional
        The lines below the estimates. Choose from ``"response"``, ``"absorbed"``, ``"weights"``,
        ``"nobs"``, ``"counts"``, ``"clusters"``, ``"rsquared"``, ``"rsquared_adj"``,
        ``"rsquared_within"``, ``"estimator"``, ``"covariance"``, ``"overid"``, ``"first_stage"``,
        ``"tests"`` and ``"cautions"``. The last counts the cautions, and lists them below the
        table. By default, all that apply are shown, except the adjusted R-squared.
    digits : int or None
        The number of decimal places. With None, a small standard error gets as many as it needs,
        as in a summary.
    alpha : float
        One minus the confidence level of the intervals.
    rows : dict, optional
        Lines of your own for the footer. Each label maps to a list of cells, a dict by column, or
        one value for all columns. A function, such as ``lambda fit: fit.df_resid``, is called with
        each column's result.
    groups : dict, optional
        Headings above adjacent columns. Each maps to the names of its columns, or to their number.
    caption, label : str, optional
        The table's caption, and its key for references in LaTeX. With either, the LaTeX is a
        ``table`` environment.
    notes : str or list of str, optional
        Sentences of your own to put below the table.
    escape : bool
        If False, the text that you typed here goes into LaTeX as it is. Names from the data are
        always escaped.

    Returns
    -------
    Comparison
        The table. Print it, or use ``save``, ``as_text``, ``as_latex``, ``as_html``,
        ``as_markdown`` or ``to_frame``.
    """
    if isinstance(results, list | tuple):
        results = {f"({j})": result for j, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise OptionError(_USAGE)
    by_column = {str(name): result for name, result in results.items()}
    entries = {name: _entry(result) for name, result in by_column.items()}
    options = ComparisonOptions(
        show=show,
        stars=stars,
        keep=keep,
        drop=drop,
        order=order,
        rename=rename,
        footer=footer,
        digits=digits,
        alpha=alpha,
        rows=rows,
        groups=groups,
        caption=caption,
        label=label,
        notes=notes,
        escape=escape,
    )
    return comparison(by_column, entries, options)


def _entry(result: Any) -> Entry:
    """The column for one of the things that the user passed to ``compare``."""
    if isinstance(result, BaseResults):
        return Entry(result._record, result._record.frame)
    if isinstance(result, ComparableOutcome):
        return result._entry()
    if is_statsmodels(result):
        return statsmodels_entry(result)
    given_class = type(result)
    name = f"{given_class.__module__}.{given_class.__name__}"
    raise OptionError(f"{_USAGE} It cannot read a {name}.")
