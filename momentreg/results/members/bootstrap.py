"""Bootstrap draws, labelled, with their intervals and tests."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, number, position
from momentreg.errors import OptionError
from momentreg.inference.cautions.pvalues import BOOTSTRAP, PAIRS
from momentreg.inference.resampling.bootstrap import Draws, bootstrap
from momentreg.report import plots
from momentreg.report.coefficients import COLUMNS, coefficient_header, coefficient_rows
from momentreg.report.comparison import Entry
from momentreg.report.grid import Grid
from momentreg.report.of_fit.labels import estimator_label
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.record import Record
from momentreg.report.table import Summary
from momentreg.results.base import Derived, Members, computed


class BootstrapResults(Derived):
    """The outcome of ``Results.bootstrap``.

    Attributes
    ----------
    params : pandas.Series
        The estimates of the original fit.
    draws, tdraws : pandas.DataFrame
        A row for each draw that succeeded: its estimates, and their studentised deviations.
    bse : pandas.Series
        The standard deviations of the draws.
    tvalues : pandas.Series
        The estimates over their misspecification-robust standard errors.
    pvalues : pandas.Series
        Symmetric percentile-t p-values for each parameter being zero.
    failures : int
        The number of draws that gave no estimate.
    kind : str
        The resampling in effect: for ``"adaptive"``, either ``"el"`` or ``"pairs"``.
    note : str
        The cautions that concern it, or the empty string.
    """

    def __init__(
        self,
        params: pd.Series,
        draws: Draws,
        estimator: str,
        note: Callable[[], str],
        record: Callable[[], Record],
    ) -> None:
        self.note, self._of_fit = note, record
        self._errors, self._description, self._estimator = (
            draws.errors,
            draws.description,
            estimator,
        )
        self.params, self.failures, self.kind = params, draws.failures, draws.kind
        self.draws = pd.DataFrame(draws.values, columns=params.index)
        self.tdraws = pd.DataFrame(draws.ratios, columns=params.index)
        self.bse = self.draws.std().rename("bse")
        self.tvalues = (params / draws.errors).rename("tvalues")
        beyond = (np.abs(draws.ratios) >= np.abs(self.tvalues.to_numpy())).sum(axis=0)
        self.pvalues = pd.Series((1 + beyond) / (1 + len(self.draws)), params.index, name="pvalues")
        self.pvalues = self.pvalues.where(self.tvalues.notna())

    def conf_int(self, alpha: float = 0.05, kind: str = "t") -> pd.DataFrame:
        """Confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"t", "percentile"}
            Symmetric percentile-t, or quantiles of the draws.

        Returns
        -------
        pandas.DataFrame
            Columns ``lower`` and ``upper``.
        """
        alpha = number(alpha, "alpha", 0, 1)
        if choice(kind, ("t", "percentile"), "kind of interval") == "percentile":
            lower, upper = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        else:
            half = self._critical(alpha) * self._errors
            lower, upper = self.params - half, self.params + half
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.params.index)

    def _critical(self, alpha: float) -> Any:
        # The order statistic at which the interval and the p-value agree.
        rank = int(np.ceil((len(self.draws) + 1) * (1 - alpha) - 1e-9))
        if rank > len(self.draws):
            raise OptionError(
                f"{len(self.draws)} draws are too few for alpha={alpha:g}; at least "
                f"{int(np.ceil(1 / alpha - 1 - 1e-9))} are needed."
            )
        return np.sort(np.abs(self.tdraws.to_numpy()), axis=0)[max(rank, 1) - 1]

    def _frame(self, limits: pd.DataFrame) -> pd.DataFrame:
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits]
        return pd.concat(columns, axis=1).set_axis(COLUMNS, axis=1)

    def _limits(self, alpha: float) -> tuple[pd.DataFrame, list[str]]:
        """The intervals; or NaN, and why."""
        number(alpha, "alpha", 0, 1)
        try:
            return self.conf_int(alpha), []
        except OptionError as error:
            return self.conf_int(alpha, "percentile") * np.nan, [str(error)]

    def _entry(self) -> Entry:
        own = replace(self._of_fit(), cov_label="bootstrap", cautions=self._cautions())
        note = (
            f"{len(self.draws):,} bootstrap draws; {self._description}. Tests and intervals are "
            "percentile-t, with t from the misspecification-robust error."
        )
        return Entry(own, lambda alpha: self._frame(self._limits(alpha)[0]), note)

    @checking_keywords
    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """A table with bootstrap standard errors and percentile-t inference."""
        notes = [
            "t is the estimate over its misspecification-robust standard error. P-values and "
            "intervals are symmetric percentile-t."
        ]
        notes += [self.note] if self.note else []
        limits, lacking = self._limits(alpha)
        frame, notes = self._frame(limits), notes + lacking
        facts = [
            ("Estimator", self._estimator),
            ("Resampling", self._description),
            ("Draws", f"{len(self.draws):,} used, {self.failures:,} failed"),
        ]
        return Summary(
            Grid(
                coefficient_header("t", alpha),
                [coefficient_rows(frame, digits)],
                "Bootstrap results",
                facts,
                notes,
            )
        )

    def plot_distribution(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw one parameter's draws, its estimate and its interval. Returns the axes."""
        name = self.params.index[position(name, list(self.params.index), "parameter")]
        return plots.distribution(
            self.draws[name], self.params[name], self.conf_int(alpha).loc[name], alpha, ax
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class Resampling(Members):
    """The bootstrap."""

    @computed
    def bootstrap(
        self,
        reps: int = 999,
        kind: str = "multiplier",
        seed: Any = None,
        n_jobs: int = 1,
        *,
        weights: str | None = None,
        block_length: int | None = None,
        pretest_alpha: float | None = None,
    ) -> BootstrapResults:
        """Refit on resampled data, first steps included. Clusters are resampled whole.

        Parameters
        ----------
        reps : int
            The number of draws.
        kind : {"multiplier", "pairs", "el", "adaptive", "block", "wild", "parametric"}
            How to resample. A fit with HAC errors needs ``"block"``, and a published vector of
            moments ``"parametric"``.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int
            The number of processes; -1 uses all cores.
        weights : str, optional
            For ``"multiplier"``: ``"two-point"`` (default) or ``"exponential"``. For ``"wild"``:
            ``"rademacher"`` (default), ``"mammen"`` or ``"webb"``.
        block_length : int, optional
            For ``"block"``, the periods in a block.
        pretest_alpha : float, optional
            For ``"adaptive"``, the level of the overidentification test; 0.05 by default.
        """
        given = {"weights": weights, "block_length": block_length, "pretest_alpha": pretest_alpha}
        options = {name: value for name, value in given.items() if value is not None}
        draws = bootstrap(self._fit, reps, kind, seed, n_jobs, options)
        return BootstrapResults(
            self._series(self._fit.params, "params"),
            draws,
            estimator_label(self._fit),
            self._note(PAIRS if draws.kind == "pairs" else BOOTSTRAP),
            lambda: self._record,
        )
