"""The estimates of a fit, labelled as in statsmodels."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import pandas as pd

from momentreg.errors import NotApplicableError
from momentreg.estimators.likelihood import OnUnits
from momentreg.inference.bias import bias
from momentreg.inference.fit import Fit, explained
from momentreg.inference.overidentification import converged
from momentreg.inference.smooths import smooth_term
from momentreg.moments.dependence import Clustered
from momentreg.numerics.arrays import Array, group_sums
from momentreg.numerics.linalg import solve
from momentreg.results.grid import Summary
from momentreg.results.parts import tidy
from momentreg.results.summary import optional, summary_grid

if TYPE_CHECKING:
    from momentreg.model import Model

F = TypeVar("F", bound=Callable[..., Any])


def computed(member: F) -> F:
    """Mark a member that does numerical work, which needs a fit that converged."""

    @functools.wraps(member)
    def wrapper(self: Estimates, *args: Any, **kwargs: Any) -> Any:
        converged(self._fit.estimate, "fit")
        with explained(self._fit.built):
            return member(self, *args, **kwargs)

    return cast(F, wrapper)


def fit_of(results: Estimates) -> Fit:
    """The arrays behind a result, for the package's other tables."""
    return results._fit


class Estimates:
    """The part of a result that describes the estimate itself."""

    def __init__(self, model: Model, fit: Fit) -> None:
        self.model, self._fit = model, fit

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._fit.names, name=name, copy=True)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._fit.params, "params")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._fit.errors, "bse")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._series(self.to_frame()["statistic"].to_numpy(), "tvalues")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values: normal, or t with ``small=True``."""
        return self._series(self.to_frame()["pvalue"].to_numpy(), "pvalues")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        return pd.DataFrame(self._fit.covariance, self._fit.names, self._fit.names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals at level ``1 - alpha``, in columns ``lower`` and ``upper``."""
        return self.to_frame(alpha)[["lower", "upper"]].rename_axis(None)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter: estimate, std_error, statistic, pvalue, lower and upper."""
        fit = self._fit
        return tidy(fit.names, fit.params, fit.errors, alpha, fit.denominator())

    @property
    def method(self) -> str:
        """The estimator's name, as given to ``fit``."""
        return self._fit.method

    @property
    def cov_type(self) -> str:
        """The covariance type."""
        return self._fit.spec.kind

    @property
    def nobs(self) -> int:
        """The number of data rows used."""
        return self._fit.n

    @property
    def df_resid(self) -> int:
        """Rows less the parameters of the largest equation, absorbed levels and spline columns."""
        return self._fit.spare(self._fit.width)

    @property
    def converged(self) -> bool:
        """False only for a fit returned by ``on_failure="warn"``."""
        return self._fit.estimate.failure is None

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
        return self._constant(self._fit.estimate.state, "kappa")

    @property
    def gamma(self) -> float:
        """The Cressie-Read parameter of a likelihood method."""
        return self._constant(self._fit.estimator, "gamma")

    def _constant(self, owner: Any, name: str) -> float:
        if not hasattr(owner, name):
            raise NotApplicableError(f"Method {self.method!r} has no {name}.")
        return float(getattr(owner, name))

    def _by_equation(
        self, values: dict[str, Array], index: Any, name: str
    ) -> pd.Series | pd.DataFrame:
        return (
            pd.Series(*values.values(), index, name=name)
            if len(values) == 1
            else pd.DataFrame(values, index)
        )

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """Structural residuals on the rows used, with their labels; a column per equation."""
        built = self._fit.built
        values = {
            name: view.residuals(self._fit.named) for name, view in built.views("residuals").items()
        }
        return self._by_equation(values, built.sample.table.index, "resid")

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """Fitted values on the rows used, including absorbed effects and smooth terms."""
        built = self._fit.built
        views = built.views("fitted values").items()
        values = {name: view.predict(built.sample.table, self._fit.named) for name, view in views}
        return self._by_equation(values, built.sample.table.index, "fittedvalues")

    def predict(self, new_data: Any = None) -> pd.Series | pd.DataFrame:
        """Evaluate the right side of each equation.

        Parameters
        ----------
        new_data : DataFrame or dict, optional
            Needs the regressors only. By default, the fitted values are returned.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row, NaN where a regressor is missing; a column per equation.
        """
        if new_data is None:
            return self.fittedvalues
        index, values = self._fit.built.predict(new_data, self._fit.named)
        return self._by_equation(values, index, "predicted")

    @property
    def rsquared(self) -> float | pd.Series:
        """One less the residual over the total sum of squares; a Series for a system."""
        built, out = self._fit.built, {}
        weight = built.sample.weights_or_ones()
        for name, view in built.views("R-squared").items():
            residuals = view.residuals(self._fit.named)
            y = residuals + view.predict(built.sample.table, self._fit.named)
            total = weight @ (y - view.centred * np.average(y, weights=weight)) ** 2
            out[name] = float(1 - weight @ residuals**2 / total) if total else np.nan
        return next(iter(out.values())) if len(out) == 1 else pd.Series(out, name="rsquared")

    def _observations(self) -> tuple[Array | None, pd.Index]:
        """Each data row's observation, if these are clusters or entities, and their labels."""
        fit = self._fit
        table, pooling = fit.built.sample.table, fit.problem.pooling
        if pooling is not None and pooling.codes is not None and fit.spec.clusters:
            assert isinstance(fit.problem.dependence, Clustered)
            codes, (name, labels) = pooling.codes, next(iter(fit.spec.clusters.items()))
        elif fit.built.entities is not None:
            codes, labels = fit.built.entities, table.labels(table.entity, "entity")
            name = table.entity if isinstance(table.entity, str) else "entity"
        else:
            return None, table.index
        first = np.unique(codes, return_index=True)[1]
        return codes, pd.Index(np.asarray(table.chosen(labels)[first]), name=name)

    @property
    @computed
    def influence(self) -> pd.DataFrame:
        """A row per observation whose mean is about the estimate's error.

        Its cross-product over the squared number of rows is the robust covariance. It includes
        any first step, and follows ``misspecified``. Where a cluster or an entity is the
        observation, it has a row for each of those.
        """
        rows, (codes, index) = self._fit.rows(), self._observations()
        rows = rows if codes is None else group_sums(rows, codes, len(index))
        return pd.DataFrame(rows * len(index), index, self._fit.names)

    def _on_units(self, what: str) -> OnUnits:
        if not isinstance(self._fit.estimator, OnUnits):
            raise NotApplicableError(
                f"Method {self.method!r} has no {what}. Fit a likelihood or three-step method; "
                "'eel' has the estimate of 'cue'."
            )
        return self._fit.estimator

    @property
    @computed
    def implied_probs(self) -> pd.Series:
        """The probabilities on the observations under which the moments hold."""
        ratios = self._on_units("implied probabilities").ratios(
            self._fit.problem, self._fit.estimate
        )
        return pd.Series(ratios / ratios.sum(), self._observations()[1], name="implied_probs")

    @property
    @computed
    def multipliers(self) -> pd.Series:
        """The Lagrange multipliers, one per moment; about ``-S^-1 gbar``."""
        fit = self._fit
        inner = self._on_units("multipliers").multipliers(fit.problem, fit.estimate)
        return pd.Series(
            solve(fit.built.source.moment_basis.T, inner),
            fit.built.moment_names,
            name="multipliers",
        )

    @computed
    def bias(self) -> pd.Series:
        """The estimated bias of order 1/n (Newey and Smith 2004). Subtract it to correct."""
        return self._series(bias(self._fit), "bias")

    @computed
    def smooth(self, name: str, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """A fitted smooth term, centred to mean zero on the sample.

        Parameters
        ----------
        name : str
            The term's argument: ``"w1"``, or ``"w1, w2"`` for a joint term.
        at : array_like, optional
            Where to evaluate it. By default, a grid over the sample's range.
        alpha : float
            One minus the level of the pointwise band.

        Returns
        -------
        pandas.DataFrame
            The arguments, then ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        arguments, points, values, errors = smooth_term(self._fit, name, at)
        band = tidy(range(len(values)), values, errors, alpha, self._fit.denominator())
        band = band[["estimate", "std_error", "lower", "upper"]].reset_index(drop=True)
        return pd.concat([pd.DataFrame(points, columns=arguments), band], axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of results, with diagnostics and notes. Intervals have level ``1 - alpha``."""
        single = len(self._fit.built.equations) == 1
        rsquared = optional(self._fit, lambda _fit: self.rsquared) if single else None
        return Summary(summary_grid(self._fit, self.to_frame(alpha), alpha, rsquared))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
