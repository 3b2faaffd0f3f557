"""A table of strings, rendered as text, HTML, Markdown or CSV with everything escaped."""

from __future__ import annotations

import csv
import html
import io
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

WIDTH = 80


class Raw(str):
    """The user's own LaTeX, which is not escaped there. Other formats show it as text."""


def figure(value: float, digits: int = 4) -> str:
    """Fixed notation, unless that would hide the value or run long."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or 10**-digits <= abs(value) < 1e5 or digits == 0:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 2, 1)}e}"


def _one_line(text: str) -> str:
    line = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)
    return Raw(line) if isinstance(text, Raw) else line


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_|\[\]$~])", r"\\\1", text)
    return html.escape(escaped, quote=False)


@dataclass
class Grid:
    """Rows in sections with a rule between them, under ``facts`` and above ``notes``.

    ``groups`` head runs of so many columns. A ``caption`` stands outside the table, unlike a title.
    """

    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[str]]]
    title: str = ""
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    groups: Sequence[tuple[str, int]] = ()
    caption: str = ""
    label: str = ""

    def __post_init__(self) -> None:
        """Names come from the data, and a line end in one would break every format."""
        self.header, self.title = list(map(_one_line, self.header)), _one_line(self.title)
        self.sections = [[list(map(_one_line, row)) for row in rows] for rows in self.sections]
        self.facts = [(_one_line(label), _one_line(value)) for label, value in self.facts]
        self.notes, self.caption = list(map(_one_line, self.notes)), _one_line(self.caption)
        self.groups = [(_one_line(name), size) for name, size in self.groups]

    def group_row(self) -> list[str]:
        """The heading above each column but the first."""
        return [name for name, size in self.groups for _ in range(size)]

    def _spans(self) -> list[tuple[str, slice]]:
        ends = list(accumulate((size for _, size in self.groups), initial=1))
        return [(name, slice(*pair)) for (name, _), pair in zip(self.groups, pairwise(ends))]

    def widths(self) -> list[int]:
        rows = [self.header, *(row for section in self.sections for row in section)]
        out = [max(len(row[j]) for row in rows) + 2 * bool(j) for j in range(len(self.header))]
        for name, span in self._spans():
            out[span.start] += max(len(name) + 2 - sum(out[span]), 0)
        return out

    def as_text(self, fit_width: bool = True) -> str:
        """With ``fit_width``, a long label gets lines of its own, so that all fits 80 columns."""
        widths = self.widths()
        if fit_width:
            widths[0] = max(min(widths[0], WIDTH - sum(widths[1:])), 1)
            spare = max(WIDTH - sum(widths), 0)
            for j in range(1, len(widths)):
                widths[j] += min(spare // (len(widths) - 1), 4)
            widths[0] += max(WIDTH - sum(widths), 0)
        total = sum(widths)

        def lines(row: Sequence[str]) -> list[str]:
            cells = "".join(cell.rjust(width) for cell, width in zip(row[1:], widths[1:]))
            if len(row[0]) <= widths[0]:
                return [(row[0].ljust(widths[0]) + cells).rstrip()]
            return [*textwrap.wrap(row[0], total), " " * widths[0] + cells]

        out = [
            line.center(total).rstrip() for line in textwrap.wrap(self.caption or self.title, total)
        ] + ["=" * total]
        indent = max((len(label) for label, _ in self.facts), default=0) + 3
        for label, value in self.facts:
            out += textwrap.wrap(
                value or "none",
                max(total, WIDTH),
                initial_indent=f"{label}:".ljust(indent),
                subsequent_indent=" " * indent,
            )
        if self.facts:
            out.append("=" * total)
        if self.groups:
            sized = [(name, sum(widths[span]) - 2) for name, span in self._spans()]
            for cells in (
                (name.center(size) for name, size in sized),
                (("-" if name else " ") * size for name, size in sized),
            ):
                out.append("  ".join([" " * widths[0], *cells]).rstrip())
        out += lines(self.header)
        for section in self.sections:
            out += ["-" * total, *(line for row in section for line in lines(row))]
        out.append("=" * total)
        for note in self.notes:
            out += textwrap.wrap(note, max(total, WIDTH), subsequent_indent="  ")
        return "\n".join(out)

    def as_html(self, align: str = "right") -> str:
        def cell(tag: str, content: str, ruled: bool, side: str, span: str = "") -> str:
            rule = "border-top:1px solid;" if ruled else ""
            style = f"{rule}padding:1px 10px;text-align:{side}"
            return f'<{tag}{span} style="{style};max-width:40em">{content}</{tag}>'

        def line(row: Sequence[str], tag: str, ruled: bool) -> str:
            sides = ["left", *[align] * (len(row) - 1)]
            cells = (cell(tag, html.escape(text), ruled, side) for text, side in zip(row, sides))
            return f"<tr>{''.join(cells)}</tr>"

        def wide(content: str, ruled: bool) -> str:
            span = f' colspan="{len(self.header)}"'
            return f"<tr>{cell('td', content, ruled, 'left', span)}</tr>"

        # The classes keep MathJax from reading two dollar signs as mathematics.
        anchor = f' id="{html.escape(self.label)}"' if self.label else ""
        style = 'class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse"'
        out = [f"<table{anchor} {style}>"]
        if caption := self.caption or self.title:
            out.append(f"<caption><b>{html.escape(caption)}</b></caption>")
        rule = '<div style="border-bottom:1px solid">{}</div>'
        groups = "".join(
            cell(
                "th", name and rule.format(html.escape(name)), True, "center", f' colspan="{size}"'
            )
            for name, size in [("", 1), *self.groups]
        )
        facts = (
            f"<b>{html.escape(label)}:</b> {html.escape(value)}" for label, value in self.facts
        )
        out += [
            "<thead>",
            *(wide(fact, not j) for j, fact in enumerate(facts)),
            *[f"<tr>{groups}</tr>"] * bool(self.groups),
            line(self.header, "th", not self.groups),
            "</thead>",
        ]
        for section in self.sections:
            out += [
                "<tbody>",
                *(line(row, "td", not j) for j, row in enumerate(section)),
                "</tbody>",
            ]
        notes = [f"<small>{html.escape(note)}</small>" for note in self.notes] or [""]
        return "\n".join(
            [
                *out,
                "<tfoot>",
                *(wide(note, not j) for j, note in enumerate(notes)),
                "</tfoot>",
                "</table>",
            ]
        )

    def as_markdown(self) -> str:
        def line(row: Sequence[str]) -> str:
            return "| " + " | ".join(map(_markdown, row)) + " |"

        rows = [line(row) for section in self.sections for row in section]
        groups = ["", *(self.group_row() or [""] * (len(self.header) - 1))]
        header = [f"{group}: {name}" if group else name for group, name in zip(groups, self.header)]
        caption = self.caption or self.title
        table = [line(header), "| :-- |" + " --: |" * (len(self.header) - 1), *rows]
        facts = "\n".join(
            f"- {_markdown(label)}: {_markdown(value)}" for label, value in self.facts
        )
        blocks = [
            f"**{_markdown(caption)}**" if caption else "",
            facts,
            "\n".join(table),
            *map(_markdown, self.notes),
        ]
        return "\n\n".join(block for block in blocks if block) + "\n"

    def as_csv(self) -> str:
        texts = [self.caption or self.title, *(f"{a}: {b}" for a, b in self.facts), *self.notes]
        rows = [
            *[["", *self.group_row()]] * bool(self.groups),
            self.header,
            *(row for section in self.sections for row in section),
            *([text, *[""] * (len(self.header) - 1)] for text in texts if text),
        ]
        csv.writer(out := io.StringIO(), lineterminator="\n").writerows(rows)
        return out.getvalue()
