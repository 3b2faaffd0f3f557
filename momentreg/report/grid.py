"""A table of strings, rendered as text, LaTeX, HTML or Markdown with everything escaped."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

WIDTH = 80

_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
}
_NUMERIC = re.compile(r"([-+\d.,e()\[\] ]*\d[-+\d.,e()\[\] ]*)(\**)")


def figure(value: float, digits: int = 4) -> str:
    """Fixed notation, unless that would hide the value or run long."""
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or 10**-digits <= abs(value) < 1e5 or digits == 0:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 2, 1)}e}"


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", text)


def _latex_cell(text: str) -> str:
    """A cell of the table's body, where a number gets a true minus and raised stars."""
    match = _NUMERIC.fullmatch(text)
    if match:
        stars = f"$^{{{match.group(2)}}}$" if match.group(2) else ""
        return re.sub(r"(?<!e)-", "$-$", match.group(1)).replace("[", "{[}") + stars
    return _latex(text)


def _latex(text: str) -> str:
    # Two hyphens or commas in a row would make one glyph.
    escaped = re.sub(r"([-,])(?=\1)", r"\1{}", "".join(_LATEX.get(char, char) for char in text))
    # After a line break, LaTeX would read a leading [ or * as an argument.
    return "{}" + escaped if text[:1] in ("[", "*") else escaped


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_|\[\]$~])", r"\\\1", text)
    return html.escape(escaped, quote=False)


@dataclass
class Grid:
    """Rows in sections with a rule between them, under ``facts`` and above ``notes``."""

    header: Sequence[str]
    sections: Sequence[Sequence[Sequence[str]]]
    title: str = ""
    facts: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        """Names come from the data, and a line end in one would break every format."""
        self.header, self.title = list(map(_one_line, self.header)), _one_line(self.title)
        self.sections = [[list(map(_one_line, row)) for row in rows] for rows in self.sections]
        self.facts = [(_one_line(label), _one_line(value)) for label, value in self.facts]
        self.notes = list(map(_one_line, self.notes))

    def _widths(self) -> list[int]:
        rows = [self.header, *(row for section in self.sections for row in section)]
        return [max(len(row[j]) for row in rows) + 2 * bool(j) for j in range(len(self.header))]

    def as_text(self, fit_width: bool = True) -> str:
        """With ``fit_width``, a long label gets lines of its own, so that all fits 80 columns."""
        widths = self._widths()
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

        out = [line.center(total).rstrip() for line in textwrap.wrap(self.title, total)] + [
            "=" * total
        ]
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
        out += lines(self.header)
        for section in self.sections:
            out += ["-" * total, *(line for row in section for line in lines(row))]
        out.append("=" * total)
        for note in self.notes:
            out += textwrap.wrap(note, max(total, WIDTH), subsequent_indent="  ")
        return "\n".join(out)

    def as_latex(self, align: str = "r") -> str:
        """A tabular for the booktabs package."""
        size = len(self.header)

        def line(row: Sequence[str]) -> str:
            return " & ".join([_latex(row[0]), *map(_latex_cell, row[1:])]) + r" \\"

        def paragraph(text: str, font: str = "") -> list[str]:
            # Wrapped here, because a line wider than the columns would stretch the last one.
            lines = textwrap.wrap(text, max(sum(self._widths()), 40))
            return [rf"\multicolumn{{{size}}}{{l}}{{{font}{_latex(part)}}} \\" for part in lines]

        out = [rf"\begin{{tabular}}{{l{align * (size - 1)}}}", r"\toprule"]
        if self.title:
            out += [rf"\multicolumn{{{size}}}{{c}}{{{_latex(self.title)}}} \\", r"\midrule"]
        for label, value in self.facts:
            out += paragraph(f"{label}: {value}")
        if self.facts:
            out.append(r"\midrule")
        out.append(" & ".join(map(_latex, self.header)) + r" \\")
        for section in self.sections:
            out += [r"\midrule", *map(line, section)]
        out.append(r"\bottomrule")
        for note in self.notes:
            out += paragraph(note, r"\footnotesize ")
        return "\n".join([*out, r"\end{tabular}"]) + "\n"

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
        out = ['<table class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse">']
        if self.title:
            out.append(f"<caption><b>{html.escape(self.title)}</b></caption>")
        facts = (
            f"<b>{html.escape(label)}:</b> {html.escape(value)}" for label, value in self.facts
        )
        out += [
            "<thead>",
            *(wide(fact, not j) for j, fact in enumerate(facts)),
            line(self.header, "th", True),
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
        table = [line(self.header), "| :-- |" + " --: |" * (len(self.header) - 1), *rows]
        facts = "\n".join(
            f"- {_markdown(label)}: {_markdown(value)}" for label, value in self.facts
        )
        blocks = [
            f"**{_markdown(self.title)}**" if self.title else "",
            facts,
            "\n".join(table),
            *map(_markdown, self.notes),
        ]
        return "\n\n".join(block for block in blocks if block) + "\n"


class Summary:
    """A table that prints as text, and shows as HTML in a notebook."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid

    def as_text(self) -> str:
        """The table as plain text."""
        return self._grid.as_text()

    def as_latex(self) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package."""
        return self._grid.as_latex()

    def as_html(self) -> str:
        """The table as HTML."""
        return self._grid.as_html()

    def as_markdown(self) -> str:
        """The table as Markdown."""
        return self._grid.as_markdown()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
