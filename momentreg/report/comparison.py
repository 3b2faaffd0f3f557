"""The table of several fits side by side, which ``momentreg.compare`` returns.

Each fit is a column. The *body* has two lines for each parameter: its estimates, and under them
their standard errors, t statistics or intervals. The *footer* below the body describes each fit,
with lines such as "Observations". The notes come last.

``compare`` turns each result into an ``Entry``, and calls ``comparison`` here. That checks the
user's options and puts the parts together as a ``Grid``, a table of strings.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, flag, number, several
from momentreg.errors import OptionError
from momentreg.report import plots
from momentreg.report.coefficients import decimal_places
from momentreg.report.footer import CAUTIONS_LABEL, footer_lines
from momentreg.report.grid import Grid, format_number
from momentreg.report.options.additions import (
    checked_label,
    column_groups,
    text_converter,
    user_lines,
)
from momentreg.report.options.keywords import checking_keywords
from momentreg.report.options.parameters import labels_from_rename, shown_parameters
from momentreg.report.options.spellings import Spellings
from momentreg.report.record import Record
from momentreg.report.table import Summary

# With stars=True, an estimate gets a star for each of these that its p-value is below.
_USUAL_STAR_THRESHOLDS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class Entry:
    """What one column shows: a fit, a bootstrap, an average of fits, or another package's result.

    Attributes
    ----------
    record : Record
        Its parameters' names, and all that the footer says about it.
    frame : callable
        From ``alpha`` to a data frame by parameter, with the columns ``estimate``, ``std_error``,
        ``statistic``, ``pvalue``, and the ``lower`` and ``upper`` limits at ``1 - alpha``.
    note : str
        A sentence for the notes, if the column must be read differently from a plain fit's.
    has_errors : bool
        Whether it has standard errors and tests. If not, it always shows its intervals.
    """

    record: Record
    frame: Callable[[float], pd.DataFrame]
    note: str = ""
    has_errors: bool = True


@dataclass(frozen=True, kw_only=True)
class ComparisonOptions:
    """The keyword arguments of ``compare``, as the user gave them and not yet checked.

    Attributes
    ----------
    show : str
        What stands under an estimate: "se", "t" or "ci".
    stars : bool or sequence of float
        Whether to mark small p-values, or the thresholds at which to do so.
    keep, drop, order : sequence of str
        The parameters or terms to show (None for all), to leave out, and to put first.
    rename : mapping or None
        Labels to print in place of names.
    footer : sequence of str, or None
        The parts of the footer, such as "nobs". None takes the usual ones.
    digits : int or None
        Decimal places. None chooses them by each standard error.
    alpha : float
        One minus the coverage of the intervals.
    rows : mapping or None
        The user's own lines for the footer, by label.
    groups : mapping or None
        Headings above adjacent columns, each with the names or the number of its columns.
    caption, label : str or None
        The table's caption, and its key for cross-references.
    notes : str or sequence of str
        The user's own sentences below the table.
    escape : bool
        If False, the text in these options goes into LaTeX unescaped.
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
    """Several fits side by side, as ``compare`` returns them.

    It prints, converts and saves as a ``Summary`` does. It can also give its cells as a data frame,
    and plot its estimates.
    """

    _is_side_by_side = True  # Its cells are centred, and its text is not fitted to 80 characters.

    def __init__(
        self, grid: Grid, frames: dict[str, pd.DataFrame], labels: list[str], alpha: float
    ) -> None:
        super().__init__(grid)
        # The numbers behind the body: by column, a frame with a row for each of the labels.
        self._frames = frames
        self._labels = labels
        self._alpha = alpha

    @checking_keywords
    def to_frame(self) -> pd.DataFrame:
        """The table's cells as text. For the numbers of a fit, use ``Results.to_frame``.

        Returns
        -------
        pandas.DataFrame
            A column for each fit, and a row for each printed line, indexed by its label.
        """
        lines = [list(map(str, line)) for line in self._grid.body_lines()]
        labels = [label for label, *_ in lines]
        cells = [cells for _, *cells in lines]
        return pd.DataFrame(cells, index=labels, columns=list(self._frames))

    @checking_keywords
    def plot_coefficients(self, ax: Any = None) -> Any:
        """Draw the table's estimates with their confidence intervals, with a marker for each fit.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        return plots.coefficients(self._frames, self._labels, self._alpha, ax)


def comparison(
    results: Mapping[str, Any], entries: Mapping[str, Entry], options: ComparisonOptions
) -> Comparison:
    """Check the options and build the table.

    Both mappings are by column heading. The ``entries`` supply the numbers. The user's own
    ``results``, from which they were made, are only passed to any functions in ``rows=``.
    """
    show = choice(options.show, ("se", "ci", "t"), "value of show")
    thresholds = _star_thresholds(options.stars)
    digits = None if options.digits is None else count(options.digits, "digits", 0)
    alpha = number(options.alpha, "alpha", 0, 1)
    to_text = text_converter(escape=flag(options.escape, "escape"))
    if not isinstance(options.caption, str | None):
        raise OptionError(f"caption must be text, not {options.caption!r}.")

    # Match the fits' parameters with each other, and choose and label those to show.
    records = {column: entry.record for column, entry in entries.items()}
    spellings = Spellings(records)
    labels = labels_from_rename(options.rename, records, spellings, to_text)
    parameters = shown_parameters(spellings, options.keep, options.drop, options.order, labels)
    parameter_labels = [parameter.label for parameter in parameters]

    # The body is made column by column. A fit that lacks a parameter gets a row of NaN for it.
    frames = {}
    cells_by_column = []
    for column, entry in entries.items():
        names = [parameter.name_by_column.get(column) for parameter in parameters]
        frames[column] = entry.frame(alpha).reindex(names)
        shown_below = show if entry.has_errors else "ci"
        rows = frames[column].itertuples()
        cells_by_column.append([_two_cells(row, shown_below, thresholds, digits) for row in rows])
    body = _body_lines(parameter_labels, cells_by_column)

    added_lines = user_lines(options.rows, results, digits, to_text)
    footer = footer_lines(list(records.values()), options.footer, labels, added_lines)
    user_notes = [to_text(note) for note in several(options.notes)]

    grid = Grid(
        header=["", *map(to_text, entries)],
        sections=[section for section in (body, footer) if section],
        notes=[_legend(show, thresholds, alpha), *_notes(entries, user_notes, footer)],
        groups=column_groups(options.groups, list(entries), to_text),
        caption=to_text(options.caption or ""),
        label=checked_label(options.label),
    )
    return Comparison(grid, frames, parameter_labels, alpha)


def _body_lines(labels: list[str], cells_by_column: list[list[tuple[str, str]]]) -> list[list[str]]:
    """Two lines for each parameter's label: its estimates, and the cells under them."""
    lines = []
    for label, cells in zip(labels, zip(*cells_by_column)):
        lines.append([label, *(estimate for estimate, _ in cells)])
        lines.append(["", *(below for _, below in cells)])
    return lines


def _notes(
    entries: Mapping[str, Entry], user_notes: list[str], footer: list[list[str]]
) -> list[str]:
    """The notes on single columns, the user's own, and the cautions if the footer counts them."""
    notes = [f"{column}: {entry.note}" for column, entry in entries.items() if entry.note]
    notes += user_notes
    if any(label == CAUTIONS_LABEL for label, *_ in footer):
        for column, entry in entries.items():
            notes += [f"{column}: {caution}" for caution in entry.record.cautions]
    return notes


def _star_thresholds(stars: Any) -> list[float]:
    """The p-values below which ``stars=`` asks for one star, two stars and so on, largest first."""
    if isinstance(stars, bool | np.bool_):
        return list(_USUAL_STAR_THRESHOLDS) if stars else []
    thresholds = [number(value, "A level in stars", 0, 1) for value in several(stars)]
    return sorted(thresholds, reverse=True)


def _two_cells(row: Any, show: str, thresholds: list[float], digits: int | None) -> tuple[str, str]:
    """For a row of ``Entry.frame``, the estimate with its stars and the cell that goes under it."""
    if np.isnan(row.estimate):
        return "", ""
    places = decimal_places(row.std_error, digits)
    if show == "se":
        below = f"({format_number(row.std_error, places)})"
    elif show == "t":
        below = "(n/a)" if np.isnan(row.statistic) else f"({row.statistic:.2f})"
    else:
        below = f"[{format_number(row.lower, places)}, {format_number(row.upper, places)}]"
    n_stars = sum(row.pvalue < threshold for threshold in thresholds)
    return format_number(row.estimate, places) + "*" * n_stars, below


def _legend(show: str, thresholds: list[float], alpha: float) -> str:
    """The first note, which says what stands under the estimates and what the stars mean."""
    legend = {
        "se": "Standard errors in parentheses.",
        "t": "t statistics in parentheses.",
        "ci": f"{100 * (1 - alpha):g}% intervals in brackets.",
    }[show]
    if not thresholds:
        return legend
    stars = [f"{'*' * n_stars} p < {value:g}" for n_stars, value in enumerate(thresholds, 1)]
    return f"{legend} {', '.join(stars)}."
