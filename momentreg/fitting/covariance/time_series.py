"""Set up a problem for serially dependent rows: smoothing windows and HAC lags."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from momentreg.errors import (
    OptionError,
)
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


def windows(line: Timeline, reach: int) -> Pooling:
    """Means over ``2 * reach + 1`` periods. A period without data counts as the window's centre,
    so every row has total weight one and the smoothed moments keep their mean."""
    n, width = len(line.period), 2 * reach + 1
    if width > line.span:
        raise OptionError(
            f"smooth={reach} averages {width} periods, but the data span only {line.span + 1}."
        )
    cells = line.positions(reach)
    row_at = np.full(cells.max() + width, -1)
    row_at[cells + reach] = np.arange(n)
    members = row_at[cells[:, None] + np.arange(width)]
    members = np.where(members < 0, np.arange(n)[:, None], members)
    entries = (np.full(members.size, 1 / width), (np.repeat(np.arange(n), width), members.ravel()))
    return Pooling(sparse.csr_array(entries, shape=(n, n)), None, width)


def with_lags(
    built: Built,
    options: CovarianceOptions,
    problem: Problem,
    fitted: tuple[Estimator, Estimate] | None,
) -> Problem:
    """Add serial dependence. An automatic bandwidth is chosen once, from the one-step moments."""
    line = kernel_timeline(
        built.sample.table, across=options.type.by_period, maxlags=options.maxlags
    )
    kernel, rule, width = options.kernel, options.rule, problem.width
    bandwidth = None if options.maxlags is None else options.maxlags + 1
    # The robust rows of a smoothed fit are window means, correlated over a whole window.
    least = 2 * width if width > 1 and options.misspecified else 0
    if not options.type.has_lags:
        kernel, rule, bandwidth = (
            ("quadratic-spectral", "andrews", None) if least else (kernel, rule, width)
        )
    if bandwidth is None:
        if fitted is not None and (least or fitted[0].instruments in ("none", "coded")):
            rows = (
                influence_rows(fitted[0], problem, fitted[1], options.misspecified)
                @ built.source.coordinates.basis.T
            )
        else:
            rows = problem.moments.at(one_step(problem).x).dot(built.source.moment_basis.T)
        bandwidth = max(automatic_bandwidth(rows, line, kernel, rule), least)
    if bandwidth < least:
        raise OptionError(
            f"With smooth= and misspecified=True, maxlags must be at least {least - 1}."
        )
    return replace(problem, dependence=Serial(line, kernel, bandwidth))
