"""Run a fit's headline statistics once, and write them into its record."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from momentreg.checks import listing
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.goodness import explained
from momentreg.inference.instruments.first_stage import COLUMNS
from momentreg.inference.instruments.jackknife import f_tilde, jackknife_j
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.inference.pricing import hj_test
from momentreg.models.features import Feature
from momentreg.report.grid import figure
from momentreg.report.of_fit.labels import (
    brief_covariance_label,
    estimator_label,
    fit_label,
)
from momentreg.report.of_fit.notes import of_fit, optional, search_notes
from momentreg.report.of_fit.reporter import Reporter
from momentreg.report.record import Record, WaldRules

Facts = list[tuple[str, str]]
_SHARES = {"rsquared": "R-squared", "rsquared_within": "Within R-squared"}


def record_of(reporter: Reporter) -> Record:
    """Compute everything that a summary, a comparison or a saved file says about a fit."""
    fit = reporter.fit
    figures = reporter.figures
    built, estimate = fit.built, fit.estimate
    coded = built.source.coded is not None
    overidentification = optional(fit, jackknife_j if coded else j_test)
    shares, has_rows = _shares(fit), built.allows(Feature.ROWS)
    notes = [*search_notes(fit), *built.notes, *fit.warnings, *estimate.notes]
    first_stage, strength_facts = _jackknife_strength(fit) if coded else _strength(fit, figures)
    tests = reporter.headline_tests()
    notes += reporter.notes_on_tests(tests)
    if (priced := optional(fit, hj_test)) is not None:
        tests["HJ test"] = priced
    facts = [
        ("Dep. variable", built.response),
        ("Estimator", estimator_label(fit)),
        ("Covariance", reporter.covariance_label()),
        ("Observations", reporter.sample_label()),
        *((label, figure(shares[name])) for name, label in _SHARES.items() if name in shares),
        *built.description,
        *_roles(fit, reporter.repeats_one_equation()),
        *strength_facts,
        *_overidentification(fit, overidentification, notes),
        *((label, _test_line(test)) for label, test in tests.items()),
        *_own_check(fit, notes),
    ]
    return Record(
        names=tuple(fit.names),
        params=fit.params,
        covariance=fit.covariance,
        df_denom=fit.degrees,
        wald=WaldRules(
            0 if fit.sandwich.perfect else int(fit.problem.dependence.rank(fit.n)),
            f"{fit.units.size:,} {fit.units.name}",
            fit.sandwich.hotelling,
        ),
        nobs=built.nobs if has_rows else None,
        df_resid=fit.spare(fit.width) if has_rows else None,
        converged=estimate.failure is None,
        method=fit.method,
        estimator=fit_label(fit),
        cov_type=fit.options.cov_type,
        cov_label=brief_covariance_label(fit, reporter.covariance_name()),
        response=built.response,
        equations=tuple(filter(None, built.equations)),
        weighted=built.source.weighted,
        absorbed=reporter.absorbed(),
        clusters=tuple(zip(fit.options.clusters, fit.cluster_counts)),
        counts=reporter.counts(),
        **shares,
        overidentification=overidentification,
        first_stage=first_stage,
        moments=reporter.data_moments(),
        tests=tuple(tests.items()),
        folded=reporter.folded_parameters(),
        facts=tuple(fact for fact in facts if fact[1]),
        notes=(*notes, *reporter.covariance_notes()),
        cautions=tuple(of_fit(fit, figures)),
    )


def _shares(fit: Fit) -> dict[str, Any]:
    found = optional(fit, explained) if len(fit.built.equations) == 1 else None
    if found is None:
        return {}
    (own,) = found.values()
    # Without a coefficient the within R-squared is zero, and would show only its rounding.
    has_within = own.within is not None and fit.names
    within = {"rsquared_within": own.rsquared_within} if has_within else {}
    return {"rsquared": own.rsquared, "rsquared_adj": own.adjusted, **within}


def _roles(fit: Fit, repeats_one_equation: bool) -> Facts:
    facts, equations = [], fit.built.equations
    roles = {(view.endogenous, view.instruments) for view in equations.values()}
    repeated = len(roles) == 1 and repeats_one_equation
    for name, view in list(equations.items())[: 1 if repeated else None]:
        prefix = f"{name}: " if len(equations) > 1 and not repeated else ""
        if view.endogenous and not fit.conditional:
            facts.append(("Instrumented", prefix + listing(view.endogenous, 20)))
        if view.instruments and view.instruments != ("Intercept",):
            facts.append(("Instruments", prefix + listing(view.instruments, 20)))
    return facts


def _test_line(test: HypothesisTest) -> str:
    if np.isnan(test.statistic):
        return f"unavailable. {test.note}"
    name = "z" if test.distribution == "N(0, 1)" else test.distribution
    return f"{name} = {test.statistic:.3f}, p = {test.pvalue:.4f}"


def _strength(fit: Fit, figures: Figures) -> tuple[HypothesisTest | None, Facts]:
    first_stage = optional(fit, lambda _: figures.first_stage)
    if first_stage is None:
        return None, []
    robust = first_stage.kleibergen_paap
    plain, name, value = "", "Kleibergen-Paap F", robust.statistic
    if len(first_stage.rows) == 1:
        (row,) = first_stage.rows.values()
        plain, name = f"F = {robust.statistic:.2f}, ", "effective F"
        value = row[COLUMNS.index("effective_f")]
    if np.isnan(robust.statistic):
        return robust, [("First stage", f"F unavailable. {robust.note}")]
    return robust, [("First stage", f"{plain}{name} = {value:.2f}")]


def _jackknife_strength(fit: Fit) -> tuple[HypothesisTest | None, Facts]:
    test = optional(fit, partial(f_tilde, alpha=0.05))
    if test is None or np.isnan(test.statistic):
        return None, [("First stage", "F-tilde unavailable; strength_test() says why")]
    return test, [("First stage", f"F-tilde = {test.statistic:.2f}, {test.df:,} instruments")]


def _overidentification(fit: Fit, test: HypothesisTest | None, notes: list[str]) -> Facts:
    if fit.conditional:
        return []
    coded = fit.built.source.coded is not None
    if not (fit.estimator.projected(fit, "").excluded > 1 if coded else fit.problem.overidentified):
        return [("Overidentification", "none to test (exactly identified)")]
    if test is None:
        return [("Overidentification", "unavailable")]
    if test.pvalue < 0.05:
        if not fit.options.allows_misspecification:
            refused = not (
                fit.built.allows(Feature.MISSPECIFIED)
                and fit.built.allows(Feature.MISSPECIFIED_WEIGHTS)
            )
            remedy = "bootstrap()" if refused else "misspecified=True"
            notes.append(
                "The overidentification test rejects at 5%. These standard errors assume that the "
                f"moments hold; {remedy} gives ones that do not."
            )
        notes += [*fit.estimator.if_rejected(), *([test.note] if test.note else [])]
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
