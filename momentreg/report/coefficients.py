"""The table of estimates: its numbers, and its rows of text."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count, number
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio, two_sided
from momentreg.report.grid import figure

COLUMNS = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")
_USUAL_DIGITS, _MOST_DIGITS = 4, 8


def tidy(
    labels: Any, values: Array, errors: Array, alpha: float, df: Any, targets: Any = 0.0
) -> pd.DataFrame:
    """Estimates with their ratios, p-values and limits."""
    with np.errstate(all="ignore"):
        # What constraints fix has no error, and no test.
        ratios = np.where(errors == 0, np.nan, (values - targets) / errors)
    half = critical_ratio(number(alpha, "alpha", 0, 1), df) * errors
    columns = (values, errors, ratios, two_sided(ratios, df), values - half, values + half)
    return pd.DataFrame(dict(zip(COLUMNS, columns)), index=pd.Index(labels, name="term"))


def decimals(error: float, digits: int | None) -> int:
    """``digits``; by default four, or enough for three significant digits of the error."""
    if digits is not None:
        return count(digits, "digits", 0)
    needed = 2 - int(f"{error:.2e}".partition("e")[2]) if 0 < error < 1 else 0
    # Beyond the most, the error is in scientific notation, which has three.
    return needed if _USUAL_DIGITS < needed <= _MOST_DIGITS else _USUAL_DIGITS


def coefficient_rows(frame: pd.DataFrame, digits: int | None = None) -> list[list[str]]:
    """Rows of estimate, error, ratio, p-value and limits."""
    out = []
    for name, (b, se, t, p, low, high) in zip(frame.index, frame.to_numpy().tolist()):
        shown = partial(figure, digits=decimals(se, digits))
        ratio = f"{t:.3f}" if abs(t) < 1e4 else figure(t, 3)
        pvalue = "n/a" if math.isnan(p) else f"{p:.3f}"
        out.append([str(name), shown(b), shown(se), ratio, pvalue, shown(low), shown(high)])
    return out


def with_degrees(header: list[str], rows: list[list[str]], df: Any) -> None:
    """Add a column after the ratio, if each row's t has its own degrees of freedom."""
    if np.ndim(df):
        header.insert(4, "df")
        for row, value in zip(rows, df):
            row.insert(4, "n/a" if np.isnan(value) else f"{value:.1f}")


def coefficient_header(ratio: str, alpha: float) -> list[str]:
    return ["", "coef", "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
