"""The designs of the calibration benchmark. In each, the last parameter is zero."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal, special

import momentreg as mr
from tests.simulated.designs import autoregression, shared

METHODS = ("2sls", "liml", "gmm", "cue", "el", "etel")
# A model, the options of the covariance that suits it, and its data.
Drawn = tuple[mr.Model, dict[str, Any], Any]


@dataclass(frozen=True)
class Design:
    """One endogenous regressor, whose error has the correlation ``endogeneity`` with y's.

    ``spread`` is the largest cluster over the smallest, and ``f`` about the first-stage F.
    ``treated`` clusters or rows make it a regression on their dummy. ``reach`` is the distance in
    km over which errors are correlated. ``events`` is the share of ones in a binary
    response. ``form`` is how the model is written.
    """

    n: int = 1000
    instruments: int = 3
    f: float | None = None
    endogeneity: float = 0.6
    clusters: int = 0
    spread: float = 1
    two_way: bool = False
    periods: int = 0
    rho: float | None = None
    reach: float = 0
    controls: int = 0
    level_size: int = 0
    lognormal: bool = False
    treated: int = 0
    events: float = 0
    unadjusted: bool = False
    form: str = "linear"
    methods: tuple[str, ...] = METHODS
    bootstraps: tuple[str, ...] = ()


def _with(methods: str, *args: Any, **options: Any) -> Design:
    return Design(*args, methods=tuple(methods.split()), **options)


_DRAWS = ("multiplier", "wild", "pairs")
DESIGNS = {
    "1,000 rows": Design(),
    "200 clusters": Design(clusters=200),
    "nonlinear, 1,000 rows": Design(form="nonlinear"),
    **{f"{n} rows": Design(n, bootstraps=_DRAWS[:1]) for n in (200, 100, 50)},
    "nonlinear, 100 rows": Design(100, form="nonlinear"),
    **{f"{c} clusters": Design(10 * c, clusters=c) for c in (80, 40)},
    "20 clusters": Design(200, clusters=20, bootstraps=_DRAWS),
    "50 uneven clusters": Design(750, clusters=50, spread=20),
    "15 uneven clusters": Design(750, clusters=15, spread=20, bootstraps=_DRAWS),
    "30 clusters, 8 instruments": Design(450, 8, clusters=30),
    "nonlinear, 30 clusters": _with("2sls gmm etel", 450, clusters=30, form="nonlinear"),
    **{
        f"{t} of 40 clusters treated": _with("ols", 400, clusters=40, treated=t, bootstraps=_DRAWS)
        for t in (20, 8, 4, 2)
    },
    **{f"{t} of 300 rows treated": _with("ols", 300, treated=t) for t in (30, 8, 3)},
    **{f"two-way, {c} by {c}": Design(c * c, clusters=c, two_way=True) for c in (40, 14)},
    **{f"Driscoll-Kraay, {t} periods": Design(10 * t, periods=t) for t in (60, 9)},
    **{f"HAC, {n} periods, rho {r}": Design(n, rho=r) for n in (600, 120) for r in (0.3, 0.75)},
    "HAC, 200 periods, rho 0.9": _with("2sls gmm", 200, rho=0.9),
    **{f"Conley, reach {km} km": _with("2sls gmm", 500, reach=km) for km in (15, 60, 200)},
    **{f"{k} instruments, 400 rows": _with(" ".join(METHODS) + " ujive", 400, k) for k in (10, 30)},
    "40 instruments, unadjusted": _with("2sls liml", 400, 40, unadjusted=True),
    "30 instruments, F of 15": _with("2sls liml gmm el ujive", 1500, 30, 15, 0.9),
    **{f"{k} controls, 160 rows": Design(160, controls=k) for k in (10, 30)},
    **{f"absorbed levels of {t} rows": Design(600, level_size=t) for t in (10, 3)},
    **{f"lognormal, {n:,} rows": Design(n, lognormal=True) for n in (1500, 300)},
    "lognormal, unadjusted": _with("2sls liml", 1500, lognormal=True, unadjusted=True),
    **{f"F of {f}": Design(500, f=f) for f in (25, 8, 2)},
    "F of 3, endogeneity 0.95": Design(500, f=3, endogeneity=0.95),
    "exogenous, 1,000 rows": _with("2sls", endogeneity=0),
    "exogenous, 20 clusters": _with("2sls", 300, clusters=20, endogeneity=0),
    "exogenous, 40 rows": _with("2sls", 40, endogeneity=0),
    "60 clusters, 8 controls": _with("2sls gmm", 600, clusters=60, controls=8),
    "F of 6, 25 clusters": _with("2sls gmm", 500, f=6, endogeneity=0.9, clusters=25),
    **{
        f"{form}, F of {f}": _with("gmm cue", 500, f=f, endogeneity=0.9, form=form)
        for form in ("nonlinear", "function")
        for f in (40, 4)
    },
    **{f"QIF, {c} subjects": _with("cue", 4 * c, clusters=c, form="qif") for c in (400, 60, 25)},
    **{
        f"conditional, {k} variables": _with("smd optimal dl", 300, k, form="conditional")
        for k in (1, 4, 8, 12)
    },
    **{
        f"{form} GMM, {n} entities, {t} periods, {rho}": _with(
            "gmm onestep el", n, periods=t, rho=rho, form=form
        )
        for form in ("difference", "system")
        for n, t, rho in ((1000, 6, 0.5), (200, 6, 0.5), (100, 6, 0.8), (150, 10, 0.2))
    },
    **{
        f"{t} of 1,000 rows treated, rare events": _with("ols", treated=t, events=0.05)
        for t in (400, 100, 30)
    },
    "panel HAC, difference in differences": _with("ols", 1200, clusters=60, rho=0.8, form="panel"),
    "conditional, 150 clusters": _with("smd dl", 450, 2, clusters=150, form="conditional"),
    "conditional, HAC": _with("smd dl", 300, 1, rho=0.75, form="conditional"),
}


def _groups(design: Design) -> np.ndarray:
    size = design.clusters or design.periods or design.n
    ends = np.cumsum(np.geomspace(1, design.spread, size))
    return np.searchsorted(ends * design.n / ends[-1], np.arange(design.n) + 0.5)


def _shocks(design: Design, rng: np.random.Generator) -> tuple[np.ndarray, dict, dict, dict]:
    """Dependent columns; and the data, model options and fit options that say how they are."""
    g, row, count = _groups(design), np.arange(design.n), design.instruments + 2
    shocks = np.array([shared(rng, g, 0.3) for _ in range(count)])
    data, model, fit = {"g": g}, {}, {"cluster": "g"} if design.clusters else {}
    if design.two_way:
        data["h"], fit = row % design.clusters, {"cluster": "g + h"}
        second = rng.standard_normal((count, design.clusters))[:, data["h"]]
        shocks = (shocks + 0.5 * second) / 1.25**0.5
    if design.periods:
        data["h"], fit = row % 10, {"cov_type": "driscoll-kraay"}
        model = {"entity": "h", "time": "g"}
    if design.rho is not None:
        shocks[:, 0] /= (1 - design.rho**2) ** 0.5
        shocks = signal.lfilter([(1 - design.rho**2) ** 0.5], [1, -design.rho], shocks)
        fit = {"cov_type": "HAC"}
    if design.reach:
        data["lat"], data["lon"] = places = rng.uniform(-6, 6, (2, design.n))
        near = np.exp(-111 * np.hypot(*(places[:, None] - places[..., None])) / design.reach)
        shocks = shocks @ np.linalg.cholesky((near + np.eye(design.n)) / 2).T
        fit = {"cov_type": "conley", "cov_kwds": {"lat": "lat", "lon": "lon", "cutoff": 200}}
    if design.level_size:
        data["h"], model = row // design.level_size, {"absorb": "h"}
    return shocks, data, model, {"cov_type": "unadjusted"} if design.unadjusted else fit


def _moments(theta: np.ndarray, data: dict[str, np.ndarray]) -> np.ndarray:
    z = [np.ones(len(data["y"])), *(data[name] for name in data if name.startswith("z"))]
    return (np.array(z) * (data["y"] - theta[0] - theta[1] * data["x"])).T


def _dynamic(design: Design, rng: np.random.Generator) -> Drawn:
    data = autoregression(rng, design.n, design.periods, design.rho)
    formula = f"y ~ offset({design.rho} * lag(y)) + lag(y)"
    is_system = design.form == "system"
    return mr.Model.dynamic(formula, data, entity="i", time="t", system=is_system), {}, data


def draw(design: Design, rng: np.random.Generator) -> tuple[mr.Model, dict[str, Any]]:
    """A model, and the options of the covariance that suits it."""
    model, options, _ = draw_with_data(design, rng)
    return model, options


def draw_with_data(design: Design, rng: np.random.Generator) -> Drawn:
    """A model, the options of the covariance that suits it, and its data."""
    if design.form in ("difference", "system"):
        return _dynamic(design, rng)
    (n, k), (shocks, data, model, fit) = (design.n, design.instruments), _shocks(design, rng)
    z, (u, v), rho = shocks[:k], shocks[k:], design.endogeneity
    if design.lognormal:
        z = (np.exp(z) - np.exp(0.5)) / 2.16
        u = u * np.sqrt((1 + z[0] ** 2) / 2)
    slope = k**-0.5 if design.f is None else ((design.f - 1) / n) ** 0.5
    data |= {"y": u, "x": slope * z.sum(axis=0) + rho * u + (1 - rho**2) ** 0.5 * v}
    excluded = {f"z{j}": column for j, column in enumerate(z)}
    controls = {f"w{j}": rng.standard_normal(n) for j in range(design.controls)}
    data |= excluded | controls
    start = {"a": 0.0, "b": 0.0}
    if design.events:
        data["y"] = 1.0 * (special.ndtr(u) < design.events)
    if design.form == "panel":
        y = signal.lfilter(
            [1], [1, -design.rho], rng.standard_normal((design.clusters, 30 + n // design.clusters))
        )
        period = np.arange(n) % (n // design.clusters)
        data |= {"y": y[:, 30:].ravel(), "t": period}
        data["x"] = 1.0 * (2 * data["g"] < design.clusters) * (2 * period > period.max())
        return mr.Model("y ~ x", data, absorb="g + t", entity="g", time="t"), fit, data
    if design.treated:
        data["x"] = 1.0 * (data["g"] < design.treated)
        return mr.Model("y ~ x", data), fit, data
    if design.form == "nonlinear":
        formula = "I(2 + y) ~ 2 * exp(a + b * x / 2)"
        return mr.Model(formula, data, instruments=list(excluded), params=start), fit, data
    if design.form == "function":
        return mr.Model.from_function(_moments, data, start), fit, data
    if design.form == "conditional":
        return mr.Model("y ~ x", data, given=list(excluded)), fit, data
    if design.form == "qif":
        data["y"] = 1.0 * (special.ndtr(u) < special.expit(0.5 * z[0]))
        qif = mr.Model.qif("y ~ z0 + z1 + z2", data, entity="g", family="binomial", corr="ar1")
        return qif, {}, data
    formula = f"y ~ {' + '.join(['1', *controls])} + [x ~ {' + '.join(excluded)}]"
    return mr.Model(formula, data, **model), fit, data
