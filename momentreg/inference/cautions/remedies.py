"""The search for a remedy: the first fit and test in which the rules find nothing wrong.

Each alternative is judged by the same rules that raised the caution, on the same evidence. So
the new fit lacks the caution, unless its own figures differ much. One remedy answers all findings
if it can.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from momentreg.calls import Call
from momentreg.errors import MomentRegError
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.alternatives import Alternative, is_least_squares, other_fits
from momentreg.inference.cautions.case import Case
from momentreg.inference.cautions.checks import OWN_NULL, main_parameter
from momentreg.inference.cautions.pvalues import OF_ESTIMATES, WEAK_IV, PValue
from momentreg.inference.cautions.records import Finding, Remedy, Rule
from momentreg.inference.cautions.rules import instruments
from momentreg.inference.cautions.rules.table import judge_alternative
from momentreg.inference.cautions.sizes import ALPHA
from momentreg.inference.cautions.strength import example_value
from momentreg.inference.confidence_sets import conf_set
from momentreg.inference.direct import DirectTest
from momentreg.inference.instruments.weak_iv import weak_iv
from momentreg.inference.profiles import profile_test
from momentreg.inference.resampling.bootstrap import can_bootstrap
from momentreg.inference.resampling.wild import WildTest

# An alternative is taken at once if it has at most this share of the tolerance, so that its
# predicted size is 6.3%.
_SAFE_SHARE = 0.4
# Otherwise a later and less powerful one is preferred only if its share is lower by this much.
_WORTHWHILE_GAIN = 0.25
_FOR_TEST = "For a test that is more reliable here, use {code}."
_WEAK_IV_TESTS = {
    "clr": "the conditional likelihood ratio test",
    "k": "Kleibergen's K test",
    "ar": "the Anderson-Rubin test",
    "jar": "the jackknife Anderson-Rubin test",
}
_FOR_BOOTSTRAP = "For a bootstrap that allows for this, use {code}."
_OF_WEAKNESS = (
    instruments.WEAK,
    instruments.WEAKLY_IDENTIFIED,
    instruments.NEARLY_WEAK,
    instruments.MANY_INSTRUMENTS,
    instruments.MANY_MOMENTS,
)
# K and CLR have more power than AR, but need this many effective units for each instrument.
_ROWS_PER_INSTRUMENT = 2.5
_CLUSTERS_PER_INSTRUMENT = 6
# With fewer degrees of freedom, CR2 and HC2 have clearly less power than the wild bootstrap.
_FEW_DF = 5
# With fewer clusters, the wild bootstrap needs Webb's weights. With more, it is too slow to advise.
_FEWEST_FOR_SIGNS = 10
_MOST_FOR_WILD = 20_000
# The bootstrap of a nonlinear model's J test needs this many units for each moment.
_UNITS_TO_REWEIGHT = 4
# HC2 and CR2 have a joint test only if its degrees of freedom exceed the restrictions by this much.
_SPARE_DF = 1


class Cure(NamedTuple):
    """A ``remedy``, and the ``findings`` that it answers."""

    remedy: Remedy
    findings: list[Finding]


class _Trial(NamedTuple):
    """An ``alternative``, the families of rules that are ``left``, and its verdict's ``share``."""

    alternative: Alternative
    left: set[str]
    share: float


def find_cure(case: Case, findings: Sequence[Finding]) -> Cure | None:
    """The best remedy for some findings, which are sorted by seriousness; None if there is none.

    Of the alternatives that answer the most findings and bring no new one, it is the first whose
    predicted size is near 5%, or else near the lowest.
    """
    families = {finding.rule.family for finding in findings}
    trials = []
    for alternative in _alternatives(case, findings):
        has_changes = alternative.fit_changes or alternative.model_changes
        if not has_changes and alternative.case.pvalue is case.pvalue:
            continue  # It is the user's own test.
        verdict = judge_alternative(alternative.case)
        left = {finding.rule.family for finding in verdict.findings}
        if left < families:
            trials.append(_Trial(alternative, left, verdict.share))
        if not left and verdict.share <= _SAFE_SHARE:
            break
    if not trials:
        return None
    fewest = min(len(trial.left) for trial in trials)
    trials = [trial for trial in trials if len(trial.left) == fewest]
    limit = max(_SAFE_SHARE, min(trial.share for trial in trials) + _WORTHWHILE_GAIN)
    alternative, left, _ = next(trial for trial in trials if trial.share <= limit)

    start = case.typed.refit(alternative.fit_changes, alternative.model_changes)
    test = alternative.test
    if start == "result" and test is None:
        test = Call("summary")
    answered = [finding for finding in findings if finding.rule.family not in left]
    return Cure(Remedy(alternative.advice or _FOR_TEST, start, test), answered)


def _alternatives(case: Case, findings: Sequence[Finding]) -> Iterator[Alternative]:
    """The fits and tests that could take the place of this one."""
    raised = {finding.rule for finding in findings}
    name = main_parameter(case, findings[0].parameter)
    test = case.evidence.test
    if test is not None and test.name == "score_test":
        # An adjusted score test has no Wald form, but it has a bootstrap.
        with_draws = replace(test, keywords={**test.keywords, "reps": 999, "seed": 0})
        if can_bootstrap(case.fit):
            yield Alternative(_testing(case, PValue.PAIRS), _FOR_BOOTSTRAP, test=with_draws)
    elif case.pvalue in (*OF_ESTIMATES, PValue.WILD):
        if _wild_has_more_power(case, raised):
            yield from _wild_tests(case, name, kind="t")
        yield from _wald_tests(case, raised)
        if raised.intersection(_OF_WEAKNESS):
            yield from _weak_iv_tests(case, raised, name)
        if not raised & {instruments.WEAK, instruments.WEAKLY_IDENTIFIED}:
            yield from _bootstraps(case, name)
    elif case.pvalue in WEAK_IV:
        yield from _weak_iv_tests(case, raised, name)
    elif case.pvalue is PValue.SARGAN:
        yield from _j_tests(_testing(case, PValue.J), raised)
    elif case.pvalue is PValue.J:
        yield from _j_tests(case, raised)
    elif case.pvalue in (PValue.C, PValue.ENDOGENEITY) and case.evidence.test is not None:
        for other in other_fits(case, raised, adjust=False):
            # Another model has other instruments, and another method has another test.
            is_same_test = other.case.procedure.method == case.procedure.method
            if is_same_test and not other.model_changes and _can_weight(other.case):
                yield _then(other, case.evidence.test)


def _testing(case: Case, pvalue: PValue) -> Case:
    """The case with another type of p-value."""
    return replace(case, procedure=replace(case.procedure, pvalue=pvalue))


def _then(other: Alternative, test: Call | None, advice: str = "") -> Alternative:
    """A fit with a test after it. Any ``advice`` replaces that of the fit."""
    return replace(other, test=test, advice=advice or other.advice)


def _null(case: Case) -> dict[str, float] | None:
    """The one null hypothesis that was tested, as values of parameters, if it has that form."""
    subject = case.evidence.subject
    if not subject.jointly and len(subject.labels) > 1:
        return None
    return subject.null_values(case.fit.names)


def _level(case: Case) -> dict[str, Any]:
    """The argument ``alpha`` of the user's confidence set, unless it is the default."""
    alpha = case.evidence.subject.alpha
    return {} if alpha in (None, ALPHA) else {"alpha": alpha}


def _has_weak_iv_test(case: Case, positions: list[int], kind: str) -> bool:
    """Whether a weak-instrument test applies. It is run if it may fail at the user's null."""
    fit = case.fit
    null = _null(case)
    try:
        test = weak_iv(fit, positions, kind)
        if isinstance(test, DirectTest):  # It is quick, and fails only if a variance is negative.
            if fit.problem.dependence.definite:
                return True
            if null is None:
                conf_set(fit, test, positions[0], ALPHA)
                return True
            return not np.isnan(test.test(fit.read_null(null)).pvalue)
        if not fit.problem.dependence.definite:
            return False
        if null is None or fit.problem.moments.linear:
            return True
        return not np.isnan(profile_test(fit, test, fit.read_null(null)).pvalue)
    except MomentRegError:
        return False


def _has_wild_test(fit: Fit, positions: list[int], kind: str) -> bool:
    """Whether a wild bootstrap test applies."""
    try:
        WildTest(fit, positions, kind)
    except MomentRegError:
        return False
    return True


def _can_weight(case: Case) -> bool:
    """Whether the covariance of all the moments can be inverted."""
    if case.procedure.options.homoskedastic:
        return True
    return case.procedure.dependence.rank(case.fit.n) >= case.figures.n_moments


def _wild_has_more_power(case: Case, raised: set[Rule]) -> bool:
    """Whether one coefficient is tested, to which CR2 or HC2 would give few degrees of freedom."""
    procedure = case.procedure
    if case.pvalue is not PValue.WALD or len(_null(case) or ()) != 1 or not is_least_squares(case):
        return False
    if procedure.options.homoskedastic or not procedure.dependence.has_independent_groups:
        return False
    if raised.intersection(_OF_WEAKNESS):
        return False
    (codes,) = case.unit_codes
    return case.evidence.unit_model(0, codes).satterthwaite_df < _FEW_DF


def _wald_tests(case: Case, raised: set[Rule]) -> Iterator[Alternative]:
    """The Wald test of the same hypothesis, after this fit or another."""
    test = case.evidence.test
    advice = ""
    if case.pvalue is not PValue.WALD:
        null = _null(case)
        test = None if null is None else Call("wald_test", (null,))
        if case.evidence.subject.alpha is not None:
            test = Call("conf_int", keywords=_level(case))
        advice = _FOR_TEST
    for other in other_fits(_testing(case, PValue.WALD), raised, adjust=True):
        if _has_joint_test(other.case):
            yield _then(other, test, advice)


def _has_joint_test(case: Case) -> bool:
    """Whether the covariance has the rank, and the degrees of freedom, for all the restrictions."""
    restrictions = case.n_restrictions
    if restrictions == 1:
        return True
    if case.procedure.dependence.rank(case.fit.n) < restrictions:
        return False
    if not case.procedure.options.type.has_satterthwaite_df:
        return True
    (codes,) = case.unit_codes
    fewest = int(case.evidence.effective(codes).argmin())
    return case.evidence.unit_model(fewest, codes).satterthwaite_df >= restrictions + _SPARE_DF


def _bootstraps(case: Case, name: str) -> Iterator[Alternative]:
    """The wild bootstrap of a linear equation, and then the pairs bootstrap of any model."""
    fit = case.fit
    if not case.procedure.dependence.has_independent_groups or case.n_restrictions > 1:
        return
    if not can_bootstrap(fit) or case.procedure.options.homoskedastic:
        return
    labels = case.evidence.subject.labels
    if not set(labels) <= set(fit.names):
        return
    if is_least_squares(case):
        yield from _wild_tests(case, name, kind="t")
    if not fit.conditional:
        test = Call("bootstrap", keywords={"kind": "pairs", "seed": 0})
        yield Alternative(_testing(case, PValue.PAIRS), _FOR_BOOTSTRAP, test=test)


def _wild_tests(case: Case, name: str, kind: str) -> Iterator[Alternative]:
    """The wild bootstrap's t test or Anderson-Rubin test, if it applies."""
    null = _null(case)
    positions = [case.fit.names.index(tested) for tested in null or [name]]
    if case.n_units > _MOST_FOR_WILD or not _has_wild_test(case.fit, positions, kind):
        return
    keywords: dict[str, Any] = {"seed": 0}
    if case.n_units < _FEWEST_FOR_SIGNS:
        keywords = {"weights": "webb", "seed": 0}
    if null is None:
        test = Call(
            "conf_set",
            (name,),
            {"kind": "wild" if kind == "t" else "wild-ar"} | _level(case) | keywords,
        )
    else:
        test = Call("wild_test", (null,), keywords if kind == "t" else {"kind": kind} | keywords)
    yield Alternative(_testing(case, PValue.WILD), _FOR_BOOTSTRAP, test=test)


def _weak_iv_tests(case: Case, raised: set[Rule], name: str) -> Iterator[Alternative]:
    """The tests that stay valid with weak instruments, the most powerful first."""
    fit = case.fit
    positions = [fit.names.index(tested) for tested in _null(case) or [name]]
    if fit.built.source.coded_instruments is not None:
        if _has_weak_iv_test(case, positions, "jar"):
            yield _then_weak_iv(Alternative(case), name, "jar", PValue.JACKKNIFE)
        return
    kinds = [kind for kind in ("clr", "k", "ar") if _has_weak_iv_test(case, positions, kind)]
    # These tests are the same after every method.
    fits = [
        other
        for other in other_fits(_testing(case, PValue.AR), raised, adjust=False)
        if other.case.procedure.method == case.procedure.method and _can_weight(other.case)
    ]
    for other in fits:
        if kinds and kinds[0] != "ar" and _suits_conditional_tests(other.case):
            yield _then_weak_iv(other, name, kinds[0], PValue.K_OR_CLR)
    if "ar" in kinds:
        for other in fits:
            yield _then_weak_iv(other, name, "ar", PValue.AR)
    if case.procedure.dependence.one_way_clusters is not None:
        yield from _wild_tests(case, name, kind="ar")


def _then_weak_iv(other: Alternative, name: str, kind: str, pvalue: PValue) -> Alternative:
    """A fit with a weak-instrument test of the user's null, or else of the parameter ``name``."""
    case = other.case
    null = _null(case)
    what = _WEAK_IV_TESTS[kind]
    ending = ""
    if null is not None:
        test = Call("weak_iv_test", (null,), {"kind": kind})
    elif case.figures.is_linear:
        test = Call("conf_set", (name,), {"kind": kind} | _level(case))
        what = f"a confidence set from {what}"
    else:  # A whole set would take many nonlinear fits, and so minutes.
        test = Call("weak_iv_test", ({name: _value_to_test(case, name)},), {"kind": kind})
        ending = OWN_NULL
    if other.fit_changes:
        ending += " That code also fits again, with standard errors that suit these data better."
    advice = f"For {what}, which stays valid with weak instruments, use {{code}}.{ending}"
    return replace(other, case=_testing(case, pvalue), test=test, advice=advice)


def _value_to_test(case: Case, name: str) -> float:
    """A value of a parameter at which a test can be run: zero, if the moments are linear."""
    fit = case.fit
    if fit.problem.moments.linear and fit.problem.source.box is None:
        return 0.0
    accepted = instruments.kept_accepted_end(case, name)
    return example_value(fit, fit.names.index(name)) if accepted is None else accepted


def _suits_conditional_tests(case: Case) -> bool:
    """Whether K or CLR differs from AR, and has the units to estimate its larger covariance."""
    extra_moments = case.figures.extra_moments
    if not extra_moments or case.procedure.dependence.own_degrees is not None:
        return False
    if case.procedure.options.homoskedastic:
        return True
    needed = _ROWS_PER_INSTRUMENT if case.has_independent_observations else _CLUSTERS_PER_INSTRUMENT
    return case.information >= needed * (extra_moments + 1)


def _j_tests(case: Case, raised: set[Rule]) -> Iterator[Alternative]:
    """The overidentification test after another fit, and then with a bootstrap p-value."""
    for other in other_fits(case, raised, adjust=False):
        if _can_weight(other.case) and other.case.figures.extra_moments:
            yield _then(other, Call("j_test"), _FOR_TEST)
    procedure = case.procedure
    can_draw = procedure.estimator.reweights and procedure.dependence.has_independent_groups
    # Draws from a nonlinear model reweight its units, which fails if those are few.
    has_room = case.figures.is_linear or case.n_units >= _UNITS_TO_REWEIGHT * case.figures.n_moments
    if can_draw and has_room and _can_weight(case) and not case.fit.built.sample.table.partitioned:
        test = Call("j_test", keywords={"reps": 999, "seed": 0})
        yield Alternative(_testing(case, PValue.BOOTSTRAP_J), _FOR_BOOTSTRAP, test=test)
