"""Comparing a column of periods with text that names a longer time, such as '1979'.

On quarterly data, pandas reads '1979' as the first quarter, so ``quarter <= '1979'`` would lose the
other three. Here each quarter stands for its year in such a comparison, which keeps all of 1979.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd


class Coarsened(NamedTuple):
    """A ``column`` of periods, converted to the length of the ``period`` that a text names."""

    column: pd.Series
    period: pd.Period


def holds_times(operand: Any) -> bool:
    """Whether an operand is a column of dates, periods or durations."""
    if not isinstance(operand, pd.Series):
        return False
    return operand.dtype.kind in "Mm" or isinstance(operand.dtype, pd.PeriodDtype)


def coarsened(column: Any, text: Any) -> Coarsened | None:
    """A column of periods and a text, both as periods of the text's length.

    Returns None unless the text names a time that is longer than the column's periods. A week
    belongs to the year in which it ends. A column of dates also gives None: as in pandas, text is
    then one instant.
    """
    holds_periods = isinstance(column, pd.Series) and isinstance(column.dtype, pd.PeriodDtype)
    if not holds_periods or not isinstance(text, str):
        return None
    try:
        named = pd.Period(text)
    except ValueError:
        return None
    if named is pd.NaT:
        return None
    # A frequency is written as a length and perhaps an end, as in "Q-MAR".
    named_length, _, _ = named.freqstr.partition("-")
    column_length, _, last_month = column.array.freqstr.partition("-")
    if column_length == "Q" and named_length == "Y":
        # Fiscal quarters are labelled by their fiscal year.
        named = pd.Period(text, f"Y-{last_month}")
    first_period = named.asfreq(column.array.freq, "start")
    last_period = named.asfreq(column.array.freq, "end")
    if column_length == named_length or first_period == last_period:
        return None
    return Coarsened(column.dt.asfreq(named.freq, how="end"), named)
