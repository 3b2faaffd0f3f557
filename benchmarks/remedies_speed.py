"""Time and memory of the wild bootstrap, beside pyfixest's, and of UJIVE."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from pathlib import Path

# In place of this folder, whose coverage.py would hide the package that numba imports.
sys.path.pop(0)
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run
from benchmarks.scale import peak_bytes
from benchmarks.timing import shown, timed
from tests.simulated.designs import CONTROLS, wide_iv


def wild_row(n: int) -> list[str]:
    import pyfixest

    data, formula = wide_iv(n), f"z2 ~ z1 + e + {CONTROLS}"
    data["g"] = np.random.default_rng(0).integers(50, size=n)
    ours = mr.Model(formula, data).fit("ols", cluster="g")
    peer = pyfixest.feols(formula, data, vcov={"CRV1": "g"})
    own, test = timed(lambda: ours.wild_test({"z1": 0}, seed=0))
    theirs, other = timed(lambda: peer.wildboottest(param="z1", reps=9999, seed=0), 4)
    if abs(test.pvalue - float(other["Pr(>|t|)"])) > 0.03:
        raise AssertionError(f"The p-values differ: {test.pvalue} and {other}.")
    job = f"9,999 wild draws, {n:,} rows, 50 clusters"
    return [job, shown(own), f"pyfixest {shown(theirs)}: {theirs / own:.1f}x"]


def ujive_row(n: int) -> list[str]:
    rng = np.random.default_rng(0)
    judge, (age, v, e) = rng.integers(1000, size=n), rng.standard_normal((3, n))
    x = 1.0 * (rng.normal(0, 0.5, 1000)[judge] + v > 0)
    data = pd.DataFrame({"y": x + 0.6 * v + 0.8 * e, "x": x, "age": age, "judge": judge})
    data["court"], data["year"] = judge // 50, rng.integers(10, size=n)

    def job() -> object:
        model = mr.Model("y ~ age + [x ~ C(judge)]", data, absorb="court:year")
        return model.fit("ujive").summary()

    name = f"UJIVE with its summary, {n:,} rows, 1,000 judges, 200 absorbed cells"
    return [name, shown(timed(job)[0]), f"peak {peak_bytes(job) / 1e9:.2f} GB"]


def rows(run: Run) -> Iterator[list[str]]:
    yield wild_row(5_000 if run.quick else 100_000)
    yield ujive_row(20_000 if run.quick else 1_000_000)


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    run.table("remedies-speed", ["Job", "Time", "Peer, or memory"], rows(run))
