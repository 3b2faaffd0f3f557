"""The rows' clusters and periods, as the dependence between them."""

from __future__ import annotations

import numpy as np

from momentreg.checks import plural
from momentreg.data.groups import compact, groups
from momentreg.data.table import Table
from momentreg.errors import DataError, OptionError, quietly, warn
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.models.built import Built
from momentreg.moments.variance.dependence import Clustered, Dependence, Independent
from momentreg.moments.variance.serial import Cosine, Timeline, default_cosines
from momentreg.moments.variance.spatial import Spatial


def timeline(table: Table, across: bool = False, in_waves: bool = True) -> Timeline:
    """Each row's period, with one series per entity unless they are summed ``across`` them.

    Without ``time``, the rows are one period apart, in the order of ``Table.row_order``.
    With ``in_waves``, time that moves in steps of five is counted in those steps.
    """
    entity = None if table.entity is None else compact(table.chosen(table.calendar().entity))
    if table.time is not None:
        period = table.chosen(table.calendar().period)
        period = period // table.calendar().step(across) if in_waves else period
    else:
        order = table.row_order()
        order.warn_if_unsorted("Methods that allow for serial correlation", reversible=True)
        period = order.periods()
    return Timeline(period.astype(np.int64), None if across else entity)


def cross_section(options: CovarianceOptions, built: Built) -> Dependence:
    """The dependence that the clusters, entities, places or cosines give."""
    table = built.sample.table
    built.check_covariance(
        options.cov_type,
        clusters=[labels.codes for labels in options.clusters.values()],
        coordinates=list(options.places.values()),
    )
    dimensions = [
        groups(table, options.terms[name])
        if table.partitioned
        else compact(built.observed(labels.codes).astype(np.int64))
        for name, labels in options.clusters.items()
    ]
    for name, codes in zip(options.clusters, dimensions):
        if not codes.max():
            raise DataError(f"The cluster variable {name} has one group; at least two are needed.")
    if options.cov_type == "driscoll-kraay" and not timeline(table).span:
        raise DataError("Driscoll-Kraay errors need at least two periods; the data have one.")
    if options.places:
        lat, lon = map(built.observed, options.places.values())
        spatial = Spatial(lat, lon, options.cutoff, options.kernel)
        if not spatial.codes.any():
            raise DataError("All rows have the same coordinates; at least two places are needed.")
        return spatial
    if dimensions:
        return Clustered(dimensions)
    implied = built.own_dependence(options.homoskedastic, as_clusters=options.cov_type == "CR3")
    if implied is not None:
        return implied
    if options.cov_type == "CR3":
        raise OptionError("cov_type='CR3' needs the groups. Pass cluster='column'.")
    return _cosines(table, options.cosines) if options.cov_type == "EWC" else Independent()


def _cosines(table: Table, cosines: int | None) -> Cosine:
    """Periods without rows are closed up, so that every cosine sums to zero."""
    period = compact(timeline(table, across=True).period)
    size = int(period.max()) + 1
    cosines = default_cosines(size) if cosines is None else cosines
    if cosines >= size:
        raise DataError(
            f"EWC needs more periods than cosines, but there are {size:,} periods and {cosines:,} "
            "cosines. Lower cov_kwds['df'], or cluster on the entity."
        )
    return Cosine(period, cosines)


def kernel_timeline(table: Table, across: bool, maxlags: float | None) -> Timeline:
    """The timeline for lags of the moments, with a warning if its spacing may surprise."""
    if maxlags == 0:
        with quietly():  # Without lags, the order of the rows does not matter.
            return timeline(table, across)
    if table.time is None:
        return timeline(table, across)
    calendar = table.calendar()
    calendar.warn_if_uneven("rows across such a gap count as less correlated, or as unrelated")
    step = calendar.step(across)
    # In units of time, fewer lags than one step would be none, which nobody means.
    in_waves = maxlags is None or maxlags < step
    if not in_waves and step > 1 and maxlags is not None:
        waves = int(maxlags // step)
        warn(
            f"{calendar.name} moves in steps of {step}, so maxlags={maxlags:g} reaches back "
            f"{waves} {plural('wave', waves)}. {calendar.renumbering()}"
        )
    return timeline(table, across, in_waves)
