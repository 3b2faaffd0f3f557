"""Zuo's adjusted score test (Tables A.1-A.3) and adaptive bootstrap (Tables B.1 and B.7)."""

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
from tests.simulated import designs

METHODS = ("el", "et", "cue")

# The thesis's sizes: adjusted EL, ET and CUE; the same unadjusted; and the 2SLS t test.
SCORE = {
    (200, 0.0): ".065 .062 .025 .065 .066 .023 .052",
    (200, 0.1): ".085 .078 .045 .067 .064 .015 .098",
    (200, 0.2): ".128 .128 .055 .091 .082 .010 .222",
    (500, 0.0): ".044 .043 .033 .040 .041 .030 .043",
    (500, 0.1): ".063 .073 .046 .093 .100 .065 .129",
    (500, 0.2): ".091 .109 .056 .171 .184 .083 .344",
    (1000, 0.0): ".044 .047 .043 .056 .058 .052 .053",
    (1000, 0.1): ".058 .058 .043 .148 .154 .125 .215",
    (1000, 0.2): ".115 .153 .094 .302 .334 .210 .576",
}
# Asymptotic, equal weights, EL weights, adaptive, and the overidentification test.
BOOTSTRAP = {
    ("B.1", 100): ".361 .062 .093 .090 .062",
    ("B.1", 200): ".267 .051 .095 .090 .048",
    ("B.7", 100): ".568 .059 .106 .061 .202",
    ("B.7", 200): ".473 .064 .159 .082 .221",
}


def draw_iv(rng: np.random.Generator, n: int, delta: float) -> pd.DataFrame:
    covariance = [[1, 0.6, delta], [0.6, 1, 0], [delta, 0, 1]]
    (u, v, doubtful), valid = (
        rng.multivariate_normal(np.zeros(3), covariance, n).T,
        rng.chisquare(2, n),
    )
    x = 0.5 * valid + 0.5 * doubtful + v
    return pd.DataFrame({"y": x + u, "x": x, "zv": valid, "zd": doubtful})


def score_tests(data: pd.DataFrame) -> dict[str, Any]:
    model, null, out = mr.Model("y ~ 0 + [x ~ zv + zd]", data), {"x": 1.0}, {}
    for method in METHODS:
        test = partial(model.fit(method).score_test, null)
        out[f"matched {method}"] = test(suspect=["zd"])
        out[f"plain {method}"] = test(suspect=["zd"], sigma="plain")
        out[f"unadjusted {method}"] = test(sigma="plain")
    return out | {"t": model.fit("2sls", cov_type="unadjusted").wald_test(null)}


def score_rows(run: Run) -> Iterator[list[object]]:
    for seed, ((n, delta), printed) in enumerate(SCORE.items()):
        found = mr.simulate(
            partial(draw_iv, n=n, delta=delta),
            score_tests,
            run.reps(3000),
            seed=seed,
            n_jobs=run.jobs,
        )
        rates = found.table["rejection"].droplevel(1)
        ours = {
            kind: " ".join(f"{rates[f'{kind} {m}']:.3f}"[1:] for m in METHODS)
            for kind in ("plain", "matched", "unadjusted")
        }
        paper = printed.split()
        yield [
            n,
            delta,
            " ".join(paper[:3]),
            ours["plain"],
            ours["matched"],
            " ".join(paper[3:6]),
            ours["unadjusted"],
            f"{paper[6]} / {f'{rates.t:.3f}'[1:]}",
        ]


def truncated(draw: Any, shape: tuple[int, ...], limit: float) -> np.ndarray:
    values = draw(size=shape)
    while (outside := np.abs(values) > limit).any():
        values[outside] = draw(size=outside.sum())
    return values


def draw_panel(rng: np.random.Generator, n: int, table: str) -> pd.DataFrame:
    """Four periods of an AR(1), or of a stationary AR(2) that the moments misdescribe."""
    if table == "B.1":
        effect, shocks = rng.normal(size=n), rng.chisquare(1, (3, n))
        series, (first, second) = (
            [np.zeros(n), effect / 0.6 + rng.normal(0, 0.84**-0.5, n)],
            (0.4, 0.0),
        )
    else:
        effect, shocks = (
            truncated(rng.normal, (n,), 4),
            truncated(partial(rng.chisquare, 1), (104, n), 16),
        )
        series, (first, second) = list(effect / 0.2 + truncated(rng.normal, (2, n), 4)), (0.6, 0.2)
    for shock in (shocks - 1) / np.sqrt(2):
        series.append(first * series[-1] + second * series[-2] + effect + shock)
    return pd.DataFrame(dict(zip(("y1", "y2", "y3", "y4"), series[-4:])))


PANEL = [
    "~ y2 * (y4 - y3) - rho * (y2 * (y3 - y2))",
    "~ y1 * (y4 - y3) - rho * (y1 * (y3 - y2))",
    "~ y1 * (y3 - y2) - rho * (y1 * (y2 - y1))",
    "~ (y3 - y2) * y4 - rho * ((y3 - y2) * y3)",
    "~ (y2 - y1) * y3 - rho * ((y2 - y1) * y2)",
]


def panel_tests(null: float, data: pd.DataFrame) -> dict[str, Any]:
    result = mr.Model(PANEL, data, params={"rho": 0.4}).fit("el", misspecified=True, multistart=3)
    draws = {
        kind: partial(designs.one_draw, result, "rho", kind) for kind in ("pairs", "el", "adaptive")
    }
    return {"t": (result.params["rho"] - null) / result.bse["rho"], "j": result.j_test(), **draws}


def bootstrap_rows(run: Run) -> Iterator[list[object]]:
    for seed, ((table, n), printed) in enumerate(BOOTSTRAP.items()):
        tests = partial(panel_tests, 0.4 if table == "B.1" else 0.3961)
        found = mr.simulate(
            partial(draw_panel, n=n, table=table), tests, run.reps(1000), seed=seed, n_jobs=run.jobs
        )
        values = found.estimates.droplevel(1, axis=1)
        rates = [(values["t"].dropna().abs() > 1.644854).mean()]
        rates += [
            designs.warp_speed_rejection(values["t"], values[kind], 0.1)
            for kind in ("pairs", "el", "adaptive")
        ]
        rates.append(found.table.loc[("j", "statistic"), "rejection"])
        yield [
            f"{table}, n={n}",
            *(f"{paper} / {rate:.3f}" for paper, rate in zip(printed.split(), rates)),
            found.failures.max(),
        ]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "n",
        "delta",
        "Adjusted: thesis",
        "`plain`",
        "`matched`",
        "Unadjusted: thesis",
        "`plain`",
        "t: thesis / ours",
    ]
    run.table("zuo-score", header, score_rows(run))
    header = [
        "Table",
        "Asymptotic",
        "`pairs`",
        "`el`",
        "`adaptive`",
        "Overidentification",
        "Failed",
    ]
    run.table("zuo-bootstrap", header, bootstrap_rows(run))
