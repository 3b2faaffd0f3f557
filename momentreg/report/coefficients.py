"""The table of estimates that summaries, t tests and bootstraps all show.

It has a line for each estimate, with its standard error, t ratio, p-value and confidence limits.
``estimates_frame`` computes those numbers as a data frame. The other functions turn such a frame
into lines of text cells, and give their header.

Here ``df`` is the degrees of freedom of the t distribution: one number, an array with one for each
estimate, or None for the normal distribution.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count, number
from momentreg.numerics.arrays import Array
from momentreg.numerics.distributions import critical_ratio, two_sided
from momentreg.report.grid import format_number

#: The columns of a data frame of estimates.
COLUMNS = ("estimate", "std_error", "statistic", "pvalue", "lower", "upper")

# Decimal places: the default, and the most that a small standard error can raise it to.
_USUAL_PLACES = 4
_MOST_PLACES = 8
# A t ratio below this size is always printed in fixed notation.
_LARGE_RATIO = 1e4
# Where a column of degrees of freedom goes: after the name, estimate, standard error and ratio.
_DF_POSITION = 4


def estimates_frame(
    labels: Any, values: Array, errors: Array, alpha: float, df: Any, targets: Any = 0.0
) -> pd.DataFrame:
    """A data frame of ``COLUMNS`` for estimates ``values`` with standard errors ``errors``.

    ``labels`` is its index. The statistic is ``(value - target) / error``, its p-value is
    two-sided, and the limits are those of a ``1 - alpha`` interval around the value.
    """
    with np.errstate(all="ignore"):
        # A parameter that constraints fix has a standard error of zero, and no test.
        ratios = np.where(errors == 0, np.nan, (values - targets) / errors)
    half_width = critical_ratio(number(alpha, "alpha", 0, 1), df) * errors
    pvalues = two_sided(ratios, df)
    columns = (values, errors, ratios, pvalues, values - half_width, values + half_width)
    return pd.DataFrame(dict(zip(COLUMNS, columns)), index=pd.Index(labels, name="term"))


def decimal_places(std_error: float, digits: int | None) -> int:
    """The decimal places for an estimate that has this standard error.

    The user's ``digits`` wins. Without it they are four, or up to eight if the standard error needs
    more to show three significant digits.
    """
    if digits is not None:
        return count(digits, "digits", 0)
    if not 0 < std_error < 1:
        return _USUAL_PLACES
    _, _, exponent = f"{std_error:.2e}".partition("e")
    needed = 2 - int(exponent)
    # A still smaller standard error is printed in scientific notation, which shows three digits.
    return needed if _USUAL_PLACES < needed <= _MOST_PLACES else _USUAL_PLACES


def three_places(value: float) -> str:
    """A number such as a p-value or an R-squared, to three decimal places; "n/a" for NaN."""
    return "n/a" if math.isnan(value) else f"{value:.3f}"


def coefficient_header(ratio: str, alpha: float) -> list[str]:
    """The headings above ``coefficient_lines``. ``ratio`` is the statistic's letter, "t" or "z"."""
    return ["", "coef", "std err", ratio, f"P>|{ratio}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def coefficient_lines(frame: pd.DataFrame, digits: int | None = None) -> list[list[str]]:
    """A frame of ``COLUMNS`` as text: for each estimate, its name and then its six numbers."""
    lines = []
    for name, values in zip(frame.index, frame.to_numpy().tolist()):
        estimate, std_error, ratio, pvalue, lower, upper = values
        places = decimal_places(std_error, digits)
        lines.append(
            [
                str(name),
                format_number(estimate, places),
                format_number(std_error, places),
                f"{ratio:.3f}" if abs(ratio) < _LARGE_RATIO else format_number(ratio, 3),
                three_places(pvalue),
                format_number(lower, places),
                format_number(upper, places),
            ]
        )
    return lines


def insert_df_column(header: list[str], lines: list[list[str]], df: Any) -> None:
    """Insert a "df" column into the header and the lines, if each estimate has its own ``df``."""
    if np.ndim(df) == 0:
        return
    header.insert(_DF_POSITION, "df")
    for line, value in zip(lines, df):
        line.insert(_DF_POSITION, "n/a" if np.isnan(value) else f"{value:.1f}")
