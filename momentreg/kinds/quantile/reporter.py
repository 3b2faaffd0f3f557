"""What the summary and the cautions say about the fit of a quantile regression.

A ``Reporter`` answers the summary's questions about one fit, and ``Figures`` computes the
diagnostics from which cautions are decided. Both answer for a plain equation. The subclasses here
override the answers that differ for quantiles.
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
        """The strength of the instruments in the model of the mean, where that can be measured."""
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
        return True

    def quantiles(self) -> Quantiles:
        built = cast(BuiltQuantiles, self.fit.built)
        return Quantiles(built.quantiles, built.bandwidths, built.terms)
