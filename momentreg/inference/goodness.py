"""How much of each response a fit explains."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from momentreg.errors import UnavailableError
from momentreg.fitting.fit import Fit
from momentreg.models.built import EquationView
from momentreg.models.features import Feature
from momentreg.numerics.arrays import Array, total_of
from momentreg.numerics.linalg import independent_columns


@dataclass(frozen=True)
class Explained:
    """One equation's weighted sums of squares, and the degrees of freedom of the first two."""

    unexplained: float
    total: float
    spare: int
    free: int
    within: float | None

    def _share(self, of: float, factor: float = 1.0) -> float:
        return 1 - factor * self.unexplained / of if of else np.nan

    @property
    def rsquared(self) -> float:
        return self._share(self.total)

    @property
    def adjusted(self) -> float:
        return self._share(self.total, self.free / self.spare if self.spare > 0 else np.nan)

    @property
    def rsquared_within(self) -> float | None:
        return None if self.within is None else self._share(self.within)


def require_rsquared(fit: Fit) -> None:
    """Refuse a model that has no R-squared."""
    fit.built.require(Feature.RSQUARED)
    if not any(view.predicts for view in fit.built.views("R-squared").values()):
        raise UnavailableError("An equation with no left side has no R-squared. Write 'y ~ ...'.")


def explained(fit: Fit) -> dict[str, Explained]:
    """By equation."""
    require_rsquared(fit)
    built, out = fit.built, {}
    views, weight = built.predicting("R-squared"), built.sample.weights_or_ones()
    for name, view in views.items():
        residuals = view.residuals(fit.named)
        y = view.response()
        if y is None:
            y = residuals + view.predict(built.sample.table, fit.named)
        n, size, level, unexplained = total_of(_sums, y, residuals, weight)
        centre = level / size if view.centred else 0.0
        total = total_of(partial(_spread, centre), y, residuals, weight)
        # Rounding in the mean leaves this much of a constant.
        total *= total > size * (1e-14 * centre) ** 2
        spare = n - _free_parameters(fit, view) - view.partialled_columns()
        out[name] = Explained(
            float(unexplained), float(total), spare, n - view.centred, view.within_squares()
        )
    return out


def _free_parameters(fit: Fit, view: EquationView) -> int:
    """An equation's parameters, less the constraints that hold among them alone."""
    if fit.built.source.coordinates.constrained is None:
        return view.size
    rows = np.eye(len(fit.names))[[fit.names.index(name) for name in view.parameters]]
    rows = rows[~fit.fixed(rows)]
    return len(independent_columns((rows @ fit.basis).T)[0])


def residual_variance(fit: Fit) -> float:
    """That of one linear equation, over its degrees of freedom; otherwise NaN."""
    if not fit.problem.moments.linear or not fit.built.allows(Feature.RSQUARED):
        return np.nan
    (own,) = explained(fit).values()
    return own.unexplained / own.spare


def require_slopes(fit: Fit) -> None:
    """Refuse a model that does not say which of its parameters are slopes."""
    views = fit.built.equations.values()
    if not views or not all(view.has_slopes for view in views):
        raise UnavailableError(
            "Only a linear formula, or one index(), says which parameters are slopes. Name them "
            "in f_test() or wald_test()."
        )


def slopes(fit: Fit) -> Array:
    """Independent restrictions under which every equation is a constant."""
    require_slopes(fit)
    names, unit, views = fit.names, np.eye(len(fit.names)), fit.built.equations.values()
    constants = [view.constant for view in views if view.constant]
    constants += [(name,) for name in names if name.rpartition(":")[2] == "Intercept"]
    rows = dict(zip(names, unit))
    for first, *others in dict.fromkeys(constants):
        if first in rows:
            rows |= {name: rows[name] - rows[first] for name in others if name in rows}
            del rows[first]
    out = np.reshape(list(rows.values()), (len(rows), len(names)))
    if fit.built.source.coordinates.constrained is None or not len(out):
        return out
    out = out[~fit.fixed(out)]
    return out[independent_columns((out @ fit.basis).T)[0]]


def _own(y: Array, residuals: Array, weight: Array) -> tuple[Array, ...]:
    """Outside an equation's own rows its residual is NaN."""
    own = np.isfinite(residuals)
    return (y, residuals, weight) if own.all() else (y[own], residuals[own], weight[own])


def _sums(*columns: Array) -> tuple[Any, ...]:
    y, residuals, weight = _own(*columns)
    return len(y), weight.sum(), weight @ y, weight @ residuals**2


def _spread(centre: float, *columns: Array) -> Any:
    y, _, weight = _own(*columns)
    return weight @ (y - centre) ** 2
