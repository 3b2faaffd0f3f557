"""Coverage of quantile, Poisson, multi-step and minimum-distance models."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import momentreg as mr
from benchmarks.report import Run

Rng = np.random.Generator
QUANTILE_DESIGNS = [
    "exogenous, heteroskedastic",
    "three instruments, t(2) errors",
    "binary treatment and instrument, lognormal",
    "IV, exponential quantile function",
]
# Units and periods; or for gravity, countries and years.
PANELS = {
    "5,000 units by 2": (5000, 2),
    "2,000 by 5": (2000, 5),
    "1,000 by 10": (1000, 10),
    "500 by 20": (500, 20),
    "200 by 50": (200, 50),
    "100 by 100": (100, 100),
    "two-way gravity, 50 countries": (50, 1),
    "three-way gravity, 30 countries by 5 years": (30, 5),
}
CUTS = np.array([-1.0, -0.3, 0.3, 1.0])


def covers(result: Any, name: str, truth: float) -> bool:
    low, high = result.conf_int().loc[name]
    return bool(low <= truth <= high)


def shown(values: np.ndarray) -> str:
    return str(round(100 * np.nanmean(values)))


def quantile_design(name: str, n: int, tau: float, rng: Rng) -> tuple[str, dict, str, float]:
    """The formula, data, instruments and true slope."""
    *z, v, e = rng.standard_normal((5, n))
    u, d, data = 0.5 * v + 0.75**0.5 * e, 0.5 * sum(z) + v, dict(zip(("z1", "z2", "z3"), z))
    if name.startswith("exogenous"):
        d = rng.uniform(0, 2, n)
        return "y ~ d", {"d": d, "y": 1 + d + (1 + d / 2) * u}, "d", 1 + special.ndtri(tau) / 2
    if name.startswith("three"):
        y = 1 + d + stats.t.ppf(special.ndtr(u), 2)
        return "y ~ d", data | {"d": d, "y": y}, "z1 + z2 + z3", 1.0
    if name.startswith("binary"):
        offered = 1.0 * (z[0] > 0)
        d = offered * (v > -0.5)
        return "y ~ d", {"z": offered, "d": d, "y": d + np.exp(u)}, "z", 1.0
    return (
        "y ~ exp(index(d))",
        data | {"d": d, "y": np.exp(0.3 * d + u / 2)},
        "I(z1 + z2 + z3)",
        0.3,
    )


def has_root(data: dict, tau: float) -> bool:
    """For one instrument ``z``: whether its moment changes sign along a grid of slopes."""
    y, d = data["y"], data["d"]
    levels = tau + min(tau, 1 - tau) / 2 * np.array([-1, 1])
    h = np.ptp(np.quantile(y - d, levels)) / np.ptp(special.ndtri(levels)) * (2 / len(y)) ** (1 / 3)

    def moment(slope: float) -> float:
        def rows(a: float) -> np.ndarray:
            return special.ndtr((y - a - slope * d) / h) - 1 + tau

        return rows(optimize.brentq(lambda a: rows(a).sum(), -1e3, 1e3)) @ data["z"]

    values = [moment(slope) for slope in np.linspace(-20, 20, 401)]
    return min(values) < -1e-6 and max(values) > 1e-6


def quantile_sample(name: str, n: int, tau: float, rng: Rng) -> list[float]:
    """Whether the interval covers; whether the fit failed; whether it failed despite a root."""
    formula, data, instruments, truth = quantile_design(name, n, tau, rng)
    try:
        result = mr.Model.quantile(formula, data, tau, instruments=instruments).fit()
    except (mr.ConvergenceError, mr.IdentificationError):
        return [np.nan, True, "z" not in data or has_root(data, tau)]
    return [covers(result, "d", truth), False, False]


def quantile_rows(run: Run) -> Iterator[list[str]]:
    for seed, name in enumerate(QUANTILE_DESIGNS):
        found = np.array(
            [
                [
                    run.outcomes(partial(quantile_sample, name, n, tau), 400, 10 * seed + j)
                    for j, tau in enumerate((0.1, 0.5, 0.9))
                ]
                for n in (200, 2000)
            ]
        )
        cells = (" / ".join(shown(cell[:, 0]) for cell in size) for size in found)
        failed, with_root = found[..., 1].sum(), found[..., 2].sum()
        yield [name, *cells, f"{failed:.0f} of {found[..., 1].size:,}", f"{failed - with_root:.0f}"]


def poisson_sample(name: str, rng: Rng) -> list[float]:
    """The error of PPML and whether it covers; the same for IV-PPML, or NaN if it is refused."""
    units, periods = PANELS[name]
    if "gravity" in name:
        i, j, t = (a.ravel() for a in np.indices((units, units, periods)))
        i, j, t = (a[i != j] for a in (i, j, t))
        factors = {"origin": i * periods + t, "target": j * periods + t, "unit": i * units + j}
        absorb = list(factors)[: 2 + (periods > 1)]
    else:
        factors, absorb = {"unit": np.arange(units * periods) // periods}, ["unit"]
    effect = sum(rng.normal(0, 0.5, factors[a].max() + 1)[factors[a]] for a in absorb)
    z, v, e, other = rng.standard_normal((4, len(effect)))
    x, out = 0.7 * z + 0.5 * v + effect / 2, []
    for formula, shock in (("y ~ x", other), ("y ~ [x ~ z]", v)):
        y = np.exp(0.5 * x + effect + 0.7 * (0.5 * shock + 0.75**0.5 * e))
        try:
            model = mr.Model.poisson(formula, factors | {"y": y, "x": x, "z": z}, absorb=absorb)
        except mr.NotApplicableError:
            return [*out, np.nan, np.nan]
        result = model.fit(cluster="unit")
        out += [result.params["x"] - 0.5, covers(result, "x", 0.5)]
    return out


def poisson_rows(run: Run) -> Iterator[list[str]]:
    for seed, name in enumerate(PANELS):
        means = run.outcomes(partial(poisson_sample, name), 200, seed).mean(axis=0).reshape(2, 2)
        cells = (("refused", "") if np.isnan(b) else (f"{b:.3f}", shown(c)) for b, c in means)
        yield [name, *(cell for pair in cells for cell in pair)]


def heckman(rng: Rng) -> list[float]:
    x, z, v, e = rng.standard_normal((4, 1000))
    works = 1.0 * (0.3 + 0.5 * x + z + v > 0)
    result = mr.Model(
        {"select": "~ s * mills(g) - (1 - s) * mills(-g)", "wage": "y ~ m"},
        {"x": x, "z": z, "s": works, "y": np.where(works, 1 + x + 0.8 * v + 0.6 * e, np.nan)},
        define={"g": "index(x + z)", "m": "index(x) + lam * mills(g)"},
        params={"lam": 0},
        instruments={"select": "gradient(g)", "wage": "gradient(m)"},
        where={"wage": "s == 1"},
    ).fit()
    return [covers(result, "m:x", 1), covers(result, "lam", 0.8)]


def pricing(rng: Rng) -> list[float]:
    """Ten excess returns that ``1 - 0.3 (f - mu)`` prices, over 600 periods."""
    f, betas = rng.standard_normal(600), np.linspace(0.5, 1.5, 10)
    returns = {f"r{j}": beta * (0.3 + f) + rng.standard_normal(600) for j, beta in enumerate(betas)}
    result = mr.Model(
        {"mean": "~ f - mu", "price": "~ r * (1 - b * (f - mu))"},
        returns | {"f": f},
        each={"r": list(returns)},
        params={"mu": 0, "b": 0},
    ).fit("sequential", weight_matrix="hj-cov", misspecified=True)
    return [covers(result, "b", 0.3), result.hj_test().pvalue < 0.05]


def stacked_rows(run: Run) -> Iterator[list[str]]:
    slope, selection = run.outcomes(heckman, 400, 0).T
    yield ["Heckman, 1,000 rows: the slope is covered", shown(slope)]
    yield ["the same: `lam` is covered", shown(selection)]
    price, rejected = run.outcomes(pricing, 400, 1).T
    yield ["a true pricing model, 10 assets and 600 periods: b is covered", shown(price)]
    yield ["the same: `hj_test` rejects at 5%", shown(rejected)]


def smooth_moments(y: np.ndarray) -> np.ndarray:
    return np.column_stack([y, y**2, np.tanh(y), np.exp(-(y**2))])


def shares(y: np.ndarray) -> np.ndarray:
    return 1.0 * (y[:, None] < CUTS)


def outcomes(result: Any, name: str) -> list[float]:
    """No failure; the bias; whether 1 is covered; whether J rejects; whether t has a caution."""
    tests = result.j_test().pvalue < 0.05, bool(result.wald_test({name: 1}).note)
    return [False, result.params[name] - 1, covers(result, name, 1), *tests]


def simulated(moments: Any, size: int, stated: float, step: Any, rng: Rng) -> list[float]:
    model = mr.Model.from_moments(
        lambda theta, draws: moments(theta[0] + theta[1] * draws).mean(axis=0),
        moments(rng.standard_normal(500)),
        {"mu": 0.2, "sigma": 1.3},
        draws=rng.standard_normal(500 * size),
        simulations=stated,
        step=step,
    )
    try:
        result = model.fit()
    except mr.MomentRegError:
        return [True, *[np.nan] * 4]
    return outcomes(result, "sigma")


def variances(n: int, weights: str, rng: Rng) -> list[float]:
    rows = n / (n - 1) * ((y := rng.standard_t(5, (n, 10)) * 0.6**0.5) - y.mean(axis=0)) ** 2
    model = mr.Model.from_moments(lambda theta: np.repeat(theta, 10), rows, {"v": 1})
    result = model.fit() if weights == "optimal" else model.fit("onestep", weight_matrix=weights)
    return outcomes(result, "v")


def distance_rows(run: Run) -> Iterator[list[str]]:
    designs = {
        "four smooth moments, n = 500, S = 1": partial(simulated, smooth_moments, 1, 1, None),
        "the same, without the factor": partial(simulated, smooth_moments, 1, np.inf, None),
        'four shares, `step="auto"`, S = 1': partial(simulated, shares, 1, 1, "auto"),
        "the same, S = 10": partial(simulated, shares, 10, 10, "auto"),
    }
    for n in (100, 1000):
        for weights in ("identity", "diagonal", "optimal"):
            designs[f"ten variances of t(5), n = {n:,}, {weights}"] = partial(variances, n, weights)
    for seed, (name, sample) in enumerate(designs.items()):
        failed, *others = run.outcomes(sample, 400, seed).T
        yield [name, f"{100 * failed.mean():.1f}", *map(shown, others)]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    sizes = ["n = 200", "n = 2,000"]
    run.table("quantile-coverage", ["Design", *sizes, "Failed", "Rootless"], quantile_rows(run))
    run.table("stacked-coverage", ["Event", "Percent"], stacked_rows(run))
    header = ["Design", "PPML: bias", "Covers", "IV-PPML: bias", "Covers"]
    run.table("poisson-coverage", header, poisson_rows(run))
    header = ["Design", "Failed", "Bias", "Covers", "J rejects", "Cautioned"]
    run.table("distance-coverage", header, distance_rows(run))
