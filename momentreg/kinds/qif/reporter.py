"""What the summary and the cautions say about a fit by quadratic inference functions (QIF).

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

from typing import cast

from momentreg.inference.cautions.figures import NO_STRENGTH, Figures
from momentreg.kinds.qif.recipe import BuiltQif
from momentreg.report.of_fit.reporter import Reporter


class QifFigures(Figures):
    """The diagnostics that the cautions read. A QIF model has no instruments that can be weak."""

    def _fit_strength(self) -> tuple[str, float, float]:
        """Report that there is no measure of the instruments' strength."""
        return NO_STRENGTH


class QifReporter(Reporter):
    """Adds the number of entities, which are a QIF model's observations."""

    figures_class = QifFigures

    def counts(self) -> tuple[tuple[str, int], ...]:
        """The number of entities, which the summary calls groups."""
        entities = cast(BuiltQif, self.fit.built).entities
        return (("Groups", int(entities.max()) + 1),)
