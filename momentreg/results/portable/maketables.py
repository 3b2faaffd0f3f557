"""Support for maketables, a separate package that makes regression tables.

maketables can show any object that has certain attributes, whose names begin with
``__maketables_``. It calls this its plug-in format. The class here gives those attributes to our
results, from the record of the fit. Nothing here imports maketables.
"""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd

from momentreg.results.base import BaseResults

# Our names for the columns of the table of coefficients, and those of maketables.
_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "pvalue": "p"}


class MaketablesPlugin(BaseResults):
    """The attributes of maketables' plug-in format."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """The estimates and their tests, with the limits of the 95% and 90% intervals."""
        table = self._record.frame(0.05)[list(_COLUMNS)].rename(columns=_COLUMNS)
        for percent, alpha in ((95, 0.05), (90, 0.1)):
            limits = self._record.frame(alpha)
            table[f"ci{percent}l"] = limits.lower
            table[f"ci{percent}u"] = limits.upper
        return table.rename_axis("Coefficient")

    def __maketables_stat__(self, key: str) -> Any:
        """The statistic of this name for the foot of a table, or None if the fit has none."""
        record = self._record
        n_clusters = dict(record.clusters)
        first_stage = record.first_stage
        j_test = record.overidentification
        statistics = {
            "N": record.nobs,
            "r2": record.rsquared,
            "adj_r2": record.rsquared_adj,
            "r2_within": record.rsquared_within,
            "df_resid": record.df_resid,
            "n_clusters": min(n_clusters.values(), default=None),
            "se_type": f"by: {'+'.join(n_clusters)}" if n_clusters else record.cov_label,
            "fstat_1st": None if first_stage is None else first_stage.statistic,
            "j_pvalue": None if j_test is None else j_test.pvalue,
            "estimator": record.estimator,
        }
        return statistics.get(key)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        """Labels for the statistics that we add to those of maketables."""
        return {"j_pvalue": "Overidentification p-value", "estimator": "Estimator"}

    @property
    def __maketables_depvar__(self) -> str:
        """The name of the response."""
        return self._record.response

    @property
    def __maketables_fixef_string__(self) -> str | None:
        """The absorbed effects, written as in ``"firm+state^year"``; None if there are none."""
        return "+".join(self._record.absorbed).replace(":", "^") or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        """The name of the covariance, and those of any cluster variables."""
        names = [name for name, _ in self._record.clusters]
        return {"vcov_type": self._record.cov_label, "clustervar": names or None}


def register_with_maketables() -> None:
    """Make maketables read our results as plug-ins, if the user has imported it.

    maketables tries a list of *extractors* in order. It would take anything that has ``params``
    for a statsmodels fit, and then show no absorbed effects. Its own ``register_extractor`` only
    appends, so this puts an extractor for our results at the front of its private list.
    """
    module = sys.modules.get("maketables.extractors")
    extractors = getattr(module, "_EXTRACTOR_REGISTRY", None)
    if module is None or not extractors:
        return
    if any(hasattr(extractor, "momentreg") for extractor in extractors):
        return
    ours = module.PluginExtractor()
    ours.momentreg = True  # This marks it, so that it is added only once.
    ours.can_handle = lambda result: isinstance(result, MaketablesPlugin)
    extractors.insert(0, ours)
