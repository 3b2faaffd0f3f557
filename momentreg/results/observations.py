"""What each observation does to the estimate."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from momentreg.checks import count
from momentreg.numerics.arrays import Array, group_sums
from momentreg.numerics.linalg import solve
from momentreg.report import plots
from momentreg.results.base import Members, computed


class Contributions(Members):
    """Influence rows, implied probabilities and their multipliers."""

    def _observations(self) -> tuple[Array | None, pd.Index]:
        """Each data row's observation, if these are clusters or entities, and their labels."""
        fit = self._fit
        table, pooling = fit.built.sample.table, fit.problem.pooling
        if pooling is not None and pooling.codes is not None and fit.options.clusters:
            codes, (name, labels) = pooling.codes, next(iter(fit.options.clusters.items()))
        elif fit.built.entities is not None:
            codes, labels = fit.built.entities, table.labels(table.entity, "entity")
            name = table.entity if isinstance(table.entity, str) else "entity"
        else:
            return None, table.index
        first = np.unique(codes, return_index=True)[1]
        return codes, pd.Index(np.asarray(table.chosen(labels)[first]), name=name)

    @property
    @computed
    def influence(self) -> pd.DataFrame:
        """A row per observation whose mean is about the estimate's error.

        Its cross-product over the squared number of rows is the robust covariance. It includes
        any first step, and follows ``misspecified``. Where a cluster or an entity is the
        observation, it has a row for each of those.
        """
        rows, (codes, index) = self._fit.rows(), self._observations()
        rows = rows if codes is None else group_sums(rows, codes, len(index))
        return pd.DataFrame(rows * len(index), index, self._fit.names)

    @property
    @computed
    def implied_probs(self) -> pd.Series:
        """The probabilities on the observations under which the moments hold."""
        ratios = self._fit.estimator.ratios(self._fit.problem, self._fit.estimate)
        return pd.Series(ratios / ratios.sum(), self._observations()[1], name="implied_probs")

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
