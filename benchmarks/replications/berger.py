"""Berger's conditional empirical likelihood: Table 1, the specification tests, and the rivals."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[2]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run, with_error

THETA = 1.25

# The paper's rejection rates in percent: EL and DL with mean 0, then with mean 1.
TABLE_1 = {
    -1: "60.6 32.2 99.7 80.7",
    -0.5: "21.1 14.7 72.5 33.2",
    0: "6.2 7.1 5.8 4.9",
    0.5: "22.7 11.8 74.9 32.6",
    1: "67.2 31.0 99.7 83.8",
}
# The paper's Table 2 with radius 5, at n = 100 and 500, where it has the design.
DESIGNS = {
    "true": ("8.7", "7.8"),
    "true, heteroskedastic": None,
    "true, lognormal errors": None,
    "false": ("51.6", "55.5"),
    "slightly false": None,
}


def draw_curve(rng: np.random.Generator, mean: float) -> pd.DataFrame:
    z = rng.normal(mean, 1, 100)
    return pd.DataFrame({"z": z, "y": THETA**2 * z + THETA * z**2 + rng.normal(size=100)})


def curve(data: pd.DataFrame) -> mr.Model:
    return mr.Model("y ~ theta^2 * z + theta * z^2", data, params={"theta": -3.0}, given="z")


def power(data: pd.DataFrame) -> dict[str, Any]:
    model, out = curve(data), {}
    kernel, orthant = (
        model.fit("smd", standardize=False, multistart=8),
        model.fit("dl", multistart=8),
    )
    for shift in TABLE_1:
        null = {"theta": THETA + shift / 10}
        out |= {
            f"el {shift}": partial(kernel.lr_test, null),
            f"dl {shift}": orthant.wald_test(null),
        }
    return out


def table_1(run: Run) -> Iterator[list[object]]:
    tables = [
        mr.simulate(
            partial(draw_curve, mean=mean), power, run.reps(1500), seed=mean, n_jobs=run.jobs
        ).table.droplevel(1)
        for mean in (0, 1)
    ]
    for shift, printed in TABLE_1.items():
        ours = [100 * table.loc[f"{test} {shift}"] for table in tables for test in ("el", "dl")]
        yield [
            shift,
            *(
                f"{paper} / {with_error(row, 'rejection', 1)}"
                for paper, row in zip(printed.split(), ours)
            ),
        ]


def rivals(data: pd.DataFrame) -> dict[str, Any]:
    model = curve(data)
    return {
        method: partial(model.fit, method, multistart=8)
        for method in ("dl", "smd", "optimal", "sel")
    }


def rival_rows(run: Run) -> Iterator[list[object]]:
    for mean in (0, 1):
        found = mr.simulate(
            partial(draw_curve, mean=mean),
            rivals,
            run.reps(300),
            truth={"theta": THETA},
            seed=2 + mean,
            n_jobs=run.jobs,
        )
        cells = (
            f"{with_error(100 * row, 'rmse', 2)}, {row['coverage']:.3f}"
            for _, row in found.table.iterrows()
        )
        yield [mean, *cells, found.failures.sum()]


def draw_bierens(rng: np.random.Generator, n: int, design: str) -> pd.DataFrame:
    z1, z2, u = (rng.normal(size=n) ** 2 - 1) / 2**0.5, rng.normal(1, 1, n), rng.normal(size=n)
    errors = {
        "true": 2.04**0.5 * u,
        "true, heteroskedastic": u * np.sqrt(0.1 + z1**2),
        "true, lognormal errors": np.exp(u) - np.exp(0.5),
        "false": z1 * z2 + 0.2 * u,
        "slightly false": 0.3 * z1 * z2 + 2.04**0.5 * u,
    }
    return pd.DataFrame({"z1": z1, "z2": z2, "y": z1 + z2 + errors[design]})


def specification(data: pd.DataFrame) -> dict[str, Any]:
    model, seed = (
        mr.Model("y ~ z1 + z2", data, given="z1 + z2"),
        int(data["y"].to_numpy().view(np.uint64)[0]),
    )
    kernel = model.fit().spec_test(seed=seed, reps=199)
    # With 199 draws, the exact 5% test also rejects at a p-value of 0.05.
    return {
        "icm": kernel.pvalue <= 0.05,
        "max": model.fit(standardize=False).spec_test("max-el", seed).pvalue <= 0.05,
    }


def specification_rows(run: Run) -> Iterator[list[object]]:
    for seed, (design, printed) in enumerate(DESIGNS.items()):
        tables = [
            100
            * mr.simulate(
                partial(draw_bierens, n=n, design=design),
                specification,
                run.reps(600),
                seed=1000 * seed + n,
                n_jobs=run.jobs,
            ).table.droplevel(1)
            for n in (100, 500)
        ]
        papers = [f"{value} / " for value in printed] if printed else ["", ""]
        kernel = [with_error(table.loc["icm"], "mean", 1) for table in tables]
        yield [
            design,
            *kernel,
            *(
                paper + with_error(table.loc["max"], "mean", 1)
                for paper, table in zip(papers, tables)
            ),
        ]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    run.table(
        "berger-1", ["l", "EL, mean 0", "DL, mean 0", "EL, mean 1", "DL, mean 1"], table_1(run)
    )
    run.table(
        "berger-rivals",
        ["Mean of Z", "`dl`", "`smd`", "`optimal`", "`sel`", "Failed"],
        rival_rows(run),
    )
    header = ["Model", "`icm`, n=100", "`icm`, n=500", "`max-el`, n=100", "`max-el`, n=500"]
    run.table("berger-specification", header, specification_rows(run))
