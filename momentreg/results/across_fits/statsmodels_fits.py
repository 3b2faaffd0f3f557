"""A result of statsmodels as a column of ``compare``.

A column is an ``Entry``: a ``Record`` of plain values, a function that gives the table of
coefficients, and a note. This module fills those from the attributes of a statsmodels result. The
attributes differ between statsmodels' models, so most are read with a default. statsmodels itself
is not imported, because that is slow.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import OptionError
from momentreg.report.coefficients import COLUMNS
from momentreg.report.comparison import Entry
from momentreg.report.record import Record


def is_statsmodels(result: Any) -> bool:
    """Whether an object is a fitted result of statsmodels."""
    return type(result).__module__.startswith("statsmodels.") and hasattr(result, "params")


def statsmodels_entry(result: Any) -> Entry:
    """The column for a statsmodels result. It shows that result's own tests and intervals."""
    columns = _coefficient_columns(result)
    names = _parameter_names(result)

    # A mixed model has k_fe coefficients. Its further entries are its variances over the scale.
    n_shown = getattr(result, "k_fe", len(names))
    note = "The variances of the random effects are left out." if n_shown < len(names) else ""
    names = names[:n_shown]
    params, errors, tvalues, pvalues = (column[:n_shown] for column in columns)

    def coefficient_table(alpha: float) -> pd.DataFrame:
        lower, upper = np.asarray(result.conf_int(alpha))[:n_shown].T
        values = [params, errors, tvalues, pvalues, lower, upper]
        return pd.DataFrame(dict(zip(COLUMNS, values)), names)

    model = result.model
    record = Record(
        names=names,
        params=params,
        covariance=np.diag(errors**2),
        nobs=int(getattr(result, "nobs", len(model.endog))),
        converged=_has_converged(result),
        estimator=type(model).__name__,
        cov_label=str(getattr(result, "cov_type", "")),
        response=str(model.endog_names),
        clusters=_cluster_counts(result),
        rsquared=getattr(result, "rsquared", None),
        rsquared_adj=getattr(result, "rsquared_adj", None),
    )
    return Entry(record, coefficient_table, note)


def _coefficient_columns(result: Any) -> list[np.ndarray]:
    """The vectors of the estimates, standard errors, t statistics and p-values, in that order."""
    attributes = ("params", "bse", "tvalues", "pvalues")
    try:
        columns = [np.asarray(getattr(result, attribute)) for attribute in attributes]
    except (AttributeError, NotImplementedError):
        columns = []
    if not columns or columns[0].ndim != 1:
        raise OptionError(
            "compare cannot show this statsmodels result. It needs one vector of estimates, with "
            "standard errors."
        )
    return columns


def _parameter_names(result: Any) -> tuple[str, ...]:
    """The labels of the estimates, or the model's own names if it was fitted on bare arrays."""
    names = getattr(result.params, "index", None)
    if names is None:
        names = result.model.data.param_names
    return tuple(map(str, names))


def _has_converged(result: Any) -> bool:
    """Whether the search converged. A result that does not say is taken to have done so."""
    optimiser_report = getattr(result, "mle_retvals", None) or {}
    if "converged" in optimiser_report:
        return bool(optimiser_report["converged"])
    # A fit under constraints keeps the result that did the search in an attribute.
    searched = getattr(result, "results_constrained", result)
    return bool(getattr(searched, "converged", True))


def _cluster_counts(result: Any) -> tuple[tuple[str, int], ...]:
    """The name of each cluster variable, with its number of clusters."""
    groups = getattr(result, "cov_kwds", {}).get("groups")
    if getattr(result, "cov_type", "") != "cluster" or groups is None:
        return ()
    frame = groups.to_frame() if isinstance(groups, pd.Series) else pd.DataFrame(groups)
    if len(frame) != result.nobs:
        frame = frame.T  # The user gave a list of variables, so each became a row.
    counts = []
    for j, (name, labels) in enumerate(frame.items()):
        if not isinstance(name, str):
            name = "groups" if j == 0 else f"groups {j + 1}"
        counts.append((name, labels.nunique()))
    return tuple(counts)
