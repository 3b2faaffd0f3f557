"""Renders a ``Grid``, a table of strings with some text around it, as a Word document.

The optional package maketables writes the document, from a data frame of the cells.
"""

from __future__ import annotations

import io

import pandas as pd

from momentreg.errors import MissingExtraError
from momentreg.report.grid import Grid


def as_docx(grid: Grid) -> bytes:
    """The content of a .docx file with the table.

    The grid's *facts* are labelled lines, such as "Dep. variable: y", which other formats put above
    the table. Here they go below it, before the notes.
    """
    try:
        from maketables import MTable
    except ImportError:
        raise MissingExtraError(
            "A .docx file needs maketables. Install it, or the extra momentreg[tables]."
        ) from None
    notes = "\n".join([*grid.fact_lines(), *grid.notes])
    caption = grid.caption_or_title or None
    # The sections' numbers are "row groups" to maketables, and must not be printed.
    table = MTable(_as_frame(grid), notes, caption, rgroup_display=False)
    document = table.make(type="docx", docx_style={"notes_align": "left"})
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _as_frame(grid: Grid) -> pd.DataFrame:
    """The cells, indexed by their section's number and their line's label.

    maketables draws a rule where the outer level of the index changes. It also merges equal cells
    of a header, so a group's heading is repeated for each of its columns.
    """
    index = []
    values = []
    for section_number, section in enumerate(grid.sections):
        for label, *cells in section:
            index.append((str(section_number), label))
            values.append(cells)
    columns = list(grid.header[1:])
    if grid.groups:
        columns = pd.MultiIndex.from_arrays([grid.group_of_each_column(), columns])
    return pd.DataFrame(values, pd.MultiIndex.from_tuples(index), columns)
