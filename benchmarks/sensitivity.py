"""Coverage of the true value when the instruments have direct effects."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

import momentreg as mr
from benchmarks.report import Run

NAMES = ["z1", "z2", "z3"]
# The direct effects, how many instruments are suspect, and whether the model is nonlinear.
DESIGNS = {
    "0": ((0, 0, 0), 2, False),
    "(0.1, 0, 0)": ((0.1, 0, 0), 2, False),
    "(0.071, 0.071, 0)": ((0.5**0.5 / 10, 0.5**0.5 / 10, 0), 2, False),
    "0.058 each": ((3**-0.5 / 10,) * 3, 3, False),
    "(0.071, 0.071, 0), nonlinear": ((0.5**0.5 / 10, 0.5**0.5 / 10, 0), 2, True),
}


def sample(name: str, rng: np.random.Generator) -> list[float]:
    (effects, suspects, nonlinear), (*z, v, e) = DESIGNS[name], rng.standard_normal((5, 1000))
    x, u = 0.4 * sum(z) + v, (0.5 * v + 0.87 * e) * np.sqrt((1 + z[0] ** 2) / 2)
    data = {"x": x, "y": (np.exp(0.3 * x) if nonlinear else x) + u + np.dot(effects, z)}
    data |= dict(zip(NAMES, z))
    formula, truth = ("y ~ exp(index(x))", 0.3) if nonlinear else ("y ~ x", 1.0)
    model, method = mr.Model(formula, data, instruments=NAMES), "etel" if nonlinear else "gmm"
    result, suspect = model.fit(method), NAMES[:suspects]
    bounds = [result.bias_aware("x", suspect, 0.1, optimal=flag) for flag in (False, True)]
    limits = [
        model.fit(method, misspecified=True).conf_int().loc["x"],
        *((own.lower, own.upper) for own in bounds),
        *result.plausibly_exogenous("x", dict.fromkeys(suspect, (-0.1, 0.1))).intervals,
    ]
    cells = [value for low, high in limits for value in (low <= truth <= high, high - low)]
    return [result.j_test().pvalue < 0.05, bounds[0].min_size > 0.1, *cells]


def rows(run: Run) -> Iterator[list[str]]:
    for seed, name in enumerate(DESIGNS):
        found = run.outcomes(partial(sample, name), 1000, seed)
        shares, lengths = 100 * found.mean(axis=0), np.median(found, axis=0)
        cells = (f"{shares[j]:.1f} ({lengths[j + 1]:.2f})" for j in range(2, 10, 2))
        yield [name, f"{shares[0]:.0f}", *cells, f"{shares[1]:.1f}"]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    header = [
        "Direct effects",
        "J rejects",
        "`misspecified=True`",
        "`bias_aware`",
        "`optimal=True`",
    ]
    run.table("sensitivity", [*header, "`support`", "`min_size` over 0.1"], rows(run))
