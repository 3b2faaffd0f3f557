"""How well each moment is met, and how the fit weighted them."""

from __future__ import annotations

from typing import Any

import pandas as pd

from momentreg.checks import number
from momentreg.inference import moment_table, pricing
from momentreg.inference.cautions.pvalues import SERIAL
from momentreg.inference.outcomes import HypothesisTest
from momentreg.numerics.arrays import reciprocal
from momentreg.numerics.distributions import critical_ratio
from momentreg.report import plots
from momentreg.results.base import Members, computed


class MomentFit(Members):
    """The moments at the estimate."""

    @computed
    def moment_table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each moment at the estimate, with a test that it holds.

        Returns
        -------
        pandas.DataFrame
            By moment: ``mean``, ``std_error``, ``statistic``, ``pvalue``, and the ``lower`` and
            ``upper`` limits at level ``1 - alpha``. The error allows for the estimate, so a moment
            that the fit sets to zero has no test. For ``Model.from_moments``, ``data``,
            ``data_std_error``, ``model`` and ``difference`` stand in place of ``mean``.
        """
        fit = self._fit
        table = pd.DataFrame(moment_table.moment_table(fit), fit.built.moment_names)
        half = (
            critical_ratio(number(alpha, "alpha", 0, 1), fit.law(1, fit.width).df_denom)
            * table.std_error
        )
        centre = table["mean" if "mean" in table else "difference"]
        return table.drop(columns="spread").assign(lower=centre - half, upper=centre + half)

    @computed
    def plot_moments(self, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each moment's gap in units of its own standard error. Returns the axes."""
        table, alpha = moment_table.moment_table(self._fit), number(alpha, "alpha", 0, 1)
        gaps = table["mean" if "mean" in table else "difference"] * reciprocal(table["spread"])
        return plots.moments(
            pd.Series(gaps, self._fit.built.moment_names), critical_ratio(alpha), alpha, ax
        )

    @property
    @computed
    def weight_matrix(self) -> pd.DataFrame:
        """The final weight matrix W; for a likelihood method, the inverse covariance at the
        estimate."""
        names = self._fit.built.moment_names
        return pd.DataFrame(moment_table.weight_matrix(self._fit), names, names)

    @property
    @computed
    def criterion(self) -> float:
        """What the fit minimised: ``n g'Wg`` in the mean moments g, without the n for
        ``Model.from_moments``; for a likelihood method or LIML, the likelihood ratio."""
        return moment_table.criterion(self._fit)

    @computed
    def hj_test(self) -> HypothesisTest:
        """Test that the Hansen-Jagannathan distance is zero, after a fit with those weights."""
        return self._noted(pricing.hj_test(self._fit), SERIAL)

    @property
    @computed
    def hj_distance(self) -> pd.Series:
        """That distance's ``estimate``, and a ``std_error`` that is valid only if it is not
        zero."""
        return pd.Series(
            pricing.hj_distance(self._fit), ["estimate", "std_error"], name="hj_distance"
        )
