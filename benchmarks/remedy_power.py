"""The size and the power of rival remedies, which sets the order in which cautions advise them.

Power is against a null hypothesis that is three of the estimate's standard deviations from the
truth, on either side.
"""

from __future__ import annotations

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np

from benchmarks.report import Run
from momentreg.calls import Call
from momentreg.errors import quietly
from momentreg.inference.cautions.records import Remedy
from tests.simulated import following
from tests.simulated.calibration_designs import DESIGNS
from tests.simulated.calibration_sample import Cell, Sample

SAMPLES = 300
PILOT = 40
NULL = {"x": 0}  # It stands in for each design's own hypothesis.


def refit(method: str, **options: Any) -> Remedy:
    """The t test after another fit."""
    return Remedy("", f"model.{Call('fit', (method,), options)}")


def test(name: str, **options: Any) -> Remedy:
    """Another test after the same fit."""
    return Remedy("", "result", Call(name, () if name == "bootstrap" else (NULL,), options))


def collapsed(**options: Any) -> Remedy:
    """The t test of a dynamic panel with collapsed instruments."""
    model = 'mr.Model.dynamic(data=data, **model.arguments | {"collapse": True})'
    return Remedy("", f"{model}.{Call('fit', keywords=options)}")


class Contest(NamedTuple):
    """The ``rivals``, by label, for the t test of a fit by ``method`` in a calibration design."""

    design: str
    method: str
    rivals: dict[str, Remedy]


WILD = {"wild": test("wild_test", seed=0)}
WEAK = {kind.upper(): test("weak_iv_test", kind=kind) for kind in ("k", "ar")}
DYNAMIC = {
    "collapsed": collapsed(),
    "collapsed, CR3": collapsed(cov_type="CR3"),
    **WEAK,
}


def clustered(method: str) -> dict[str, Remedy]:
    return {
        "small": refit(method, cluster="g", small=True),
        **{name: refit(method, cluster="g", cov_type=name) for name in ("CR2", "CR3")},
        **WILD,
    }


CONTESTS = [
    Contest("15 uneven clusters", "2sls", clustered("2sls")),
    Contest("4 of 40 clusters treated", "ols", clustered("ols")),
    Contest(
        "8 of 300 rows treated",
        "ols",
        {name: refit("ols", cov_type=name) for name in ("HC2", "HC3")} | WILD,
    ),
    Contest(
        "30 clusters, 8 instruments",
        "gmm",
        {
            "CR3": refit("gmm", cluster="g", cov_type="CR3"),
            "2SLS, CR2": refit("2sls", cluster="g", cov_type="CR2"),
        },
    ),
    Contest(
        "30 instruments, 400 rows",
        "2sls",
        {"LIML": refit("liml"), "UJIVE": refit("ujive"), "AR": WEAK["AR"]},
    ),
    Contest("F of 3, endogeneity 0.95", "2sls", {"CLR": test("weak_iv_test", kind="clr"), **WEAK}),
    Contest("function, F of 4", "gmm", WEAK),
    Contest(
        "HAC, 200 periods, rho 0.9",
        "2sls",
        {f"EWC, {df}": refit("2sls", cov_type="EWC", cov_kwds={"df": df}) for df in (13, 8, 3)},
    ),
    Contest("difference GMM, 100 entities, 6 periods, 0.8", "gmm", DYNAMIC),
    Contest("system GMM, 100 entities, 6 periods, 0.8", "gmm", DYNAMIC),
    Contest("system GMM, 150 entities, 10 periods, 0.2", "gmm", DYNAMIC),
]


def pilot(contest: Contest, seed: int, samples: int) -> tuple[Remedy | None, float]:
    """The remedy that the cautions advise most often, and the shift that makes the null false."""
    cell = Cell(contest.method, False, "t")
    estimates = []
    cures = []
    for j in range(samples):
        sample = Sample(DESIGNS[contest.design], np.random.default_rng([seed, j]))
        if (result := sample.fit(cell)) is not None:
            estimates.append(result.params[sample.name])
            cures.append(following.cure_of(sample.outcome(cell)))
    by_code = {cure.code: cure for cure in cures if cure is not None}
    codes = [cure.code for cure in cures if cure is not None]
    usual = by_code[statistics.mode(codes)] if codes else None
    return usual, following.shift_for_power(np.array(estimates))


def pvalues(
    contest: Contest, remedies: list[Remedy], shift: float, rng: np.random.Generator
) -> list[list[float]]:
    """For the plain test and each remedy, the p-values of the true null and of two false ones."""
    sample = Sample(DESIGNS[contest.design], rng)
    cell = Cell(contest.method, False, "t")
    values = (0.0, -shift, shift)
    plain = [sample.pvalue(cell, value) for value in values]
    return [plain, *([sample.pvalue_after(cell, r, value) for value in values] for r in remedies)]


def lines(run: Run) -> Iterator[list[str]]:
    for seed, contest in enumerate(CONTESTS, 3000):
        with quietly():
            advised, shift = pilot(contest, seed, run.reps(PILOT))
        remedies = [*contest.rivals.values(), *filter(None, [advised])]
        samples = run.outcomes(partial(pvalues, contest, remedies, shift), SAMPLES, seed)
        cells = []
        for j in range(1 + len(remedies)):
            under_null, under_alternative = samples[:, j, 0], samples[:, j, 1:].ravel()
            power = following.rejection_rate(under_alternative)
            if j == 0:
                power = following.corrected_power(under_null, under_alternative)
            cells.append(f"{100 * following.rejection_rate(under_null):.0f} / {100 * power:.0f}")
        rivals = "; ".join(f"{label} {cell}" for label, cell in zip(contest.rivals, cells[1:]))
        yield [contest.design, cells[0], "" if advised is None else cells[-1], rivals]


if __name__ == "__main__":
    header = ["Design", "Plain test", "As advised", "Each remedy"]
    run = Run.from_arguments(__doc__)
    run.table("remedy-power", header, lines(run))
