"""Shi's averaging estimator in the design of the paper's section 5."""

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
from benchmarks.report import Run

N, BETA = 1000, np.array([4.0, 3.0, 2.0, 1.0])
SLOPES = [f"a{j}" for j in range(4)]
POWERS = [(a, c) for a in range(5) for c in range(5 - a) if (a, c) not in ((0, 0), (1, 0))]
SERIES = "y ~ " + " + ".join([*SLOPES, *(f"p{j}_{a}{c}" for j in range(4) for a, c in POWERS)])
LINEAR = "y ~ " + " + ".join([*SLOPES, *(f"p{j}_01" for j in range(4))])

# The paper's rejection rates in percent: semiparametric, naive and two-step size; two-step power.
PRINTED = {
    0.0: "9.3 9.2 1.7 21.6",
    0.2: "9.5 19.8 2.5 35.4",
    0.4: "9.9 15.9 4.6 37.2",
    0.8: "9.8 11.5 6.0 33.2",
    1.3: "10.0 10.7 6.2 31.1",
}


def draw(rng: np.random.Generator, rho: float) -> pd.DataFrame:
    covariance = 0.25 * np.eye(8) + 0.05 * np.kron([[0, 1], [1, 0]], np.ones((4, 4)))
    first, second = np.hsplit(rng.multivariate_normal(np.full(8, 2.0), covariance, N), 2)
    j = np.arange(1, 5)
    y = first @ BETA + second.sum(axis=1) + rho * (np.exp(second) @ j + first * second @ (4 + j))
    columns = {
        f"p{i}_{a}{c}": first[:, i] ** a * second[:, i] ** c for i in range(4) for a, c in POWERS
    }
    return pd.DataFrame({"y": y + rng.normal(0, 0.5, N), **dict(zip(SLOPES, first.T)), **columns})


def outcomes(data: pd.DataFrame, intervals: bool) -> dict[str, Any]:
    robust, restricted = (mr.Model(formula, data).fit("2sls") for formula in (SERIES, LINEAR))
    mixed = mr.average(robust, restricted, params=SLOPES)

    def rejects(limits: pd.DataFrame, value: float) -> bool:
        return not limits.loc["a0", "lower"] <= value <= limits.loc["a0", "upper"]

    if intervals:
        limits = mixed.conf_int()
        return {"size": rejects(limits, 4), "power": rejects(limits, 0)}
    return {
        "average": ((mixed.params - BETA) ** 2).sum(),
        "robust": ((robust.params[SLOPES] - BETA) ** 2).sum(),
        "weight": mixed.weight,
        "semiparametric": rejects(robust.conf_int(), 4),
        "naive": rejects(mixed.conf_int(kind="naive"), 4),
    }


def rows(run: Run) -> Iterator[list[object]]:
    for rho, printed in PRINTED.items():
        values, two_step = (
            mr.simulate(
                partial(draw, rho=rho),
                partial(outcomes, intervals=flag),
                run.reps(reps),
                seed=0,
                n_jobs=run.jobs,
            ).estimates.droplevel(1, axis=1)
            for flag, reps in ((False, 1500), (True, 400))
        )
        ratio = values["average"].mean() / values["robust"].mean()
        error = (values["average"] - ratio * values["robust"]).sem() / values["robust"].mean()
        rates = (values["semiparametric"], values["naive"], two_step["size"], two_step["power"])
        cells = (
            f"{paper} / {100 * rate.mean():.1f} ({100 * rate.sem():.1f})"
            for paper, rate in zip(printed.split(), rates)
        )
        yield [rho, f"{ratio:.3f} ({error:.3f})", f"{values['weight'].mean():.3f}", *cells]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "rho",
        "MSE ratio",
        "Mean weight",
        "Semiparametric size",
        "Naive size",
        "Two-step size",
        "Two-step power",
    ]
    run.table("shi", header, rows(run))
