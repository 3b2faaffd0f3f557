"""The table of several fits side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, number, position, several
from momentreg.report import plots
from momentreg.report.grid import Grid, Summary, figure
from momentreg.report.record import Record


def _overidentification(record: Record) -> str:
    test = record.overidentification
    return "" if test is None else "n/a" if np.isnan(test.pvalue) else f"{test.pvalue:.3f}"


def _first_stage(record: Record) -> str:
    test = record.first_stage
    if test is None:
        return ""
    return figure(test.statistic, 2) + (" (F-tilde)" if "F-tilde" in test.name else "")


_FOOTER: dict[str, tuple[str, Callable[[Record], str]]] = {
    "nobs": ("Observations", lambda record: "" if record.nobs is None else f"{record.nobs:,}"),
    "estimator": (
        "Estimator",
        lambda record: record.estimator + ("" if record.converged else " (not converged)"),
    ),
    "covariance": ("Covariance", lambda record: record.cov_type),
    "overid": ("Overidentification p-value", _overidentification),
    "first_stage": ("First-stage F", _first_stage),
    "cautions": ("Cautions", lambda record: str(len(record.cautions) or "")),
}


class Comparison(Summary):
    """The table that ``compare`` returns."""

    def __init__(
        self, grid: Grid, frames: dict[str, pd.DataFrame], terms: dict[str, str], alpha: float
    ) -> None:
        super().__init__(grid)
        self._frames, self._terms, self._alpha = frames, terms, alpha

    def as_text(self) -> str:
        """The table as plain text."""
        return self._grid.as_text(fit_width=False)

    def as_latex(self) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package."""
        return self._grid.as_latex("c")

    def as_html(self) -> str:
        """The table as HTML."""
        return self._grid.as_html("center")

    def to_frame(self) -> pd.DataFrame:
        """The table's cells as text, with a column per fit. ``Results.to_frame`` has numbers."""
        rows = [row for section in self._grid.sections for row in section]
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(self._frames))

    def plot_coefficients(self, ax: Any = None) -> Any:
        """Draw the table's estimates with their intervals. Returns the axes."""
        return plots.coefficients(self._frames, self._terms, self._alpha, ax)


def comparison(
    records: Mapping[str, Record],
    terms: dict[str, str],
    show: str,
    stars: bool | Sequence[float],
    footer: Sequence[str] | None,
    digits: int,
    alpha: float,
) -> Comparison:
    intervals, digits = (
        choice(show, ("se", "ci"), "value of show") == "ci",
        count(digits, "digits", 0),
    )
    if isinstance(stars, bool):
        stars = (0.1, 0.05, 0.01) if stars else ()
    levels = sorted((number(s, "A level in stars", 0, 1) for s in stars), reverse=True)
    frames = {name: record.frame(alpha) for name, record in records.items()}

    def cells(frame: pd.DataFrame, term: str) -> tuple[str, str]:
        if term not in frame.index:
            return "", ""
        row = frame.loc[term]
        below = (
            f"[{figure(row.lower, digits)}, {figure(row.upper, digits)}]"
            if intervals
            else f"({figure(row.std_error, digits)})"
        )
        return figure(row.estimate, digits) + "*" * sum(
            row.pvalue < level for level in levels
        ), below

    body = []
    for term, label in terms.items():
        above, below = zip(*(cells(frame, term) for frame in frames.values()))
        body += [[label, *above], ["", *below]]
    chosen = [
        _FOOTER[choice(name, _FOOTER, "footer row")]
        for name in (_FOOTER if footer is None else footer)
    ]
    foot = [[label, *(value(record) for record in records.values())] for label, value in chosen]
    foot = [row for row in foot if any(row[1:]) or footer is not None]
    note = (
        f"{100 * (1 - alpha):g}% intervals in brackets."
        if intervals
        else "Standard errors in parentheses."
    )
    if levels:
        note += (
            " " + ", ".join(f"{'*' * j} p < {level:g}" for j, level in enumerate(levels, 1)) + "."
        )
    notes = [note]
    if _FOOTER["cautions"] in chosen:
        notes += [f"{name}: {text}" for name, own in records.items() for text in own.cautions]
    return Comparison(
        Grid(["", *frames], [body, foot] if foot else [body], notes=notes), frames, terms, alpha
    )


def shown_terms(
    known: list[str], keep: Any, drop: Any, order: Any, rename: Mapping[str, str]
) -> dict[str, str]:
    """The parameters to show, in order, with their labels."""

    def resolved(names: Any) -> list[str]:
        return [known[position(name, known, "parameter")] for name in (several(names))]

    kept = [
        name for name in (known if keep is None else resolved(keep)) if name not in resolved(drop)
    ]
    labels = dict(zip(resolved(rename), map(str, rename.values())))
    return {name: labels.get(name, name) for name in [*resolved(order), *kept] if name in kept}
