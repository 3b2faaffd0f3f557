"""Plots. Each draws on the axes it is given, or on new ones, and returns them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import MissingExtraError, NotApplicableError
from momentreg.inference.outcomes import ConfidenceSet
from momentreg.numerics.arrays import Array

_REFERENCE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}


def axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError(
            "Plots need matplotlib. Install it, or the extra momentreg[plot]."
        ) from None
    return pyplot.subplots(layout="constrained")[1]


def _plain(text: Any) -> str:
    """Two dollar signs in a name would start mathematics."""
    return " ".join(str(text).splitlines()).replace("$", r"\$")


def _level(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def coefficients(
    frames: Mapping[str, pd.DataFrame], terms: Sequence[str], alpha: float, ax: Any
) -> Any:
    """``frames`` are tidy tables by fit, with a row for each of the ``terms``."""
    ax, places = axes(ax), np.arange(len(terms))
    handles = []
    for j, (name, rows) in enumerate(frames.items()):
        shift = 0.6 * (j - (len(frames) - 1) / 2) / len(frames)
        spans = [rows.estimate - rows.lower, rows.upper - rows.estimate]
        handle = ax.errorbar(
            rows.estimate,
            places + shift,
            xerr=spans,
            fmt="osD^vP"[j % 6],
            capsize=2,
            label=_plain(name),
        )
        handles.append(handle)
    ax.axvline(0, **_REFERENCE)
    ax.set_yticks(places, [_plain(label) for label in terms])
    ax.set(ylim=(max(len(terms), 1) - 0.5, -0.5), xlabel=f"Estimate and {_level(alpha)} interval")
    if len(frames) > 1:
        # matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
        for text, name in zip(ax.legend(handles, ["-"] * len(frames)).get_texts(), frames):
            text.set_text(_plain(name))
    return ax


def implied_probabilities(probabilities: pd.Series, label: int, ax: Any) -> Any:
    ax, ratios = axes(ax), probabilities.to_numpy() * len(probabilities)
    ax.scatter(np.arange(len(ratios)), ratios, s=9, alpha=0.7)
    ax.axhline(1, **_REFERENCE)
    for row in np.argsort(-np.abs(ratios - 1))[:label]:
        ax.annotate(
            _plain(probabilities.index[row]),
            (row, ratios[row]),
            (4, 2),
            textcoords="offset points",
            fontsize=8,
        )
    ax.set(xlabel="Observation", ylabel="Implied probability, relative to 1/n")
    return ax


def profile(values: Array, pvalues: Array, region: ConfidenceSet, estimate: float, ax: Any) -> Any:
    ax = axes(ax)
    ax.plot(values, pvalues, label=region.test)
    for j, (low, high) in enumerate(region.intervals):
        label = None if j else f"{_level(region.alpha)} confidence set"
        ax.axvspan(max(low, values[0]), min(high, values[-1]), alpha=0.15, label=label)
    ax.axhline(region.alpha, **_REFERENCE)
    ax.axvline(estimate, color="black", linewidth=0.8, label="Estimate")
    ax.set(
        xlabel=_plain(region.parameter),
        ylabel="p-value",
        xlim=(values[0], values[-1]),
        ylim=(0, 1.3),
        yticks=np.linspace(0, 1, 6),
    )
    ax.legend(loc="upper right")
    return ax


def distribution(
    draws: pd.Series, estimate: float, limits: pd.Series, alpha: float, ax: Any
) -> Any:
    ax = axes(ax)
    ax.hist(draws, bins=min(60, max(10, int(len(draws) ** 0.5))), density=True, alpha=0.6)
    ax.axvline(estimate, color="black", label="Estimate")
    ax.axvline(limits.iloc[0], label=f"{_level(alpha)} percentile-t interval", **_REFERENCE)
    ax.axvline(limits.iloc[1], **_REFERENCE)
    ax.set(xlabel=_plain(draws.name), ylabel="Density of the draws", ymargin=0.25)
    ax.legend(loc="upper right")
    return ax


def bounds(
    sizes: Array,
    curve: Array,
    marks: Mapping[str, float],
    null: float,
    least: float,
    label: str,
    alpha: float,
    ax: Any,
) -> Any:
    """``curve`` has the estimate and the interval's half-length at each size."""
    ax, (centre, half) = axes(ax), curve
    ax.plot(sizes, centre, label="Estimate")
    ax.fill_between(
        sizes, centre - half, centre + half, alpha=0.2, label=f"{_level(alpha)} interval"
    )
    ax.axhline(null, **_REFERENCE)
    for (name, size), style in zip(marks.items(), ("-", ":")):
        ax.axvline(size, color="black", linewidth=1, linestyle=style, label=name)
    if least > 0:
        ax.axvspan(
            0, min(least, sizes[-1]), color="0.5", alpha=0.2, linewidth=0, label="Rejected by J"
        )
    ax.set(xlabel="Size of the violations", ylabel=_plain(label), xlim=(0, sizes[-1]))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def quantiles(
    levels: list[float], curves: Mapping[str, pd.DataFrame], alpha: float, ax: Any
) -> Any:
    ax = axes(ax)
    for name, rows in curves.items():
        (line,) = ax.plot(levels, rows.estimate, marker="o", markersize=3, label=_plain(name))
        ax.fill_between(
            levels, rows.lower, rows.upper, alpha=0.2, color=line.get_color(), linewidth=0
        )
    ax.axhline(0, **_REFERENCE)
    ax.set(xlabel="Quantile", ylabel=f"Estimate and {_level(alpha)} pointwise band")
    ax.legend()
    return ax


def moments(gaps: pd.Series, critical: float, alpha: float, ax: Any) -> Any:
    ax, places = axes(ax), np.arange(len(gaps))
    ax.axvspan(
        -critical, critical, color="0.5", alpha=0.15, linewidth=0, label=f"{_level(alpha)} band"
    )
    ax.axvline(0, **_REFERENCE)
    ax.plot(gaps.to_numpy(), places, "o")
    ax.set_yticks(places, [_plain(name) for name in gaps.index])
    ax.set(
        ylim=(max(len(gaps), 1) - 0.5, -0.5), xlabel="Gap, in standard errors of the data's moment"
    )
    ax.legend()
    return ax


def smooth(frame: pd.DataFrame, alpha: float, ax: Any) -> Any:
    arguments = list(frame.columns[:-4])
    if len(arguments) > 2:
        raise NotApplicableError(
            "A term in more than two variables cannot be drawn. Use smooth(name, at=...)."
        )
    ax, title = axes(ax), _plain(f"s({', '.join(arguments)})")
    x, values = frame.iloc[:, 0], frame.iloc[:, -4]
    if len(arguments) == 2:
        ax.figure.colorbar(ax.tricontourf(x, frame.iloc[:, 1], values, 12), ax=ax, label=title)
        ax.set(xlabel=_plain(arguments[0]), ylabel=_plain(arguments[1]))
        return ax
    ax.plot(x, values, label="Estimate")
    ax.fill_between(
        x, frame.iloc[:, -2], frame.iloc[:, -1], alpha=0.2, label=f"{_level(alpha)} pointwise band"
    )
    ax.set(xlabel=_plain(arguments[0]), ylabel=title)
    ax.legend()
    return ax
