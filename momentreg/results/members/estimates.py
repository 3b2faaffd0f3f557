"""The estimates of a fit, labelled as in statsmodels."""

from __future__ import annotations

import pandas as pd

from momentreg.errors import NotApplicableError
from momentreg.models.features import Feature
from momentreg.report.of_fit.notes import of_fit
from momentreg.results.base import Members, computed
from momentreg.results.portable.coefficients import Coefficients


class EstimationMembers(Members, Coefficients):
    """What was estimated, and how."""

    @property
    def method(self) -> str:
        """The estimator's name, as given to ``fit``."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The covariance type."""
        return self._fit.options.cov_type

    @property
    def nobs(self) -> int:
        """The number of data rows used; in a dynamic panel without levels, of transformed rows."""
        self._fit.built.require(Feature.ROWS)
        return self._fit.built.nobs

    @property
    def df_resid(self) -> int:
        """Rows less the parameters of the largest equation, absorbed levels and spline columns."""
        self._fit.built.require(Feature.ROWS)
        return self._fit.spare(self._fit.width)

    @property
    def converged(self) -> bool:
        """False only for a fit returned by ``on_failure="warn"``."""
        return self._fit.estimate.failure is None

    @property
    def cautions(self) -> list[str]:
        """Why this fit's t, Wald or J tests may be wrong in this sample, each with a remedy."""
        return of_fit(self._fit, self._reporter.figures)

    @property
    def optima(self) -> pd.DataFrame:
        """The local optima that the search found, the estimate first, with their criteria."""
        estimate, coordinates = self._fit.estimate, self._fit.built.source.coordinates
        found = [(estimate.theta, estimate.criterion), *estimate.optima]
        return pd.DataFrame(
            [[*coordinates.to_user(x), value] for x, value in found],
            columns=[*self._fit.names, "criterion"],
        )

    @property
    def kappa(self) -> float:
        """The k-class parameter of ``liml``, ``fuller`` or ``kclass``."""
        return self._constant("kappa")

    @property
    def gamma(self) -> float:
        """The Cressie-Read parameter of a likelihood method."""
        return self._constant("gamma")

    def _constant(self, name: str) -> float:
        constants = self._fit.estimator.constants(self._fit.estimate)
        if name not in constants:
            raise NotApplicableError(f"Method {self.method!r} has no {name}.")
        return float(constants[name])

    @computed
    def bias(self) -> pd.Series:
        """The estimated bias of order 1/n (Newey and Smith 2004). Subtract it to correct."""
        fit = self._fit
        fit.built.require(Feature.ROWS)
        if fit.built.source.separable is not None:
            raise NotApplicableError("bias() does not cover Model.from_moments. Use bootstrap().")
        return self._series(fit.basis @ fit.estimator.bias(fit.problem, fit.estimate), "bias")
