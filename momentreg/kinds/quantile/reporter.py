"""What the summary says about the fit of a quantile regression."""

from __future__ import annotations

from typing import cast

from momentreg.kinds.quantile.built import BuiltQuantiles
from momentreg.kinds.quantile.cautions import QuantileFigures
from momentreg.report.of_fit.reporter import Quantiles, Reporter


class QuantileReporter(Reporter):
    """Gives the quantiles and their bandwidths, and lists the instruments only once."""

    figures_class = QuantileFigures

    def repeats_one_equation(self) -> bool:
        """Always true: every quantile has the same regressors and instruments."""
        return True

    def quantiles(self) -> Quantiles:
        """The quantiles and bandwidths by label, and the names of one quantile's coefficients."""
        built = cast(BuiltQuantiles, self.fit.built)
        return Quantiles(built.quantiles, built.bandwidths, built.coefficient_names)
