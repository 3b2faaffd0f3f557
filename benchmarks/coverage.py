"""Coverage of 95% intervals around the pseudo-true value, in misspecified models."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run, with_error
from tests.simulated import designs
from tests.simulated.designs import draw_iv, model_iv

METHODS = ("gmm", "iterated", "et", "etel", "m3s")
N = 1000


def fits(build: Any, name: str, first_step: Any, data: pd.DataFrame) -> dict[str, Any]:
    model, out = build(data), {}
    for method in METHODS:
        options = {} if method in ("et", "etel") else {"weight_matrix": first_step}
        try:
            plain, robust = (
                model.fit(method, misspecified=flag, **options) for flag in (False, True)
            )
        except mr.ConvergenceError:
            continue
        out |= {
            f"{method} estimate": robust.params[name],
            f"{method} ordinary": plain.bse[name],
            f"{method} robust": robust.bse[name],
            f"{method} draw": partial(designs.one_draw, robust, name),
        }
    return out


def rows(run: Run) -> Iterator[list[object]]:
    cases = {
        "IV, mildly invalid": (partial(draw_iv, strength=0.5, invalid=0.15), model_iv, "x", None),
        "IV, badly invalid": (partial(draw_iv, strength=0.3, invalid=0.35), model_iv, "x", None),
        "M(0.8)": (partial(designs.draw_m, sd=0.8), designs.model_m, "theta", designs.FIRST_STEP_M),
        "M(1.2)": (partial(designs.draw_m, sd=1.2), designs.model_m, "theta", designs.FIRST_STEP_M),
    }
    for seed, (label, (draw, build, name, first_step)) in enumerate(cases.items()):
        truth = dict.fromkeys(METHODS, 0.0)
        if name == "x":
            population = build(draw(np.random.default_rng(99), 20_000 if run.quick else 8_000_000))
            truth = {method: population.fit(method).params["x"] for method in METHODS}
        fit = partial(fits, build, name, first_step)
        found = mr.simulate(partial(draw, n=N), fit, run.reps(2000), seed=seed, n_jobs=run.jobs)
        values = found.estimates.droplevel(1, axis=1)
        for method in METHODS:
            error = values[f"{method} estimate"].dropna() - truth[method]
            ratios = {
                kind: (error / values[f"{method} {kind}"]).dropna()
                for kind in ("ordinary", "robust")
            }
            rates = [(ratio.abs() < 1.959964).mean() for ratio in ratios.values()]
            rates.append(
                1 - designs.warp_speed_rejection(ratios["robust"], values[f"{method} draw"], 0.05)
            )
            scales = (truth[method], error.std(), values[f"{method} robust"].median())
            yield [
                label,
                f"`{method}`",
                *(f"{v:.3f}" for v in scales),
                *(f"{100 * rate:.1f}" for rate in rates),
                len(values) - len(error),
            ]


def larger_rows(run: Run) -> Iterator[list[object]]:
    """The cells that miss at n = 1,000, in larger samples."""
    mild = partial(draw_iv, strength=0.5, invalid=0.15)
    population = model_iv(mild(np.random.default_rng(99), 20_000 if run.quick else 8_000_000))
    cases = [
        ("IV, mildly invalid", "m3s", mild, model_iv, {"x": population.fit("m3s").params["x"]}),
        ("M(0.8)", "etel", partial(designs.draw_m, sd=0.8), designs.model_m, {"theta": 0.0}),
    ]
    for label, method, draw, build, truth in cases:
        fit = partial(robust_fit, build, method)
        for n in (5000, 50_000):
            found = mr.simulate(
                partial(draw, n=n), fit, run.reps(1000), truth=truth, seed=n, n_jobs=run.jobs
            )
            row, error = (
                found.table.loc["fit"].iloc[0],
                found.table.loc[("error", "value"), "median"],
            )
            ratios = (f"{row[column] / error:.2f}" for column in ("bias", "sd"))
            yield [label, f"`{method}`", f"{n:,}", *ratios, with_error(100 * row, "coverage", 1)]


def robust_fit(build: Any, method: str, data: pd.DataFrame) -> dict[str, Any]:
    result = build(data).fit(method, misspecified=True)
    return {"fit": result, "error": result.bse.iloc[-1]}


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "Design",
        "Method",
        "Pseudo-true",
        "SD",
        "Median robust SE",
        "Ordinary",
        "Robust",
        "Bootstrap",
        "Failed",
    ]
    run.table("coverage", header, rows(run))
    header = ["Design", "Method", "n", "Bias / median SE", "SD / median SE", "Robust coverage"]
    run.table("coverage-larger", header, larger_rows(run))
