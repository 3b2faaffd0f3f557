"""Make the ``Dependence`` that a choice of covariance implies for the rows of a built model.

The options hold clusters and coordinates for the whole frame. The functions here pick out the rows
that the model uses, check that they have enough groups, periods or places, and say how they depend
on each other. The table of covariance types names one of them for each type, and
``dependence_for`` calls it.

The lags of HAC and Driscoll-Kraay errors are not made here. Their bandwidth may need an estimate,
so those types begin with independent rows, and ``time_series.with_lags`` adds the lags.

``built.observed`` takes a vector over the whole frame to its value at each row of the moments, and
``compact`` renumbers integers as 0, 1, 2, ... in the same order.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from momentreg.checks import plural
from momentreg.data.groups import compact, first_rows, grouping_of, groups
from momentreg.errors import DataError, OptionError
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.fitting.covariance.periods import timeline
from momentreg.models.built import Built, CovarianceRequest
from momentreg.moments.variance.dependence import Clustered, Dependence, Independent
from momentreg.moments.variance.serial import Cosine, default_cosines
from momentreg.moments.variance.spatial import Spatial
from momentreg.numerics.arrays import Array


def dependence_for(options: CovarianceOptions, built: Built) -> Dependence:
    """The dependence with which a fit begins, or an error if the model refuses this covariance."""
    request = CovarianceRequest(
        name=options.cov_type,
        unadjusted=options.homoskedastic and not options.adjusted,
        keeps_entities_whole=options.type.keeps_entities_whole,
        clusters=[labels.codes for labels in options.clusters.values()],
        places=list(options.places.values()),
    )
    built.check_covariance(request)
    return options.type.make_dependence(options, built)


def independent_observations(options: CovarianceOptions, built: Built) -> Dependence:
    """Independent rows; or independent entities, where those are the model's observations."""
    implied = built.default_dependence(options.homoskedastic, as_clusters=False)
    return Independent() if implied is None else implied


def before_driscoll_kraay_lags(options: CovarianceOptions, built: Built) -> Dependence:
    """Independent rows, after a check that there are periods for the lags to connect."""
    # A timeline's ``span`` is the distance from its first period to its last.
    if timeline(built.sample.table).span == 0:
        raise DataError(
            "Driscoll-Kraay standard errors need at least two periods, but the data have one."
        )
    return independent_observations(options, built)


def clusters(options: CovarianceOptions, built: Built) -> Dependence:
    """The user's clusters; or, if none are given, the entities that are the observations."""
    if not options.clusters:
        entities = built.default_dependence(options.homoskedastic, as_clusters=True)
        if entities is None:
            raise OptionError(
                f"cov_type={options.cov_type!r} needs the groups. Pass cluster='column'."
            )
        return entities
    dimensions = {name: _cluster_codes(options, built, name) for name in options.clusters}
    for name, codes in dimensions.items():
        if not codes.max():
            raise DataError(f"The cluster variable {name} has one group; at least two are needed.")
    return Clustered(list(dimensions.values()))


def _cluster_codes(options: CovarianceOptions, built: Built, name: str) -> Array:
    """One cluster variable at each row of the moments, as consecutive codes from zero."""
    table = built.sample.table
    if table.partitioned:
        return groups(table, options.terms[name])
    return compact(built.observed(options.clusters[name].codes).astype(np.int64))


def places(options: CovarianceOptions, built: Built) -> Dependence:
    """Conley's dependence between nearby places."""
    lat, lon = map(built.observed, options.places.values())
    spatial = Spatial(lat, lon, options.cutoff, options.kernel)
    if not spatial.codes.any():  # These codes number the distinct places.
        raise DataError("All rows have the same coordinates; at least two places are needed.")
    return spatial


def cosines(options: CovarianceOptions, built: Built) -> Dependence:
    """The dependence in time of the equal-weighted cosine estimator, EWC."""
    # Periods without rows are closed up, so that every cosine sums to zero.
    period = compact(timeline(built.sample.table, across=True).period)
    n_periods = int(period.max()) + 1
    n_cosines = default_cosines(n_periods) if options.cosines is None else options.cosines
    if n_cosines >= n_periods:
        raise DataError(
            f"EWC needs more periods than cosines, but the data have {n_periods:,} "
            f"{plural('period', n_periods)} for {n_cosines:,} {plural('cosine', n_cosines)}. Ask "
            "for fewer cosines with cov_kwds['df'], or in a panel cluster on the entity."
        )
    return Cosine(period, n_cosines)


def cluster_labels(built: Built, options: CovarianceOptions, codes: Array) -> pd.Index:
    """The user's label for each cluster of one-way ``codes``, named for the cluster variable.

    If the user gave no clusters, they are the model's entities.
    """
    table = built.sample.table
    if options.terms:  # Only a Dask frame has these, and its labels are not in the options.
        name, term = next(iter(options.terms.items()))
        return grouping_of(table, term).labels().to_flat_index().rename(name)
    if options.clusters:
        name, labels = next(iter(options.clusters.items()))
    else:
        name = table.entity if isinstance(table.entity, str) else "entity"
        labels = table.labels(table.entity, "entity")
    return pd.Index(np.asarray(built.observed(labels)[first_rows(codes)]), name=name)
