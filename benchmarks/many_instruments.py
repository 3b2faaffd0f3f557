"""Coverage of 95% sets in judge designs, and with one weak instrument."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
from scipy import special

import momentreg as mr
from benchmarks.report import Run, percent
from tests.simulated.designs import shared

DESIGNS = (
    "leniency SD 0.5",
    "leniency SD 0.2",
    "100 weeks absorbed too",
    "clusters of 5",
    "effect 1 + 3v",
)


def judges(design: str, rng: np.random.Generator) -> list[float]:
    """x = 1{l + v > 0} for leniency l, and y = effect x + (0.6 v + 0.8 e)(0.5 + Phi(l))."""
    judge, shift = np.repeat(np.arange(100), 20), np.arange(2000) // 5
    leniency = rng.normal(0, 0.2 if "0.2" in design else 0.5, 100)[judge]
    v, e = (shared(rng, shift, 0.3 * ("clusters" in design)) for _ in range(2))
    x, slope = 1.0 * (leniency + v > 0), 3 * ("effect" in design)
    y = (1 + slope * v) * x + (0.6 * v + 0.8 * e) * (0.5 + special.ndtr(leniency))
    data = pd.DataFrame({"y": y, "x": x, "judge": judge, "court": judge // 5, "shift": shift})
    data["week"] = rng.integers(100, size=2000)
    # UJIVE's limit, from each judge's means: E x = Phi(l), and E vx = phi(l).
    propensity = special.ndtr(leniency).reshape(20, -1)
    moved = (propensity - propensity.mean(axis=1, keepdims=True)).ravel()
    truth = 1 + slope * (moved @ np.exp(-(leniency**2) / 2)) / np.sqrt(2 * np.pi) / (moved @ moved)
    model = mr.Model("y ~ [x ~ C(judge)]", data, absorb="court" + " + week" * ("week" in design))
    options, null = {"cluster": "shift"} if "clusters" in design else {}, {"x": truth}
    plain, ujive = model.fit("2sls", **options), model.fit("ujive", **options)
    others = model.fit("ujive", misspecified=True, **options), model.fit("liml", cov_type="bekker")
    tests = [*(fit.wald_test(null) for fit in (plain, ujive, *others))]
    tests.append(ujive.weak_iv_test(null, "jar"))
    return [
        ujive.strength_test().statistic,
        *(fit.params["x"] - truth for fit in (plain, ujive)),
        *(test.pvalue > 0.05 for test in tests),
        ujive.j_test().pvalue <= 0.05,
    ]


def judge_rows(run: Run) -> Iterator[list[str]]:
    for seed, design in enumerate(DESIGNS):
        found = run.outcomes(partial(judges, design), 1000, seed)
        strength, plain, ujive = np.nanmedian(found[:, :3], axis=0)
        yield [design, f"{strength:.1f}", f"{plain:.2f}; {ujive:.2f}", *percent(found[:, 3:])]


def one_instrument(mean: float, rng: np.random.Generator) -> list[float]:
    z, u, v = rng.standard_normal((3, 500))
    x = mean / 500**0.5 * z + 0.95 * u + (1 - 0.95**2) ** 0.5 * v
    fit = mr.Model("y ~ [x ~ z]", {"y": u, "x": x, "z": z}).fit("2sls")
    rejects = fit.wald_test({"x": 0}).pvalue <= 0.05
    return [fit.strength_test("simplified").statistic, rejects, 0 not in fit.conf_set("x", "tf")]


def tf_rows(run: Run) -> Iterator[list[str]]:
    for seed, mean in enumerate((1.1, 2.25, 4.6)):
        found = run.outcomes(partial(one_instrument, mean), 2000, seed)
        yield [f"{np.median(found[:, 0]):.1f}", *percent(found[:, 1:])]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = ["Design", "F-tilde", "Median bias: 2SLS; UJIVE", "2SLS", "UJIVE", "`misspecified`"]
    run.table("judges", [*header, "Bekker", "JAR", "Jackknife J"], judge_rows(run))
    run.table("tf", ["Median F", "t", "tF"], tf_rows(run))
