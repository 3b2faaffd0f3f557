"""From the rules' findings to the cautions of a test, or of a summary.

Findings that share a remedy become one caution, so that each thing is said once.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from momentreg.calls import Call, TypedCalls
from momentreg.inference.cautions.case import Case, Procedure
from momentreg.inference.cautions.checks import look_at_moments, look_at_units
from momentreg.inference.cautions.evidence import Evidence, Subject, watched
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.pvalues import OF_COEFFICIENTS, PValue
from momentreg.inference.cautions.records import Caution, Finding, Remedy
from momentreg.inference.cautions.remedies import find_cure
from momentreg.inference.cautions.rules.table import FAILURES, judge
from momentreg.models.features import Feature

# The most causes that one caution describes.
_MOST_CAUSES = 2


def of_test(
    figures: Figures,
    typed: TypedCalls,
    pvalue: PValue,
    subject: Subject | None = None,
    test: Call | None = None,
) -> list[Caution]:
    """The cautions on one test, which the user called as ``test``.

    A test without a ``subject`` is judged by the coefficients that a summary watches.
    """
    evidence = Evidence(figures, subject or _watched(figures, pvalue), test)
    case = Case(evidence, Procedure.of(figures.fit, pvalue), typed)
    return _cautions(case, judge(case).findings)


def of_summary(figures: Figures, typed: TypedCalls) -> list[Caution]:
    """The cautions on a summary's t tests, and any others on its overidentification test."""
    fit = figures.fit
    t_tests = Case(Evidence(figures, _watched(figures)), Procedure.of(fit, PValue.WALD), typed)
    findings = judge(t_tests).findings
    cautions = _cautions(t_tests, findings)
    if figures.extra_moments:
        j_test = Case(t_tests.evidence, Procedure.of(fit, PValue.J), typed)
        said = {finding.rule.family for finding in findings}
        unsaid = [finding for finding in judge(j_test).findings if finding.rule.family not in said]
        cautions += _cautions(j_test, unsaid)
    return cautions


def _watched(figures: Figures, pvalue: PValue = PValue.WALD) -> Subject:
    """The coefficients that stand for the fit. A test of the model is judged by the main ones."""
    names = figures.fit.names
    if not figures.fit.built.allows(Feature.ROWS):
        return Subject.of_parameters(names, range(len(names)))
    subject = watched(figures)
    if pvalue in OF_COEFFICIENTS:
        return subject
    return subject.only(
        [j for j, name in enumerate(subject.labels) if name not in subject.controls]
    )


def _cautions(case: Case, findings: Sequence[Finding]) -> list[Caution]:
    """One caution for each remedy: the rules' own, then the best cure of the rest, then a check."""
    by_rule: dict[str, list[Finding]] = {}
    general = []
    for finding in findings:
        if finding.remedy is None:
            general.append(finding)
        else:
            by_rule.setdefault(finding.rule.family, []).append(finding)

    cautions = []
    for same_rule in by_rule.values():
        assert same_rule[0].remedy is not None
        cautions.append(_caution(case, same_rule, same_rule[0].remedy))
    if any(_comes_first(same_rule[0]) for same_rule in by_rule.values()):
        return cautions
    try:
        cure = find_cure(case, general) if general else None
    except FAILURES:  # The findings stand, even if the search for their remedy fails.
        cure = None
    if cure is not None:
        cautions.append(_caution(case, cure.findings, cure.remedy))
        general = [finding for finding in general if finding not in cure.findings]
    if general:
        look = look_at_units if case.pvalue in OF_COEFFICIENTS else look_at_moments
        check = general[0].check or look(case, general[0].parameter)
        cautions.append(_caution(case, general, check))
    return cautions


def _comes_first(finding: Finding) -> bool:
    """Whether a finding is a fault of the model or the hypothesis, which spoils other figures."""
    return finding.remedy is not None and finding.remedy.cures and math.isinf(finding.excess)


def _caution(case: Case, findings: Sequence[Finding], remedy: Remedy) -> Caution:
    """The caution that describes each cause once, by the coefficient that suffers most from it."""
    causes: dict[str, Finding] = {}
    for finding in findings:
        causes.setdefault(finding.rule.family, finding)
    parameters: tuple[str, ...] = ()
    if case.pvalue in OF_COEFFICIENTS and case.n_restrictions == 1:
        affected = {finding.parameter for finding in findings}
        parameters = tuple(label for label in case.evidence.subject.labels if label in affected)
    return Caution(tuple(causes.values())[:_MOST_CAUSES], case.pvalue, parameters, remedy)
