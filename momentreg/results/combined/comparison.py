"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from momentreg.errors import OptionError
from momentreg.report.comparison import Comparison, comparison, shown_terms
from momentreg.results.results import Results


def compare(
    results: Mapping[str, Results] | Sequence[Results],
    *,
    show: str = "se",
    stars: bool | Sequence[float] = False,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    order: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    footer: Sequence[str] | None = None,
    digits: int = 4,
    alpha: float = 0.05,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    results : dict or list of Results
        The fits. The keys of a dict head the columns.
    show : {"se", "ci"}
        What stands under each estimate: its standard error, or its interval.
    stars : bool or list of float
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels given.
    keep, drop : list of str, optional
        The parameters to show, in this order; and those to leave out.
    order : list of str, optional
        Parameters to put first.
    rename : dict, optional
        Labels to print in place of parameter names.
    footer : list of str, optional
        Some of ``"nobs"``, ``"estimator"``, ``"covariance"``, ``"overid"``, ``"first_stage"`` and
        ``"cautions"``, which counts them and lists them below the table.
        By default, all that apply.
    digits : int
        Decimal places.
    alpha : float
        One minus the level of the intervals.

    Returns
    -------
    Comparison
        Has ``as_text``, ``as_latex``, ``as_html``, ``as_markdown`` and ``to_frame``.
    """
    if isinstance(results, list | tuple):
        results = {f"({j})": result for j, result in enumerate(results, 1)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Results) for r in results.values())
    ):
        raise OptionError(
            "compare takes a dict or a list of fitted results, as in {'GMM': model.fit()}."
        )
    records = {str(name): result._record for name, result in results.items()}
    known = list(dict.fromkeys(name for record in records.values() for name in record.names))
    terms = shown_terms(known, keep, drop, order, rename or {})
    return comparison(records, terms, show, stars, footer, digits, alpha)
