"""The variance of a predicted mean."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import NotApplicableError, quietly
from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import Array

# Of a difference, in standard errors.
_STEP = 1e-3


def predicted_mean(fit: Fit, data: Any) -> tuple[pd.Series, Array, Any]:
    """The predictions, their variances ``d'Vd`` for the derivatives d, and their t's degrees."""
    built = fit.built
    view, *others = built.predicting("predictions").values()
    if others:
        raise NotApplicableError("get_prediction is for one equation. Use predict(), or delta().")
    if built.has_unreported_terms:
        raise NotApplicableError(
            "get_prediction would leave out the noise in absorbed or differenced effects, s() and "
            "expect(). Write those as terms, with C() and bs()."
        )

    def at(params: Array) -> pd.Series:
        named, table = dict(zip(fit.names, params.tolist())), built.sample.table
        if data is not None:
            return built.predict(data, named)
        return table.labelled({"": view.predict(table, named)}, "predicted")

    mean, steps = at(fit.params), np.sqrt(fit.sandwich.gross_variances) + 1e-300
    steps *= 1.0 if fit.problem.moments.linear else _STEP
    with quietly():
        gaps = [(at(fit.params + d) - at(fit.params - d)).to_numpy() for d in (fit.basis * steps).T]
    inner = np.transpose(gaps) / (2 * steps)
    variance = ((inner @ fit.inner_covariance) * inner).sum(axis=1)
    variance[fit.sandwich.degenerate(inner) & inner.any(axis=1)] = np.nan
    degrees = fit.sandwich.degrees(np.nan_to_num(inner))
    return mean, variance, fit.denominator() if degrees is None else degrees
