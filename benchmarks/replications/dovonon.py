"""Dovonon's three-step Euclidean likelihood: Tables 1 and 2."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[2]))

import pandas as pd

import momentreg as mr
from benchmarks.report import Run, with_error
from tests.simulated import designs

METHODS = ("gmm", "eel", "3s", "m3s0", "m3s", "el", "etel", "et")

# The paper's figures, in the order of METHODS: bias, SD and IQR for Table 1; SD for Table 2.
TABLE_1 = {
    (2, 200): (
        ".013 .322 .029 .032 .030 .032 .032 .040",
        ".226 2.308 .457 .220 .205 .199 .199 .200",
        ".267 .276 .268 .266 .265 .262 .262 .263",
    ),
    (2, 500): (
        ".009 .071 .016 .014 .014 .014 .014 .017",
        ".129 .993 .316 .127 .127 .126 .126 .126",
        ".170 .171 .173 .171 .170 .169 .170 .170",
    ),
    (2, 1000): None,
    (3, 200): (
        ".015 .536 .052 .047 .042 .048 .046 .073",
        ".226 2.864 .721 .206 .207 .202 .203 .211",
        ".270 .314 .278 .270 .268 .265 .266 .274",
    ),
    (10, 200): (
        "-.082 2.163 .117 .093 .045 .137 .109 .239",
        ".247 5.597 1.203 .216 .217 .220 .217 .260",
        ".295 .766 .352 .282 .278 .288 .283 .330",
    ),
    (10, 500): (
        ".006 .416 .029 .050 .046 .058 .047 .111",
        ".130 2.036 1.040 .131 .129 .129 .129 .139",
        ".174 .246 .204 .178 .175 .175 .175 .188",
    ),
    (10, 1000): None,
}
TABLE_2 = {
    (1.0, 200): ".072 .072 .072 .072 .072 .072 .072 .072",
    (1.0, 1000): ".032 .032 .032 .032 .032 .032 .032 .032",
    (0.6, 200): ".108 .054 .141 .113 .105 .135 .119 .079",
    (0.6, 1000): ".058 .024 .055 .054 .052 .120 .084 .044",
    (0.8, 200): ".098 .062 .065 .065 .065 .083 .076 .068",
    (0.8, 1000): ".045 .028 .030 .030 .030 .055 .038 .031",
    (1.2, 200): ".090 .097 .206 .091 .090 .091 .090 .092",
    (1.2, 1000): ".040 .043 .093 .040 .040 .040 .040 .041",
    (1.4, 200): ".113 .147 .735 .113 .114 .116 .116 .123",
    (1.4, 1000): ".050 .067 .699 .050 .051 .051 .051 .054",
}


def fits(build: Any, first_step: Any, data: pd.DataFrame) -> dict[str, Any]:
    model = build(data)
    stepped = {"weight_matrix": first_step, **designs.globally(model, first_step)}
    return {
        method: partial(model.fit, method, **(stepped if method == "gmm" or "3s" in method else {}))
        for method in METHODS
    }


def beside(found: Any, column: str, printed: str | None) -> list[str]:
    papers = [f"{value} / " for value in printed.split()] if printed else [""] * len(METHODS)
    return [
        paper + with_error(found.table.loc[method, "theta"], column)
        for paper, method in zip(papers, METHODS)
    ]


def table_1(run: Run) -> Iterator[list[object]]:
    for seed, ((moments, n), printed) in enumerate(TABLE_1.items()):
        draw, fit = (
            partial(designs.draw_d, n=n, moments=moments),
            partial(fits, designs.model_d, "identity"),
        )
        found = mr.simulate(
            draw, fit, run.reps(600), truth={"theta": 3}, seed=seed, n_jobs=run.jobs
        )
        for j, (column, label) in enumerate((("bias", "bias"), ("sd", "SD"), ("iqr", "IQR"))):
            yield [
                "" if j else f"K={moments}, n={n}",
                label,
                *beside(found, column, printed and printed[j]),
            ]
        yield ["", "failed", *found.failures[list(METHODS)]]


def table_2(run: Run) -> Iterator[list[object]]:
    for seed, ((sd, n), printed) in enumerate(TABLE_2.items()):
        draw, fit = (
            partial(designs.draw_m, n=n, sd=sd),
            partial(fits, designs.model_m, designs.FIRST_STEP_M),
        )
        found = mr.simulate(
            draw, fit, run.reps(600), truth={"theta": 0}, seed=seed, n_jobs=run.jobs
        )
        yield [
            f"{'C' if sd == 1 else f'M({sd})'}, n={n}",
            *beside(found, "sd", printed),
            found.failures.sum(),
        ]


if __name__ == "__main__":
    run, names = Run.from_arguments(__doc__), [f"`{method}`" for method in METHODS]
    run.table("dovonon-1", ["Design D", "", *names], table_1(run))
    run.table("dovonon-2", ["Design", *names, "Failed fits"], table_2(run))
