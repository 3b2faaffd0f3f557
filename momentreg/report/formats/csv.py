"""Renders a ``Grid``, a table of strings with some text around it, as CSV for a spreadsheet."""

from __future__ import annotations

import csv
import io

from momentreg.report.grid import Grid


def as_csv(grid: Grid) -> str:
    """The header and the cells, and then a line for the caption and for each fact and note.

    Those last lines are padded with empty cells, so that all lines have the same length.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    if grid.groups:
        writer.writerow(["", *grid.group_of_each_column()])
    writer.writerow(grid.header)
    writer.writerows(grid.body_lines())
    padding = [""] * (len(grid.header) - 1)
    for text in (grid.caption_or_title, *grid.fact_lines(), *grid.notes):
        if text:
            writer.writerow([text, *padding])
    return buffer.getvalue()
