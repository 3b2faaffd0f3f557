"""How much of each response a fit explains."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from momentreg.fitting.fit import Fit
from momentreg.numerics.arrays import Array, total_of


def rsquared(fit: Fit) -> dict[str, float]:
    """By equation, one less the weighted residual sum of squares over the total one."""
    built, out = fit.built, {}
    built.require("rsquared")
    weight = built.sample.weights_or_ones()
    for name, view in built.predicting("R-squared").items():
        residuals = view.residuals(fit.named)
        y = view.response()
        if y is None:
            y = residuals + view.predict(built.sample.table, fit.named)
        size, level, unexplained = total_of(_sums, y, residuals, weight)
        centre = level / size if view.centred else 0.0
        total = total_of(partial(_spread, centre), y, residuals, weight)
        out[name] = float(1 - unexplained / total) if total else np.nan
    return out


def _own(y: Array, residuals: Array, weight: Array) -> tuple[Array, ...]:
    """Outside an equation's own rows its residual is NaN."""
    own = np.isfinite(residuals)
    return (y, residuals, weight) if own.all() else (y[own], residuals[own], weight[own])


def _sums(*columns: Array) -> tuple[Any, Any, Any]:
    y, residuals, weight = _own(*columns)
    return weight.sum(), weight @ y, weight @ residuals**2


def _spread(centre: float, *columns: Array) -> Any:
    y, _, weight = _own(*columns)
    return weight @ (y - centre) ** 2
