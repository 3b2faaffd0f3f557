"""How often 5% tests reject a true null, and how often they say that they may, design by design."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from scipy import signal

import momentreg as mr
from benchmarks.few_clusters import shared
from benchmarks.report import Run

METHODS = ("2sls", "liml", "gmm", "cue", "el", "etel")
TESTS = ("t", "J", "LR", "AR")


@dataclass(frozen=True)
class Design:
    """``spread`` is the largest cluster over the smallest, and ``f`` about the first-stage F."""

    n: int = 1000
    instruments: int = 3
    f: float | None = None
    clusters: int = 0
    spread: float = 1
    two_way: bool = False
    periods: int = 0
    rho: float | None = None
    controls: int = 0
    level_size: int = 0
    lognormal: bool = False
    nonlinear: bool = False


DESIGNS = {
    "1,000 rows": Design(),
    "200 clusters": Design(clusters=200),
    "nonlinear, 1,000 rows": Design(nonlinear=True),
    **{f"{n} rows": Design(n) for n in (200, 100, 50)},
    "nonlinear, 100 rows": Design(100, nonlinear=True),
    **{f"{c} clusters": Design(10 * c, clusters=c) for c in (80, 40, 20)},
    **{f"{c} uneven clusters": Design(750, clusters=c, spread=20) for c in (50, 15)},
    "30 clusters, 8 instruments": Design(450, 8, clusters=30),
    "nonlinear, 30 clusters": Design(450, clusters=30, nonlinear=True),
    **{f"two-way, {c} by {c}": Design(c * c, clusters=c, two_way=True) for c in (40, 14)},
    **{f"Driscoll-Kraay, {t} periods": Design(10 * t, periods=t) for t in (60, 9)},
    **{f"HAC, {n} periods, rho {r}": Design(n, rho=r) for n in (600, 120) for r in (0.3, 0.75)},
    **{f"{k} instruments, 400 rows": Design(400, k) for k in (10, 30)},
    **{f"{k} controls, 160 rows": Design(160, controls=k) for k in (10, 30)},
    **{f"absorbed levels of {t} rows": Design(600, level_size=t) for t in (10, 3)},
    **{f"lognormal, {n:,} rows": Design(n, lognormal=True) for n in (1500, 300)},
    **{f"F of {f}": Design(500, f=f) for f in (25, 8, 2)},
}


def draw(design: Design, rng: np.random.Generator) -> tuple[mr.Model, dict[str, Any]]:
    """A model whose slope on x is zero, and the covariance that suits it."""
    n, k, row = design.n, design.instruments, np.arange(design.n)
    groups = design.clusters or design.periods or n
    ends = np.cumsum(np.geomspace(1, design.spread, groups))
    g = np.searchsorted(ends * n / ends[-1], row + 0.5)
    shocks = np.array([shared(rng, g, 0.3) for _ in range(k + 2)])
    data, model, fit = {"g": g, "h": row % groups}, {}, {"cluster": "g"} if design.clusters else {}
    if design.two_way:
        shocks = (shocks + 0.5 * rng.standard_normal((k + 2, groups))[:, row % groups]) / 1.25**0.5
        fit = {"cluster": "g + h"}
    if design.periods:
        data["h"], model, fit = (
            row % 10,
            {"entity": "h", "time": "g"},
            {"cov_type": "driscoll-kraay"},
        )
    if design.rho is not None:
        shocks[:, 0] /= (1 - design.rho**2) ** 0.5
        shocks = signal.lfilter([(1 - design.rho**2) ** 0.5], [1, -design.rho], shocks)
        fit = {"cov_type": "HAC"}
    if design.level_size:
        data["h"], model = row // design.level_size, {"absorb": "h"}
    z, (u, v) = shocks[:k], shocks[k:]
    if design.lognormal:
        z = (np.exp(z) - np.exp(0.5)) / 2.16
        u = u * np.sqrt((1 + z[0] ** 2) / 2)
    slope = k**-0.5 if design.f is None else ((design.f - 1) / n) ** 0.5
    data |= {"y": u, "x": slope * z.sum(axis=0) + 0.6 * u + 0.8 * v}
    excluded = {f"z{j}": column for j, column in enumerate(z)}
    controls = {f"w{j}": rng.standard_normal(n) for j in range(design.controls)}
    data |= excluded | controls
    if design.nonlinear:
        model = {"instruments": list(excluded), "params": {"a": 0.0, "x0": 0.0}}
        return mr.Model("I(2 + y) ~ 2 * exp(a + x0 * x / 2)", data, **model), fit
    formula = f"y ~ {' + '.join(['1', *controls])} + [x ~ {' + '.join(excluded)}]"
    return mr.Model(formula, data, **model), fit


def tests_of(result: mr.Results) -> list[Any]:
    """Each test, or None where it is refused or fails. AR is the same after every method."""
    null, out = {result.params.index[-1]: 0}, []
    calls = [result.wald_test, lambda _: result.j_test(), result.lr_test, result.weak_iv_test]
    for call in calls[: 4 if result.method == "2sls" else 3]:
        try:
            out.append(call(null))
        except mr.MomentRegError:
            out.append(None)
    return [*out, None][:4]


def fits(design: Design, rng: np.random.Generator) -> Iterator[mr.Results | None]:
    model, options = draw(design, rng)
    for small in (False, True):
        for method in METHODS:
            try:
                yield model.fit(method, small=small, **options)
            except mr.MomentRegError:
                yield None


def sample(design: Design, rng: np.random.Generator) -> list[Any]:
    """By fit and test: whether it rejects, whether it has a caution, and whether its fit has."""
    out = np.full((2 * len(METHODS), len(TESTS), 3), np.nan)
    for own, result in zip(out, fits(design, rng)):
        noted = result is not None and bool(result.cautions)
        for cell, test in zip(own, [] if result is None else tests_of(result)):
            if test is not None and not np.isnan(test.pvalue):
                cell[:] = test.pvalue <= 0.05, "Caution:" in test.note, noted
    return out.tolist()


def row(name: str, found: np.ndarray) -> list[str]:
    """A cell is a method, a test and a value of ``small``, if half its samples give a p-value."""
    cells = found.reshape(len(found), -1, 3)
    cells = cells[:, np.isfinite(cells[..., 0]).mean(axis=0) >= 0.5]
    size, silent = (
        np.nanmean(x, axis=0) for x in (cells[..., 0], cells[..., 0] * (1 - cells[..., 1]))
    )
    noted = np.nanmean(cells[..., 1], axis=0)[size > 0.1]
    least = f"{100 * noted.min():.0f}" if len(noted) else ""
    sizes, fits_noted = (
        f"{100 * size.min():.0f}-{100 * size.max():.0f}",
        np.nanmean(found[:, :, 0, 2]),
    )
    return [
        name,
        sizes,
        f"{100 * fits_noted:.0f}",
        str(len(noted)),
        least,
        f"{100 * silent.max():.1f}",
    ]


def rows(run: Run) -> Iterator[list[str]]:
    for seed, (name, design) in enumerate(DESIGNS.items(), 100):
        yield row(name, run.outcomes(partial(sample, design), 500, seed))


HEADER = [
    "Design",
    "Size",
    "Fits with a caution",
    "Cells over 10",
    "Their least cautioned",
    "Most silent",
]

if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    run.table("calibration", HEADER, rows(run))
