"""Place the rows of a model in time, for whatever allows for serial correlation.

The result is a ``Timeline``: each row's period and its series. A panel has a series for each
entity, unless the rows are summed *across* entities, as in Driscoll-Kraay errors.

Time may move in steps, as in a survey of every fifth year. A *wave* is one such step. The table's
``calendar`` knows the entity and period of each row of the whole frame, and the size of the step.
``table.chosen`` cuts such a vector down to the rows in use.
"""

from __future__ import annotations

import numpy as np

from momentreg.checks import plural
from momentreg.data.groups import compact
from momentreg.data.table import Table
from momentreg.errors import quietly, warn
from momentreg.moments.variance.serial import Timeline


def timeline(table: Table, *, across: bool = False, in_waves: bool = True) -> Timeline:
    """The period and the series of each row in use.

    Periods are counted ``in_waves``, or else in the time variable's own scale. Without a time
    variable, the rows are one period apart, in the order of ``Table.row_order``.
    """
    entity = None if table.entity is None else compact(table.chosen(table.calendar().entity))
    if table.time is None:
        order = table.row_order()
        # It is ``reversible`` because rows that stand newest first give the same result.
        order.warn_if_unsorted("Methods that allow for serial correlation", reversible=True)
        period = order.periods()
    else:
        period = table.chosen(table.calendar().period)
        if in_waves:
            period = period // table.calendar().step(across)
    return Timeline(period.astype(np.int64), None if across else entity)


def kernel_timeline(table: Table, *, across: bool, maxlags: float | None) -> Timeline:
    """The timeline for a kernel over lags, with a warning if its spacing may surprise.

    ``maxlags`` is in the time variable's own scale. But if it is less than one step, that would
    mean no lags, which nobody intends; it then counts waves, as an automatic bandwidth does.
    """
    if maxlags == 0:
        with quietly():  # Without lags, the order of the rows does not matter.
            return timeline(table, across=across)
    if table.time is None:
        return timeline(table, across=across)
    calendar = table.calendar()
    calendar.warn_if_uneven("rows across such a gap count as less correlated, or as unrelated")
    step = calendar.step(across)
    if maxlags is None or maxlags < step:
        return timeline(table, across=across)
    if step > 1:
        waves = int(maxlags // step)
        warn(
            f"{calendar.name} moves in steps of {step}, so maxlags={maxlags:g} reaches back "
            f"{waves} {plural('wave', waves)}. {calendar.renumbering_advice()}"
        )
    return timeline(table, across=across, in_waves=False)
