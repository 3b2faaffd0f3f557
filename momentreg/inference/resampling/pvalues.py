"""The p-value of a test statistic from its bootstrap draws, some of which may have no solution.

A draw can fail in two ways. It is *singular* if it misses the few rows of a dummy, or otherwise
loses a moment; its statistic is then NaN. That says nothing about the null, so such draws are
mended if possible. Or its search fails, and its statistic is infinite. Any draw that is left
without a solution counts as reaching the sample's statistic, so that it cannot help to reject.
"""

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

# Failed draws add their share to the p-value. They give a warning if they exceed the first share,
# and the p-value would be at most the second without them.
_TOLERATED_FAILURES = 0.01
_SIGNIFICANT = 0.1
# A draw has lost a moment if it keeps less than this share of its sum of squares.
_LOST = 1e-10


def orthonormal_moments(problem: Problem, theta: Array) -> Array:
    """An orthonormal basis, with n rows, of the columns of the moment rows at theta."""
    rows = np.asarray(problem.moments.at(theta).rows())
    _, basis, _ = independent_columns(np.nan_to_num(rows, posinf=0.0, neginf=0.0))
    return basis


def loses_a_moment(basis: Array, mass: Array) -> bool:
    """Whether some combination of the ``orthonormal_moments`` is zero in all rows with mass."""
    return bool((np.linalg.eigvalsh(gram(basis, mass)) < _LOST).any())


@dataclass(frozen=True)
class StatisticDraw:
    """Computes the statistic of one draw: NaN if that is singular, and infinite if a search fails.

    Attributes
    ----------
    statistic : callable
        The statistic of a drawn problem. It is infinite if its search fails.
    problem : Problem
        The problem that is resampled.
    resampler : Resampler
        The bootstrap scheme.
    """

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
                basis = orthonormal_moments(self.problem, self.problem.source.start)
                if loses_a_moment(basis, drawn.mass):
                    return np.nan
        return value


def with_bootstrap_pvalue(
    test: HypothesisTest,
    observed: float,
    draw: StatisticDraw,
    description: str,
    *,
    progress_label: str,
    reps: int,
    seed: Any,
    n_jobs: int,
) -> HypothesisTest:
    """A copy of a test, whose p-value is ``(1 + reached + failed) / (reps + 1)``.

    Of the ``reps`` draws, ``reached`` have a statistic of at least ``observed``, and ``failed``
    have none. The one counts the sample itself. ``observed`` is the sample's statistic on the scale
    of the draws, and ``description`` names their scheme.
    """

    def statistics_of(task: StatisticDraw) -> Array:
        return np.array(list(replicate(task, reps, seed, n_jobs, progress_label)))

    statistics, mending_note = _mended_statistics(draw, statistics_of)
    notes = [test.note]
    if mending_note:
        notes.append(mending_note)

    solved = statistics[np.isfinite(statistics)]
    failed = reps - len(solved)
    reached = int((solved >= observed).sum())
    pvalue = (1 + reached + failed) / (reps + 1)
    if failed:
        failure_note = (
            f"{failed} of {reps} draws have no solution, and count as having an infinite statistic."
        )
        notes.append(failure_note)
        lowest_pvalue = (1 + reached) / (reps + 1)
        if failed > _TOLERATED_FAILURES * reps and lowest_pvalue <= _SIGNIFICANT:
            warn(
                f"{failure_note} The p-value of {pvalue:.3g} is therefore an upper bound; it would "
                f"be {lowest_pvalue:.3g} if no such draw reached the observed statistic. Leave out "
                "reps= for the large-sample p-value."
            )
    note = " ".join(notes).strip()
    return replace(test, pvalue=pvalue, distribution=f"{reps} draws, {description}", note=note)


def _mended_statistics(
    draw: StatisticDraw, statistics_of: Callable[[StatisticDraw], Array]
) -> tuple[Array, str]:
    """The statistics of all draws, and a note if the scheme had to be changed; otherwise no note.

    If some draws are singular, all are made again with a little mass on every row. Those are used
    if more of them have a solution.
    """
    statistics = statistics_of(draw)
    n_singular = int(np.isnan(statistics).sum())
    resampler = draw.resampler
    if not n_singular or not isinstance(resampler, Counts | Blocks):  # Only these can miss rows.
        return statistics, ""
    floored = Floored(resampler.n_units, resampler.codes, inner=resampler)
    mended = statistics_of(replace(draw, resampler=floored))
    if np.isfinite(mended).sum() <= np.isfinite(statistics).sum():
        return statistics, ""
    return mended, (
        f"{n_singular} of {len(statistics)} resamples were singular, as when they miss the rows of "
        "a rare dummy. The draws were therefore made again, with every row keeping at least 1% of "
        "its weight."
    )
