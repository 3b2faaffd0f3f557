"""Size of each paper's 5% tests, at a true effect of zero and in designs of our own.

Name some tables to make only those, as in ``papers_size.py --write papers-shi``. To add a design,
write a function that draws a sample and one that lists its tests, and enter both in ``PAPERS``.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
import pandas as pd

import momentreg as mr
from benchmarks.report import Run
from momentreg.inference.outcomes import HypothesisTest
from momentreg.results.across_fits.averaging import AverageResults
from tests.simulated.following import is_cautioned

NULL = {"x": 0}
# With 39 draws, a bootstrap test at 5% rejects if at most one of them reaches the statistic.
DRAWS = 39


@dataclass(frozen=True)
class Verdict:
    """What one test says in one sample.

    ``rejected`` is NaN if the test has no p-value. ``cautioned`` is looked up only if it rejects.
    """

    rejected: float
    cautioned: bool = False

    @classmethod
    def of_test(cls, test: HypothesisTest) -> Verdict:
        if np.isnan(test.pvalue):
            return cls(np.nan)
        rejected = test.pvalue <= 0.05
        return cls(rejected, rejected and is_cautioned(test))

    @classmethod
    def of_interval(cls, limits: pd.DataFrame, note: str) -> Verdict:
        """The verdict of an average's interval, whose note holds nothing but cautions."""
        return cls(not limits.loc["x", "lower"] <= 0 <= limits.loc["x", "upper"], bool(note))


# The tests of one sample by label. They are not run yet, so that each can fail by itself.
Tests = dict[str, Callable[[], Verdict]]


@dataclass(frozen=True)
class Design:
    """One column of a table: how to draw a sample in which the null is true, and its tests."""

    name: str
    draw: Callable[[np.random.Generator], pd.DataFrame]
    tests: Callable[[pd.DataFrame], Tests]
    samples: int = 1000

    def labels(self) -> list[str]:
        return list(self.tests(self.draw(np.random.default_rng(0))))

    def one_sample(self, rng: np.random.Generator) -> list[float]:
        """For each test, whether it rejects and whether it does so with no caution."""
        outcomes: list[float] = []
        for test in self.tests(self.draw(rng)).values():
            try:
                verdict = test()
            except (mr.ConvergenceError, mr.IdentificationError):
                verdict = Verdict(np.nan)
            silent = 0.0 if verdict.cautioned else verdict.rejected
            outcomes += [verdict.rejected, silent]
        return outcomes


def method_tests(
    model: mr.Model, label: str, kinds: Sequence[str], method: str, **options: object
) -> Tests:
    """Some of the usual tests after one method. Tests of the same fit share it."""

    @cache
    def fit(misspecified: bool = False) -> mr.Results:
        return model.fit(method, misspecified=misspecified, **options)

    available = {
        "t": lambda: fit().wald_test(NULL),
        "t, misspecified": lambda: fit(True).wald_test(NULL),
        "LR": lambda: fit().lr_test(NULL),
        "overidentification": lambda: fit().j_test(),
    }
    return {
        f"{label}: {kind}": lambda kind=kind: Verdict.of_test(available[kind]()) for kind in kinds
    }


def skewed(rng: np.random.Generator, n: int) -> np.ndarray:
    """Chi-squared on 8 degrees of freedom, standardised. Its skewness is 1."""
    return (rng.chisquare(8, n) - 8) / 4


def linear_iv(rng: np.random.Generator, n: int, violation: float = 0.0) -> pd.DataFrame:
    """Skewed, heteroskedastic errors and four instruments. z3 and z4 enter y by ``violation``."""
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=["w", "z1", "z2", "z3", "z4"])
    shock = skewed(rng, n)
    instruments = data.z1 + data.z2 + data.z3 + data.z4
    data["x"] = 0.6 * instruments + 0.3 * data.w + 0.5 * shock + rng.normal(size=n)
    error = shock * np.sqrt(0.7 + 0.3 * data.z1**2)
    data["y"] = 1 + 0.5 * data.w + violation * (data.z3 + data.z4) + error
    return data


def opposed_instruments(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """A false model whose pseudo-true effect is zero under every method.

    z1 and z2 enter y with opposite signs. Swapping them and changing the sign of y - 1 leaves the
    law of the data as it is, and changes the sign of every estimate of the effect.
    """
    data = pd.DataFrame(
        rng.uniform(-1.7, 1.7, size=(n, 6)), columns=["w", "z1", "z2", "z3", "z4", "error"]
    )
    data["x"] = 0.5 * (data.z1 + data.z2 + data.z3 + data.z4) + rng.normal(size=n)
    data["y"] = 1 + 0.25 * (data.z1 - data.z2) + data.error
    return data


LINEAR_IV = "y ~ w + [x ~ z1 + z2 + z3 + z4]"
WHEN_TRUE = ("t", "t, misspecified", "LR", "overidentification")
WHEN_FALSE = ("t, misspecified",)


# Shi. The paper averages two least-squares fits; here both have instruments to spare.


def shi_tests(data: pd.DataFrame) -> Tests:
    @cache
    def average() -> AverageResults:
        robust = mr.Model("y ~ s(w, df=4) + [x ~ z1 + z2]", data).fit()
        return mr.average(robust, mr.Model(LINEAR_IV, data).fit())

    def interval(kind: str) -> Verdict:
        limits = average().conf_int(kind=kind)
        return Verdict.of_interval(limits, limits.attrs["note"])

    return {f"{kind} interval": partial(interval, kind) for kind in ("two-step", "naive")}


# Zuo. The thesis has two instruments, no other parameter, and normal homoskedastic errors.


def adjusted_score_tests(data: pd.DataFrame) -> Tests:
    fit = cache(mr.Model(LINEAR_IV, data).fit)

    def adjusted(method: str, **options: object) -> Verdict:
        return Verdict.of_test(fit(method).score_test(NULL, suspect=["z3", "z4"], **options))

    # The seed differs between samples, as it does between users.
    seed = int(abs(data.y.iloc[0]) * 1e9)
    return {
        "EL: adjusted score": partial(adjusted, "el"),
        "ET: adjusted score": partial(adjusted, "et"),
        "CUE: adjusted score": partial(adjusted, "cue"),
        "EL: the same, `plain`": partial(adjusted, "el", sigma="plain"),
        "EL: adjusted score, bootstrap": partial(adjusted, "el", reps=DRAWS, seed=seed),
    }


def tilted_tests(data: pd.DataFrame, kinds: Sequence[str]) -> Tests:
    model = mr.Model(LINEAR_IV, data)
    return method_tests(model, "ETEL", kinds, "etel") | method_tests(model, "ETHD", kinds, "ethd")


# Dovonon. The paper's models have one parameter, and neither instruments nor clusters.


def exponential_mean(rng: np.random.Generator, n: int) -> pd.DataFrame:
    data = linear_iv(rng, n)
    error = data.y - 1 - 0.5 * data.w
    return data.assign(y=np.exp(0.5 + 0.3 * data.w) + 0.5 * error)


def clustered_iv(rng: np.random.Generator, clusters: int) -> pd.DataFrame:
    """Five rows in each cluster, which share half of the variance of every variable."""
    group = np.arange(5 * clusters) // 5
    shared = linear_iv(rng, clusters).iloc[group].reset_index(drop=True)
    return ((linear_iv(rng, 5 * clusters) + shared) / np.sqrt(2)).assign(group=group)


def three_step_tests(data: pd.DataFrame, kinds: Sequence[str], nonlinear: bool = False) -> Tests:
    if nonlinear:
        model = mr.Model("y ~ exp(index(w + x))", data, instruments="w + z1 + z2 + z3 + z4")
    else:
        model = mr.Model(LINEAR_IV, data)
    cluster = "group" if "group" in data else None
    kinds = [kind for kind in kinds if kind != "LR"]  # They have no ratio of their own.
    plain = method_tests(model, "3S", kinds, "3s", cluster=cluster)
    return plain | method_tests(model, "m3S", kinds, "m3s", cluster=cluster)


# Bravo. The paper's errors are homoskedastic, and its only generated regressor is a QIF's offset.


def unknown_control(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """An unknown function of w enters the response, the regressor and an instrument."""
    data = linear_iv(rng, n)
    curve = np.sin(1.5 * data.w)
    return data.assign(y=data.y + curve, x=data.x + curve, z1=data.z1 + curve)


def expected_regressor(rng: np.random.Generator, n: int) -> pd.DataFrame:
    """The response depends on the mean of m given w. That mean also moves x and z1."""
    data = linear_iv(rng, n)
    mean = 0.5 * data.w**2
    return data.assign(
        m=mean + rng.normal(size=n), y=data.y + mean, x=data.x + mean, z1=data.z1 + mean
    )


def combined_tests(data: pd.DataFrame, formula: str, kinds: Sequence[str]) -> Tests:
    model = mr.Model(formula, data)
    euclidean = method_tests(model, "ETEU", kinds, "eteu")
    return euclidean | method_tests(model, "CECR(-2)", kinds, "cecr", gamma=-2)


SMOOTH = "y ~ s(w) + [x ~ z1 + z2 + z3 + z4]"
EXPECTED = "y ~ w + expect(m, w, df=4) + [x ~ z1 + z2 + z3 + z4]"

PAPERS: dict[str, list[Design]] = {
    "papers-shi": [
        Design(f"Violation {size:g}", partial(linear_iv, n=400, violation=size), shi_tests)
        for size in (0, 0.05, 0.1, 0.2, 0.6)
    ],
    "papers-zuo-score": [
        Design(
            f"n = {n}, violation {size:g}",
            partial(linear_iv, n=n, violation=size),
            adjusted_score_tests,
        )
        for n in (100, 200)
        for size in (0, 0.15)
    ],
    "papers-zuo-tilted": [
        Design("n = 100", partial(linear_iv, n=100), partial(tilted_tests, kinds=WHEN_TRUE)),
        Design("n = 400", partial(linear_iv, n=400), partial(tilted_tests, kinds=WHEN_TRUE)),
        Design(
            "False, n = 400",
            partial(opposed_instruments, n=400),
            partial(tilted_tests, kinds=WHEN_FALSE),
        ),
    ],
    "papers-dovonon": [
        Design("n = 100", partial(linear_iv, n=100), partial(three_step_tests, kinds=WHEN_TRUE)),
        Design(
            "Exponential, n = 400",
            partial(exponential_mean, n=400),
            partial(three_step_tests, kinds=WHEN_TRUE, nonlinear=True),
        ),
        Design(
            "100 clusters",
            partial(clustered_iv, clusters=100),
            partial(three_step_tests, kinds=WHEN_TRUE),
        ),
        Design(
            "False, n = 400",
            partial(opposed_instruments, n=400),
            partial(three_step_tests, kinds=WHEN_FALSE),
        ),
    ],
    "papers-bravo": [
        Design(
            "`s()`, n = 150",
            partial(unknown_control, n=150),
            partial(combined_tests, formula=SMOOTH, kinds=WHEN_TRUE),
        ),
        Design(
            "`s()`, n = 400",
            partial(unknown_control, n=400),
            partial(combined_tests, formula=SMOOTH, kinds=WHEN_TRUE),
        ),
        Design(
            "`expect()`, n = 400",
            partial(expected_regressor, n=400),
            partial(combined_tests, formula=EXPECTED, kinds=WHEN_TRUE),
        ),
        Design(
            "`s()`, false, n = 400",
            partial(opposed_instruments, n=400),
            partial(combined_tests, formula=SMOOTH, kinds=WHEN_FALSE),
        ),
    ],
}


def cell(rejected: np.ndarray, silent: np.ndarray) -> str:
    """The size and the rate of rejections with no caution, among the samples that have a test."""
    tested = ~np.isnan(rejected)
    if not tested.any():
        return "no test"
    text = f"{100 * rejected[tested].mean():.1f} / {100 * silent[tested].mean():.1f}"
    missing = 1 - tested.mean()
    if missing >= 0.01:
        return f"{text} ({missing:.0%} fail)"
    return text


def rows(run: Run, designs: Sequence[Design]) -> Iterator[list[str]]:
    """A row for each test, with a cell for each design that has it."""
    columns = []
    for seed, design in enumerate(designs):
        outcomes = run.outcomes(design.one_sample, design.samples, seed)
        cells = map(cell, outcomes[:, 0::2].T, outcomes[:, 1::2].T)
        columns.append(dict(zip(design.labels(), cells)))
    for label in dict.fromkeys(label for column in columns for label in column):
        yield [label, *(column.get(label, "") for column in columns)]


if __name__ == "__main__":
    run = Run.from_arguments(__doc__)
    for name, designs in PAPERS.items():
        run.table(name, ["Test", *(design.name for design in designs)], rows(run, designs))
