"""Small labelled results: functions of the parameters, and first-stage diagnostics."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import number
from momentreg.inference.first_stage import COLUMNS, Strength
from momentreg.inference.hypotheses import Functions
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio, two_sided
from momentreg.results.grid import Grid, Summary, figure
from momentreg.results.summary import coefficient_header, coefficient_rows


def tidy(
    labels: Any, values: Array, errors: Array, alpha: float, df: int | None, targets: Any = 0.0
) -> pd.DataFrame:
    """Estimates with their ratios, p-values and limits."""
    with np.errstate(all="ignore"):
        ratios = (values - targets) / errors
    half = critical_ratio(number(alpha, "alpha", 0, 1), df) * errors
    columns = (values, errors, ratios, two_sided(ratios, df), values - half, values + half)
    names = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns)), index=pd.Index(labels, name="term"))


class Contrast:
    """Functions of the parameters, with delta-method standard errors and t tests.

    Attributes
    ----------
    estimate, se, statistic, pvalue : float or pandas.Series
        Numbers for one function; Series for several.
    df : int
        The number of restrictions in each test, which is one.
    df_denom : int or None
        The degrees of freedom of t; None for normal inference.
    """

    df = 1

    def __init__(self, functions: Functions, covariance: Array, df_denom: int | None) -> None:
        self._functions, self.df_denom = functions, df_denom
        self._errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        frame = self._frame(0.05)
        self.estimate, self.se, self.statistic, self.pvalue = (
            float(frame.iloc[0, j]) if len(frame) == 1 else frame.iloc[:, j] for j in range(4)
        )

    def _frame(self, alpha: float) -> pd.DataFrame:
        functions = self._functions
        return tidy(
            functions.labels,
            functions.values,
            self._errors,
            alpha,
            self.df_denom,
            functions.targets,
        )

    def conf_int(self, alpha: float = 0.05) -> pd.Series | pd.DataFrame:
        """The lower and upper limits: a Series for one function, a DataFrame for several."""
        limits = self._frame(alpha)[["lower", "upper"]]
        return limits.iloc[0] if len(limits) == 1 else limits

    def __repr__(self) -> str:
        header = coefficient_header("z" if self.df_denom is None else "t", 0.05)
        note = f"Null hypothesis: {self._functions.null}"
        return Grid(header, [coefficient_rows(self._frame(0.05))], notes=[note]).as_text()


class RankStatistic(float):
    """An F statistic of instrument strength, usable as a number.

    Attributes
    ----------
    statistic, pvalue, df
        The statistic again, and the test that the instruments do not identify the model.
    """

    statistic: float
    pvalue: float
    df: int


def _rank_statistic(test: HypothesisTest) -> RankStatistic:
    out = RankStatistic(test.statistic)
    out.statistic, out.pvalue, out.df = test.statistic, test.pvalue, test.df
    return out


class FirstStage:
    """The strength of the instruments.

    Attributes
    ----------
    table : pandas.DataFrame
        For each endogenous regressor: ``partial_r2``, ``shea_r2``, ``f`` under the fit's
        covariance type with its ``pvalue``, and the Montiel Olea-Pflueger ``effective_f``.
    cragg_donald, kleibergen_paap : RankStatistic
        Joint Wald F statistics, under homoskedasticity and under the fit's covariance type.
        In a system they are those of the weakest equation.
    """

    def __init__(self, strength: Strength, covariance: str) -> None:
        self._tests, self._covariance = (
            (strength.cragg_donald, strength.kleibergen_paap),
            covariance,
        )
        self.table = pd.DataFrame.from_dict(strength.rows, orient="index", columns=list(COLUMNS))
        self.cragg_donald, self.kleibergen_paap = map(_rank_statistic, self._tests)

    def summary(self) -> Summary:
        """The diagnostics as a table."""
        rows = [
            [
                str(name),
                *(figure(v) if j != 3 or np.isnan(v) else f"{v:.4f}" for j, v in enumerate(values)),
            ]
            for name, values in zip(self.table.index, self.table.to_numpy())
        ]
        facts = [("Covariance", self._covariance)]
        facts += [
            (test.name, test.note or f"{test.statistic:.3f} (p = {test.pvalue:.4f})")
            for test in self._tests
        ]
        header = ["", "partial R2", "Shea R2", "F", "P>F", "effective F"]
        note = "The p-values test for no identification at all, not for weak instruments."
        return Summary(Grid(header, [rows], "First stage", facts, [note]))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
