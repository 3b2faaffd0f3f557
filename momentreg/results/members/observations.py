"""The members of ``Results`` that show what each observation, or each cluster, does to a fit.

An observation is usually a row of the data. In some panels it is an entity. And a likelihood method
needs independent observations, so with one-way clusters it pools each cluster's rows into one.
``Problem.pooling`` records that.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from momentreg.applicability import applies_if
from momentreg.checks import count, position
from momentreg.errors import Inspectable
from momentreg.fitting.covariance.dependences import cluster_labels
from momentreg.fitting.fit import Fit
from momentreg.fitting.guard import guarded
from momentreg.fitting.refits import require_reweighting
from momentreg.inference.clusters import columns_by_cluster, effective_clusters, one_way_codes
from momentreg.numerics.arrays import Array, group_sums
from momentreg.numerics.linalg import solve
from momentreg.report import plots
from momentreg.results.base import ResultsWithData, computed
from momentreg.results.conditions import (
    any_member_applies,
    estimator_offers,
    fit_passes,
    has_rows,
    is_in_memory,
)


class ClusterDiagnostics(Inspectable):
    """How unevenly the clusters bear on one parameter. ``Results.cluster_diagnostics`` returns it.

    Attributes
    ----------
    effective : float
        The effective number of clusters (Carter, Schnepel and Steigerwald 2017), from the partial
        leverages of 2SLS. It is NaN unless the model is one linear equation.
    """

    def __init__(self, fit: Fit, parameter: int) -> None:
        self._fit = fit
        self._parameter = parameter
        self.effective = float(effective_clusters(fit)[parameter])

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each cluster, with its ``size`` and the parameter's ``estimate_without`` it.

        After OLS and 2SLS it also has the cluster's ``leverage``, and its ``partial_leverage`` on
        this parameter. The table is made when it is first read, since it needs a refit for each
        cluster.
        """
        fit = self._fit
        with guarded(fit.built):
            columns = columns_by_cluster(fit, self._parameter)
        return pd.DataFrame(columns, cluster_labels(fit.built, fit.options, one_way_codes(fit)))

    def __repr__(self) -> str:
        heading = f"{self._fit.names[self._parameter]}: {len(self.table):,} clusters"
        if not np.isnan(self.effective):
            heading += f", {self.effective:.1f} effective"
        return f"{heading}\n{self.table}"


class _Observations(NamedTuple):
    """A fit's observations.

    Attributes
    ----------
    codes : Array or None
        For each row, the position of its cluster or entity. None if each row is an observation.
    labels : pandas.Index
        The label of each observation.
    """

    codes: Array | None
    labels: pd.Index


def _observations_of(fit: Fit) -> _Observations:
    """The fit's pooled clusters if it has any, or else its entities, or else its rows."""
    pooling = fit.problem.pooling
    entity_codes = fit.built.observation_codes()
    if pooling is not None and pooling.codes is not None and fit.options.clusters:
        return _Observations(pooling.codes, cluster_labels(fit.built, fit.options, pooling.codes))
    if entity_codes is None:
        return _Observations(None, fit.built.sample.table.index)
    # Given no clusters, cluster_labels takes its labels from the entities.
    unclustered = replace(fit.options, clusters={})
    return _Observations(entity_codes, cluster_labels(fit.built, unclustered, entity_codes))


def _require_refits(fit: Fit) -> None:
    """Refuse a fit that cannot be repeated without each cluster in turn."""
    require_reweighting(fit.estimator, "cluster_diagnostics")
    fit.require_in_memory("cluster_diagnostics")


class ObservationDiagnostics(ResultsWithData):
    """The members for uneven clusters, influence, implied probabilities and their multipliers."""

    @applies_if(fit_passes(_require_refits, one_way_codes))
    @computed
    def cluster_diagnostics(self, name: str) -> ClusterDiagnostics:
        """Show how unevenly the clusters bear on one parameter, in a fit with one-way clusters.

        Parameters
        ----------
        name : str
            The parameter.

        Returns
        -------
        ClusterDiagnostics
            The effective number of clusters, and a table with a row for each cluster.
        """
        _require_refits(self._fit)
        return ClusterDiagnostics(self._fit, position(name, self._fit.names, "parameter"))

    @property
    @applies_if(has_rows)
    @applies_if(is_in_memory)
    @computed
    def influence(self) -> pd.DataFrame:
        """The influence of each observation on each estimate, with a column for each parameter.

        To first order, the mean of the rows is the estimate's error. Their cross-product, divided
        by the squared number of rows, is the robust covariance. They include the effect of any
        first step, and follow the fit's ``misspecified``. Where a cluster or an entity is the
        observation, there is a row for each of those.
        """
        codes, labels = _observations_of(self._fit)
        # These are scaled so that their sum is the estimate's error.
        rows = self._fit.influence()
        if codes is not None:
            rows = group_sums(rows, codes, len(labels))
        return pd.DataFrame(rows * len(labels), labels, self._fit.names)

    @property
    @applies_if(estimator_offers("ratios"))
    @applies_if(is_in_memory)
    @computed
    def implied_probs(self) -> pd.Series:
        """The probabilities that the fit gives the observations, under which the moments hold.

        They sum to one. The likelihood and three-step methods have them.
        """
        fit = self._fit
        labels = _observations_of(fit).labels
        unscaled = fit.estimator.ratios(fit.problem, fit.estimate)
        return pd.Series(unscaled / unscaled.sum(), labels, name="implied_probs")

    @property
    @applies_if(estimator_offers("multipliers"))
    @computed
    def multipliers(self) -> pd.Series:
        """The Lagrange multiplier of each moment, after a likelihood or three-step method.

        The vector is about ``-S^-1 g``, where g is the mean of the moments and S their covariance.
        """
        fit = self._fit
        # The estimator works with combinations of the user's moments, which moment_basis maps back.
        of_combinations = fit.estimator.multipliers(fit.problem, fit.estimate)
        of_moments = solve(fit.built.source.moment_basis.T, of_combinations)
        return pd.Series(of_moments, fit.built.moment_names, name="multipliers")

    @applies_if(any_member_applies("implied_probs"))
    def plot_implied_probs(self, label: int = 5, ax: Any = None) -> Any:
        """Plot each observation's implied probability, relative to equal probabilities.

        Parameters
        ----------
        label : int
            How many observations to name. They are those whose probability was changed most.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on. By default, a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.implied_probabilities(self.implied_probs, count(label, "label", 0), ax)
