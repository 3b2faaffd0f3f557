"""The summary of one fit."""

from __future__ import annotations

import math

from momentreg.report.coefficients import coefficient_header, coefficient_rows, with_degrees
from momentreg.report.grid import Grid, Summary, figure
from momentreg.report.record import Record


def summary(record: Record, alpha: float) -> Summary:
    header = coefficient_header("z" if record.df_denom is None else "t", alpha)
    rows = coefficient_rows(record.frame(alpha))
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
                    *map(figure, row[:4]),
                    *("n/a" if math.isnan(x) else f"{x:.3f}" for x in row[4:]),
                    *blank,
                ]
                for name, row in record.moments
            ]
        )
    notes = [f"[{j}] {note}" for j, note in enumerate((*record.notes, *record.cautions), 1)]
    return Summary(Grid(header, sections, f"{record.estimator} results", record.facts, notes))
