"""Which groups of rows a bootstrap draws whole: rows, clusters, entities or runs of periods.

The fit's covariance decides most of this, since a draw must keep correlated rows together. Absorbed
factors add a condition. A draw that splits a level of T rows refits that level's mean on fewer
distinct rows, and misstates the variance by a share of order 1/T. So small levels are kept whole.

``by_clusters`` is a shortcut for drawing clusters: it sums the rows of each once, for all draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from momentreg.checks import count
from momentreg.data.groups import compact
from momentreg.errors import NotApplicableError, OptionError, warn
from momentreg.estimators.problem import Problem
from momentreg.fitting.covariance.periods import timeline
from momentreg.fitting.fit import Fit
from momentreg.inference.resampling.resamplers import Blocks, Counts
from momentreg.moments.summed import Summed
from momentreg.moments.variance.dependence import Independent
from momentreg.moments.variance.records import Units
from momentreg.numerics.arrays import Array
from momentreg.numerics.groupings import count_split_groups, is_nested

# The next three are numbers of split levels per row of data, which is the 1/T above.
# Up to this, rows are drawn. Beyond it, whole levels are.
_HARMLESS_SPLITS = 0.05
# The same limit, if the levels are too few to give many distinct draws.
_TOLERABLE_SPLITS = 0.1
# If the units that are drawn still split more than this, the bootstrap is refused.
_MOST_SPLITS = 0.2
# Fewer levels or periods than this give few distinct draws.
_ENOUGH_UNITS = 20


def independent_units(fit: Fit) -> Units:
    """The units to draw where there is no serial dependence.

    They are the fit's clusters, if it has any. Otherwise they are its rows, or the levels of its
    finest absorbed factor if those are small.
    """
    units = fit.problem.dependence.resampled_units(fit.n)
    factors = fit.problem.source.absorbed_factors
    if factors and units.codes is None:
        finest = max(factors, key=np.max)  # The codes of the one with the most levels.
        n_levels = int(finest.max()) + 1
        allowed_splits = _HARMLESS_SPLITS if n_levels >= _ENOUGH_UNITS else _TOLERABLE_SPLITS
        if n_levels > allowed_splits * fit.n:
            units = Units("absorbed levels", n_levels, finest)
    _require_whole_levels(factors, units)
    return units


def _require_whole_levels(factors: list[Array], units: Units) -> None:
    """Refuse units that split too many levels of the absorbed ``factors``, given as codes."""
    if units.codes is None:
        return
    for factor in factors:
        n_split = count_split_groups(factor, units.codes)
        if n_split > _MOST_SPLITS * len(factor):
            raise NotApplicableError(
                f"Resampling {units.name} would split {n_split:,} small absorbed levels, which are "
                "groups that share a fixed effect, and so misstate the variance. Cluster on a "
                "variable that keeps each such group whole, or skip the bootstrap and use the "
                "standard errors of fit(small=True)."
            )


def blocks_or_entities(fit: Fit, length: Any) -> tuple[Blocks | Counts, str]:
    """A resampler that allows for serial dependence, and its description.

    It draws runs of ``length`` periods, the user's ``block_length``. The runs are the same for
    every entity, so a short panel has very few distinct draws of them. If the user gave no length,
    and independent entities outnumber the runs, it therefore draws whole entities.
    """
    shortest = fit.problem.dependence.shortest_block()
    # Under a covariance that sums over each period, all entities form one series.
    # The timeline has each row's period, and its series, which is otherwise its entity.
    in_time = timeline(fit.built.sample.table, across=fit.options.type.by_period)
    period_codes = compact(in_time.period)
    n_periods = int(period_codes.max()) + 1
    n_entities = int(in_time.series.max()) + 1
    if length is None:
        length = _default_block_length(n_periods, shortest)
        if n_entities > max(n_periods / length, 1):
            entities = Units("entities", n_entities, in_time.series)
            _require_whole_levels(fit.problem.source.absorbed_factors, entities)
            return Counts(n_entities, in_time.series), f"{n_entities:,} whole entities"

    if count(length, "block_length") > n_periods // 2:
        raise OptionError(f"block_length can be at most half of the {n_periods:,} periods.")
    if n_periods < _ENOUGH_UNITS:
        advice = " Leave out block_length to resample entities." if n_entities > n_periods else ""
        warn(
            f"Blocks from only {n_periods} periods give few distinct draws, so the bootstrap's "
            f"standard errors and intervals are unreliable.{advice}"
        )
    return Blocks(n_periods, period_codes, length), f"circular blocks of {length} periods"


def _default_block_length(n_periods: int, shortest: float) -> int:
    """``1.5 T^(1/3)`` for T periods, or the covariance's ``shortest`` if longer; at most T/2."""
    wanted = int(np.ceil(max(1.5 * n_periods ** (1 / 3), shortest)))
    return max(1, min(wanted, n_periods // 2))


def by_clusters(fit: Fit) -> Problem | None:
    """The fit's problem with one row for each cluster, so that a draw need not read the data.

    The result is None unless it gives the same estimates under any mass on the clusters, and is
    worth making.
    """
    problem = fit.problem
    moments = problem.moments
    clusters = problem.dependence.one_way_clusters
    # A method ``needs_rows`` if it uses more of the data than the moments and Z'Z.
    if clusters is None or fit.estimator.needs_rows or fit.estimator.center:
        return None
    n_clusters = problem.dependence.units(moments.n).size
    # A cluster's sums hold about q times as many numbers as a row. For a Dask frame they are
    # worth that, as they save passes over the data.
    if n_clusters * moments.q > moments.n and not fit.built.sample.table.partitioned:
        return None
    if not _sums_suffice(fit, clusters):
        return None
    summed = replace(
        problem.source, moments=Summed(moments, fit.estimate.theta, clusters), first_steps=()
    )
    return replace(
        problem, source=summed, mass=np.ones(n_clusters), dependence=Independent(), pooling=None
    )


def _sums_suffice(fit: Fit, clusters: Array) -> bool:
    """Whether the model's moments and weight matrix follow from sums by cluster, under any draw."""
    source = fit.problem.source
    moments = fit.problem.moments
    # An irregular equation has several residuals, or leaves out some rows.
    if source.irregular_option or not moments.linear or moments.product_form() is None:
        return False
    # Hansen and Jagannathan's weight matrix needs each row's payoffs.
    if fit.estimator.pricing_weighting(fit.problem):
        return False
    # Smooth terms, which give a span its ``basis``, move with the clusters' mass. The effects of
    # absorbed levels within clusters do not.
    if any(step.span.basis is not None for step in source.first_steps):
        return False
    return all(is_nested(factor, clusters) for factor in source.absorbed_factors)
