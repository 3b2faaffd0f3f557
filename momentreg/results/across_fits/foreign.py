"""A statsmodels result as a column of a comparison."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import OptionError
from momentreg.report.coefficients import COLUMNS
from momentreg.report.comparison import Entry
from momentreg.report.record import Record


def is_statsmodels(result: Any) -> bool:
    return type(result).__module__.startswith("statsmodels.") and hasattr(result, "params")


def _clusters(result: Any) -> tuple[tuple[str, int], ...]:
    groups = getattr(result, "cov_kwds", {}).get("groups")
    if getattr(result, "cov_type", "") != "cluster" or groups is None:
        return ()
    frame = groups.to_frame() if isinstance(groups, pd.Series) else pd.DataFrame(groups)
    if len(frame) != result.nobs:
        frame = frame.T
    return tuple(
        (name if isinstance(name, str) else "groups" + f" {j + 1}" * bool(j), own.nunique())
        for j, (name, own) in enumerate(frame.items())
    )


def statsmodels_entry(result: Any) -> Entry:
    """It keeps that result's own tests and intervals."""
    try:
        columns = [np.asarray(getattr(result, n)) for n in ("params", "bse", "tvalues", "pvalues")]
    except (AttributeError, NotImplementedError):
        columns = []
    if not columns or columns[0].ndim != 1:
        raise OptionError(
            "A statsmodels result in compare needs one vector of estimates, with standard errors."
        )
    model, known = result.model, getattr(result, "mle_retvals", None) or {}
    names = getattr(result.params, "index", None)
    names = tuple(map(str, model.data.param_names if names is None else names))

    # A mixed model's other entries are its variances over the scale.
    size = getattr(result, "k_fe", len(names))
    note = "The variances of the random effects are left out." * (size < len(names))
    names, columns = names[:size], [own[:size] for own in columns]
    searched = getattr(result, "results_constrained", result)

    def frame(alpha: float) -> pd.DataFrame:
        limits = np.asarray(result.conf_int(alpha))[:size].T
        return pd.DataFrame(dict(zip(COLUMNS, [*columns, *limits])), names)

    record = Record(
        names=names,
        params=columns[0],
        covariance=np.diag(columns[1] ** 2),
        nobs=int(getattr(result, "nobs", len(model.endog))),
        converged=bool(known.get("converged", getattr(searched, "converged", True))),
        estimator=type(model).__name__,
        cov_label=str(getattr(result, "cov_type", "")),
        response=str(model.endog_names),
        clusters=_clusters(result),
        rsquared=getattr(result, "rsquared", None),
        rsquared_adj=getattr(result, "rsquared_adj", None),
    )
    return Entry(record, frame, note)
