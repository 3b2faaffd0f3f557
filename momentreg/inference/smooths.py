"""The fitted function of a smooth term ``s(w)``, with standard errors for its pointwise band.

In ``y = x'b + s(w) + u``, the fit partials out a spline basis in w and estimates only b. The
function is recovered here, by regressing the *remainder* ``y - x'b`` on that basis and any absorbed
effects. It is centred to have mean zero in the sample.

A basis whose size was chosen to balance bias against variance leaves a bias as large as the
standard error. So the band comes from an *undersmoothed* basis, which is larger, and is centred on
that basis's own fitted function.

A ``LinearView`` is a linear equation in the user's terms. Its ``partialling`` has what was
partialled out, and there the ``SeriesDesign`` has the spline bases of all its smooth terms.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from momentreg.checks import labelled, position
from momentreg.errors import NotApplicableError, OptionError
from momentreg.fitting.fit import Fit
from momentreg.formula.equations import prefix_of
from momentreg.models.columns.series import SeriesDesign
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.arrays import Array, scale_rows
from momentreg.numerics.projection import Projector, Span

# The default grid has this many points along each axis, by the number of the term's arguments.
_POINTS_PER_AXIS = {1: 100, 2: 30}
_POINTS_PER_AXIS_IF_MORE = 8


class FittedSmooth(NamedTuple):
    """A smooth term with d arguments, evaluated at m points.

    Attributes
    ----------
    arguments : list of str
        The labels of its arguments.
    points : array of shape (m, d)
        Where it was evaluated.
    values : array of m
        The function on the fit's own basis.
    band_centres, band_errors : arrays of m
        The function on the undersmoothed basis, and its standard errors.
    """

    arguments: list[str]
    points: Array
    values: Array
    band_centres: Array
    band_errors: Array


def smooth_terms(fit: Fit) -> dict[str, tuple[LinearView, int]]:
    """By label, each smooth term's equation and its position among that equation's smooth terms.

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


def smooth_term(fit: Fit, name: str, at: Any) -> FittedSmooth:
    """Evaluate the term that a user names, as ``"w"`` or ``"s(w)"``, at the points ``at``.

    If ``at`` is None, the points are an even grid over the range of the sample.
    """
    terms = smooth_terms(fit)
    if isinstance(name, str) and name.startswith("s(") and name.endswith(")"):
        name = name.removeprefix("s(").removesuffix(")")
    labels = list(terms)
    view, j = terms[labels[position(name, labels, "smooth term")]]
    assert view.partialling is not None and view.partialling.series is not None
    series = view.partialling.series
    arguments = [argument.label for argument in series.terms[j].arguments]
    in_sample = series.points[j]
    points = (
        _even_grid(in_sample) if at is None else _read_points(at, arguments, in_sample.shape[1])
    )
    values, _ = _function_on_basis(fit, view, series, j, points)
    band_centres, band_errors = _function_on_basis(fit, view, series.undersmoothed(), j, points)
    return FittedSmooth(arguments, points, values, band_centres, band_errors)


def _function_on_basis(
    fit: Fit, view: LinearView, series: SeriesDesign, j: int, points: Array
) -> tuple[Array, Array]:
    """Fit the remainder on these bases; return term j and its standard errors at the points."""
    assert view.partialling is not None
    weights = view.partialling.weight
    # The weighted regression on the absorbed effects and the bases of all smooth terms.
    projector = Projector(Span(view.partialling.factors, series.matrix), weights)
    # Each row maps the coefficients of ``series.matrix`` to the centred term j at one point.
    to_values = (series.bases[j](points) - series.means[j]) @ series.transform[series.slices[j]]
    remainder = view.remainder(fit.params_by_name)
    residuals = remainder - projector.fitted(remainder[:, None])[:, 0]
    covariance = _coefficient_covariance(fit, view, projector, weights, residuals)
    values = to_values @ projector.coefficients(remainder)
    variances = ((to_values @ covariance) * to_values).sum(axis=1)
    return values, np.sqrt(np.maximum(variances, 0.0))


def _coefficient_covariance(
    fit: Fit, view: LinearView, projector: Projector, weights: Array, residuals: Array
) -> Array:
    """The covariance of the spline coefficients, which includes the noise in the slopes b.

    With the basis P and the weights on the diagonal of D, their error is ``(P'DP)^-1 P'Du`` less
    ``C'`` times the error of b. Each row of C has the spline coefficients of one regressor.
    ``projector.solve_gram`` multiplies by ``(P'DP)^-1``.
    """
    basis = projector.basis
    assert basis is not None
    slopes = [fit.names.index(parameter) for parameter in view.names.values()]
    c = projector.coefficients(view.regressors(view.table)).T
    if fit.problem.homoskedastic:
        # The two parts of the error are then uncorrelated.
        covariance = projector.solve_gram(np.eye(basis.shape[1])) * (weights @ residuals**2) / fit.n
        covariance *= fit.small_sample_correction(fit.n_equation_params)
        return covariance + c.T @ fit.covariance[np.ix_(slopes, slopes)] @ c
    influence_rows = (
        projector.solve_gram(scale_rows(basis, weights * residuals).T).T
        - fit.influence()[:, slopes] @ c
    )
    covariance = fit.problem.dependence.outer(influence_rows, fit.problem.mass)
    return covariance * fit.small_sample_correction(fit.n_equation_params)


def _even_grid(in_sample: Array) -> Array:
    """As rows, the points of a grid that spans the range of each column of ``in_sample``."""
    n_arguments = in_sample.shape[1]
    n_points = _POINTS_PER_AXIS.get(n_arguments, _POINTS_PER_AXIS_IF_MORE)
    axes = np.linspace(in_sample.min(axis=0), in_sample.max(axis=0), n_points).T
    return np.array(np.meshgrid(*axes, indexing="ij")).reshape(n_arguments, -1).T


def _read_points(at: Any, arguments: list[str], n_arguments: int) -> Array:
    """Check the user's points, and return them as rows. A frame's columns are matched by label."""
    # Each column's position among the arguments; None means that their order is kept.
    positions = labelled(getattr(at, "columns", ()), arguments, "argument in at")
    if positions is not None:
        at = np.asarray(at)[:, np.argsort(positions)]
    try:
        points = np.asarray(at, dtype=float).reshape(-1, n_arguments)
    except (TypeError, ValueError):
        raise OptionError(f"at must hold numbers, with {n_arguments} for each point.") from None
    if not len(points) or not np.isfinite(points).all():
        raise OptionError("at must hold at least one point, and only finite numbers.")
    return points
