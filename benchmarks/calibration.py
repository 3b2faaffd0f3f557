"""How often 5% tests reject a true null, how often they say so, and how their remedies do."""

from __future__ import annotations

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

from benchmarks.report import Run
from momentreg.errors import quietly
from tests.manual_tables import DOCS
from tests.simulated.calibration_designs import DESIGNS, Design
from tests.simulated.calibration_sample import Sample, advice_in, as_typed, cells

CELLS = Path(__file__).with_suffix(".csv")
OUTCOMES = ("size", "cautioned", "silent", "offered", "fit_cautioned", "remedy", "second_remedy")
_PILOT = 24


def usual_advice(design: Design, seed: int) -> list[str]:
    """For each cell, what its cautions say most often in a pilot, if a quarter name a remedy."""
    samples = [Sample(design, np.random.default_rng([seed, j])) for j in range(_PILOT)]
    out = []
    for method, small, test in cells(design):
        found = filter(None, (own.test(method, {"small": small}, test) for own in samples))
        said = list(filter(None, (advice_in(test.note) for _, test in found)))
        out.append(statistics.mode(said) if 4 * len(said) >= _PILOT else "")
    return out


def outcomes(design: Design, advice: list[str], rng: np.random.Generator) -> list[Any]:
    """For each cell, OUTCOMES. Its remedies are run in every sample, with a caution or without."""
    sample, out = Sample(design, rng), np.full((len(advice), len(OUTCOMES)), np.nan)
    for own, (method, small, test), text in zip(out, cells(design), advice):
        if (found := sample.test(method, {"small": small}, test)) is None:
            continue
        rejects, note = found[0] <= 0.05, found[1].note
        cautions = test == "t" and sample.fit(method, {"small": small}).cautions
        noted = "Caution:" in note
        own[:5] = rejects, noted, rejects and not noted, bool(advice_in(note)), bool(cautions)
        for j, (other, options, call) in enumerate(as_typed(text, method, test), 5):
            # These covariances and draws take no factor, so one fit serves both values of small.
            own_law = options.get("cov_type", "robust") != "robust" or call.endswith((")", "pairs"))
            call = test if test == "joint" and call == "t" else call
            cured = sample.test(other, {"small": small and not own_law} | options, call)
            own[j] = np.nan if cured is None else cured[0] <= 0.05
    return out.tolist()


def measured(run: Run, name: str) -> pd.DataFrame:
    """In percent, the cells that give a p-value in half of the samples."""
    design, seed = DESIGNS[name], 1000 + list(DESIGNS).index(name)
    with quietly():
        advice = usual_advice(design, seed)
    found = run.outcomes(partial(outcomes, design, advice), 500, seed)
    index = pd.MultiIndex.from_tuples(cells(design), names=["method", "small", "test"])
    known = np.isfinite(found).sum(axis=0)
    rates = 100 * np.nansum(found, axis=0) / np.where(known, known, np.nan)
    frame = pd.DataFrame(rates, index, OUTCOMES).round(1)
    frame = frame.assign(samples=known[:, 0], remedy_samples=known[:, 5], advice=advice)
    return frame[2 * frame.samples >= len(found)].reset_index().assign(design=name)


def row(own: pd.DataFrame) -> list[str]:
    over, remedy = own[own["size"] > 10], own[["remedy", "second_remedy"]].max(axis=None)
    return [
        own.design.iloc[0],
        f"{own['size'].min():.0f}-{own['size'].max():.0f}",
        f"{own.fit_cautioned[own.test == 't'].mean():.0f}",
        f"{over.cautioned.min():.0f}" if len(over) else "",
        f"{own.silent.max():.1f}",
        "" if np.isnan(remedy) else f"{remedy:.1f}",
    ]


def rows(run: Run, frames: list[pd.DataFrame]) -> Iterator[list[str]]:
    for name in DESIGNS:
        frames.append(measured(run, name))
        yield row(frames[-1])


def plot(frame: pd.DataFrame) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    offered = frame.dropna(subset="remedy")
    left.scatter(frame["size"], frame.cautioned, s=6, alpha=0.4)
    right.scatter(offered["size"], offered.remedy, s=6, alpha=0.4)
    left.set(ylabel="Samples with a caution, %")
    right.set(ylabel="Size after the remedy, %", ylim=(0, 20))
    right.axhline(5, color="0.4", linewidth=0.8)
    for ax in (left, right):
        ax.axvline(10, color="0.4", linewidth=0.8, linestyle="--")
        ax.set_xlabel("Size of a 5% test, %")
    figure.savefig(DOCS / "calibration.png", dpi=110)


HEADER = ["Design", "Size", "Fits cautioned", "Least cautioned", "Most silent", "Worst remedy"]

if __name__ == "__main__":
    run, frames = Run.from_arguments(__doc__), []
    run.table("calibration", HEADER, rows(run, frames))
    if run.write:
        every = pd.concat(frames).set_index("design")
        every.to_csv(CELLS)
        plot(every)
