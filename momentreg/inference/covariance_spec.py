"""The user's choice of covariance, checked and turned into a dependence between rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from momentreg.assembly.built import Built
from momentreg.data.calendar import row_order
from momentreg.data.sample import compact
from momentreg.data.table import Table
from momentreg.errors import DataError, NotApplicableError, OptionError, choice, flag, number
from momentreg.moments.dependence import Clustered, Dependence, Independent, Timeline
from momentreg.numerics.arrays import Array
from momentreg.numerics.projection import is_nested

_TYPES = {
    "unadjusted": "unadjusted",
    "nonrobust": "unadjusted",
    "robust": "robust",
    "HC0": "robust",
    "HC1": "HC1",
    "cluster": "cluster",
    "HAC": "HAC",
    "driscoll-kraay": "driscoll-kraay",
}
_KERNELS = {
    "bartlett": "bartlett",
    "parzen": "parzen",
    "quadratic-spectral": "quadratic-spectral",
    "quadratic_spectral": "quadratic-spectral",
    "quadratic spectral": "quadratic-spectral",
    "qs": "quadratic-spectral",
}
_SERIAL_KEYS = ("maxlags", "kernel", "bandwidth")
_KEYS = {"cluster": ("groups",), "HAC": _SERIAL_KEYS, "driscoll-kraay": _SERIAL_KEYS}


@dataclass(frozen=True)
class CovarianceSpec:
    """``clusters`` holds labels on the whole frame. ``rule`` chooses a missing ``maxlags``."""

    kind: str
    misspecified: bool
    small: bool
    clusters: dict[str, pd.Categorical] = field(default_factory=dict)
    kernel: str = "bartlett"
    maxlags: float | None = None
    rule: str = "newey-west"

    @property
    def serial(self) -> bool:
        return self.kind in ("HAC", "driscoll-kraay")

    @property
    def corrected(self) -> bool:
        """Whether covariances carry a degrees-of-freedom factor."""
        return self.small or self.kind == "HC1"

    def gaps(self) -> dict[str, Array]:
        return {
            name: labels.codes < 0 for name, labels in self.clusters.items() if labels.isna().any()
        }


def covariance_spec(
    table: Table, cov_type: Any, cov_kwds: Any, cluster: Any, misspecified: Any, small: Any
) -> CovarianceSpec:
    """Check the covariance arguments of ``fit``."""
    kind = _TYPES[choice(cov_type, _TYPES, "cov_type")]
    misspecified, small = flag(misspecified, "misspecified"), flag(small, "small")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError("cov_kwds must be a dict, as in {'maxlags': 4}.")
    given = dict(cov_kwds or {})
    if cluster is not None:
        if kind not in ("robust", "cluster") or "groups" in given:
            other = "cov_kwds['groups']" if "groups" in given else f"cov_type={cov_type!r}"
            raise OptionError(
                f"cluster= conflicts with {other}. Give one; small=True adds Stata's factors."
            )
        kind, given["groups"] = "cluster", cluster
    for key in given:
        if key not in _KEYS.get(kind, ()):
            owners = [name for name, keys in _KEYS.items() if key in keys]
            if owners:
                raise OptionError(
                    f"cov_kwds[{key!r}] belongs to cov_type={owners[0]!r}, not {kind!r}."
                )
            choice(key, ("groups", *_SERIAL_KEYS), "key in cov_kwds")
            raise OptionError(f"Write the key {key!r} of cov_kwds in lower case.")
    if misspecified and kind == "unadjusted":
        raise OptionError("misspecified=True needs a robust covariance, not cov_type='unadjusted'.")
    if kind == "cluster":
        if given.get("groups") is None:
            raise OptionError("cov_type='cluster' needs the groups. Pass cluster='column'.")
        return CovarianceSpec(kind, misspecified, small, _cluster_labels(table, given["groups"]))
    if kind == "driscoll-kraay" and table.time is None:
        raise OptionError("Driscoll-Kraay errors sum over each period. Build the model with time=.")
    if "maxlags" in given and "bandwidth" in given:
        raise OptionError("Give maxlags or bandwidth in cov_kwds, not both.")
    kernel = _KERNELS[choice(given.get("kernel", "bartlett"), _KERNELS, "kernel")]
    width = given.get("maxlags", given.get("bandwidth"))
    if width is None or (isinstance(width, str) and "bandwidth" in given):
        rule = choice(width or "newey-west", ("andrews", "newey-west"), "bandwidth")
        return CovarianceSpec(kind, misspecified, small, kernel=kernel, rule=rule)
    return CovarianceSpec(
        kind, misspecified, small, kernel=kernel, maxlags=number(width, "maxlags", -1e-300)
    )


def _cluster_labels(table: Table, groups: Any) -> dict[str, pd.Categorical]:
    if isinstance(groups, pd.DataFrame):
        sources = [groups.iloc[:, j] for j in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        sources = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) < min(len(table.frame), 6):
        sources = list(groups)
    else:
        sources = [groups]
    out = {}
    for j, source in enumerate(sources):
        name = source if isinstance(source, str) else str(getattr(source, "name", None) or "groups")
        out[name if name not in out else f"{name} {j + 1}"] = table.labels(source, "cluster")
    return out


def timeline(table: Table, across: bool = False) -> Timeline:
    """Periods by ``time`` or in row order; one series per entity unless summed ``across`` them."""
    entity = None if table.entity is None else compact(table.chosen(table.calendar().entity))
    if table.time is not None:
        period = table.chosen(table.calendar().period)
    else:
        period = np.arange(table.n) if entity is None else row_order(entity)
    return Timeline(period.astype(np.int64), None if across else entity)


def cross_section(spec: CovarianceSpec, built: Built) -> Dependence:
    """The dependence that the clusters or entities give."""
    table = built.sample.table
    dimensions = [
        compact(table.chosen(labels.codes).astype(np.int64)) for labels in spec.clusters.values()
    ]
    for name, codes in zip(spec.clusters, dimensions):
        if not codes.any():
            raise DataError(f"The cluster variable {name} has one group; at least two are needed.")
    if built.entities is None:
        return Clustered(dimensions) if dimensions else Independent()
    if spec.serial or spec.kind == "unadjusted":
        raise NotApplicableError(
            f"In a QIF model the entity is the observation, so cov_type={spec.kind!r} does not "
            "apply. The default is robust to any correlation within an entity."
        )
    if not all(is_nested(built.entities, codes) for codes in dimensions):
        raise DataError(
            "In a QIF model each entity must lie within one cluster. Use coarser clusters."
        )
    return Clustered(dimensions or [built.entities])
