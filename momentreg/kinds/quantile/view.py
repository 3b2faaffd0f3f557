"""The predictions and residuals of one quantile in a quantile regression.

Every quantile has the same equation as the model of the mean, with coefficients of its own. So its
view picks those coefficients, and leaves the arithmetic to the view of the mean.
"""

from __future__ import annotations

from collections.abc import Mapping

from momentreg.data.table import Table
from momentreg.formula.expressions import Expression
from momentreg.models.equation_view import EquationView
from momentreg.numerics.arrays import Array


class QuantileView(EquationView):
    """The equation with one quantile's coefficients. Its residuals are not smoothed.

    Attributes
    ----------
    mean_view : EquationView
        The same equation in the model of the mean, whose parameters have no prefix.
    prefix : str
        What the names of this quantile's parameters start with, such as "q25:". It is empty if the
        user gave a number and not a list.
    """

    def __init__(self, mean_view: EquationView, prefix: str) -> None:
        self.mean_view = mean_view
        self.prefix = prefix
        self.copy_from(mean_view)  # Its label, instruments and other descriptive attributes.
        # These are the parameters whose columns add up to the intercept.
        self.constant = tuple(prefix + name for name in mean_view.constant)

    def needs(self) -> list[Expression]:
        """The expressions that a prediction reads from the data."""
        return self.mean_view.needs()

    def predict(self, table: Table, params: Mapping[str, float]) -> Array:
        """The fitted quantile of each row of a table, from the parameters of all quantiles."""
        return self.mean_view.predict(table, self._coefficients(params))

    def residuals(self, params: Mapping[str, float]) -> Array:
        """The residuals of the sample at this quantile, from the parameters of all quantiles."""
        return self.mean_view.residuals(self._coefficients(params))

    def _coefficients(self, params: Mapping[str, float]) -> dict[str, float]:
        """Pick this quantile's parameters from those of all quantiles, and remove their prefix."""
        return {
            name.removeprefix(self.prefix): value
            for name, value in params.items()
            if name.startswith(self.prefix)
        }
