"""From the arguments of ``Model.fit`` to the fit that the user gets.

``fit_model`` takes these steps:

1. It gives each keyword to its owner, the search or the estimator, which checks it.
2. It builds the model again if this fit needs other instruments or fewer rows.
3. It fits the model, by ``run``. That is usually done once, but some recipes change in view of an
   estimate, and are then built and fitted again.
4. It warns of faults that only the estimate shows.

Below, ``gaps`` marks the rows that the covariance cannot use, since they lack a cluster or a
coordinate. It has a mask over the whole frame for each variable that has missing values.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import labelled
from momentreg.errors import NeedsAllRowsError, quietly
from momentreg.estimators.base import Estimator
from momentreg.estimators.methods import has_option, make_estimator
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.parameters import check_covariance
from momentreg.fitting.fit import Fit
from momentreg.fitting.review.estimate_warnings import with_estimate_warnings
from momentreg.fitting.review.rebuilding import fit_until_settled
from momentreg.fitting.run import run
from momentreg.fitting.search_options import SEARCH_OPTIONS, SearchOptions, search_options
from momentreg.models.built import Built
from momentreg.models.features import Feature
from momentreg.models.recipe import Recipe
from momentreg.numerics.arrays import Array
from momentreg.numerics.runtime.progress import counting
from momentreg.numerics.runtime.threads import one_thread

# The methods that can fit moments that are not smooth in the parameters.
_METHODS_WITHOUT_DERIVATIVES = ("onestep", "gmm")


@dataclass(frozen=True)
class FitRequest:
    """The arguments of ``Model.fit`` apart from those of the covariance, still unchecked.

    Attributes
    ----------
    method : str or None
        The estimator's name, or None for the model's default.
    start : mapping, sequence or None
        Starting values.
    options : mapping
        The further keywords. They belong to the search or to the method, except ``df``, which sizes
        the spline instruments of a model with ``given=``.
    """

    method: str | None = None
    start: Any = None
    options: Mapping[str, Any] = field(default_factory=dict)


def build(recipe: Recipe, gaps: Mapping[str, Array]) -> Built:
    """Build a recipe without the rows in ``gaps``, with a progress display and limited threads."""
    with counting(), one_thread():
        return recipe.build(gaps)


def fit_model(
    recipe: Recipe,
    whole_model: Callable[[], Built],
    request: FitRequest,
    covariance: CovarianceOptions,
) -> Fit:
    """Check the request, build the model as it requires, and fit it.

    ``whole_model`` returns the recipe as built on all its usable rows. It is called only if that
    build is needed, as the first call may be costly.
    """
    for_search = {key: request.options[key] for key in SEARCH_OPTIONS if key in request.options}
    search = search_options(request.start, **for_search)
    method, estimator = _choose_estimator(recipe, whole_model, request, covariance)
    _require_compatible(recipe, method, estimator, covariance)

    # The same recipe, unless the method needs other instruments or a Dask frame has clusters.
    adapted = recipe.for_method(estimator.instruments, request.options.get("df"))
    adapted = adapted.for_clusters(covariance.terms)
    gaps = covariance.gaps()
    if adapted is recipe and not _loses_rows(whole_model, gaps):
        built = whole_model()
    else:
        built = build(adapted, gaps)
    _require_covariance_features(built, covariance)

    # Some recipes plan trial fits, each of which sets the start and step sizes of the next.
    # ``rounds`` counts those that are left.
    while adapted.rounds:
        with quietly():
            trial = run(built, method, estimator, covariance, replace(search, on_failure="warn"))
        adapted = adapted.refined(trial.params, trial.errors)
        search = replace(search, start=None)
        built = build(adapted, gaps)

    fit = fit_until_settled(
        adapted,
        built,
        search,
        build=partial(build, gaps=gaps),
        fit_as_asked=partial(_fit_as_asked, method, estimator, covariance),
        fit_one_step=partial(_fit_one_step, covariance),
    )
    if fit.estimate.failure:  # The checks below make sense only at an optimum.
        return fit
    return with_estimate_warnings(fit, adapted)


def _choose_estimator(
    recipe: Recipe,
    whole_model: Callable[[], Built],
    request: FitRequest,
    covariance: CovarianceOptions,
) -> tuple[str, Estimator]:
    """The method's standard name, and its estimator with the user's and the model's options."""
    not_for_method = (*SEARCH_OPTIONS, "df")
    given = {key: value for key, value in request.options.items() if key not in not_for_method}
    if isinstance(given.get("weight_matrix"), pd.DataFrame):
        moment_names = whole_model().moment_names
        given["weight_matrix"] = _in_order_of_moments(given["weight_matrix"], moment_names)
    asked = recipe.default_method if request.method is None else request.method
    method, estimator = make_estimator(asked, given)

    # A kind of model may have defaults of its own, as a dynamic panel has windmeijer=True.
    # They must not alter a covariance that the user chose.
    covariance_chosen = covariance.misspecified or covariance.adjusted or covariance.homoskedastic
    defaults = {
        key: value
        for key, value in recipe.method_defaults(covariance_chosen).items()
        if given.get(key) is None and has_option(method, key)
    }
    if defaults:
        _, estimator = make_estimator(method, given | defaults)
    return method, estimator


def _in_order_of_moments(matrix: pd.DataFrame, moment_names: list[str]) -> Array:
    """The values of a labelled weight matrix, with its rows and columns in the moments' order.

    A matrix of the wrong shape is left for the estimator to refuse.
    """
    # Each label's position among the moments. None means that a side has no moment's name, or is
    # in order already.
    row_positions = labelled(matrix.index, moment_names, "moment in weight_matrix")
    column_positions = labelled(matrix.columns, moment_names, "moment in weight_matrix")
    # A matrix that is labelled on one side only has the same order on the other.
    if row_positions is None and set(matrix.index).isdisjoint(moment_names):
        row_positions = column_positions
    if column_positions is None and set(matrix.columns).isdisjoint(moment_names):
        column_positions = row_positions

    values = matrix.to_numpy()
    if row_positions is not None and len(row_positions) == values.shape[0]:
        values = values[np.argsort(row_positions)]
    if column_positions is not None and len(column_positions) == values.shape[1]:
        values = values[:, np.argsort(column_positions)]
    return values


def _require_compatible(
    recipe: Recipe, method: str, estimator: Estimator, covariance: CovarianceOptions
) -> None:
    """Refuse an estimator that does not go with the model, the covariance or a Dask frame."""
    recipe.check_method(method, estimator.needs_independent_units, estimator.center)
    check_covariance(estimator, covariance)
    if recipe.table.partitioned and (option := estimator.in_memory_option):
        raise NeedsAllRowsError(option)


def _require_covariance_features(built: Built, covariance: CovarianceOptions) -> None:
    """Refuse a covariance that needs more than the model has, as published moments lack rows."""
    if covariance.misspecified:
        built.require(Feature.MISSPECIFIED)
    if covariance.type.needs_rows or covariance.small:
        built.require(Feature.ROWS)


def _loses_rows(whole_model: Callable[[], Built], gaps: Mapping[str, Array]) -> bool:
    """Whether ``gaps`` marks any row that the model uses."""
    # ``chosen`` cuts a mask over the whole frame down to the model's rows.
    return any(whole_model().sample.table.chosen(is_missing).any() for is_missing in gaps.values())


def _fit_as_asked(
    method: str,
    estimator: Estimator,
    covariance: CovarianceOptions,
    built: Built,
    search: SearchOptions,
) -> Fit:
    """Fit by the user's method. A model that was built again may have lost a feature it needs."""
    if method not in _METHODS_WITHOUT_DERIVATIVES:
        built.require(Feature.DERIVATIVES)
    if covariance.misspecified:
        built.require(Feature.MISSPECIFIED)
    return run(built, method, estimator, covariance, search)


def _fit_one_step(covariance: CovarianceOptions, built: Built, search: SearchOptions) -> Fit:
    """Fit by one-step GMM with conventional standard errors, which asks the least of a model."""
    _, estimator = make_estimator("onestep", {})
    return run(built, "onestep", estimator, replace(covariance, misspecified=False), search)
