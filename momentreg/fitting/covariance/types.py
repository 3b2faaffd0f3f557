"""The table of covariance types, and the check of ``fit``'s covariance arguments against it.

Each value of ``cov_type`` is one ``CovarianceType`` record. It lists the type's traits, the
function from ``settings`` that reads its ``cov_kwds``, and the function from ``dependences`` that
says how the rows depend on each other. ``covariance_options`` is the entry point.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from momentreg.checks import choice, flag
from momentreg.data.reading.frames import Frame
from momentreg.data.table import Table
from momentreg.errors import NeedsAllRowsError, OptionError
from momentreg.fitting.covariance import dependences, settings
from momentreg.fitting.covariance.options import Adjustment, CovarianceOptions, CovarianceType

_LAG_KEYS = ("maxlags", "kernel", "bandwidth")

_UNADJUSTED = CovarianceType(
    name="unadjusted",
    aliases=("nonrobust",),
    label="unadjusted",
    make_dependence=dependences.independent_observations,
    homoskedastic=True,
    allows_dask=True,
)
_ROBUST = CovarianceType(
    name="robust",
    aliases=("HC0",),
    label="robust",
    make_dependence=dependences.independent_observations,
    needs_rows=False,
    keeps_entities_whole=True,
    allows_smoothing=True,
    allows_dask=True,
)
_CLUSTER = CovarianceType(
    name="cluster",
    label="cluster",
    keys=("groups",),
    read_settings=settings.read_groups,
    make_dependence=dependences.clusters,
    needs_groups=True,
    keeps_entities_whole=True,
    allows_dask=True,
)

#: Every type, in the order in which an error lists them.
COVARIANCE_TYPES = [
    _UNADJUSTED,
    _ROBUST,
    CovarianceType(
        name="HC1",
        label="HC1",
        make_dependence=dependences.independent_observations,
        fixed_correction=True,
        keeps_entities_whole=True,
        allows_smoothing=True,
        allows_dask=True,
    ),
    _CLUSTER,
    CovarianceType(
        name="HAC",
        label="HAC",
        keys=_LAG_KEYS,
        read_settings=settings.read_lags,
        make_dependence=dependences.independent_observations,
        has_lags=True,
        allows_smoothing=True,
    ),
    CovarianceType(
        name="driscoll-kraay",
        label="Driscoll-Kraay",
        keys=_LAG_KEYS,
        read_settings=settings.read_driscoll_kraay,
        make_dependence=dependences.before_driscoll_kraay_lags,
        has_lags=True,
        by_period=True,
    ),
    CovarianceType(
        name="HC2",
        label="HC2",
        keys=("inverse_variance",),
        read_settings=settings.read_inverse_variance,
        make_dependence=dependences.independent_observations,
        adjustment=Adjustment.LEVERAGE,
        has_satterthwaite_df=True,
    ),
    CovarianceType(
        name="HC3",
        label="HC3",
        make_dependence=dependences.independent_observations,
        adjustment=Adjustment.LEVERAGE,
    ),
    CovarianceType(
        name="CR2",
        label="CR2",
        keys=("groups", "inverse_variance"),
        read_settings=settings.read_groups,
        make_dependence=dependences.clusters,
        adjustment=Adjustment.LEVERAGE,
        has_satterthwaite_df=True,
        needs_groups=True,
    ),
    # CR3 does not need groups from the user, since a panel model may bring its entities.
    CovarianceType(
        name="CR3",
        label="CR3",
        keys=("groups",),
        read_settings=settings.read_groups,
        make_dependence=dependences.clusters,
        adjustment=Adjustment.JACKKNIFE,
        keeps_entities_whole=True,
    ),
    CovarianceType(
        name="EWC",
        label="EWC",
        keys=("df",),
        read_settings=settings.read_cosines,
        make_dependence=dependences.cosines,
        fixed_correction=False,
        by_period=True,
    ),
    CovarianceType(
        name="conley",
        label="Conley",
        keys=("lat", "lon", "cutoff", "kernel"),
        read_settings=settings.read_places,
        make_dependence=dependences.places,
        keeps_entities_whole=True,
    ),
    CovarianceType(
        name="bekker",
        label="Bekker",
        make_dependence=dependences.independent_observations,
        homoskedastic=True,
        adjustment=Adjustment.BEKKER,
    ),
]


def covariance_options(
    table: Table,
    frame: Frame,
    cov_type: Any,
    cov_kwds: Any,
    cluster: Any,
    misspecified: Any,
    small: Any,
) -> CovarianceOptions:
    """Check the covariance arguments of ``fit``, as the user gave them.

    ``table`` is the model's view of the data, which knows its entities and its time. ``frame`` has
    all of the data's columns, since a cluster variable need not be in the formula.
    """
    chosen = type_named(cov_type)
    misspecified = flag(misspecified, "misspecified")
    small = flag(small, "small")
    if cov_kwds is not None and not isinstance(cov_kwds, Mapping):
        raise OptionError("cov_kwds must be a dict, as in {'maxlags': 4}.")
    keywords = dict(cov_kwds or {})
    if cluster is not None:
        chosen = _clustered_type(chosen, cov_type, keywords)
        keywords["groups"] = cluster
    for key in keywords:
        _check_key(key, chosen)
    if misspecified and chosen.homoskedastic:
        raise OptionError(
            f"misspecified=True needs a robust covariance, not cov_type={chosen.name!r}. Use "
            "cov_type='robust'."
        )
    if chosen.needs_groups and keywords.get("groups") is None:
        raise OptionError(f"cov_type={chosen.name!r} needs the groups. Pass cluster='column'.")
    if table.partitioned:
        _require_dask_support(chosen)

    options = CovarianceOptions(chosen, misspecified, small)
    if chosen.read_settings is None:
        return options
    return chosen.read_settings(options, keywords, table, frame)


def for_companion(options: CovarianceOptions) -> CovarianceOptions:
    """The options for another regression on a fit's rows, such as its first stage.

    Bekker's formula is only for LIML and Fuller, so it gives way to unadjusted errors.
    """
    return replace(options, type=_UNADJUSTED) if options.homoskedastic else options


def type_named(cov_type: Any) -> CovarianceType:
    """The type with this name or alias, in any letter case; or an error that suggests one."""
    by_name = {name: known for known in COVARIANCE_TYPES for name in (known.name, *known.aliases)}
    return by_name[choice(cov_type, by_name, "cov_type")]


def _clustered_type(
    chosen: CovarianceType, as_typed: str, keywords: Mapping[str, Any]
) -> CovarianceType:
    """The type that applies once ``cluster=`` is given: the default turns into "cluster"."""
    if "groups" in keywords:
        raise OptionError("cluster= conflicts with cov_kwds['groups']. Give only one of them.")
    if chosen is _ROBUST:
        return _CLUSTER
    if chosen.takes_clusters:
        return chosen
    raise OptionError(
        f"cluster= conflicts with cov_type={as_typed!r}. Give only one of them. With cluster=, "
        "small=True adds Stata's small-sample correction, and 'CR2' and 'CR3' are the clustered "
        "forms of 'HC2' and 'HC3'."
    )


def _check_key(key: Any, chosen: CovarianceType) -> None:
    """Raise an error unless the chosen type takes this key of ``cov_kwds``."""
    if key in chosen.keys:
        return
    owners = [known for known in COVARIANCE_TYPES if key in known.keys]
    if owners:
        # Of several types with this key, name a clustered one if there is any.
        owner = next((known for known in owners if known.takes_clusters), owners[0])
        raise OptionError(
            f"cov_kwds[{key!r}] belongs to cov_type={owner.name!r}, not {chosen.name!r}."
        )
    all_keys = {name for known in COVARIANCE_TYPES for name in known.keys}
    choice(key, all_keys, "key in cov_kwds")  # This raises unless only the letter case is wrong.
    raise OptionError(f"Write the key {key!r} of cov_kwds in lower case.")


def _require_dask_support(chosen: CovarianceType) -> None:
    """Refuse a type that cannot be computed on a Dask frame."""
    if chosen.allows_dask:
        return
    if chosen.adjustment is None:
        advice = "Use cluster=, with a column that marks entities, stretches of time or regions."
    else:
        advice = "Use small=True. With few clusters, fit with cluster= and then call bootstrap()."
    raise NeedsAllRowsError(f"cov_type={chosen.name!r}", advice)
