"""``Results.bootstrap``, and the object that it returns.

``inference.resampling`` makes the draws. This module labels them, and turns them into p-values and
intervals by the symmetric percentile-t method. Let b be an estimate and s its
misspecification-robust standard error, and let b* and s* be those of one draw. The method takes the
distribution of ``|b* - b| / s*`` over the draws as that of ``|b - true value| / s``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.applicability import applies_if
from momentreg.checks import choice, number, position
from momentreg.errors import OptionError
from momentreg.inference.cautions.pvalues import PValue
from momentreg.inference.outcomes import Note
from momentreg.inference.resampling.bootstrap import Draws, bootstrap, can_bootstrap
from momentreg.numerics.arrays import Array
from momentreg.report import plots
from momentreg.report.coefficients import COLUMNS, coefficient_header, coefficient_lines
from momentreg.report.comparison import Entry
from momentreg.report.grid import Grid
from momentreg.report.of_fit.labels import estimator_label
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.record import Record
from momentreg.report.table import Summary
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.comparable import ComparableOutcome
from momentreg.results.conditions import fit_satisfies


class BootstrapResults(ComparableOutcome):
    """The draws of a bootstrap, with their tests and intervals. ``Results.bootstrap`` returns it.

    Attributes
    ----------
    params : pandas.Series
        The estimates of the original fit.
    draws : pandas.DataFrame
        A row for each draw that succeeded, with its estimates.
    tdraws : pandas.DataFrame
        For the same draws, each estimate's deviation divided by its standard error in that draw.
    bse : pandas.Series
        The bootstrap standard errors, which are the standard deviations of ``draws``.
    tvalues : pandas.Series
        The estimates divided by their misspecification-robust standard errors, not by ``bse``.
    pvalues : pandas.Series
        The symmetric percentile-t p-value for each parameter being zero.
    failures : int
        The number of draws that gave no estimate.
    kind : str
        The scheme that was used. If ``"adaptive"`` was asked for, it is ``"el"`` or ``"pairs"``.
    note : str
        The cautions that concern this bootstrap, or the empty string.
    """

    def __init__(
        self,
        params: pd.Series,
        draws: Draws,
        estimator_name: str,
        note: Callable[[], Note],
        record_of_fit: Callable[[], Record],
    ) -> None:
        super().__init__(note, record_of_fit)
        self._robust_errors = draws.errors
        self._description = draws.description
        self._estimator_name = estimator_name
        self.params = params
        self.failures = draws.failures
        self.kind = draws.kind
        self.draws = pd.DataFrame(draws.values, columns=params.index)
        self.tdraws = pd.DataFrame(draws.ratios, columns=params.index)
        self.bse = self.draws.std().rename("bse")
        self.tvalues = (params / draws.errors).rename("tvalues")
        # The sample itself counts as one more draw, so that no p-value is zero.
        n_as_extreme = (np.abs(draws.ratios) >= np.abs(self.tvalues.to_numpy())).sum(axis=0)
        shares = (1 + n_as_extreme) / (1 + len(self.draws))
        self.pvalues = pd.Series(shares, params.index, name="pvalues").where(self.tvalues.notna())

    def conf_int(self, alpha: float = 0.05, kind: str = "t") -> pd.DataFrame:
        """Return each parameter's bootstrap confidence interval.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"t", "percentile"}
            ``"t"`` is the symmetric percentile-t interval, which agrees with ``pvalues``.
            ``"percentile"`` takes its limits from the quantiles of ``draws``.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns ``lower`` and ``upper``.
        """
        alpha = number(alpha, "alpha", 0, 1)
        if choice(kind, ("t", "percentile"), "kind of interval") == "percentile":
            lower, upper = np.quantile(self.draws, [alpha / 2, 1 - alpha / 2], axis=0)
        else:
            half_width = self._critical_values(alpha) * self._robust_errors
            lower, upper = self.params - half_width, self.params + half_width
        return pd.DataFrame({"lower": lower, "upper": upper}, index=self.params.index)

    def _critical_values(self, alpha: float) -> Array:
        """Each parameter's critical value for ``|t|``. It raises if the draws are too few.

        For B draws, it is the ``ceil((B + 1)(1 - alpha))``-th smallest of the absolute ``tdraws``.
        With that rank, the interval and the p-value agree.
        """
        n_draws = len(self.draws)
        rank = _rounded_up((n_draws + 1) * (1 - alpha))
        if rank > n_draws:
            raise OptionError(
                f"The bootstrap has too few draws for alpha={alpha:g}: it has {n_draws}, and at "
                f"least {_rounded_up(1 / alpha - 1)} are needed. Run it again with a larger reps=."
            )
        return np.sort(np.abs(self.tdraws.to_numpy()), axis=0)[max(rank, 1) - 1]

    def _table(self, alpha: float) -> tuple[pd.DataFrame, str]:
        """The table of coefficients, with the columns of ``Results.to_frame``, and a note.

        If the draws are too few for the intervals, their limits are NaN and the note says why.
        Otherwise the note is empty.
        """
        number(alpha, "alpha", 0, 1)  # A bad alpha must raise here, and not become the note.
        why_no_limits = ""
        try:
            limits = self.conf_int(alpha)
        except OptionError as error:
            limits = pd.DataFrame(np.nan, self.params.index, ["lower", "upper"])
            why_no_limits = str(error)
        columns = [self.params, self.bse, self.tvalues, self.pvalues, limits]
        return pd.concat(columns, axis=1).set_axis(COLUMNS, axis=1), why_no_limits

    def _entry(self) -> Entry:
        """The bootstrap's column in ``compare``: its own tests, over the fit's footer."""
        record = replace(self._record_of_fit(), cov_label="bootstrap", cautions=self._cautions())
        note = (
            f"{len(self.draws):,} bootstrap draws; {self._description}. Tests and intervals are "
            "percentile-t, and t uses the misspecification-robust standard error."
        )

        def coefficient_table(alpha: float) -> pd.DataFrame:
            table, _ = self._table(alpha)
            return table

        return Entry(record, coefficient_table, note)

    @checking_keywords
    def summary(self, alpha: float = 0.05, digits: int | None = None) -> Summary:
        """Return a table of the bootstrap standard errors, and percentile-t tests and intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level of the intervals.
        digits : int, optional
            The number of decimal places. By default there are four, or more on a line whose
            standard error needs them.

        Returns
        -------
        Summary
        """
        notes = [
            "t is the estimate over its misspecification-robust standard error. P-values and "
            "intervals are symmetric percentile-t."
        ]
        if self.note:
            notes.append(self.note)
        table, why_no_limits = self._table(alpha)
        if why_no_limits:
            notes.append(why_no_limits)
        facts = [
            ("Estimator", self._estimator_name),
            ("Resampling", self._description),
            ("Draws", f"{len(self.draws):,} used, {self.failures:,} failed"),
        ]
        header = coefficient_header("t", alpha)
        lines = coefficient_lines(table, digits)
        return Summary(Grid(header, [lines], "Bootstrap results", facts, notes))

    def plot_distribution(self, name: str, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the draws of one parameter, with its estimate and its percentile-t interval.

        Parameters
        ----------
        name : str
            The parameter.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        names = list(self.params.index)
        name = names[position(name, names, "parameter")]
        limits = self.conf_int(alpha).loc[name]
        return plots.distribution(self.draws[name], self.params[name], limits, alpha, ax)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _rounded_up(value: float) -> int:
    """The ceiling of a number, unless only rounding error has lifted it above an integer."""
    return int(np.ceil(value - 1e-9))


class Bootstrapping(ResultsWithData):
    """The member ``bootstrap``."""

    @applies_if(fit_satisfies(can_bootstrap))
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
        """Fit the model again on many resamples of the data.

        Each draw repeats any first steps too. Clusters are resampled whole.

        Parameters
        ----------
        reps : int
            The number of draws.
        kind : {"multiplier", "pairs", "el", "adaptive", "block", "wild", "parametric"}
            How to resample.

            - ``"multiplier"`` gives each row or cluster a random weight.
            - ``"pairs"`` draws rows or clusters with replacement.
            - ``"el"`` draws them with the probabilities of empirical likelihood, under which the
              moments hold.
            - ``"adaptive"`` is ``"el"``, or ``"pairs"`` if the overidentification test rejects.
            - ``"block"`` draws runs of periods. A fit with HAC standard errors needs it.
            - ``"wild"`` multiplies the residuals of each row or cluster by a random number.
            - ``"parametric"`` draws a published vector of moments from its normal distribution.
              It is the only scheme for such a model.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable. The same seed gives the same draws for any ``n_jobs``.
        n_jobs : int
            The number of processes; -1 uses all cores.
        weights : str, optional
            The distribution of the random weights. ``"multiplier"`` takes ``"two-point"`` (the
            default) or ``"exponential"``. ``"wild"`` takes ``"rademacher"`` (the default),
            ``"mammen"`` or ``"webb"``.
        block_length : int, optional
            For ``"block"``, the number of periods in a run.
        pretest_alpha : float, optional
            For ``"adaptive"``, the significance level of the overidentification test. The default
            is 0.05.

        Returns
        -------
        BootstrapResults
            The draws, with their standard errors, p-values and confidence intervals.
        """
        options = {"weights": weights, "block_length": block_length, "pretest_alpha": pretest_alpha}
        given_options = {name: value for name, value in options.items() if value is not None}
        draws = bootstrap(self._fit, reps, kind, seed, n_jobs, given_options)
        return BootstrapResults(
            self._by_parameter(self._fit.params, "params"),
            draws,
            estimator_label(self._fit),
            note=self._lazy_note(PValue.PAIRS if draws.kind == "pairs" else PValue.BOOTSTRAP),
            record_of_fit=lambda: self._record,
        )
