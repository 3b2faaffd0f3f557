"""The attributes that maketables reads."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd

from momentreg.results.base import Labelled

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "pvalue": "p"}


class ForMaketables(Labelled):
    """Its plug-in format."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        out = self._record.frame(0.05)[list(_COLUMNS)].rename(columns=_COLUMNS)
        for level, alpha in ((95, 0.05), (90, 0.1)):
            limits = self._record.frame(alpha)
            out[f"ci{level}l"], out[f"ci{level}u"] = limits.lower, limits.upper
        return out.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        record = self._record
        clusters, strength, j = dict(record.clusters), record.first_stage, record.overidentification
        return {
            "N": record.nobs,
            "r2": record.rsquared,
            "adj_r2": record.rsquared_adj,
            "r2_within": record.rsquared_within,
            "df_resid": record.df_resid,
            "n_clusters": min(clusters.values(), default=None),
            "se_type": f"by: {'+'.join(clusters)}" if clusters else record.cov_label,
            "fstat_1st": strength and strength.statistic,
            "j_pvalue": j and j.pvalue,
            "estimator": record.estimator,
        }.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"j_pvalue": "Overidentification p-value", "estimator": "Estimator"}

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._record.absorbed).replace(":", "^") or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        names = [name for name, _ in self._record.clusters]
        return {"vcov_type": self._record.cov_label, "clustervar": names or None}


def claim_plugin() -> None:
    """Put maketables' reader of plug-ins first for our results, if maketables is in use.

    It takes anything with ``params`` for a statsmodels fit, and would show no absorbed effects.
    Its own ``register_extractor`` only appends.
    """
    module = sys.modules.get("maketables.extractors")
    readers = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if module is not None and readers and not any(hasattr(own, "momentreg") for own in readers):
        reader = module.PluginExtractor()
        reader.momentreg, reader.can_handle = True, lambda fit: isinstance(fit, ForMaketables)
        readers.insert(0, reader)
