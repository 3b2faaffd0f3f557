"""What the summary and the cautions say about the fit of a QIF model."""

from __future__ import annotations

from typing import cast

from momentreg.inference.cautions.figures import NO_STRENGTH, Figures
from momentreg.kinds.qif.recipe import BuiltQif
from momentreg.report.of_fit.reporter import Reporter


class QifFigures(Figures):
    """The diagnostics that the cautions read. A QIF model has no instruments that can be weak."""

    def _fit_strength(self) -> tuple[str, float, float]:
        return NO_STRENGTH


class QifReporter(Reporter):
    """Adds the number of entities, which are a QIF model's observations."""

    figures_class = QifFigures

    def counts(self) -> tuple[tuple[str, int], ...]:
        entities = cast(BuiltQif, self.fit.built).entities
        return (("Groups", int(entities.max()) + 1),)
