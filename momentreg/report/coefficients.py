"""The table of estimates: its numbers, and its rows of text."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import number
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio, two_sided
from momentreg.report.grid import figure


def tidy(
    labels: Any, values: Array, errors: Array, alpha: float, df: Any, targets: Any = 0.0
) -> pd.DataFrame:
    """Estimates with their ratios, p-values and limits."""
    with np.errstate(all="ignore"):
        # What constraints fix has no error, and no test.
        ratios = np.where(errors == 0, np.nan, (values - targets) / errors)
    half = critical_ratio(number(alpha, "alpha", 0, 1), df) * errors
    columns = (values, errors, ratios, two_sided(ratios, df), values - half, values + half)
    names = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns)), index=pd.Index(labels, name="term"))


def coefficient_rows(frame: pd.DataFrame) -> list[list[str]]:
    """Rows of estimate, error, ratio, p-value and limits."""
    return [
        [
            str(name),
            figure(b),
            figure(se),
            f"{t:.3f}" if abs(t) < 1e4 else figure(t, 3),
            "n/a" if np.isnan(p) else f"{p:.3f}",
            figure(low),
            figure(high),
        ]
        for name, (b, se, t, p, low, high) in zip(frame.index, frame.to_numpy())
    ]


def with_degrees(header: list[str], rows: list[list[str]], df: Any) -> None:
    """Add a column after the ratio, if each row's t has its own degrees of freedom."""
    if np.ndim(df):
        header.insert(4, "df")
        for row, value in zip(rows, df):
            row.insert(4, "n/a" if np.isnan(value) else f"{value:.1f}")


def coefficient_header(ratio: str, alpha: float) -> list[str]:
    return ["", "coef", "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
