"""A fitted smooth term with its pointwise standard errors."""

from __future__ import annotations

from typing import Any

import numpy as np

from momentreg.checks import labelled, position
from momentreg.errors import NotApplicableError, OptionError
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.models.columns.series import SeriesDesign
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.arrays import Array, scaled
from momentreg.numerics.projection import Projector, Span


def smooth_terms(fit: Fit) -> dict[str, tuple[LinearView, int]]:
    """Each smooth term's equation and its position there, by label.

    It refuses a fit that has no such term, or no band for it.
    """
    terms = {
        prefix_of(equation) + term.label: (view, j)
        for equation, view in fit.built.equations.items()
        if isinstance(view, LinearView)
        for j, term in enumerate(view.spec.smooths)
    }
    if not terms:
        raise NotApplicableError("The model has no smooth term. Add one, as in 'y ~ x + s(w)'.")
    fit.require_influence("The band of a smooth term")
    return terms


def smooth_term(fit: Fit, name: str, at: Any) -> tuple[list[str], Array, Array, Array, Array]:
    """The term's arguments, the points, and the centred function there; then the same function
    on a larger basis, which is the centre of the band, and its errors."""
    terms = smooth_terms(fit)
    bare = (
        name[2:-1]
        if isinstance(name, str) and name.startswith("s(") and name.endswith(")")
        else name
    )
    view, j = list(terms.values())[position(bare, list(terms), "smooth term")]
    assert view.partialling is not None and view.partialling.series is not None
    series = view.partialling.series
    arguments = [argument.label for argument in series.terms[j].arguments]
    points = _points(series.points[j], at, arguments)
    values = _on_basis(fit, view, series, j, points)[0]
    return arguments, points, values, *_on_basis(fit, view, series.undersmoothed(), j, points)


def _on_basis(
    fit: Fit, view: LinearView, series: SeriesDesign, j: int, points: Array
) -> tuple[Array, Array]:
    """The regression on this basis of what the fit's slopes leave, and its errors."""
    assert view.partialling is not None
    weight = view.partialling.weight
    projector = Projector(Span(view.partialling.factors, series.matrix), weight)
    assert projector.basis is not None
    evaluation = (series.bases[j](points) - series.means[j]) @ series.transform[series.slices[j]]
    remainder = view.remainder(fit.named)
    residuals = remainder - projector.fitted(remainder[:, None])[:, 0]
    # The coefficients move with their own regression's errors and with the slopes.
    own = [fit.names.index(parameter) for parameter in view.names.values()]
    through = projector.coefficients(view.regressors(view.table)).T
    if fit.problem.homoskedastic:
        covariance = (
            projector.unscale(np.eye(projector.basis.shape[1])) * (weight @ residuals**2) / fit.n
        )
        covariance *= fit.small_factor(fit.width)
        covariance += through.T @ fit.covariance[np.ix_(own, own)] @ through
    else:
        rows = (
            projector.unscale(scaled(projector.basis, weight * residuals).T).T
            - fit.rows()[:, own] @ through
        )
        covariance = fit.problem.dependence.outer(rows, fit.problem.mass)
        covariance *= fit.small_factor(fit.width)
    values = evaluation @ projector.coefficients(remainder)
    errors = np.sqrt(np.maximum(((evaluation @ covariance) * evaluation).sum(axis=1), 0.0))
    return values, errors


def _points(sample: Array, at: Any, arguments: list[str]) -> Array:
    size = sample.shape[1]
    if at is None:
        axes = np.linspace(sample.min(axis=0), sample.max(axis=0), {1: 100, 2: 30}.get(size, 8)).T
        return np.array(np.meshgrid(*axes, indexing="ij")).reshape(size, -1).T
    if (order := labelled(getattr(at, "columns", ()), arguments, "argument in at")) is not None:
        at = np.asarray(at)[:, np.argsort(order)]
    try:
        points = np.asarray(at, dtype=float).reshape(-1, size)
    except (TypeError, ValueError):
        raise OptionError(f"at must hold numbers, with {size} for each point.") from None
    if not len(points) or not np.isfinite(points).all():
        raise OptionError("at must hold at least one point, and only finite numbers.")
    return points
