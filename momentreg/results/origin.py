"""Where a result came from, so that it can make further fits without importing ``Model``.

A result has a public ``model``, and some members fit again: with another covariance, or a first
stage. ``Model`` imports the results, so the results must not import it back. It gives each result
an ``Origin`` instead, which holds all that those members need.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from momentreg.calls import TypedCalls, snapshot
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.fit import Fit
from momentreg.fitting.prepared import PreparedModel
from momentreg.fitting.request import FitRequest
from momentreg.report.of_fit.reporter import Reporter


@dataclass(frozen=True)
class Presentation:
    """How a kind of model shows its fits.

    Attributes
    ----------
    results : type
        The class of the result: ``Results``, or a subclass that adds this kind's members.
    reporter : type
        The class that supplies this kind's part of a summary, such as its headline tests.
    """

    results: Callable[[Origin, Fit], Any]
    reporter: type[Reporter] = Reporter


@dataclass(frozen=True)
class Origin:
    """A model, and the request that it was fitted with.

    Attributes
    ----------
    model : Model
        The object that the user holds. Nothing here looks inside it.
    prepared : PreparedModel
        The part of ``model`` that does the work: its recipe, and the means to build and fit it.
    presentation : Presentation
        The other part of ``model``: the classes that show its fits.
    copy_model : callable
        ``copy_model(model, prepared, presentation)`` returns a copy of a model with other parts.
    request : FitRequest
        The method, the starting values and the options of the fit.
    fit_arguments : mapping
        All arguments of ``Model.fit`` as the user gave them, from which advice can be written.
    """

    model: Any
    prepared: PreparedModel
    presentation: Presentation
    copy_model: Callable[[Any, PreparedModel, Presentation], Any]
    request: FitRequest = field(default_factory=FitRequest)
    fit_arguments: Mapping[str, Any] = field(default_factory=dict)

    @property
    def typed(self) -> TypedCalls:
        """The calls that made the model and its fit."""
        return replace(self.prepared.typed, fit_arguments=self.fit_arguments)

    def fit(
        self, request: FitRequest, covariance: CovarianceOptions, arguments: Mapping[str, Any]
    ) -> Any:
        """Fit the model, and return the result that the user gets.

        ``arguments`` are those of ``Model.fit`` that make this request.
        """
        fit = self.prepared.fit(request, covariance)
        # statsmodels labels a result by its model's names, so the two must agree. They differ if
        # rows that lack a cluster took a dummy with them, and named_as then gives a copy.
        origin = self.with_model(self.prepared.named_as(fit), self.presentation)
        # The user may change a dict of starting values later, which must not reach a refit.
        return replace(
            origin,
            request=copy.deepcopy(request),
            fit_arguments=snapshot(dict(arguments)),
        ).result_of(fit)

    def result_of(self, fit: Fit) -> Any:
        """Wrap a fit of this model in its class of results."""
        return self.presentation.results(self, fit)

    def with_model(self, prepared: PreparedModel, presentation: Presentation) -> Origin:
        """The origin of another model, with no request yet; or this one, if nothing differs."""
        if prepared is self.prepared and presentation == self.presentation:
            return self
        model = self.copy_model(self.model, prepared, presentation)
        return Origin(model, prepared, presentation, self.copy_model)

    def without_other_columns(self) -> Origin:
        """A copy whose model keeps only the columns of the data that it reads, for a pickle."""
        smaller = self.with_model(self.prepared.without_other_columns(), self.presentation)
        return replace(smaller, request=self.request, fit_arguments=self.fit_arguments)
