"""What the summary and the cautions say about a dynamic panel's fit.

A ``Reporter`` names a class of ``Figures``: the diagnostics of a fit, from which the cautions judge
whether its p-values can be trusted.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np

from momentreg.fitting.fit import Fit
from momentreg.inference.cautions.figures import Figures
from momentreg.inference.hypotheses.wald import read_functions, wald_test
from momentreg.inference.instruments.overidentification import c_test, j_test
from momentreg.inference.outcomes import HypothesisTest
from momentreg.kinds.dynamic.built import BuiltPanel
from momentreg.kinds.dynamic.serial_correlation import ar_test
from momentreg.models.equations.linear_view import LinearView
from momentreg.numerics.arrays import reciprocal
from momentreg.report.of_fit.notes import if_available
from momentreg.report.of_fit.reporter import Reporter

# The summary remarks on an AR(2) test that rejects at this level.
_AR2_ALPHA = 0.05


class DynamicFigures(Figures):
    """The diagnostics that the cautions read, with those that only a dynamic panel has."""

    dynamic = True

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._panel = cast(BuiltPanel, fit.built)
        self.collapsible = self._panel.can_collapse
        # Noise in the weight matrix does no harm if Windmeijer's standard errors allow for it, or
        # if the estimate does not depend on an estimated weight matrix. The cautions then take the
        # covariance as corrected for that noise.
        estimates_weight_matrix = self.weighs
        if getattr(fit.estimator, "windmeijer", False) or not estimates_weight_matrix:
            self.corrected = True

    @property
    def persistence(self) -> float:
        """The first autocorrelation of the response, in levels and about each period's mean.

        The coefficient of the lagged response would not do: it is biased just where this matters.
        """
        (view,) = self._panel.equations.values()
        if not isinstance(view, LinearView):
            return np.nan
        stacking = self._panel.residual.stacking
        # Where an entity has a row. Like the response below, it has shape (periods, entities).
        usable = stacking.usable
        consecutive = usable[1:] & usable[:-1]
        if consecutive.sum() <= 2:
            return np.nan
        response = stacking.grid(view.response())
        period_means = response.sum(axis=1) * reciprocal(usable.sum(axis=1))
        response -= period_means[:, None]
        return float(np.corrcoef(response[1:][consecutive], response[:-1][consecutive])[0, 1])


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
                "AR(2) rejects at 5%. If the errors in levels are correlated, the nearest lags are "
                "invalid instruments: start them later, or add a lag of the response."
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
                "Unadjusted errors assume that the residuals are uncorrelated over time, which a "
                "quasi-difference is not. Use cov_type='robust'."
            )
        return notes
