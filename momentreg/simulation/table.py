"""Sum up a Monte Carlo experiment: bias, spread, coverage and rejection rates.

A replicate is one simulated sample with its fits. Every figure comes with its Monte Carlo standard
error, which says how much it would change with another set of replicates.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.errors import ConvergenceError
from momentreg.numerics.arrays import Array
from momentreg.report.grid import Grid, format_number
from momentreg.report.table import Summary

# The columns of the table that a summary prints, with their headings.
_HEADINGS = {
    "bias": "bias",
    "median": "median",
    "sd": "SD",
    "iqr": "IQR",
    "rmse": "RMSE",
    "coverage": "coverage",
}


class Outcome(NamedTuple):
    """One estimate or test statistic in one replicate.

    ``covers`` is 1 if the estimate's interval holds the true value, and ``rejects`` is 1 if the
    test rejects. Each is NaN where it does not apply.
    """

    value: float = np.nan
    covers: float = np.nan
    rejects: float = np.nan


class Replicate(NamedTuple):
    """What one sample gave.

    ``names`` lists all its fits. ``outcomes`` has those that succeeded, by fit and then by
    parameter. ``errors`` has the messages of those that failed.
    """

    names: list[str]
    outcomes: dict[str, dict[str, Outcome]]
    errors: list[str]


def true_values(truth: Mapping[str, Any], fit_name: str) -> dict[str, float]:
    """The true parameters of one fit: the plain entries of ``truth``, and those under its name."""
    values = {name: value for name, value in truth.items() if not isinstance(value, Mapping)}
    if isinstance(truth.get(fit_name), Mapping):
        values.update(truth[fit_name])
    return values


class Simulation:
    """The outcome of ``simulate``.

    Attributes
    ----------
    table : pandas.DataFrame
        A row per fit and parameter, with ``truth``, ``mean``, ``bias``, ``median``, ``sd``,
        ``iqr``, ``rmse``, ``coverage``, ``rejection`` (for tests) and ``failures``. A column that
        ends in ``_se`` is a Monte Carlo standard error.
    estimates : pandas.DataFrame
        A row per replicate and a column per fit and parameter; NaN where the fit failed.
    failures : pandas.Series
        The number of failed replicates, by fit.
    """

    def __init__(self, replicates: list[Replicate], truth: Mapping[str, Any], alpha: float) -> None:
        self._alpha = alpha
        fits = dict.fromkeys(name for replicate in replicates for name in replicate.names)
        by_replicate = [replicate.outcomes for replicate in replicates]
        # A line of the table is one parameter of one fit. They keep their order of appearance.
        lines = list(
            dict.fromkeys(
                (fit, parameter)
                for fit in fits
                for outcomes in by_replicate
                for parameter in outcomes.get(fit, ())
            )
        )
        if not lines:
            first_error = next(iter(replicates[0].errors), "fit returned nothing.")
            raise ConvergenceError(f"Every replicate failed. The first said: {first_error}")

        n_failed = {fit: sum(fit not in outcomes for outcomes in by_replicate) for fit in fits}
        self.failures = pd.Series(n_failed, name="failures")

        # Indexed by replicate, line, and field of Outcome. A failed fit is all NaN.
        numbers = np.array(
            [
                [outcomes.get(fit, {}).get(parameter, Outcome()) for fit, parameter in lines]
                for outcomes in by_replicate
            ]
        )
        index = pd.MultiIndex.from_tuples(lines, names=["fit", "parameter"])
        self.estimates = pd.DataFrame(numbers[:, :, 0], columns=index)
        with np.errstate(all="ignore"):
            statistics = [
                _statistics(numbers[:, j], true_values(truth, fit).get(parameter, np.nan))
                for j, (fit, parameter) in enumerate(lines)
            ]
        self.table = pd.DataFrame(statistics, index)
        self.table["failures"] = [self.failures[fit] for fit, _ in lines]

    def to_frame(self) -> pd.DataFrame:
        """A copy of ``table``."""
        return self.table.copy()

    def summary(self) -> Summary:
        """The main columns, with Monte Carlo standard errors under them."""
        sections = [_printed_lines(lines) for _, lines in self.table.groupby("fit", sort=False)]
        notes = [
            f"{len(self.estimates):,} replicates; Monte Carlo standard errors in parentheses.",
            f"Coverage is of {100 * (1 - self._alpha):g}% intervals. For a test, that column is "
            "the rejection rate.",
        ]
        for fit, n_failed in self.failures.items():
            if n_failed == len(self.estimates):
                notes.append(f"{fit} failed in every replicate.")
        header = ["", *_HEADINGS.values(), "failures"]
        return Summary(Grid(header, sections, "Monte Carlo results", notes=notes))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _printed_lines(table: pd.DataFrame) -> list[list[str]]:
    """Two lines of cells for each line of the table: its figures, and their standard errors."""
    printed = []
    for (fit, parameter), line in table.iterrows():
        # A test has no coverage, so its rejection rate stands in that column.
        line = line.fillna({"coverage": line["rejection"], "coverage_se": line["rejection_se"]})
        figures = [_cell(line[column], "{}") for column in _HEADINGS]
        errors = [_cell(line[f"{column}_se"], "({})") for column in _HEADINGS]
        printed.append([f"{fit}: {parameter}", *figures, f"{line['failures']:.0f}"])
        printed.append(["", *errors, ""])
    return printed


def _cell(value: float, template: str) -> str:
    """A number with three decimals, or three significant digits if it is very small or large."""
    if np.isnan(value):
        return ""
    return template.format(f"{value:.3f}" if 5e-5 < abs(value) < 1e3 else format_number(value, 3))


def _statistics(outcomes: Array, truth: float) -> dict[str, float]:
    """One line of the table, from an array with one ``Outcome`` in each row.

    With n successful replicates, the standard error of a mean is sd / sqrt(n). Those of the
    standard deviation and the RMSE follow by the delta method, as each is the square root of a
    mean. With s_p the slope of the quantile function at p, the sample quantiles at p <= q have the
    covariance p (1 - q) s_p s_q / n. That gives the variances of the median and the IQR:

        s_0.5^2 / (4 n)    and    (3 s_0.25^2 + 3 s_0.75^2 - 2 s_0.25 s_0.75) / (16 n).
    """
    values, covered, rejected = outcomes[~np.isnan(outcomes[:, 0])].T
    n = len(values)
    if not n:
        return {}
    deviations = values - values.mean()
    sd = np.sqrt(deviations @ deviations / (n - 1))
    rmse = np.sqrt(np.mean((values - truth) ** 2))
    lower, lower_slope = _quantile_and_slope(values, 0.25)
    median, median_slope = _quantile_and_slope(values, 0.5)
    upper, upper_slope = _quantile_and_slope(values, 0.75)
    iqr_variance = (
        3 * lower_slope * lower_slope
        + 3 * upper_slope * upper_slope
        - 2 * lower_slope * upper_slope
    ) / (16 * n)
    with_errors = {
        "mean": (values.mean(), sd / n**0.5),
        "bias": (values.mean() - truth, sd / n**0.5 if np.isfinite(truth) else np.nan),
        "median": (median, median_slope / 2 / n**0.5),
        "sd": (sd, np.std(deviations**2) / (2 * sd * n**0.5)),
        "iqr": (upper - lower, np.sqrt(iqr_variance)),
        "rmse": (rmse, np.std((values - truth) ** 2) / (2 * rmse * n**0.5)),
        "coverage": (covered.mean(), covered.std() / n**0.5),
        "rejection": (rejected.mean(), rejected.std() / n**0.5),
    }
    line = {"truth": truth}
    for name, (value, standard_error) in with_errors.items():
        line[name] = value
        line[f"{name}_se"] = standard_error
    return line


def _quantile_and_slope(values: Array, probability: float) -> tuple[float, float]:
    """A sample quantile, and the quantile function's slope there by a central difference."""
    step = min(probability, 1 - probability, len(values) ** (-1 / 3) / 2)
    below, quantile, above = np.quantile(
        values, [probability - step, probability, probability + step]
    )
    return quantile, (above - below) / (2 * step)
