"""What the summary and the cautions say about a dynamic panel's fit.

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

from momentreg.errors import MomentRegError, quietly
from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures, SmallerModel
from momentreg.inference.hypotheses.wald import read_functions, wald_test
from momentreg.inference.instruments.overidentification import c_test, j_test
from momentreg.inference.outcomes import HypothesisTest
from momentreg.kinds.dynamic.built import BuiltPanel
from momentreg.kinds.dynamic.serial_correlation import ar_test
from momentreg.report.of_fit.notes import if_available
from momentreg.report.of_fit.reporter import Reporter

# The summary remarks on an AR(2) test that rejects at this level.
_AR2_ALPHA = 0.05
# The last lag that advice keeps as an instrument, if collapsing alone leaves too many.
_NEAREST_LAGS = 4


class DynamicFigures(Figures):
    """The diagnostics that the cautions read, and the smaller models that they may advise."""

    corrects_weights_by_default = True

    def smaller_models(self) -> Iterator[SmallerModel]:
        """The model with collapsed instruments, and then also with only the nearest lags."""
        fit = self.fit
        panel = cast(BuiltPanel, fit.built)
        n_moments = self.n_moments
        for changes in ({"collapse": True}, {"collapse": True, "max_lag": _NEAREST_LAGS}):
            try:
                with quietly():
                    built = panel.with_fewer_instruments(changes.get("max_lag"))
                    if built.source.moments.q >= n_moments:
                        continue
                    smaller = fit.companion(fit, built, fit.method)
            except MomentRegError:  # Too few instruments are left, or that fit fails.
                continue
            n_moments = built.source.moments.q
            yield SmallerModel(changes, DynamicFigures(smaller))


class DynamicReporter(Reporter):
    """Adds the tests and counts that papers on dynamic panels report."""

    figures_class = DynamicFigures

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.panel = cast(BuiltPanel, fit.built)

    def ar_test(self, order: int) -> HypothesisTest:
        """Arellano and Bond's test for serial correlation at the lag ``order``."""
        return ar_test(self.fit, self.panel, order)

    def headline_tests(self) -> dict[str, HypothesisTest]:
        """The tests that the summary adds, by label, without any that this fit cannot give."""
        panel = self.panel
        tests: dict[str, Callable[[Fit], HypothesisTest]] = {}
        # Sargan's test needs errors that are free of the entity's effect. In a homoskedastic fit,
        # the summary's overidentification test is Sargan's already.
        if panel.is_transformed and not panel.is_system and not self.fit.problem.homoskedastic:
            tests["Sargan"] = partial(j_test, kind="sargan")
        for order in (1, 2):
            tests[f"AR({order})"] = partial(ar_test, panel=panel, order=order)
        if panel.is_system:
            tests["Levels, C test"] = partial(c_test, instruments="levels")
        if panel.time_effects:
            all_zero = dict.fromkeys(panel.time_effects, 0.0)
            tests["Time effects"] = lambda fit: wald_test(fit, read_functions(fit, all_zero))
        outcomes = {label: if_available(self.fit, test) for label, test in tests.items()}
        return {label: outcome for label, outcome in outcomes.items() if outcome is not None}

    def notes_on_tests(self, tests: dict[str, HypothesisTest]) -> list[str]:
        """Advice for the summary if the AR(2) test rejects."""
        if "AR(2)" in tests and tests["AR(2)"].pvalue < _AR2_ALPHA:
            return [
                "The AR(2) test rejects at 5%, so the errors in levels may be serially correlated. "
                "The nearest lags are then invalid instruments. Start the lags later, as in "
                "instruments='gmm(y, 3:)', or add another lag of the response as a regressor."
            ]
        return []

    def counts(self) -> tuple[tuple[str, int], ...]:
        """The numbers of entities, which Stata calls groups, and of instruments."""
        moments = self.fit.problem.moments
        return ("Groups", moments.n), ("Instruments", moments.q)

    def folded_parameters(self) -> tuple[str, ...]:
        """The time effects, which the summary folds into one line."""
        return self.panel.time_effects

    def absorbed(self) -> tuple[str, ...]:
        """The factors whose fixed effects the model allows for: the entity, the period, or both."""
        table = self.panel.sample.table
        names = []
        if self.panel.is_transformed:
            names.append(table.entity if isinstance(table.entity, str) else "entity")
        if self.panel.time_effects:
            names.append(table.time if isinstance(table.time, str) else "time")
        return tuple(names)

    def covariance_notes(self) -> list[str]:
        """The usual notes, and one if unadjusted standard errors do not suit the residual."""
        notes = super().covariance_notes()
        if self.fit.problem.homoskedastic and not self.panel.is_transformed:
            notes.append(
                "Unadjusted standard errors assume that the residuals are uncorrelated over time, "
                "but quasi-differenced residuals are correlated. Use cov_type='robust'."
            )
        return notes
