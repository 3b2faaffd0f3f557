"""The members of ``Results`` that describe the fit: its method, its sample and its search.

The estimates and their standard errors need no data, so they are inherited from ``Coefficients``.
The last member here, ``bias``, estimates how far the method misses the true value on average.
"""

from __future__ import annotations

from typing import Any

import pandas as pd

from momentreg.applicability import applies_if
from momentreg.calls import snapshot
from momentreg.errors import NotApplicableError
from momentreg.fitting.fit import Fit
from momentreg.models.features import Feature
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import estimator_offers, fit_passes, has_rows
from momentreg.results.portable.coefficients import Coefficients


def _constant_of_method(fit: Fit, name: str) -> float:
    """A number that defines the fit's method, such as "kappa". It refuses if there is none."""
    constants = fit.estimator.constants(fit.estimate)
    if name not in constants:
        raise NotApplicableError(f"Method {fit.method!r} has no {name}.")
    return float(constants[name])


def _require_model_with_bias(fit: Fit) -> None:
    """Refuse a model that the formula for the bias does not cover, whatever the method."""
    fit.built.require(Feature.ROWS)
    # Moments are separable if they are a statistic of the data less a function of the parameters.
    if fit.built.source.separable is not None:
        raise NotApplicableError("bias() does not cover Model.from_moments. Use bootstrap().")


class FitDetails(ResultsWithData, Coefficients):
    """The members that say how the model was fitted, on how many rows, and with what success."""

    @property
    def method(self) -> str:
        """The estimator's name, as it was given to ``fit``."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The name of the covariance type."""
        return self._fit.options.cov_type

    @property
    @applies_if(has_rows)
    def nobs(self) -> int:
        """The number of rows of data that were used.

        A dynamic panel that has no equation in levels counts its transformed rows.
        """
        self._fit.built.require(Feature.ROWS)
        return self._fit.built.nobs

    @property
    @applies_if(has_rows)
    def df_resid(self) -> int:
        """The residual degrees of freedom.

        They are ``nobs`` less the parameters of the largest equation, any absorbed levels, and the
        columns of any smooth terms.
        """
        self._fit.built.require(Feature.ROWS)
        return self._fit.residual_df(self._fit.n_equation_params)

    @property
    def converged(self) -> bool:
        """Whether the search converged. It can be False only after ``fit(on_failure="warn")``."""
        return self._fit.estimate.failure is None

    @property
    def cautions(self) -> list[str]:
        """The reasons why this fit's t, Wald or J tests may be wrong in this sample.

        Each ends with advice on what to do. The list is empty if no reason was found.
        """
        return [str(caution) for caution in self._summary_cautions]

    @property
    def fit_arguments(self) -> dict[str, Any]:
        """The arguments of ``Model.fit`` that gave this result, without any defaults.

        A caution's advice reads from here an argument that it cannot write out, such as an array
        of clusters.

        Examples
        --------
        >>> import momentreg as mr
        >>> model = mr.Model("y ~ x", {"y": [1.0, 3.0, 2.0, 5.0], "x": [0, 1, 2, 3]})
        >>> result = model.fit("ols", small=True)
        >>> result.fit_arguments
        {'method': 'ols', 'small': True}
        >>> model.fit(**result.fit_arguments | {"cov_type": "HC2"}).cov_type
        'HC2'
        """
        return snapshot(dict(self._origin.fit_arguments))

    @property
    def optima(self) -> pd.DataFrame:
        """The local optima that the search found, one in each row, with the estimate first.

        There is a column for each parameter, and then the ``criterion``.
        """
        estimate = self._fit.estimate
        to_user = self._fit.built.source.coordinates.to_user
        optima = [(estimate.theta, estimate.criterion), *estimate.optima]
        return pd.DataFrame(
            [[*to_user(theta), criterion] for theta, criterion in optima],
            columns=[*self._fit.names, "criterion"],
        )

    @property
    @applies_if(fit_passes(lambda fit: _constant_of_method(fit, "kappa")))
    def kappa(self) -> float:
        """The k-class parameter of ``liml``, ``fuller`` or ``kclass``. A kappa of 1 gives 2SLS."""
        return _constant_of_method(self._fit, "kappa")

    @property
    @applies_if(fit_passes(lambda fit: _constant_of_method(fit, "gamma")))
    def gamma(self) -> float:
        """The Cressie-Read parameter of a likelihood method: -1 for ``el``, and 0 for ``et``."""
        return _constant_of_method(self._fit, "gamma")

    @applies_if(fit_passes(_require_model_with_bias))
    @applies_if(estimator_offers("bias"))
    @computed
    def bias(self) -> pd.Series:
        """Estimate the bias of order 1/n, by the formulas of Newey and Smith (2004).

        It applies to ``gmm``, ``iterated`` and ``cue`` with a robust weight matrix, and to the
        likelihood and three-step methods.

        Returns
        -------
        pandas.Series
            The bias of each estimate. ``result.params - result.bias()`` corrects for it.
        """
        fit = self._fit
        _require_model_with_bias(fit)
        bias_of_theta = fit.estimator.bias(fit.problem, fit.estimate)
        # The basis maps a change in theta to the change in the user's parameters.
        return self._by_parameter(fit.basis @ bias_of_theta, "bias")
