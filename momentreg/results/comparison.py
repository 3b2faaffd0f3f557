"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import OptionError, choice, count, number, position, several
from momentreg.inference import first_stage, overidentification
from momentreg.inference.fit import Fit
from momentreg.results import plots
from momentreg.results.estimates import fit_of
from momentreg.results.grid import Grid, Summary, figure
from momentreg.results.results import Results
from momentreg.results.summary import covariance_label, optional


def _overidentification(fit: Fit) -> str:
    test = optional(fit, overidentification.j_test)
    return "" if test is None else "n/a" if np.isnan(test.pvalue) else f"{test.pvalue:.3f}"


def _first_stage(fit: Fit) -> str:
    strength = optional(fit, first_stage.strength)
    return "" if strength is None else figure(strength.kleibergen_paap.statistic, 2)


_FOOTER: dict[str, tuple[str, Callable[[Fit], str]]] = {
    "nobs": ("Observations", lambda fit: f"{fit.n:,}"),
    "estimator": (
        "Estimator",
        lambda fit: fit.estimator.label + " (not converged)" * (fit.estimate.failure is not None),
    ),
    "covariance": ("Covariance", lambda fit: covariance_label(fit, brief=True)),
    "overid": ("Overidentification p-value", _overidentification),
    "first_stage": ("First-stage F", _first_stage),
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


def compare(
    results: Mapping[str, Results] | Sequence[Results],
    *,
    show: str = "se",
    stars: bool | Sequence[float] = False,
    keep: Sequence[str] | None = None,
    drop: Sequence[str] = (),
    order: Sequence[str] = (),
    rename: Mapping[str, str] | None = None,
    footer: Sequence[str] | None = None,
    digits: int = 4,
    alpha: float = 0.05,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    results : dict or list of Results
        The fits. The keys of a dict head the columns.
    show : {"se", "ci"}
        What stands under each estimate: its standard error, or its interval.
    stars : bool or list of float
        Mark p-values below 0.1, 0.05 and 0.01, or below the levels given.
    keep, drop : list of str, optional
        The parameters to show, in this order; and those to leave out.
    order : list of str, optional
        Parameters to put first.
    rename : dict, optional
        Labels to print in place of parameter names.
    footer : list of str, optional
        Some of ``"nobs"``, ``"estimator"``, ``"covariance"``, ``"overid"`` and ``"first_stage"``.
        By default, all that apply.
    digits : int
        Decimal places.
    alpha : float
        One minus the level of the intervals.

    Returns
    -------
    Comparison
        Has ``as_text``, ``as_latex``, ``as_html``, ``as_markdown`` and ``to_frame``.
    """
    if isinstance(results, list | tuple):
        results = {f"({j})": result for j, result in enumerate(results, 1)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Results) for r in results.values())
    ):
        raise OptionError(
            "compare takes a dict or a list of fitted results, as in {'GMM': model.fit()}."
        )
    intervals, digits = (
        choice(show, ("se", "ci"), "value of show") == "ci",
        count(digits, "digits", 0),
    )
    levels = (
        [0.1, 0.05, 0.01] * stars
        if isinstance(stars, bool)
        else sorted((number(s, "A level in stars", 0, 1) for s in stars), reverse=True)
    )
    frames = {str(name): result.to_frame(alpha) for name, result in results.items()}
    terms = _terms(
        list(dict.fromkeys(t for frame in frames.values() for t in frame.index)),
        keep,
        drop,
        order,
        rename or {},
    )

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
    foot = [
        [label, *(value(fit_of(result)) for result in results.values())] for label, value in chosen
    ]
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
    return Comparison(
        Grid(["", *frames], [body, foot] if foot else [body], notes=[note]), frames, terms, alpha
    )


def _terms(
    known: list[str], keep: Any, drop: Any, order: Any, rename: Mapping[str, str]
) -> dict[str, str]:
    def resolved(names: Any) -> list[str]:
        return [known[position(name, known, "parameter")] for name in (several(names))]

    kept = [
        name for name in (known if keep is None else resolved(keep)) if name not in resolved(drop)
    ]
    labels = dict(zip(resolved(rename), map(str, rename.values())))
    return {name: labels.get(name, name) for name in [*resolved(order), *kept] if name in kept}
