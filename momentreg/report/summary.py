"""The summary of one fit, in this package's layout or as an object of statsmodels.

Both are arranged from the fit's ``Record``, which holds its estimates, its *facts* (the labelled
lines above the table, such as "Estimator: 2SLS") and its notes. Nothing here needs the data.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from momentreg.checks import plural
from momentreg.errors import OptionError
from momentreg.report.coefficients import (
    coefficient_header,
    coefficient_lines,
    decimal_places,
    insert_df_column,
    three_places,
)
from momentreg.report.grid import Grid, format_number
from momentreg.report.record import Record
from momentreg.report.table import Summary


def summary(record: Record, alpha: float, digits: int | None) -> Summary:
    """The facts, the estimates with ``1 - alpha`` intervals, and the numbered notes and cautions.

    ``digits`` is the number of decimal places. None chooses them by each standard error.
    """
    header = _header(record, alpha)
    estimates = coefficient_lines(record.frame(alpha), digits)
    insert_df_column(header, estimates, record.df_denom)
    if record.folded:
        # One line stands in for all the time effects. A line's first cell is its parameter's name.
        estimates = [line for line in estimates if line[0] not in record.folded]
        estimates.append(_padded([f"{len(record.folded)} time effects: see params"], header))
    sections = [estimates]
    if record.moments:
        sections += _moment_sections(record, header, digits)
    notes = [f"[{j}] {note}" for j, note in enumerate((*record.notes, *record.cautions), 1)]
    title = f"{record.estimator} results"
    return Summary(Grid(header, sections, title=title, facts=record.facts, notes=notes))


def _header(record: Record, alpha: float) -> list[str]:
    """The headings of the estimates' columns. The ratio is z if it has no degrees of freedom."""
    return coefficient_header("z" if record.df_denom is None else "t", alpha)


def _moment_sections(
    record: Record, header: list[str], digits: int | None
) -> list[list[list[str]]]:
    """How well the model matches each moment of the data, as two more sections of the table.

    The first section is one line of headings, and the second has a line for each moment.
    """
    # The header has no "df" column here. Only HC2 and CR2 add one, and such models refuse them.
    _, _, _, ratio_heading, pvalue_heading, *_ = header
    headings = ["Moment", "data", "model", "gap", "std err", ratio_heading, pvalue_heading]
    lines = []
    for name, (in_data, in_model, gap, std_error, ratio, pvalue) in record.moments:
        places = decimal_places(std_error, digits)
        values = [format_number(value, places) for value in (in_data, in_model, gap, std_error)]
        lines.append(_padded([name, *values, three_places(ratio), three_places(pvalue)], header))
    return [[_padded(headings, header)], lines]


def _padded(cells: list[str], header: list[str]) -> list[str]:
    """The cells, and then empty ones up to the length of the header."""
    return cells + [""] * (len(header) - len(cells))


def statsmodels_summary(
    record: Record,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Any:
    """The facts, estimates and notes as a ``statsmodels.iolib.summary2.Summary``.

    The arguments are those of statsmodels' ``summary2``. If given, ``yname`` replaces the name of
    the dependent variable, and ``xname`` the names of the parameters.
    """
    from statsmodels.iolib import summary2

    names = list(record.names if xname is None else xname)
    if len(names) != len(record.names):
        raise OptionError(
            f"xname has {len(names)} {plural('name', len(names))} for {len(record.names)} "
            f"{plural('parameter', len(record.names))}. Give one name for each."
        )
    facts = record.facts
    if yname:
        # If the record has a dependent variable, that is its first fact.
        other_facts = facts[1:] if record.response else facts
        facts = (("Dep. variable", yname), *other_facts)
    _, _, _, *test_headings = _header(record, alpha)
    estimates = record.frame(alpha).set_axis(["Coef.", "Std.Err.", *test_headings], axis=1)

    table = summary2.Summary()
    table.add_title(f"Results: {record.estimator}" if title is None else title)
    fact_cells = np.array([(f"{label}:", text) for label, text in facts])
    # The facts hold no numbers, but statsmodels takes every table's format from the first.
    table.add_array(fact_cells, align="l", float_format=float_format)
    table.add_df(estimates.set_axis(names), float_format=float_format)
    for note in (*record.notes, *record.cautions):
        table.add_text(note)
    return table
