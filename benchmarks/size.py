"""Size of the 5% weak-instrument tests when the instruments are irrelevant."""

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

N = 1000
SETTINGS = {
    "unadjusted": {"cov_type": "unadjusted"},
    "robust": {},
    "cluster": {"cluster": "group"},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}},
}


def draw(rng: np.random.Generator, setting: str) -> pd.DataFrame:
    """Three irrelevant instruments, with errors that suit the covariance type."""
    shocks = rng.standard_normal((5, N + 1))
    group = np.arange(N) // 2
    if setting == "cluster":
        shocks[:, 1:] += rng.standard_normal((5, N))[:, group]
    if setting == "HAC":
        shocks[:, 1:] += 0.4 * shocks[:, :-1].copy()
    z1, z2, z3, u, v = shocks[:, 1:] / shocks[:, 1:].std()
    scale = 1.0 if setting == "unadjusted" else np.sqrt(0.3 + z1**2)
    x = (0.8 * u + 0.6 * v) * scale
    return pd.DataFrame({"z1": z1, "z2": z2, "z3": z3, "x": x, "y": x + u * scale, "group": group})


def tests(setting: str, data: pd.DataFrame) -> dict[str, Any]:
    result = mr.Model("y ~ [x ~ z1 + z2 + z3]", data).fit("2sls", **SETTINGS[setting])
    out = {kind: result.weak_iv_test({"x": 1}, kind) for kind in ("ar", "k", "clr")}
    return out | {"wald": result.wald_test({"x": 1})}


def rows(run: Run) -> Iterator[list[object]]:
    for seed, setting in enumerate(SETTINGS):
        found = mr.simulate(
            partial(draw, setting=setting),
            partial(tests, setting),
            run.reps(4000),
            seed=seed,
            n_jobs=run.jobs,
        )
        yield [setting, *(with_error(row, "rejection") for _, row in found.table.iterrows())]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    run.table("size", ["Covariance", "AR", "K", "CLR", "Wald"], rows(run))
