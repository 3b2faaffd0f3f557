"""Dynamic panels: the coverage of intervals, the size of tests, and speed against plm's pgmm."""

from __future__ import annotations

import io
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run, percent
from tests.simulated.designs import autoregression

NAME = "lag(y, 1)"
CELLS = [
    (system, *cell) for system in (False, True) for cell in ((100, 0.5), (200, 0.5), (100, 0.8))
]
COVARIANCES = ({"windmeijer": False}, {}, {"misspecified": True})


def model(system: bool, size: int, alpha: float, span: int, rng: np.random.Generator) -> mr.Model:
    data = autoregression(rng, size, span, alpha)
    return mr.Model.dynamic(f"y ~ {NAME}", data, entity="i", time="t", system=system)


def covers(result: mr.Results, alpha: float) -> bool:
    return abs(result.params[NAME] - alpha) < 1.959964 * result.bse[NAME]


def by_gmm(system: bool, size: int, alpha: float, span: int, rng: np.random.Generator) -> list:
    own = model(system, size, alpha, span, rng)
    fits = [own.fit(**options) for options in COVARIANCES]
    tests = (fits[1].ar_test(2), fits[1].j_test())
    out = [fits[0].params[NAME] - alpha, *(covers(fit, alpha) for fit in fits)]
    return [*out, *(test.pvalue < 0.05 for test in tests)]


def by_el(system: bool, size: int, alpha: float, rng: np.random.Generator) -> list:
    own = model(system, size, alpha, 6, rng)
    try:
        fits = [own.fit("el", misspecified=flag) for flag in (False, True)]
    except mr.ConvergenceError:
        return [np.nan] * 3
    return [fits[0].params[NAME] - alpha, *(covers(fit, alpha) for fit in fits)]


def coverage_rows(run: Run) -> Iterator[list[str]]:
    for seed, cell in enumerate(CELLS):
        gmm = run.outcomes(partial(by_gmm, *cell, 6), 2000, seed)
        el = run.outcomes(partial(by_el, *cell), 500, seed)
        el = el[np.isfinite(el[:, 0])]
        yield [
            f"{'system' if cell[0] else 'difference'}, {cell[1]}, {cell[2]}",
            f"{np.median(gmm[:, 0]):.3f}",
            *percent(gmm[:, 1:4]),
            f"{np.median(el[:, 0]):.3f}",
            *percent(el[:, 1:]),
            *percent(gmm[:, [4]]),
        ]


def crowded_rows(run: Run) -> Iterator[list[str]]:
    for span in (10, 12, 15):
        found = run.outcomes(partial(by_gmm, False, 100, 0.5, span), 1000, span)
        yield [str((span - 1) * (span - 2) // 2), *percent(found[:, [1, 2, 3, 5]])]


PGMM = """
suppressMessages(library(plm))
data <- pdata.frame(read.csv(commandArgs(TRUE)[1]), index = c("i", "t"))
formula <- y ~ lag(y, 1) + w + z | lag(y, 2:99) + lag(w, 1:99)
seconds <- system.time(out <- summary(pgmm(formula, data, model = "twosteps"), robust = TRUE))
cat(seconds[["elapsed"]], out$coefficients[1:3, 1:2])
"""


def with_regressors(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data = autoregression(rng, size, 10, 0.5)
    return data.assign(w=autoregression(rng, size, 10, 0.6).y, z=rng.standard_normal(len(data)))


def ours(data: pd.DataFrame) -> mr.Results:
    options = {"entity": "i", "time": "t", "predetermined": "w", "time_effects": True}
    result = mr.Model.dynamic(f"y ~ {NAME} + w + z", data, **options).fit()
    result.summary().as_text()
    return result


def theirs(data: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "panel.csv", index=False)
        printed = subprocess.run(
            ["Rscript", "-e", PGMM.strip().replace("\n", ";"), path],
            capture_output=True,
            text=True,
            check=True,
        )
    return np.loadtxt(io.StringIO(printed.stdout))


def speed_rows(run: Run) -> Iterator[list[str]]:
    for size in (1000,) if run.quick else (1000, 10_000, 100_000):
        data, seconds = with_regressors(size), []
        for _ in range(5):
            start = time.perf_counter()
            result = ours(data)
            seconds.append(time.perf_counter() - start)
        tracemalloc.start()
        ours(data)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        compared = ["", ""]
        if size <= 10_000:
            peer, *values = theirs(data)
            np.testing.assert_allclose([*result.params[:3], *result.bse[:3]], values, atol=1e-6)
            compared = [f"{peer:.1f}", f"{peer / np.median(seconds):.0f}"]
        yield [
            f"{size:,}",
            str(result.n_instruments),
            f"{np.median(seconds):.3f}",
            f"{peak / 1e6:.0f}",
            *compared,
        ]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    kinds = ["Uncorrected", "Windmeijer", "Doubly corrected"]
    header = [
        "Model, N, alpha",
        "Bias",
        *kinds,
        "EL bias",
        "EL",
        "EL, misspecified",
        "AR(2) rejects",
    ]
    run.table("dynamic-coverage", header, coverage_rows(run))
    run.table("dynamic-crowded", ["Instruments", *kinds, "J rejects"], crowded_rows(run))
    run.table(
        "dynamic-speed",
        ["Entities", "Instruments", "Seconds", "MB", "pgmm, seconds", "Ratio"],
        speed_rows(run),
    )
