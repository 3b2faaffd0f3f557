"""How much of each response a fit explains."""

from __future__ import annotations

import numpy as np

from momentreg.fitting.fit import Fit

from ..errors import NotApplicableError


def rsquared(fit: Fit) -> dict[str, float]:
    """By equation, one less the weighted residual sum of squares over the total one."""
    built, out = fit.built, {}
    if built.panel is not None:
        raise NotApplicableError(
            "A dynamic panel has no R-squared, as its effects are not estimated."
        )
    weight = built.sample.weights_or_ones()
    for name, view in built.views("R-squared").items():
        residuals = view.residuals(fit.named)
        y = residuals + view.predict(built.sample.table, fit.named)
        total = weight @ (y - np.average(y, weights=weight) if view.centred else y) ** 2
        out[name] = float(1 - weight @ residuals**2 / total) if total else np.nan
    return out
