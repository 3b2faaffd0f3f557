"""A table as a Word document, through maketables."""

from __future__ import annotations

import io

import pandas as pd

from momentreg.errors import MissingExtraError
from momentreg.report.grid import Grid


def as_docx(grid: Grid) -> bytes:
    try:
        from maketables import MTable
    except ImportError:
        raise MissingExtraError(
            "A .docx file needs maketables. Install it, or the extra momentreg[tables]."
        ) from None
    # maketables draws a rule between groups of rows, and merges equal cells of a header.
    rows = [(str(j), row) for j, section in enumerate(grid.sections) for row in section]
    columns = list(grid.header[1:])
    frame = pd.DataFrame(
        [row[1:] for _, row in rows],
        pd.MultiIndex.from_tuples([(section, row[0]) for section, row in rows]),
        pd.MultiIndex.from_arrays([grid.group_row(), columns]) if grid.groups else columns,
    )
    notes = "\n".join([*(f"{label}: {value}" for label, value in grid.facts), *grid.notes])
    table = MTable(frame, notes, grid.caption or grid.title or None, rgroup_display=False)
    table.make(type="docx", docx_style={"notes_align": "left"}).save(buffer := io.BytesIO())
    return buffer.getvalue()
