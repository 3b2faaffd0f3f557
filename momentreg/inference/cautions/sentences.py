"""Cautions as the user reads them: a figure, and then a remedy."""

from __future__ import annotations

from momentreg.inference.cautions import rules
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import WALD, J
from momentreg.inference.cautions.remedies import Raised, remedies


def _advice(f: Figures, test: str, raised: Raised) -> str:
    found = list(filter(None, map(str, remedies(f, test, raised))))
    text = f"use {' or '.join(found)}" if found else "no remedy is known"
    helps = test == WALD and rules.crowded in raised and f.updated and f.independent
    if helps and not f.misspecified and not f.homoskedastic and "misspecified" not in text:
        text += "; misspecified=True helps, but not enough"
    if rules.crowded in raised and f.collapsible and "collapse" not in text:
        text += "; collapse=True or max_lag= gives fewer instruments"
    return text + "."


def of_test(f: Figures, test: str, *others: str) -> list[str]:
    """The cautions that concern a kind of p-value."""
    raised = rules.raised(f, test, *others)
    own = [raised.pop(rule) for rule in rules.ADVISING if rule in raised]
    if not raised:
        return own
    advice = _advice(f, test, raised)
    return [*(f"{figure} {advice[0].upper()}{advice[1:]}" for figure in raised.values()), *own]


def of_summary(f: Figures) -> list[str]:
    """Those of the t tests and of J."""
    out = dict(zip(rules.raised(f, WALD), of_test(f, WALD)))
    of_j = rules.raised(f, J) if f.spare_moments else {}
    for rule, figure in of_j.items():
        out[rule] = f"{out.get(rule, figure)} For J, {_advice(f, J, of_j)}"
    return [out[rule] for rule in rules.RULES if rule in out]
