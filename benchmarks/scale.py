"""How time and memory grow with the sample, the number of draws and the number of jobs.

Memory is the peak of what is allocated during the job, so it leaves out the user's frame.
"""

from __future__ import annotations

import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run
from tests.simulated.designs import WIDE_IV, wide_iv


def seconds(job: Callable[[], Any], repeats: int = 2) -> float:
    def once() -> float:
        began = time.perf_counter()
        job()
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def peak_bytes(job: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def robust_fit(data: pd.DataFrame, method: str) -> pd.Series:
    return mr.Model(WIDE_IV, data).fit(method, misspecified=True).bse


def sample_rows(run: Run) -> Iterator[list[str]]:
    n = 20_000 if run.quick else 1_000_000
    small, large = wide_iv(n), wide_iv(10 * n)
    for method in ("gmm", "el", "etel"):
        first, second = (seconds(partial(robust_fit, data, method)) for data in (small, large))
        peak = peak_bytes(partial(robust_fit, large, method))
        yield [
            f"`{method}`",
            f"{first:.2f} s",
            f"{second:.1f} s",
            f"{second / first:.1f}",
            f"{peak / 1e9:.2f} GB",
            f"{peak / (8 * 30 * 10 * n):.2f}",
        ]


def kernel_rows(run: Run) -> Iterator[list[object]]:
    for count, n in ((2, 10_000), (2, 30_000), (2, 100_000), (5, 20_000)):
        n, rng = n // (10 if run.quick else 1), np.random.default_rng(0)
        data = pd.DataFrame(rng.standard_normal((n, count))).add_prefix("z")
        given, v = list(data), rng.standard_normal(n)
        data["x"] = data.sum(axis=1) + v
        data["y"] = 1 + data["x"] + 0.5 * v + rng.standard_normal(n)
        job = mr.Model("y ~ x", data, given=given).fit
        yield [count, f"{n:,}", f"{seconds(job):.2f} s", f"{peak_bytes(job) / 1e6:.0f} MB"]


def bootstrap_rows(run: Run) -> Iterator[list[str]]:
    result, reps = mr.Model(WIDE_IV, wide_iv(5000)).fit("el"), run.reps(3000)
    few, many = (
        peak_bytes(partial(result.bootstrap, count, seed=0)) / 1e6
        for count in (reps // 15, reps // 3)
    )
    yield [f"Peak memory, {reps // 15} and {reps // 3} draws", f"{few:.1f} MB and {many:.1f} MB"]
    one, two = (seconds(partial(result.bootstrap, reps, seed=0, n_jobs=jobs)) for jobs in (1, 2))
    yield [f"{reps} draws, one job and two", f"{one:.1f} s and {two:.1f} s: {one / two:.2f}x"]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "Method",
        "n = 1,000,000",
        "n = 10,000,000",
        "Growth",
        "Peak memory",
        "Peak over size of X and Z",
    ]
    run.table("scale-sample", header, sample_rows(run))
    run.table(
        "scale-kernel", ["Conditioning variables", "n", "Time", "Peak memory"], kernel_rows(run)
    )
    run.table("scale-bootstrap", ["EL bootstrap, n = 5,000", "Result"], bootstrap_rows(run))
