"""Size of 5% tests after quadratic inference functions, at slopes from zero up.

Each sample is a trial with 200 subjects in two arms, and four visits. The regressor x changes from
visit to visit. A normal copula with a correlation of one half ties a subject's outcomes together.
"""

from __future__ import annotations

import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd
from scipy import special, stats

import momentreg as mr
from benchmarks.papers_size import WHEN_TRUE, Design, Tests, Verdict, method_tests, rows
from benchmarks.report import Run

SUBJECTS, VISITS = 200, 4
FAMILIES = ("gaussian", "poisson", "binomial", "gamma")
CORRELATIONS = ("exchangeable", "ar1", "ar1-boundary")
SAMPLES = 500


def trial(rng: np.random.Generator, slope: float, missed: int) -> pd.DataFrame:
    """An outcome of each family, named for it. ``missed`` visits are left out at random."""
    subject, visit = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    x = rng.uniform(-np.sqrt(3), np.sqrt(3), len(subject))
    latent = (rng.normal(size=SUBJECTS)[subject] + rng.normal(size=len(subject))) / np.sqrt(2)
    rank, index = stats.norm.cdf(latent), slope * x + 0.5 * (subject % 2) - 0.2
    data = pd.DataFrame({"subject": subject, "visit": visit, "arm": subject % 2, "x": x})
    data["gaussian"] = index + latent
    data["poisson"] = stats.poisson.ppf(rank, np.exp(index))
    data["binomial"] = 1.0 * (rank < special.expit(index))
    data["gamma"] = stats.gamma.ppf(rank, 3) / 3 / (2 + index)
    return data.drop(index=rng.choice(len(data), missed, replace=False))


def model(data: pd.DataFrame, family: str, corr: str) -> mr.Model:
    formula = f"{family} ~ x + arm"
    return mr.Model.qif(formula, data, entity="subject", time="visit", family=family, corr=corr)


def default_tests(data: pd.DataFrame, slope: float) -> Tests:
    """The t test of the true slope after the default fit, for each family and correlation."""

    def test(family: str, corr: str) -> Verdict:
        return Verdict.of_test(model(data, family, corr).fit().wald_test({"x": slope}))

    return {
        f"{family}, `{corr}`": partial(test, family, corr)
        for family in FAMILIES
        for corr in CORRELATIONS
    }


def other_methods(data: pd.DataFrame, family: str) -> Tests:
    exchangeable = model(data, family, "exchangeable")
    tests = method_tests(exchangeable, "CUE", WHEN_TRUE, "cue")
    tests |= method_tests(exchangeable, "GMM", ("t", "t, misspecified"), "gmm")
    for label, method in (("EL", "el"), ("ETEL", "etel"), ("m3S", "m3s")):
        tests |= method_tests(exchangeable, label, ("t",), method)
    return tests


def by_slope(name: str, slope: float, missed: int = 0) -> Design:
    draw = partial(trial, slope=slope, missed=missed)
    return Design(name, draw, partial(default_tests, slope=slope), SAMPLES)


TABLES = {
    "qif-slopes": [
        by_slope("Slope 0", 0),
        by_slope("Slope 0.1", 0.1),
        by_slope("Slope 0.5", 0.5),
        by_slope("Slope 0, 2 visits missed", 0, missed=2),
        by_slope("Slope 0, 160 missed", 0, missed=160),
    ],
    "qif-methods": [
        Design(
            family,
            partial(trial, slope=0, missed=0),
            partial(other_methods, family=family),
            SAMPLES,
        )
        for family in FAMILIES[1:]
    ],
}

if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    for name, designs in TABLES.items():
        run.table(name, ["Test", *(design.name for design in designs)], rows(run, designs))
