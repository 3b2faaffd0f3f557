"""The table of rules, and the decision whether their findings deserve a caution.

Most findings predict how much they add to the size of a 5% test. Several small causes can together
spoil a test, so those on one coefficient are added up. A caution is given if the sum brings the
size above 8.3%. The predictions run about a point low, as they assume normal errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentreg.errors import MomentRegError, NeedsAllRowsError
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.pvalues import (
    OF_COEFFICIENTS,
    OF_ESTIMATES,
    OF_MOMENTS,
    WEAK_IV,
    PValue,
)
from momentreg.inference.cautions.records import Finding
from momentreg.inference.cautions.rules import dependence, instruments, lags, methods, units
from momentreg.models.features import Feature

#: The most that may be added to the size of a 5% test without a caution; and of a control's test.
TOLERATED = 0.033
_TOLERATED_OF_CONTROL = 0.10
# The share of that which is tolerated of a remedy.
_SHARE_OF_REMEDY = 0.8
# A finding that adds less than this share of the largest one is not worth a sentence.
_MINOR_SHARE = 0.5

#: What a diagnostic raises if it cannot be computed, as from a singular matrix.
FAILURES = (MomentRegError, np.linalg.LinAlgError)

_WITHOUT_RESAMPLING = (PValue.WALD, PValue.RATIO, PValue.BOOTSTRAP)
_OF_MODEL = (*OF_MOMENTS, PValue.ENDOGENEITY)

#: Each rule, with the types of p-value that it concerns.
RULES: dict[Callable[[Case], Iterator[Finding]], Collection[PValue]] = {
    instruments.weak: (*OF_ESTIMATES, *OF_MOMENTS, PValue.BOOTSTRAP_J, PValue.SARGAN),
    instruments.instrument_bias: (*OF_ESTIMATES, *OF_MOMENTS, PValue.SARGAN),
    lags.nickell: (*OF_COEFFICIENTS, PValue.J),
    lags.persistent_regressor: (*OF_ESTIMATES, PValue.WILD),
    dependence.ignored_groups: (*OF_COEFFICIENTS, *_OF_MODEL, PValue.BOOTSTRAP_J),
    dependence.ignored_autocorrelation: (*OF_COEFFICIENTS, *_OF_MODEL, PValue.BOOTSTRAP_J),
    dependence.kernel_limits: (*OF_COEFFICIENTS, *_OF_MODEL),
    units.heteroskedastic: (PValue.WALD, PValue.RATIO, *WEAK_IV, *_OF_MODEL),
    units.few_units: (
        *_WITHOUT_RESAMPLING,
        PValue.WALD_FORM,
        PValue.ENDOGENEITY,
        PValue.JACKKNIFE,
        PValue.SPECIFICATION,
    ),
    units.few_treated: (PValue.PAIRS, PValue.WILD),
    units.skewed: OF_COEFFICIENTS,
    units.many_columns: (*_WITHOUT_RESAMPLING, *WEAK_IV, *_OF_MODEL),
    units.many_restrictions: (PValue.WALD, PValue.WALD_FORM),
    instruments.noisy_weights: (*_WITHOUT_RESAMPLING, *OF_MOMENTS),
    instruments.many_equations: (PValue.WALD, PValue.RATIO, *OF_MOMENTS),
    instruments.many_in_ar: WEAK_IV,
    instruments.cannot_reject: (PValue.J, PValue.AR),
    methods.many_conditioning: OF_ESTIMATES,
    methods.rescaled_residual: OF_ESTIMATES,
    methods.noisy_density: (PValue.WALD, PValue.BOOTSTRAP),
    methods.displaced: (PValue.WALD, PValue.BOOTSTRAP, PValue.PAIRS),
    methods.curved_function: (PValue.WALD,),
}


@dataclass(frozen=True)
class Verdict:
    """What the rules say of one case.

    Attributes
    ----------
    findings : list of Finding
        Those that deserve a caution, with the most serious first. A rule that concerns several
        coefficients has a finding for each.
    share : float
        The most that all findings together add to the size of any one test, as a share of what is
        tolerated of that test.
    """

    findings: list[Finding]
    share: float


def judge(case: Case) -> Verdict:
    """Apply every rule that concerns the case's type of p-value."""
    return _verdict(case, list(_all_findings(case)), limit=1.0)


def judge_alternative(case: Case) -> Verdict:
    """The verdict on a possible remedy, without the findings that bring their own.

    It is judged more strictly, since the figures of a new fit will differ a little from these.
    """
    findings = [finding for finding in _all_findings(case) if finding.remedy is None]
    return _verdict(case, findings, limit=_SHARE_OF_REMEDY)


def _verdict(case: Case, findings: list[Finding], limit: float) -> Verdict:
    """Add up the findings on each test. ``limit`` is the share of the tolerance that they get."""
    findings = [finding for finding in findings if finding.excess > 0]
    subject = case.evidence.subject
    raised: list[Finding] = []
    worst = 0.0
    for label in subject.labels or [""]:
        on_label = [finding for finding in findings if finding.parameter in ("", label)]
        tolerated = _TOLERATED_OF_CONTROL if label in subject.controls else TOLERATED
        share = sum(finding.excess for finding in on_label) / tolerated
        worst = max(worst, share)
        if share > limit:
            raised += [replace(finding, parameter=label) for finding in _main_causes(on_label)]
    return Verdict(sorted(raised, key=_seriousness), worst)


def _all_findings(case: Case) -> Iterator[Finding]:
    if case.pvalue in OF_COEFFICIENTS:
        in_test = np.flatnonzero(case.evidence.subject.gradients.any(axis=0))
        tested = [case.fit.names[j] for j in in_test]
        yield from _as_far_as_possible(case.figures.own_findings(case.typed, tested))
    if not case.fit.built.allows(Feature.ROWS) or not case.evidence.subject.labels:
        return
    for rule, concerns in RULES.items():
        if case.pvalue in concerns:
            yield from _as_far_as_possible(rule(case))


def _as_far_as_possible(findings: Iterator[Finding]) -> Iterator[Finding]:
    """A rule's findings, up to a figure that this fit cannot give. The other rules then go on."""
    try:
        yield from findings
    except NeedsAllRowsError:
        raise
    except FAILURES:
        return


def _main_causes(findings: list[Finding]) -> list[Finding]:
    """Of the findings on one test, those that suffice alone, and those near the largest."""
    largest = max(finding.excess for finding in findings)
    least = TOLERATED if math.isinf(largest) else min(TOLERATED, _MINOR_SHARE * largest)
    return [finding for finding in findings if finding.excess >= least]


def _seriousness(finding: Finding) -> float:
    """A key that sorts the most serious first. Rounding keeps noise from ordering equal ones."""
    return -finding.excess if math.isinf(finding.excess) else -round(finding.excess, 6)
