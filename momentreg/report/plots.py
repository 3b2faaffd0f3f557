"""Draws the package's plots with matplotlib, from numbers that the caller has already computed.

Each function is named for what it draws. It takes ``ax``, the axes to draw on or None for a new
figure, and returns those axes. ``alpha`` is one minus the coverage of the intervals that were
passed in, and serves only to label them. In matplotlib's own calls, ``alpha=`` is the opacity.

matplotlib is an optional dependency, and is imported only when a new figure is needed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from momentreg.errors import MissingExtraError, NotApplicableError
from momentreg.inference.outcomes import ConfidenceSet
from momentreg.numerics.arrays import Array

# The dashed grey line that marks a value to compare with, such as zero.
_REFERENCE_LINE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "linestyle": "--"}
# The markers that tell several fits apart, and the share of a parameter's line that they fill.
_MARKERS = "osD^vP"
_MARKER_SPREAD = 0.6
# A histogram of n draws has the square root of n bins, within these limits.
_FEWEST_BINS = 10
_MOST_BINS = 60
# About how many contours a smooth term in two variables gets.
_N_CONTOURS = 12


def coefficients(
    frames: Mapping[str, pd.DataFrame], labels: Sequence[str], alpha: float, ax: Any
) -> Any:
    """Draw the estimates of one or more fits as points, with their intervals as horizontal bars.

    ``frames`` has a table for each fit, by its name in the legend. Each has the columns
    ``estimate``, ``lower`` and ``upper``, and a row for each of the parameters' ``labels``.
    """
    ax = _axes(ax)
    heights = np.arange(len(labels))
    n_fits = len(frames)
    handles = []
    for j, (name, frame) in enumerate(frames.items()):
        # The fits are spread evenly around each parameter's line, so that their bars stay apart.
        offset = _MARKER_SPREAD * (j - (n_fits - 1) / 2) / n_fits
        handle = ax.errorbar(
            frame.estimate,
            heights + offset,
            xerr=[frame.estimate - frame.lower, frame.upper - frame.estimate],
            fmt=_MARKERS[j % len(_MARKERS)],
            capsize=2,
            label=_escaped(name),
        )
        handles.append(handle)
    ax.axvline(0, **_REFERENCE_LINE)
    _label_from_top(ax, labels)
    ax.set(xlabel=f"Estimate and {_coverage(alpha)} interval")
    if n_fits > 1:
        # matplotlib hides a label that starts with an underscore, so the texts are set afterwards.
        legend = ax.legend(handles, ["-"] * n_fits)
        for text, name in zip(legend.get_texts(), frames):
            text.set_text(_escaped(name))
    return ax


def implied_probabilities(probabilities: pd.Series, n_labelled: int, ax: Any) -> Any:
    """Draw the probability that a likelihood fit gives each observation, relative to 1/n.

    The ``n_labelled`` observations that are furthest from 1/n are labelled with their index.
    """
    ax = _axes(ax)
    ratios = probabilities.to_numpy() * len(probabilities)
    ax.scatter(np.arange(len(ratios)), ratios, s=9, alpha=0.7)
    ax.axhline(1, **_REFERENCE_LINE)
    furthest_first = np.argsort(-np.abs(ratios - 1))
    for i in furthest_first[:n_labelled]:
        ax.annotate(
            _escaped(probabilities.index[i]),
            xy=(i, ratios[i]),
            xytext=(4, 2),
            textcoords="offset points",
            fontsize=8,
        )
    ax.set(xlabel="Observation", ylabel="Implied probability, relative to 1/n")
    return ax


def profile(values: Array, pvalues: Array, region: ConfidenceSet, estimate: float, ax: Any) -> Any:
    """Draw a test's p-value against the ascending null ``values`` of one parameter.

    ``region`` is the set of values that the test does not reject. Its intervals are shaded.
    """
    ax = _axes(ax)
    left, right = values[0], values[-1]
    ax.plot(values, pvalues, label=region.test)
    for j, (lower, upper) in enumerate(region.intervals):
        # One entry in the legend serves all the intervals, and they may be unbounded.
        label = f"{_coverage(region.alpha)} confidence set" if j == 0 else None
        ax.axvspan(max(lower, left), min(upper, right), alpha=0.15, label=label)
    ax.axhline(region.alpha, **_REFERENCE_LINE)
    ax.axvline(estimate, color="black", linewidth=0.8, label="Estimate")
    ax.set(
        xlabel=_escaped(region.parameter),
        ylabel="p-value",
        xlim=(left, right),
        ylim=(0, 1.3),  # This leaves room for the legend above the curve.
        yticks=np.linspace(0, 1, 6),
    )
    ax.legend(loc="upper right")
    return ax


def distribution(
    draws: pd.Series, estimate: float, limits: pd.Series, alpha: float, ax: Any
) -> Any:
    """Draw a histogram of one parameter's bootstrap draws, with its estimate and its two limits."""
    ax = _axes(ax)
    n_bins = min(_MOST_BINS, max(_FEWEST_BINS, int(len(draws) ** 0.5)))
    lower, upper = limits.to_numpy()
    ax.hist(draws, bins=n_bins, density=True, alpha=0.6)
    ax.axvline(estimate, color="black", label="Estimate")
    ax.axvline(lower, label=f"{_coverage(alpha)} percentile-t interval", **_REFERENCE_LINE)
    ax.axvline(upper, **_REFERENCE_LINE)
    ax.set(xlabel=_escaped(draws.name), ylabel="Density of the draws", ymargin=0.25)
    ax.legend(loc="upper right")
    return ax


def bounds(
    sizes: Array,
    curve: Array,
    marks: Mapping[str, float],
    null: float,
    min_size: float,
    label: str,
    alpha: float,
    ax: Any,
) -> Any:
    """Draw how a bias-aware interval widens as the moments are allowed to be more wrong.

    Parameters
    ----------
    sizes : array of n_sizes
        Ascending bounds on the size of the moments' violations.
    curve : array, 2 x n_sizes
        The estimate, and the half-width of its interval, at each size.
    marks : mapping
        Up to two sizes to mark with vertical lines, by their names in the legend.
    null : float
        The value to compare the interval with, drawn as a horizontal line.
    min_size : float
        The least size that the J test does not reject. Smaller sizes are shaded.
    label : str
        What is estimated, for the vertical axis.
    """
    ax = _axes(ax)
    estimates, half_widths = curve
    largest = sizes[-1]
    ax.plot(sizes, estimates, label="Estimate")
    lower, upper = estimates - half_widths, estimates + half_widths
    ax.fill_between(sizes, lower, upper, alpha=0.2, label=f"{_coverage(alpha)} interval")
    ax.axhline(null, **_REFERENCE_LINE)
    for (name, size), style in zip(marks.items(), ("-", ":")):
        ax.axvline(size, color="black", linewidth=1, linestyle=style, label=name)
    if min_size > 0:
        end = min(min_size, largest)
        ax.axvspan(0, end, color="0.5", alpha=0.2, linewidth=0, label="Rejected by J")
    ax.set(xlabel="Size of the violations", ylabel=_escaped(label), xlim=(0, largest))
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def quantiles(taus: list[float], curves: Mapping[str, pd.DataFrame], alpha: float, ax: Any) -> Any:
    """Draw the coefficients of a quantile regression against its quantiles ``taus``, with bands.

    ``curves`` has a table for each coefficient, by name. Each has the columns ``estimate``,
    ``lower`` and ``upper``, and a row for each quantile.
    """
    ax = _axes(ax)
    for name, curve in curves.items():
        (line,) = ax.plot(taus, curve.estimate, marker="o", markersize=3, label=_escaped(name))
        color = line.get_color()
        ax.fill_between(taus, curve.lower, curve.upper, alpha=0.2, color=color, linewidth=0)
    ax.axhline(0, **_REFERENCE_LINE)
    ax.set(xlabel="Quantile", ylabel=f"Estimate and {_coverage(alpha)} pointwise band")
    ax.legend()
    return ax


def moments(differences: pd.Series, critical: float, alpha: float, ax: Any) -> Any:
    """Draw how far each moment is from holding, over a band of plus and minus ``critical``.

    ``differences`` has each moment's distance from zero, with its sign and in standard errors. It
    is indexed by the moments' names.
    """
    ax = _axes(ax)
    band_label = f"{_coverage(alpha)} band"
    ax.axvspan(-critical, critical, color="0.5", alpha=0.15, linewidth=0, label=band_label)
    ax.axvline(0, **_REFERENCE_LINE)
    ax.plot(differences.to_numpy(), np.arange(len(differences)), "o")
    _label_from_top(ax, list(differences.index))
    ax.set(xlabel="Gap, in standard errors of the data's moment")
    ax.legend()
    return ax


def smooth(frame: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """Draw a smooth term: a curve with its band for one variable, or filled contours for two.

    ``frame`` has a row for each point of a grid. Its columns are the term's variables, and then the
    estimate, its standard error, and the lower and upper limits.
    """
    # The columns are taken by position, as a variable may itself be named "estimate" or "lower".
    *variables, estimates, _, lower, upper = (column for _, column in frame.items())
    if len(variables) > 2:
        raise NotApplicableError(
            "A smooth term in more than two variables cannot be drawn. For its values as numbers, "
            "use smooth(name, at=...)."
        )
    ax = _axes(ax)
    term = _escaped(f"s({', '.join(variable.name for variable in variables)})")
    if len(variables) == 2:
        x, y = variables
        contours = ax.tricontourf(x, y, estimates, _N_CONTOURS)
        ax.figure.colorbar(contours, ax=ax, label=term)
        ax.set(xlabel=_escaped(x.name), ylabel=_escaped(y.name))
        return ax
    (x,) = variables
    ax.plot(x, estimates, label="Estimate")
    ax.fill_between(x, lower, upper, alpha=0.2, label=f"{_coverage(alpha)} pointwise band")
    ax.set(xlabel=_escaped(x.name), ylabel=term)
    ax.legend()
    return ax


def _axes(ax: Any) -> Any:
    """The given axes, or those of a new figure if ``ax`` is None."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise MissingExtraError(
            "Plots need matplotlib. Install it, or the extra momentreg[plot]."
        ) from None
    _, new_axes = pyplot.subplots(layout="constrained")
    return new_axes


def _label_from_top(ax: Any, labels: Sequence[str]) -> None:
    """Label the heights 0, 1, ... of the vertical axis, and turn it so that 0 is at the top."""
    ax.set_yticks(np.arange(len(labels)), [_escaped(label) for label in labels])
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


def _escaped(name: Any) -> str:
    """A name on one line, with its dollar signs escaped: two of them would start mathematics."""
    return " ".join(str(name).splitlines()).replace("$", r"\$")


def _coverage(alpha: float) -> str:
    """An interval's coverage as text: "95%" for an ``alpha`` of 0.05."""
    return f"{100 * (1 - alpha):g}%"
