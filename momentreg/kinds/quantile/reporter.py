"""What the summary and the cautions say about the fit of a quantile regression.

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

import contextlib
from typing import cast

from momentreg.errors import MomentRegError
from momentreg.inference.cautions.figures import Figures
from momentreg.kinds.quantile.built import BuiltQuantiles
from momentreg.report.of_fit.reporter import Quantiles, Reporter


class QuantileFigures(Figures):
    """The diagnostics that the cautions read, with the instruments judged as 2SLS would."""

    def _fit_strength(self) -> tuple[str, float, float]:
        """The instruments' strength: a statistic's name, its value and its critical value.

        It is measured on 2SLS of the same equation in the mean, unless that fit fails.
        """
        # The noise in a quantile's own Jacobian is mostly that of its density estimate, which
        # says nothing about the instruments.
        if self._endogenous:
            with contextlib.suppress(MomentRegError):
                return Figures(self._fit.first_stage_source).strength
        return super()._fit_strength()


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
