"""Text that names a stretch of time, such as '1979', in a comparison with periods."""

from __future__ import annotations

from typing import Any

import pandas as pd


def holds_times(x: Any) -> bool:
    """Whether it is a column of dates, periods or durations."""
    if not isinstance(x, pd.Series):
        return False
    return x.dtype.kind in "Mm" or isinstance(x.dtype, pd.PeriodDtype)


def coarsened(column: Any, text: Any) -> tuple[pd.Series, pd.Period] | None:
    """The column and the text as periods of the text's length; None unless the text is coarser.

    Against '1979', each quarter stands for its year, so ``<=`` keeps all of 1979. A week belongs
    to the year in which it ends. Dates are left alone: as in pandas, text is then one instant.
    """
    if not holds_times(column) or column.dtype.kind in "Mm" or not isinstance(text, str):
        return None
    try:
        span = pd.Period(text)
    except ValueError:
        return None
    if span is pd.NaT:
        return None
    unit = span.freqstr.partition("-")[0]
    own_unit, _, last_month = column.array.freqstr.partition("-")
    if (own_unit, unit) == ("Q", "Y"):
        # Fiscal quarters are labelled by their fiscal year.
        span = pd.Period(text, f"Y-{last_month}")
    first, last = (span.asfreq(column.array.freq, edge) for edge in ("start", "end"))
    if own_unit == unit or first == last:
        return None
    return column.dt.asfreq(span.freq, how="end"), span
