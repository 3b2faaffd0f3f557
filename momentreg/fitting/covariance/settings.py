"""Read the settings that each covariance type takes in ``fit(cov_kwds=...)``.

The table of covariance types names one ``read_`` function for each type that has settings. All take
the same arguments, and return the options with their settings checked and filled in:

- ``options``: the ``CovarianceOptions`` so far, which hold only the type and the flags;
- ``keywords``: the user's ``cov_kwds``, with any ``cluster=`` under "groups". The keys are already
  known to suit the type, but the values are unchecked;
- ``table``: the model's view of the data, which knows its entities and its time;
- ``frame``: all of the data's columns, in all rows.
"""

from __future__ import annotations

from collections.abc import Mapping, Sized
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, flag, listing, number
from momentreg.data.clusters import cluster_terms, read_clusters
from momentreg.data.reading import dtypes
from momentreg.data.reading.frames import Frame
from momentreg.data.table import Table
from momentreg.errors import DataError, NotApplicableError, OptionError
from momentreg.fitting.covariance.options import CovarianceOptions
from momentreg.formula.terms import term_label
from momentreg.numerics.arrays import Array

Keywords = Mapping[str, Any]

# Each spelling of a kernel over lags, and the kernel that it means.
_KERNELS = {
    "bartlett": "bartlett",
    "parzen": "parzen",
    "quadratic-spectral": "quadratic-spectral",
    "quadratic_spectral": "quadratic-spectral",
    "quadratic spectral": "quadratic-spectral",
    "qs": "quadratic-spectral",
}
# ``number`` excludes its lower bound, so this one admits zero.
_JUST_BELOW_ZERO = -1e-300
# The largest absolute value of each coordinate. Longitudes may run from 0 to 360.
_MOST_DEGREES = {"lat": 90, "lon": 360}


def read_inverse_variance(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read whether the weights are the inverses of the errors' variances."""
    given = keywords.get("inverse_variance", False)
    return replace(options, inverse_variance=flag(given, "cov_kwds['inverse_variance']"))


def read_groups(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read the cluster variables, if there are any, and CR2's ``inverse_variance``."""
    options = read_inverse_variance(options, keywords, table, frame)
    groups = keywords.get("groups")
    if groups is None:
        return options
    if table.partitioned:
        return _with_dask_clusters(options, groups, frame)
    clusters = read_clusters(frame, groups)
    _require_a_dimension(clusters)
    if options.adjusted and len(clusters) > 1:
        raise NotApplicableError(
            f"{options.cov_type} takes one dimension of clusters, but cluster= gives "
            f"{len(clusters)}. Cluster on one variable, or use cov_type='cluster'."
        )
    table.warn_if_lags_cross({name: labels.codes for name, labels in clusters.items()})
    return replace(options, clusters=clusters)


def _require_a_dimension(dimensions: Sized) -> None:
    """Refuse a value such as "~0", which would silently give unclustered standard errors."""
    if not len(dimensions):
        raise OptionError("cluster names no column. Name one, or leave cluster out.")


def _with_dask_clusters(options: CovarianceOptions, groups: Any, frame: Frame) -> CovarianceOptions:
    """Note which columns of a Dask frame form the clusters. Their values are read later."""
    texts = groups if isinstance(groups, list | tuple) else [groups]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise OptionError(
            "With a Dask frame, cluster= must name columns of the frame. Add the groups as a "
            "column with .assign(), and pass its name."
        )
    terms = {term_label(term): term for text in texts for term in cluster_terms(frame, text)}
    _require_a_dimension(terms)
    for term in terms.values():
        for column in term:
            frame.series(column.label, "cluster")  # This raises if there is no such column.
    return replace(options, clusters={name: pd.Categorical([]) for name in terms}, terms=terms)


def read_lags(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read a HAC kernel, and either its last lag or the rule that will choose it.

    A number under "bandwidth" means the same as under "maxlags". Text there names a rule.
    """
    if "maxlags" in keywords and "bandwidth" in keywords:
        raise OptionError("Give maxlags or bandwidth in cov_kwds, not both.")
    kernel = _KERNELS[choice(keywords.get("kernel", "bartlett"), _KERNELS, "kernel")]
    lags = keywords.get("maxlags", keywords.get("bandwidth"))
    names_a_rule = isinstance(lags, str) and "bandwidth" in keywords
    if lags is None or names_a_rule:
        rule = choice(lags or "newey-west", ("andrews", "newey-west"), "bandwidth")
        return replace(options, kernel=kernel, rule=rule)
    return replace(options, kernel=kernel, maxlags=number(lags, "maxlags", _JUST_BELOW_ZERO))


def read_driscoll_kraay(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read the kernel and lags of Driscoll-Kraay errors, which need a time variable."""
    if table.time is None:
        raise OptionError(
            "Driscoll-Kraay standard errors sum over each period, so they need a time variable. "
            "Build the model with time=."
        )
    return read_lags(options, keywords, table, frame)


def read_cosines(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read the number of cosines of the equal-weighted cosine estimator, EWC."""
    if table.entity is not None and table.time is None:
        raise OptionError(
            "In a panel, EWC sums over each period, so it needs a time variable. Build the model "
            "with time=."
        )
    if keywords.get("df") is None:
        return options
    return replace(options, cosines=count(keywords["df"], "cov_kwds['df']"))


def read_places(
    options: CovarianceOptions, keywords: Keywords, table: Table, frame: Frame
) -> CovarianceOptions:
    """Read the coordinates, the cutoff and the kernel of Conley's errors."""
    missing = [key for key in ("lat", "lon", "cutoff") if keywords.get(key) is None]
    if missing:
        raise OptionError(
            f"Conley's standard errors need {listing(missing)} in cov_kwds, as in "
            f"{{'lat': 'lat', 'lon': 'lon', 'cutoff': 200}}. The coordinates are in degrees, and "
            "the cutoff is in km."
        )
    # Announce both columns, so that a lazy frame is run only once to read them.
    frame.expect([keywords["lat"], keywords["lon"]])
    places = dict(_read_coordinate(frame, key, keywords[key]) for key in ("lat", "lon"))
    if len(places) < 2:  # They are keyed by the column's name.
        raise OptionError(
            "cov_kwds gives one column as both lat and lon. Give a different column for each."
        )
    kernel = keywords.get("kernel", "bartlett")
    kernel = choice(kernel, ("bartlett", "uniform"), "kernel for Conley")
    cutoff = number(keywords["cutoff"], "cutoff", 0)
    return replace(options, places=places, cutoff=cutoff, kernel=kernel)


def _read_coordinate(frame: Frame, key: str, given: Any) -> tuple[str, Array]:
    """The name and the degrees of "lat" or "lon", ``given`` as a column's name or as a vector."""
    name = given if isinstance(given, str) else key
    degrees = dtypes.clean(frame.series(given, key), name)
    if not isinstance(degrees, np.ndarray):
        raise DataError(f"The coordinate {name} must hold degrees as numbers, not labels.")
    limit = _MOST_DEGREES[key]
    outside = np.abs(degrees) > limit
    if outside.any():
        raise DataError(
            f"cov_kwds[{key!r}] must hold degrees from {-limit} to {limit}, but {name} has "
            f"{degrees[outside][0]:g}. Check that lat and lon are not swapped or projected, and "
            "set missing-value codes to NaN."
        )
    return name, degrees.copy()
