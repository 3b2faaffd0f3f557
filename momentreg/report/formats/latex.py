"""Renders a ``Grid``, a table of strings with some text around it, as LaTeX.

The output needs only the booktabs package. Names come from the user's data, so all text is escaped.
The one exception is ``Raw`` text, which the user wrote as LaTeX on purpose.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from momentreg.report.grid import Grid, Raw

# The lower-case Greek alphabet in Unicode's order, and the capitals that LaTeX has commands for.
_GREEK_LETTERS = [*map(chr, range(0x3B1, 0x3CA)), *"ΓΔΘΛΞΠΣΥΦΨΩ"]
_GREEK_COMMANDS = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# Characters at which pdflatex stops in text, with their commands in mathematics.
_MATH_COMMANDS = {
    **dict(zip(_GREEK_LETTERS, _GREEK_COMMANDS.split(), strict=True)),
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "∈": "in",
}
# The LaTeX for each character that cannot stand for itself.
_ESCAPES = {
    **{character: f"$\\{command}$" for character, command in _MATH_COMMANDS.items()},
    "\N{GREEK SMALL LETTER OMICRON}": "$o$",  # It has no command, as it looks like a Latin o.
    "\N{MINUS SIGN}": "$-$",
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "²": "$^2$",
}
# A hyphen or a comma before another. LaTeX would join the two into one glyph.
_LIGATURE = re.compile(r"([-,])(?=\1)")
# A cell of numbers, such as "-0.12**", "(1.5e-06)" or "[-0.1, 0.3]".
_NUMERIC_CELL = re.compile(r"(?P<numbers>[-+\d.,e()\[\] ]*\d[-+\d.,e()\[\] ]*)(?P<stars>\**)")
# The sign of a number, as opposed to that of an exponent or a hyphen between digits.
_MINUS = re.compile(r"(?<![e\d])-")
# Facts and notes are wrapped at the table's width in characters, or at this if that is less.
_LEAST_WRAP_WIDTH = 40
# Converts that width to LaTeX's unit, the em.
_EMS_PER_CHARACTER = 0.42


def as_latex(grid: Grid, align: str) -> str:
    """A ``tabular``, inside a ``table`` environment if the grid has a caption or a label.

    ``align``, "r" or "c", is for all columns but the first.
    """
    source = _tabular(grid, align)
    if grid.caption or grid.label:
        opening = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_escaped(grid.caption)}}}"]
        if grid.label:
            opening.append(rf"\label{{{grid.label}}}")
        source = [*opening, *source, r"\end{table}"]
    return "\n".join(source) + "\n"


def _tabular(grid: Grid, align: str) -> list[str]:
    """The source lines of the ``tabular`` environment, from the title down to the notes."""
    n_columns = len(grid.header)
    source = [rf"\begin{{tabular}}{{l{align * (n_columns - 1)}}}", r"\toprule"]
    if grid.title:
        source += [_joined([_spanning(n_columns, "c", _escaped(grid.title))]), r"\midrule"]
    if grid.facts:
        for fact in grid.fact_lines():
            source += _paragraph(grid, fact)
        source.append(r"\midrule")
    if grid.groups:
        source += _group_headings(grid)
    source.append(_joined([_escaped(heading) for heading in grid.header]))
    for section in grid.sections:
        source.append(r"\midrule")
        for label, *cells in section:
            source.append(_joined([_escaped(label), *map(_body_cell, cells)]))
    source.append(r"\bottomrule")
    for note in grid.notes:
        source += _paragraph(grid, note, font=r"\footnotesize ")
    source.append(r"\end{tabular}")
    return source


def _group_headings(grid: Grid) -> list[str]:
    """Two source lines: the headings that span several columns, and the rules under them."""
    cells = [""]
    rules = ""
    for heading, columns in grid.group_columns():
        cells.append(_spanning(columns.stop - columns.start, "c", _escaped(heading)))
        if heading:
            # LaTeX counts columns from one, and includes the last.
            rules += rf"\cmidrule(lr){{{columns.start + 1}-{columns.stop}}}"
    return [_joined(cells), rules]


def _paragraph(grid: Grid, text: str, font: str = "") -> list[str]:
    """The source lines of a fact or a note, which spans all columns.

    It must be wrapped, because a line wider than the columns would stretch the last one. Plain text
    is wrapped here. Raw text could be cut inside a command, so LaTeX is left to wrap that.
    """
    n_columns = len(grid.header)
    width = max(sum(grid.widths()), _LEAST_WRAP_WIDTH)
    text = _with_raw_heading(text, grid.header)
    if isinstance(text, Raw):
        box = f"p{{{_EMS_PER_CHARACTER * width:.0f}em}}"
        return [_joined([_spanning(n_columns, box, font + text)])]
    lines = textwrap.wrap(text, width)
    return [_joined([_spanning(n_columns, "l", font + _escaped(line))]) for line in lines]


def _with_raw_heading(text: str, header: Sequence[str]) -> str:
    """A note on a column, "heading: ...", as raw text if that heading is raw; else unchanged.

    The heading then reads as it does above its column, and only the rest of the note is escaped.
    """
    if isinstance(text, Raw):
        return text
    for heading in header:
        if isinstance(heading, Raw) and text.startswith(f"{heading}: "):
            return Raw(heading + _escaped(text.removeprefix(heading)))
    return text


def _body_cell(text: str) -> str:
    """A cell of the body as LaTeX. Numbers get a true minus sign and raised stars."""
    match = None if isinstance(text, Raw) else _NUMERIC_CELL.fullmatch(text)
    if match is None:
        return _escaped(text)
    numbers = _MINUS.sub("$-$", match["numbers"]).replace("[", "{[}")
    stars = match["stars"]
    return f"{numbers}$^{{{stars}}}$" if stars else numbers


def _escaped(text: str) -> str:
    """LaTeX that prints the text as it is. Raw text keeps its commands."""
    latex = text
    if not isinstance(text, Raw):
        latex = "".join(_ESCAPES.get(character, character) for character in text)
        latex = _LIGATURE.sub(r"\1{}", latex)
    # After a line break, LaTeX would read a leading [ or * as an argument of that break.
    return "{}" + latex if text.startswith(("[", "*")) else latex


def _spanning(n_columns: int, column_type: str, latex: str) -> str:
    """A cell that spans several columns."""
    return rf"\multicolumn{{{n_columns}}}{{{column_type}}}{{{latex}}}"


def _joined(cells: Sequence[str]) -> str:
    """One line of a ``tabular``, from cells that are LaTeX already."""
    return " & ".join(cells) + r" \\"
