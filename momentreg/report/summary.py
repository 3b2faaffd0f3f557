"""The summary of one fit."""

from __future__ import annotations

from momentreg.report.coefficients import coefficient_header, coefficient_rows, with_degrees
from momentreg.report.grid import Grid, Summary
from momentreg.report.record import Record


def summary(record: Record, alpha: float) -> Summary:
    header = coefficient_header("z" if record.df_denom is None else "t", alpha)
    rows = coefficient_rows(record.frame(alpha))
    with_degrees(header, rows, record.df_denom)
    rows = [row for row in rows if row[0] not in record.folded]
    if record.folded:
        rows.append([f"{len(record.folded)} time effects: see params", *[""] * (len(header) - 1)])
    notes = [f"[{j}] {note}" for j, note in enumerate((*record.notes, *record.cautions), 1)]
    return Summary(Grid(header, [rows], f"{record.estimator} results", record.facts, notes))
