"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from momentreg.errors import OptionError
from momentreg.report.comparison import Comparison, ComparisonOptions, Entry, comparison
from momentreg.report.options.keywords import checking_keywords
from momentreg.results.across_fits.foreign import is_statsmodels, statsmodels_entry
from momentreg.results.base import Derived, Labelled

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
    """Set several fits side by side.

    Parameters
    ----------
    results : dict or list
        Fits, bootstraps, averages, loaded results and statsmodels results. The keys of a dict head
        the columns.
    show : {"se", "ci", "t"}
        What stands under each estimate: its standard error, its interval, or its t statistic.
    stars : bool or list of float
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels given.
    keep, drop : list of str, optional
        The parameters or whole terms to show, in this order; and those to leave out. A regressor
        has one row however the fits spell it, as with ``x:w`` and ``w:x``.
    order : list of str, optional
        Parameters or terms to put first.
    rename : dict, optional
        Labels for parameters, terms, responses, absorbed factors and clusters. Parameters of
        different fits that get one label share a row.
    footer : list of str, optional
        Some of ``"response"``, ``"absorbed"``, ``"weights"``, ``"nobs"``, ``"counts"``,
        ``"clusters"``, ``"rsquared"``, ``"rsquared_adj"``, ``"rsquared_within"``, ``"estimator"``,
        ``"covariance"``, ``"overid"``, ``"first_stage"``, ``"tests"`` and ``"cautions"``, which
        counts them and lists them below the table. By default, all that apply but the adjusted
        R-squared.
    digits : int or None
        Decimal places. None adds those that a small standard error needs, as a summary does.
    alpha : float
        One minus the level of the intervals.
    rows : dict, optional
        Rows of your own, from a label to a list of cells, a dict by column, or one value for all.
        A function, such as ``lambda fit: fit.df_resid``, is called with each column's result.
    groups : dict, optional
        Headings above adjacent columns, each with the columns' names or their number.
    caption, label : str, optional
        With either, the LaTeX is a ``table`` environment. ``label`` is the key for references.
    notes : str or list of str, optional
        Your own sentences below the table.
    escape : bool
        If False, the text that you typed here goes into LaTeX as it is. Names from the data are
        always escaped.

    Returns
    -------
    Comparison
        Has ``save``, ``as_text``, ``as_latex``, ``as_html``, ``as_markdown`` and ``to_frame``.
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
    if isinstance(result, Labelled):
        return Entry(result._record, result._record.frame)
    if isinstance(result, Derived):
        return result._entry()
    if is_statsmodels(result):
        return statsmodels_entry(result)
    kind = type(result)
    raise OptionError(f"{_USAGE} It cannot read a {kind.__module__}.{kind.__name__}.")
