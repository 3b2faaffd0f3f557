"""What the summary and the cautions say about a fit by quadratic inference functions (QIF).

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import cast

from momentreg.calls import TypedCalls
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.kinds.qif.recipe import BuiltQif
from momentreg.report.of_fit.reporter import Reporter

UNSOUND_FORM = Rule(
    "Unsound classical form",
    "you chose form='classical', but in this sample {flaw}. All standard errors may then be far "
    "too small.",
    states_effect=True,
)


class QifFigures(Figures):
    """The diagnostics that the cautions read. A QIF model has no instruments that can be weak."""

    may_be_weak = False

    def own_findings(self, typed: TypedCalls, tested: Collection[str]) -> Iterator[Finding]:
        """A flaw of the classical form, if the user asked for that form."""
        flaw = cast(BuiltQif, self.fit.built).flaw
        if flaw is None:
            return
        remedy = None
        if typed.can_remake_model:
            # A weight matrix would not fit the other form's moments.
            code = typed.refit({"weight_matrix": None}, model={"form": "fixed"})
            advice = "For the fixed form, which rewrites the moments to avoid this, use {code}."
            remedy = Remedy(advice, code)
        yield Finding(UNSOUND_FORM, figures={"flaw": flaw}, remedy=remedy)


class QifReporter(Reporter):
    """Adds the number of entities, which are a QIF model's observations."""

    figures_class = QifFigures

    def counts(self) -> tuple[tuple[str, int], ...]:
        """The number of entities, which the summary calls groups."""
        entities = cast(BuiltQif, self.fit.built).entities
        return (("Groups", int(entities.max()) + 1),)
