"""Run a fit's headline statistics once, and write them into its record."""

from __future__ import annotations

import numpy as np

from momentreg.checks import listing
from momentreg.fitting.fit import Fit
from momentreg.inference.goodness import rsquared
from momentreg.inference.instruments.first_stage import Strength, strength
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.report.grid import figure
from momentreg.report.labels import (
    brief_covariance_label,
    covariance_label,
    estimator_label,
    sample_label,
)
from momentreg.report.notes import covariance_notes, optional, search_notes
from momentreg.report.record import Record

WEAK_F = 10

Facts = list[tuple[str, str]]


def record_of(fit: Fit) -> Record:
    built, estimate = fit.built, fit.estimate
    first_stage, overidentification = optional(fit, strength), optional(fit, j_test)
    explained = optional(fit, rsquared) if len(built.equations) == 1 else None
    notes = [*search_notes(fit), *built.notes, *fit.warnings, *estimate.notes]
    facts = [
        ("Dep. variable", listing(view.label for view in built.equations.values() if view.label)),
        ("Estimator", estimator_label(fit)),
        ("Covariance", covariance_label(fit)),
        ("Observations", sample_label(fit)),
        ("R-squared", "" if explained is None else figure(next(iter(explained.values())))),
        *built.description,
        *_roles(fit),
        *_strength(first_stage, notes),
        *_overidentification(fit, overidentification, notes),
        *_own_check(fit, notes),
    ]
    return Record(
        names=tuple(fit.names),
        params=fit.params,
        covariance=fit.covariance,
        df_denom=fit.denominator(),
        nobs=fit.n,
        converged=estimate.failure is None,
        estimator=fit.estimator.label,
        cov_type=brief_covariance_label(fit),
        overidentification=overidentification,
        first_stage=None if first_stage is None else first_stage.kleibergen_paap,
        facts=tuple(fact for fact in facts if fact[1]),
        notes=(*notes, *covariance_notes(fit)),
    )


def _roles(fit: Fit) -> Facts:
    facts, equations = [], fit.built.equations
    for name, view in equations.items():
        prefix = f"{name}: " if len(equations) > 1 else ""
        if view.endogenous and not fit.conditional:
            facts.append(("Instrumented", prefix + listing(view.endogenous, 20)))
        if view.instruments and view.instruments != ("Intercept",):
            facts.append(("Instruments", prefix + listing(view.instruments, 20)))
    return facts


def _test_line(test: HypothesisTest) -> str:
    if np.isnan(test.statistic):
        return f"unavailable. {test.note}"
    return f"{test.distribution} = {test.statistic:.3f}, p = {test.pvalue:.4f}"


def _strength(first_stage: Strength | None, notes: list[str]) -> Facts:
    if first_stage is None:
        return []
    robust = first_stage.kleibergen_paap
    plain, name, value = "", "Kleibergen-Paap F", robust.statistic
    if len(first_stage.rows) == 1:
        (row,) = first_stage.rows.values()
        plain, name, value = f"F = {robust.statistic:.2f}, ", "effective F", row[-1]
    if value < WEAK_F:
        notes.append(
            f"Weak instruments: the {name} is below {WEAK_F}, so the estimates may be biased and "
            "the intervals too short. Use weak_iv_test() and conf_set(kind='ar')."
        )
    if np.isnan(robust.statistic):
        return [("First stage", f"F unavailable. {robust.note}")]
    return [("First stage", f"{plain}{name} = {value:.2f}")]


def _overidentification(fit: Fit, test: HypothesisTest | None, notes: list[str]) -> Facts:
    if fit.conditional:
        return []
    if not fit.problem.overidentified:
        return [("Overidentification", "none to test (exactly identified)")]
    if test is None:
        return [("Overidentification", "unavailable")]
    if test.pvalue < 0.05:
        if not fit.options.misspecified:
            notes.append(
                "The overidentification test rejects at 5%. These standard errors assume that the "
                "moments hold; misspecified=True gives ones that do not."
            )
        notes += fit.estimator.if_rejected()
    name = test.name.removesuffix(" test").removesuffix(" overidentification")
    return [("Overidentification", f"{name}: {_test_line(test)}")]


def _own_check(fit: Fit, notes: list[str]) -> Facts:
    # In a list, to tell a method that has no check from a check that cannot be run.
    found = optional(fit, lambda solved: [fit.estimator.check(solved)])
    if found is None and fit.estimate.failure is None:
        return [("Diagnostic", "unavailable with this covariance or first step")]
    if found is None or (check := found[0]) is None:
        return []
    test = chi2_test("", "", check.statistic, check.df)
    if test.pvalue < 0.05:
        notes.append(check.advice)
    verdict = check.failed if test.pvalue < 0.05 else check.passed
    return [("Diagnostic", f"{verdict}: {_test_line(test)}")]
