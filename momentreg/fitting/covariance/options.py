"""The user's choice of covariance, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import choice, count, flag, listing, number
from momentreg.data import dtypes
from momentreg.data.clusters import cluster_terms, read_clusters
from momentreg.data.frames import Frame
from momentreg.data.table import Table
from momentreg.errors import DataError, NeedsAllRowsError, NotApplicableError, OptionError
from momentreg.formula.terms import Term, term_label
from momentreg.numerics.arrays import Array

_TYPES = {
    "unadjusted": "unadjusted",
    "nonrobust": "unadjusted",
    "robust": "robust",
    "HC0": "robust",
    "HC1": "HC1",
    "cluster": "cluster",
    "HAC": "HAC",
    "driscoll-kraay": "driscoll-kraay",
    **{name: name for name in ("HC2", "HC3", "CR2", "CR3", "EWC", "conley", "bekker")},
}
_CLUSTERED = ("cluster", "CR2", "CR3")
_KERNELS = {
    "bartlett": "bartlett",
    "parzen": "parzen",
    "quadratic-spectral": "quadratic-spectral",
    "quadratic_spectral": "quadratic-spectral",
    "quadratic spectral": "quadratic-spectral",
    "qs": "quadratic-spectral",
}
_SERIAL_KEYS = ("maxlags", "kernel", "bandwidth")
_KEYS = {
    **dict.fromkeys(("cluster", "CR3"), ("groups",)),
    **dict.fromkeys(("HAC", "driscoll-kraay"), _SERIAL_KEYS),
    "CR2": ("groups", "inverse_variance"),
    "HC2": ("inverse_variance",),
    "EWC": ("df",),
    "conley": ("lat", "lon", "cutoff", "kernel"),
}


@dataclass(frozen=True)
class CovarianceOptions:
    """``clusters`` and ``places`` cover the whole frame. ``rule`` chooses a missing ``maxlags``.

    For a Dask frame the clusters have no rows, and ``terms`` says which columns form each.
    ``factor`` overrides what ``small`` says of the degrees-of-freedom factor. With
    ``inverse_variance``, HC2 and CR2 take the weights for the inverses of the errors' variances.
    """

    cov_type: str
    misspecified: bool
    small: bool
    clusters: dict[str, pd.Categorical] = field(default_factory=dict)
    kernel: str = "bartlett"
    maxlags: float | None = None
    rule: str = "newey-west"
    cosines: int | None = None
    places: dict[str, Array] = field(default_factory=dict)
    cutoff: float = 0.0
    factor: bool | None = None
    terms: dict[str, Term] = field(default_factory=dict)
    inverse_variance: bool = False

    @property
    def homoskedastic(self) -> bool:
        return self.cov_type in ("unadjusted", "bekker")

    @property
    def adjusted(self) -> bool:
        """Whether the parameters' covariance is not that of their influence rows."""
        return self.cov_type in ("HC2", "HC3", "CR2", "CR3", "bekker")

    @property
    def by_period(self) -> bool:
        """Whether a panel's rows are summed over each period."""
        return self.cov_type in ("driscoll-kraay", "EWC")

    @property
    def serial(self) -> bool:
        """Whether it is a kernel over lags."""
        return self.cov_type in ("HAC", "driscoll-kraay")

    @property
    def corrected(self) -> bool:
        """Whether covariances carry a degrees-of-freedom factor."""
        if self.factor is not None:
            return self.factor
        return (self.small and self.cov_type != "EWC") or self.cov_type == "HC1"

    def gaps(self) -> dict[str, Array]:
        absent = {name: labels.codes < 0 for name, labels in self.clusters.items()}
        absent |= {name: np.isnan(values) for name, values in self.places.items()}
        return {name: rows for name, rows in absent.items() if rows.any()}


def covariance_options(
    table: Table,
    frame: Frame,
    cov_type: Any,
    cov_kwds: Any,
    cluster: Any,
    misspecified: Any,
    small: Any,
) -> CovarianceOptions:
    """Check the covariance arguments of ``fit``. ``frame`` has all of the data's columns."""
    kind = _TYPES[choice(cov_type, _TYPES, "cov_type")]
    misspecified, small = flag(misspecified, "misspecified"), flag(small, "small")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError("cov_kwds must be a dict, as in {'maxlags': 4}.")
    given = dict(cov_kwds or {})
    if cluster is not None:
        if kind not in ("robust", *_CLUSTERED) or "groups" in given:
            other = "cov_kwds['groups']" if "groups" in given else f"cov_type={cov_type!r}"
            raise OptionError(
                f"cluster= conflicts with {other}. Give one; small=True adds Stata's factors, "
                "and 'CR2' and 'CR3' are the clustered forms of 'HC2' and 'HC3'."
            )
        kind, given["groups"] = "cluster" if kind == "robust" else kind, cluster
    for key in given:
        if key not in _KEYS.get(kind, ()):
            owners = [name for name, keys in _KEYS.items() if key in keys]
            if owners:
                raise OptionError(
                    f"cov_kwds[{key!r}] belongs to cov_type={owners[0]!r}, not {kind!r}."
                )
            choice(key, {name for keys in _KEYS.values() for name in keys}, "key in cov_kwds")
            raise OptionError(f"Write the key {key!r} of cov_kwds in lower case.")
    if misspecified and kind in ("unadjusted", "bekker"):
        raise OptionError(f"misspecified=True needs a robust covariance, not cov_type={kind!r}.")
    # A QIF model brings its own clusters for CR3.
    if kind in ("cluster", "CR2") and given.get("groups") is None:
        raise OptionError(f"cov_type={kind!r} needs the groups. Pass cluster='column'.")
    if table.partitioned:
        return _partitioned(
            CovarianceOptions(kind, misspecified, small), frame, given.get("groups")
        )
    if kind == "conley":
        return _spatial(CovarianceOptions(kind, misspecified, small), frame, given)
    if kind == "EWC":
        if table.entity is not None and table.time is None:
            raise OptionError("In a panel, EWC sums over each period. Build the model with time=.")
        cosines = None if given.get("df") is None else count(given["df"], "cov_kwds['df']")
        return CovarianceOptions(kind, misspecified, small, cosines=cosines)
    inverse_variance = flag(given.get("inverse_variance", False), "cov_kwds['inverse_variance']")
    if kind == "HC2":
        return CovarianceOptions(kind, misspecified, small, inverse_variance=inverse_variance)
    if given.get("groups") is not None:
        clusters = read_clusters(frame, given["groups"])
        if kind != "cluster" and len(clusters) > 1:
            raise NotApplicableError(
                f"{kind} takes one dimension of clusters. Give one, or use cov_type='cluster'."
            )
        table.warn_if_lags_cross({name: labels.codes for name, labels in clusters.items()})
        return CovarianceOptions(
            kind, misspecified, small, clusters, inverse_variance=inverse_variance
        )
    if kind == "driscoll-kraay" and table.time is None:
        raise OptionError("Driscoll-Kraay errors sum over each period. Build the model with time=.")
    if "maxlags" in given and "bandwidth" in given:
        raise OptionError("Give maxlags or bandwidth in cov_kwds, not both.")
    kernel = _KERNELS[choice(given.get("kernel", "bartlett"), _KERNELS, "kernel")]
    width = given.get("maxlags", given.get("bandwidth"))
    if width is None or (isinstance(width, str) and "bandwidth" in given):
        rule = choice(width or "newey-west", ("andrews", "newey-west"), "bandwidth")
        return CovarianceOptions(kind, misspecified, small, kernel=kernel, rule=rule)
    return CovarianceOptions(
        kind, misspecified, small, kernel=kernel, maxlags=number(width, "maxlags", -1e-300)
    )


def _partitioned(options: CovarianceOptions, frame: Frame, groups: Any) -> CovarianceOptions:
    if options.cov_type not in ("unadjusted", "robust", "HC1", "cluster"):
        cure = "Use cluster= on the entities, or on stretches of time or space."
        if options.adjusted:
            cure = "Use small=True; for few clusters, bootstrap() after cluster=."
        raise NeedsAllRowsError(f"cov_type={options.cov_type!r}", cure)
    sources = [] if groups is None else groups if isinstance(groups, list | tuple) else [groups]
    if not all(isinstance(source, str) for source in sources) or (
        groups is not None and not sources
    ):
        raise OptionError("With a Dask frame, cluster names columns. Use .assign() to add one.")
    terms = {term_label(term): term for source in sources for term in cluster_terms(frame, source)}
    for factor in (factor for term in terms.values() for factor in term):
        frame.series(factor.label, "cluster")
    return replace(options, clusters={name: pd.Categorical([]) for name in terms}, terms=terms)


def _spatial(options: CovarianceOptions, frame: Frame, given: dict[str, Any]) -> CovarianceOptions:
    if absent := [key for key in ("lat", "lon", "cutoff") if given.get(key) is None]:
        raise OptionError(
            f"Conley's errors need {listing(absent)} in cov_kwds, as in "
            "{'lat': 'lat', 'lon': 'lon', 'cutoff': 200}, in degrees and km."
        )
    places = {}
    frame.expect([given["lat"], given["lon"]])
    for key, limit in (("lat", 90), ("lon", 360)):
        name = given[key] if isinstance(given[key], str) else key
        values = dtypes.clean(frame.series(given[key], key), name)
        if not isinstance(values, np.ndarray):
            raise DataError(f"The coordinate {name} must hold degrees as numbers, not labels.")
        if (outside := np.abs(values) > limit).any():
            raise DataError(
                f"cov_kwds[{key!r}] must hold degrees from {-limit} to {limit}, but {name} has "
                f"{values[outside][0]:g}. Check that lat and lon are not swapped or projected, and "
                "set missing-value codes to NaN."
            )
        places[name] = values.copy()
    if len(places) < 2:
        raise OptionError("cov_kwds gives one column as both lat and lon. Give two.")
    kernel = choice(given.get("kernel", "bartlett"), ("bartlett", "uniform"), "kernel for Conley")
    cutoff = number(given["cutoff"], "cutoff", 0)
    return replace(options, places=places, cutoff=cutoff, kernel=kernel)
