"""What tests and test inversions return."""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

from momentreg.errors import warn
from momentreg.numerics.distributions import tail


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """The outcome of a test.

    Attributes
    ----------
    name, null : str
        The test, and its null hypothesis.
    statistic, pvalue : float
        Both are NaN if the test is unavailable; ``note`` then says why.
    df : int
        The number of restrictions.
    df_denom : int or None
        The denominator degrees of freedom, if the statistic is an F.
    distribution : str
        The reference distribution.
    note : str
        A caution, or the empty string.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    df: int
    distribution: str
    df_denom: int | None = None
    note: str = ""

    def __repr__(self) -> str:
        result = (
            f"Statistic: {self.statistic:.4f}   {self.distribution}   p-value: {self.pvalue:.4f}"
        )
        lines = [
            self.name,
            f"Null hypothesis: {self.null}",
            "Unavailable" if math.isnan(self.statistic) else result,
        ]
        return "\n".join(textwrap.fill(line, 80) for line in [*lines, self.note] if line)


def chi2_test(
    name: str, null: str, statistic: float, df: int, df_denom: int | None = None, note: str = ""
) -> HypothesisTest:
    """From a statistic on the chi-squared scale; with ``df_denom`` it is reported as an F."""
    statistic = float(statistic) if math.isnan(statistic) else max(float(statistic), 0.0)
    if df_denom is None:
        return HypothesisTest(
            name, null, statistic, tail(statistic, df), df, f"chi2({df})", None, note
        )
    ratio = statistic / df
    return HypothesisTest(
        name, null, ratio, tail(ratio, df, df_denom), df, f"F({df}, {df_denom})", df_denom, note
    )


def unavailable(name: str, null: str, df: int, reason: str) -> HypothesisTest:
    """A test whose covariance is singular, with a warning."""
    warn(f"{name} is unavailable. {reason}")
    return chi2_test(name, null, math.nan, df, note=reason)


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The values of one parameter that a test does not reject. ``value in set`` works.

    Attributes
    ----------
    parameter, test : str
        The parameter, and the test that was inverted.
    alpha : float
        One minus the confidence level.
    intervals : list of (float, float)
        Disjoint intervals in increasing order. The list may be empty, and ends may be infinite.
    note : str
        A caution, or the empty string.
    """

    parameter: str
    test: str
    alpha: float
    intervals: list[tuple[float, float]]
    note: str = ""

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __repr__(self) -> str:
        pieces = [
            f"{'(' if math.isinf(low) else '['}{low:.6g}, "
            f"{high:.6g}{')' if math.isinf(high) else ']'}"
            for low, high in self.intervals
        ]
        title = f"{100 * (1 - self.alpha):g}% confidence set for {self.parameter} ({self.test})"
        body = " U ".join(pieces) or "empty: the test rejects every value, and so the model"
        return "\n".join(textwrap.fill(line, 80) for line in (title, body, self.note) if line)
