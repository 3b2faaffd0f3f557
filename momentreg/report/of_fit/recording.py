"""Runs a fit's headline statistics once, and writes them into its ``Record``.

Most of the work is the summary's text. A *fact* is a labelled line above its table, such as
``("First stage", "F = 55.40, effective F = 55.40")``, and a *note* is a sentence below it.

Not every fit can give every statistic, and its summary must print all the same. So each one runs
through ``if_available``, which gives None if the statistic does not apply or the fit did not
converge.

With very many dummies as instruments, some methods keep them as integer codes and never build
their columns. Such a fit gets jackknife tests in place of the usual J and first-stage F.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from momentreg.checks import listing
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.cautions.records import Caution
from momentreg.inference.goodness import equation_squares
from momentreg.inference.instruments.jackknife import f_tilde, jackknife_j
from momentreg.inference.instruments.overidentification import j_test
from momentreg.inference.outcomes import HypothesisTest, chi2_test
from momentreg.inference.pricing import hj_test
from momentreg.models.features import Feature
from momentreg.report.grid import format_number
from momentreg.report.of_fit.labels import (
    brief_covariance_label,
    estimator_label,
    kind_and_estimator_label,
)
from momentreg.report.of_fit.notes import if_available, search_notes
from momentreg.report.of_fit.reporter import Reporter
from momentreg.report.record import Record, WaldRules

# The significance level at which the summary's notes and verdicts say that a test rejects.
_ALPHA = 0.05
# The most endogenous regressors, or instruments, that a fact names.
_MOST_NAMES_SHOWN = 20


class _Finding(NamedTuple):
    """What the summary says about one test.

    Attributes
    ----------
    text : str
        The text of its fact. If that is empty, the fact is left out.
    notes : sequence of str
        The notes that its outcome calls for.
    test : HypothesisTest or None
        The test itself, if the record keeps it.
    """

    text: str = ""
    notes: Sequence[str] = ()
    test: HypothesisTest | None = None


class _RSquared(NamedTuple):
    """The three versions of a fit's R-squared. One that does not apply is None."""

    plain: float | None = None
    adjusted: float | None = None
    within: float | None = None


def record_of(reporter: Reporter, cautions: Sequence[Caution]) -> Record:
    """Compute everything that a summary, a comparison or a saved file says about a fit.

    ``reporter`` holds the fit, and supplies the parts that depend on its kind of model.
    """
    fit = reporter.fit
    built = fit.built
    figures = reporter.figures

    overidentification = _overidentification(fit)
    rsquared = _rsquared(fit)
    notes = [*search_notes(fit), *built.notes, *fit.warnings, *fit.estimate.notes]
    first_stage = _jackknife_first_stage(fit) if _has_codes(fit) else _first_stage(fit, figures)
    tests = reporter.headline_tests()
    notes += reporter.notes_on_tests(tests)
    pricing_test = if_available(fit, hj_test)
    if pricing_test is not None:
        tests["HJ test"] = pricing_test
    diagnostic = _estimator_diagnostic(fit)
    notes += [*overidentification.notes, *diagnostic.notes]

    facts = [
        *_facts_on_model(reporter, rsquared),
        ("First stage", first_stage.text),
        ("Overidentification", overidentification.text),
        *((label, _outcome_text(test)) for label, test in tests.items()),
        ("Diagnostic", diagnostic.text),
    ]
    # A model made from published moments has no rows to count.
    has_rows = built.allows(Feature.ROWS)
    return Record(
        names=tuple(fit.names),
        params=fit.params,
        covariance=fit.covariance,
        df_denom=fit.degrees,
        wald=_wald_rules(fit),
        nobs=built.nobs if has_rows else None,
        df_resid=fit.residual_df(fit.n_equation_params) if has_rows else None,
        converged=fit.estimate.failure is None,
        method=fit.method,
        estimator=kind_and_estimator_label(fit),
        cov_type=fit.options.cov_type,
        cov_label=brief_covariance_label(fit, reporter.covariance_name()),
        response=built.response,
        equations=tuple(label for label in built.equations if label),
        weighted=built.source.weighted,
        absorbed=reporter.absorbed(),
        clusters=tuple(zip(fit.options.clusters, fit.cluster_counts)),
        counts=reporter.counts(),
        rsquared=rsquared.plain,
        rsquared_adj=rsquared.adjusted,
        rsquared_within=rsquared.within,
        overidentification=overidentification.test,
        first_stage=first_stage.test,
        moments=reporter.data_moments(),
        tests=tuple(tests.items()),
        folded=reporter.folded_parameters(),
        facts=tuple((label, text) for label, text in facts if text),
        notes=(*notes, *reporter.covariance_notes()),
        cautions=tuple(map(str, cautions)),
    )


def _facts_on_model(reporter: Reporter, rsquared: _RSquared) -> list[tuple[str, str]]:
    """The facts that come before the tests. One that does not apply has an empty text."""
    built = reporter.fit.built
    return [
        ("Dep. variable", built.response),
        ("Estimator", estimator_label(reporter.fit)),
        ("Covariance", reporter.covariance_label()),
        ("Observations", reporter.sample_label()),
        ("R-squared", "" if rsquared.plain is None else format_number(rsquared.plain)),
        ("Within R-squared", "" if rsquared.within is None else format_number(rsquared.within)),
        *built.description,  # The facts that the model wrote about itself when it was built.
        *_instrument_facts(reporter),
    ]


def _has_codes(fit: Fit) -> bool:
    """Whether the fit keeps its instruments as integer codes, and so needs the jackknife tests."""
    return fit.built.source.coded_instruments is not None


def _wald_rules(fit: Fit) -> WaldRules:
    """What a loaded result will need for joint tests. A fit with no residual can test none."""
    rank = 0 if fit.sandwich.perfect else int(fit.problem.dependence.rank(fit.n))
    units = f"{fit.units.size:,} {fit.units.name}"
    return WaldRules(rank=rank, units=units, hotelling=fit.sandwich.hotelling)


def _rsquared(fit: Fit) -> _RSquared:
    """The R-squared of a fit with one equation. The record has none for a system."""
    by_equation = if_available(fit, equation_squares) if len(fit.built.equations) == 1 else None
    if by_equation is None:
        return _RSquared()
    (equation,) = by_equation.values()
    # Without a coefficient the within R-squared is zero, and would show only its rounding.
    within = equation.rsquared_within if fit.names else None
    return _RSquared(equation.rsquared, equation.adjusted, within)


def _instrument_facts(reporter: Reporter) -> list[tuple[str, str]]:
    """The facts that list each equation's endogenous regressors and its instruments.

    If the equations are copies of one, and agree in both lists, those are given only once.
    """
    fit = reporter.fit
    equations = list(fit.built.equations.items())
    distinct_lists = {(view.endogenous, view.instruments) for _, view in equations}
    if reporter.repeats_one_equation() and len(distinct_lists) == 1:
        equations = equations[:1]
    facts = []
    for label, view in equations:
        prefix = f"{label}: " if len(equations) > 1 else ""
        if view.endogenous and not fit.conditional:
            facts.append(("Instrumented", prefix + listing(view.endogenous, _MOST_NAMES_SHOWN)))
        if view.instruments and view.instruments != ("Intercept",):
            facts.append(("Instruments", prefix + listing(view.instruments, _MOST_NAMES_SHOWN)))
    return facts


def _first_stage(fit: Fit, figures: Figures) -> _Finding:
    """The strength of the instruments, as Kleibergen and Paap's F.

    With one endogenous regressor that is the first stage's own F, and the effective F is shown
    beside it. They are read from ``figures``, which keeps them for the cautions too.
    """
    strength = if_available(fit, lambda _: figures.first_stage)
    if strength is None:
        return _Finding()
    test = strength.kleibergen_paap
    if np.isnan(test.statistic):
        return _Finding(f"F unavailable. {test.note}", test=test)
    # strength.rows has a row of statistics for each endogenous regressor.
    if len(strength.rows) != 1:
        return _Finding(f"Kleibergen-Paap F = {test.statistic:.2f}", test=test)
    (row,) = strength.rows.values()
    effective_f = row.effective_f
    return _Finding(f"F = {test.statistic:.2f}, effective F = {effective_f:.2f}", test=test)


def _jackknife_first_stage(fit: Fit) -> _Finding:
    """The strength of many instruments, as the jackknife statistic F-tilde."""
    test = if_available(fit, partial(f_tilde, alpha=_ALPHA))
    if test is None or np.isnan(test.statistic):
        return _Finding("F-tilde unavailable; strength_test() says why")
    return _Finding(f"F-tilde = {test.statistic:.2f}, {test.df:,} instruments", test=test)


def _overidentification(fit: Fit) -> _Finding:
    """The test that all moments hold, or why there is none. A conditional method gets no fact."""
    test = if_available(fit, jackknife_j if _has_codes(fit) else j_test)
    if fit.conditional:
        return _Finding(test=test)
    if not _is_overidentified(fit):
        return _Finding("none to test (exactly identified)", test=test)
    if test is None:
        return _Finding("unavailable")
    # The fact's label already says "Overidentification".
    short_name = test.name.removesuffix(" test").removesuffix(" overidentification")
    notes = _notes_on_rejection(fit, test) if test.pvalue < _ALPHA else []
    return _Finding(f"{short_name}: {_outcome_text(test)}", notes, test)


def _is_overidentified(fit: Fit) -> bool:
    """Whether there are more moments than parameters."""
    if not _has_codes(fit):
        return fit.problem.overidentified
    # The problem's moments do not count coded instruments. Such a fit has one endogenous regressor,
    # so a second excluded instrument overidentifies it.
    without_controls = fit.estimator.projected(fit, what="")  # ``what`` would only word a refusal.
    return without_controls.n_excluded > 1


def _notes_on_rejection(fit: Fit, test: HypothesisTest) -> list[str]:
    """What the user should know when the overidentification test rejects."""
    notes = []
    if not fit.options.allows_misspecification:
        needed = (Feature.MISSPECIFIED, Feature.MISSPECIFIED_WEIGHTS)
        has_option = all(fit.built.allows(feature) for feature in needed)
        remedy = "misspecified=True" if has_option else "bootstrap()"
        notes.append(
            "The overidentification test rejects at 5%, so some moment conditions may be false and "
            "the estimates biased. These standard errors assume that the moments hold. "
            f"{remedy} gives ones that do not, but it removes no bias."
        )
    notes += fit.estimator.if_rejected()  # The method's own notes for this case.
    if test.note:
        notes.append(test.note)
    return notes


def _estimator_diagnostic(fit: Fit) -> _Finding:
    """The estimator's own chi-squared test of whether it can be relied on. Few have one."""
    if fit.estimate.failure is not None:
        return _Finding()
    # The list tells an estimator that has no check, [None], from a check that cannot be run, None.
    outcome = if_available(fit, lambda solved: [fit.estimator.check(solved)])
    if outcome is None:
        return _Finding("unavailable with this covariance or first step")
    (check,) = outcome
    if check is None:
        return _Finding()
    test = chi2_test(name="", null="", statistic=check.statistic, df=check.df)
    # check.failed and check.passed are the words for its two verdicts.
    if test.pvalue < _ALPHA:
        return _Finding(f"{check.failed}: {_outcome_text(test)}", [check.advice])
    return _Finding(f"{check.passed}: {_outcome_text(test)}")


def _outcome_text(test: HypothesisTest) -> str:
    """A test's outcome, as in "chi2(1) = 0.443, p = 0.5055"; or why it has none."""
    if np.isnan(test.statistic):
        return f"unavailable. {test.note}"
    symbol = "z" if test.distribution == "N(0, 1)" else test.distribution
    return f"{symbol} = {test.statistic:.3f}, p = {test.pvalue:.4f}"
