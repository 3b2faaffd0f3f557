"""How often 5% tests reject a true null, how often they say so, and how their remedies do."""

from __future__ import annotations

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

from benchmarks.report import Run
from momentreg.errors import quietly
from momentreg.inference.cautions.records import Remedy
from tests.manual_tables import DOCS
from tests.simulated import following
from tests.simulated.calibration_designs import DESIGNS, Design
from tests.simulated.calibration_sample import Cell, Sample, cells

CELLS = Path(__file__).with_suffix(".csv")
SAMPLES = 500
PILOT = 24
# To save time, only this share of the samples is examined fully. In the others, a caution is read
# only if its test rejects, and a remedy is not run if it fits again for each cluster or draw.
FULL_SHARE = 0.3


class Plan(NamedTuple):
    """From a pilot: each cell's usual remedy or None, and the shift that makes a null false."""

    remedies: list[Remedy | None]
    shift: float


def plan(design: Design, seed: int, size: int) -> Plan:
    """The remedy that each cell's cautions name most often, if a quarter of samples name one."""
    samples = [Sample(design, np.random.default_rng([seed, j])) for j in range(size)]
    remedies: list[Remedy | None] = []
    for cell in cells(design):
        # small=True seldom changes the advice, so those cells' remedies are not run.
        tests = [] if cell.small else [sample.outcome(cell) for sample in samples]
        cures = [cure for test in tests if test and (cure := following.cure_of(test))]
        by_code = {cure.code: cure for cure in cures}
        is_usual = 4 * len(cures) >= size
        remedies.append(by_code[statistics.mode(c.code for c in cures)] if is_usual else None)
    fits = filter(None, (sample.fit(cells(design)[0]) for sample in samples))
    shift = following.shift_for_power(np.array([fit.params.iloc[-1] for fit in fits]))
    return Plan(remedies, shift)


def is_slow(cell: Cell, remedy: Remedy) -> bool:
    """Whether a remedy refits a method that needs a search, for each cluster or draw."""
    draws = remedy.test is not None and remedy.test.name in ("bootstrap", "j_test")
    refits = "CR3" in remedy.start or (draws and "seed" in remedy.test.keywords)
    return refits and cell.method not in ("ols", "2sls", "liml")


def outcomes(design: Design, pilot: Plan, rng: np.random.Generator) -> list[list[float]]:
    """For each cell, the arguments of ``following.rates``. Power is measured for the t tests.

    A cell's remedy is run whether or not this sample has a caution.
    """
    sample = Sample(design, rng)
    is_full = rng.random() < FULL_SHARE
    lines = np.full((len(pilot.remedies), 6), np.nan)
    for line, cell, remedy in zip(lines, cells(design), pilot.remedies):
        if np.isnan(pvalue := sample.pvalue(cell)):
            continue
        outcome = sample.outcome(cell)
        if is_full:
            line[0] = following.is_cautioned(outcome)
        line[1:3] = pvalue <= 0.05 and not following.is_cautioned(outcome), pvalue
        if remedy is None or (is_slow(cell, remedy) and not is_full):
            continue
        line[4] = sample.pvalue_after(cell, remedy)
        if cell.test == "t":
            line[3] = sample.pvalue(cell, pilot.shift)
            line[5] = sample.pvalue_after(cell, remedy, pilot.shift)
    return lines.tolist()


def measured(run: Run, name: str) -> pd.DataFrame:
    """The rates in percent of those cells that give a p-value in half of the samples."""
    design = DESIGNS[name]
    seed = 1000 + list(DESIGNS).index(name)
    with quietly():
        pilot = plan(design, seed, 4 if run.quick else PILOT)
    samples = run.outcomes(partial(outcomes, design, pilot), SAMPLES, seed)
    lines = []
    for j, (cell, remedy) in enumerate(zip(cells(design), pilot.remedies)):
        usable = samples[np.isfinite(samples[:, j, 2]), j]
        if 2 * len(usable) >= len(samples):
            counts = {"samples": len(usable), "remedy_samples": np.isfinite(usable[:, 4]).sum()}
            advice = "" if remedy is None else remedy.code
            rates = following.rates(*usable.T)
            lines.append({"design": name, **cell._asdict(), **rates, **counts, "advice": advice})
    return pd.DataFrame(lines).round(1)


def summary_line(name: str, frame: pd.DataFrame) -> list[str]:
    """A line of ``HEADER`` for some cells."""
    worst_remedy = frame.remedy_size.max()
    return [
        name,
        f"{frame['size'].min():.0f}-{frame['size'].max():.0f}",
        f"{frame.cautioned[frame.test == 't'].mean():.0f}",
        f"{frame.silent.max():.1f}",
        "" if np.isnan(worst_remedy) else f"{worst_remedy:.1f}",
    ]


def lines(run: Run, frames: list[pd.DataFrame]) -> Iterator[list[str]]:
    """A line for each design. Its cells are also appended to ``frames``."""
    for name in DESIGNS:
        frames.append(measured(run, name))
        yield summary_line(name, frames[-1])


def plot(frame: pd.DataFrame) -> None:
    from matplotlib.figure import Figure

    figure = Figure((8, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    left.scatter(frame["size"], frame.cautioned, s=6, alpha=0.4)
    right.scatter(frame["size"], frame.remedy_size, s=6, alpha=0.4)
    left.set(ylabel="Samples with a caution, %")
    right.set(ylabel="Size after the remedy, %", ylim=(0, 20))
    right.axhline(5, color="0.4", linewidth=0.8)
    for ax in (left, right):
        ax.axvline(10, color="0.4", linewidth=0.8, linestyle="--")
        ax.set_xlabel("Size of a 5% test, %")
    figure.savefig(DOCS / "calibration.png", dpi=110)


HEADER = ["Design", "Size", "t tests cautioned", "Most silent", "Worst remedy"]

if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    frames: list[pd.DataFrame] = []
    run.table("calibration", HEADER, lines(run, frames))
    if run.write:
        every = pd.concat(frames)
        every.to_csv(CELLS, index=False)
        plot(every)
