"""How the cautions do on real data, with a treatment or an instrument that has no effect.

The rules were tuned on half of the designs in ``placebo_designs``. The other half is held out.
Name "placebo-tuning" or "placebo-held-out" to run one half alone.
"""

from __future__ import annotations

import statistics
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks import placebo_designs
from benchmarks.placebo_designs import Placebo
from benchmarks.report import Run
from momentreg.errors import quietly
from momentreg.inference.cautions.records import Remedy
from tests.simulated import following

TESTS = Path(__file__).with_suffix(".csv")
SAMPLES = 500
PILOT = 40
# A test is unsound above the first size, and sound up to the second.
UNSOUND, SOUND = 11, 8


class Plan(NamedTuple):
    """From a pilot: the usual ``remedy`` of a test, and the ``shift`` that makes its null false."""

    remedy: Remedy | None
    shift: float


def fitted(model: mr.Model, options: Mapping[str, Any]) -> mr.Results | None:
    try:
        return model.fit(**options)
    except mr.MomentRegError:
        return None


def plan(design: Placebo, options: Mapping[str, Any], seed: int, samples: int) -> Plan:
    """The cure that a test's cautions name most often, if a quarter of the samples name one."""
    estimates = []
    cures = {}
    codes = []
    for j in range(samples):
        result = fitted(design.model(design.draw(np.random.default_rng([seed, j]))), options)
        if result is None:
            continue
        estimates.append(result.params[design.parameter])
        cure = following.cure_of(result.wald_test({design.parameter: 0}))
        if cure is not None:
            codes.append(cure.code)
            cures[cure.code] = cure
    remedy = cures[statistics.mode(codes)] if 4 * len(codes) >= samples else None
    return Plan(remedy, following.shift_for_power(np.array(estimates)))


def outcomes(position: int, plans: list[Plan], rng: np.random.Generator) -> list[list[float]]:
    """For each fit: the arguments of ``following.rates``."""
    design = placebo_designs.DESIGNS[position]
    data = design.draw(rng)
    model = design.model(data)
    lines = np.full((len(plans), 6), np.nan)
    for line, options, (remedy, shift) in zip(lines, design.fits.values(), plans):
        result = fitted(model, options)
        if result is None:
            continue
        nulls = [{design.parameter: 0}, {design.parameter: shift}]
        tests = [result.wald_test(null) for null in nulls]
        is_cautioned = following.is_cautioned(tests[0])
        is_silent = tests[0].pvalue <= 0.05 and not is_cautioned
        line[:4] = is_cautioned, is_silent, tests[0].pvalue, tests[1].pvalue
        if remedy is None:
            continue
        try:
            refit = following.run(remedy.start, result, data)
            seed = int(rng.integers(2**32))
            line[4:] = [following.pvalue_after(refit, remedy.test, null, seed) for null in nulls]
        except mr.MomentRegError:
            continue
    return lines.tolist()


def measured(run: Run, position: int) -> Iterator[dict[str, Any]]:
    """The rates of each of a design's tests, in percent."""
    design = placebo_designs.DESIGNS[position]
    seed = 2000 + position
    with quietly():
        plans = [plan(design, options, seed, run.reps(PILOT)) for options in design.fits.values()]
    samples = run.outcomes(partial(outcomes, position, plans), SAMPLES, seed)
    for j, (label, (remedy, _)) in enumerate(zip(design.fits, plans)):
        usable = samples[np.isfinite(samples[:, j, 2]), j]
        yield {
            "design": design.name,
            "data": design.source,
            "held_out": design.held_out,
            "fit": label,
            **following.rates(*usable.T),
            "advice": "" if remedy is None else remedy.code,
        }


def lines(run: Run, held_out: bool, tests: list[dict[str, Any]]) -> Iterator[list[str]]:
    """The table of one half. Each test's rates are also appended to ``tests``."""
    for position, design in enumerate(placebo_designs.DESIGNS):
        if design.held_out != held_out:
            continue
        for rates in measured(run, position):
            tests.append(rates)
            numbers = [rates[column] for column in following.RATES]
            cells = ["" if np.isnan(number) else f"{number:.0f}" for number in numbers]
            yield [design.name, rates["fit"], *cells]


def totals(tests: pd.DataFrame) -> Iterator[list[str]]:
    """How many tests fail silently, and how many sound ones usually get a caution."""
    for held_out, half in tests.groupby("held_out"):
        sound = half[half["size"] <= SOUND]
        cured = half.dropna(subset="remedy_size")
        yield [
            "held out" if held_out else "tuning",
            f"{(half['size'] > UNSOUND).sum()} of {len(half)}",
            f"{(half.silent > UNSOUND).sum()} of {len(half)}",
            f"{(sound.cautioned > 50).sum()} of {len(sound)}",
            f"{(cured.remedy_size > UNSOUND).sum()} of {len(cured)}",
        ]


HEADER = ["Design", "Fit", "Size", "Cautioned", "Silent", "Power", "Remedy's size", "Its power"]
TOTALS = [
    "Half",
    "Reject over 11%",
    "Do so with no caution",
    "Sound, but usually cautioned",
    "Remedies that reject over 11%",
]

if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    tests: list[dict[str, Any]] = []
    # The manual has only the totals. Each test's rates go to the CSV file.
    printing = replace(run, write=False)
    printing.table("placebo-tuning", HEADER, lines(run, False, tests))
    printing.table("placebo-held-out", HEADER, lines(run, True, tests))
    frame = pd.DataFrame(tests)
    replace(run, only=()).table("placebo", TOTALS, totals(frame))
    if run.write:
        frame.round(1).to_csv(TESTS, index=False)
