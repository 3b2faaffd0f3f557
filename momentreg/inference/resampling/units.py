"""Which groups of rows a bootstrap draws whole."""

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
from momentreg.numerics.groupings import is_nested, split_groups

# Shares of the rows that a factor's levels take up: harmless, tolerable, and too large to split.
_HARMLESS, _TOLERABLE, _TOO_LARGE = 0.05, 0.1, 0.2
_ENOUGH = 20


def independent_units(fit: Fit) -> Units:
    """The fit's rows or clusters; or the levels of an absorbed factor, if those are small.

    A draw that splits a level of T rows refits its mean on fewer distinct rows, and misstates the
    variance by a share of order 1/T.
    """
    units = fit.problem.dependence.resampled_units(fit.n)
    factors = fit.problem.source.absorbed_factors
    if factors and units.codes is None:
        finest = max(factors, key=np.max)
        size = int(finest.max()) + 1
        if size > (_HARMLESS if size >= _ENOUGH else _TOLERABLE) * fit.n:
            units = Units("absorbed levels", size, finest)
    _require_whole_levels(factors, units)
    return units


def _require_whole_levels(factors: list[Array], units: Units) -> None:
    if units.codes is None:
        return
    for codes in factors:
        split = split_groups(codes, units.codes)
        if split > _TOO_LARGE * len(codes):
            raise NotApplicableError(
                f"Resampling {units.name} would split {split:,} small absorbed levels, and "
                "misstate the variance. Cluster on groups that hold whole levels, or use the "
                "standard errors of small=True."
            )


def blocks_or_entities(fit: Fit, length: Any) -> tuple[Blocks | Counts, str]:
    """Circular blocks of periods; or whole entities, if they are independent and outnumber those.

    Blocks are the same for every entity, so a short panel has very few distinct draws of them.
    """
    shortest, table = fit.problem.dependence.shortest_block(), fit.built.sample.table
    line = timeline(table, across=fit.options.type.by_period)
    codes, entities = compact(line.period), int(line.series.max()) + 1
    size = int(codes.max()) + 1
    if length is None:
        length = max(1, min(int(np.ceil(max(1.5 * size ** (1 / 3), shortest))), size // 2))
        if entities > max(size / length, 1):
            factors = fit.problem.source.absorbed_factors
            _require_whole_levels(factors, Units("entities", entities, line.series))
            return Counts(entities, line.series), f"{entities:,} whole entities"
    if count(length, "block_length") > size // 2:
        raise OptionError(f"block_length can be at most half of the {size:,} periods.")
    if size < _ENOUGH:
        cure = " Leave out block_length to resample entities." if entities > size else ""
        warn(
            f"Blocks from {size} periods give few distinct draws, so these errors and intervals "
            f"are unreliable.{cure}"
        )
    return Blocks(size, codes, length), f"circular blocks of {length} periods"


def by_clusters(fit: Fit) -> Problem | None:
    """The same problem with a row for each cluster, if that is exact and smaller.

    Absorbed levels that lie within clusters do not move with the clusters' mass.
    """
    problem, estimator = fit.problem, fit.estimator
    source, moments = problem.source, problem.moments
    codes = problem.dependence.one_way_clusters
    if estimator.needs_rows or estimator.center or codes is None or source.irregular:
        return None
    size = problem.dependence.units(moments.n).size
    larger = size * moments.q > moments.n and not fit.built.sample.table.partitioned
    if not moments.linear or moments.product_form() is None or larger:
        return None
    if estimator.priced(problem) or any(step.span.basis is not None for step in source.steps):
        return None
    if not all(is_nested(own, codes) for own in source.absorbed_factors):
        return None
    summed = replace(source, moments=Summed(moments, fit.estimate.theta, codes), steps=())
    return replace(
        problem, source=summed, mass=np.ones(size), dependence=Independent(), pooling=None
    )
