"""Fit Dovonon's design D with every method, and check each answer against a grid search.

The criteria here are written from their definitions and share no code with the package.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run
from tests.simulated.designs import draw_d, model_d

LOW, HIGH, START = -19.5, 25.5, {"theta": 2.0}
GRID = np.concatenate(
    [np.arange(LOW, -1, 4), np.arange(-1, 8, 0.25), np.arange(8, HIGH, 3), [HIGH]]
)
NEAR = np.array([-1e-3, -1e-4, 0, 1e-4, 1e-3])
CRESSIE_READ = {"el": -1.0, "et": 0.0, "eel": 1.0, "hd": -0.5, "cr": -1.5}
TILTED = {"etel": -1.0, "ethd": -0.5, "cecr": 0.5}
SHRINKAGE = {"3s": None, "m3s0": 0.0, "m3s": 0.5}
METHODS = ["2sls", "3sls", "onestep", "gmm", "iterated", "cue", *CRESSIE_READ, *TILTED, *SHRINKAGE]


class Sample:
    def __init__(self, data: pd.DataFrame) -> None:
        x = data.to_numpy()
        self.z, self.n = np.column_stack([np.ones(len(x)), x[:, 1:]]), len(x)
        self.sum, self.level = x[:, 0] + x[:, 1], -0.72 + 3 * x[:, 1]
        self.solved: dict[tuple[bytes, float], tuple[np.ndarray, np.ndarray]] = {}

    def rows(self, thetas: np.ndarray) -> np.ndarray:
        """Indexed (theta, row, moment)."""
        return np.expm1(self.level - np.outer(thetas, self.sum))[:, :, None] * self.z

    def spread(self, theta: float) -> np.ndarray:
        g = self.rows(np.array([theta]))[0]
        return g.T @ g

    def quadratic(self, spread: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        total = self.rows(thetas).sum(axis=1)
        return (total * np.linalg.solve(spread, total.T).T).sum(axis=1)

    def exponents(self, thetas: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        """The inner problem's optimal lambda'g and value; NaN outside the hull."""
        key = (thetas.tobytes(), gamma)
        if key not in self.solved:
            self.solved[key] = self.inner(thetas, gamma)
        return self.solved[key]

    def inner(self, thetas: np.ndarray, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        g = np.linalg.qr(self.rows(thetas))[0]

        def carrier(v: np.ndarray) -> tuple[np.ndarray, ...]:
            if gamma == 0:
                return -np.expm1(v).sum(axis=1), np.exp(v), np.exp(v)
            base = 1 + gamma * v if gamma == 1 else np.where(gamma * v > -1, 1 + gamma * v, np.nan)
            level = np.log(base) if gamma == -1 else (1 - base ** (1 + 1 / gamma)) / (1 + gamma)
            return level.sum(axis=1), base ** (1 / gamma), base ** (1 / gamma - 1)

        v, out = np.zeros(g.shape[:2]), np.full(g.shape[:2], np.nan)
        active = np.arange(len(g))
        for _ in range(100):
            value, first, second = carrier(v)
            gradient = -(first[:, None, :] @ g).transpose(0, 2, 1)
            hessian = (g * second[:, :, None]).transpose(0, 2, 1) @ g
            hessian += 1e-14 * hessian.max(axis=(1, 2), keepdims=True) * np.eye(g.shape[2])
            move = (g @ np.linalg.solve(hessian, gradient))[:, :, 0]
            done = -(first * move).sum(axis=1) < 1e-14
            outside = (v.max(axis=1) < 0) & (gamma <= 0)
            out[active[done & ~outside]] = (v + move)[done & ~outside]
            worse = np.arange(len(v))
            for _ in range(40):
                worse = worse[~(carrier(v[worse] + move[worse])[0] >= value[worse] - 1e-12)]
                if not len(worse):
                    break
                move[worse] /= 2
            keep = ~done & ~outside
            v, g, active = (v + move)[keep], g[keep], active[keep]
            if not keep.any():
                break
        return out, carrier(out)[0]

    def cressie_read(self, gamma: float, thetas: np.ndarray) -> np.ndarray:
        return 2 * self.exponents(thetas, gamma)[1]

    def tilted(self, gamma: float, thetas: np.ndarray) -> np.ndarray:
        v = self.exponents(thetas, 0.0)[0]
        logs = v - np.log(np.exp(v).mean(axis=1, keepdims=True))
        terms = -logs if gamma == -1 else np.expm1((gamma + 1) * logs) / (gamma * (gamma + 1))
        return 2 * terms.sum(axis=1)

    def third_step(self, at: float, power: float | None, thetas: np.ndarray) -> np.ndarray:
        g = self.rows(np.array([at]))[0]
        centred = g - g.mean(axis=0)
        p = 1 - centred @ np.linalg.solve(centred.T @ centred, g.sum(axis=0))
        p += 0.0 if power is None else self.n**power * max(-p.min(), 0.0)
        slope = -(p * self.sum * np.exp(self.level - at * self.sum)) @ self.z
        return self.rows(thetas).sum(axis=1) @ np.linalg.solve((g.T * p) @ g, slope)


def criterion(
    sample: Sample, method: str, found: dict[str, float]
) -> Callable[[np.ndarray], np.ndarray] | None:
    """The method's criterion, or its equation; None if an earlier step has no answer."""
    if method in ("2sls", "3sls", "onestep"):
        return partial(sample.quadratic, sample.z.T @ sample.z)
    if method in CRESSIE_READ or method == "cue":
        return partial(sample.cressie_read, CRESSIE_READ.get(method, 1.0))
    if method in TILTED:
        return partial(sample.tilted, TILTED[method])
    earlier = {"gmm": "onestep", "iterated": "iterated"}.get(method, "gmm")
    if earlier not in found:
        return None
    if method in SHRINKAGE:
        return partial(sample.third_step, found[earlier], SHRINKAGE[method])
    return partial(sample.quadratic, sample.spread(found[earlier]))


def judge(data: pd.DataFrame) -> dict[str, float]:
    model, sample, found, out = model_d(data), Sample(data), {}, {}
    for method in METHODS:
        options = {"gamma": {**CRESSIE_READ, **TILTED}[method]} if method in ("cr", "cecr") else {}
        try:
            found[method] = float(model.fit(method, start=START, **options).params.iloc[0])
        except (mr.ConvergenceError, mr.IdentificationError):
            continue
    for method in METHODS:
        function, theta = criterion(sample, method, found), found.get(method)
        exists, false, lower = True, False, False
        if function is not None:
            with np.errstate(all="ignore"):
                near = np.clip((theta or 0.0) + NEAR, LOW, HIGH)
                local, grid = function(near), function(GRID)
            if method in SHRINKAGE:
                exists = grid.min() < 0 < grid.max()
                false = not local.min() < 0 < local.max() and theta not in (LOW, HIGH)
            else:
                exists = bool(np.isfinite(grid).any())
                false = not local[2] <= np.nanmin(local, initial=np.inf) + 1e-9
                lower = bool((grid < local[2] - 1e-6).any())
        solved = theta is not None
        counts = {
            "exists": exists or solved,
            "solved": solved,
            "false": solved and false,
            "lower": solved and lower,
        }
        out |= {f"{method} {name}": float(value) for name, value in counts.items()}
    return out


def rows(run: Run) -> Iterator[list[object]]:
    cells = [(2, 50), (2, 200), (10, 50), (10, 200)]
    totals = [
        mr.simulate(partial(draw_d, n=n, moments=k), judge, run.reps(500), seed=j, n_jobs=run.jobs)
        .estimates.sum()
        .droplevel(1)
        for j, (k, n) in enumerate(cells)
    ]
    for method in METHODS:
        rates = [
            f"{total[f'{method} solved']:.0f} / {total[f'{method} exists']:.0f}" for total in totals
        ]
        yield [
            f"`{method}`",
            *rates,
            *(int(sum(t[f"{method} {name}"] for t in totals)) for name in ("false", "lower")),
        ]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "Method",
        "K=2, n=50",
        "K=2, n=200",
        "K=10, n=50",
        "K=10, n=200",
        "Not a local optimum",
        "Lower elsewhere",
    ]
    run.table("convergence", header, rows(run))
