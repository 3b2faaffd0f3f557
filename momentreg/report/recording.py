"""Run a fit's headline statistics once, and write them into its record."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from momentreg.checks import listing
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.goodness import explained
from momentreg.inference.hypotheses.wald import read_functions, wald_test
from momentreg.inference.instruments.first_stage import COLUMNS
from momentreg.inference.instruments.jackknife import f_tilde, jackknife_j
from momentreg.inference.instruments.overidentification import c_test, j_test
from momentreg.inference.long_run import ar_test
from momentreg.inference.moment_table import moment_table
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.inference.pricing import hj_test
from momentreg.kinds.dynamic.panel import DynamicPanel
from momentreg.report.grid import figure
from momentreg.report.labels import (
    brief_covariance_label,
    covariance_label,
    estimator_label,
    fit_label,
    sample_label,
)
from momentreg.report.notes import covariance_notes, of_fit, optional, search_notes
from momentreg.report.record import Record, WaldRules

Facts = list[tuple[str, str]]
_SHARES = {"rsquared": "R-squared", "rsquared_within": "Within R-squared"}


def record_of(fit: Fit, figures: Figures) -> Record:
    built, estimate = fit.built, fit.estimate
    coded = built.source.coded is not None
    overidentification = optional(fit, jackknife_j if coded else j_test)
    shares, has_rows = _shares(fit), "rows" not in built.refusals
    notes = [*search_notes(fit), *built.notes, *fit.warnings, *estimate.notes]
    first_stage, strength_facts = _jackknife_strength(fit) if coded else _strength(fit, figures)
    tests = {} if built.panel is None else _panel_tests(fit, built.panel, notes)
    if (priced := optional(fit, hj_test)) is not None:
        tests["HJ test"] = priced
    facts = [
        ("Dep. variable", built.response),
        ("Estimator", estimator_label(fit)),
        ("Covariance", covariance_label(fit)),
        ("Observations", sample_label(fit)),
        *((label, figure(shares[name])) for name, label in _SHARES.items() if name in shares),
        *built.description,
        *_roles(fit),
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
        cov_type=fit.options.kind,
        cov_label=brief_covariance_label(fit),
        response=built.response,
        equations=tuple(filter(None, built.equations)),
        weighted=built.source.weighted,
        absorbed=_absorbed(fit),
        clusters=tuple(zip(fit.options.clusters, fit.cluster_counts)),
        counts=_counts(fit),
        **shares,
        overidentification=overidentification,
        first_stage=first_stage,
        moments=_data_moments(fit),
        tests=tuple(tests.items()),
        folded=() if built.panel is None else built.panel.time_effects,
        facts=tuple(fact for fact in facts if fact[1]),
        notes=(*notes, *covariance_notes(fit)),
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


def _absorbed(fit: Fit) -> tuple[str, ...]:
    """In a system, a factor that only some equations absorb follows their names."""
    views, panel, table = fit.built.equations, fit.built.panel, fit.built.sample.table
    if panel is not None:
        entity, time = (
            own if isinstance(own, str) else role
            for own, role in ((table.entity, "entity"), (table.time, "time"))
        )
        removed = panel.residual.fields.transform.kind != "none"
        return (entity,) * removed + (time,) * bool(panel.time_effects)
    found = (
        factor if all(factor in own.absorbed for own in views.values()) else f"{factor} in {name}"
        for name, view in views.items()
        for factor in view.absorbed
    )
    return tuple(dict.fromkeys(found))


def _counts(fit: Fit) -> tuple[tuple[str, int], ...]:
    built, moments = fit.built, fit.problem.moments
    if built.panel is not None:
        return ("Groups", moments.n), ("Instruments", moments.q)
    if built.entities is not None:
        return (("Groups", int(built.entities.max()) + 1),)
    return (("Moments", moments.q),) if built.source.distance is not None else ()


def _data_moments(fit: Fit) -> tuple[tuple[str, tuple[float, ...]], ...]:
    table = None if fit.built.source.distance is None else optional(fit, moment_table)
    if table is None:
        return ()
    shown = ("data", "model", "difference", "std_error", "statistic", "pvalue")
    return tuple(zip(fit.built.moment_names, zip(*(table[name].tolist() for name in shown))))


def _panel_tests(fit: Fit, panel: DynamicPanel, notes: list[str]) -> dict[str, HypothesisTest]:
    wanted: dict[str, Callable[[Fit], HypothesisTest]] = {
        f"AR({order})": partial(ar_test, order=order) for order in (1, 2)
    }
    plain = not panel.system and panel.residual.fields.transform.kind != "none"
    if plain and not fit.problem.homoskedastic:
        wanted = {"Sargan": partial(j_test, kind="sargan"), **wanted}
    if panel.system:
        wanted["Levels, C test"] = partial(c_test, instruments="levels")
    if panel.time_effects:
        zeros = dict.fromkeys(panel.time_effects, 0.0)
        wanted["Time effects"] = lambda own: wald_test(own, read_functions(own, zeros))
    found = {label: optional(fit, test) for label, test in wanted.items()}
    tests = {label: test for label, test in found.items() if test is not None}
    if "AR(2)" in tests and tests["AR(2)"].pvalue < 0.05:
        notes.append(
            "AR(2) rejects at 5%. If the errors in levels are correlated, the nearest lags are "
            "invalid instruments: start them later, or add a lag of the response."
        )
    return tests


def _roles(fit: Fit) -> Facts:
    facts, equations = [], fit.built.equations
    roles = {(view.endogenous, view.instruments) for view in equations.values()}
    # Quantiles and assets repeat one equation.
    repeated = len(roles) == 1 and (
        fit.built.quantiles or any(p is not None for p in fit.built.source.payoffs)
    )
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
        if not fit.options.misspecified and fit.options.kind != "CR3":
            refused = any(feature.startswith("misspecified") for feature in fit.built.refusals)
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
