"""Size of 5% tests with few clusters, short series and spatial dependence."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
from scipy import signal, spatial

import momentreg as mr
from benchmarks.report import Run, rejections
from tests.simulated.designs import shared

SIZES = [6, 8, 11, 15, 20, 26, 36, 48, 65, 88, 118, 160]
UNEVEN = {"OLS": None, "OLS, three treated": None, "IV, pi = 1": 1.0, "IV, pi = 0.25": 0.25}
# The cluster sizes, the instruments, and whether these are lognormal.
CROWDED = {
    "15 uneven clusters": (np.geomspace(8, 120, 15).astype(int), 3, False),
    "30 clusters, 8 instruments": (np.full(30, 15), 8, False),
    "40 instruments, 400 rows": (np.ones(400, int), 40, False),
    "50 rows, 6 instruments": (np.ones(50, int), 6, False),
    "lognormal instruments, 300 rows": (np.ones(300, int), 4, True),
}


def uneven(design: str, rng: np.random.Generator) -> list[float]:
    group, pi = np.repeat(np.arange(12), SIZES), UNEVEN[design]
    z = 1.0 * (rng.permutation(12) < 3)[group] if "treated" in design else shared(rng, group, 0.5)
    u = shared(rng, group, 0.2) * np.sqrt((1 + z**2) / 2)
    x = z if pi is None else pi * z + 0.6 * u + 0.8 * shared(rng, group, 0.2)
    model = mr.Model("y ~ x" if pi is None else "y ~ [x ~ z]", {"y": u, "x": x, "z": z, "g": group})
    settings = ({}, {"small": True}, {"cov_type": "CR2"}, {"cov_type": "CR3"})
    fits, null = [model.fit("2sls", cluster="g", **own) for own in settings], {"x": 0}
    out = [*(fit.wald_test(null).pvalue for fit in fits), fits[0].wild_test(null).pvalue]
    return [*out, np.nan if pi is None else fits[0].wild_test(null, "ar").pvalue]


def uneven_rows(run: Run) -> Iterator[list[str]]:
    for seed, design in enumerate(UNEVEN):
        yield [design, *rejections(run.outcomes(partial(uneven, design), 2000, seed))]


def places(lat: np.ndarray, lon: np.ndarray, root: np.ndarray, rng: np.random.Generator) -> list:
    x, y = rng.standard_normal((2, len(lat))) @ root.T
    model = mr.Model("y ~ x", {"x": x, "y": y, "lat": lat, "lon": lon})
    fits = [model.fit("ols")]
    for kernel in ("bartlett", "uniform"):
        for cutoff in (150, 300):
            near = {"lat": "lat", "lon": "lon", "cutoff": cutoff, "kernel": kernel}
            fits.append(model.fit("ols", cov_type="conley", cov_kwds=near))
    return [fit.wald_test({"x": 0}).pvalue for fit in fits]


def conley_rows(run: Run) -> Iterator[list[str]]:
    lat, lon = np.random.default_rng(0).uniform((35, 0), (50, 20), (1000, 2)).T
    a, b = np.radians([lat, lon])
    points = np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])
    distance = 2 * 6371 * np.arcsin(spatial.distance.cdist(points, points) / 2)
    root = np.linalg.cholesky(0.5 * np.exp(-distance / 50) + 0.5 * np.eye(1000))
    yield rejections(run.outcomes(partial(places, lat, lon, root), 6000, 0))


def series(rng: np.random.Generator) -> mr.Model:
    shocks = signal.lfilter([(1 - 0.75**2) ** 0.5], [1, -0.75], rng.standard_normal((5, 170)))
    z1, z2, z3, u, v = shocks[:, 50:]
    data = {"z1": z1, "z2": z2, "z3": z3, "x": z1 + z2 + z3 + 0.6 * u + 0.8 * v, "y": u}
    return mr.Model("y ~ [x ~ z1 + z2 + z3]", data)


def serial(cov_type: str, rng: np.random.Generator) -> list[float]:
    model, null = series(rng), {"x": 0}
    plain, gmm = (model.fit(method, cov_type=cov_type) for method in ("2sls", "gmm"))
    tests = (plain.wald_test(null), gmm.wald_test(null), gmm.j_test(), gmm.weak_iv_test(null))
    return [test.pvalue for test in tests]


def cosine_rows(run: Run) -> Iterator[list[str]]:
    for cov_type in ("HAC", "EWC"):
        yield [cov_type, *rejections(run.outcomes(partial(serial, cov_type), 2000, 0))]


def crowded(design: str, rng: np.random.Generator) -> tuple[mr.Model, dict[str, str]]:
    if design not in CROWDED:
        return series(rng), {"cov_type": "HAC"}
    sizes, width, skewed = CROWDED[design]
    group = np.repeat(np.arange(len(sizes)), sizes)
    z = np.array([shared(rng, group, 0.3) for _ in range(width)])
    z = (np.exp(z) - np.exp(0.5)) / 2.16 if skewed else z
    u = shared(rng, group, 0.3) * (np.sqrt((1 + z[0] ** 2) / 2) if skewed else 1)
    x = z.sum(axis=0) / width**0.5 + 0.6 * u + 0.8 * shared(rng, group, 0.3)
    names = [f"z{j}" for j in range(width)]
    data = pd.DataFrame({"y": u, "x": x, "g": group, **dict(zip(names, z))})
    options = {"cluster": "g"} if sizes.max() > 1 else {}
    return mr.Model(f"y ~ [x ~ {' + '.join(names)}]", data), options


def overidentification(design: str, rng: np.random.Generator) -> list[float]:
    (model, options), out = crowded(design, rng), []
    for method in ("gmm", "el"):
        try:
            fit = model.fit(method, **options)
            out += [fit.j_test().pvalue, fit.j_test(reps=39, seed=rng).pvalue]
        except mr.ConvergenceError:
            out += [np.inf, np.inf]
    return out


def solved(pvalues: np.ndarray) -> list[str]:
    """Rejections among the samples that have an estimate."""
    return [rejections(column[~np.isinf(column), None])[0] for column in pvalues.T]


def bootstrap_rows(run: Run) -> Iterator[list[str]]:
    for seed, design in enumerate([*CROWDED, "HAC, 120 periods"]):
        yield [design, *solved(run.outcomes(partial(overidentification, design), 400, seed))]


def jackknife(design: str, rng: np.random.Generator) -> list[float]:
    (model, options), out = crowded(design, rng), []
    for method in ("2sls", "gmm", "el"):
        for cov_type in ("cluster", "CR3"):
            try:
                out.append(model.fit(method, cov_type=cov_type, **options).pvalues["x"])
            except (mr.ConvergenceError, mr.IdentificationError):
                out.append(np.inf)
    return out


def jackknife_rows(run: Run) -> Iterator[list[str]]:
    for seed, design in enumerate(list(CROWDED)[:2]):
        found = run.outcomes(partial(jackknife, design), 400, seed)
        yield [design, *solved(found), f"{100 * np.isinf(found[:, -1]).mean():.0f}"]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = ["Design", "Clustered", "`small`", "CR2", "CR3", "Wild t", "Wild AR"]
    run.table("few-clusters", header, uneven_rows(run))
    header = ["Robust", "Bartlett, 150 km", "300 km", "Uniform, 150 km", "300 km"]
    run.table("conley", header, conley_rows(run))
    run.table("cosines", ["Covariance", "t, 2SLS", "t, GMM", "J", "AR"], cosine_rows(run))
    run.table("bootstrap-j", ["Design", "GMM", "draws", "EL", "draws"], bootstrap_rows(run))
    header = ["Design", "2SLS", "CR3", "GMM", "CR3", "EL", "CR3", "EL's CR3 fails"]
    run.table("jackknife", header, jackknife_rows(run))
