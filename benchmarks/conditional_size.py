"""Size of the conditional methods' 5% tests, where a parameter rescales the residual.

Berger's designs have exogenous regressors. In each design here, the true value of the parameter
named x is zero. The searches start from the true values alone, to save time.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.papers_size import Design, Tests, method_tests, rows
from benchmarks.report import Run

ROWS, SAMPLES = 300, 400


def sample(rng: np.random.Generator) -> pd.DataFrame:
    """An instrument z, a control w, an error u, and an error v whose correlation with u is 0.8."""
    data = pd.DataFrame(rng.normal(size=(ROWS, 3)), columns=["z", "w", "u"])
    data["v"] = 0.8 * data.u + 0.6 * rng.normal(size=ROWS)
    return data.assign(dose=rng.uniform(0, 2, ROWS))


def box_cox(data: pd.DataFrame) -> mr.Model:
    """The true power is one half, and x is the distance from it."""
    data = data.assign(y=(1.5 + 0.5 * data.dose + 0.15 * data.u) ** 2)
    formula = "~ (y^(0.5 + x) - 1) / (0.5 + x) - a - b * dose"
    return mr.Model(formula, data, params={"x": 0, "a": 1, "b": 1}, given="dose")


def multiplicative(data: pd.DataFrame) -> mr.Model:
    """An exponential mean whose error multiplies it, with an endogenous regressor."""
    data = data.assign(e=0.5 * data.z + data.v, y=np.exp(0.2 * data.w + 0.4 * data.u - 0.08))
    formula = "~ y * exp(-a - x * e - b * w) - 1"
    return mr.Model(formula, data, params={"x": 0, "a": 0, "b": 0.2}, given="z + w")


def linear(data: pd.DataFrame, strength: float) -> mr.Model:
    return mr.Model("u ~ x + w", data.assign(x=strength * data.z + data.v), given="z + w")


def tests(data: pd.DataFrame, build: Callable[[pd.DataFrame], mr.Model]) -> Tests:
    of_method = partial(method_tests, build(data), multistart=1)
    return (
        of_method("`smd`", ("t", "LR"), "smd")
        | of_method("`smd`, `scale_free=True`", ("t", "LR"), "smd", scale_free=True)
        | of_method("`smd`, `scale_free=False`", ("t", "LR"), "smd", scale_free=False)
        | of_method("`optimal`", ("t",), "optimal")
        | of_method("`dl`", ("t",), "dl")
        | of_method("`sel`", ("t",), "sel", maxiter=30)
    )


MODELS = {
    "Box-Cox": box_cox,
    "Multiplicative error": multiplicative,
    "Linear, F near 75": partial(linear, strength=0.5),
    "Linear, F near 20": partial(linear, strength=0.25),
}

if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    designs = [
        Design(name, sample, partial(tests, build=build), SAMPLES) for name, build in MODELS.items()
    ]
    run.table("conditional-size", ["Test", *MODELS], rows(run, designs))
