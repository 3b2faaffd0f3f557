"""The p-value of a statistic from its bootstrap draws, some of which may have no solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from momentreg.errors import ConvergenceError, IdentificationError, warn
from momentreg.estimators.problem import Problem
from momentreg.inference.outcomes import HypothesisTest
from momentreg.inference.resampling.resamplers import Blocks, Counts, Floored, Resampler
from momentreg.numerics.arrays import Array, gram
from momentreg.numerics.linalg import independent_columns
from momentreg.numerics.runtime.replicates import replicate

# Failed draws add their share to the p-value. They give a warning if that share is not tolerable,
# and the p-value would be significant without them.
_TOLERATED = 0.01
_SIGNIFICANT = 0.1
# A resample has lost a moment if it keeps less than this share of its sum of squares.
_LOST = 1e-10


def moment_span(problem: Problem, theta: Array) -> Array:
    """Orthonormal columns that span the moments at ``theta``, with a row for each of theirs."""
    rows = np.asarray(problem.moments.at(theta).rows())
    return independent_columns(np.nan_to_num(rows, posinf=0.0, neginf=0.0))[1]


def loses_a_moment(span: Array, mass: Array) -> bool:
    """Whether some combination of the moments is zero in every row that has mass."""
    return bool((np.linalg.eigvalsh(gram(span, mass)) < _LOST).any())


@dataclass(frozen=True)
class StatisticDraw:
    """The statistic of one resample: NaN if that is singular, and infinite if its search fails."""

    statistic: Callable[[Problem], float]
    problem: Problem
    resampler: Resampler

    def __call__(self, rng: np.random.Generator) -> float:
        with np.errstate(all="ignore"):
            try:
                drawn = self.resampler.draw(self.problem, rng)
                value = self.statistic(drawn)
            except IdentificationError:
                return np.nan
            except ConvergenceError:
                return np.inf
            if np.isinf(value):
                # In a nonlinear model, a lost dummy can show as a search that fails.
                span = moment_span(self.problem, self.problem.source.start)
                return np.nan if loses_a_moment(span, drawn.mass) else value
        return value


def with_bootstrap_pvalue(
    test: HypothesisTest,
    observed: float,
    draw: StatisticDraw,
    description: str,
    *,
    member: str,
    reps: int,
    seed: Any,
    n_jobs: int,
) -> HypothesisTest:
    """The test, with the share of all statistics that reach ``observed``, its own included.

    A resample is singular if it misses the few rows of a dummy, which says nothing about the null.
    All draws are then made again with a little mass on every row, if that mends any. A draw that
    still has no solution counts as infinite, so it cannot help to reject.
    """

    def statistics_of(task: StatisticDraw) -> Array:
        return np.array(list(replicate(task, reps, seed, n_jobs, member)))

    statistics, notes = statistics_of(draw), [test.note]
    singular = int(np.isnan(statistics).sum())
    resampler = draw.resampler
    if singular and isinstance(resampler, Counts | Blocks):
        floored = Floored(resampler.size, resampler.codes, resampler)
        mended = statistics_of(replace(draw, resampler=floored))
        if np.isfinite(mended).sum() > np.isfinite(statistics).sum():
            statistics = mended
            notes.append(
                f"{singular} of {reps} resamples were singular, as when they miss the rows of a "
                "rare dummy. Every draw therefore keeps 1% of the weight of each row."
            )
    solved = statistics[np.isfinite(statistics)]
    failed = reps - len(solved)
    reached = int((solved >= observed).sum())
    pvalue = (1 + reached + failed) / (reps + 1)
    if failed:
        notes.append(f"{failed} of {reps} draws have no solution, and count as infinite.")
    lowest = (1 + reached) / (reps + 1)
    if failed > _TOLERATED * reps and lowest <= _SIGNIFICANT:
        warn(
            f"{notes[-1]} The p-value of {pvalue:.3g} is therefore an upper bound; it would be "
            f"{lowest:.3g} if none of them reached the statistic. Leave out "
            "reps= for the large-sample p-value."
        )
    note = " ".join(notes).strip()
    return replace(test, pvalue=pvalue, distribution=f"{reps} draws, {description}", note=note)
