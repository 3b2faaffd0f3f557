"""A grid as LaTeX for the booktabs package."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence

from momentreg.report.grid import Grid, Raw

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# pdflatex stops at these in text.
_MATH = {
    **dict(zip([*map(chr, range(0x3B1, 0x3CA)), *"ΓΔΘΛΞΠΣΥΦΨΩ"], _GREEK.split(), strict=True)),
    "≤": "leq",
    "≥": "geq",
    "≠": "neq",
    "≈": "approx",
    "∞": "infty",
    "∈": "in",
}
_ESCAPES = {
    **{char: "$o$" if name == "o" else f"$\\{name}$" for char, name in _MATH.items()},
    "\N{MINUS SIGN}": "$-$",
    **{char: "\\" + char for char in "&%$#_{}"},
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
_NUMERIC = re.compile(r"([-+\d.,e()\[\] ]*\d[-+\d.,e()\[\] ]*)(\**)")


def _escaped(text: str) -> str:
    out = text
    if not isinstance(text, Raw):
        # Two hyphens or commas in a row would make one glyph.
        out = re.sub(r"([-,])(?=\1)", r"\1{}", "".join(_ESCAPES.get(char, char) for char in text))
    # After a line break, LaTeX would read a leading [ or * as an argument.
    return "{}" + out if text[:1] in ("[", "*") else out


def _cell(text: str) -> str:
    """In the table's body a number gets a true minus and raised stars."""
    match = None if isinstance(text, Raw) else _NUMERIC.fullmatch(text)
    if match is None:
        return _escaped(text)
    stars = f"$^{{{match.group(2)}}}$" if match.group(2) else ""
    return re.sub(r"(?<![e\d])-", "$-$", match.group(1)).replace("[", "{[}") + stars


def _line(row: Sequence[str]) -> str:
    return " & ".join([_escaped(row[0]), *map(_cell, row[1:])]) + r" \\"


def _paragraph(grid: Grid, text: str, font: str = "") -> list[str]:
    """Wrapped here, because a line wider than the columns would stretch the last one."""
    size, width = len(grid.header), max(sum(grid.widths()), 40)
    for name in grid.header:
        if isinstance(name, Raw) and not isinstance(text, Raw) and text.startswith(f"{name}: "):
            text = Raw(name + _escaped(text[len(name) :]))
    if isinstance(text, Raw):
        return [rf"\multicolumn{{{size}}}{{p{{{0.42 * width:.0f}em}}}}{{{font}{text}}} \\"]
    lines = textwrap.wrap(text, width)
    return [rf"\multicolumn{{{size}}}{{l}}{{{font}{_escaped(part)}}} \\" for part in lines]


def _groups(grid: Grid) -> list[str]:
    cells, rules, start = [""], "", 2
    for name, size in grid.groups:
        cells.append(rf"\multicolumn{{{size}}}{{c}}{{{_escaped(name)}}}")
        rules += rf"\cmidrule(lr){{{start}-{start + size - 1}}}" if name else ""
        start += size
    return [" & ".join(cells) + r" \\", rules] if grid.groups else []


def as_latex(grid: Grid, align: str) -> str:
    """A tabular; inside a table environment if it has a caption or a label."""
    size = len(grid.header)
    out = [rf"\begin{{tabular}}{{l{align * (size - 1)}}}", r"\toprule"]
    if grid.title:
        out += [rf"\multicolumn{{{size}}}{{c}}{{{_escaped(grid.title)}}} \\", r"\midrule"]
    for label, value in grid.facts:
        out += _paragraph(grid, f"{label}: {value}")
    if grid.facts:
        out.append(r"\midrule")
    out += [*_groups(grid), " & ".join(map(_escaped, grid.header)) + r" \\"]
    for section in grid.sections:
        out += [r"\midrule", *map(_line, section)]
    out.append(r"\bottomrule")
    for note in grid.notes:
        out += _paragraph(grid, note, r"\footnotesize ")
    out.append(r"\end{tabular}")
    if grid.caption or grid.label:
        head = [r"\begin{table}[htbp]", r"\centering", rf"\caption{{{_escaped(grid.caption)}}}"]
        out = [*head, *[rf"\label{{{grid.label}}}"] * bool(grid.label), *out, r"\end{table}"]
    return "\n".join(out) + "\n"
