"""What tests and test inversions return."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from momentreg.errors import Inspectable, warn
from momentreg.numerics.distributions import Law, tail

_CHI2 = Law()


class Note:
    """A text attribute that also takes a function, which is called when it is first read."""

    def __get__(self, owner: Any, kind: Any = None) -> str:
        if owner is None:
            return ""
        if callable(vars(owner)["note"]):
            vars(owner)["note"] = vars(owner)["note"]()
        return vars(owner)["note"]

    def __set__(self, owner: Any, value: str | Callable[[], str]) -> None:
        vars(owner)["note"] = value


class Noted(Inspectable):
    """An outcome whose pickle holds its note's text, and not the fit behind it."""

    note = Note()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"note": self.note}


@dataclass(frozen=True, repr=False)
class HypothesisTest(Noted):
    """The outcome of a test.

    Attributes
    ----------
    name, null : str
        The test, and its null hypothesis.
    statistic, pvalue : float
        Both are NaN if the test is unavailable; ``note`` then says why.
    df : int
        The number of restrictions.
    df_denom : float or None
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
    df: Any
    distribution: str
    df_denom: float | None = None
    note: Note = Note()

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


@dataclass(frozen=True, repr=False)
class StrengthTest(HypothesisTest):
    """A test whose null is that the instruments are weak.

    Attributes
    ----------
    critical_value : float
        The instruments pass if the statistic is above it.
    df : float
        The effective degrees of freedom; for the jackknife test, the number of instruments.
    """

    critical_value: float = math.nan

    def __repr__(self) -> str:
        return f"{super().__repr__()}\nCritical value: {self.critical_value:.4f}"


@dataclass(frozen=True, repr=False)
class FTest(HypothesisTest):
    """An F test, which also has statsmodels' names for its numbers."""

    @classmethod
    def of(cls, test: HypothesisTest, df_denom: int) -> FTest:
        """A Wald test, over ``df_denom`` degrees of freedom unless it has its own."""
        shown = test
        if test.df_denom is None:
            shown = chi2_test(test.name, test.null, test.statistic, test.df, Law(df_denom))
        return replace(cls(**vars(shown)), name="F test", note=lambda: test.note)

    @property
    def fvalue(self) -> float:
        """The statistic."""
        return self.statistic

    @property
    def df_num(self) -> int:
        """The number of restrictions."""
        return self.df


def chi2_test(
    name: str, null: str, statistic: float, df: int, law: Law = _CHI2, note: str = ""
) -> HypothesisTest:
    """From a statistic on the chi-squared scale, which is reported as an F if its law is."""
    statistic, df_denom = float(statistic * law.scale), law.df_denom
    statistic = statistic if math.isnan(statistic) else max(statistic, 0.0)
    if df_denom is None:
        return HypothesisTest(
            name, null, statistic, tail(statistic, df), df, f"chi2({df})", None, note
        )
    ratio, shown = statistic / df, df_denom if isinstance(df_denom, int) else f"{df_denom:.4g}"
    return HypothesisTest(
        name, null, ratio, tail(ratio, df, df_denom), df, f"F({df}, {shown})", df_denom, note
    )


def unavailable(name: str, null: str, df: int, reason: str) -> HypothesisTest:
    """A test whose covariance is singular, with a warning."""
    warn(f"{name} is unavailable. {reason}")
    return chi2_test(name, null, math.nan, df, note=reason)


@dataclass(frozen=True, repr=False)
class ConfidenceSet(Noted):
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
    note: Note = Note()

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
