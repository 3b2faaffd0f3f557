"""How much of each response a fit explains."""

from __future__ import annotations

import numpy as np

from momentreg.fitting.fit import Fit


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
        own = np.isfinite(residuals)
        y, residuals, w = (
            (y, residuals, weight) if own.all() else (y[own], residuals[own], weight[own])
        )
        total = w @ (y - np.average(y, weights=w) if view.centred else y) ** 2
        out[name] = float(1 - w @ residuals**2 / total) if total else np.nan
    return out
