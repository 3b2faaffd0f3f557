"""Data-generating processes that several tests and benchmarks share."""

from __future__ import annotations

import numpy as np
import pandas as pd

import momentreg as mr

EXOGENOUS = [f"x{j}" for j in range(1, 9)]
EXCLUDED = [f"z{j}" for j in range(1, 12)]
CONTROLS, INSTRUMENTS = " + ".join(EXOGENOUS), " + ".join(EXCLUDED)
WIDE_IV = f"y ~ 1 + {CONTROLS} + [e ~ {INSTRUMENTS}]"


def wide_iv(n: int, seed: int = 0) -> pd.DataFrame:
    """Ten parameters and twenty moments, with heteroskedastic errors."""
    rng = np.random.default_rng(seed)
    columns = {name: rng.standard_normal(n) for name in EXOGENOUS + EXCLUDED}
    v = rng.standard_normal(n)
    u = (0.5 * v + rng.standard_normal(n)) * np.sqrt(0.5 + 0.5 * columns["z1"] ** 2)
    controls = 0.3 * sum(columns[name] for name in EXOGENOUS)
    columns["e"] = 0.3 * sum(columns[name] for name in EXCLUDED) + controls + v
    columns["y"] = 1 + controls + columns["e"] + u
    return pd.DataFrame(columns, copy=False)


def draw_d(rng: np.random.Generator, n: int, moments: int) -> pd.DataFrame:
    """Dovonon's design D, where theta is 3."""
    columns = {name: rng.normal(0, 0.4, n) for name in ("x1", "x2")}
    return pd.DataFrame(columns | {f"x{j}": rng.chisquare(1, n) - 1 for j in range(3, moments + 1)})


def model_d(data: pd.DataFrame, bounded: bool = True) -> mr.Model:
    return mr.Model(
        "~ exp(-0.72 - (x1 + x2) * theta + 3 * x2) - 1",
        data,
        params={"theta": 3.0},
        instruments=list(data.columns[1:]),
        bounds={"theta": (-19.5, 25.5)} if bounded else None,
    )


def draw_m(rng: np.random.Generator, n: int, sd: float) -> pd.DataFrame:
    """Dovonon's design M(sd); design C has sd = 1. The pseudo-true theta is 0."""
    return pd.DataFrame({"x": rng.normal(0, sd, n)})


def model_m(data: pd.DataFrame) -> mr.Model:
    formulas = ["~ x - theta", "~ (x - theta)^2 - 1"]
    return mr.Model(formulas, data, params={"theta": 0.0}, bounds={"theta": (-22.5, 22.5)})


FIRST_STEP_M = np.diag([1, 2 / 3])


def globally(model: mr.Model, weight_matrix: object) -> dict[str, object]:
    """Options that start a fit from the global minimum of its first GMM step."""
    return {"start": model.fit("onestep", weight_matrix=weight_matrix, multistart=6).params}


def one_draw(result: mr.Results, name: str, kind: str = "multiplier") -> float:
    """One studentised bootstrap draw, seeded by the sample itself."""
    seed = int(np.float64(result.params[name]).view(np.uint64))
    return float(result.bootstrap(1, kind, seed=seed).tdraws[name].iloc[0])


def warp_speed_rejection(ratios: pd.Series, draws: pd.Series, alpha: float) -> float:
    """The rejection rate of a symmetric bootstrap test, pooling one draw from each sample."""
    return float((ratios.dropna().abs() > draws.dropna().abs().quantile(1 - alpha)).mean())


def autoregression(rng: np.random.Generator, size: int, span: int, alpha: float) -> pd.DataFrame:
    """A stationary AR(1) panel whose effects and errors have variance one."""
    effect, y = rng.standard_normal(size), rng.standard_normal((span, size))
    y[0] /= (1 - alpha**2) ** 0.5
    for t in range(1, span):
        y[t] += alpha * y[t - 1]
    entity, period = np.divmod(np.arange(size * span), span)
    return pd.DataFrame({"i": entity, "t": period, "y": (y + effect / (1 - alpha)).T.ravel()})


QUARTERS = "y ~ C(year) + C(state) + [e ~ C(quarter):C(year) + C(quarter):C(state)]"


def quarters(n: int) -> pd.DataFrame:
    """The shape of Angrist and Krueger's data: 60 dummy controls, and 180 dummy instruments."""
    rng = np.random.default_rng(0)
    quarter, year, state = (rng.integers(0, size, n) for size in (4, 10, 51))
    v, u = rng.standard_normal((2, n))
    e = 12 + quarter * rng.normal(0.1, 0.1, 51)[state] + 0.05 * year + v
    y = 5 + 0.08 * e + rng.normal(0, 0.1, 51)[state] + 0.3 * v + u
    return pd.DataFrame({"y": y, "e": e, "quarter": quarter, "year": year, "state": state})


def judges(n: int) -> pd.DataFrame:
    """400 judges in 20 courts, over 10 years."""
    rng = np.random.default_rng(0)
    judge, year = rng.integers(0, 400, n), rng.integers(0, 10, n)
    v, u = rng.standard_normal((2, n))
    e = 1.0 * (rng.normal(0, 0.4, 400)[judge] + v > 0)
    return pd.DataFrame(
        {"y": e + v / 2 + u, "e": e, "judge": judge, "court": judge // 20 * 10 + year}
    )


def chained(n: int) -> pd.DataFrame:
    """Workers who each link ten neighbouring firms, so that the firms form one long ring."""
    row = np.arange(n)
    return wide_iv(n).assign(worker=row // 10, year=row % 10, firm=row % 4347)


def gravity(countries: int, years: int = 12) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    i, j, t = (codes.ravel() for codes in np.indices((countries, countries, years)))
    i, j, t = (codes[i != j] for codes in (i, j, t))
    factors = {"origin": i * years + t, "target": j * years + t, "pair": i * countries + j}
    effect = sum(rng.normal(0, 0.8, codes.max() + 1)[codes] for codes in factors.values())
    fta = 1.0 * (t > rng.integers(0, 3 * years, countries**2)[factors["pair"]])
    trade = rng.poisson(np.exp(1 + effect + 0.3 * fta + rng.normal(0, 0.5, len(t))))
    return pd.DataFrame(factors | {"fta": fta, "trade": 1.0 * trade})


def shared(rng: np.random.Generator, group: np.ndarray, share: float) -> np.ndarray:
    """Standard normal, with this share of its variance common to the cluster."""
    common = rng.standard_normal(group.max() + 1)[group]
    return share**0.5 * common + (1 - share) ** 0.5 * rng.standard_normal(len(group))


def draw_iv(rng: np.random.Generator, n: int, strength: float, invalid: float) -> pd.DataFrame:
    """Bounded variables; z1 and z2 enter the error with opposite signs."""
    z1, z2, v, e = rng.uniform(-(3**0.5), 3**0.5, (4, n))
    x = strength * (z1 + z2) + v
    return pd.DataFrame({"z1": z1, "z2": z2, "x": x, "y": x + 0.5 * v + e + invalid * (z1 - z2)})


def model_iv(data: pd.DataFrame) -> mr.Model:
    return mr.Model("y ~ [x ~ z1 + z2]", data)
