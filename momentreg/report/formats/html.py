"""Renders a ``Grid``, a table of strings with some text around it, as an HTML table.

Each cell carries its own style, so the table needs no style sheet. A horizontal rule is drawn as
the top border of the cells below it, which are said to be *ruled*.
"""

from __future__ import annotations

import html
from collections.abc import Sequence

from momentreg.report.grid import Grid

# The classes keep MathJax from reading the text between two dollar signs as mathematics.
_TABLE_ATTRIBUTES = 'class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse"'


def as_html(grid: Grid, align: str) -> str:
    """A ``<table>`` element. ``align``, "right" or "center", is for all columns but the first."""
    n_columns = len(grid.header)
    anchor = f' id="{html.escape(grid.label)}"' if grid.label else ""
    source = [f"<table{anchor} {_TABLE_ATTRIBUTES}>"]
    if grid.caption_or_title:
        source.append(f"<caption><b>{html.escape(grid.caption_or_title)}</b></caption>")

    source.append("<thead>")
    facts = [f"<b>{html.escape(label)}:</b> {html.escape(text)}" for label, text in grid.facts]
    source += _full_width_lines(facts, n_columns)
    if grid.groups:
        source.append(_group_line(grid))
    source.append(_line("th", grid.header, align, ruled=not grid.groups))
    source.append("</thead>")

    for section in grid.sections:
        source.append("<tbody>")
        source += [_line("td", line, align, ruled=i == 0) for i, line in enumerate(section)]
        source.append("</tbody>")

    notes = [f"<small>{html.escape(note)}</small>" for note in grid.notes]
    if not notes:
        # An empty line, to carry the rule under the table.
        notes = [""]
    source += ["<tfoot>", *_full_width_lines(notes, n_columns), "</tfoot>", "</table>"]
    return "\n".join(source)


def _line(tag: str, line: Sequence[str], align: str, *, ruled: bool) -> str:
    """A ``<tr>`` with a ``tag`` element for each text. The first, its label, is on the left."""
    label, *texts = map(html.escape, line)
    cells = [_cell(tag, label, "left", ruled=ruled)]
    cells += [_cell(tag, text, align, ruled=ruled) for text in texts]
    return f"<tr>{''.join(cells)}</tr>"


def _full_width_lines(contents: list[str], n_columns: int) -> list[str]:
    """A ``<tr>`` across all columns for each piece of HTML, with a rule above the first."""
    return [
        f"<tr>{_cell('td', content, 'left', ruled=i == 0, n_columns=n_columns)}</tr>"
        for i, content in enumerate(contents)
    ]


def _group_line(grid: Grid) -> str:
    """The ``<tr>`` of the headings that span several columns, each of them underlined."""
    cells = []
    # The column of labels belongs to no group.
    for heading, n_columns in [("", 1), *grid.groups]:
        underlined = f'<div style="border-bottom:1px solid">{html.escape(heading)}</div>'
        content = underlined if heading else ""
        cells.append(_cell("th", content, "center", ruled=True, n_columns=n_columns))
    return f"<tr>{''.join(cells)}</tr>"


def _cell(tag: str, content: str, align: str, *, ruled: bool, n_columns: int | None = None) -> str:
    """A ``<td>`` or ``<th>`` around ``content``, which is HTML and is not escaped again."""
    colspan = "" if n_columns is None else f' colspan="{n_columns}"'
    border = "border-top:1px solid;" if ruled else ""
    style = f"{border}padding:1px 10px;text-align:{align};max-width:40em"
    return f'<{tag}{colspan} style="{style}">{content}</{tag}>'
