"""``Grid``: a table whose cells are already text, and its layout as plain text.

Every table of the package is first built as a grid, so each output format is written only once.
Plain text is here, and the other formats are in ``report.formats``. The parts print like this::

               title, or caption
    ======================================
    fact's label:  fact's text
    ======================================
                           group heading
                        ------------------
    header[0]           header[1]      ...
    --------------------------------------
    a line's label           cell      ...     (one section)
    --------------------------------------
    a line's label           cell      ...     (the next section)
    ======================================
    note
"""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from momentreg.calls import wrap_prose

# In characters: the width of plain text, the least gap between columns, and the most that a column
# of numbers is widened to fill that width.
_PAGE_WIDTH = 80
_COLUMN_GAP = 2
_MOST_PADDING = 4
# Numbers from this size on are printed in scientific notation.
_LARGE_NUMBER = 1e5
# Control characters, and Unicode's other line breaks.
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")


class Raw(str):
    """Text that the user wrote as LaTeX, and that LaTeX output therefore does not escape.

    The other formats treat it as any other text.
    """


def format_number(value: float, digits: int = 4) -> str:
    """A number as the text of a cell, with ``digits`` decimal places; "n/a" for NaN.

    A number too small for those places, or a very large one, is in scientific notation instead,
    unless ``digits`` is zero.
    """
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if value == 0 or 10**-digits <= abs(value) < _LARGE_NUMBER or digits == 0:
        return f"{value:.{digits}f}"
    return f"{value:.{max(digits - 2, 1)}e}"


@dataclass
class Grid:
    """A table of unescaped strings, with the text that stands above and below it.

    Attributes
    ----------
    header : sequence of str
        The heading of each column. The first column holds the lines' labels.
    sections : sequence of sequences of lines
        The body, with a rule between sections. A line has a string for each column.
    title : str
        A heading that is part of the table.
    facts : sequence of (str, str)
        The label and the text of each line above the header.
    notes : sequence of str
        The sentences below the table.
    groups : sequence of (str, int)
        Headings above the header, each with the number of adjacent columns under it. If there
        are any, they cover all columns but the first. A heading may be empty.
    caption : str
        A heading that LaTeX puts outside the table. In other formats it replaces the title.
    label : str
        The key for cross-references: LaTeX's label, and the id of the HTML table.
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
        # Names come from the data, and a line break in one would spoil every format.
        self.header = list(map(_one_line, self.header))
        self.title = _one_line(self.title)
        self.sections = [
            [list(map(_one_line, line)) for line in section] for section in self.sections
        ]
        self.facts = [(_one_line(label), _one_line(text)) for label, text in self.facts]
        self.notes = list(map(_one_line, self.notes))
        self.caption = _one_line(self.caption)
        self.groups = [(_one_line(heading), n_columns) for heading, n_columns in self.groups]

    @property
    def caption_or_title(self) -> str:
        """The heading for a format that has room for only one."""
        return self.caption or self.title

    def body_lines(self) -> list[Sequence[str]]:
        """The lines of all sections, in order."""
        return [line for section in self.sections for line in section]

    def fact_lines(self) -> list[str]:
        """Each fact as "label: text"."""
        return [f"{label}: {text}" for label, text in self.facts]

    def group_of_each_column(self) -> list[str]:
        """The group heading above each column but the first; an empty list without groups."""
        return [heading for heading, n_columns in self.groups for _ in range(n_columns)]

    def group_columns(self) -> list[tuple[str, slice]]:
        """Each group's heading, with the positions of its columns in ``header``."""
        groups = []
        start = 1
        for heading, n_columns in self.groups:
            groups.append((heading, slice(start, start + n_columns)))
            start += n_columns
        return groups

    def widths(self) -> list[int]:
        """The characters that each column needs, including the gap to the column on its left."""
        lines = [self.header, *self.body_lines()]
        widths = [max(len(line[j]) for line in lines) for j in range(len(self.header))]
        for j in range(1, len(widths)):
            widths[j] += _COLUMN_GAP
        # A group heading that is wider than its columns widens the first of them.
        for heading, columns in self.group_columns():
            shortfall = len(heading) + _COLUMN_GAP - sum(widths[columns])
            widths[columns.start] += max(shortfall, 0)
        return widths

    def as_text(self, *, fit_width: bool = True) -> str:
        """The table as plain text.

        With ``fit_width`` it is 80 characters wide if the numbers allow, and a label that is then
        too long stands above its numbers. Without, it is as wide as its cells need.
        """
        widths = _fitted_to_page(self.widths()) if fit_width else self.widths()
        table_width = sum(widths)
        prose_width = max(table_width, _PAGE_WIDTH)
        double_rule = "=" * table_width

        title_lines = textwrap.wrap(self.caption_or_title, table_width)
        printed = [line.center(table_width).rstrip() for line in title_lines]
        printed.append(double_rule)
        if self.facts:
            printed += self._printed_facts(prose_width)
            printed.append(double_rule)
        if self.groups:
            printed += self._printed_groups(widths)
        printed += _printed_line(self.header, widths)
        for section in self.sections:
            printed.append("-" * table_width)
            for line in section:
                printed += _printed_line(line, widths)
        printed.append(double_rule)
        for note in self.notes:
            printed += wrap_prose(note, prose_width, indent="  ")
        return "\n".join(printed)

    def _printed_facts(self, width: int) -> list[str]:
        """The facts wrapped to ``width``, with their texts aligned after the longest label."""
        indent = max(len(f"{label}:") for label, _ in self.facts) + _COLUMN_GAP
        printed = []
        for label, text in self.facts:
            printed += textwrap.wrap(
                text or "none",
                width,
                initial_indent=f"{label}:".ljust(indent),
                subsequent_indent=" " * indent,
            )
        return printed

    def _printed_groups(self, widths: list[int]) -> list[str]:
        """Two lines: the group headings centred over their columns, and a rule under each."""
        headings = [" " * widths[0]]
        rules = [" " * widths[0]]
        for heading, columns in self.group_columns():
            width = sum(widths[columns]) - _COLUMN_GAP
            headings.append(heading.center(width))
            rules.append("-" * width if heading else " " * width)
        gap = " " * _COLUMN_GAP
        return [gap.join(headings).rstrip(), gap.join(rules).rstrip()]


def _one_line(text: str) -> str:
    """The text with a space in place of line breaks and control characters. Raw text stays raw."""
    line = _CONTROL_CHARACTERS.sub(" ", text)
    return Raw(line) if isinstance(text, Raw) else line


def _fitted_to_page(widths: list[int]) -> list[int]:
    """Column widths that add up to the page's, unless the columns of numbers alone exceed it.

    If the table is too wide, the column of labels shrinks. If it is too narrow, the other columns
    get some padding, and the labels get the rest.
    """
    label_width, *cell_widths = widths
    label_width = max(min(label_width, _PAGE_WIDTH - sum(cell_widths)), 1)
    spare = max(_PAGE_WIDTH - label_width - sum(cell_widths), 0)
    padding = min(spare // len(cell_widths), _MOST_PADDING) if cell_widths else 0
    label_width += spare - padding * len(cell_widths)
    return [label_width, *(width + padding for width in cell_widths)]


def _printed_line(line: Sequence[str], widths: list[int]) -> list[str]:
    """One line of the table as one line of text, or as several if its label overflows."""
    label, *cells = line
    label_width, *cell_widths = widths
    aligned = "".join(cell.rjust(width) for cell, width in zip(cells, cell_widths))
    if len(label) <= label_width:
        return [(label.ljust(label_width) + aligned).rstrip()]
    return [*textwrap.wrap(label, sum(widths)), " " * label_width + aligned]
