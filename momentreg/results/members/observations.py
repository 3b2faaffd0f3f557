"""What each observation does to the estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count, position
from momentreg.errors import Inspectable
from momentreg.fitting.covariance.parameters import cluster_labels
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import explained
from momentreg.fitting.refits import require_reweighting
from momentreg.inference.clusters import by_cluster, effective_clusters, one_way
from momentreg.numerics.arrays import Array, group_sums
from momentreg.numerics.linalg import solve
from momentreg.report import plots
from momentreg.results.base import Members, computed


class ClusterDiagnostics(Inspectable):
    """The outcome of ``Results.cluster_diagnostics``.

    Attributes
    ----------
    effective : float
        The effective number of clusters, from the partial leverages of 2SLS. It is NaN unless the
        model is one linear equation.
    """

    def __init__(self, fit: Fit, j: int) -> None:
        self._fit, self._j, self.effective = fit, j, float(effective_clusters(fit)[j])

    @cached_property
    def table(self) -> pd.DataFrame:
        """By cluster, its ``size`` and the ``estimate_without`` it; for OLS and 2SLS also its
        ``leverage``, and its ``partial_leverage`` on this parameter."""
        fit = self._fit
        with explained(fit.built):
            columns = by_cluster(fit, self._j)
        return pd.DataFrame(columns, cluster_labels(fit.built, fit.options, one_way(fit)))

    def __repr__(self) -> str:
        effective = "" if np.isnan(self.effective) else f", {self.effective:.1f} effective"
        return f"{self._fit.names[self._j]}: {len(self.table):,} clusters{effective}\n{self.table}"


class Contributions(Members):
    """Influence rows, implied probabilities and their multipliers."""

    def _observations(self) -> tuple[Array | None, pd.Index]:
        """Each data row's observation, if these are clusters or entities, and their labels."""
        fit = self._fit
        pooling, codes = fit.problem.pooling, fit.built.observation_codes()
        if pooling is not None and pooling.codes is not None and fit.options.clusters:
            return pooling.codes, cluster_labels(fit.built, fit.options, pooling.codes)
        if codes is None:
            return None, fit.built.sample.table.index
        return codes, cluster_labels(fit.built, replace(fit.options, clusters={}), codes)

    @computed
    def cluster_diagnostics(self, name: str) -> ClusterDiagnostics:
        """How unevenly the clusters bear on the parameter ``name``."""
        require_reweighting(self._fit.estimator, "cluster_diagnostics")
        self._fit.require_in_memory("cluster_diagnostics")
        return ClusterDiagnostics(self._fit, position(name, self._fit.names, "parameter"))

    @property
    @computed
    def influence(self) -> pd.DataFrame:
        """A row per observation whose mean is about the estimate's error.

        Its cross-product over the squared number of rows is the robust covariance. It includes
        any first step, and follows ``misspecified``. Where a cluster or an entity is the
        observation, it has a row for each of those.
        """
        (codes, index), rows = self._observations(), self._fit.rows()
        rows = rows if codes is None else group_sums(rows, codes, len(index))
        return pd.DataFrame(rows * len(index), index, self._fit.names)

    @property
    @computed
    def implied_probs(self) -> pd.Series:
        """The probabilities on the observations under which the moments hold."""
        index = self._observations()[1]
        ratios = self._fit.estimator.ratios(self._fit.problem, self._fit.estimate)
        return pd.Series(ratios / ratios.sum(), index, name="implied_probs")

    @property
    @computed
    def multipliers(self) -> pd.Series:
        """The Lagrange multipliers, one per moment; about ``-S^-1 gbar``."""
        fit = self._fit
        inner = self._fit.estimator.multipliers(fit.problem, fit.estimate)
        return pd.Series(
            solve(fit.built.source.moment_basis.T, inner),
            fit.built.moment_names,
            name="multipliers",
        )

    def plot_implied_probs(self, label: int = 5, ax: Any = None) -> Any:
        """Draw the implied probabilities, naming the ``label`` most strained. Returns the axes."""
        return plots.implied_probabilities(self.implied_probs, count(label, "label", 0), ax)
