"""The predictions and residuals of an exponential mean, ``mu = exp(index + effects)``.

The *index* is ``x'b`` plus any offset. A ``LinearView``, which is the same formula as a linear
equation, computes it. That view's ``Partialling`` holds the absorbed factors, and can carry effects
from the sample over to new rows. It is None if nothing is absorbed.

The effects are not among the parameters. So they are solved again here, on the sample, for the
coefficients b that are asked about.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from momentreg.data.table import Table
from momentreg.kinds.poisson.effects import solve_effects
from momentreg.kinds.poisson.zero_levels import ZeroLevels
from momentreg.models.columns.partialling import Partialling
from momentreg.models.equations.linear_view import LinearView
from momentreg.models.mean_function import MeanView
from momentreg.numerics.absorbing.absorber import Absorber
from momentreg.numerics.arrays import Array


class PoissonView(MeanView):
    """The equation in the user's terms. It predicts mu, and its residuals are ``y - mu``.

    Its base class predicts ``exp(index)``. This adds the effects, and the levels of all zeros.

    Attributes
    ----------
    linear : LinearView
        The formula as a linear equation, on the rows of the fit.
    zero_levels : ZeroLevels
        The levels that the fit dropped because all their outcomes are zero. They predict zero.
    """

    def __init__(self, linear: LinearView, zero_levels: ZeroLevels) -> None:
        super().__init__(linear, np.exp)
        self.zero_levels = zero_levels

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The value of mu on a table's rows."""
        is_zero = self.zero_levels.rows(table)
        if not is_zero.any():
            return self._exponential_mean(table, params)
        predictions = np.zeros(table.n)
        if not is_zero.all():
            # The fit has no coefficient for a zero level, so only the other rows can be evaluated.
            predictions[~is_zero] = self._exponential_mean(_subset(table, ~is_zero), params)
        return predictions

    def absorbed_part(self, params: Mapping[str, float]) -> tuple[Partialling, Array] | None:
        """The absorbed factors, and the sum of each row's effects in log(mu); None without any."""
        partialling = self.linear.partialling
        if partialling is None:
            return None
        _, effects = self._means_and_effects(params, partialling)
        return partialling, effects

    def _exponential_mean(self, table: Table, params: Mapping[str, float]) -> Array:
        """The value of mu on rows that lie in no zero level."""
        partialling = self.linear.partialling
        if partialling is None:
            return super().predict(table, params)
        sample_mu, sample_effects = self._means_and_effects(params, partialling)
        if table is self.linear.table:
            return sample_mu
        index = self.linear.index(table, params)
        effects_on = partialling.predictor(sample_effects)
        return np.exp(index + effects_on(table))

    def _means_and_effects(
        self, params: Mapping[str, float], partialling: Partialling
    ) -> tuple[Array, Array]:
        """For each row of the sample, mu and the sum of its effects; NaN if none can be found."""
        y = self.linear.response()
        index = self.linear.index(self.linear.table, params)
        factors = partialling.factors
        weight = partialling.weight
        # Without its effects, an index can be far from any logarithm of the data. So the solver
        # starts from its variation within the levels, and from an outcome with a mean of one.
        within = index - Absorber(factors, weight).fitted(index[:, None])[:, 0]
        solved = solve_effects(y / y.mean(), within, weight, factors)
        mu = np.full(len(y), np.nan) if solved is None else solved.mu * y.mean()
        with np.errstate(divide="ignore"):
            return mu, np.log(mu) - index


def _subset(table: Table, keep: Array) -> Table:
    """The rows of a table that a mask keeps.

    A table is itself a choice of rows from a frame, and ``take`` needs a mask of the whole frame.
    """
    in_frame = np.zeros(len(table.frame), dtype=bool)
    positions = table.chosen(np.arange(len(in_frame)))
    in_frame[positions[keep]] = True
    return table.take(in_frame)
