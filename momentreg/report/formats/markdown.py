"""Renders a ``Grid``, a table of strings with some text around it, as Markdown."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence

from momentreg.report.grid import Grid

# Characters that Markdown could read as formatting, mathematics or the end of a cell.
_SPECIAL = re.compile(r"([\\`*_|\[\]$~])")


def as_markdown(grid: Grid) -> str:
    """The caption in bold, the facts as a list, the table, and a paragraph for each note.

    The grid's *facts* are labelled lines, such as "Dep. variable: y".
    """
    paragraphs = []
    if grid.caption_or_title:
        paragraphs.append(f"**{_escaped(grid.caption_or_title)}**")
    if grid.facts:
        paragraphs.append("\n".join(f"- {_escaped(fact)}" for fact in grid.fact_lines()))
    # The labels are aligned on the left, and the other columns on the right.
    alignment = "| :-- |" + " --: |" * (len(grid.header) - 1)
    table = [_line(_header_with_groups(grid)), alignment, *map(_line, grid.body_lines())]
    paragraphs.append("\n".join(table))
    paragraphs += [_escaped(note) for note in grid.notes if note]
    return "\n\n".join(paragraphs) + "\n"


def _header_with_groups(grid: Grid) -> Sequence[str]:
    """The columns' headings as "group: heading", since no cell of Markdown can span columns."""
    if not grid.groups:
        return grid.header
    groups = ["", *grid.group_of_each_column()]
    return [f"{group}: {name}" if group else name for group, name in zip(groups, grid.header)]


def _line(cells: Sequence[str]) -> str:
    """One line of a Markdown table."""
    return "| " + " | ".join(map(_escaped, cells)) + " |"


def _escaped(text: str) -> str:
    """The text, safe from being read as Markdown or as the HTML that Markdown allows."""
    return html.escape(_SPECIAL.sub(r"\\\1", text), quote=False)
