"""The summary of one fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from momentreg.errors import OptionError
from momentreg.report.coefficients import (
    coefficient_header,
    coefficient_rows,
    decimals,
    with_degrees,
)
from momentreg.report.grid import Grid, figure
from momentreg.report.record import Record
from momentreg.report.table import Summary


def summary(record: Record, alpha: float, digits: int | None) -> Summary:
    header = coefficient_header("z" if record.df_denom is None else "t", alpha)
    rows = coefficient_rows(record.frame(alpha), digits)
    with_degrees(header, rows, record.df_denom)
    rows = [row for row in rows if row[0] not in record.folded]
    if record.folded:
        rows.append([f"{len(record.folded)} time effects: see params", *[""] * (len(header) - 1)])
    sections = [rows]
    if record.moments:
        blank = [""] * (len(header) - 7)
        sections.append(
            [["Moment", "data", "model", "gap", "std err", header[3], header[4], *blank]]
        )
        sections.append(
            [
                [
                    name,
                    *(figure(x, decimals(row[3], digits)) for x in row[:4]),
                    *("n/a" if math.isnan(x) else f"{x:.3f}" for x in row[4:]),
                    *blank,
                ]
                for name, row in record.moments
            ]
        )
    notes = [f"[{j}] {note}" for j, note in enumerate((*record.notes, *record.cautions), 1)]
    return Summary(Grid(header, sections, f"{record.estimator} results", record.facts, notes))


def statsmodels_summary(
    record: Record,
    yname: str | None,
    xname: Sequence[str] | None,
    title: str | None,
    alpha: float,
    float_format: str,
) -> Any:
    from statsmodels.iolib import summary2

    names = list(record.names if xname is None else xname)
    if len(names) != len(record.names):
        raise OptionError(f"xname has {len(names)} names for {len(record.names)} parameters.")
    facts = [
        *[("Dep. variable", yname)] * bool(yname),
        *record.facts[bool(yname and record.response) :],
    ]
    header = coefficient_header("z" if record.df_denom is None else "t", alpha)
    frame = record.frame(alpha).set_axis(["Coef.", "Std.Err.", *header[3:]], axis=1)
    out = summary2.Summary()
    out.add_title(f"Results: {record.estimator}" if title is None else title)
    # statsmodels takes every table's format from the first.
    lines = np.array([(f"{label}:", value) for label, value in facts])
    out.add_array(lines, align="l", float_format=float_format)
    out.add_df(frame.set_axis(names), float_format=float_format)
    for note in (*record.notes, *record.cautions):
        out.add_text(note)
    return out
