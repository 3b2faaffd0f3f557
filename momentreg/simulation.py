"""Monte Carlo experiments."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count, number, position
from momentreg.errors import ConvergenceError, DataError, IdentificationError, OptionError
from momentreg.numerics.runtime.replicates import replicate
from momentreg.report.grid import Grid, figure
from momentreg.report.table import Summary

# What an unlucky sample can cause. Any other error is a mistake in the experiment.
_FAILURES = (ConvergenceError, IdentificationError, DataError)

# By parameter: the estimate, and whether its interval covers or its test rejects.
_Record = dict[str, tuple[float, float, float]]


@dataclass(frozen=True)
class _Replicate:
    draw: Callable[[np.random.Generator], Any]
    fit: Callable[[Any], Any]
    truth: dict[str, dict[str, float]] | dict[str, float]
    alpha: float

    def __call__(self, rng: np.random.Generator) -> dict[str, _Record | str] | str:
        """A record for each fit, or the message of its failure."""
        data = self.draw(rng)
        try:
            outcome = self.fit(data)
        except _FAILURES as error:
            return str(error)
        out: dict[str, _Record | str] = {}
        for name, item in (outcome if isinstance(outcome, Mapping) else {"fit": outcome}).items():
            try:
                out[name] = self._record(name, item() if callable(item) else item)
            except _FAILURES as error:
                out[name] = str(error)
        return out

    def _record(self, name: str, item: Any) -> _Record:
        if isinstance(item, numbers.Real | np.bool_):
            return {"value": (float(item), np.nan, np.nan)}
        if not getattr(item, "converged", True):
            raise ConvergenceError("The fit did not converge.")
        if not hasattr(item, "params"):
            if not hasattr(item, "pvalue"):
                raise OptionError(
                    f"fit must return results, tests or numbers, not {type(item).__name__}."
                )
            if np.isnan(item.pvalue):
                raise IdentificationError("The test is unavailable.")
            return {"statistic": (item.statistic, np.nan, float(item.pvalue < self.alpha))}
        limits, names, out = np.asarray(item.conf_int(self.alpha)), list(item.params.index), {}
        for parameter, value in _truth_for(self.truth, name).items():
            j = position(parameter, names, "parameter in truth")
            out[parameter] = (
                float(item.params.iloc[j]),
                float(limits[j, 0] <= value <= limits[j, 1]),
                np.nan,
            )
        if not out:
            raise OptionError(f"truth gives no value for the parameters of {name!r}.")
        return out


def _truth_for(truth: Mapping[str, Any], name: str) -> dict[str, float]:
    shared = {key: value for key, value in truth.items() if not isinstance(value, Mapping)}
    return {**shared, **(truth[name] if isinstance(truth.get(name), Mapping) else {})}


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

    def __init__(self, outcomes: list[Any], truth: Mapping[str, Any], alpha: float) -> None:
        self._alpha = alpha
        records: list[Any] = [{} if isinstance(outcome, str) else outcome for outcome in outcomes]
        kept = [
            {name: r for name, r in record.items() if not isinstance(r, str)} for record in records
        ]
        names = dict.fromkeys(name for record in records for name in record)
        keys = list(
            dict.fromkeys(
                (name, p) for name in names for record in kept for p in record.get(name, ())
            )
        )
        if not keys:
            first = (
                outcomes[0]
                if isinstance(outcomes[0], str)
                else next(iter(outcomes[0].values()), "fit returned nothing.")
            )
            raise ConvergenceError(f"Every replicate failed. The first said: {first}")
        self.failures = pd.Series(
            {name: sum(name not in record for record in kept) for name in names}, name="failures"
        )
        index = pd.MultiIndex.from_tuples(keys, names=["fit", "parameter"])
        values = np.array(
            [[record.get(name, {}).get(p, (np.nan,) * 3) for name, p in keys] for record in kept]
        )
        self.estimates = pd.DataFrame(values[:, :, 0], columns=index)
        with np.errstate(all="ignore"):
            rows = [
                _statistics(values[:, j], _truth_for(truth, name).get(p, np.nan))
                for j, (name, p) in enumerate(keys)
            ]
        self.table = pd.DataFrame(rows, index).assign(
            failures=[self.failures[name] for name, _ in keys]
        )

    def to_frame(self) -> pd.DataFrame:
        """A copy of ``table``."""
        return self.table.copy()

    def summary(self) -> Summary:
        """The main columns, with Monte Carlo standard errors under them."""
        shown = ["bias", "median", "sd", "iqr", "rmse", "coverage"]
        sections = []
        for _, group in self.table.groupby(level="fit", sort=False):
            rows = []
            for (name, parameter), row in group.iterrows():
                row = row.fillna({"coverage": row["rejection"], "coverage_se": row["rejection_se"]})
                rows.append(
                    [
                        f"{name}: {parameter}",
                        *(_cell(row[c], "{}") for c in shown),
                        f"{row['failures']:.0f}",
                    ]
                )
                rows.append(["", *(_cell(row[f"{c}_se"], "({})") for c in shown), ""])
            sections.append(rows)
        notes = [f"{len(self.estimates):,} replicates; Monte Carlo standard errors in parentheses."]
        notes.append(
            f"Coverage is of {100 * (1 - self._alpha):g}% intervals; for a test it is the "
            "rejection rate."
        )
        notes += [
            f"{name} failed in every replicate."
            for name, n in self.failures.items()
            if n == len(self.estimates)
        ]
        return Summary(
            Grid(
                ["", "bias", "median", "SD", "IQR", "RMSE", "coverage", "failures"],
                sections,
                "Monte Carlo results",
                notes=notes,
            )
        )

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _cell(value: float, form: str) -> str:
    return (
        ""
        if np.isnan(value)
        else form.format(f"{value:.3f}" if 5e-5 < abs(value) < 1e3 else figure(value, 3))
    )


def _statistics(records: np.ndarray, truth: float) -> dict[str, float]:
    values, covered, rejected = records[~np.isnan(records[:, 0])].T
    n = len(values)
    if not n:
        return {}
    deviations = values - values.mean()
    sd = np.sqrt(deviations @ deviations / (n - 1))
    rmse = np.sqrt(np.mean((values - truth) ** 2))

    def quantile(level: float) -> tuple[float, float]:
        """A quantile, and the quantile function's slope from the order statistics around it."""
        step = min(level, 1 - level, n ** (-1 / 3) / 2)
        low, middle, high = np.quantile(values, [level - step, level, level + step])
        return middle, (high - low) / (2 * step)

    (first, a), (median, b), (third, c) = map(quantile, (0.25, 0.5, 0.75))
    pairs = {
        "mean": (values.mean(), sd / n**0.5),
        "bias": (values.mean() - truth, sd / n**0.5 + 0 * truth),
        "median": (median, b / 2 / n**0.5),
        "sd": (sd, np.std(deviations**2) / (2 * sd * n**0.5)),
        "iqr": (third - first, np.sqrt((3 * a * a + 3 * c * c - 2 * a * c) / (16 * n))),
        "rmse": (rmse, np.std((values - truth) ** 2) / (2 * rmse * n**0.5)),
        "coverage": (covered.mean(), covered.std() / n**0.5),
        "rejection": (rejected.mean(), rejected.std() / n**0.5),
    }
    return {
        "truth": truth,
        **{
            name + end: pair[j] for name, pair in pairs.items() for j, end in enumerate(("", "_se"))
        },
    }


def simulate(
    draw: Callable[[np.random.Generator], Any],
    fit: Callable[[Any], Any],
    reps: int,
    *,
    truth: Mapping[str, Any] | None = None,
    seed: Any = None,
    n_jobs: int = 1,
    alpha: float = 0.05,
) -> Simulation:
    """Run a Monte Carlo experiment.

    Parameters
    ----------
    draw : callable
        ``draw(rng)`` returns one sample.
    fit : callable
        ``fit(data)`` returns a result, a test or a number, or a dict of them. An entry of the dict
        may be a function without arguments; its failure then leaves the other entries in.
    reps : int
        The number of replicates.
    truth : dict
        The true value of each parameter to report. A dict under the name of a fit holds values
        for that fit alone. Tests and numbers need none.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same results for any ``n_jobs``.
    n_jobs : int
        The number of processes; -1 uses all cores.
    alpha : float
        The level of tests, and one minus that of intervals.

    Returns
    -------
    Simulation
    """
    if not callable(draw) or not callable(fit) or not (truth is None or hasattr(truth, "items")):
        raise OptionError("draw and fit must be functions, and truth a dict such as {'x': 1.0}.")
    values: Any = {} if truth is None else dict(truth.items())
    task = _Replicate(draw, fit, values, number(alpha, "alpha", 0, 1))
    return Simulation(
        list(replicate(task, count(reps, "reps"), seed, n_jobs, "simulate")), values, alpha
    )
