"""The table of several fits side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, flag, number, several
from momentreg.errors import OptionError
from momentreg.report import layout, plots
from momentreg.report.coefficients import decimals
from momentreg.report.footer import FOOTER, USUAL
from momentreg.report.grid import Grid, Raw, figure
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.options.spellings import Spellings
from momentreg.report.record import Record
from momentreg.report.table import Summary

_BELOW = {"se": "Standard errors in parentheses.", "t": "t statistics in parentheses."}


@dataclass(frozen=True)
class Entry:
    """One column. ``frame`` gives its tidy table at a level, and ``note`` says how it differs.

    One that ``has_errors`` has tests too; any other shows its intervals.
    """

    record: Record
    frame: Callable[[float], pd.DataFrame]
    note: str = ""
    has_errors: bool = True


@dataclass(frozen=True, kw_only=True)
class ComparisonOptions:
    """The keyword arguments of ``compare``, which documents them, as the user gave them.

    They are not yet checked: ``comparison`` does that.
    """

    show: str
    stars: bool | Sequence[float]
    keep: Sequence[str] | None
    drop: Sequence[str]
    order: Sequence[str]
    rename: Mapping[str, str] | None
    footer: Sequence[str] | None
    digits: int | None
    alpha: float
    rows: Mapping[str, Any] | None
    groups: Mapping[str, Sequence[str] | int] | None
    caption: str | None
    label: str | None
    notes: str | Sequence[str]
    escape: bool


class Comparison(Summary):
    """The table that ``compare`` returns."""

    _centred = True

    def __init__(
        self, grid: Grid, frames: dict[str, pd.DataFrame], labels: list[str], alpha: float
    ) -> None:
        super().__init__(grid)
        self._frames, self._labels, self._alpha = frames, labels, alpha

    @checking_keywords
    def to_frame(self) -> pd.DataFrame:
        """The table's cells as text, with a column per fit. ``Results.to_frame`` has numbers."""
        rows = [list(map(str, row)) for section in self._grid.sections for row in section]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(self._frames))

    @checking_keywords
    def plot_coefficients(self, ax: Any = None) -> Any:
        """Draw the table's estimates with their intervals. Returns the axes."""
        return plots.coefficients(self._frames, self._labels, self._alpha, ax)


def _cells(row: Any, show: str, levels: list[float], digits: int | None) -> tuple[str, str]:
    if np.isnan(row.estimate):
        return "", ""
    digits = decimals(row.std_error, digits)
    below = {
        "se": f"({figure(row.std_error, digits)})",
        "t": f"({row.statistic:.2f})".replace("nan", "n/a"),
        "ci": f"[{figure(row.lower, digits)}, {figure(row.upper, digits)}]",
    }
    stars = "*" * sum(row.pvalue < level for level in levels)
    return figure(row.estimate, digits) + stars, below[show]


def _levels(stars: Any) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return [0.1, 0.05, 0.01] if stars else []
    return sorted((number(s, "A level in stars", 0, 1) for s in several(stars)), reverse=True)


def _legend(show: str, levels: list[float], alpha: float) -> str:
    below = _BELOW.get(show, f"{100 * (1 - alpha):g}% intervals in brackets.")
    stars = ", ".join(f"{'*' * j} p < {level:g}" for j, level in enumerate(levels, 1))
    return f"{below} {stars}." if levels else below


def _footer(
    records: Sequence[Record], footer: Any, labels: Mapping[str, str], own: list[list[str]]
) -> list[list[str]]:
    """The user's own rows follow the effects, or else come first."""
    given = USUAL if footer is None else several(footer)
    names = [choice(name, FOOTER, "footer row") for name in given]
    groups = [FOOTER[name](records, labels) for name in names]
    if footer is None:
        groups = [[row for row in rows if any(row[1:])] for rows in groups]
    groups.insert(names.index("absorbed") + 1 if "absorbed" in names else 0, own)
    return [row for rows in groups for row in rows]


def comparison(
    results: Mapping[str, Any], entries: Mapping[str, Entry], options: ComparisonOptions
) -> Comparison:
    """Check the options and build the table. ``entries`` are made from the user's ``results``."""
    show = choice(options.show, ("se", "ci", "t"), "value of show")
    levels = _levels(options.stars)
    digits = None if options.digits is None else count(options.digits, "digits", 0)
    alpha = number(options.alpha, "alpha", 0, 1)
    kind_of_text = str if flag(options.escape, "escape") else Raw

    def text(value: Any) -> str:
        return kind_of_text(layout.require_printable(value))

    if not isinstance(options.caption, str | None):
        raise OptionError(f"caption must be text, not {options.caption!r}.")
    records, columns = {name: own.record for name, own in entries.items()}, list(entries)
    rename = {} if options.rename is None else options.rename
    rows = {} if options.rows is None else options.rows
    groups = {} if options.groups is None else options.groups
    spellings = Spellings(records)
    labels = layout.labels_of(records, spellings, rename, text)
    lines = layout.lines_of(spellings, options.keep, options.drop, options.order, labels)
    frames, cells = {}, []
    for name, entry in entries.items():
        frames[name] = entry.frame(alpha).reindex([line.names.get(name) for line in lines])
        below = show if entry.has_errors else "ci"
        cells.append([_cells(row, below, levels, digits) for row in frames[name].itertuples()])
    body = []
    for line, pairs in zip(lines, zip(*cells)):
        body += [[line.label, *(own[0] for own in pairs)], ["", *(own[1] for own in pairs)]]
    own = layout.own_rows(rows, results, digits, text)
    foot = _footer(list(records.values()), options.footer, labels, own)
    notes = [_legend(show, levels, alpha)]
    notes += [f"{name}: {entry.note}" for name, entry in entries.items() if entry.note]
    notes += map(text, several(options.notes))
    if any(row[0] == "Cautions" for row in foot):
        notes += [f"{name}: {text}" for name, own in records.items() for text in own.cautions]
    grid = Grid(
        ["", *map(text, columns)],
        [section for section in (body, foot) if section],
        notes=notes,
        groups=layout.column_groups(groups, columns, text),
        caption=text(options.caption or ""),
        label=layout.checked_label(options.label),
    )
    return Comparison(grid, frames, [line.label for line in lines], alpha)
