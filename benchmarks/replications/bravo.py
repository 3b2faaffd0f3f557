"""Bravo's two-step estimators: the printed partially linear design, and four replacements."""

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

METHODS = ("et", "etel", "el", "gmm")
SMOOTHS = "s(x21, df=5) + s(x22, df=5)"

# Pseudo-true values by quadrature or from very large samples, in the order of METHODS.
TARGETS = {
    "PLA-C": (0.5,) * 4,
    "PLA-M": (0.5954, 0.5932, 0.5940, 0.6021),
    "QIF-C": (2.0,) * 4,
    "QIF-M": (2.730, 2.7285, 2.746, 2.755),
}
# The paper's standard deviations in its Tables 3 (correct) and 4 (misspecified).
PRINTED = {
    (3, 100): ".188 .190 .190 .246",
    (3, 400): ".098 .094 .092 .106",
    (4, 100): ".232 .227 .690 .512",
    (4, 400): ".133 .124 .600 .400",
}


def draw_printed(rng: np.random.Generator, n: int, table: int) -> pd.DataFrame:
    x21, x22, x3, x4 = rng.uniform(0, 2, (4, n))
    e1, e2 = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], n).T
    x = x3 + 3 * x4 + e2
    y = 0.5 * x + np.exp(-x21) + np.sin(np.pi * x22) + e1
    return pd.DataFrame(
        {"y": y, "x": x, "x21": x21, "x22": x22, "x3": x3 if table == 3 else 10 * e2, "x4": x4}
    )


def draw_linear(rng: np.random.Generator, n: int, wrong: bool) -> pd.DataFrame:
    (x21, x22, u3, u4), (e1, e2) = rng.uniform(0, 2, (4, n)), rng.uniform(-(3**0.5), 3**0.5, (2, n))
    x3, x4 = u3 + x21, u4 + x22**2 / 2
    x = x3 + 3 * x4 + e2
    y = 0.5 * x + np.exp(-x21) + np.sin(np.pi * x22) + 0.4 * e2 + 0.84**0.5 * e1
    return pd.DataFrame({"y": y, "x": x, "x21": x21, "x22": x22, "x3": x3 + wrong * e2, "x4": x4})


def draw_panel(rng: np.random.Generator, n: int, wrong: bool) -> pd.DataFrame:
    x, fresh, coin = rng.random((3, 10 * n))
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    error = rng.multivariate_normal(np.zeros(10), 0.5**lags, n).ravel()
    y = 2 * x + wrong * np.where(coin < 0.5, x, fresh) + np.sin(x) + error
    return pd.DataFrame(
        {"y": y, "x": x, "x2": np.sin(x) + rng.normal(size=10 * n), "id": np.arange(10 * n) // 10}
    )


def fits(data: pd.DataFrame, robust_too: bool = True) -> dict[str, Any]:
    if "id" in data:
        model = mr.Model.qif(
            "y ~ 0 + x + offset(expect(x2, x, df=4))", data, entity="id", corr="ar1-boundary"
        )
    else:
        model = mr.Model(f"y ~ [x ~ x3 + x4] + {SMOOTHS}", data)
    out = {}
    for method in METHODS:
        fit = partial(
            model.fit,
            method,
            **({"weight_matrix": "identity"} if method == "gmm" and robust_too else {}),
        )
        out[method] = fit
        if robust_too:
            out[f"{method} robust"] = partial(fit, misspecified=True)
    return out


def printed_rows(run: Run) -> Iterator[list[object]]:
    for seed, ((table, n), printed) in enumerate(PRINTED.items()):
        draw = partial(draw_printed, n=n, table=table)
        found = mr.simulate(
            draw,
            partial(fits, robust_too=False),
            run.reps(1000),
            truth={"x": 0.5},
            seed=seed,
            n_jobs=run.jobs,
        )
        cells = (
            f"{paper} / {with_error(found.table.loc[m, 'x'], 'sd')}"
            for paper, m in zip(printed.split(), METHODS)
        )
        yield [f"Table {table}, n={n}", *cells, f"{found.table.loc[('et', 'x'), 'mean']:.3f}"]


def replacement_rows(run: Run) -> Iterator[list[object]]:
    for seed, (design, targets) in enumerate(TARGETS.items()):
        draw = partial(draw_linear if "PLA" in design else draw_panel, wrong=design.endswith("M"))
        truth = {
            m + end: {"x": target} for m, target in zip(METHODS, targets) for end in ("", " robust")
        }
        tables = [
            mr.simulate(
                partial(draw, n=n),
                fits,
                run.reps(1000),
                truth=truth,
                seed=1000 * seed + n,
                n_jobs=run.jobs,
            ).table.droplevel(1)
            for n in (100, 400)
        ]
        for method, target in zip(METHODS, targets):
            wanted = (
                (method, "bias"),
                (method, "sd"),
                (method, "coverage"),
                (f"{method} robust", "coverage"),
            )
            cells = (" / ".join(f"{table.loc[key]:.3f}" for table in tables) for key in wanted)
            yield [
                design,
                f"`{method}`",
                target,
                *cells,
                int(sum(table.loc[method, "failures"] for table in tables)),
            ]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    run.table(
        "bravo-printed",
        ["SD of the slope", *(f"`{m}`" for m in METHODS), "Mean of `et`"],
        printed_rows(run),
    )
    header = [
        "Design",
        "Method",
        "Pseudo-true",
        "Bias",
        "SD",
        "Ordinary coverage",
        "Robust coverage",
        "Failed",
    ]
    run.table("bravo-replacements", header, replacement_rows(run))
