"""The result of a fit, joined from its groups of members."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import flag, listing
from momentreg.errors import OptionError, warn
from momentreg.models.stages import stage_recipe
from momentreg.results.base import computed
from momentreg.results.members.bootstrap import Resampling
from momentreg.results.members.dynamics import Dynamics
from momentreg.results.members.instruments import Diagnostics
from momentreg.results.members.moments import MomentFit
from momentreg.results.members.observations import Contributions
from momentreg.results.members.predictions import Predictions
from momentreg.results.members.quantiles import AcrossQuantiles
from momentreg.results.members.regression import Regression
from momentreg.results.members.sensitivity import Sensitivity
from momentreg.results.origin import Presentation

# Whether statsmodels applies a degrees-of-freedom factor, if it is not told.
_CORRECTED = {"nonrobust": True, "hc0": False, "cluster": True, "hac": False}


class Results(
    AcrossQuantiles,
    Predictions,
    Contributions,
    Dynamics,
    Diagnostics,
    MomentFit,
    Regression,
    Resampling,
    Sensitivity,
):
    """What ``Model.fit`` returns.

    Attributes
    ----------
    model : Model
        The model that was fitted.
    """

    @computed
    def first_stage_fit(self, name: str | None = None) -> Results:
        """OLS of an endogenous regressor on all instruments.

        It keeps this fit's rows, weights, absorbed effects and covariance type. ``name`` is needed
        if there are several endogenous regressors.
        """
        return self._stage(True, name)

    @computed
    def reduced_form_fit(self) -> Results:
        """OLS of the response on all instruments, made as ``first_stage_fit`` is."""
        return self._stage(False, None)

    def _stage(self, first: bool, name: str | None) -> Results:
        recipe = stage_recipe(self._fit.first_stage_source.built, first, name)
        built = recipe.build({})
        fit = self._fit.companion(self._fit, built, "ols")
        # A stage is a plain regression, whatever kind of model it belongs to.
        stage = self._origin.prepared.for_stage(recipe, built)
        return self._origin.with_model(stage, Presentation(Results)).result_of(fit)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **options: Any
    ) -> Results:
        """The same model and method with another covariance, in statsmodels' conventions.

        A method whose weights follow the covariance gets new estimates too, with a warning.

        Parameters
        ----------
        cov_type : str
            As in ``Model.fit``.
        use_t : bool, optional
            Whether to use t and F. By default, as this fit does. Unlike ``small``, it does not
            set the degrees-of-freedom factor of ``"nonrobust"``, ``"HC0"``, ``"cluster"`` and
            ``"HAC"``.
        **options
            ``use_correction`` for that factor, ``misspecified``, and the keys of ``cov_kwds``,
            such as ``groups`` and ``maxlags``.

        Returns
        -------
        Results
        """
        fit = self._fit
        if {"small", "cluster"} & options.keys():
            raise OptionError("Here small is use_t=, and cluster is groups=. Or use model.fit().")
        small = fit.degrees is not None if use_t is None else flag(use_t, "use_t")
        factor = options.pop("use_correction", _CORRECTED.get(str(cov_type).lower()))
        misspecified = options.pop("misspecified", fit.options.misspecified)
        covariance = self._origin.prepared.covariance_options(
            cov_type, cov_kwds=options, cluster=None, misspecified=misspecified, small=small
        )
        if factor is not None:
            if covariance.type.has_own_correction:
                raise OptionError(f"cov_type={cov_type!r} has its own correction. Leave that out.")
            covariance = replace(covariance, use_correction=flag(factor, "use_correction"))
        out = self._origin.fit(replace(self._origin.request, method=fit.method), covariance)
        own = out._fit
        if use_t is not None and not small and own.degrees is not None:
            warn(f"cov_type={cov_type!r} keeps its own t and F, though use_t is False.")
        if own.names != fit.names or (np.abs(own.params - fit.params) > 1e-6 * fit.errors).any():
            cause = (
                f"rows lack {listing(covariance.gaps() or covariance.clusters)}"
                if own.built.nobs != fit.built.nobs
                else f"{fit.estimator.label} weights by the covariance"
            )
            warn(f"The estimates changed too, since {cause}.")
        return out
