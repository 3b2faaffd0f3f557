"""Set up a problem whose rows are correlated over time.

There are two tools. A HAC covariance weights the lags of the rows by a kernel; ``with_lags`` adds
it to a problem. And the likelihood methods, which need independent observations, can instead
average the moments over windows of nearby periods, by ``fit(smooth=...)``; ``windows`` makes those.
A smoothed fit still needs lags for its standard errors, so it uses both.

A ``Timeline`` gives each row's period and series; its ``span`` is the distance from the first
period to the last. ``problem.width`` counts the periods in a window, and is one without smoothing.

A kernel with the bandwidth b gives lag l the weight ``kernel(l / b)``, so the user's ``maxlags`` is
b - 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from momentreg.errors import OptionError
from momentreg.estimators.base import Estimator
from momentreg.estimators.estimate import Estimate
from momentreg.estimators.problem import Pooling, Problem
from momentreg.estimators.quadratic import one_step
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.periods import kernel_timeline
from momentreg.fitting.covariance.sandwich import influence_rows
from momentreg.models.built import Built
from momentreg.moments.variance.bandwidth import automatic_bandwidth
from momentreg.moments.variance.serial import Serial, Timeline
from momentreg.numerics.arrays import Array

_NO_ROW = -1


def windows(timeline: Timeline, reach: int) -> Pooling:
    """The n x n matrix that averages each row with those up to ``reach`` periods away.

    A period without data counts as another copy of the window's centre. Every row then has a total
    weight of one over all windows, so that the smoothed moments keep their mean.
    """
    n_rows = len(timeline.period)
    width = 2 * reach + 1
    if width > timeline.span:
        raise OptionError(
            f"smooth={reach} averages {width} periods, but the data span only "
            f"{timeline.span + 1}. Choose a smaller smooth=."
        )
    # All series lie end to end on one line, which gets ``reach`` empty positions at each end.
    positions = timeline.positions(reach)
    row_at = np.full(positions.max() + width, _NO_ROW)
    row_at[positions + reach] = np.arange(n_rows)
    members = row_at[positions[:, None] + np.arange(width)]  # Of shape (n_rows, width).
    members = np.where(members == _NO_ROW, np.arange(n_rows)[:, None], members)

    shares = np.full(members.size, 1 / width)
    centres = np.repeat(np.arange(n_rows), width)
    matrix = sparse.csr_array((shares, (centres, members.ravel())), shape=(n_rows, n_rows))
    return Pooling(matrix, width=width)


def with_lags(
    built: Built,
    options: CovarianceOptions,
    problem: Problem,
    fitted: tuple[Estimator, Estimate] | None,
) -> Problem:
    """The problem with a kernel over lags as its dependence.

    An estimator whose weight matrix needs the lags gets them before it runs, and ``fitted`` is then
    None. Others get them afterwards, for their standard errors. An automatic bandwidth is chosen
    here once, and stays fixed in all later tests and refits.
    """
    timeline = kernel_timeline(
        built.sample.table, across=options.type.by_period, maxlags=options.maxlags
    )
    # The robust influence rows of a smoothed fit are window means, correlated over a whole window.
    has_window_means = problem.width > 1 and options.misspecified
    least_bandwidth = 2 * problem.width if has_window_means else 0

    kernel = options.kernel
    rule = options.rule
    if options.type.has_lags:
        bandwidth = None if options.maxlags is None else options.maxlags + 1
    elif has_window_means:
        kernel = "quadratic-spectral"
        rule = "andrews"
        bandwidth = None
    else:
        bandwidth = problem.width  # The lags come from smooth= alone, and match its windows.

    if bandwidth is None:
        rows = _rows_for_bandwidth(built, options, problem, fitted, has_window_means)
        bandwidth = max(automatic_bandwidth(rows, timeline, kernel, rule), least_bandwidth)
    if bandwidth < least_bandwidth:
        raise OptionError(
            f"With smooth= and misspecified=True, maxlags must be at least {least_bandwidth - 1}, "
            "because averaging makes the moments correlated over that many lags. Raise it, or "
            "leave it out."
        )
    return replace(problem, dependence=Serial(timeline, kernel, bandwidth))


def _rows_for_bandwidth(
    built: Built,
    options: CovarianceOptions,
    problem: Problem,
    fitted: tuple[Estimator, Estimate] | None,
    has_window_means: bool,
) -> Array:
    """The series whose persistence sets an automatic bandwidth, in the user's coordinates.

    Usually they are the moments at the one-step estimate. The influence rows take their place if
    those are window means, or if the estimator does not have its instruments as columns.
    """
    if fitted is not None:
        estimator, estimate = fitted
        # "none" marks a conditional method, and "coded" one that keeps its dummies as codes.
        if has_window_means or estimator.instruments in ("none", "coded"):
            rows = influence_rows(estimator, problem, estimate, options.misspecified)
            return rows @ built.source.coordinates.basis.T
    theta = one_step(problem).x
    return problem.moments.at(theta).dot(built.source.moment_basis.T)
