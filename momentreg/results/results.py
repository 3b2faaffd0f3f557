"""``Results``, the object that ``Model.fit`` returns.

It inherits nearly all of its members from the classes in ``members/`` and ``portable/``, each of
which covers one topic. The members that are written here are those that fit a model again, and so
return another ``Results``. They do that through ``self._origin``, an ``Origin``, which holds the
model and the options that it was fitted with.

A new kind of model puts its own members on a subclass, and marks those that may refuse with
``applies_if``, as the members here are marked.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.applicability import applies_if
from momentreg.calls import COVARIANCE_ARGUMENTS
from momentreg.checks import flag, listing
from momentreg.errors import OptionError, warn
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.fit import Fit
from momentreg.models.stages import stage_recipe, staged_equation
from momentreg.results.base import computed
from momentreg.results.conditions import fit_passes
from momentreg.results.foreign_names import pointer_for
from momentreg.results.members.bootstrap import Bootstrapping
from momentreg.results.members.dynamics import PanelsAndLags
from momentreg.results.members.estimates import FitDetails
from momentreg.results.members.hypotheses import ParameterTests
from momentreg.results.members.instruments import InstrumentTests
from momentreg.results.members.moments import MomentDiagnostics
from momentreg.results.members.observations import ObservationDiagnostics
from momentreg.results.members.predictions import Predictions
from momentreg.results.members.quantiles import AcrossQuantiles
from momentreg.results.members.regression import StatsmodelsRegression
from momentreg.results.members.sensitivity import SensitivityAnalysis
from momentreg.results.origin import Presentation

# For each of these covariances, whether statsmodels applies a degrees-of-freedom correction unless
# it is told otherwise.
_STATSMODELS_CORRECTS = {"nonrobust": True, "hc0": False, "cluster": True, "hac": False}
# An estimate counts as unchanged if a refit moves it by at most this many standard errors.
_UNCHANGED = 1e-6


def _require_stages(fit: Fit) -> None:
    """Refuse a model that has no first stage and no reduced form, without fitting anything."""
    # UJIVE keeps its instruments as codes. It takes only models that have both stages.
    if fit.built.with_dummies is None:
        # A nonlinear kind of model may share the first stage of a linear one.
        staged_equation(fit.built.first_stage_model or fit.built)


class Results(
    FitDetails,
    ParameterTests,
    AcrossQuantiles,
    Predictions,
    ObservationDiagnostics,
    PanelsAndLags,
    InstrumentTests,
    MomentDiagnostics,
    StatsmodelsRegression,
    Bootstrapping,
    SensitivityAnalysis,
):
    """The estimates of a fitted model, with their tests, diagnostics, predictions and tables.

    ``Model.fit`` returns it. Print it, or call ``summary``, for an overview.

    Not every member applies to every fit: an exactly identified model has no ``j_test``, for
    instance. ``dir(result)``, and so an editor's completion, lists those that do. The others raise
    ``NotApplicableError``, with the reason.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    @applies_if(fit_passes(_require_stages))
    @computed
    def first_stage_fit(self, name: str | None = None) -> Results:
        """Regress an endogenous regressor on all instruments, by OLS.

        The regression keeps this fit's rows, weights, absorbed effects and covariance type.

        Parameters
        ----------
        name : str, optional
            The endogenous regressor. It is needed only if there are several.

        Returns
        -------
        Results
            The first-stage regression. For statistics of instrument strength, see ``first_stage``.
        """
        return self._fit_stage(is_first_stage=True, name=name)

    @applies_if(fit_passes(_require_stages))
    @computed
    def reduced_form_fit(self) -> Results:
        """Regress the response on all instruments, by OLS.

        The regression keeps this fit's rows, weights, absorbed effects and covariance type.

        Returns
        -------
        Results
            The reduced-form regression.
        """
        return self._fit_stage(is_first_stage=False, name=None)

    def _fit_stage(self, *, is_first_stage: bool, name: str | None) -> Results:
        """OLS on the instruments, of the endogenous regressor ``name`` or else of the response."""
        linear_model = self._fit.first_stage_source.built
        recipe = stage_recipe(linear_model, is_first_stage, name)
        built = recipe.build({})  # No more rows are dropped.
        # A companion fit has this fit's rows and type of covariance.
        stage_fit = self._fit.companion(self._fit, built, "ols")
        stage_model = self._origin.prepared.for_stage(recipe, built)
        # A stage is a plain regression, whatever kind of model it belongs to.
        origin = self._origin.with_model(stage_model, Presentation(Results))
        return replace(origin, fit_arguments=self._stage_arguments(stage_fit)).result_of(stage_fit)

    def _stage_arguments(self, stage_fit: Fit) -> dict[str, Any]:
        """The arguments of ``Model.fit`` that give a stage this fit's type of covariance."""
        given = self._origin.fit_arguments
        arguments = {name: given[name] for name in COVARIANCE_ARGUMENTS if name in given}
        if stage_fit.options.type is not self._fit.options.type:
            arguments["cov_type"] = stage_fit.options.cov_type
        return {"method": "ols", **arguments}

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any
    ) -> Results:
        """Fit the same model and method with another covariance, in statsmodels' conventions.

        The estimates change too if the method's weight matrix follows the covariance, or if rows
        are dropped because they lack a cluster. A warning then says so.

        Parameters
        ----------
        cov_type : str
            The covariance type, by any name that ``Model.fit`` takes.
        use_t : bool, optional
            Whether tests use the t and F distributions. By default they do if this fit's do.
            Unlike ``small`` in ``Model.fit``, it does not set the degrees-of-freedom correction of
            ``"nonrobust"``, ``"HC0"``, ``"cluster"`` and ``"HAC"``.
        **options
            ``use_correction`` turns that correction on or off. ``misspecified`` is as in
            ``Model.fit``, and is this fit's by default. The others are the keys of ``cov_kwds``,
            such as ``groups`` and ``maxlags``.

        Returns
        -------
        Results
            A new result. This one is left as it is.
        """
        fit = self._fit
        if "small" in options or "cluster" in options:
            raise OptionError(
                "get_robustcov_results takes the names of statsmodels: write use_t= for small=, "
                "and groups= for cluster=. Or pass these options to model.fit()."
            )
        uses_t_now = fit.degrees is not None
        small = uses_t_now if use_t is None else flag(use_t, "use_t")
        covariance = self._statsmodels_covariance(cov_type, options, small=small)
        request = replace(self._origin.request, method=fit.method)
        result = self._origin.fit(request, covariance, self._fit_arguments(options, covariance))
        if use_t is not None and not small and result._fit.degrees is not None:
            warn(
                f"cov_type={cov_type!r} keeps its own t and F distributions for tests, though "
                "use_t is False."
            )
        _warn_if_estimates_changed(fit, result._fit, covariance)
        return result

    @classmethod
    def _advice_on_missing(cls, name: str) -> str:
        """What to type in place of another package's name for a member; empty if it is unknown."""
        pointer = pointer_for(name)
        return "" if pointer is None else pointer.advice()

    def _fit_arguments(
        self, options: dict[str, Any], covariance: CovarianceOptions
    ) -> dict[str, Any]:
        """The arguments of ``Model.fit`` that come nearest to a ``get_robustcov_results``."""
        cov_kwds = {key: value for key, value in options.items() if key in covariance.type.keys}
        of_covariance = {
            "cov_type": covariance.cov_type,
            "cov_kwds": cov_kwds,
            "misspecified": covariance.misspecified,
            "small": covariance.small,
        }
        given = self._origin.fit_arguments
        others = {name: value for name, value in given.items() if name not in COVARIANCE_ARGUMENTS}
        return others | {name: value for name, value in of_covariance.items() if value}

    def _statsmodels_covariance(
        self, cov_type: str, options: dict[str, Any], *, small: bool
    ) -> CovarianceOptions:
        """Translate the arguments of ``get_robustcov_results`` into our options of a covariance."""
        cov_kwds = dict(options)
        usual_correction = _STATSMODELS_CORRECTS.get(str(cov_type).lower())
        use_correction = cov_kwds.pop("use_correction", usual_correction)
        misspecified = cov_kwds.pop("misspecified", self._fit.options.misspecified)
        covariance = self._origin.prepared.covariance_options(
            cov_type, cov_kwds=cov_kwds, cluster=None, misspecified=misspecified, small=small
        )
        if use_correction is None:
            return covariance
        if covariance.type.has_own_correction:
            raise OptionError(
                f"cov_type={cov_type!r} has its own correction for small samples. Leave out "
                "use_correction=."
            )
        return replace(covariance, use_correction=flag(use_correction, "use_correction"))


def _warn_if_estimates_changed(old: Fit, new: Fit, covariance: CovarianceOptions) -> None:
    """Warn if a refit under another ``covariance`` changed more than the standard errors."""
    if new.names == old.names:
        has_moved = np.abs(new.params - old.params) > _UNCHANGED * old.errors
        if not has_moved.any():
            return
    if new.built.nobs == old.built.nobs:
        cause = f"{old.estimator.label} weights the moments by their covariance"
    elif covariance.gaps():
        cause = f"some rows lack {listing(covariance.gaps())} and were dropped"
    else:
        cause = f"the new fit has {new.built.nobs:,} observations, not {old.built.nobs:,}"
    warn(f"The estimates changed too, and not only their standard errors, since {cause}.")
